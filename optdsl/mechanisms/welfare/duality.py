"""Strong duality, as one row.

Interval i has the weights w_i, the limit l_i, the size Q_i and the fill y_i. At the prices p, a unit of it gains
g_i = max(l_i − w_i·p, 0). A divisible interval is full if the prices beat its limit (Satisfied), and empty if they miss
it (LimitPrice). So in every case

    (l_i − w_i·p) y_i = Q_i g_i

Add these up. By Balance the payments Σ_i (w_i·p) y_i are zero, which leaves Σ_i l_i y_i = Σ_i Q_i g_i. The cut is that
with ≥, where each g_i is a variable that is at least 0 and at least l_i − w_i·p. It has no binary.

An order that fills all or nothing has that second bound only when it fills. Any other order may be left out, so all
that is known of it is that it does not lose. A market order's limit is the most that its group can cost.
"""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.market.conditions import AllOrNone
from optdsl.market.groups import Group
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
        block.gain = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="what one unit of an interval gains")
        block.family("least_gain", "a unit gains its limit less its price")
        divisible = {group.name for group in model.orders.basis.divisible}
        markets = model.orders.basis.markets
        for lead, groups in markets.items():
            terms: Terms = []
            for group in groups:
                terms += _welfare_less_gains(block, model, group, group.name in divisible)
            if any(weight for weight, _ in terms):
                name = "payments" if len(markets) == 1 else ("payments", lead)
                block.rows[name] = linear(terms) >= 0


def _welfare_less_gains(block: RuleBlock, model: Model, group: Group, is_divisible: bool) -> Terms:
    """A group's terms of the cut. The rows that bound its gains are added to the block."""
    low, high = model.intervals.reach(group)
    cost = model.intervals.cost(group)
    terms: Terms = []
    for interval in group.intervals:
        fill = filled(model, interval)
        if interval.market:
            terms += times(high, fill)
            continue
        terms += times(interval.limit, fill)
        if interval.limit <= low:  # no price beats its limit
            continue

        gain = block.gain[interval.key]
        terms.append((-interval.size, gain))
        _, order_id = interval.key
        if is_divisible:
            block.least_gain[interval.key] = linear([(1.0, gain), *cost]) >= interval.limit
        elif _is_all_or_none(model, order_id):
            # Full, this is the row above. Empty, it says gain + w·p ≥ low, which always holds.
            if_full = times((low - interval.limit) / interval.size, fill)
            block.least_gain[interval.key] = linear([(1.0, gain), *cost, *if_full]) >= low
    return terms


def _is_all_or_none(model: Model, id: str) -> bool:
    """Whether an order fills all or nothing, by rows that still stand."""
    name = f"all_or_none:{id}"
    if name not in model.conditions or model.orders.book.terms.lot:
        return False
    block = model.conditions[name]
    return isinstance(block.condition, AllOrNone) and not block.condition.ties_orders and block.stands
