"""Structured products. Each is a named package, so it trades as one instrument and counts once in the volume.

Barriers are observed at expiry. For a product of your own, add up instruments and call `.named("...")` on the sum.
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


def _product(legs: Callable[_P, Package]) -> Callable[_P, Package]:
    """Names the package after its terms."""

    @functools.wraps(legs)
    def named(*args: _P.args, **kwargs: _P.kwargs) -> Package:
        terms = dict(inspect.signature(legs).bind(*args, **kwargs).arguments)
        underlying = spell(weights_of(terms.pop("underlying")))
        expiry = terms.pop("expiry", None)
        strikes = [show(finite(strike, f"the {what} of a {legs.__name__}")) for what, strike in terms.items()]
        name = f"{legs.__name__}({','.join([underlying, *strikes, *([str(expiry)] if expiry else [])])})"
        with naming(name):
            return Package(legs(*args, **kwargs).legs, name=name)

    return named


def _rising(**levels: Number) -> None:
    for (first, low), (second, high) in pairwise(levels.items()):
        if low >= high:
            raise InputError(f"`{first}` must be below `{second}`")


@_product
def call_spread(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, high=high)
    return Call(underlying, low, expiry) - Call(underlying, high, expiry)


@_product
def put_spread(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, high=high)
    return Put(underlying, high, expiry) - Put(underlying, low, expiry)


@_product
def straddle(underlying: Underlying, strike: Number, expiry: _Day = None) -> Package:
    return Call(underlying, strike, expiry) + Put(underlying, strike, expiry)


@_product
def strangle(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, high=high)
    return Put(underlying, low, expiry) + Call(underlying, high, expiry)


@_product
def risk_reversal(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Long the call, and short the put."""
    _rising(low=low, high=high)
    return Call(underlying, high, expiry) - Put(underlying, low, expiry)


@_product
def butterfly(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, middle=middle, high=high)
    return Call(underlying, low, expiry) - 2 * Call(underlying, middle, expiry) + Call(underlying, high, expiry)


@_product
def condor(underlying: Underlying, a: Number, b: Number, c: Number, d: Number, expiry: _Day = None) -> Package:
    _rising(a=a, b=b, c=c, d=d)
    return Package(zip((Call(underlying, strike, expiry) for strike in (a, b, c, d)), (1, -1, -1, 1)))


@_product
def call_ladder(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, middle=middle, high=high)
    return Call(underlying, low, expiry) - Call(underlying, middle, expiry) - Call(underlying, high, expiry)


@_product
def put_ladder(underlying: Underlying, low: Number, middle: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, middle=middle, high=high)
    return Put(underlying, high, expiry) - Put(underlying, middle, expiry) - Put(underlying, low, expiry)


@_product
def box(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Pays `high − low`, whatever happens."""
    return Package(call_spread(underlying, low, high, expiry).legs + put_spread(underlying, low, high, expiry).legs)


@_product
def inside_range(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    """Pays 1 if low < S ≤ high."""
    _rising(low=low, high=high)
    return BinaryCall(underlying, low, expiry) - BinaryCall(underlying, high, expiry)


@_product
def outside_range(underlying: Underlying, low: Number, high: Number, expiry: _Day = None) -> Package:
    _rising(low=low, high=high)
    return BinaryPut(underlying, low, expiry) + BinaryCall(underlying, high, expiry)


@_product
def up_and_in_call(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A call that pays only if S > barrier."""
    _rising(strike=strike, barrier=barrier)
    return Call(underlying, barrier, expiry) + (exact(barrier) - exact(strike)) * BinaryCall(
        underlying, barrier, expiry
    )


@_product
def up_and_out_call(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    return Call(underlying, strike, expiry) - Package(up_and_in_call(underlying, strike, barrier, expiry).legs)


@_product
def down_and_in_put(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """A put that pays only if S ≤ barrier."""
    _rising(barrier=barrier, strike=strike)
    return Put(underlying, barrier, expiry) + (exact(strike) - exact(barrier)) * BinaryPut(underlying, barrier, expiry)


@_product
def down_and_out_put(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    return Put(underlying, strike, expiry) - Package(down_and_in_put(underlying, strike, barrier, expiry).legs)


@_product
def bonus_certificate(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """Pays S, and at least the strike while S is above the barrier."""
    return Forward(underlying, 0, expiry) + Package(down_and_out_put(underlying, strike, barrier, expiry).legs)


@_product
def twin_win(underlying: Underlying, strike: Number, barrier: Number, expiry: _Day = None) -> Package:
    """Pays S, but a fall from the strike counts as a rise while S is above the barrier."""
    return Forward(underlying, 0, expiry) + 2 * Package(down_and_out_put(underlying, strike, barrier, expiry).legs)


@_product
def discount_certificate(underlying: Underlying, cap: Number, expiry: _Day = None) -> Package:
    """Pays min(S, cap)."""
    return Forward(underlying, 0, expiry) - Call(underlying, cap, expiry)
