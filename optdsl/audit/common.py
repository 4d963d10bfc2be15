"""What must hold under every mechanism."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeGuard

from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.util.tolerances import AUDIT, AUDIT_FINE


def is_number(value: object) -> TypeGuard[float]:
    if type(value) is float:  # most are, and this is quicker
        return math.isfinite(value)
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def differs(stated: object, terms: Iterable[float]) -> bool:
    """Whether a stated total is not the sum of these terms."""
    parts = list(terms)
    return not is_number(stated) or abs(stated - math.fsum(parts)) > AUDIT_FINE * math.fsum(map(abs, parts))


def relaxations_in(result: Clearing) -> Sequence[str]:
    """The names of what had to give way."""
    if result.details.get("relaxed"):
        return result.relaxed
    return ()


def order_faults(result: Clearing, priced: bool) -> Iterator[str]:
    """Sizes, conditions, and that prices are there. The other checks assume that these pass."""
    book = result.book
    sound = True
    for id, fill in result.fills.items():
        order = book.orders.get(id)
        if fill == 0 and type(fill) is float and order is not None:  # most are, and this is quicker
            continue
        if order is None or not is_number(fill) or not 0 <= fill <= order.size * (1 + AUDIT_FINE):
            sound = False
            yield f"order {id} is filled {fill} of {order.size:g}" if order else f"there is no order {id} in the book"
    by_value = result.by_value
    if by_value or priced or result.prices:
        for name in book.listings:
            price = result.prices.get(name)
            if not is_number(price) or (by_value and price <= 0):
                sound = False
                yield f"{name} has no valid price"
    relaxed = result.details.get("relaxed") or []
    if not isinstance(relaxed, list) or not all(isinstance(name, str) for name in relaxed):
        sound = False
        yield f"what gave way must be a list of names, not {relaxed!r}"
    if not sound:
        return
    conditions = list(book.all_conditions())
    if conditions:
        outcome = result.outcome()
        for _, condition, orders in conditions:
            yield from condition.faults(orders, outcome)
    if result.trades and sorted(str(t.id) for t in result.trades) != sorted(id for id, f in result.fills.items() if f):
        yield "the trades are not one for each order that fills"
        return
    for trade in result.trades:
        fault = _trade_fault(trade, book.orders[trade.id], result.fills[trade.id])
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
    """The objective against terms that add up to it, and the bound against the objective."""
    if terms is not None and differs(result.objective, terms := list(terms)):
        yield f"the fills give a {result.measure} of {math.fsum(terms):.9g}, not {result.objective}"
    elif not is_number(result.objective) or not (result.bound is None or is_number(result.bound)):
        yield f"the {result.measure} and its bound must be numbers"
    elif result.bound is not None and sign * (result.objective - result.bound) > AUDIT * abs(result.objective):
        side = "below" if sign > 0 else "above"
        yield f"the bound {result.bound:g} is {side} the {result.measure} {result.objective:g}"
