"""A bound on a batch with few orders to a pair: a circulation of value, in a region of log prices.

Regions
    An order buys the asset a with the asset c, and may trade only if log p_a − log p_c ≤ L, its limit. Both that and
    its opposite bound a difference of two log prices, and so do the ranges of the prices, against an asset that costs
    1. A region is a set of such bounds, held as their closure: D[x, y] is the most that log p_x − log p_y can be. All
    the prices can be at their highest at once, where log p_x = D[x, one].

Which orders are live, and at what price
    By LimitPrice an order is dead unless the region has prices that meet its limit. By Balance an order trades only in
    a ring: some order before it buys what it sells, and some order after it sells what it buys. The limits of two
    neighbours must both be met in the region. So write T_k for the most that log p_a can be if the order k trades, and
    U_k for the same of log p_c. Then

        U_k ≤ the greatest T_j of the orders j that can come before k,      T_k ≤ L_k + U_k

    Starting from the highest prices, each round of these two gives bounds that are still true. An order whose T falls
    below the least price is dead too. With a fee, what is sold of the reference asset need not be bought.

The LP
    An order's value is at most a size times one of its two prices, so T and U cap it.

        maximise    Σ_k g_k v_k
        balance     Σ_k s_ak v_k = 0       for each asset a
                    0 ≤ v_k ≤ cap_k

    g_k is what a unit of value adds to the objective, and s_ak what it buys of the asset a less what it sells. Every
    solution of the composed model in the region is a solution of this. If the highest prices meet the limit of each
    order that trades in the LP, its solution is a clearing, but for any rules that it knows nothing of.

Its duals
    For any y, with r_k = max(g_k − Σ_a s_ak y_a, 0), no circulation is worth more than Σ_k r_k cap_k. Only the caps
    depend on the region. So one solve bounds both sides of every order that is still open, and the bounds hold however
    inexact the solver's duals are.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.swaps.layout import Arc, Layout
from optdsl.mechanisms.batch.sizes import Sizes
from optdsl.util.tolerances import NOISE, ROUNDING

_WIDENING = 10 * NOISE
"""Added to each limit and range, so that every true clearing lies strictly inside them."""
_ROUNDS = 4
_NEVER = -1e3
"""The log price of a dead order: its cap is then 0."""


class Bounds(NamedTuple):
    """Bounds `log p[first] − log p[second] ≤ most`, as arrays."""

    first: Array
    second: Array
    most: Array


class Circulation:
    """The LP above. `low` and `high` bound the prices, and `gains` has g by order id. The last asset costs 1."""

    def __init__(self, layout: Layout, low: Array, high: Array, gains: Mapping[str, float]) -> None:
        arcs = _in_rings([arc for arc in layout.arcs.values() if arc.possible], _source_of(layout))
        self.arcs = arcs
        used = {name for arc in arcs for name in arc.order.instruments}
        self.assets = np.array([place for place, name in enumerate(layout.names) if name in used], int)
        """The places, among all the assets, of those that can trade."""
        rank = {layout.names[place]: k for k, place in enumerate(self.assets)}
        self.bought = np.array([rank[arc.swap.bought[0][0]] for arc in arcs], int)
        self.sold = np.array([rank[arc.swap.sold[0][0]] for arc in arcs], int)

        highest = np.append(np.log(high[self.assets]), 0)
        lowest = np.append(np.log(low[self.assets]), 0)
        self.whole = highest[:, None] - lowest + _WIDENING
        """The region of all the prices."""
        np.fill_diagonal(self.whole, 0)
        rates = [
            arc.swap.rate * layout.units[arc.swap.sold[0][0]] / layout.units[arc.swap.bought[0][0]] for arc in arcs
        ]
        self.limit = np.minimum(np.log(rates) + _WIDENING, self.whole[self.bought, self.sold] + 1)

        source = rank.get(_source_of(layout) or "", -1)
        self._read_sizes(Sizes(layout, arcs, low, high))
        self._find_neighbours(source)
        self._write_lp(gains, source)

    def _read_sizes(self, sizes: Sizes) -> None:
        self._most = np.array([arc.most for arc in self.arcs])
        self._by_bought = np.full(len(self.arcs), np.inf)
        self._by_sold = np.full(len(self.arcs), np.inf)
        for k, arc in enumerate(self.arcs):
            bought, _ = arc.swap.bought[0]
            for size, asset in sizes.caps(arc):
                by_price = self._by_bought if asset == bought else self._by_sold
                by_price[k] = min(by_price[k], size)

    def _find_neighbours(self, source: int) -> None:
        """Each order with each that could come before it. One that sells the `source` is paired with itself too."""
        self._needs_none = self.sold == source
        follows = self.sold[:, None] == self.bought
        self._later, self._earlier = np.nonzero(follows | np.diag(self._needs_none))
        self._is_pair = follows[self._later, self._earlier]
        self._starts = np.flatnonzero(np.diff(self._later, prepend=-1))
        self._both_limits = self.limit[self._later] + self.limit[self._earlier]
        # Where a flattened region has the bound that closes the two orders into a ring.
        self._closing = self.sold[self._earlier] * len(self.whole) + self.bought[self._later]

    def _write_lp(self, gains: Mapping[str, float], source: int) -> None:
        self._gains = np.array([gains[arc.order.id] for arc in self.arcs])
        self._bought_share = np.array([arc.swap.bought[0][1] for arc in self.arcs])
        self._sold_share = np.array([arc.swap.sold[0][1] for arc in self.arcs])
        self._may_be_sold = np.arange(len(self.assets)) == source
        self.form = MatrixForm()
        values = self.form.add_columns(np.zeros(len(self.arcs)), self._most)
        self.form.add_rows(
            row=np.append(self.bought, self.sold),
            col=np.append(values, values),
            entry=np.append(self._bought_share, -self._sold_share),
            lower=np.where(self._may_be_sold, -np.inf, 0),
            upper=0,
        )
        self.objective = ObjectiveFunction(self._gains, maximise=True)
        worths = np.abs(self._gains) * self._most
        self.grain = float(min(worths[worths > 0], default=0.0))
        self.largest = float(max(worths, default=0.0))

    def caps(self, region: Array) -> Array:
        """The most value that each order can trade anywhere in a region."""
        top = region[:, -1]
        least = -region[-1][self.bought]
        limit = np.minimum(self.limit, region[self.bought, self.sold])
        is_live = self.limit + region[self.sold, self.bought] > 0
        can_follow = (self._both_limits + region.take(self._closing) > 0) & self._is_pair
        barrier = np.where(can_follow, 0.0, _NEVER)

        sold_at = top[self.sold]
        bought_at = np.where(is_live, np.minimum(top[self.bought], limit + sold_at), _NEVER)
        for _ in range(_ROUNDS):
            by_earlier = np.maximum.reduceat(bought_at[self._earlier] + barrier, self._starts)
            sold_at = np.where(self._needs_none, sold_at, np.minimum(sold_at, by_earlier))
            bought_at = np.minimum(bought_at, limit + sold_at)
            bought_at[bought_at < least - ROUNDING] = _NEVER

        has_later = np.zeros(len(limit), bool)
        has_later[self._earlier[can_follow & (bought_at > _NEVER)[self._later]]] = True
        return self._caps_at(bought_at, sold_at) * has_later

    def _caps_at(self, bought_at: Array, sold_at: Array, orders: Array | slice = slice(None)) -> Array:
        by_prices = np.minimum(self._by_bought[orders] * np.exp(bought_at), self._by_sold[orders] * np.exp(sold_at))
        return np.minimum(by_prices, self._most[orders])

    def are_met(self, log_prices: Array) -> Array:
        return log_prices[self.bought] - log_prices[self.sold] <= self.limit + ROUNDING

    def caps_at(self, log_prices: Array) -> Array:
        """The most value that each order can trade at these very prices."""
        return self._caps_at(log_prices[self.bought], log_prices[self.sold]) * self.are_met(log_prices)

    def rents(self, duals: Array) -> Array:
        """r above: what a unit more of each order's cap could add."""
        duals = np.where(self._may_be_sold, np.maximum(duals, 0), duals)
        return np.maximum(
            self._gains - self._bought_share * duals[self.bought] + self._sold_share * duals[self.sold], 0
        )

    def are_open(self, region: Array) -> Array:
        """The orders whose limits the region may miss."""
        return region[self.bought, self.sold] > self.limit

    def sides(self, orders: Array) -> Bounds:
        """That each of these orders' limits is met, and then that each is missed."""
        bought = self.bought[orders]
        sold = self.sold[orders]
        limit = self.limit[orders]
        return Bounds(np.concatenate([bought, sold]), np.concatenate([sold, bought]), np.concatenate([limit, -limit]))

    def bounds_on(self, sides: Bounds, region: Array, caps: Array, rents: Array) -> Array:
        """By the duals, the most that the region is worth with each one of these bounds added."""
        paying = np.flatnonzero(rents * caps)
        bought = self.bought[paying]
        sold = self.sold[paying]
        # A row for each added bound. A new path from x to y runs to its first asset, and on from its second.
        to_second = region.T[sides.first] + sides.most[:, None]
        onward = region[sides.second]
        top = np.minimum(region[:, -1], to_second + onward[:, -1:])
        is_live = to_second[:, sold] + onward[:, bought] + self.limit[paying] > 0
        sold_at = top[:, sold]
        bought_at = np.minimum(top[:, bought], sold_at + self.limit[paying])
        narrower = np.minimum(self._caps_at(bought_at, sold_at, paying), caps[paying])
        return (narrower * is_live) @ rents[paying]


def narrowed(region: Array, first: int, second: int, most: float) -> Array | None:
    """The region with `log p[first] − log p[second] ≤ most` too, or `None` if that leaves no prices."""
    if most + region[second, first] < 0:
        return None
    return np.minimum(region, region[:, first, None] + most + region[second])


def _source_of(layout: Layout) -> str | None:
    """The asset of which more may be sold than bought, as the fee."""
    terms = layout.book.terms
    return terms.reference if terms.fee else None


def _in_rings(arcs: list[Arc], source: str | None) -> list[Arc]:
    """Without the orders that sell what nobody buys, or buy what nobody sells."""
    while True:
        bought = {arc.swap.bought[0][0] for arc in arcs} | {source}
        sold = {arc.swap.sold[0][0] for arc in arcs}
        kept = [arc for arc in arcs if arc.swap.sold[0][0] in bought and arc.swap.bought[0][0] in sold]
        if len(kept) == len(arcs):
            return kept
        arcs = kept
