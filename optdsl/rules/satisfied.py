"""Orders get what they ask for at the prices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pyomo.core as pyo

from optdsl.audit.limits import left_out, left_out_faults, satisfaction_faults
from optdsl.base.clock import OutOfTime
from optdsl.base.errors import SolverError
from optdsl.base.tables import some
from optdsl.base.tolerances import TIE, TIGHT
from optdsl.blocks.expressions import linear
from optdsl.blocks.intervals import filled
from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock, rule_blocks
from optdsl.market.clearing import Clearing
from optdsl.words.rule import Rule
from optdsl.words.run import Found, Infeasible, Run


@dataclass(frozen=True)
class Satisfied(Rule):
    """A divisible order fills in full if the prices beat its limit.

    An order with a condition, or in lots, may be left out though they do. The result lists those as `left_out`.
    """

    poolable = True
    formula = r"w_i \cdot p < l_i \Rightarrow y_i = Q_i & \forall i \in I \text{ with no condition}"
    needs = ("units", "limits")

    def build(self, block: RuleBlock, model: Model) -> None:
        shared = model.intervals
        block.full = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an interval fills in full")
        in_turn = block.family("full_in_turn", "an interval is full before the next is in the money")
        unbeaten = block.family("limit_unbeaten", "w.p is at least the limit of each interval that is not full")
        for group in model.orders.basis.divisible:
            floor, steps, worse = shared.reach(group)[0], [], None
            for interval in (i for i in reversed(group.intervals) if not i.market):
                full = block.full[interval.key]
                block.rows[interval.key] = linear([*filled(model, interval), (-interval.size, full)]) >= 0
                if worse is not None:
                    in_turn[interval.key] = shared.in_money[worse.key] <= full
                if interval.limit > floor:
                    steps.append((interval.limit - floor, full))
                floor, worse = max(floor, interval.limit), interval
            if steps:
                unbeaten[group.name] = linear([*shared.cost(group), *steps]) >= floor

    def allocate(self, run: Run, found: Found) -> Found:
        """Where a solver has left dust, the prices say which orders are full or empty, and an LP fills the rest."""
        model, program, shared = run.model, run.program, run.model.intervals
        fills = run.columns(own.fill for own in model.orders.values())
        edge = np.minimum(found.x[fills], program.upper[fills] - found.x[fills])
        if not ((edge > 0) & (edge < TIE * program.upper[fills])).any():
            return found
        held = program.integer.copy()
        held[run.columns(own.level for own in model.instruments.values())] = True
        own = (b for b in rule_blocks(model) if b.record.premises is not None or b is shared.limits or b.source is self)
        narrow = program.without(run.compiled.rows(row for b in own for row, _ in b.record.rows)).fixing(
            held, found.x[held]
        )
        divisible = {group.name for group in model.orders.basis.divisible}
        for group in shared.groups:
            terms = [weight * found.x[run.columns([price])[0]] for weight, price in shared.cost(group)]
            noise = TIGHT * sum(map(abs, terms))
            for interval in group.intervals:
                columns = run.columns(model.orders[member.order.id].fill for member in interval.members)
                if interval.limit < sum(terms) - noise:
                    narrow.upper[columns] = narrow.lower[columns]
                elif interval.limit > sum(terms) + noise and group.name in divisible and not interval.market:
                    narrow.lower[columns] = narrow.upper[columns]
        try:
            with run.clock.grace(1.0):
                return replace(
                    found, x=run.optimise(narrow, len([*takewhile(lambda s: not s.goal.square, run.steps)]) or 1).x
                )
        except (Infeasible, OutOfTime, SolverError):
            return found

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return with_left_out(result)

    def faults(self, result: Clearing) -> Iterable[str]:
        return [*satisfaction_faults(result, ()), *left_out_faults(result)]


def with_left_out(result: Clearing) -> Clearing:
    ids = left_out(result)
    return result.adding(
        left_out=ids, notes=[f"Left out, though the prices beat their limits: {some(ids)}."] * bool(ids)
    )
