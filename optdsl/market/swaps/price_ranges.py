"""Bounds on the prices of a batch: as declared, or else from the previous prices, or else from the orders."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property

from optdsl.market.book import Book
from optdsl.market.listings import Listing
from optdsl.market.swaps.crossings import Offer, OfferRing, best_rings, clashes, offers_of
from optdsl.market.swaps.spans import Bounds, Spans, price_hint, range_around
from optdsl.util.errors import InputError
from optdsl.util.tables import cell, some

_OPEN = 1e-6
"""A lower bound of 0 becomes this share of the upper."""
_LOWER = 0
_UPPER = 1
"""The places of the two ends in a pair of bounds."""
_SHOWN_ORDERS = 6


class AssetRanges:
    def __init__(self, book: Book) -> None:
        self.book = book
        self.reference = book.terms.reference or ""
        self.bounds: Bounds = {}
        self.derived: list[str] = []
        """The assets whose bounds come from their orders alone."""
        self.widened: list[str] = []
        """The assets whose hints were too far from their orders."""
        self._has_hints = False
        """Whether the previous prices are a token file's hints, which bound nothing."""
        if not book.listings:
            return

        _require_price_of_one(self.reference, book.listings[self.reference])
        self.bounds[self.reference] = (1.0, 1.0)
        self._has_hints = bool(book.terms.protocol and not book.terms.fluctuation)
        for name, listing in book.listings.items():
            _require_positive_prices(name, listing)
            self._bound_by_listing(name, listing)

        unbounded = sorted(book.listings.keys() - self.bounds.keys())
        if unbounded:
            self._bound_by_orders(unbounded)

    @cached_property
    def unlinked(self) -> list[str]:
        """The assets that no order links to the reference."""
        neighbours: dict[str, set[str]] = defaultdict(set)
        for order in self.book.orders.values():
            names = order.instruments
            for name in names:
                neighbours[name].update(names)

        linked = {self.reference}
        queue = [self.reference]
        for name in queue:
            queue += neighbours[name] - linked
            linked |= neighbours[name]
        return [name for name in self.book.listings if name not in linked]

    def bound_warnings(self, fills: Mapping[str, float]) -> Iterator[str]:
        """A warning for each bound from a previous price that keeps orders from trading, though their limits cross."""
        for (name, end), ids in sorted(self._kept_apart(fills).items()):
            move = "rise" if end == _UPPER else "fall"
            orders = some(list(ids), _SHOWN_ORDERS)
            yield (
                f"The price of {name} may {move} only to {cell(self.bounds[name][end])}, by its "
                f"previous price and the fluctuation. That keeps orders apart whose limits cross: {orders}."
            )

    @cached_property
    def _offers(self) -> list[Offer]:
        return offers_of(self.book)

    @cached_property
    def _rings(self) -> dict[str, OfferRing]:
        return best_rings(self._offers)

    def _bound_by_listing(self, name: str, listing: Listing) -> None:
        """Bound an asset that has a previous price, or has both its bounds declared."""
        factor = self.book.terms.fluctuation or 2
        if name == self.reference:
            return
        if listing.previous and not self._has_hints:
            self.bounds[name] = self._declared_or(name, listing.previous / factor, listing.previous * factor)
        elif listing.low and listing.low > 0 and listing.high:
            self.bounds[name] = self._declared_or(name, 0, 0)

    def _bound_by_orders(self, names: list[str]) -> None:
        spans = Spans(self.book, self._offers, self._rings, dict(self.bounds)).find(names)
        for name in names:
            self.bounds[name] = self._declared_or(name, *range_around(spans[name]))
            hint = price_hint(self.book, name)
            if hint is None:
                self.derived.append(name)
            elif set(spans[name]) != {hint}:
                self.widened.append(name)

    def _declared_or(self, name: str, low: float, high: float) -> tuple[float, float]:
        """The declared bounds, with these where one is missing. One of these keeps well clear of a declared one."""
        listing = self.book.listings[name]
        min_price = self.book.terms.min_price or 0
        if listing.high:
            high = listing.high
        elif high < min_price:
            high = max(2 * (listing.low or 0), 2 * min_price)
        else:
            high = max(high, 2 * (listing.low or 0))
        if min_price > high:
            raise InputError(f"{name} must cost at least {min_price:g}, which is above its upper bound")
        return max(_lower_bound(listing, low, high), min_price), high

    def _kept_apart(self, fills: Mapping[str, float]) -> dict[tuple[str, int], dict[str, None]]:
        """For each bound from a previous price, the ids of the orders on the rings that it keeps from trading."""
        ends = self._ends_from_previous_prices()
        if not ends:
            return {}
        kept: dict[tuple[str, int], dict[str, None]] = defaultdict(dict)
        for id, ring in self._rings.items():
            if fills[id]:
                continue
            for too_dear, too_cheap in clashes(ring, self.bounds):
                for end in ends & {(too_dear, _LOWER), (too_cheap, _UPPER)}:
                    kept[end].update(dict.fromkeys(offer.id for offer in ring))
        return kept

    def _ends_from_previous_prices(self) -> set[tuple[str, int]]:
        ends = set()
        for name, listing in self.book.listings.items():
            if listing.previous and name != self.reference and not self._has_hints:
                if listing.low is None:
                    ends.add((name, _LOWER))
                if listing.high is None:
                    ends.add((name, _UPPER))
        return ends


def _lower_bound(listing: Listing, low: float, high: float) -> float:
    """The declared lower bound, or else `low`. `high` is the upper bound that the asset ends up with."""
    if listing.low is None:
        if listing.high is None:
            return low
        return min(low, high / 2)
    if listing.low > 0:
        return listing.low
    return min(high * _OPEN, low or high)


def _require_price_of_one(name: str, listing: Listing) -> None:
    low = listing.low or 0
    high = 1 if listing.high is None else listing.high
    if not low <= 1 <= high or listing.previous not in (None, 1):
        raise InputError(f"the reference asset {name} costs 1, but its bounds or previous price say otherwise")


def _require_positive_prices(name: str, listing: Listing) -> None:
    for price in (listing.high, listing.previous):
        if price is not None and price <= 0:
            raise InputError(f"{name}: a price in a batch is above 0, so its upper bound and previous price must be")
