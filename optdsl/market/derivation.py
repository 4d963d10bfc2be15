"""Reading a sympy payoff as cash, forwards, calls and binaries, and proving two payoffs equal."""

from __future__ import annotations

import random
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations, pairwise
from typing import Any

import sympy
from sympy.core.relational import Relational

from optdsl.base.errors import InputError
from optdsl.base.numbers import Number, show
from optdsl.market.canonical import canonical
from optdsl.market.instruments import (
    BinaryCall,
    BinaryPut,
    Call,
    Cash,
    Forward,
    Instrument,
    Legs,
    asset_and_expiry,
    net,
    price_of,
    rational,
)

Terms = Iterator[tuple[Instrument, Number]]


class _NotPiecewiseLinear(Exception):
    pass


def derive(instrument: Instrument) -> Legs:
    try:
        return net(_terms(_payoff(instrument)))
    except _NotPiecewiseLinear:
        raise InputError(
            f"the payoff of {instrument} is not piecewise linear in one price, or a sum of calls, puts and binaries"
        ) from None


def counterexample(left: Instrument, right: Instrument) -> str | None:
    """Prices at which the two pay differently, in words. `None` proves that they never do."""
    sides = _payoff(left), _payoff(right)
    gap, symbols = sides[0] - sides[1], sorted(sides[0].free_symbols | sides[1].free_symbols, key=str)
    try:
        if not (pieces := canonical(net(_terms(gap)))):
            return None
    except _NotPiecewiseLinear:
        raise InputError(f"{left} and {right} cannot be compared: a payoff is not piecewise linear") from None
    # Two such functions differ on a kink, or else on a whole cell between kinks.
    draw, strikes = random.Random(0), sorted({abs(rational(piece.strike)) for piece in pieces} | {rational(0)})
    levels = [*strikes, *((a + b) / 2 for a, b in pairwise(strikes)), strikes[-1] + 1, strikes[-1] * 2 + 2]
    trials = [dict.fromkeys(symbols, level) for level in levels]
    for _ in range(300):
        point = {symbol: draw.choice(levels) * draw.choice([0, 1, 1, 2, 1000]) for symbol in symbols}
        trials.append(point)
        if (piece := draw.choice(list(pieces))).weights:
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


def _payoff(instrument: Instrument) -> Any:
    payoff = instrument.payoff
    if isinstance(payoff, int | float | Fraction):
        return rational(payoff)
    if not isinstance(payoff, sympy.Expr):
        raise InputError(f"the payoff of {instrument} must be a sympy expression, not {type(payoff).__name__}")
    return payoff.xreplace({number: rational(float(number)) for number in payoff.atoms(sympy.Float)})


def _fraction(number: Any) -> Fraction:
    if not number.is_Rational:
        raise _NotPiecewiseLinear
    return Fraction(int(number.p), int(number.q))


def _terms(payoff: Any) -> Terms:
    if len(payoff.free_symbols) == 1:
        yield from _on_one_price(payoff, *payoff.free_symbols)
        return
    factor, body = payoff.as_coeff_Mul()
    if not payoff.free_symbols:
        yield Cash(), _fraction(payoff)
    elif payoff.is_Add:
        for term in payoff.args:
            yield from _terms(term)
    elif factor != 1:
        yield from ((leg, weight * _fraction(factor)) for leg, weight in _terms(body))
    elif isinstance(body, sympy.Max | sympy.Min) and len(body.args) == 2:
        first, second = body.args
        yield from _terms(first if isinstance(body, sympy.Max) else second)
        yield Call(*_basket(second - first)), 1 if isinstance(body, sympy.Max) else -1
    elif isinstance(body, sympy.Abs):
        yield from _terms(-body.args[0])
        yield Call(*_basket(body.args[0])), 2
    elif isinstance(body, sympy.Piecewise) and len(body.args) == 2 and hasattr(body.args[0].cond, "gts"):
        (inside, test), (outside, _) = body.args
        strict = test.rel_op in ("<", ">")
        binary = BinaryCall(*_basket(test.gts - test.lts)) if strict else BinaryPut(*_basket(test.lts - test.gts))
        yield from _terms(outside)
        yield binary, _fraction(inside - outside)
    else:
        raise _NotPiecewiseLinear


def _basket(line: Any) -> tuple[Any, Fraction, Any]:
    """A linear expression as an underlying, a strike and an expiry."""
    constant, rest = sympy.expand(line).as_coeff_Add()
    terms = rest.as_coefficients_dict()
    if not all(term.is_Symbol for term in terms) or len(days := {asset_and_expiry(s)[1] for s in terms}) != 1:
        raise _NotPiecewiseLinear
    return {asset_and_expiry(s)[0]: _fraction(w) for s, w in terms.items()}, -_fraction(constant), days.pop()


def _on_one_price(payoff: Any, s: Any) -> Terms:
    asset, expiry = asset_and_expiry(s)
    value, slope = Fraction(0), Fraction(0)
    for start, end in _spans(_kinks(payoff, s)):
        at, (level, new_slope) = _fraction(start), _line(payoff, s, start, end)
        left, here, right = value + slope * at, _fraction(payoff.xreplace({s: start})), level + new_slope * at
        # A binary put on −S pays from the strike on, and a binary call only above it.
        yield (BinaryPut({asset: -1}, -at, expiry) if at else Cash()), here - left
        yield BinaryCall(asset, at, expiry), right - here
        yield (Call if at else Forward)(asset, at, expiry), new_slope - slope
        value, slope = level, new_slope


def _spans(kinks: set[Any]) -> list[tuple[Any, Any]]:
    return list(pairwise([*sorted(kinks | {sympy.Integer(0)}), sympy.oo]))


def _kinks(expression: Any, s: Any) -> set[Any]:
    """Every price above 0 at which the expression may change from one formula to another."""
    found = set().union(*(_kinks(part, s) for part in expression.args))
    tests = []
    if isinstance(expression, sympy.Max | sympy.Min | Relational):
        tests = [a - b for a, b in combinations(expression.args, 2)]
    elif isinstance(expression, sympy.Abs | sympy.sign | sympy.Heaviside):
        tests = [expression.args[0]]
    for test in tests:
        for start, end in _spans(found):
            level, slope = _line(test, s, start, end)
            if slope and start < rational(-level / slope) < end:
                found.add(rational(-level / slope))
    return found


def _line(expression: Any, s: Any, start: Any, end: Any) -> tuple[Fraction, Fraction]:
    """The intercept and slope of an expression between two neighbouring kinks."""
    inside = {s: start + 1 if end == sympy.oo else (start + end) / 2}

    def branch(part: Any) -> Any:
        if isinstance(part, sympy.Max | sympy.Min):
            return branch((max if isinstance(part, sympy.Max) else min)(part.args, key=lambda a: a.xreplace(inside)))
        if isinstance(part, sympy.Piecewise):
            return branch(next((value for value, test in part.args if test.xreplace(inside)), sympy.nan))
        if isinstance(part, sympy.Abs):
            return branch(part.args[0]) * sympy.sign(part.args[0].xreplace(inside))
        if isinstance(part, sympy.sign | sympy.Heaviside):
            return part.xreplace(inside)
        return part.func(*map(branch, part.args)) if part.args else part

    line = sympy.expand(branch(expression))
    slope = _fraction(line.coeff(s))
    return _fraction(sympy.expand(line - rational(slope) * s)), slope
