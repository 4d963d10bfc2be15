"""The exchange loses at no prices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from optdsl.audit.common import differs, is_number
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of
from optdsl.market.markets import discount
from optdsl.market.positions import Curve, Position, net_position, size_of
from optdsl.util.errors import InputError
from optdsl.util.tolerances import AUDIT_FINE, NOISE


def takings(result: Clearing) -> list[float]:
    """What the exchange gets from each order that trades, at its limit."""
    traded = ((result.book.orders[id], fill) for id, fill in result.fills.items() if fill)
    return [order.sign * fill * float(order.limit or 0) for order, fill in traded]


def certain_surplus(result: Clearing, position: Position) -> list[float]:
    """Terms that add up to what the exchange keeps whatever the prices."""
    offset = result.offset if result.details.get("offset") else 0.0
    most = max(curve.values) if (curve := Curve.of(position)) else offset
    return [*takings(result), -discount(result.book) * most]


def faults(result: Clearing) -> Iterator[str]:
    offset = result.details.get("offset")
    position = net_position(result)
    cash = takings(result)
    if not is_number(offset):
        yield f"the offset must be a number, not {offset!r}"
        return
    if (result.book.terms.offset == "zero" or result.book.terms.exercise == "american") and offset:
        yield f"the offset is {offset:g}, but the book fixes it at zero"
    for key, terms in (("cash", cash), ("certain_surplus", certain_surplus(result, position))):
        if key in result.details and differs(result.details[key], terms):
            yield f"the fills give a {key} of {sum(terms):.9g}, not {result.details[key]}"
    yield from losses(position, offset, sum(map(abs, cash)))
    for cover in _covers(result):
        own = losses(net_position(result, cover=cover), 0.0, sum(map(abs, cash)))
        yield from (f"on its {cover} alone, {fault}" for fault in own)
    if result.details.get("state_surplus") is not None:
        yield from _state_surplus_faults(result, position)


def _covers(result: Clearing) -> list[str]:
    """The sets of payoffs that must each be safe alone."""
    if result.book.terms.exercise != "american":
        return []
    legs = (leg for id, fill in result.fills.items() if fill for leg, _ in result.book.orders[id].legs)
    return sorted({cover_of(element) for leg in legs for element, _ in leg.elements()})


def _state_surplus_faults(result: Clearing, position: Position) -> Iterator[str]:
    """What the exchange keeps at each strike, beyond the certain part."""
    stated = result.details["state_surplus"]
    curve = Curve.of(position)
    points = stated.get("points") if isinstance(stated, Mapping) else None
    if curve is None or not isinstance(stated, Mapping) or not isinstance(points, list):
        yield "the state_surplus is not that of these fills"
        return
    most = max(curve.values)
    noise = max(curve.sizes) + sum(map(abs, takings(result)))
    right = len(points) == len(curve.prices) and _is_near(stated.get("slope"), -curve.slope, sum(result.fills.values()))
    for point, price, owed in zip(points, curve.prices, curve.values):
        right = right and isinstance(point, Mapping) and _is_near(point.get("price"), price, price)
        right = right and _is_near(point.get("surplus"), most - owed, noise)
    if not right:
        yield "the state_surplus is not that of these fills"


def _is_near(stated: object, right: float, size: float) -> bool:
    return is_number(stated) and abs(stated - right) <= AUDIT_FINE * max(abs(right), size)


def losses(position: Position, offset: float, cash: float) -> Iterator[str]:
    linked: dict[str, frozenset[str]] = {}
    for piece in position:
        joined = frozenset().union(*(linked.get(stock, {stock}) for stock, _ in piece.weights))
        linked.update(dict.fromkeys(joined, joined))
    # Stocks that no basket links move freely of each other, so their worst cases add up.
    worst: dict[str, float] = {}
    owed = size = 0.0
    baskets = {}
    for group in (frozenset(), *sorted(set(linked.values()), key=sorted)):
        part = {p: v for p, v in position.items() if (p.weights[0][0] in group if p.weights else not group)}
        curve = Curve.of(part)
        if curve is None:
            baskets.update(part)
        elif curve.slope > AUDIT_FINE * curve.slope_size:
            at = curve.prices[-1] + (max(offset - owed - curve.values[-1], 0) / curve.slope + 1) * 2
            loss = owed + curve.values[-1] + curve.slope * (at - curve.prices[-1]) - offset
            yield f"the exchange's loss grows without end with {curve.stock}: {loss:.6g} at {curve.stock} = {at:.10g}"
            return
        else:
            k = max(range(len(curve.values)), key=lambda k: curve.values[k] - AUDIT_FINE * curve.sizes[k])
            owed = owed + curve.values[k]
            size = size + curve.sizes[k]
            if curve.stock is not None:
                worst[curve.stock] = curve.prices[k]
    slack = AUDIT_FINE * (size + abs(offset)) + NOISE * cash
    if baskets:
        from optdsl.audit.basket_search import find_loss  # slow: it loads HiGHS

        binary = next((piece for piece in baskets if piece.kind not in ("call", "asset")), None)
        if binary:
            raise InputError(f"a binary on {binary.weights[0][0]} cannot be checked together with basket options")
        found = find_loss({p: (math.fsum(v), size_of(v)) for p, v in baskets.items()}, offset + slack - owed)
        if found:
            yield _sentence(found[0] + slack, {**worst, **found[1]})
    elif owed - offset > slack:
        yield _sentence(owed - offset, worst)


def _sentence(loss: float, prices: dict[str, float]) -> str:
    where = ", ".join(f"{stock} = {price:.10g}" for stock, price in sorted(prices.items()))
    return f"the exchange loses {loss:.6g} beyond its offset" + (f" at {where}" if where else "")
