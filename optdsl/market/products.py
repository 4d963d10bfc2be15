"""Structured products. Each is a named package, so it trades as one instrument and counts once in the volume.

A product is named after its terms: `call_spread("X", 100, 110)` is `call_spread(X,100,110)`. S is the price of the
underlying at expiry, which is also the only time at which a barrier is observed.

For a product of your own, add up instruments and call `.named("...")` on the sum.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from datetime import date
from itertools import pairwise
from typing import ParamSpec

from optdsl.market.instruments import BinaryCall, BinaryPut, Call, Forward, Package, Put, Underlying, spell, weights_of
from optdsl.util.errors import InputError, naming
from optdsl.util.numbers import Number, exact, finite, show

__all__ = [
    "bonus_certificate",
    "box",
    "butterfly",
    "call_ladder",
    "call_spread",
    "condor",
    "discount_certificate",
    "down_and_in_put",
    "down_and_out_put",
    "inside_range",
    "outside_range",
    "put_ladder",
    "put_spread",
    "risk_reversal",
    "straddle",
    "strangle",
    "twin_win",
    "up_and_in_call",
    "up_and_out_call",
]

_P = ParamSpec("_P")
_Day = date | str | None


def _product(make: Callable[_P, Package]) -> Callable[_P, Package]:
    """Name the package that a function makes after the function and its arguments."""

    @functools.wraps(make)
    def named(*args: _P.args, **kwargs: _P.kwargs) -> Package:
        arguments = dict(inspect.signature(make).bind(*args, **kwargs).arguments)
        underlying = arguments.pop("underlying")
        expiry = arguments.pop("expiry", None)

        terms = [spell(weights_of(underlying))]
        for what, strike in arguments.items():
            terms.append(show(finite(strike, f"the {what} of a {make.__name__}")))
        if expiry:
            terms.append(str(expiry))

        name = f"{make.__name__}({','.join(terms)})"
        with naming(name):
            return Package(make(*args, **kwargs).legs, name=name)

    return named


def _unnamed(product: Package) -> Package:
    """A product as a plain sum, so that one made from it has its legs, and not a product inside."""
    return Package(product.legs)


def _require_rising(**levels: Number) -> None:
    for (first, low), (second, high) in pairwise(levels.items()):
        if low >= high:
            raise InputError(f"`{first}` must be below `{second}`")


@_product
def call_spread(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a call at `low`, and short one at `high`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower strike.
        high: The higher strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays S − low, but at least 0 and at most high − low.

    Raises:
        InputError: The strikes do not rise.

    Example:
        ```python
        book.buy(od.products.call_spread("X", 100, 110), limit=4)
        ```
    """
    _require_rising(low=low, high=high)
    return Call(underlying, low, expiry) - Call(underlying, high, expiry)


@_product
def put_spread(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a put at `high`, and short one at `low`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower strike.
        high: The higher strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays high − S, but at least 0 and at most high − low.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, high=high)
    return Put(underlying, high, expiry) - Put(underlying, low, expiry)


@_product
def straddle(underlying: Underlying, strike: Number, expiry: _Day = None) -> Package:
    """Long a call and a put at one strike.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike of both.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays the distance of S from the strike.
    """
    return Call(underlying, strike, expiry) + Put(underlying, strike, expiry)


@_product
def strangle(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a put at `low` and a call at `high`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower strike.
        high: The higher strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays how far S ends outside the two strikes.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, high=high)
    return Put(underlying, low, expiry) + Call(underlying, high, expiry)


@_product
def risk_reversal(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a call at `high`, and short a put at `low`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower strike.
        high: The higher strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that gains above `high`, loses below `low`, and pays nothing between.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, high=high)
    return Call(underlying, high, expiry) - Put(underlying, low, expiry)


@_product
def butterfly(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a call at `low` and one at `high`, and short two at `middle`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lowest strike.
        middle: The middle strike.
        high: The highest strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays most at `middle`. With even steps, it pays nothing outside the outer strikes.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, middle=middle, high=high)
    return Call(underlying, low, expiry) - 2 * Call(underlying, middle, expiry) + Call(underlying, high, expiry)


