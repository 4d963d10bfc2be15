"""What must hold under every mechanism."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeGuard

from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.util.tolerances import AUDIT, AUDIT_FINE


def is_number(value: object) -> TypeGuard[float]:
    """Whether it is a finite number. A result from a file may hold anything."""
    if type(value) is float:  # most are, and this is quicker
        return math.isfinite(value)
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def differs(stated: object, terms: Iterable[float]) -> bool:
    """Whether a stated total is not the sum of these terms. Its error is judged against their sizes."""
    parts = list(terms)
    if not is_number(stated):
        return True
    return abs(stated - math.fsum(parts)) > AUDIT_FINE * math.fsum(map(abs, parts))


def filled_orders(result: Clearing) -> list[tuple[Order, float]]:
    """Each order that trades, with its fill."""
    orders = result.book.orders
    return [(orders[id], fill) for id, fill in result.fills.items() if fill]


def relaxations_in(result: Clearing) -> Sequence[str]:
    """The names of what had to be relaxed."""
    if result.details.get("relaxed"):
        return result.relaxed
    return ()


def order_faults(result: Clearing, priced: bool) -> Iterator[str]:
    """Sizes, conditions, and that prices are there. The other checks assume that these pass."""
    malformed = [*_fill_faults(result), *_missing_price_faults(result, priced), *_relaxation_faults(result)]
    if malformed:
        yield from malformed
        return

    conditions = list(result.book.all_conditions())
    if conditions:
        outcome = result.outcome()
        for _, condition, orders in conditions:
            yield from condition.faults(orders, outcome)
    if result.trades:
        yield from _trade_list_faults(result)


def _fill_faults(result: Clearing) -> Iterator[str]:
    orders = result.book.orders
    for id, fill in result.fills.items():
        order = orders.get(id)
        if order is None:
            yield f"there is no order {id} in the book"
        elif fill == 0 and type(fill) is float:  # most are, and this is quicker
            continue
        elif not is_number(fill) or not 0 <= fill <= order.size * (1 + AUDIT_FINE):
            yield f"order {id} is filled {fill} of {order.size:g}"


def _missing_price_faults(result: Clearing, priced: bool) -> Iterator[str]:
    by_value = result.by_value
    if not (by_value or priced or result.prices):
        return
    for name in result.book.listings:
        price = result.prices.get(name)
        if not is_number(price) or (by_value and price <= 0):
            yield f"{name} has no valid price"


def _relaxation_faults(result: Clearing) -> Iterator[str]:
    relaxed = result.details.get("relaxed") or []
    if not isinstance(relaxed, list) or not all(isinstance(name, str) for name in relaxed):
        yield f"what gave way must be a list of names, not {relaxed!r}"


def _trade_list_faults(result: Clearing) -> Iterator[str]:
    traded = sorted(str(trade.id) for trade in result.trades)
    filled = sorted(id for id, fill in result.fills.items() if fill)
    if traded != filled:
        yield "the trades are not one for each order that fills"
        return
    for trade in result.trades:
        fault = _trade_fault(trade, result.book.orders[trade.id], result.fills[trade.id])
        if fault:
            yield fault


def _trade_fault(trade: Trade, order: Order, fill: float) -> str | None:
    if not _describes(trade, order):
        return f"the trade of order {trade.id} does not describe that order"
    if trade.price is None and trade.cash is not None:
        return f"the trade of order {trade.id} has cash, but no price"
    if trade.fill != fill:
        return f"the trade of order {trade.id} is for {trade.fill}, but its fill is {fill}"
    for figure in (trade.price, trade.cash, trade.cash_leg):
        if figure is not None and not is_number(figure):
            return f"the trade of order {trade.id} holds something that is not a number"
    if trade.price is not None and differs(trade.cash, [-order.sign * fill * trade.price, trade.cash_leg or 0]):
        return f"the cash of order {trade.id}, {trade.cash}, is not its fill times its price"
    return None


def _describes(trade: Trade, order: Order) -> bool:
    """A result from elsewhere may leave any of these out."""
    limit = None if order.limit is None else float(order.limit)
    return (
        trade.account in (None, order.account)
        and trade.side in (None, order.side)
        and trade.instrument in (None, order.what)
        and trade.limit in (None, limit)
        and (trade.data is order.data or not trade.data or trade.data == order.data)
    )


def total_faults(result: Clearing, terms: Iterable[float] | None, sign: float) -> Iterator[str]:
    """The objective against terms that add up to it, and the bound against the objective.

    `sign` is 1 if the objective is maximised, and −1 if it is minimised.
    """
    objective = result.objective
    bound = result.bound
    if terms is not None:
        parts = list(terms)
        if differs(objective, parts):
            yield f"the fills give a {result.measure} of {math.fsum(parts):.9g}, not {objective}"
            return

    if not is_number(objective) or not (bound is None or is_number(bound)):
        yield f"the {result.measure} and its bound must be numbers"
    elif bound is not None and sign * (objective - bound) > AUDIT * abs(objective):
        side = "below" if sign > 0 else "above"
        yield f"the bound {bound:g} is {side} the {result.measure} {objective:g}"
