"""Orders get what they ask for at the prices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pyomo.core as pyo

from optdsl.audit.limits import left_out, left_out_faults, satisfaction_faults
from optdsl.market.clearing import Clearing
from optdsl.market.details import OrderIds
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Found, Run
from optdsl.util.tables import some


@dataclass(frozen=True)
class Satisfied(Rule):
    """A divisible order fills in full if the prices beat its limit.

    An order with a condition, or in lots, may be left out though they do. The result lists those as `left_out`.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"w_i \cdot p < l_i \Rightarrow y_i = Q_i & \forall i \in I \text{ with no condition}"
    needs = (Need.UNITS, Need.LIMITS)

    def build(self, block: RuleBlock, model: Model) -> None:
        intervals = model.intervals
        block.full = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an interval fills in full")
        in_turn = block.family("full_in_turn", "an interval is full before the next is in the money")
        unbeaten = block.family("limit_unbeaten", "w.p is at least the limit of each interval that is not full")
        for group in model.orders.basis.divisible:
            # From the worst limit up: each interval that is not full lifts the floor under w·p to its limit.
            floor, _ = intervals.reach(group)
            lifts = []
            worse = None
            for interval in reversed(group.intervals):
                if interval.market:
                    continue
                full = block.full[interval.key]
                block.rows[interval.key] = linear([*filled(model, interval), (-interval.size, full)]) >= 0
                if worse is not None:
                    in_turn[interval.key] = intervals.in_money[worse.key] <= full
                if interval.limit > floor:
                    lifts.append((interval.limit - floor, full))
                    floor = interval.limit
                worse = interval
            if lifts:
                unbeaten[group.name] = linear([*intervals.cost(group), *lifts]) >= floor

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return with_left_out(result)

    def faults(self, result: Clearing) -> Iterable[str]:
        return [*satisfaction_faults(result), *left_out_faults(result)]


def with_left_out(result: Clearing) -> Clearing:
    """The result with the orders that do not trade, though the prices beat their limits."""
    ids = left_out(result)
    notes = []
    if ids:
        notes.append(f"Left out, though the prices beat their limits: {some(ids)}.")
    return result.adding(left_out=OrderIds(ids), notes=notes)
