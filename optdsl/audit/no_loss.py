"""That there are no prices at which the exchange loses.

What it owes on one stock is piecewise linear, so it is enough to look at 0, at each strike, and at the last slope.
Stocks that no basket links move freely of each other, so their worst cases add up. Baskets need a search.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from optdsl.audit.common import differs, filled_orders, is_number
from optdsl.market.canonical import Piece
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of
from optdsl.market.markets import discount
from optdsl.market.positions import Curve, Position, net_position, size_of
from optdsl.util.errors import InputError
from optdsl.util.tolerances import AUDIT_FINE, NOISE


def takings(result: Clearing) -> list[float]:
    """What the exchange gets from each order that trades, at its limit."""
    return [order.sign * fill * float(order.limit or 0) for order, fill in filled_orders(result)]


def certain_surplus(result: Clearing, position: Position) -> list[float]:
    """Terms that add up to what the exchange keeps whatever the prices."""
    curve = Curve.of(position)
    if curve is not None:
        most_owed = max(curve.values)
    elif result.details.get("offset"):
        most_owed = result.offset
    else:
        most_owed = 0.0
    return [*takings(result), -discount(result.book) * most_owed]


def no_loss_faults(result: Clearing) -> Iterator[str]:
    """The exchange never owes more than the offset, and the figures that the result gives for it are right."""
    offset = result.details.get("offset")
    if not is_number(offset):
        yield f"the offset must be a number, not {offset!r}"
        return
    terms = result.book.terms
    if offset and (terms.offset == "zero" or terms.exercise == "american"):
        yield f"the offset is {offset:g}, but the book fixes it at zero"

    position = net_position(result)
    cash = takings(result)
    yield from _figure_faults(result, "cash", cash)
    yield from _figure_faults(result, "certain_surplus", certain_surplus(result, position))

    cash_size = sum(map(abs, cash))
    yield from position_faults(position, offset, cash_size)
    for cover in _covers(result):
        for fault in position_faults(net_position(result, cover=cover), 0.0, cash_size):
            yield f"on its {cover} alone, {fault}"

    surplus = result.details.get("state_surplus")
    if surplus is not None and not _is_state_surplus(surplus, result, position):
        yield "the state_surplus is not that of these fills"


def _figure_faults(result: Clearing, key: str, terms: list[float]) -> Iterator[str]:
    if key in result.details and differs(result.details[key], terms):
        yield f"the fills give a {key} of {sum(terms):.9g}, not {result.details[key]}"


def _covers(result: Clearing) -> list[str]:
    """The sets of payoffs that must each be safe alone."""
    if result.book.terms.exercise != "american":
        return []
    covers = set()
    for order, _ in filled_orders(result):
        for leg, _ in order.legs:
            for element, _ in leg.elements():
                covers.add(cover_of(element))
    return sorted(covers)


def _is_state_surplus(stated: object, result: Clearing, position: Position) -> bool:
    """Whether this is what the exchange keeps at each strike, beyond the certain part."""
    curve = Curve.of(position)
    if curve is None or not isinstance(stated, Mapping):
        return False
    points = stated.get("points")
    if not isinstance(points, list) or len(points) != len(curve.prices):
        return False
    if not _is_near(stated.get("slope"), -curve.slope, sum(result.fills.values())):
        return False

    most_owed = max(curve.values)
    size = max(curve.sizes) + sum(map(abs, takings(result)))
    for point, price, owed in zip(points, curve.prices, curve.values):
        if not isinstance(point, Mapping) or not _is_near(point.get("price"), price, price):
            return False
        if not _is_near(point.get("surplus"), most_owed - owed, size):
            return False
    return True


def _is_near(stated: object, right: float, size: float) -> bool:
    return is_number(stated) and abs(stated - right) <= AUDIT_FINE * max(abs(right), size)


def position_faults(position: Position, offset: float, cash: float) -> Iterator[str]:
    """A sentence with prices at which a position owes more than `offset`, if there are any.

    `cash` is the size of the premiums, whose rounding is allowed for.
    """
    worst_prices: dict[str, float] = {}
    owed = 0.0
    size = 0.0
    baskets: dict[Piece, list[float]] = {}
    for part in _independent_parts(position):
        curve = Curve.of(part)
        if curve is None:
            baskets.update(part)
            continue
        if curve.slope > AUDIT_FINE * curve.slope_size:
            yield _endless_loss_sentence(curve, owed, offset)
            return
        peak = _peak(curve)
        owed += curve.values[peak]
        size += curve.sizes[peak]
        if curve.stock is not None:
            worst_prices[curve.stock] = curve.prices[peak]

    slack = AUDIT_FINE * (size + abs(offset)) + NOISE * cash
    if baskets:
        found = _basket_loss(baskets, offset + slack - owed)
        if found:
            loss, prices = found
            yield _loss_sentence(loss + slack, {**worst_prices, **prices})
    elif owed - offset > slack:
        yield _loss_sentence(owed - offset, worst_prices)


def _independent_parts(position: Position) -> list[Position]:
    """The cash, and then the pieces on each set of stocks that baskets link."""
    linked: dict[str, frozenset[str]] = {}
    for piece in position:
        joined = frozenset().union(*(linked.get(stock, {stock}) for stock, _ in piece.weights))
        linked.update(dict.fromkeys(joined, joined))

    cash = {}
    parts: dict[frozenset[str], dict[Piece, list[float]]] = defaultdict(dict)
    for piece, amounts in position.items():
        if piece.weights:
            stock, _ = piece.weights[0]
            parts[linked[stock]][piece] = amounts
        else:
            cash[piece] = amounts
    return [cash, *(parts[stocks] for stocks in sorted(parts, key=sorted))]


def _peak(curve: Curve) -> int:
    """The point at which most is owed, beyond what may be rounding there."""
    surely_owed = [value - AUDIT_FINE * size for value, size in zip(curve.values, curve.sizes)]
    return surely_owed.index(max(surely_owed))


def _basket_loss(baskets: Position, allowed: float) -> tuple[float, dict[str, float]] | None:
    from optdsl.audit.basket_search import find_loss  # slow: it loads HiGHS

    pieces = {}
    for piece, amounts in baskets.items():
        if piece.kind not in ("call", "asset"):
            stock, _ = piece.weights[0]
            raise InputError(f"a binary on {stock} cannot be checked together with basket options")
        pieces[piece] = math.fsum(amounts), size_of(amounts)
    return find_loss(pieces, allowed)


def _endless_loss_sentence(curve: Curve, owed_elsewhere: float, offset: float) -> str:
    """The example is at a price well past the one where the loss starts."""
    last_price = curve.prices[-1]
    last_value = curve.values[-1]
    to_first_loss = max(offset - owed_elsewhere - last_value, 0) / curve.slope
    price = last_price + (to_first_loss + 1) * 2
    loss = owed_elsewhere + last_value + curve.slope * (price - last_price) - offset
    return f"the exchange's loss grows without end with {curve.stock}: {loss:.6g} at {curve.stock} = {price:.10g}"


def _loss_sentence(loss: float, prices: dict[str, float]) -> str:
    sentence = f"the exchange loses {loss:.6g} beyond its offset"
    if not prices:
        return sentence
    where = ", ".join(f"{stock} = {price:.10g}" for stock, price in sorted(prices.items()))
    return f"{sentence} at {where}"
