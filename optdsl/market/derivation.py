"""Reading a sympy payoff as cash, forwards, calls and binaries."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import combinations, pairwise

import sympy
from sympy import Expr
from sympy.core.relational import Relational

from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, rational

Contract = tuple[str, str | Mapping[str, Number], Fraction, str | None]
"""A kind, an underlying, a strike and an expiry."""
Terms = Iterator[tuple[Contract | None, Number]]
"""Contracts and their weights. `None` is cash."""


class NotPiecewiseLinear(Exception):
    pass


def exact_payoff(payoff: object, owner: object) -> Expr:
    if isinstance(payoff, int | float | Fraction):
        return rational(payoff)
    if not isinstance(payoff, Expr):
        raise InputError(f"the payoff of {owner} must be a sympy expression, not {type(payoff).__name__}")
    return payoff.xreplace({number: rational(float(number)) for number in payoff.atoms(sympy.Float)})


def _fraction(number: Expr) -> Fraction:
    if not number.is_Rational:
        raise NotPiecewiseLinear
    return Fraction(int(number.p), int(number.q))


def terms_of(payoff: Expr) -> Terms:
    if len(payoff.free_symbols) == 1:
        yield from _on_one_price(payoff, *payoff.free_symbols)
        return
    factor, body = payoff.as_coeff_Mul()
    if not payoff.free_symbols:
        yield None, _fraction(payoff)
    elif payoff.is_Add:
        for term in payoff.args:
            yield from terms_of(term)
    elif factor != 1:
        yield from ((leg, weight * _fraction(factor)) for leg, weight in terms_of(body))
    elif isinstance(body, sympy.Max | sympy.Min) and len(body.args) == 2:
        first, second = body.args
        yield from terms_of(first if isinstance(body, sympy.Max) else second)
        yield ("call", *_basket(second - first)), 1 if isinstance(body, sympy.Max) else -1
    elif isinstance(body, sympy.Abs):
        yield from terms_of(-body.args[0])
        yield ("call", *_basket(body.args[0])), 2
    elif isinstance(body, sympy.Piecewise) and len(body.args) == 2 and hasattr(body.args[0].cond, "gts"):
        (inside, test), (outside, _) = body.args
        strict = test.rel_op in ("<", ">")
        binary = (
            "binary_call" if strict else "binary_put",
            *_basket(test.gts - test.lts if strict else test.lts - test.gts),
        )
        yield from terms_of(outside)
        yield binary, _fraction(inside - outside)
    else:
        raise NotPiecewiseLinear


def _asset_and_expiry(symbol: Expr) -> tuple[str, str | None]:
    """The inverse of `price_of`."""
    asset, _, expiry = symbol.name.partition(" @ ")
    return asset.replace("@@", "@"), expiry or None


def _basket(line: Expr) -> tuple[dict[str, Fraction], Fraction, str | None]:
    """A linear expression as an underlying, a strike and an expiry."""
    constant, rest = sympy.expand(line).as_coeff_Add()
    terms = rest.as_coefficients_dict()
    if not all(term.is_Symbol for term in terms) or len(days := {_asset_and_expiry(s)[1] for s in terms}) != 1:
        raise NotPiecewiseLinear
    return {_asset_and_expiry(s)[0]: _fraction(w) for s, w in terms.items()}, -_fraction(constant), days.pop()


def _on_one_price(payoff: Expr, s: Expr) -> Terms:
    asset, expiry = _asset_and_expiry(s)
    value = Fraction(0)
    slope = Fraction(0)
    for start, end in _spans(_kinks(payoff, s)):
        at = _fraction(start)
        (level, new_slope) = _line(payoff, s, start, end)
        left = value + slope * at
        here = _fraction(payoff.xreplace({s: start}))
        right = level + new_slope * at
        # A binary put on −S pays from the strike on, and a binary call only above it.
        yield (("binary_put", {asset: -1}, -at, expiry) if at else None), here - left
        yield ("binary_call", asset, at, expiry), right - here
        yield ("call" if at else "forward", asset, at, expiry), new_slope - slope
        value = level
        slope = new_slope


def _spans(kinks: set[Expr]) -> list[tuple[Expr, Expr]]:
    return list(pairwise([*sorted(kinks | {sympy.Integer(0)}), sympy.oo]))


def _kinks(expression: Expr, s: Expr) -> set[Expr]:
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


def _line(expression: Expr, s: Expr, start: Expr, end: Expr) -> tuple[Fraction, Fraction]:
    """The intercept and slope of an expression between two neighbouring kinks."""
    inside = {s: start + 1 if end == sympy.oo else (start + end) / 2}

    def branch(part: Expr) -> Expr:
        if isinstance(part, sympy.Max | sympy.Min):
            return branch((max if isinstance(part, sympy.Max) else min)(part.args, key=lambda a: a.xreplace(inside)))
        if isinstance(part, sympy.Piecewise):
            return branch(next((value for value, test in part.args if test.xreplace(inside)), sympy.nan))
        if isinstance(part, sympy.Abs):
            return branch(part.args[0]) * sympy.sign(part.args[0].xreplace(inside))
        if isinstance(part, sympy.sign | sympy.Heaviside):
            return part.xreplace(inside)
        if part.args:
            return part.func(*map(branch, part.args))
        return part

    line = sympy.expand(branch(expression))
    slope = _fraction(line.coeff(s))
    return _fraction(sympy.expand(line - rational(slope) * s)), slope
