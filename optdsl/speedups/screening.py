"""Most markets in a chain have no match. State prices at which every order would lose money prove that at a glance.

By LP duality the empty match is then the only best one, so no model of the orders needs building. This holds only
for the mechanism's own rules, and is used only when there are no others.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from optdsl.base.numbers import tidy
from optdsl.base.tolerances import DUST, ROUNDING
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Put
from optdsl.market.markets import discount
from optdsl.objectives.profit import MostProfit
from optdsl.objectives.volume import MostVolume
from optdsl.pricing.own_limit import OwnLimit
from optdsl.rules.grids import Lots
from optdsl.rules.no_loss.rule import NoLoss
from optdsl.solvers.engine import Engine
from optdsl.solvers.program import Array, Program
from optdsl.words.objective import Objective
from optdsl.words.part import Part
from optdsl.words.run import Attempt
from optdsl.words.search import Search, Shortlist

_FEWEST = 100
"""A smaller book is modelled in no time."""
_TRIES = 24


class Screening(Search):
    """Prove by state prices that no order can trade, and so build no model of them."""

    def shortlist(self, book: Book, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        stages = [part for part in parts if isinstance(part, Objective)]
        known = (NoLoss, Lots, MostProfit, MostVolume, OwnLimit)
        if not all(type(part) in known for part in parts):
            return None
        if type(stages[0]) is not MostProfit or NoLoss not in map(type, parts):
            return None
        if not (prices := no_match_prices(book)):
            late = engine.clock.expired and len(book.orders) >= _FEWEST and not book.conditions
            return Shortlist((), {}, proved=False) if late else None
        states = [{"state": state if state < math.inf else "slope", "price": tidy(p)} for state, p in prices.items()]
        return Shortlist((), {"state_prices": states})


class FewSellers(Search):
    """At a time limit with no safe answer, sell only 1, 2, 4, ... basket options: the fewer, the quicker the proof."""

    premises = (NoLoss,)

    def fallbacks(self, attempt: Attempt) -> Iterator[Program]:
        run = attempt.run
        if (last := run.log.last) is None or not run.generating:
            return
        yield attempt.program.fixing(run.columns(own.traded for own in run.model.orders.values()), 0.0)
        parts = (part for block in run.generating for part in getattr(block, "baskets", ()))
        sold = run.columns(variable for part in parts for variable in part.sellers())
        sold = sold[np.argsort(-np.abs(attempt.goal.cost[sold]) * last.x[sold], kind="stable")]
        for count in (2**k for k in range(len(sold).bit_length())):
            yield attempt.program.fixing(sold[count:], 0.0)


def no_match_prices(book: Book) -> dict[float, float] | None:
    """State prices that put every bid below its option's value and every ask above. Infinity holds the last slope's."""
    orders = list(book.orders.values())
    if len(orders) < _FEWEST or book.conditions:
        return None
    rows, underlying = [], getattr(orders[0].legs[0][0], "underlying", None)
    for order in orders:
        option, weight = order.legs[0]
        if not isinstance(option, Call | Put) or len(order.legs) > 1 or weight != 1 or order.conditions:
            return None
        if option.underlying != underlying:
            return None
        rows.append((option.strike, order.limit, order.side == "buy", isinstance(option, Put)))
    table = np.array(rows, float)
    strike, limit, bid, put = table[:, 0], table[:, 1], table[:, 2] > 0, table[:, 3] > 0
    if not underlying or len(underlying) > 1 or underlying[0][1] != 1 or strike.min() <= 0:
        return None
    unit, margin = discount(book), DUST * strike.max()
    if (found := _state_prices(strike, limit + np.where(bid, 2, -2) * margin, bid, put, unit)) is None:
        return None
    # The proof rests on this check alone, and not on how the prices were found.
    states, prices, tail = found
    below = np.searchsorted(states, strike)
    mass, moment = (np.append(0, np.cumsum(part))[below] for part in (prices, prices * states))
    value = strike * mass - moment + np.where(put, 0, prices @ states + tail - unit * strike)
    valid = min(prices.min(), tail) >= 0 and abs(prices.sum() - unit) < ROUNDING
    if not (valid and (np.where(bid, value - limit, limit - value) > margin).all()):
        return None
    return {state: price for state, price in zip([*states.tolist(), math.inf], [*prices.tolist(), tail]) if price}


def _state_prices(
    strike: Array, limit: Array, bid: Array, put: Array, unit: float
) -> tuple[Array, Array, float] | None:
    """Given the forward, puts are calls, and the dearest curve of calls is the lower hull of the asks.

    How far it clears the bids is concave in the forward, so a golden-section search finds a forward that works.
    """
    strikes, place = np.unique(np.append(strike, 0.0), return_inverse=True)
    best = np.full((2, 2, len(strikes)), np.inf)
    np.minimum.at(best, (bid.astype(int), put.astype(int), place[:-1]), np.where(bid, -limit, limit))
    (call_ask, put_ask), (call_bid, put_bid) = best[0], np.maximum(-best[1], 0)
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
