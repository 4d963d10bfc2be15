"""What the exchange owes after a clearing, as a function of the prices at expiry."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from optdsl.market.canonical import Piece, canonical
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of
from optdsl.market.orders import Order

Position = Mapping[Piece, list[float]]
"""For each piece of payoff, how much of it each trade makes the exchange owe."""
_CANCELLED_SHARE = 0.001


def size_of(parts: list[float]) -> float:
    """What a piece's rounding is judged against. Trades that cancel count for little, or they could hide a loss."""
    return abs(math.fsum(parts)) + _CANCELLED_SHARE * sum(map(abs, parts))


def net_position(
    clearing: Clearing, *, dated: bool = False, side: str | None = None, cover: str | None = None
) -> Position:
    """What the exchange owes."""
    traded = ((clearing.book.orders[id], fill) for id, fill in clearing.fills.items() if fill)
    return position_of(
        ((order, fill) for order, fill in traded if side in (None, order.side)), dated=dated, cover=cover
    )


def position_of(fills: Iterable[tuple[Order, float]], *, dated: bool = False, cover: str | None = None) -> Position:
    position = defaultdict(list)
    pieces = dict[object, list[tuple[Piece, float]]]()
    for order, fill in fills:
        if fill:
            key = tuple((id(leg), weight) for leg, weight in order.legs)
            if key not in pieces:
                legs = order.legs
                if cover:
                    legs = tuple((x, w * v) for leg, w in legs for x, v in leg.elements() if cover_of(x) == cover)
                pieces[key] = [(piece, float(weight)) for piece, weight in canonical(legs, dated=dated).items()]
            for piece, weight in pieces[key]:
                position[piece].append(order.sign * fill * weight)
    return position


@dataclass(frozen=True)
class Curve:
    """A payoff on one stock, at 0 and each strike. A jump repeats its price. `slope` holds past the last."""

    stock: str | None
    prices: list[float]
    values: list[float]
    sizes: list[float]
    """At each point, the sum of the sizes of the payoffs that meet there."""
    slope: float
    slope_size: float

    @classmethod
    def of(cls, position: Position) -> Curve | None:
        """`None` if the position depends on more than one stock."""
        stocks = {stock for piece in position for stock, _ in piece.weights}
        if len(stocks) > 1:
            return None
        changes: dict[float, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list), {0.0: defaultdict(list)})
        for piece, parts in position.items():
            changes[float(piece.strike)]["call" if piece.kind == "asset" else piece.kind] += parts
        prices = []
        values = []
        sizes = []
        value = size = slope = slope_size = last = 0.0
        for price in sorted(changes):
            here = changes[price]
            value += slope * (price - last) + math.fsum(here["cash"])
            size += slope_size * (price - last) + size_of(here["cash"])
            for jump in ([], *(here[kind] for kind in ("from", "above") if here[kind])):
                value = value + math.fsum(jump)
                size = size + size_of(jump)
                prices.append(price)
                values.append(value)
                sizes.append(size)
            slope = slope + math.fsum(here["call"])
            slope_size = slope_size + size_of(here["call"])
            last = price
        return cls(next(iter(stocks), None), prices, values, sizes, slope, slope_size)
