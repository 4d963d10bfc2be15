"""The rows of the order conditions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, singledispatch

import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill, OneCancelsOther, PositionLimit, WholeLots
from optdsl.market.links import Commitment, JointLimit, Linked, least_fill
from optdsl.market.orders import Condition
from optdsl.market.roles import Role
from optdsl.model.blocks.effects import with_effect
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.orders import OrderBlock
from optdsl.model.blocks.rules import RuleBlock, RuleBlocks
from optdsl.util.errors import InputError
from optdsl.util.numbers import exact
from optdsl.util.promises import overrides


@dataclass(frozen=True)
class _ConditionSource:
    """Writes the block of one condition, on the orders with these ids."""

    name: str
    condition: Condition
    ids: list[str]
    meaning = "a condition on orders"

    def _write(self, block: RuleBlock, model: BlockData) -> None:
        condition = self.condition
        orders = [model.orders[id] for id in self.ids]
        block.condition = condition
        block.covers = self.ids
        if overrides(type(condition), Condition, ["constrain"]):
            # Nothing is watched, since its `faults` would notice a lost row.
            what = f"{type(condition).__name__}.constrain"
            with_effect(what, lambda: condition.constrain(block, orders), block, scope=[])
        else:
            constrain(condition, block, orders)

    def _guarantees(self) -> set[Role]:
        return set()

    def refresh(self, block: RuleBlock, model: BlockData) -> None:
        pass


def condition_blocks(book: Book) -> pyo.Block:
    """A block for each condition in a book.

    Args:
        book: The book of the orders.

    Returns:
        A component to attach as `model.conditions`, after `model.orders`.
    """
    sources = {}
    for name, condition, orders in book.all_conditions():
        sources[name] = _ConditionSource(name, condition, [order.id for order in orders])
    return RuleBlocks(list(sources), rule=partial(_start, sources=sources))


def _start(block: RuleBlock, name: str, *, sources: dict[str, _ConditionSource]) -> None:
    block.start(sources[name])


@singledispatch
def constrain(condition: Condition, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    """Write a condition's rows. Those of the built-in ones are here, since a book knows nothing of Pyomo."""
    condition.constrain(block, orders)


@constrain.register(LeastFill)
def _least_fill(condition: LeastFill, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    rows = block.family("least_fill", "an order that trades fills at least its least fraction")
    for order in orders:
        offered_if_on = order.offered - order.most * (1 - order.trades)  # at most 0 if it is off
        rows[order.order.id] = order.traded >= condition.fraction * offered_if_on


@constrain.register(WholeLots)
def _whole_lots(condition: WholeLots, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    _require_units(
        "whole lots", orders, "lots times price is not linear. All-or-none orders of one lot each have the same effect"
    )
    block.lots = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeIntegers, doc="lots traded")
    rows = block.family("whole_lots", "an order trades a whole number of lots")
    for order in orders:
        lots = block.lots[order.order.id]
        lots.setub(math.floor(exact(order.order.quantity) / exact(condition.size)))
        rows[order.order.id] = order.fill == float(condition.size) * lots


@constrain.register(OneCancelsOther)
def _one_cancels_other(condition: OneCancelsOther, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    switches = sum(order.trades for order in orders)
    block.at_most_one = pyo.Constraint(expr=switches <= 1, doc="at most one of the linked orders trades")


@constrain.register(Linked)
def _linked(condition: Linked, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    _require_units("a link", orders)
    parent, child = orders
    ratio = 0.0
    if parent.order.size:
        ratio = child.order.size / parent.order.size
    meaning = "a child fills no larger a share than its parent"
    block.after_parent = pyo.Constraint(expr=linear([(1.0, child.fill), (-ratio, parent.fill)]) <= 0, doc=meaning)


@constrain.register(Commitment)
def _commitment(condition: Commitment, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    if not condition.can_bind([order.order for order in orders]):
        return
    block.on = pyo.Var(domain=pyo.Binary, doc="1 if the orders of a commitment are on")
    rows = block.family("committed", "an order is on only with its commitment")
    for order in orders:
        if least_fill(order.order):
            rows[order.order.id] = linear([(1.0, order.trades), (-1.0, block.on)]) == 0
        else:
            rows[order.order.id] = linear([(1.0, order.traded), (-order.cap, block.on)]) <= 0


@constrain.register(JointLimit)
def _joint_limit(condition: JointLimit, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    _require_units("a joint limit", orders)
    filled = linear((1.0, order.fill) for order in orders)
    block.together = pyo.Constraint(expr=filled <= float(condition.quantity), doc="the fills keep to a joint limit")


def _require_units(what: str, orders: Sequence[OrderBlock], why: str = "units times price is not linear") -> None:
    for order in orders:
        if order.component("fill") is None:
            raise InputError(
                f"order {order.order.id!r}: {what} cannot be modelled in this mechanism. "
                f"Its variable is a value, and {why}"
            )


@constrain.register(PositionLimit)
def _position_limit(condition: PositionLimit, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    flows = defaultdict(list)
    for order in orders:
        for name, flow in order.flows():
            if condition.covers(name):
                flows[name].append(flow)
    longest = block.family("longest", "an account's long position stays within its limit")
    shortest = block.family("shortest", "an account's short position stays within its limit")
    for name, parts in flows.items():
        low, high = condition.room(name)
        unit = orders[0].unit(name)
        longest[condition.account, name] = sum(parts) <= high * unit
        shortest[condition.account, name] = sum(parts) >= low * unit
