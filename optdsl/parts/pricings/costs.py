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
from optdsl.util.numbers import tidy_money
from optdsl.util.tolerances import ROUNDING


def with_costs(result: Clearing, anatomy: Anatomy, x: Array) -> Clearing:
    costs = users_costs(anatomy, x)
    if costs:
        return result.adding(costs=costs)
    return result


def users_costs(anatomy: Anatomy, x: Array) -> dict[str, float]:
    """By order id, what the stage takes off the orders' worth, beyond their commitments' costs."""
    source = anatomy.step.source
    if isinstance(source, Objective) and (guarantees(source, Role.WELFARE) or guarantees(source, Role.PROFIT)):
        return {}

    unit_costs = _unit_costs(anatomy)
    bearers = _Bearers(anatomy, x)
    costs: dict[str, float] = defaultdict(float)
    for column in np.flatnonzero(unit_costs * x).tolist():
        costs[bearers.of([column])] += unit_costs[column] * x[column]

    objective = anatomy.step.objective
    if objective.square:
        unit = anatomy.step.unit(anatomy.run.model)
        for i, j, weight in zip(*objective.square):
            if x[i] * x[j]:
                costs[bearers.of([i, j])] -= unit * objective.sign * weight * x[i] * x[j]
    return {id: tidy_money(cost) for id, cost in costs.items()}


def _unit_costs(anatomy: Anatomy) -> Array:
    """For each column, how much less a unit of it adds to the stage than to the book's welfare."""
    run = anatomy.run
    fills = anatomy.fills
    gains = anatomy.facts.gains

    costs = -anatomy.stage_gains()
    costs[fills] += gains
    is_rounding = np.abs(costs[fills]) <= ROUNDING * np.abs(gains)
    costs[fills[is_rounding]] = 0
    for block in anatomy.conditions:
        if isinstance(block.condition, Commitment) and block.condition.cost:
            costs[run.columns([block.on])] -= float(block.condition.cost)
    if shared_component(run.model, "offset") is not None:
        costs[run.columns([run.model.offset])] = 0  # the exchange bears it
    costs[anatomy.price_columns] = 0
    return costs


class _Bearers:
    def __init__(self, anatomy: Anatomy, x: Array) -> None:
        self.anatomy = anatomy
        self.x = x
        self.place_of_fill = {column: place for place, column in enumerate(anatomy.fills.tolist())}

    def of(self, columns: list[int]) -> str:
        """The order that a cost on these columns goes under. All the orders that they are tied to need one owner."""
        anatomy = self.anatomy
        places = []
        for column in columns:
            if column in self.place_of_fill:
                places.append(self.place_of_fill[column])
            else:
                is_tied = anatomy.users_labels[anatomy.fills] == anatomy.users_labels[column]
                places += np.flatnonzero(is_tied).tolist()

        places.sort(key=lambda place: not self.x[anatomy.fills[place]])  # those that trade come first
        orders = [anatomy.orders[place] for place in places]
        if len({order.account for order in orders}) != 1:
            name = anatomy.run.compiled.variables[columns[0]].name
            raise InputError(
                f"the stage {anatomy.step.name} has a cost on {name}, and the pricing cannot tell which account bears "
                "it: tie it by rows to the orders of one account, or use a Commitment"
            )
        return orders[0].id
