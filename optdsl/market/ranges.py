"""What is assumed of uniform prices where a book is silent: the range of each, and epsilon.

A price can only be driven up by somebody who buys at it, and down by somebody who sells. So a range comes from
how far those orders reach, and a quote that is nowhere near trading has no say in it.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import pairwise

from optdsl.market.book import Listing
from optdsl.market.canonical import payoff_range
from optdsl.market.groups import Basis, Group
from optdsl.market.instruments import Asset, Forward
from optdsl.util.numbers import show
from optdsl.util.tolerances import DUST, TIGHT

_NEAR = 100.0
"""A range also covers the limits that cannot trade, up to this many times the prices that can."""
_VAST = 1e4
"""A declared bound this many times past the range would swamp epsilon, and changes no order's fate."""
_MEETING = 0.01
"""A limit within this share of the prices at which it could trade counts towards epsilon."""


class Ranges:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis = basis.stands_for or basis  # a shortlist changes no assumption
        self.groups = [group for group in basis.groups if group.weights]
        self._own = {name: self._stated(name) for name in basis.listings}
        self._on: dict[str, list[tuple[Group, float]]] = defaultdict(list)
        for group in self.groups:
            for name, weight in group.weights:
                self._on[name].append((group, weight))
        self.scales = self._scales()
        """For each atom, the size of the prices at which it could trade."""
        self.listings = {name: self._bounded(name) for name in basis.listings}

    def __deepcopy__(self, memo: object) -> Ranges:
        return self

    def _stated(self, name: str) -> tuple[float | None, float | None]:
        """The declared bounds, or else the payoff's own."""
        listing = self.basis.listings[name]
        low, high = payoff_range(listing.instrument)
        if isinstance(listing.instrument, Asset | Forward):
            outright = (g for g in self.groups if len(g.weights) == 1 and g.weights[0][0] == name)
            signed = any(i.limit * g.weights[0][1] < 0 for g in outright for i in g.intervals if not i.market)
            low = None if signed or min(listing.previous or 0, listing.high or 0) < 0 else low
        return low if listing.low is None else listing.low, high if listing.high is None else listing.high

    def _prices(self, name: str, side: int, scales: dict[str, float]) -> list[tuple[float, float, bool]]:
        """For the buyers (1) or sellers (−1) of an atom: how far each goes, its size, and if it is outright."""
        found = []
        for group, weight in self._on[name]:
            if weight * side > 0:
                rest = sum(abs(w) * scales[other] for other, w in group.weights if other != name)
                outright = len(group.weights) == 1
                found += [((i.limit + rest) / abs(weight), i.size * abs(weight), outright) for i in group.intervals]
        return found

    def _reach(self, name: str, side: int, scales: dict[str, float]) -> float:
        """How far up the buyers can take a price, or how far below 0 the sellers can."""
        own = self._prices(name, side, scales)
        reach = max((price for price, _, _ in own if price < math.inf), default=-math.inf)
        wanted = sum(size for price, size, _ in own if price == math.inf)
        if wanted:
            # Market orders go as far as it takes to fill them.
            for price, size, outright in sorted(self._prices(name, -side, dict.fromkeys(scales, 0.0)), reverse=True):
                reach = max(reach, -price + (0 if outright else max(scales.values())))
                wanted = wanted - size * outright
                if wanted <= 0:
                    break
        return reach

    def _scales(self) -> dict[str, float]:
        scales = {}
        caps = {}
        for name in self.basis.names:
            listing = self.basis.listings[name]
            high = payoff_range(listing.instrument)[1]
            own = (listing.previous, max(listing.low or 0, 0), min(listing.high or 0, 0), high)
            scales[name] = max(abs(x or 0) for x in (*own, None if high else getattr(listing.instrument, "strike", 0)))
            caps[name] = math.inf if high is None else abs(high)

        def reached(known: dict[str, float]) -> dict[str, float]:
            sides = {
                name: (1,) if (self._own[name][0] or 0) >= 0 and self._own[name][0] is not None else (1, -1)
                for name in scales
            }
            far = {name: max(self._reach(name, side, known) for side in sides[name]) for name in scales}
            return {name: max(scale, min(far[name], caps[name])) for name, scale in scales.items()}

        scales = reached(dict.fromkeys(scales, 0.0))
        for name in scales:  # with no buyer above 0, the nearest limit is all there is to go by
            limits = (abs(i.limit / w) for g, w in self._on[name] for i in g.intervals if i.limit and not i.market)
            scales[name] = scales[name] or min(limits, default=0.0)
        # Atoms that only a chain of spreads prices are reached one link at a time.
        while fresh := {name: scale for name, scale in reached(scales).items() if scale and not scales[name]}:
            scales.update(fresh)
        scales = reached(scales)
        return {name: scale or max(scales.values()) or 1.0 for name, scale in scales.items()}

    def _bounded(self, name: str) -> Listing:
        low, high = self._own[name]
        if name in self.scales:
            scale = self.scales[name]
            limits = (
                (abs(i.limit) + sum(abs(v) * self.scales[other] for other, v in g.weights if other != name)) / abs(w)
                for g, w in self._on[name]
                for i in g.intervals
                if abs(i.limit) <= _NEAR * sum(abs(v) * self.scales[other] for other, v in g.weights)
            )
            wide = 2 * max(scale, *limits, *self._implied(name))
            low = -wide if low is None or low < -_VAST * wide else low
            high = wide if high is None or high > _VAST * wide else high
        return replace(self.basis.listings[name], low=low, high=high)

    def _implied(self, name: str) -> list[float]:
        """What the atom may have to cost for the instruments made from it to reach their bounds and last prices."""
        atoms = self.basis.atoms
        needs = [0.0]
        for listing in (atoms.listings[other] for other in atoms.steps) if atoms else ():
            assert atoms
            atom = atoms.listings[name].instrument
            replica = atoms.replicator.replica(((listing.instrument, 1),))
            if atom in replica:
                sizes = {atoms.listings[n].instrument: s for n, s in self.scales.items()} if len(replica) > 1 else {}
                rest = sum(abs(float(w)) * sizes.get(part, 1.0) for part, w in replica.items() if part != atom)
                own = max(listing.low or 0, -(listing.high or 0), 2 * abs(listing.previous or 0))
                needs.append((rest + own) / abs(float(replica[atom])) / 2)
        return needs

    def assumed(self, name: str) -> tuple[bool, bool]:
        """Whether each bound of a price is neither declared nor the payoff's own."""
        listing = self.listings[name]
        return listing.low != self._own[name][0], listing.high != self._own[name][1]

    @cached_property
    def epsilons(self) -> dict[str, float]:
        """For each group, a power of ten below the steps between the limits where the orders of its market meet."""
        found: dict[str, float] = {}
        for groups in self.basis.markets.values():
            found.update(self._epsilons_in(groups))
        return found

    def _epsilons_in(self, groups: list[Group]) -> dict[str, float]:
        names = {name for group in groups for name, _ in group.weights}
        usual = {name: self._usual(name) for name in names}
        # To buy an atom, an order must pay what its cheapest seller asks.
        asked = {
            (name, side): -max((p for p, _, _ in self._prices(name, -side, self.scales)), default=-math.inf)
            for name in names
            for side in (1, -1)
        }
        sizes = {}
        meeting = defaultdict[object, list[float]](list)
        steps = [self.basis.book.terms.tick / 2] if self.basis.book.terms.tick else []
        for group in groups:
            sizes[group.name] = sum(abs(w) * usual[n] for n, w in group.weights) or 1.0
            costs = (max(min(asked[n, 1 if w > 0 else -1], self.scales[n]), -self.scales[n]) for n, w in group.weights)
            least = sum(abs(w) * cost for (_, w), cost in zip(group.weights, costs)) - _MEETING * sizes[group.name]
            sign = 1 if group.weights[0][1] > 0 else -1
            for interval in (i for i in group.intervals if least <= i.limit < math.inf):
                meeting[tuple((n, sign * w) for n, w in group.weights)].append(sign * interval.limit)
                written = {(m.order.limit, m.scale) for m in interval.members}
                steps += [_last_place(float(limit)) / 2 / scale for limit, scale in written if limit]
        step = min(steps, default=math.inf)
        found = {}
        for group in groups:
            sign = 1 if group.weights[0][1] > 0 else -1
            size = sizes[group.name]
            limits = sorted(set(meeting[tuple((n, sign * w) for n, w in group.weights)]))
            gap = min(((b - a) / 2 for a, b in pairwise(limits) if b - a > DUST * size), default=math.inf)
            # Much finer than the prices, and a solver would miss it.
            epsilon = max(min(max(step, 100 * TIGHT * size), size / _VAST, gap), DUST * size)
            found[group.name] = float(f"1e{math.floor(math.log10(epsilon) + DUST)}")
        return found

    def _usual(self, name: str) -> float:
        """The size of an atom's price, whatever a few orders that take almost any price would pay."""
        listing = self.listings[name]
        size = min(self.scales[name], max(abs(listing.low or 0), abs(listing.high or 0)))
        limits = []
        for group, weight in self._on[name]:
            if len(group.weights) == 1:
                limits += [abs(i.limit / weight) for i in group.intervals if i.limit and not i.market]
        if not limits:
            return size
        return min(size, _NEAR * max(statistics.median_high(limits), abs(listing.previous or 0)))


@lru_cache(maxsize=1 << 14)
def _last_place(limit: float) -> float:
    return 10.0 ** int(Decimal(show(limit)).normalize().as_tuple().exponent)
