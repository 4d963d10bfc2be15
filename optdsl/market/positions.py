"""What the exchange owes after a clearing, as a function of the prices at expiry."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from optdsl.market.canonical import Piece, canonical
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of
from optdsl.market.instruments import Legs
from optdsl.market.orders import Order

Position = Mapping[Piece, list[float]]
"""For each piece of payoff, how much of it each trade makes the exchange owe."""
_CANCELLED_SHARE = 0.001
"""Trades that cancel each other count at this share of their size."""


def size_of(parts: list[float]) -> float:
    """What a piece's rounding is judged against. Trades that cancel count for little, or they could hide a loss."""
    return abs(math.fsum(parts)) + _CANCELLED_SHARE * sum(map(abs, parts))


def net_position(
    clearing: Clearing, *, dated: bool = False, side: str | None = None, cover: str | None = None
) -> Position:
    """What the exchange owes: on all the fills, or on those of one `side`. The rest is as for `position_of`."""
    fills = []
    for id, fill in clearing.fills.items():
        if fill:
            order = clearing.book.orders[id]
            if side in (None, order.side):
                fills.append((order, fill))
    return position_of(fills, dated=dated, cover=cover)


def position_of(fills: Iterable[tuple[Order, float]], *, dated: bool = False, cover: str | None = None) -> Position:
    """What these fills make the exchange owe.

    With `dated`, expiries are kept apart. With `cover`, only the payoffs in that set of `cover_of` count.
    """
    position = defaultdict(list)
    pieces_of: dict[object, list[tuple[Piece, float]]] = {}
    for order, fill in fills:
        if not fill:
            continue
        key = tuple((id(leg), weight) for leg, weight in order.legs)  # hashing the legs themselves is slow
        if key not in pieces_of:
            legs = _within_cover(order.legs, cover) if cover else order.legs
            pieces_of[key] = [(piece, float(weight)) for piece, weight in canonical(legs, dated=dated).items()]
        for piece, weight in pieces_of[key]:
            position[piece].append(order.sign * fill * weight)
    return position


def _within_cover(legs: Legs, cover: str) -> Legs:
    kept = []
    for leg, weight in legs:
        for element, share in leg.elements():
            if cover_of(element) == cover:
                kept.append((element, weight * share))
    return tuple(kept)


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
    """The same for the slopes that make up `slope`."""

    @classmethod
    def of(cls, position: Position) -> Curve | None:
        """`None` if the position depends on more than one stock."""
        stocks = set()
        for piece in position:
            for stock, _ in piece.weights:
                stocks.add(stock)
        if len(stocks) > 1:
            return None

        prices = []
        values = []
        sizes = []
        value = size = slope = slope_size = last_price = 0.0
        changes = _by_strike(position)
        for price in sorted(changes):
            here = changes[price]
            value += slope * (price - last_price) + math.fsum(here["cash"])
            size += slope_size * (price - last_price) + size_of(here["cash"])
            # One point before any jump, one after a jump at the strike, and one after a jump just above it.
            jumps = [here[kind] for kind in ("from", "above") if here[kind]]
            for jump in ([], *jumps):
                value += math.fsum(jump)
                size += size_of(jump)
                prices.append(price)
                values.append(value)
                sizes.append(size)
            slope += math.fsum(here["call"])
            slope_size += size_of(here["call"])
            last_price = price

        only_stock = stocks.pop() if stocks else None
        return cls(only_stock, prices, values, sizes, slope, slope_size)


def _by_strike(position: Position) -> dict[float, dict[str, list[float]]]:
    """The amounts at 0 and at each strike, by the kind of piece. The stock itself is a call struck at 0."""
    changes: dict[float, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    changes[0.0] = defaultdict(list)
    for piece, amounts in position.items():
        kind = "call" if piece.kind == "asset" else piece.kind
        changes[float(piece.strike)][kind] += amounts
    return changes
