"""A normal form for payoffs: two sums of instruments pay the same in every state just when their forms are equal."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from optdsl.market.instruments import Asset, BinaryCall, BinaryPut, Call, Contract, Instrument, Put
from optdsl.util.numbers import Exact, exact, size


class Piece(NamedTuple):
    """A function of `y = weights·S − strike`, where the first weight is 1.

    `cash` pays 1, `asset` y, `call` max(y, 0), `above` 1 if y > 0, and `from` 1 if y ≥ 0.
    """

    kind: str
    weights: tuple[tuple[str, Exact], ...] = ()
    strike: Exact = 0
    expiry: date | None = None


CASH = Piece("cash")


def canonical(legs: Iterable[tuple[Instrument, Exact]], *, dated: bool = True) -> dict[Piece, Exact]:
    """The pieces of a payoff. Without `dated`, everything is taken to settle on one day."""
    total: dict[Piece, Exact] = defaultdict(int)
    for leg, weight in legs:
        for element, share in leg.elements():
            for piece, part in _pieces(element, dated):
                total[piece] += weight * share * part
    return {piece: weight for piece, weight in total.items() if weight}


def _pieces(element: Instrument, dated: bool) -> Iterator[tuple[Piece, Exact]]:
    if not isinstance(element, Contract):
        yield (Piece("asset", ((element.symbol, 1),)) if isinstance(element, Asset) else CASH), 1
        return
    expiry = element.expiry if dated else None
    lead = exact(element.underlying[0][1])
    weights = tuple((asset, exact(w)) for asset, w in element.underlying)
    strike = exact(element.strike)
    if lead != 1:
        weights = tuple((asset, exact(Fraction(w) / lead)) for asset, w in weights)
        strike = exact(Fraction(strike) / lead)
    rising = all(w > 0 for _, w in weights)

    def line(factor: Exact) -> Iterator[tuple[Piece, Exact]]:
        yield CASH, -factor * strike
        yield from ((Piece("asset", ((asset, 1),), 0, expiry), factor * w) for asset, w in weights)

    if isinstance(element, Call | Put):
        yield from (
            line(size(lead)) if rising and strike <= 0 else [(Piece("call", weights, strike, expiry), size(lead))]
        )
        if isinstance(element, Put) == (lead > 0):
            yield from line(-size(lead))
    elif isinstance(element, BinaryCall | BinaryPut):
        kind = "above" if lead > 0 else "from"
        upward = isinstance(element, BinaryCall) == (lead > 0)
        certain = rising and (strike < 0 or (strike == 0 and kind == "from"))
        yield (CASH if certain else Piece(kind, weights, strike, expiry)), 1 if upward else -1
        if not upward:
            yield CASH, 1
    else:
        yield from line(lead)


def payoff_range(instrument: Instrument) -> tuple[float | None, float | None]:
    """The least and the most that it can pay. `None` is no limit, or none that is known."""
    pieces = canonical(instrument.as_legs())
    cash = pieces.pop(CASH, 0)
    if len({(piece.weights, piece.expiry) for piece in pieces}) > 1 or any(len(p.weights) > 1 for p in pieces):
        if isinstance(instrument, BinaryCall | BinaryPut):
            return 0.0, 1.0
        if isinstance(instrument, Call | Put):
            return 0.0, None
        low, high = (all(w * side > 0 for w in pieces.values()) for side in (1, -1))
        return float(cash) if low else None, float(cash) if high else None
    values = []
    for at in {piece.strike for piece in pieces} | {0}:
        for side in (-1, 0, 1) if at else (0, 1):
            values.append(cash + sum(weight * piece_pays(piece, at, side) for piece, weight in pieces.items()))
    slope = sum(weight for piece, weight in pieces.items() if piece.kind in ("asset", "call"))
    return float(min(values)) if slope >= 0 else None, float(max(values)) if slope <= 0 else None


def piece_pays(piece: Piece, at: Exact, side: int) -> Exact:
    """The payoff on one asset at a price, or just to one side of it."""
    if piece == CASH:
        return 1
    if piece.kind in ("asset", "call"):
        return max(at - piece.strike, 0)
    return int((at, side) > (piece.strike, 0) if piece.kind == "above" else (at, side) >= (piece.strike, 0))
