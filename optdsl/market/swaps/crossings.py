"""Which orders of a batch could trade at some prices: those on a ring whose limits overlap.

In logs, an order's limit says that the price of what it buys is at most `rate` above the price of what it sells. Round
a ring the prices cancel, so all its orders can trade only if their rates add up to at least 0.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from optdsl.market.book import Book
from optdsl.market.swaps.swap import swap_of
from optdsl.util.tolerances import DUST, ROUNDING

_ANY_RATE = 200.0
"""The log rate that stands for no limit."""


class Offer(NamedTuple):
    """An order on one pair. It trades only if `log p[bought] ≤ rate + log p[sold]`."""

    id: str
    bought: str
    sold: str
    rate: float
    most: Mapping[str | None, float]
    """Caps on what it trades: units of an asset, or under `None` a value."""

    @property
    def limited(self) -> bool:
        return self.rate < _ANY_RATE


OfferRing = tuple[Offer, ...]
"""Each offer sells what the next one buys."""
_Path = tuple[float, OfferRing]
"""The sum of the rates along a chain of offers, and the offers."""
_NO_PATH: _Path = (-math.inf, ())


def offers_of(book: Book) -> list[Offer]:
    """The orders on one pair that have something to give, from the most generous down."""
    balances = book.balances
    incoming = set() if balances is None else _incoming(book)
    offers = []
    for order in book.orders.values():
        swap = swap_of(order, book)
        pair = swap.pair
        if not pair or swap.rate <= 0 or not order.quantity:
            continue
        bought, sold = pair
        counted_in = None if order.by_value else order.instruments[0]
        most = {counted_in: order.size}
        if balances is not None:
            held = float(balances.get(order.account or "", {}).get(sold, 0))
            # An account that holds none may still sell what another of its orders buys.
            if held or (order.account, sold) not in incoming:
                most[sold] = min(most.get(sold, math.inf), held)
        if min(most.values()):
            offers.append(Offer(order.id, bought, sold, min(math.log(swap.rate), _ANY_RATE), most))
    return sorted(offers, key=lambda offer: (-offer.rate, offer.id))


def _incoming(book: Book) -> set[tuple[str | None, str]]:
    """Each account, with each asset that one of its orders on a pair would receive."""
    incoming = set()
    for order in book.orders.values():
        if order.against:
            asset, payment, *_ = order.instruments
            received = asset if order.side == "buy" else payment
            incoming.add((order.account, received))
    return incoming


def best_rings(offers: list[Offer]) -> dict[str, OfferRing]:
    """For each offer that could trade, the ring on which the limits overlap most. The offer itself comes first.

    `offers` must run from the most generous down.
    """
    best_offers: dict[str, dict[str, Offer]] = defaultdict(dict)  # by what they buy, and then by what they sell
    for offer in offers:
        best_offers[offer.bought].setdefault(offer.sold, offer)
    paths = {start: _best_paths(start, best_offers) for start in list(best_offers)}

    rings = {}
    for offer in offers:
        rate_back, way_back = paths.get(offer.sold, {}).get(offer.bought, _NO_PATH)
        if offer.rate + rate_back >= -ROUNDING:
            rings[offer.id] = (offer, *way_back)
    return rings


def clashes(ring: OfferRing, bounds: Mapping[str, tuple[float, float]]) -> Iterator[tuple[str, str]]:
    """Each two assets whose bounds keep a ring from trading: the first would have to be lower, or the second higher."""
    for start, first in enumerate(ring):
        lowest, _ = bounds[first.bought]
        rotated = (*ring[start:], *ring[:start])
        total_rate = 0.0
        for offer in rotated[:-1]:
            total_rate += offer.rate
            _, highest = bounds[offer.sold]
            if math.log(lowest / highest) > total_rate + DUST:
                yield first.bought, offer.sold


def _best_paths(start: str, best_offers: Mapping[str, Mapping[str, Offer]]) -> dict[str, _Path]:
    """The most generous path found to each asset. Only the best of each length is extended, and none meets itself."""
    best: dict[str, _Path] = {}
    front: dict[str, _Path] = {start: (0.0, ())}
    while front:
        improved: dict[str, _Path] = {}
        for asset, (rate, path) in front.items():
            seen = {start, *(offer.sold for offer in path)}
            for offer in best_offers.get(asset, {}).values():
                if offer.sold in seen:
                    continue
                best_rate, _ = best.get(offer.sold, _NO_PATH)
                if rate + offer.rate > best_rate + DUST:
                    longer = (rate + offer.rate, (*path, offer))
                    best[offer.sold] = longer
                    improved[offer.sold] = longer
        front = improved
    return best
