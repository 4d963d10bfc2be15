"""Bounds on the prices of a batch: as declared, or else from the previous prices, or else from the limits."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict

from optdsl.base.errors import InputError
from optdsl.market.book import Book
from optdsl.market.swaps import swap_of

Bounds = dict[str, tuple[float, float]]
_REACH = 100.0
"""Derived bounds cover the limits that lie within this factor of where the orders meet."""


def price_bounds(book: Book) -> tuple[Bounds, list[str], list[str]]:
    """The bounds, the assets whose bounds were derived, and those that no order links to the reference."""
    reference, listings = book.terms.reference, book.listings
    assert reference is not None
    own = listings[reference]
    if not (own.low or 0) <= 1 <= (1 if own.high is None else own.high) or own.previous not in (None, 1):
        raise InputError(f"the reference asset {reference} costs 1, but its bounds or previous price say otherwise")
    bids, asks, neighbours = defaultdict(list), defaultdict(list), defaultdict[str, set[str]](set)
    for order in book.orders.values():
        for name in order.instruments:
            neighbours[name].update(order.instruments)
        if (swap := swap_of(order, book)).pair and 0 < swap.rate < math.inf:
            bought, sold = swap.pair
            bids[bought].append((sold, swap.rate))
            asks[sold].append((bought, 1 / swap.rate))

    # CoW's prices are loose hints, so they only set the scale of tokens that nothing else does.
    trusted = book.terms.protocol != "cow"
    bounds: Bounds = {reference: (1.0, 1.0)}
    for name, listing in listings.items():
        if min(x for x in (listing.high, listing.previous, 1) if x is not None) <= 0:
            raise InputError(f"{name}: a price in a batch is above 0, so its upper bound and previous price must be")
        previous = listing.previous if trusted else None
        if name != reference and (previous or (listing.low and listing.low > 0 and listing.high)):
            bounds[name] = _declared(book, name, *((previous / 2, previous * 2) if previous else (0, 0)))
    centres = {name: math.sqrt(low * high) for name, (low, high) in bounds.items()}

    def limits(name: str) -> tuple[list[float], list[float]]:
        buying, selling = ([rate * centres[x] for x, rate in side[name] if x in centres] for side in (bids, asks))
        return buying, selling

    derived = sorted(listings.keys() - bounds.keys())
    while missing := [name for name in derived if name not in centres]:
        if found := {name: _meeting(*known) for name in missing if any(known := limits(name))}:
            centres.update(found)
            continue
        anchor = max(missing, key=lambda name: (listings[name].previous is not None, len(neighbours[name])))
        centre = listings[anchor].previous or listings[anchor].high or (listings[anchor].low or 0) * 2 or 1.0
        centres[anchor], bounds[anchor] = centre, _declared(book, anchor, centre / 2, centre * 2)
    for name in derived:
        if name not in bounds:
            centre, reach = centres[name], 1 if book.terms.protocol == "gnosis" else _REACH
            near = [min(max(x, centre / reach), centre * reach) for side in limits(name) for x in side]
            bounds[name] = _declared(book, name, min(near) / 2, max(near) * 2)

    linked, queue = {reference}, [reference]
    for name in queue:
        queue += neighbours[name] - linked
        linked |= neighbours[name]
    return bounds, derived, [name for name in listings if name not in linked]


def _declared(book: Book, name: str, low: float, high: float) -> tuple[float, float]:
    """The declared bounds, with these where one is missing. A lower bound of 0 is a millionth of the upper."""
    listing = book.listings[name]
    top = listing.high or max(high, 2 * (listing.low or 0))
    if listing.low is None:
        return min(low, top / 2), top
    return listing.low if listing.low > 0 else min(top * 1e-6, low or top), top


def _meeting(bids: list[float], asks: list[float]) -> float:
    """The price at which the most bids and asks can be paired off, or else the best that one side offers."""
    bids, asks = sorted(bids, reverse=True), sorted(asks)
    if not bids or not asks:
        return (bids or asks)[0]
    last = max(sum(bid >= ask for bid, ask in zip(bids, asks)) - 1, 0)
    return statistics.geometric_mean([bids[last], asks[last]])
