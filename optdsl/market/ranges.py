"""What is assumed of uniform prices where a book is silent: the range of each, and epsilon.

A range comes from how far the orders that could trade reach, so a quote that is nowhere near trading has no say in it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from optdsl.market.canonical import Range, payoff_range
from optdsl.market.epsilons import NEAR, VAST, epsilons_in
from optdsl.market.groups import Basis
from optdsl.market.instruments import Asset, Forward, Instrument
from optdsl.market.listings import Listing
from optdsl.market.reach import Reach, groups_by_atom, other_legs_worth


class Ranges:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis.stands_for or basis  # a shortlist changes no assumption
        self.groups = [group for group in self.basis.groups if group.weights]
        self._groups_on = groups_by_atom(self.groups)
        self._stated = {name: self._stated_range(name) for name in self.basis.listings}

        signed = {name for name, (low, _) in self._stated.items() if low is None or low < 0}
        self._reach = Reach(self.basis, self._groups_on, signed)
        self.scales = self._reach.scales
        """For each atom, the size of the prices at which it could trade."""
        self.listings = {name: self._bounded(name) for name in self.basis.listings}
        """Each instrument with its bounds. Every atom has both."""

    def __deepcopy__(self, memo: object) -> Ranges:
        return self

    def assumed(self, name: str) -> tuple[bool, bool]:
        """Whether each bound of a price is neither declared nor the payoff's own."""
        listing = self.listings[name]
        low, high = self._stated[name]
        return listing.low != low, listing.high != high

    @cached_property
    def epsilons(self) -> dict[str, float]:
        """For each group, a power of ten below the steps between the limits where the orders of its market meet."""
        found: dict[str, float] = {}
        for groups in self.basis.markets.values():
            found.update(epsilons_in(groups, self._reach, self.listings, self.basis.book.terms.tick))
        return found

    def _stated_range(self, name: str) -> Range:
        """The declared bounds, or else the payoff's own."""
        listing = self.basis.listings[name]
        low, high = payoff_range(listing.instrument)
        if isinstance(listing.instrument, Asset | Forward) and self._is_priced_below_zero(name):
            low = None
        if listing.low is not None:
            low = listing.low
        if listing.high is not None:
            high = listing.high
        return low, high

    def _is_priced_below_zero(self, name: str) -> bool:
        """Whether its listing, or an order on it alone, names a negative price, as happens with power."""
        listing = self.basis.listings[name]
        if min(listing.previous or 0, listing.high or 0) < 0:
            return True
        for group, weight in self._groups_on[name]:
            if len(group.weights) == 1:
                for interval in group.intervals:
                    if interval.limit * weight < 0 and not interval.market:
                        return True
        return False

    def _bounded(self, name: str) -> Listing:
        low, high = self._stated[name]
        if name in self.scales:
            widest = 2 * max(self.scales[name], self._furthest_limit(name), self._implied_price(name))
            # A bound that is vastly further out would swamp epsilon, and changes no order's fate.
            if low is None or low < -VAST * widest:
                low = -widest
            if high is None or high > VAST * widest:
                high = widest
        return replace(self.basis.listings[name], low=low, high=high)

    def _furthest_limit(self, name: str) -> float:
        """A range also covers the limits that cannot trade, if they are near the prices that can."""
        furthest = 0.0
        for group, weight in self._groups_on[name]:
            near = NEAR * sum(abs(share) * self.scales[atom] for atom, share in group.weights)
            limits = [abs(interval.limit) for interval in group.intervals if abs(interval.limit) <= near]
            if limits:
                rest = other_legs_worth(group, name, self.scales)
                furthest = max(furthest, (max(limits) + rest) / abs(weight))
        return furthest

    def _implied_price(self, name: str) -> float:
        """Half what the atom may have to cost for instruments made from it to reach their bounds and last prices."""
        atoms = self.basis.atoms
        if atoms is None:
            return 0.0
        atom = atoms.listings[name].instrument
        scales = self._scales_by_instrument  # it lacks only cash, whose price is 1
        most = 0.0
        for replicated in atoms.steps:
            listing = atoms.listings[replicated]
            replica = atoms.replicator.replica(((listing.instrument, 1),))
            if atom in replica:
                rest = sum(abs(float(w)) * scales.get(part, 1.0) for part, w in replica.items() if part != atom)
                target = max(listing.low or 0, -(listing.high or 0), 2 * abs(listing.previous or 0))
                most = max(most, (rest + target) / abs(float(replica[atom])) / 2)
        return most

    @cached_property
    def _scales_by_instrument(self) -> dict[Instrument, float]:
        return {self.basis.listings[name].instrument: scale for name, scale in self.scales.items()}
