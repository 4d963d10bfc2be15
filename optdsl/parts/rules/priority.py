"""Price priority."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass

import pyomo.core as pyo

from optdsl.audit.limits import priority_faults, was_relaxed
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import RuleBlock, shared_component
from optdsl.model.words.rule import Rule, replacing
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError


@dataclass(frozen=True)
class Priority(Rule):
    """An interval is filled in full if the next one is in the money.

    Without `in_full`, in a batch, and where prices are not uniform, it is filled in full if the next one trades.
    If price bounds leave no clearing, the first form gives way to the second.
    """

    in_full: bool = True

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"b_{i+1} = 1 \Rightarrow y_i = Q_i & \forall i \in I"
    provides = (Role.PRIORITY,)
    needs = (Need.EPSILON,)
    relaxations = ("filled_in_full",)

    def build(self, block: RuleBlock, model: Model) -> None:
        intervals = shared_component(model, "intervals")
        orders = model.orders
        limited = intervals is not None and intervals.limits is not None
        if not limited and not orders.by_value and getattr(model.component("instruments"), "priced", False):
            raise InputError("where prices are uniform, Priority needs LimitPrice before it")
        if not (limited and self.in_full):
            return self._in_turn(block, model)
        self.refresh(block, model)
        for group in intervals.groups:
            for interval, worse in zip(group.intervals, group.intervals[1:]):
                terms = [*filled(model, interval), (-interval.size, intervals.in_money[worse.key])]
                block.rows[interval.key] = linear(terms) >= 0

    def _in_turn(self, block: RuleBlock, model: Model) -> None:
        block.rows.doc = "an order is filled in full if one with a worse limit trades"
        block.reached = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if this interval may trade")
        in_turn = block.family("in_turn", "an interval's turn comes after the better ones")
        for group in model.orders.basis.groups:
            for k, (interval, worse) in enumerate(zip(group.intervals, group.intervals[1:])):
                gate = block.reached[worse.key]
                if k:
                    in_turn[worse.key] = gate <= block.reached[interval.key]
                for order, _, _ in worse.members:
                    in_turn[order.id] = (own := model.orders[order.id]).traded <= own.cap * gate
                for order, _, cap in interval.members:
                    own = model.orders[order.id]
                    block.rows[order.id] = own.traded >= cap / order.size * (own.offered - own.most * (1 - gate))

    def refresh(self, block: RuleBlock, model: Model) -> None:
        limits = getattr(shared_component(model, "intervals"), "limits", None)
        if limits is not None:
            refer(block, "only_in_money", limits.only_in_money)  # these rows can be reached from both rules

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        if block.component("reached") is None:
            with replacing(block, Priority(in_full=False)):
                yield "filled_in_full"

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        caveat = "The rule 'filled in full' gave way: better limits fill first, but some in the money are not full."
        return result.adding(warnings=[caveat] * was_relaxed(result, "filled_in_full"))

    def faults(self, result: Clearing) -> Iterable[str]:
        return priority_faults(result, self.in_full)


def is_in_full(block: RuleBlock) -> bool:
    """Whether this is the block of a `Priority` by which an interval fills in full once the next is in the money."""
    return isinstance(block.source, Priority) and block.source.in_full
