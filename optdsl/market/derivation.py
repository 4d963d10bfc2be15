"""Reading a sympy payoff as cash, forwards, calls and binaries.

A payoff on one price is read off its graph. Its kinks are found first, and it must be a line between each two. A jump
at a kink is then so many binaries, and a change of slope is so many calls.

A payoff on several prices is read by its form, with `max(a, b) = a + max(b − a, 0)` and the like.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import combinations, pairwise
from typing import NamedTuple

import sympy
from sympy import Expr
from sympy.core.relational import Relational

from optdsl.market.symbols import asset_and_expiry
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, rational


class Term(NamedTuple):
    """What it takes to make a contract."""

    kind: str
    underlying: str | Mapping[str, Number]
    strike: Fraction
    expiry: str | None


WeightedTerms = Iterator[tuple[Term | None, Number]]
"""Contracts and their weights. `None` is cash."""


class NotPiecewiseLinear(Exception):
    pass


def exact_payoff(payoff: object, owner: object) -> Expr:
    """The payoff with a fraction for each float. `owner` is the instrument that an error names."""
    if isinstance(payoff, int | float | Fraction):
        return rational(payoff)
    if not isinstance(payoff, Expr):
        raise InputError(f"the payoff of {owner} must be a sympy expression, not {type(payoff).__name__}")
    return payoff.xreplace({number: rational(float(number)) for number in payoff.atoms(sympy.Float)})


def terms_of(payoff: Expr) -> WeightedTerms:
    """Contracts and cash that add up to an exact payoff."""
    symbols = payoff.free_symbols
    if not symbols:
        yield None, _fraction(payoff)
    elif len(symbols) == 1:
        yield from _terms_on_one_price(payoff, *symbols)
    elif payoff.is_Add:
        for addend in payoff.args:
            yield from terms_of(addend)
    else:
        factor, body = payoff.as_coeff_Mul()
        if factor == 1:
            yield from _terms_of_function(body)
        else:
            for term, weight in terms_of(body):
                yield term, weight * _fraction(factor)


def _terms_of_function(payoff: Expr) -> WeightedTerms:
    """A max, a min, an absolute value or a choice between two values, on several prices."""
    is_pair = len(payoff.args) == 2
    if isinstance(payoff, sympy.Max) and is_pair:
        first, second = payoff.args
        yield from terms_of(first)
        yield _term_on_line("call", second - first), 1
    elif isinstance(payoff, sympy.Min) and is_pair:
        first, second = payoff.args
        yield from terms_of(second)
        yield _term_on_line("call", second - first), -1
    elif isinstance(payoff, sympy.Abs):
        (inner,) = payoff.args
        yield from terms_of(-inner)
        yield _term_on_line("call", inner), 2
    elif isinstance(payoff, sympy.Piecewise) and is_pair:
        (if_true, test), (otherwise, _) = payoff.args
        binary = _binary_on(test)
        yield from terms_of(otherwise)
        yield binary, _fraction(if_true - otherwise)
    else:
        raise NotPiecewiseLinear


def _binary_on(test: Expr) -> Term:
    """The binary that pays 1 where an inequality holds. `gts` is its greater side, and `lts` its lesser."""
    if not hasattr(test, "gts"):
        raise NotPiecewiseLinear
    if test.rel_op in ("<", ">"):
        return _term_on_line("binary_call", test.gts - test.lts)
    return _term_on_line("binary_put", test.lts - test.gts)


def _term_on_line(kind: str, line: Expr) -> Term:
    """The contract whose `underlying − strike` is this linear expression."""
    constant, rest = sympy.expand(line).as_coeff_Add()
    weights = {}
    expiries = set()
    for symbol, weight in rest.as_coefficients_dict().items():
        if not symbol.is_Symbol:
            raise NotPiecewiseLinear
        asset, expiry = asset_and_expiry(symbol)
        weights[asset] = _fraction(weight)
        expiries.add(expiry)
    if len(expiries) != 1:
        raise NotPiecewiseLinear
    return Term(kind, weights, -_fraction(constant), expiries.pop())


def _terms_on_one_price(payoff: Expr, price: Expr) -> WeightedTerms:
    asset, expiry = asset_and_expiry(price)
    last_intercept = Fraction(0)
    last_slope = Fraction(0)
    for start, end in _spans(_kinks(payoff, price)):
        strike = _fraction(start)
        intercept, slope = _line_between(payoff, price, start, end)
        just_below = last_intercept + last_slope * strike
        at_strike = _fraction(payoff.xreplace({price: start}))
        just_above = intercept + slope * strike

        if strike:
            # A binary put on −S pays from the strike on, and a binary call only above it.
            from_strike = Term("binary_put", {asset: -1}, -strike, expiry)
            ramp = Term("call", asset, strike, expiry)
        else:
            from_strike = None
            ramp = Term("forward", asset, strike, expiry)
        yield from_strike, at_strike - just_below
        yield Term("binary_call", asset, strike, expiry), just_above - at_strike
        yield ramp, slope - last_slope

        last_intercept = intercept
        last_slope = slope


def _spans(kinks: set[Expr]) -> list[tuple[Expr, Expr]]:
    """The stretches into which kinks cut the prices from 0 to infinity."""
    starts = sorted(kinks | {sympy.Integer(0)})
    return list(pairwise([*starts, sympy.oo]))


def _kinks(expression: Expr, price: Expr) -> set[Expr]:
    """Every price above 0 at which the expression may change from one formula to another."""
    found: set[Expr] = set()
    for part in expression.args:
        found |= _kinks(part, price)

    # The formula changes where one of these passes 0.
    switches = []
    if isinstance(expression, sympy.Max | sympy.Min | Relational):
        switches = [first - second for first, second in combinations(expression.args, 2)]
    elif isinstance(expression, sympy.Abs | sympy.sign | sympy.Heaviside):
        switches = [expression.args[0]]

    for switch in switches:
        for start, end in _spans(found):
            intercept, slope = _line_between(switch, price, start, end)
            if slope:
                root = rational(-intercept / slope)
                if start < root < end:
                    found.add(root)
    return found


def _line_between(expression: Expr, price: Expr, start: Expr, end: Expr) -> tuple[Fraction, Fraction]:
    """The intercept and slope of an expression between two neighbouring kinks."""
    if end == sympy.oo:
        inside = start + 1
    else:
        inside = (start + end) / 2
    line = sympy.expand(_formula_at(expression, {price: inside}))
    slope = _fraction(line.coeff(price))
    intercept = _fraction(sympy.expand(line - rational(slope) * price))
    return intercept, slope


def _formula_at(expression: Expr, point: dict[Expr, Expr]) -> Expr:
    """The expression, with each choice in it made as it is at this point."""
    if isinstance(expression, sympy.Max | sympy.Min):
        pick = max if isinstance(expression, sympy.Max) else min
        chosen = pick(expression.args, key=lambda part: part.xreplace(point))
        return _formula_at(chosen, point)
    if isinstance(expression, sympy.Piecewise):
        for value, test in expression.args:
            if test.xreplace(point):
                return _formula_at(value, point)
        return sympy.nan
    if isinstance(expression, sympy.Abs):
        (inner,) = expression.args
        return _formula_at(inner, point) * sympy.sign(inner.xreplace(point))
    if isinstance(expression, sympy.sign | sympy.Heaviside):
        return expression.xreplace(point)
    if expression.args:
        return expression.func(*(_formula_at(part, point) for part in expression.args))
    return expression


def _fraction(number: Expr) -> Fraction:
    if not number.is_Rational:
        raise NotPiecewiseLinear
    return Fraction(int(number.p), int(number.q))
