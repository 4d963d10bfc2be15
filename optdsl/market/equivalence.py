"""Proving that two instruments pay the same.

They do just when the normal form of their difference is empty. If it is not, prices are tried only to give the user
an example.
"""

import random
from itertools import pairwise

from sympy import Expr

from optdsl.market.canonical import Piece, canonical
from optdsl.market.derivation import NotPiecewiseLinear, exact_payoff
from optdsl.market.instruments import Instrument, elements_of
from optdsl.market.symbols import price_of
from optdsl.util.errors import InputError
from optdsl.util.numbers import rational, show

_Point = dict[Expr, Expr]
"""A value for the symbol of each price."""
_DRAWS = 300
_FACTORS = (0, 1, 1, 2, 1000)
"""A drawn price is one of these times a price near the strikes."""


def counterexample(left: Instrument, right: Instrument) -> str | None:
    """Prices at which the two pay differently, in words. `None` proves that they never do."""
    left_payoff = exact_payoff(left.payoff, left)
    right_payoff = exact_payoff(right.payoff, right)
    gap = left_payoff - right_payoff
    try:
        pieces = canonical(elements_of(gap))
    except NotPiecewiseLinear:
        raise InputError(f"{left} and {right} cannot be compared: a payoff is not piecewise linear") from None
    if not pieces:
        return None

    symbols = sorted(left_payoff.free_symbols | right_payoff.free_symbols, key=str)
    for point in _trial_points(list(pieces), symbols):
        if gap.xreplace(point) != 0:
            where = ", ".join(f"{symbol.name} = {show(value)}" for symbol, value in point.items())
            one = show(left_payoff.xreplace(point))
            other = show(right_payoff.xreplace(point))
            return f"at {where or 'any price'}, one pays {one} and the other {other}"
    return "their payoffs have different kinks"


def _trial_points(pieces: list[Piece], symbols: list[Expr]) -> list[_Point]:
    """Two piecewise-linear payoffs differ on a kink, or else on a whole cell between kinks. So try both."""
    strikes = sorted({abs(rational(piece.strike)) for piece in pieces} | {rational(0)})
    between = [(low + high) / 2 for low, high in pairwise(strikes)]
    beyond = [strikes[-1] + 1, strikes[-1] * 2 + 2]
    levels = strikes + between + beyond

    points = [dict.fromkeys(symbols, level) for level in levels]
    draw = random.Random(0)
    for _ in range(_DRAWS):
        point = {symbol: draw.choice(levels) * draw.choice(_FACTORS) for symbol in symbols}
        points.append(point)
        piece = draw.choice(pieces)
        if piece.weights:
            points.append(_onto_kink(point, piece))
    return points


def _onto_kink(point: _Point, piece: Piece) -> _Point:
    """Move the price of a piece's first asset, whose weight is 1, until its underlying is at the strike."""
    (first, _), *others = piece.weights
    rest = sum(rational(weight) * point[price_of(asset, piece.expiry)] for asset, weight in others)
    price = max(rational(piece.strike) - rest, rational(0))
    return {**point, price_of(first, piece.expiry): price}
