"""Most markets in a chain have no match, and state prices that show it can be found without a solver.

State prices are the second differences of a curve of call prices that is convex and falls. Given the forward's value,
parity makes each put a call. The highest such curve under the asks is then their lower hull, and it will do if it
clears every bid. How far it clears them is concave in the forward, so a golden-section search finds one that works.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.options.chain_lp import Chain, States
from optdsl.util.tolerances import DUST, ROUNDING

_TRIES = 24
_GOLDEN = (math.sqrt(5) - 1) / 2


def no_match_prices(chain: Chain, unit: float) -> States | None:
    """State prices that add up to `unit`, and put every bid below its option's value and every ask above."""
    margin = DUST * chain.strike.max()
    curve = _curve_over_bids(_Quotes(chain, unit, 2 * margin))
    if curve is None:
        return None
    slopes = np.diff(curve.calls) / np.diff(curve.strikes)
    bends = np.diff([-unit, *slopes, 0.0])
    states = States(curve.strikes, np.maximum(bends, 0), tail=float(curve.calls[-1]))

    # The proof rests on this check alone, and not on how the prices were found.
    are_valid = min(states.prices.min(), states.tail) >= 0 and abs(states.prices.sum() - unit) < ROUNDING
    if are_valid and (chain.sign * (states.values(chain.strike, chain.put) - chain.limit) > margin).all():
        return states
    return None


class _Curve(NamedTuple):
    """The corners of a curve of call prices. It is flat beyond the last."""

    strikes: Array
    calls: Array
    clearance: float
    """The least by which it is above a bid."""


class _Quotes:
    """The best bids and asks at each strike, each made better by a margin. The first strike is 0, and has none."""

    def __init__(self, chain: Chain, unit: float, margin: float) -> None:
        self.strikes, place = np.unique(np.append(chain.strike, 0.0), return_inverse=True)
        self.discounted = unit * self.strikes
        limits = chain.limit + margin * chain.sign
        is_bid = chain.sign > 0

        # One pass finds all four: the best bid is the least of the bids' negatives.
        best = np.full((2, 2, len(self.strikes)), np.inf)
        np.minimum.at(best, (is_bid.astype(int), chain.put.astype(int), place[:-1]), np.where(is_bid, -limits, limits))
        asks, negated_bids = best
        self.call_ask, self.put_ask = asks
        self.call_bid, self.put_bid = np.maximum(-negated_bids, 0)

    def forwards(self) -> tuple[float, float]:
        """The range that parity leaves for the forward's value."""
        low = (self.call_bid - self.put_ask + self.discounted).max()
        high = (self.call_ask - self.put_bid + self.discounted).min()
        far = 2 * (self.strikes[-1] + self.call_bid.max())
        return max(low, 0.0), min(high, far)

    def highest_curve(self, forward: float) -> _Curve:
        asks = np.minimum(self.call_ask, self.put_ask + forward - self.discounted)
        asks[0] = forward  # a call struck at 0
        falling = asks.argmin() + 1
        strikes, calls = _lower_hull(self.strikes[:falling], asks[:falling])
        bids = np.maximum(self.call_bid, self.put_bid + forward - self.discounted)
        clearances = np.interp(self.strikes, strikes, calls) - bids
        return _Curve(strikes, calls, float(clearances[1:].min()))


def _curve_over_bids(quotes: _Quotes) -> _Curve | None:
    low, high = quotes.forwards()
    if not low <= high:
        return None
    forward = high - _GOLDEN * (high - low)
    best = quotes.highest_curve(forward)
    for _ in range(_TRIES):
        if best.clearance >= 0:
            return best
        mirrored = low + high - forward
        curve = quotes.highest_curve(mirrored)
        if curve.clearance > best.clearance:
            worse = forward
            forward = mirrored
            best = curve
        else:
            worse = mirrored
        if worse > forward:
            high = worse
        else:
            low = worse
    return None


def _lower_hull(xs: Array, ys: Array) -> tuple[Array, Array]:
    """The corners of the highest convex curve under these points. `xs` rises."""
    finite = ys < np.inf
    hull_x: list[float] = []
    hull_y: list[float] = []
    for x, y in zip(xs[finite].tolist(), ys[finite].tolist()):
        # The last corner goes while the slope up to it is no less than the slope on from it.
        while len(hull_x) > 1:
            last_x = hull_x[-1]
            last_y = hull_y[-1]
            if (last_y - hull_y[-2]) * (x - last_x) < (y - last_y) * (last_x - hull_x[-2]):
                break
            hull_x.pop()
            hull_y.pop()
        hull_x.append(x)
        hull_y.append(y)
    return np.array(hull_x), np.array(hull_y)
