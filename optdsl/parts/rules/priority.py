"""Price priority."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from itertools import pairwise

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

    In a batch, and where prices are not uniform, it is filled in full if the next one trades. If price bounds leave no
    clearing, the first form is relaxed to the second.

    Args:
        in_full: If false, the second form holds everywhere.

    Raises:
        InputError: On clearing, if prices are uniform and `LimitPrice` does not come before it.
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
        has_limits = intervals is not None and intervals.limits is not None
        if not has_limits and not model.orders.by_value and getattr(model.component("instruments"), "priced", False):
            raise InputError("where prices are uniform, Priority needs LimitPrice before it")
        if has_limits and self.in_full:
            self.refresh(block, model)
            _full_if_next_in_money(block, model)
        else:
            _full_if_next_trades(block, model)

    def refresh(self, block: RuleBlock, model: Model) -> None:
        limits = getattr(shared_component(model, "intervals"), "limits", None)
        if limits is not None:
            refer(block, "only_in_money", limits.only_in_money)  # these rows can be reached from both rules

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        if block.component("reached") is None:
            with replacing(block, Priority(in_full=False)):
                yield "filled_in_full"

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        if not was_relaxed(result, "filled_in_full"):
            return result
        caveat = "The rule 'filled in full' gave way: better limits fill first, but some in the money are not full."
        return result.adding(warnings=[caveat])

    def faults(self, result: Clearing) -> Iterable[str]:
        return priority_faults(result, self.in_full)


def is_in_full(block: RuleBlock) -> bool:
    """Whether this is the block of a `Priority` by which an interval fills in full once the next is in the money."""
    return isinstance(block.source, Priority) and block.source.in_full


def _full_if_next_in_money(block: RuleBlock, model: Model) -> None:
    intervals = model.intervals
    for group in intervals.groups:
        for interval, worse in pairwise(group.intervals):
            terms = [*filled(model, interval), (-interval.size, intervals.in_money[worse.key])]
            block.rows[interval.key] = linear(terms) >= 0


def _full_if_next_trades(block: RuleBlock, model: Model) -> None:
    block.rows.doc = "an order is filled in full if one with a worse limit trades"
    block.reached = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if this interval may trade")
    in_turn = block.family("in_turn", "an interval's turn comes after the better ones")
    for group in model.orders.basis.groups:
        for place, (interval, worse) in enumerate(pairwise(group.intervals)):
            reached = block.reached[worse.key]
            if place > 0:  # the best interval may always trade
                in_turn[worse.key] = reached <= block.reached[interval.key]
            for order, _, _ in worse.members:
                order_block = model.orders[order.id]
                in_turn[order.id] = order_block.traded <= order_block.cap * reached
            for order, _, cap in interval.members:
                order_block = model.orders[order.id]
                owed = order_block.offered - order_block.most * (1 - reached)
                block.rows[order.id] = order_block.traded >= cap / order.size * owed
