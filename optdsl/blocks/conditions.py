"""The rows of the order conditions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import pyomo.core as pyo

from optdsl.base.errors import InputError
from optdsl.base.numbers import exact
from optdsl.blocks.rules import Rule
from optdsl.market.book import Book
from optdsl.market.conditions import Condition, LeastFill, OneCancelsOther, PositionLimit, WholeLots


def condition_blocks(book: Book) -> Any:
    """A block for each condition in the book. Attach it as `model.conditions`, after `model.orders`."""
    conditions = {name: (condition, orders) for name, condition, orders in book.all_conditions()}

    def build(block: Any, name: str) -> None:
        condition, orders = conditions[name]
        block.condition, block.covers = condition, [order.id for order in orders]
        constrain(condition, block, [block.parent_block().orders[id] for id in block.covers])

    return pyo.Block(list(conditions), rule=build)


class LotSize(Rule):
    """Every order trades in whole lots."""

    def build(self, block: Any, model: Any) -> None:
        constrain(WholeLots(model.recipe.book.terms.lot), block, list(model.orders.values()))


def constrain(condition: Condition, block: Any, orders: Sequence[Any]) -> None:
    if type(condition).constrain is Condition.constrain:
        _built_in(condition, block, orders)
    else:
        condition.constrain(block, orders)


@singledispatch
def _built_in(condition: Condition, block: Any, orders: Sequence[Any]) -> None:
    condition.constrain(block, orders)


@_built_in.register(LeastFill)
def _least_fill(condition: LeastFill, block: Any, orders: Sequence[Any]) -> None:
    block.least_fill = pyo.Constraint(pyo.Any, doc="an order that trades fills at least its least fraction")
    for order in orders:
        floor = condition.fraction * (order.offered - order.most * (1 - order.switch()))
        block.least_fill[order.order.id] = order.traded >= floor


@_built_in.register(WholeLots)
def _whole_lots(condition: WholeLots, block: Any, orders: Sequence[Any]) -> None:
    block.lots = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeIntegers, doc="lots traded")
    block.whole_lots = pyo.Constraint(pyo.Any, doc="an order trades a whole number of lots")
    for order in orders:
        if order.component("fill") is None:
            raise InputError(
                f"order {order.order.id!r}: whole lots cannot be modelled in this mechanism. Its variable is a value, "
                "and lots times price is not linear. All-or-none orders of one lot each have the same effect"
            )
        lots = block.lots[order.order.id]
        lots.setub(math.floor(exact(order.order.quantity) / exact(condition.size)))
        block.whole_lots[order.order.id] = order.fill == float(condition.size) * lots


@_built_in.register(OneCancelsOther)
def _one_cancels_other(condition: OneCancelsOther, block: Any, orders: Sequence[Any]) -> None:
    switches = [order.switch() for order in orders]
    block.at_most_one = pyo.Constraint(expr=sum(switches) <= 1, doc="at most one of the linked orders trades")


@_built_in.register(PositionLimit)
def _position_limit(condition: PositionLimit, block: Any, orders: Sequence[Any]) -> None:
    flows = defaultdict(list)
    for order in orders:
        for name, flow in order.flows():
            if condition.covers(name):
                flows[name].append(flow)
    block.longest = pyo.Constraint(pyo.Any, doc="an account's long position stays within its limit")
    block.shortest = pyo.Constraint(pyo.Any, doc="an account's short position stays within its limit")
    for name, parts in flows.items():
        (low, high), unit = condition.room(name), orders[0].unit(name)
        block.longest[condition.account, name] = sum(parts) <= high * unit
        block.shortest[condition.account, name] = sum(parts) >= low * unit
