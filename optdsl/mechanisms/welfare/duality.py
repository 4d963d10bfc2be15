"""Strong duality, as one row."""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.market.conditions import AllOrNone
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import Terms, linear, times
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Cut
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.satisfied import Satisfied


class Duality(Cut):
    """Payments net to zero, so the welfare is at least what the prices offer each order that gets what it asks for.

    It follows Madani and Van Vyve, "Computationally efficient MIP formulation and algorithms for European day-ahead
    electricity market auctions".
    """

    formula = r"\sum_{i \in I} l_i\, y_i \ge \sum_{i \in I} Q_i \max(l_i - w_i \cdot p,\ 0)"
    premises = (Balance, LimitPrice, Satisfied)
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        shared = model.intervals
        divisible = {group.name for group in model.orders.basis.divisible}
        block.gain = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="what one unit of an interval gains")
        gains = block.family("least_gain", "a unit gains its limit less its price")
        markets = model.orders.basis.markets
        for lead, groups in markets.items():
            terms: Terms = []
            for group in groups:
                low, high = shared.reach(group)
                for interval in group.intervals:
                    terms += times(high if interval.market else interval.limit, filled(model, interval))
                    if interval.market or interval.limit <= low:
                        continue
                    gain = block.gain[interval.key]
                    size = interval.size
                    if group.name in divisible:
                        gains[interval.key] = linear([(1.0, gain), *shared.cost(group)]) >= interval.limit
                    elif _whole(model, interval.key[1]):  # it is off by its share that is not filled, which is 0 or 1
                        off = times((low - interval.limit) / size, filled(model, interval))
                        gains[interval.key] = linear([(1.0, gain), *shared.cost(group), *off]) >= low
                    terms.append((-size, gain))
            if any(weight for weight, _ in terms):
                block.rows["payments" if len(markets) == 1 else ("payments", lead)] = linear(terms) >= 0


def _whole(model: Model, id: str) -> bool:
    """Whether an order fills all or nothing, by rows that still stand."""
    own = model.conditions[name] if (name := f"all_or_none:{id}") in model.conditions else None
    return (
        own is not None
        and isinstance(own.condition, AllOrNone)
        and not own.condition.ties_orders
        and own.stands
        and not model.orders.book.terms.lot
    )
