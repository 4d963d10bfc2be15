"""A normal form for payoffs: two sums of instruments pay the same in every state just when their forms are equal.

A contract depends on `underlying − strike`. Write that as `lead·y`, where `lead` is the weight of its first asset, so
that contracts on the same line share one y. Then these leave only cash, assets, calls on y and steps up in y:

    max(−y, 0) = max(y, 0) − y        [y ≤ 0] = 1 − [y > 0]        [y < 0] = 1 − [y ≥ 0]

No price is below 0. So a call that is always in the money is a line, and a step that is always taken is cash.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from optdsl.market.instruments import Asset, BinaryCall, BinaryPut, Call, Contract, Instrument, Put
from optdsl.util.numbers import Exact, exact, magnitude


class Piece(NamedTuple):
    """A function of `y = weights·S − strike`, where the first weight is 1.

    `cash` pays 1, `asset` y, `call` max(y, 0), `above` 1 if y > 0, and `from` 1 if y ≥ 0.
    """

    kind: str
    weights: tuple[tuple[str, Exact], ...] = ()
    strike: Exact = 0
    expiry: date | None = None


CASH = Piece("cash")

Range = tuple[float | None, float | None]
"""The least and the most. `None` is no limit, or none that is known."""
_Pieces = list[tuple[Piece, Exact]]


def canonical(legs: Iterable[tuple[Instrument, Exact]], *, dated: bool = True) -> dict[Piece, Exact]:
    """The pieces of a payoff. Without `dated`, everything is taken to settle on one day."""
    total: dict[Piece, Exact] = defaultdict(int)
    for leg, weight in legs:
        for element, share in leg.elements():
            for piece, part in _pieces(element, dated):
                total[piece] += weight * share * part
    return {piece: weight for piece, weight in total.items() if weight}


def _pieces(element: Instrument, dated: bool) -> _Pieces:
    if not isinstance(element, Contract):
        if isinstance(element, Asset):
            return [(Piece("asset", ((element.symbol, 1),)), 1)]
        return [(CASH, 1)]

    weights = tuple((asset, exact(weight)) for asset, weight in element.underlying)
    strike = exact(element.strike)
    _, lead = weights[0]
    if lead != 1:
        weights = tuple((asset, exact(Fraction(weight) / lead)) for asset, weight in weights)
        strike = exact(Fraction(strike) / lead)
    expiry = element.expiry if dated else None

    if isinstance(element, Call | Put):
        return _option_pieces(element, lead, Piece("call", weights, strike, expiry))
    if isinstance(element, BinaryCall | BinaryPut):
        kind = "above" if lead > 0 else "from"
        return _binary_pieces(element, lead, Piece(kind, weights, strike, expiry))
    return _line_pieces(lead, Piece("asset", weights, strike, expiry))


def _option_pieces(option: Call | Put, lead: Exact, call: Piece) -> _Pieces:
    if call.strike <= 0 and _has_no_short_asset(call):
        pieces = _line_pieces(magnitude(lead), call)
    else:
        pieces = [(call, magnitude(lead))]

    is_put_on_y = isinstance(option, Put) == (lead > 0)
    if is_put_on_y:
        pieces += _line_pieces(-magnitude(lead), call)
    return pieces


def _binary_pieces(binary: BinaryCall | BinaryPut, lead: Exact, step: Piece) -> _Pieces:
    is_taken_at_zero = step.strike < 0 or (step.strike == 0 and step.kind == "from")
    if is_taken_at_zero and _has_no_short_asset(step):
        step = CASH

    steps_up = isinstance(binary, BinaryCall) == (lead > 0)
    if steps_up:
        return [(step, 1)]
    return [(step, -1), (CASH, 1)]


def _line_pieces(factor: Exact, piece: Piece) -> _Pieces:
    """`factor·y`, for the y of this piece."""
    pieces = [(CASH, -factor * piece.strike)]
    for asset, weight in piece.weights:
        pieces.append((Piece("asset", ((asset, 1),), 0, piece.expiry), factor * weight))
    return pieces


def _has_no_short_asset(piece: Piece) -> bool:
    """Whether y is least where every price is 0."""
    return all(weight > 0 for _, weight in piece.weights)


def payoff_range(instrument: Instrument) -> Range:
    """The least and the most that it can pay."""
    pieces = canonical(instrument.as_legs())
    cash = pieces.pop(CASH, 0)
    underlyings = {(piece.weights, piece.expiry) for piece in pieces}
    if len(underlyings) > 1 or any(len(piece.weights) > 1 for piece in pieces):
        return _range_on_several_prices(instrument, pieces, cash)
    return _range_on_one_price(pieces, cash)


def _range_on_several_prices(instrument: Instrument, pieces: dict[Piece, Exact], cash: Exact) -> Range:
    """No piece pays less than 0, so the cash is a limit if the pieces are all long, or all short."""
    if isinstance(instrument, BinaryCall | BinaryPut):
        return 0.0, 1.0
    if isinstance(instrument, Call | Put):
        return 0.0, None
    if all(weight > 0 for weight in pieces.values()):
        return float(cash), None
    if all(weight < 0 for weight in pieces.values()):
        return None, float(cash)
    return None, None


def _range_on_one_price(pieces: dict[Piece, Exact], cash: Exact) -> Range:
    """The extremes are at 0, at or beside a strike, or at infinity."""
    values = []
    for price in {piece.strike for piece in pieces} | {0}:
        sides = (-1, 0, 1) if price else (0, 1)
        for side in sides:
            values.append(cash + sum(weight * piece_pays(piece, price, side) for piece, weight in pieces.items()))

    last_slope = sum(weight for piece, weight in pieces.items() if piece.kind in ("asset", "call"))
    if last_slope > 0:
        return float(min(values)), None
    if last_slope < 0:
        return None, float(max(values))
    return float(min(values)), float(max(values))


def piece_pays(piece: Piece, at: Exact, side: int) -> Exact:
    """The payoff on one asset at a price (`side` 0), just below it (−1) or just above it (1)."""
    if piece == CASH:
        return 1
    if piece.kind in ("asset", "call"):
        return max(at - piece.strike, 0)
    if piece.kind == "above":
        return int((at, side) > (piece.strike, 0))
    return int((at, side) >= (piece.strike, 0))
