"""Limits, and who fills first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from optdsl.audit.common import filled_orders, is_number, relaxations_in
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.groups import Group, Interval
from optdsl.market.orders import Order
from optdsl.market.swaps.swap import swap_of
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, ROUNDING

_FINE_RATIO = 3 * AUDIT_FINE
"""A swap's limit is on a ratio of two prices, and each may be off."""


def was_relaxed(result: Clearing, name: str) -> bool:
    return name in relaxations_in(result)


def _epsilon(result: Clearing) -> float:
    """The book's, unless it has none or it was relaxed. Then it is the one that the result states."""
    epsilon: object = result.book.terms.epsilon
    if not epsilon or was_relaxed(result, "epsilon"):
        epsilon = result.details.get("epsilon")
    if is_number(epsilon):
        return float(epsilon)
    return 0.0


def margins(result: Clearing) -> Callable[[Order], tuple[float, float]]:
    """A function that gives how far an order is in the money, and how much of that may be rounding.

    Both are for weights whose sizes add up to 1, as epsilon is.
    """
    epsilon = _epsilon(result)
    basis = result.basis
    least_noise = _price_noise(result)
    known: dict[int, tuple[float, float, float]] = {}  # the price, scale and noise of orders on the same legs

    def margin(order: Order) -> tuple[float, float]:
        if order.limit is None:
            return math.inf, 0.0
        reduced = basis.reduce(order)
        key = id(reduced)
        if key not in known:
            terms = price_terms(order, result)
            scale = float(reduced.scale)
            size = sum(map(abs, terms)) + abs(float(reduced.cash))
            noise = AUDIT_FINE * size / scale + least_noise
            if epsilon:
                noise = min(noise, epsilon / 2)
            known[key] = sum(terms), scale, noise
        price, scale, noise = known[key]
        return order.sign * (float(order.limit) - price) / scale, noise

    return margin


def _price_noise(result: Clearing) -> float:
    """What rounding in the other prices may have done to one near 0. It is far less than the least limit."""
    limits = (abs(float(order.limit)) for order in result.book.orders.values() if order.limit)
    least_limit = min(limits, default=math.inf)
    largest_price = max(map(abs, result.prices.values()), default=0)
    return min(ROUNDING * largest_price, AUDIT * least_limit)


def in_the_money(result: Clearing) -> Iterator[Interval]:
    """The intervals whose limits the prices meet, but for rounding."""
    margin = margins(result)
    for interval in result.basis.intervals:
        inside, noise = margin(interval.members[0].order)
        if inside >= -noise:
            yield interval


def limit_faults(result: Clearing) -> Iterator[str]:
    """No order trades past its limit, is out of the money by less than epsilon, or misses the least fill."""
    margin = margins(result)
    epsilon = _epsilon(result)
    least_share = (result.book.terms.min_fill or 0) - AUDIT
    for id, order in result.book.orders.items():
        inside, noise = margin(order)
        fill = result.fills[id]
        if fill and inside < -noise:
            price = sum(price_terms(order, result))
            yield f"order {id} trades at {price:.9g}, past its limit of {float(order.limit or 0):.9g}"
        elif noise - epsilon < inside < -noise and order.quantity and result.basis.reduce(order).weights:
            yield f"order {id} is out of the money by less than epsilon"
        elif inside > noise and fill < least_share * order.size:
            yield f"order {id} is in the money, but below the least fill"


def swap_faults(result: Clearing) -> Iterator[str]:
    """The same for a batch, which has no epsilon."""
    book = result.book
    prices = result.prices
    least_share = (book.terms.min_fill or 0) - AUDIT
    for id, order in book.orders.items():
        swap = swap_of(order, book)
        fill = result.fills[id]
        cost = sum(weight * prices[name] for name, weight in swap.bought_index)
        most = swap.rate * sum(weight * prices[name] for name, weight in swap.sold_index)
        if fill and cost > most * (1 + _FINE_RATIO):
            yield f"order {id} trades past its limit of {float(order.limit or 0):.9g}"
        if cost < most * (1 - _FINE_RATIO) and fill < least_share * order.size:
            yield f"order {id} is in the money, but below the least fill"


