"""What traders would pay at their limits."""

from __future__ import annotations

import math
from collections.abc import Iterable

from optdsl.market.clearing import Clearing
from optdsl.market.groups import Group
from optdsl.market.roles import Need
from optdsl.model.blocks.bounds import ends
from optdsl.model.blocks.expressions import Expression, Terms, linear, times
from optdsl.model.blocks.intervals import filled, paid
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.tables import cell


class MostPremium(Figure):
    """The most that the orders which trade would pay at their limits. A market order counts at the price's bound.

    Args:
        solver: An entry of solvers.yaml for this stage alone.

    Raises:
        InputError: On clearing, if the price of a market order has no bound.
    """

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{i \in I} l_i\, y_i"
    name = "premium"
    money = False
    needs = (Need.UNITS,)

    def objective(self, model: Model) -> Expression:
        terms: Terms = []
        for group in model.orders.basis.groups:
            high = 0.0
            if group.intervals[0].market:
                high = _highest_price(model, group)
            for interval in group.intervals:
                terms += times(paid(group, interval, high), filled(model, interval))
        return linear(terms)

    def terms(self, result: Clearing) -> Iterable[float] | None:
        terms = []
        for interval in result.basis.intervals:
            for order, scale, _ in interval.members:
                units = scale * result.fills[order.id]
                if units:
                    terms.append(interval.limit * units)
        if all(map(math.isfinite, terms)):
            return terms
        return None  # a market order counts at a bound, which the book need not state

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = super().conclude(run, found, result)
        return result.adding(notes=[f"Premium {cell(result.details[self.name])}."])


def _highest_price(model: Model, group: Group) -> float:
    """The most that one unit of a group can cost, within the bounds."""
    if model.instruments.priced:
        highest = []
        for atom, weight in group.weights:
            low, high = ends(model.instruments[atom].level)
            highest.append(max(weight * low, weight * high))
        if sum(highest) != math.inf:
            return sum(highest)
    _, first_id = group.intervals[0].key
    raise InputError(f"order {first_id!r} has no limit, so its premium needs bounds on its price")
