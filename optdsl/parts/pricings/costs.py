"""The costs in a user's own objective, by the order whose owner bears them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.market.clearing import Clearing
from optdsl.market.links import Commitment
from optdsl.market.roles import Role
from optdsl.model.blocks.rules import shared_component
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import guarantees
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import ROUNDING


def with_costs(result: Clearing, anatomy: Anatomy, x: Array) -> Clearing:
    costs = users_costs(anatomy, x)
    if costs:
        return result.adding(costs=costs)
    return result


def users_costs(anatomy: Anatomy, x: Array) -> dict[str, float]:
    """By order id, what the stage takes off the orders' worth, beyond their commitments' costs."""
    step = anatomy.step
    source = step.source
    if isinstance(source, Objective) and (guarantees(source, Role.WELFARE) or guarantees(source, Role.PROFIT)):
        return {}
    form = anatomy.form
    run = anatomy.run
    extra = -step.objective.sign * step.objective.costs(form.column_count)
    extra[anatomy.fills] += anatomy.gains
    extra[anatomy.fills[np.abs(extra[anatomy.fills]) <= ROUNDING * np.abs(anatomy.gains)]] = 0
    for block in anatomy.conditions:
        if isinstance(block.condition, Commitment) and block.condition.cost:
            extra[run.columns([block.on])] -= float(block.condition.cost)
    if shared_component(run.model, "offset") is not None:
        extra[run.columns([run.model.offset])] = 0  # the exchange bears it
    extra[anatomy.beside_prices] = 0

    bearers = _Bearers(anatomy, x)
    costs: dict[str, float] = defaultdict(float)
    for column in np.flatnonzero(extra * x).tolist():
        costs[bearers.of([column])] += extra[column] * x[column]
    for i, j, weight in zip(*step.objective.square) if step.objective.square else ():
        if x[i] * x[j]:
            costs[bearers.of([i, j])] -= step.objective.sign * weight * x[i] * x[j]
    return {id: tidy(cost) for id, cost in costs.items()}


class _Bearers:
    def __init__(self, anatomy: Anatomy, x: Array) -> None:
        self.anatomy = anatomy
        self.x = x
        self.order_at = {column: k for k, column in enumerate(anatomy.fills.tolist())}

    def of(self, columns: list[int]) -> str:
        """The order that a cost on these columns goes under. All the orders that they are tied to need one owner."""
        anatomy = self.anatomy
        places = []
        for column in columns:
            if column in self.order_at:
                places.append(self.order_at[column])
            else:
                places += np.flatnonzero(anatomy.users_labels[anatomy.fills] == anatomy.users_labels[column]).tolist()
        orders = [anatomy.orders[k] for k in sorted(places, key=lambda k: not self.x[anatomy.fills[k]])]
        if len({order.account for order in orders}) != 1:
            name = anatomy.run.compiled.variables[columns[0]].name
            raise InputError(
                f"the stage {anatomy.step.name} has a cost on {name}, and the pricing cannot tell which account bears "
                "it: tie it by rows to the orders of one account, or use a Commitment"
            )
        return orders[0].id
