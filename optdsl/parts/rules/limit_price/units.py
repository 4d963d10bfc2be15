"""Limits on orders in units. b = 1 means `w·p ≤ l`, and b = 0 means `w·p ≥ l + epsilon`.

The documents give two big-M rows to each interval. Since b falls along a group, two rows for the whole group say the
same, and bind more tightly.
"""

from __future__ import annotations

from itertools import pairwise

from optdsl.market.groups import Group, Interval
from optdsl.model.blocks.bounds import big_m
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.intervals import Intervals, filled, intervals_of
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import RuleBlock
from optdsl.util.tolerances import NOISE, ROUNDING


def write(block: RuleBlock, model: Model, paper: bool) -> None:
    intervals = intervals_of(model)
    least = model.orders.book.terms.min_fill
    refer(intervals, "limits", block)
    b = intervals.in_money
    block.record.integers += b.values()
    block.rows.doc = "an interval that is certain to be in the money, or out of it"
    block.family("limit_met", "w.p is at most the limit of each interval in the money")
    block.family("limit_missed", "w.p is epsilon or more past the limit of each that is not")
    block.family("better_first", "an interval is in the money if the next one is")
    block.family("only_in_money", "only an interval in the money trades")
    for group in intervals.groups:
        for better, worse in pairwise(group.intervals):
            block.better_first[worse.key] = linear([(1.0, b[worse.key]), (-1.0, b[better.key])]) <= 0
        open_ = []
        for interval in group.intervals:
            key = interval.key
            block.only_in_money[key] = linear([*filled(model, interval), (-interval.size, b[key])]) <= 0
            if least:
                for order, _, _ in interval.members:
                    rows = block.family("least_fill", "an order in the money fills at least min_fill")
                    rows[order.id] = model.orders[order.id].fill >= least * order.size * b[key]
            if interval.market or not group.weights:
                block.rows[key] = b[key] == int(interval.limit >= 0)
            else:
                open_.append(interval)
        if open_:
            low, high = intervals.reach(group)
            big_m(high - low, f"the limit of order {open_[0].key[1]!r}")
            (_big_m if paper else _staircase)(block, intervals, group, open_, low, high)


def _just_past(limit: float, epsilon: float) -> float:
    """The nearest price that misses a limit. Beside a vast limit, an everyday epsilon would be rounded away."""
    if epsilon:
        return limit + max(epsilon, NOISE * abs(limit))
    return limit


def _big_m(block: RuleBlock, shared: Intervals, group: Group, open_: list[Interval], low: float, high: float) -> None:
    price = shared.cost(group)
    b = shared.in_money
    for interval in open_:
        key = interval.key
        limit = interval.limit
        missed = _just_past(limit, shared.epsilon(group))
        big_a = max(missed - low, 0)
        big_b = max(high - limit, 0)
        block.limit_met[key] = linear([*price, (big_b, b[key])]) <= limit + big_b
        block.limit_missed[key] = linear([*price, (big_a, b[key])]) >= missed


def _staircase(
    block: RuleBlock, shared: Intervals, group: Group, open_: list[Interval], low: float, high: float
) -> None:
    price = shared.cost(group)
    b = shared.in_money
    epsilon = shared.epsilon(group)
    noise = ROUNDING * max(abs(low), abs(high))
    ceiling = high
    down = []
    for interval in open_:
        if interval.limit < low - noise:
            block.rows[(*interval.key, "out")] = b[interval.key] <= 0
        elif interval.limit < ceiling - noise:
            down.append((ceiling - interval.limit, b[interval.key]))
            ceiling = interval.limit
    floor = low
    up = []
    for interval in reversed(open_):
        missed = _just_past(interval.limit, epsilon)
        if missed > high + noise:
            block.rows[(*interval.key, "in")] = b[interval.key] >= 1
        elif missed > floor + noise:
            up.append((missed - floor, b[interval.key]))
            floor = missed
    block.limit_met[group.name] = linear(price + down) <= high
    block.limit_missed[group.name] = linear(price + up) >= floor
