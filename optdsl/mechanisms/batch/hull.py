"""An LP that bounds a batch: the convex hull of each pair's supply and demand.

Notation
    A pair has a first and a second asset, with the prices p and q. Its orders are summed into a few kinds of flow k:
    those that buy the first asset, and those that buy the second. With a fee, buy and sell orders are kept apart too,
    since they pay it differently. f_k is the value that a kind trades.

Cells
    By LimitPrice, an order that buys the first asset trades only while log(p/q) is at most some edge, and one that
    buys the second only while it is at least its edge. The edges cut the range of log(p/q) into cells, within which the
    same orders may trade. Each order's value is at most a size times p, or a size times q. So in any valid clearing
    each pair is in one of its cells, and there

        low ≤ log(p/q) ≤ high,    0 ≤ f_k ≤ by_first_k·p + by_second_k·q

    where by_first and by_second add up the sizes of the orders that may trade in the cell.

Corners
    In the plane of (p, q), a cell is the cone between two rays, (e^low, 1) and (e^high, 1). Those are its corners. A
    point in the cone is a sum of the two with weights that are at least 0, and that add up to q. The cap on a flow is
    linear in (p, q), so it is the same sum of the caps at the corners.

The LP
    It has a weight λ_c ≥ 0 for each corner c of each cell. Write r_c for the ratio there, s_ak for what a unit of a
    flow buys of the asset a less what it sells, and g_k for the most that a unit of any of its orders adds to the
    objective, or 0.

        maximise    Σ_k g_k f_k
        balance     Σ_k s_ak f_k = 0                                                for each asset a
        first       Σ_(c of the pair) r_c λ_c = p                                   for each pair
        second      Σ_(c of the pair) λ_c = q                                       for each pair
        cap         f_k ≤ Σ_(c of its pair) (by_first_ck r_c + by_second_ck) λ_c    for each flow k

    with the prices within their ranges, and each flow at most what its orders can ever trade. With a fee, the reference
    asset's balance may fall below 0 by as much as the fee can be.

Why it is a bound
    Take a solution of the composed model. In each pair, put the weights above on the two corners of its cell, and 0 on
    the other cells. Every row holds, and the LP's objective is at least the solution's. Only Balance, LimitPrice and,
    where it is sure to hold, Funds were used, and any other row can only take solutions away. So the LP's optimum is at
    least the model's; and with some cells' weights held at 0, it is at least that of each solution in none of them.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.roles import Role
from optdsl.market.swaps.layout import Arc, Layout
from optdsl.mechanisms.batch.sizes import Sizes
from optdsl.optimiser.hulls import Hull
from optdsl.util.tolerances import DUST, FEASIBLE, NOISE

# The kinds of flow. With a fee, a sell order's kind is one more.
_BUYS_FIRST = 0
_BUYS_SECOND = 2
_KINDS = 4

_WIDENING = 10 * NOISE
"""Added to each limit on a log ratio, so that two opposite orders at one limit share a cell."""


class _Offer(NamedTuple):
    """An order, as its pair sees it."""

    kind: int
    edge: float
    """The log ratio up to which it trades, if it buys the first asset, and otherwise from which."""
    size: float
    """It trades at most this times one of the two prices."""
    is_by_first: bool
    arc: Arc


class _Cells(NamedTuple):
    """Arrays with a row for each cell. The sizes have a column for each kind of flow."""

    low: Array
    high: Array
    by_first: Array
    by_second: Array


class _Flows(NamedTuple):
    """Arrays with a row for each pair, and a column for each kind of flow."""

    most: Array
    gain: Array
    first_share: Array
    second_share: Array
    """What a unit of the flow buys of each asset, less what it sells."""


class BatchHull(Hull):
    """The LP above. Its columns are the `prices`, the flows, and the corners' weights. A direction is a pair.

    `low` and `high` bound the prices, and `gains` has what a unit of each order's value adds to the objective.
    """

    def __init__(self, layout: Layout, low: Array, high: Array, gains: Mapping[str, float]) -> None:
        pairs = _offers(layout, low, high)
        self.first, self.second = np.array(list(pairs)).T
        self._furthest = np.append(np.log(high), 0)[:, None] - np.append(np.log(low), 0) + _WIDENING
        """The most that the log of one price over another can be. The last asset stands for a price of 1."""
        np.fill_diagonal(self._furthest, 0)

        by_pair = []
        for (first, second), offers in pairs.items():
            by_pair.append(_cells(offers, -self._furthest[second, first], self._furthest[first, second]))
        self._cells = _Cells(*[np.concatenate(arrays) for arrays in zip(*by_pair)])
        self.direction = np.repeat(np.arange(len(pairs)), [len(cells.low) for cells in by_pair])
        self.cell = np.repeat(np.arange(len(self.direction)), 2)

        flows = _flows(list(pairs.values()), gains)
        self._has_flow = flows.most > 0
        self.form = MatrixForm()
        self.prices = self.form.add_columns(low, high)
        self._flows = self.form.add_columns(np.zeros(self._has_flow.sum()), flows.most[self._has_flow])
        self._add_balance(layout, flows)
        self._add_corners()
        costs = flows.gain[self._has_flow]
        self.objective = ObjectiveFunction.of(self.form.column_count, self._flows, costs, maximise=True)

        worths = [abs(gains[arc.order.id]) * arc.most for arc in layout.arcs.values() if arc.possible]
        self.grain = min(filter(None, worths), default=0.0)
        self.largest = max(worths, default=0.0)
        """The most that one order can add to the objective."""

    def _add_balance(self, layout: Layout, flows: _Flows) -> None:
        terms = layout.book.terms
        least = np.zeros(len(layout.names))
        if terms.fee and terms.reference in layout.names:
            least[layout.names.index(terms.reference)] = -_most_fee(layout)
        flow_pair, _ = np.nonzero(self._has_flow)
        self.form.add_rows(
            row=np.append(self.first[flow_pair], self.second[flow_pair]),
            col=np.append(self._flows, self._flows),
            entry=np.append(flows.first_share[self._has_flow], flows.second_share[self._has_flow]),
            lower=least,
            upper=0,
        )

    def _add_corners(self) -> None:
        """The corners' weights, and the rows that tie them to the prices and the flows."""
        form = self.form
        cells = self._cells
        corners = form.add_columns(np.zeros(len(self.cell)), np.inf)
        corner_pair = self.direction[self.cell]
        ratios = np.exp(np.column_stack([cells.low, cells.high])).ravel()
        pair_count = len(self.first)

        # first, and then second
        for assets, ray in ((self.first, ratios), (self.second, np.ones(len(corners)))):
            form.add_rows(
                row=np.append(corner_pair, np.arange(pair_count)),
                col=np.append(corners, self.prices[assets]),
                entry=np.append(ray, -np.ones(pair_count)),
                lower=np.zeros(pair_count),
                upper=0,
            )

        # cap
        caps = cells.by_first[self.cell] * ratios[:, None] + cells.by_second[self.cell]
        corner, kind = np.nonzero(caps)
        flow_number = np.cumsum(self._has_flow).reshape(self._has_flow.shape) - 1
        flow_count = len(self._flows)
        form.add_rows(
            row=np.append(flow_number[corner_pair[corner], kind], np.arange(flow_count)),
            col=np.append(corners[corner], self._flows),
            entry=np.append(-caps[corner, kind], np.ones(flow_count)),
            lower=-np.inf,
            upper=np.zeros(flow_count),
        )

    def narrowed(self, live: Array) -> tuple[Array, Array] | None:
        """Log ratios add up along a path of pairs, so the shortest paths bound each, and rule out more cells."""
        first = self.first
        second = self.second
        low = self._cells.low
        high = self._cells.high
        while np.logical_or.reduceat(live, self.starts).all():
            highest = np.maximum.reduceat(np.where(live, high, -np.inf), self.starts)
            lowest = np.minimum.reduceat(np.where(live, low, np.inf), self.starts)
            furthest = self._furthest.copy()
            furthest[first, second] = np.minimum(furthest[first, second], highest)
            furthest[second, first] = np.minimum(furthest[second, first], -lowest)
            for via in range(len(furthest)):  # Floyd and Warshall's method
                np.minimum(furthest, furthest[:, via, None] + furthest[via], out=furthest)
            if furthest.diagonal().min() < -DUST:  # some price would be below itself
                return None

            not_too_high = low <= furthest[first, second][self.direction] + DUST
            not_too_low = high >= -furthest[second, first][self.direction] - DUST
            left = live & not_too_high & not_too_low
            if (left == live).all():
                # The weight on a pair's cell is its second price.
                least_second_price = np.exp(-furthest[-1, second])
                return live, least_second_price[self.direction]
            live = left
        return None

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        """How much more each pair trades than the cell of its own prices allows, and after which cell to split it."""
        cells = self._cells
        first_price = x[self.prices[self.first]][self.direction]
        second_price = x[self.prices[self.second]][self.direction]
        flows = np.zeros(self._has_flow.shape)
        flows[self._has_flow] = x[self._flows]
        total = flows.sum()

        ratio = np.log(first_price / second_price)
        holds_prices = (cells.low <= ratio + DUST) & (ratio - DUST <= cells.high)
        caps = cells.by_first * first_price[:, None] + cells.by_second * second_price[:, None]
        excess = np.maximum(flows[self.direction] - caps, 0).sum(axis=1)
        excess[~holds_prices] = total + 1  # more than any true excess
        fractionalities = np.minimum.reduceat(excess, self.starts)

        count = len(excess)
        index = np.arange(count)
        is_weighted = self.weights(x) > DUST * second_price
        lowest = np.minimum.reduceat(np.where(is_weighted, index, count), self.starts)
        highest = np.maximum.reduceat(np.where(is_weighted, index, -1), self.starts)
        at_prices = np.minimum.reduceat(np.where(excess == fractionalities[self.direction], index, count), self.starts)
        fractionalities[(highest <= lowest) | (fractionalities <= FEASIBLE / 100 * total)] = 0

        # Split halfway from the prices' cell to the middle of the weighted ones, with some weight on each side.
        halfway = (at_prices + (lowest + highest) // 2) // 2
        return fractionalities, np.clip(halfway, lowest, highest - 1)


def has_hull(layout: Layout) -> bool:
    """Whether some orders can trade, and each is on one pair."""
    arcs = [arc for arc in layout.arcs.values() if arc.most > 0]
    return any(arc.possible for arc in arcs) and all(arc.swap.pair for arc in arcs)


def _most_fee(layout: Layout) -> float:
    """The fee is what accounts sell of the reference asset, and do not buy. So it is at most what those hold."""
    book = layout.book
    reference = book.terms.reference or ""
    if book.balances is None or Role.FUNDS not in layout.implied:
        return math.inf
    sellers = set()
    for arc in layout.arcs.values():
        sold, _ = arc.swap.sold[0]
        if sold == reference and arc.possible:
            sellers.add(arc.order.account or "")
    held = sum(book.balances.get(account, {}).get(reference, 0) for account in sellers)
    return float(held) / layout.value_unit


def _offers(layout: Layout, low: Array, high: Array) -> dict[tuple[int, int], list[_Offer]]:
    """The orders that can trade, by the numbers of their pair's first and second asset."""
    rank = {name: k for k, name in enumerate(layout.names)}
    arcs = [arc for arc in layout.arcs.values() if arc.possible and arc.swap.pair]
    sizes = Sizes(layout, arcs, low, high)
    has_fee = bool(layout.book.terms.fee)
    pairs = defaultdict(list)
    for arc in arcs:
        bought, _ = arc.swap.bought[0]
        sold, _ = arc.swap.sold[0]
        size, asset = sizes.tightest(arc)
        rate = arc.swap.rate * layout.units[sold] / layout.units[bought]
        edge = math.log(rate or math.ulp(0)) + _WIDENING
        is_apart = has_fee and arc.order.side == "sell"
        if rank[bought] < rank[sold]:
            pairs[rank[bought], rank[sold]].append(_Offer(_BUYS_FIRST + is_apart, edge, size, asset == bought, arc))
        else:
            pairs[rank[sold], rank[bought]].append(_Offer(_BUYS_SECOND + is_apart, -edge, size, asset == sold, arc))
    return dict(sorted(pairs.items()))


def _flows(pairs: Sequence[list[_Offer]], gains: Mapping[str, float]) -> _Flows:
    most, gain, first_share, second_share = np.zeros((4, len(pairs), _KINDS))
    for pair, offers in enumerate(pairs):
        for offer in offers:
            arc = offer.arc
            flow = (pair, offer.kind)
            most[flow] += arc.most
            gain[flow] = max(gain[flow], gains[arc.order.id])
            _, bought_share = arc.swap.bought[0]
            _, sold_share = arc.swap.sold[0]
            if offer.kind < _BUYS_SECOND:
                first_share[flow] = bought_share
                second_share[flow] = -sold_share
            else:
                first_share[flow] = -sold_share
                second_share[flow] = bought_share
    return _Flows(most, gain, first_share, second_share)


def _cells(offers: list[_Offer], low: float, high: float) -> _Cells:
    """One pair's cells, from the lowest log ratio up."""
    inner_edges = [offer.edge for offer in offers if low < offer.edge < high]
    ends = sorted({low, high, *inner_edges})

    # Each size is first put at the end where its order stops trading.
    at_ends = np.zeros((2, len(ends), _KINDS))
    by_first, by_second = at_ends
    for offer in offers:
        if offer.kind < _BUYS_SECOND:
            end = max(bisect_right(ends, offer.edge) - 1, 0)
        else:
            end = min(bisect_left(ends, offer.edge), len(ends) - 1)
        sizes = by_first if offer.is_by_first else by_second
        sizes[end, offer.kind] += offer.size

    # Those that buy the first asset trade in every cell below their end, and the others in every cell above it.
    from_above = np.cumsum(at_ends[:, ::-1, :_BUYS_SECOND], axis=1)[:, ::-1]
    from_below = np.cumsum(at_ends[:, :, _BUYS_SECOND:], axis=1)
    by_first, by_second = np.concatenate([from_above[:, 1:], from_below[:, :-1]], axis=2)
    return _Cells(np.array(ends[:-1]), np.array(ends[1:]), by_first, by_second)