def _filled_share(interval: Interval, result: Clearing) -> float:
    filled = sum(member.scale * result.fills[member.order.id] for member in interval.members)
    if interval.size:
        return filled / interval.size
    return 1.0


def priority_faults(result: Clearing, in_full: bool) -> Iterator[str]:
    """An order is full before one with a worse limit trades. With `in_full`, also before one is in the money."""
    in_full = in_full and _must_fill_in_full(result)
    margin = margins(result)
    # With an epsilon, a limit that is within rounding of the price is known to meet it. Without one, it may not.
    noise_sign = -1 if _epsilon(result) else 1
    for group in result.basis.groups:
        short, worse = _first_short(group, result)
        for interval in worse:
            order = interval.members[0].order
            state = None
            if any(result.fills[member.order.id] for member in interval.members):
                state = "trades"
            elif in_full:
                inside, noise = margin(order)
                if inside >= noise_sign * noise:
                    state = "is in the money"
            if state:
                yield f"order {short} is not filled in full, though {order.id} has a worse limit and {state}"
                break


def _must_fill_in_full(result: Clearing) -> bool:
    """Whether the result has uniform prices by units, and did not relax the filling of orders in the money."""
    return bool(result.prices) and not result.by_value and not was_relaxed(result, "filled_in_full")


def _first_short(group: Group, result: Clearing) -> tuple[str | None, tuple[Interval, ...]]:
    """The id of an order at the best limit that is not filled in full, and the intervals with worse limits."""
    for rank, interval in enumerate(group.intervals):
        if _filled_share(interval, result) < 1 - AUDIT:
            return interval.members[0].order.id, group.intervals[rank + 1 :]
    return None, ()


def pro_rata_faults(result: Clearing) -> Iterator[str]:
    """Orders at one limit fill the same share of their sizes, or come within a lot of it."""
    lot = float(result.book.terms.lot or 0)
    for interval in result.basis.intervals:
        share = _filled_share(interval, result)
        for order, _, cap in interval.members:
            slack = lot * (1 - AUDIT_FINE) if lot else AUDIT * cap
            if abs(result.fills[order.id] - share * cap) > slack:
                yield f"order {order.id} shares its limit with others, but is not filled pro rata"


def unsatisfied(result: Clearing) -> Iterator[Order]:
    """The orders that are not full, though the prices beat their limits."""
    margin = margins(result)
    for id, order in result.book.orders.items():
        if order.limit is not None and result.fills[id] < order.size * (1 - AUDIT):
            inside, noise = margin(order)
            if inside > noise:
                yield order


def left_out(result: Clearing) -> list[str]:
    """The orders that get nothing, though the prices beat their limits."""
    return [order.id for order in unsatisfied(result) if not result.fills[order.id]]


def left_out_faults(result: Clearing) -> Iterator[str]:
    stated = result.details.get("left_out")
    if stated is None:
        return
    if not isinstance(stated, list) or set(map(str, stated)) != set(left_out(result)):
        yield "left_out is not the orders that get nothing though the prices beat their limits"


def satisfaction_faults(result: Clearing) -> Iterator[str]:
    """Each divisible order gets what it asks for at the prices."""
    book = result.book
    if book.terms.lot:
        return
    excused: set[str] = set()
    for _, _, orders in book.all_conditions():
        excused.update(order.id for order in orders)

    for order in unsatisfied(result):
        if order.id not in excused:
            yield f"order {order.id} is not full, though the prices beat its limit"
    yield from _past_limit_faults(result, excused)


def _past_limit_faults(result: Clearing, excused: set[str]) -> Iterator[str]:
    margin = margins(result)
    for order, _ in filled_orders(result):
        if order.id not in excused:
            inside, noise = margin(order)
            if inside < -noise:
                yield f"order {order.id} trades past its limit of {float(order.limit or 0):.9g}"
