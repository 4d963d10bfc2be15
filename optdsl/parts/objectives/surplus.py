"""What is in the money and goes unfilled."""

from __future__ import annotations

from collections.abc import Iterable

from optdsl.audit.limits import in_the_money
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure
from optdsl.model.words.run import Found, Run
from optdsl.parts.objectives.volume import MostVolume
from optdsl.util.tables import cell


class LeastSurplus(Figure):
    """The least volume that is in the money and does not trade.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    poolable = True
    declares_terms = True
    formula = r"\min \sum_{i \in I} V_i\, b_i - \sum_{o \in O} v_o\, x_o"
    name = "surplus"
    money = False
    sense = "min"
    needs = (Need.UNITS, Need.LIMITS, Need.EPSILON)

    def objective(self, model: Model) -> Expression:
        intervals = model.orders.basis.intervals
        in_money = [(interval.volume, model.intervals.in_money[interval.key]) for interval in intervals]
        traded = [(-block.order.volume, block.fill) for block in model.orders.values()]
        return linear(in_money + traded)

    def terms(self, result: Clearing) -> Iterable[float]:
        in_money = [interval.volume for interval in in_the_money(result)]
        traded = [-volume for volume in MostVolume().terms(result)]
        return in_money + traded

    def _is_stage_value(self, result: Clearing) -> bool:
        return bool(result.details.get("epsilon"))  # with none, the model may count an order at its limit as out

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = super().conclude(run, found, result)
        return result.adding(notes=[f"Surplus {cell(result.details[self.name])}."])
