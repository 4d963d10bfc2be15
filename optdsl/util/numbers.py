"""Numbers as users write them: checked, made exact, and shown."""

from __future__ import annotations

import math
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import TYPE_CHECKING

from optdsl.util.errors import InputError

if TYPE_CHECKING:
    from sympy import Rational


Number = int | float | Fraction
Exact = int | Fraction


def finite(value: object, what: str) -> Number:
    """`value` as a plain number. Integers and fractions stay exact."""
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is int and value.bit_length() < 1000:  # it fits a float, and the tests below are slow
        return value

    try:
        if not isinstance(value, Real | Decimal) or isinstance(value, bool) or not math.isfinite(value):
            raise InputError(f"{what} must be a finite number, not {value!r}")
    except OverflowError:
        raise InputError(f"{what} is too large") from None
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Fraction):
        return value
    return float(value)


def positive(value: object, what: str) -> Number:
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be above 0, not {show(number)}")
    return number


@lru_cache(maxsize=1 << 14, typed=True)
def exact(value: Number) -> Exact:
    """The number that the user meant: 0.1 is one tenth, and the float nearest to 1/3 is one third."""
    if isinstance(value, float):
        written = Fraction(repr(float(value)))
        if written.denominator > 10**12:  # nobody types so many digits, so it may be a quotient
            simple = written.limit_denominator(10**4)
            if float(simple) == value:
                written = simple
        value = written
    if value.denominator == 1:
        return value.numerator
    return value


def rational(value: Number) -> Rational:
    """`exact`, for sympy."""
    import sympy

    number = exact(value)
    return sympy.Rational(number.numerator, number.denominator)


def magnitude(value: Exact) -> Exact:
    """The absolute value, still exact."""
    if value < 0:
        return -value
    return value


def plain(value: Number) -> int | float:
    """A number that JSON can hold."""
    if isinstance(value, Fraction):
        if value.denominator == 1:
            return int(value)
        return float(value)
    return value


def show(value: Number) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")  # adding 0 turns -0 into 0


def tidy(value: float, size: float = 0.0) -> float:
    """Drop the last digits of a solver's number, which are noise: 0.8000000000000007 becomes 0.8.

    It keeps 13 digits. A sum is known no better than its terms, so give their `size` where they cancel.
    """
    if size > abs(value):
        return round(float(value), 12 - math.floor(math.log10(size))) + 0.0
    return float(f"{value:.13g}") + 0.0


def tidy_money(value: float, size: float = 0.0) -> float:
    """As `tidy`, but a large sum keeps four decimal places, as far as the 15 digits of a float reach."""
    size = max(size, abs(value))
    if size < 1e9:
        return tidy(value, size)
    places = min(4, 14 - math.floor(math.log10(size)))
    return round(float(value), places) + 0.0
