"""Proving that two instruments pay the same."""

import random
from itertools import pairwise

from optdsl.market.canonical import canonical
from optdsl.market.derivation import NotPiecewiseLinear, exact_payoff
from optdsl.market.instruments import Instrument, elements_of, price_of
from optdsl.util.errors import InputError
from optdsl.util.numbers import rational, show


def counterexample(left: Instrument, right: Instrument) -> str | None:
    """Prices at which the two pay differently, in words. `None` proves that they never do."""
    sides = exact_payoff(left.payoff, left), exact_payoff(right.payoff, right)
    gap = sides[0] - sides[1]
    symbols = sorted(sides[0].free_symbols | sides[1].free_symbols, key=str)
    try:
        pieces = canonical(elements_of(gap))
        if not pieces:
            return None
    except NotPiecewiseLinear:
        raise InputError(f"{left} and {right} cannot be compared: a payoff is not piecewise linear") from None
    # Two such functions differ on a kink, or else on a whole cell between kinks.
    draw = random.Random(0)
    strikes = sorted({abs(rational(piece.strike)) for piece in pieces} | {rational(0)})
    levels = [*strikes, *((a + b) / 2 for a, b in pairwise(strikes)), strikes[-1] + 1, strikes[-1] * 2 + 2]
    trials = [dict.fromkeys(symbols, level) for level in levels]
    for _ in range(300):
        point = {symbol: draw.choice(levels) * draw.choice([0, 1, 1, 2, 1000]) for symbol in symbols}
        trials.append(point)
        piece = draw.choice(list(pieces))
        if piece.weights:
            first, *others = (price_of(asset, piece.expiry) for asset, _ in piece.weights)
            rest = sum(rational(w) * point[symbol] for symbol, (_, w) in zip(others, piece.weights[1:]))
            trials.append({**point, first: max(rational(piece.strike) - rest, rational(0))})
    for point in trials:
        if gap.xreplace(point) != 0:
            where = ", ".join(f"{symbol.name} = {show(value)}" for symbol, value in point.items()) or "any price"
            return (
                f"at {where}, one pays {show(sides[0].xreplace(point))} and the other {show(sides[1].xreplace(point))}"
            )
    return "their payoffs have different kinks"