@_product
def condor(underlying: Underlying, a: Number, b: Number, c: Number, d: Number, expiry: _Day = None) -> Package:
    """Long a call at `a` and one at `d`, and short one at `b` and one at `c`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        a: The lowest strike.
        b: The second strike.
        c: The third strike.
        d: The highest strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays most from `b` to `c`. If b − a = d − c, it pays nothing outside the outer strikes.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(a=a, b=b, c=c, d=d)
    calls = [Call(underlying, strike, expiry) for strike in (a, b, c, d)]
    return Package(zip(calls, (1, -1, -1, 1)))


@_product
def call_ladder(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a call at `low`, and short one at `middle` and one at `high`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lowest strike.
        middle: The middle strike.
        high: The highest strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays most from `middle` to `high`, and loses without limit as S rises further.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, middle=middle, high=high)
    return Call(underlying, low, expiry) - Call(underlying, middle, expiry) - Call(underlying, high, expiry)


@_product
def put_ladder(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    """Long a put at `high`, and short one at `middle` and one at `low`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lowest strike.
        middle: The middle strike.
        high: The highest strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays most from `low` to `middle`, and less as S falls further.

    Raises:
        InputError: The strikes do not rise.
    """
    _require_rising(low=low, middle=middle, high=high)
    return Put(underlying, high, expiry) - Put(underlying, middle, expiry) - Put(underlying, low, expiry)


@_product
def box(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """A call spread and a put spread on the same two strikes: in effect, a loan.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower strike.
        high: The higher strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays high − low, whatever happens.

    Raises:
        InputError: The strikes do not rise.
    """
    calls = call_spread(underlying, low, high, expiry)
    puts = put_spread(underlying, low, high, expiry)
    return Package(calls.legs + puts.legs)


@_product
def inside_range(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """A bet that the price ends within a range.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower end of the range.
        high: The upper end of the range.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays 1 if low < S ≤ high.

    Raises:
        InputError: `low` is not below `high`.
    """
    _require_rising(low=low, high=high)
    return BinaryCall(underlying, low, expiry) - BinaryCall(underlying, high, expiry)


@_product
def outside_range(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """A bet that the price ends outside a range.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        low: The lower end of the range.
        high: The upper end of the range.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays 1 if S ≤ low or S > high.

    Raises:
        InputError: `low` is not below `high`.
    """
    _require_rising(low=low, high=high)
    return BinaryPut(underlying, low, expiry) + BinaryCall(underlying, high, expiry)


@_product
def up_and_in_call(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A call that pays only if the price ends above a barrier.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price above the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays S − strike if S > barrier.

    Raises:
        InputError: The barrier is not above the strike.
    """
    _require_rising(strike=strike, barrier=barrier)
    jump = exact(barrier) - exact(strike)
    return Call(underlying, barrier, expiry) + jump * BinaryCall(underlying, barrier, expiry)


@_product
def up_and_out_call(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A call that pays nothing if the price ends above a barrier.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price above the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays S − strike if strike < S ≤ barrier.

    Raises:
        InputError: The barrier is not above the strike.
    """
    return Call(underlying, strike, expiry) - _unnamed(up_and_in_call(underlying, strike, barrier, expiry))


@_product
def down_and_in_put(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A put that pays only if the price ends at or below a barrier.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price below the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays strike − S if S ≤ barrier.

    Raises:
        InputError: The barrier is not below the strike.
    """
    _require_rising(barrier=barrier, strike=strike)
    jump = exact(strike) - exact(barrier)
    return Put(underlying, barrier, expiry) + jump * BinaryPut(underlying, barrier, expiry)


@_product
def down_and_out_put(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A put that pays nothing if the price ends at or below a barrier.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price below the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays strike − S if barrier < S < strike.

    Raises:
        InputError: The barrier is not below the strike.
    """
    return Put(underlying, strike, expiry) - _unnamed(down_and_in_put(underlying, strike, barrier, expiry))


@_product
def bonus_certificate(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """The underlying, with a down-and-out put.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price below the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays S, and at least the strike if S > barrier.

    Raises:
        InputError: The barrier is not below the strike.
    """
    return Forward(underlying, 0, expiry) + _unnamed(down_and_out_put(underlying, strike, barrier, expiry))


@_product
def twin_win(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """The underlying, with two down-and-out puts.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        barrier: A price below the strike.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays S, but counts a fall from the strike as a rise if S > barrier.

    Raises:
        InputError: The barrier is not below the strike.
    """
    return Forward(underlying, 0, expiry) + 2 * _unnamed(down_and_out_put(underlying, strike, barrier, expiry))


@_product
def discount_certificate(underlying: Underlying, cap: Number, expiry: _Day = None) -> Package:
    """The underlying, less a call at `cap`.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        cap: The most that it pays.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A product that pays min(S, cap).
    """
    return Forward(underlying, 0, expiry) - Call(underlying, cap, expiry)
