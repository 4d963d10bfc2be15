"""Most markets in a chain have no match, and state prices that show it can be found without a solver."""

from __future__ import annotations

import math

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.options.chain_lp import Chain, States
from optdsl.util.tolerances import DUST, ROUNDING

_TRIES = 24


def no_match_prices(chain: Chain, unit: float) -> States | None:
    """State prices that add up to `unit`, and put every bid below its option's value and every ask above."""
    margin = DUST * chain.strike.max()
    found = _state_prices(chain.strike, chain.limit + 2 * margin * chain.sign, chain.sign > 0, chain.put, unit)
    if found is None:
        return None
    # The proof rests on this check alone, and not on how the prices were found.
    own = States(*found)
    valid = min(own.prices.min(), own.tail) >= 0 and abs(own.prices.sum() - unit) < ROUNDING
    if valid and (chain.sign * (own.values(chain.strike, chain.put) - chain.limit) > margin).all():
        return own
    return None


def _state_prices(
    strike: Array, limit: Array, bid: Array, put: Array, unit: float
) -> tuple[Array, Array, float] | None:
    """Given the forward, puts are calls, and the dearest curve of calls is the lower hull of the asks.

    How far it clears the bids is concave in the forward, so a golden-section search finds a forward that works.
    """
    strikes, place = np.unique(np.append(strike, 0.0), return_inverse=True)
    best = np.full((2, 2, len(strikes)), np.inf)
    np.minimum.at(best, (bid.astype(int), put.astype(int), place[:-1]), np.where(bid, -limit, limit))
    (call_ask, put_ask) = best[0]
    (call_bid, put_bid) = np.maximum(-best[1], 0)
    low = max((call_bid - put_ask + unit * strikes).max(), 0.0)
    high = min((call_ask - put_bid + unit * strikes).min(), 2 * (strikes[-1] + call_bid.max()))

    def curve(forward: float) -> tuple[float, Array, Array]:
        asks = np.append(forward, np.minimum(call_ask, put_ask + forward - unit * strikes)[1:])
        at, calls = _lower_hull(strikes[: asks.argmin() + 1], asks[: asks.argmin() + 1])
        floor = np.maximum(call_bid, put_bid + forward - unit * strikes)
        return float((np.interp(strikes, at, calls) - floor)[1:].min()), at, calls

    ratio = (math.sqrt(5) - 1) / 2
    inner = high - ratio * (high - low)
    here = curve(inner) if low <= high else None
    for _ in range(_TRIES if here else 0):
        assert here
        if here[0] >= 0:
            slopes = np.diff(here[2]) / np.diff(here[1])
            return here[1], np.maximum(np.diff([-unit, *slopes, 0.0]), 0), float(here[2][-1])
        there = curve(other := low + high - inner)
        if there[0] > here[0]:
            inner, other, here = other, inner, there
        low, high = (low, other) if other > inner else (other, high)
    return None


def _lower_hull(xs: Array, ys: Array) -> tuple[Array, Array]:
    hull: list[tuple[float, float]] = []
    for x, y in zip(xs[ys < np.inf].tolist(), ys[ys < np.inf].tolist()):
        while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (x - hull[-1][0]) >= (y - hull[-1][1]) * (
            hull[-1][0] - hull[-2][0]
        ):
            hull.pop()
        hull.append((x, y))
    points = np.array(hull)
    return points[:, 0], points[:, 1]
