"""Limits on orders in units. b = 1 means `w·p ≤ l`, and b = 0 means `w·p ≥ l + epsilon`.

The documents give two big-M rows to each interval. Since b falls along a group, two rows for the whole group say the
same, and bind more tightly. Each is a staircase. The ceiling on w·p starts at its upper bound, and each interval in the
money takes it a step down, to that interval's limit. The floor starts at the lower bound, and each interval out of the
money takes it a step up, to just past that limit.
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
    min_fill = model.orders.book.terms.min_fill
    refer(intervals, "limits", block)
    block.record.integers += intervals.in_money.values()
    block.rows.doc = "an interval that is certain to be in the money, or out of it"
    block.family("limit_met", "w.p is at most the limit of each interval in the money")
    block.family("limit_missed", "w.p is epsilon or more past the limit of each that is not")
    block.family("better_first", "an interval is in the money if the next one is")
    block.family("only_in_money", "only an interval in the money trades")
    for group in intervals.groups:
        limited = _fill_rows(block, model, intervals, group, min_fill)
        if not limited:
            continue
        low, high = intervals.reach(group)
        _, first_id = limited[0].key
        big_m(high - low, f"the limit of order {first_id!r}")  # it refuses a price with no bounds
        if paper:
            _big_m_rows(block, intervals, group, limited, low, high)
        else:
            _staircase_rows(block, intervals, group, limited, low, high)


def _fill_rows(
    block: RuleBlock, model: Model, intervals: Intervals, group: Group, min_fill: float | None
) -> list[Interval]:
    """Tie a group's b to each other and to its fills. Gives the intervals whose b depends on the prices."""
    b = intervals.in_money
    for better, worse in pairwise(group.intervals):
        block.better_first[worse.key] = linear([(1.0, b[worse.key]), (-1.0, b[better.key])]) <= 0

    limited = []
    for interval in group.intervals:
        key = interval.key
        block.only_in_money[key] = linear([*filled(model, interval), (-interval.size, b[key])]) <= 0
        if min_fill:
            least_fill = block.family("least_fill", "an order in the money fills at least min_fill")
            for order, _, _ in interval.members:
                least_fill[order.id] = model.orders[order.id].fill >= min_fill * order.size * b[key]
        if interval.market or not group.weights:  # it has no limit, or is only cash
            block.rows[key] = b[key] == int(interval.limit >= 0)
        else:
            limited.append(interval)
    return limited


def _just_past(limit: float, epsilon: float) -> float:
    """The nearest price that misses a limit. Beside a vast limit, an everyday epsilon would be rounded away."""
    if epsilon:
        return limit + max(epsilon, NOISE * abs(limit))
    return limit


def _big_m_rows(
    block: RuleBlock, intervals: Intervals, group: Group, limited: list[Interval], low: float, high: float
) -> None:
    price = intervals.cost(group)
    b = intervals.in_money
    for interval in limited:
        key = interval.key
        limit = interval.limit
        missed = _just_past(limit, intervals.epsilon(group))
        big_a = max(missed - low, 0)
        big_b = max(high - limit, 0)
        block.limit_met[key] = linear([*price, (big_b, b[key])]) <= limit + big_b
        block.limit_missed[key] = linear([*price, (big_a, b[key])]) >= missed


def _staircase_rows(
    block: RuleBlock, intervals: Intervals, group: Group, limited: list[Interval], low: float, high: float
) -> None:
    price = intervals.cost(group)
    b = intervals.in_money
    epsilon = intervals.epsilon(group)
    noise = ROUNDING * max(abs(low), abs(high))

    ceiling = high
    steps_down = []
    for interval in limited:
        if interval.limit < low - noise:
            block.rows[(*interval.key, "out")] = b[interval.key] <= 0
        elif interval.limit < ceiling - noise:
            steps_down.append((ceiling - interval.limit, b[interval.key]))
            ceiling = interval.limit

    floor = low
    steps_up = []
    for interval in reversed(limited):
        missed = _just_past(interval.limit, epsilon)
        if missed > high + noise:
            block.rows[(*interval.key, "in")] = b[interval.key] >= 1
        elif missed > floor + noise:
            steps_up.append((missed - floor, b[interval.key]))
            floor = missed

    block.limit_met[group.name] = linear(price + steps_down) <= high
    block.limit_missed[group.name] = linear(price + steps_up) >= floor
