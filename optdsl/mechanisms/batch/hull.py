"""The convex hull of each pair's supply and demand in a batch.

Limits cut the ratio of a pair's prices into cells. A corner is a ray at one end of a cell, scaled by the second price.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.roles import Role
from optdsl.market.swaps.layout import Arc, Layout
from optdsl.optimiser.branch_and_bound import Hull
from optdsl.util.tolerances import DUST, FEASIBLE, NOISE

_KINDS = 4
"""A pair's flows: up or down, and by a buy or a sell order, which differ when there is a fee."""


class _Offer(NamedTuple):
    kind: int
    edge: float
    """The log ratio up to which it trades, if it buys the first asset, and otherwise from which."""
    sizes: tuple[float, float]
    """It trades at most this times the two prices."""
    arc: Arc


class BatchHull(Hull):
    """The columns are the prices, each pair's flows, and the corners. `gains` has each order's weight in the goal."""

    def __init__(self, layout: Layout, low: Array, high: Array, gains: Mapping[str, float]) -> None:
        rank = {name: k for k, name in enumerate(layout.names)}
        terms = layout.book.terms
        pairs = _offers(layout, rank, low, high)
        self.first, self.second = np.array(list(pairs)).T
        self._furthest = np.append(np.log(high), 0)[:, None] - np.append(np.log(low), 0) + 10 * NOISE
        """The most that each log ratio can be. The last asset stands for a price of 1."""
        np.fill_diagonal(self._furthest, 0)
        cells = [_cells(own, -self._furthest[j, i], self._furthest[i, j]) for (i, j), own in pairs.items()]
        self.direction = np.repeat(np.arange(len(pairs)), [len(ends) for ends, _ in cells])
        self._ends, self._sizes = (np.concatenate(part) for part in zip(*cells))
        self.cell = np.repeat(np.arange(len(self.direction)), 2)

        (most, costs), shares = np.zeros((2, 2, len(pairs), _KINDS))
        for k, offers in enumerate(pairs.values()):
            for which, _, _, arc in offers:
                most[k, which] += arc.most
                costs[k, which] = max(costs[k, which], gains[arc.order.id])
                shares[:, k, which] = (arc.swap.bought[0][1], -arc.swap.sold[0][1])[:: 1 if which < 2 else -1]
        self.form = lp = MatrixForm()
        self.prices = lp.add_columns(low, high)
        used = most > 0
        self._flows = np.full(used.shape, -1)
        self._flows[used] = lp.add_columns(np.zeros(used.sum()), most[used])
        corners = lp.add_columns(np.zeros(len(self.cell)), np.inf)
        (pair, kind) = np.nonzero(used)
        flows = self._flows[used]
        ratios = np.exp(self._ends).ravel()
        own = self.direction[self.cell]
        floors = np.where([bool(terms.fee) and name == terms.reference for name in rank], -_most_fee(layout), 0)
        assets = np.r_[self.first[pair], self.second[pair]]
        lp.add_rows(assets, np.r_[flows, flows], np.r_[shares[0][used], shares[1][used]], floors, 0)
        each = np.arange(len(pairs))
        zeros = np.zeros(len(pairs))
        for asset, entries in ((self.first, ratios), (self.second, np.ones(len(own)))):
            lp.add_rows(np.r_[own, each], np.r_[corners, self.prices[asset]], np.r_[entries, zeros - 1], zeros, 0)
        room = self._sizes[self.cell, :, 0] * ratios[:, None] + self._sizes[self.cell, :, 1]
        rows = np.cumsum(used).reshape(used.shape) - 1
        corner, flow = np.nonzero(room)
        row = np.r_[rows[own[corner], flow], rows[pair, kind]]
        entries = np.r_[-room[corner, flow], np.ones(len(flows))]
        lp.add_rows(row, np.r_[corners[corner], flows], entries, -np.inf, np.zeros(len(flows)))
        self.objective = ObjectiveFunction.of(lp.column_count, flows, costs[used], maximise=True)
        worths = [abs(gains[arc.order.id]) * arc.most for arc in layout.arcs.values() if arc.possible]
        self.grain = min(filter(None, worths), default=0.0)
        self.largest = max(worths, default=0.0)

    def narrowed(self, live: Array) -> tuple[Array, Array] | None:
        """Ranges of ratios add up along paths of pairs."""
        i = self.first
        j = self.second
        (low, high) = self._ends.T
        while np.logical_or.reduceat(live, self.starts).all():
            most = self._furthest.copy()
            most[i, j] = np.minimum(most[i, j], np.maximum.reduceat(np.where(live, high, -np.inf), self.starts))
            most[j, i] = np.minimum(most[j, i], -np.minimum.reduceat(np.where(live, low, np.inf), self.starts))
            for k in range(len(most)):
                np.minimum(most, most[:, k, None] + most[k], out=most)
            if most.diagonal().min() < -DUST:
                break
            left = live & (low <= most[i, j][self.direction] + DUST) & (high >= -most[j, i][self.direction] - DUST)
            if (left == live).all():
                return live, np.exp(-most[-1, j])[self.direction]
            live = left
        return None

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        """How much more each pair trades than the cell of its own prices allows."""
        first, second = (x[self.prices[asset]][self.direction] for asset in (self.first, self.second))
        flows = np.where(self._flows >= 0, x[self._flows], 0)
        ratio = np.log(first / second)
        room = self._sizes[:, :, 0] * first[:, None] + self._sizes[:, :, 1] * second[:, None]
        inside = (self._ends[:, 0] <= ratio + DUST) & (ratio - DUST <= self._ends[:, 1])
        excess = np.where(inside, np.maximum(flows[self.direction] - room, 0).sum(axis=1), flows.sum() + 1)
        fractionalities = np.minimum.reduceat(excess, self.starts)
        index = np.arange(len(excess))
        used = self.weights(x) > DUST * second
        lowest = np.minimum.reduceat(np.where(used, index, len(index)), self.starts)
        highest = np.maximum.reduceat(np.where(used, index, -1), self.starts)
        own = np.minimum.reduceat(np.where(excess == fractionalities[self.direction], index, len(index)), self.starts)
        fractionalities[(highest <= lowest) | (fractionalities <= FEASIBLE / 100 * flows.sum())] = 0
        return fractionalities, np.clip((own + (lowest + highest) // 2) // 2, lowest, highest - 1)


def has_hull(layout: Layout) -> bool:
    """Whether some orders can trade, and each is on one pair."""
    arcs = [arc for arc in layout.arcs.values() if arc.most > 0]
    return any(arc.possible for arc in arcs) and all(arc.swap.pair for arc in arcs)


def _most_fee(layout: Layout) -> float:
    """The fee is what accounts sell of the reference asset, and do not buy. So it is at most what those hold."""
    book = layout.book
    reference = layout.book.terms.reference or ""
    if book.balances is None or Role.FUNDS not in layout.implied:
        return math.inf
    arcs = (arc for arc in layout.arcs.values() if arc.possible and arc.swap.sold[0][0] == reference)
    held = (book.balances.get(account, {}).get(reference, 0) for account in {arc.order.account or "" for arc in arcs})
    return float(sum(held)) / layout.value_unit


def _offers(layout: Layout, rank: Mapping[str, int], low: Array, high: Array) -> dict[tuple[int, int], list[_Offer]]:
    arcs = [arc for arc in layout.arcs.values() if arc.possible and arc.swap.pair]
    balances = layout.book.balances if Role.FUNDS in layout.implied else None
    incoming = Counter((arc.order.account, arc.swap.bought[0][0]) for arc in arcs)
    pairs = defaultdict(list)
    for arc in arcs:
        (bought, _) = arc.swap.bought[0]
        (sold, share) = arc.swap.sold[0]
        # Of its caps, each as a multiple of one price, it keeps the one that is tightest in the middle of the ranges.
        caps = [(arc.most / low[rank[name]], name) for name in (bought, sold)]
        caps += [(arc.size, arc.instrument)] if arc.instrument else []
        if balances is not None and not incoming[arc.order.account, sold]:
            held = float(balances.get(arc.order.account or "", {}).get(sold, 0))
            caps.append((held * layout.units[sold] / layout.value_unit / share, sold))
        size, name = min(caps, key=lambda cap: cap[0] * math.sqrt(low[rank[cap[1]]] * high[rank[cap[1]]]))
        up = rank[bought] < rank[sold]
        pair = (min(rank[bought], rank[sold]), max(rank[bought], rank[sold]))
        # Widened a little, so that two orders at one limit share a cell.
        edge = math.log(arc.swap.rate * layout.units[sold] / layout.units[bought] or math.ulp(0)) + 10 * NOISE
        kind = (0 if up else 2) + (bool(layout.book.terms.fee) and arc.order.side == "sell")
        pairs[pair].append(_Offer(kind, edge if up else -edge, (size, 0) if rank[name] == pair[0] else (0, size), arc))
    return dict(sorted(pairs.items()))


def _cells(offers: list[_Offer], low: float, high: float) -> tuple[Array, Array]:
    """The two ends of each cell; and for each cell and kind of flow, the sizes on offer."""
    cuts = np.unique([low, high, *(offer.edge for offer in offers if low < offer.edge < high)])
    changes = np.zeros((len(cuts), _KINDS, 2))
    for kind, edge, sizes, _ in offers:
        if kind < 2:  # it trades in the cells that end at its edge or before, and so is summed from the right
            changes[max(int(np.searchsorted(cuts, edge, side="right")) - 1, 0), kind] += sizes
        else:
            changes[min(int(np.searchsorted(cuts, edge)), len(cuts) - 1), kind] += sizes
    ups = np.cumsum(changes[::-1, :2], axis=0)[::-1][1:]
    downs = np.cumsum(changes[:, 2:], axis=0)[:-1]
    return np.column_stack([cuts[:-1], cuts[1:]]), np.concatenate([ups, downs], axis=1)
