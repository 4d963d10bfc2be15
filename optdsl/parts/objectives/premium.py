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
    """The most that the orders which trade would pay at their limits. A market order counts at the price's bound."""

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{i \in I} l_i\, y_i"
    name = "premium"
    needs = (Need.UNITS,)

    def objective(self, model: Model) -> Expression:
        terms: Terms = []
        for group in model.orders.basis.groups:
            high = _dearest(model, group) if group.intervals[0].market else 0.0
            for interval in group.intervals:
                terms += times(paid(group, interval, high), filled(model, interval))
        return linear(terms)

    def terms(self, result: Clearing) -> Iterable[float] | None:
        traded = ((i, m.scale * result.fills[m.order.id]) for i in result.basis.intervals for m in i.members)
        terms = [interval.limit * units for interval, units in traded if units]
        if all(map(math.isfinite, terms)):
            return terms
        return None  # a book need not state the bounds

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = super().conclude(run, found, result)
        return result.adding(notes=[f"Premium {cell(result.details[self.name])}."])


def _dearest(model: Model, group: Group) -> float:
    priced = model.instruments.priced
    high = sum(max(w * end for end in ends(model.instruments[a].level)) for a, w in group.weights) if priced else None
    if high is None or high == math.inf:
        raise InputError(f"order {group.intervals[0].key[1]!r} has no limit, so its premium needs bounds on its price")
    return high
