"""Limits, and who fills first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from optdsl.audit.common import is_number, relaxations_in
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.groups import Interval
from optdsl.market.orders import Order
from optdsl.market.swaps.swap import swap_of
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, ROUNDING


def was_relaxed(result: Clearing, name: str) -> bool:
    return name in relaxations_in(result)


def _epsilon(result: Clearing) -> float:
    own = result.book.terms.epsilon
    epsilon = own if own and not was_relaxed(result, "epsilon") else result.details.get("epsilon")
    if is_number(epsilon):
        return float(epsilon)
    return 0.0


def margins(result: Clearing) -> Callable[[Order], tuple[float, float]]:
    """A function that gives how far an order is in the money, and how much of that may be rounding."""
    epsilon = _epsilon(result)
    basis = result.basis
    floor = _price_noise(result)

    known: dict[int, tuple[float, float, float]] = {}

    def margin(order: Order) -> tuple[float, float]:
        if order.limit is None:
            return math.inf, 0.0
        reduced = basis.reduce(order)
        if id(reduced) not in known:
            terms = price_terms(order, result)
            scale = float(reduced.scale)
            noise = AUDIT_FINE * (sum(map(abs, terms)) + abs(float(reduced.cash))) / scale + floor
            known[id(reduced)] = sum(terms), scale, min(noise, epsilon / 2) if epsilon else noise
        price, scale, noise = known[id(reduced)]
        return order.sign * (float(order.limit) - price) / scale, noise

    return margin


def _price_noise(result: Clearing) -> float:
    """What rounding in the other prices may have done to one near 0. It is far less than the least limit."""
    least = min((abs(float(order.limit)) for order in result.book.orders.values() if order.limit), default=math.inf)
    return min(ROUNDING * max(map(abs, result.prices.values()), default=0), AUDIT * least)


def in_the_money(result: Clearing) -> Iterator[Interval]:
    margin = margins(result)
    return (interval for interval in result.basis.intervals if sum(margin(interval.members[0].order)) >= 0)


def limit_faults(result: Clearing) -> Iterator[str]:
    margin = margins(result)
    epsilon = _epsilon(result)
    least = result.book.terms.min_fill or 0
    for id, order in result.book.orders.items():
        (inside, noise) = margin(order)
        fill = result.fills[id]
        if fill and inside < -noise:
            price = sum(price_terms(order, result))
            yield f"order {id} trades at {price:.9g}, past its limit of {float(order.limit or 0):.9g}"
        elif noise - epsilon < inside < -noise and order.quantity and result.basis.reduce(order).weights:
            yield f"order {id} is out of the money by less than epsilon"
        elif inside > noise and fill < (least - AUDIT) * order.size:
            yield f"order {id} is in the money, but below the least fill"


def swap_faults(result: Clearing) -> Iterator[str]:
    book = result.book
    prices = result.prices
    fine = 3 * AUDIT_FINE
    for id, order in book.orders.items():
        swap = swap_of(order, book)
        fill = result.fills[id]
        dear, cheap = (sum(w * prices[name] for name, w in side) for side in (swap.bought_index, swap.sold_index))
        if fill and dear > swap.rate * cheap * (1 + fine):
            yield f"order {id} trades past its limit of {float(order.limit or 0):.9g}"
        if dear < swap.rate * cheap * (1 - fine) and fill < ((book.terms.min_fill or 0) - AUDIT) * order.size:
            yield f"order {id} is in the money, but below the least fill"


def _share(interval: Interval, result: Clearing) -> float:
    filled = sum(member.scale * result.fills[member.order.id] for member in interval.members)
    if interval.size:
        return filled / interval.size
    return 1.0


def priority_faults(result: Clearing, in_full: bool) -> Iterator[str]:
    in_full = in_full and bool(result.prices) and not result.by_value and not was_relaxed(result, "filled_in_full")
    margin = margins(result)
    sure = -1 if _epsilon(result) else 1
    for group in result.basis.groups:
        short = None
        for interval in group.intervals:
            order = interval.members[0].order
            trades = any(result.fills[m.order.id] for m in interval.members)
            if short and (trades or (in_full and (found := margin(order))[0] >= sure * found[1])):
                state = "trades" if trades else "is in the money"
                yield f"order {short} is not filled in full, though {order.id} has a worse limit and {state}"
                break
            short = short or (order.id if _share(interval, result) < 1 - AUDIT else None)


def pro_rata_faults(result: Clearing) -> Iterator[str]:
    lot = float(result.book.terms.lot or 0)
    for interval in result.basis.intervals:
        share = _share(interval, result)
        for order, _, cap in interval.members:
            if abs(result.fills[order.id] - share * cap) > (lot * (1 - AUDIT_FINE) if lot else AUDIT * cap):
                yield f"order {order.id} shares its limit with others, but is not filled pro rata"


def unsatisfied(result: Clearing) -> Iterator[Order]:
    """The orders that are not full, though the prices beat their limits."""
    margin = margins(result)
    for id, order in result.book.orders.items():
        if order.limit is not None and result.fills[id] < order.size * (1 - AUDIT):
            inside, noise = margin(order)
            yield from [order] * (inside > noise)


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
    margin = margins(result)
    excused = {order.id for _, _, orders in book.all_conditions() for order in orders}
    for order in unsatisfied(result):
        if order.id not in excused:
            yield f"order {order.id} is not full, though the prices beat its limit"
    for id, fill in result.fills.items():
        if fill and id not in excused and sum(margin(book.orders[id])) < 0:
            yield f"order {id} trades past its limit of {float(book.orders[id].limit or 0):.9g}"
