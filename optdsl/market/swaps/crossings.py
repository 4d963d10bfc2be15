"""Which orders of a batch could trade at some prices: those on a ring whose limits overlap."""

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


Ring = tuple[Offer, ...]
"""Each offer sells what the next one buys."""


def offers_of(book: Book) -> list[Offer]:
    """The orders on one pair that have something to give, from the most generous down."""
    offers = []
    incoming = {(o.account, o.instruments[o.side == "sell"]) for o in book.orders.values() if o.against}
    for order in book.orders.values():
        swap = swap_of(order, book)
        if swap.pair and swap.rate > 0 and order.quantity:
            (bought, sold) = swap.pair
            most = {None if order.by_value else order.instruments[0]: order.size}
            if book.balances is not None:
                held = float(book.balances.get(order.account or "", {}).get(sold, 0))
                if held or (order.account, sold) not in incoming:
                    most[sold] = min(most.get(sold, math.inf), held)
            offers.append(Offer(order.id, bought, sold, min(math.log(swap.rate), _ANY_RATE), most))
    return sorted((offer for offer in offers if min(offer.most.values())), key=lambda offer: (-offer.rate, offer.id))


def crossing(offers: list[Offer]) -> dict[str, Ring]:
    """For each offer that could trade, the ring on which the limits overlap most. The offer itself comes first."""
    onward: dict[str, dict[str, Offer]] = defaultdict(dict)
    for offer in offers:
        onward[offer.bought].setdefault(offer.sold, offer)
    paths = {start: _best_paths(start, onward) for start in list(onward)}
    rings = {}
    for offer in offers:
        back = paths.get(offer.sold, {}).get(offer.bought)
        if back and offer.rate + back[0] >= -ROUNDING:
            rings[offer.id] = (offer, *back[1])
    return rings


def clashes(ring: Ring, bounds: Mapping[str, tuple[float, float]]) -> Iterator[tuple[str, str]]:
    """Each two assets whose bounds keep a ring from trading: the first would have to be lower, or the second higher."""
    for k, first in enumerate(ring):
        total = 0.0
        for offer in (*ring[k:], *ring[:k])[:-1]:
            total += offer.rate
            if math.log(bounds[first.bought][0] / bounds[offer.sold][1]) > total + DUST:
                yield first.bought, offer.sold


def _best_paths(start: str, onward: Mapping[str, Mapping[str, Offer]]) -> dict[str, tuple[float, Ring]]:
    """The most generous path found to each asset. Only the best of each length is extended, and none meets itself."""
    best: dict[str, tuple[float, Ring]] = {}
    front: dict[str, tuple[float, Ring]] = {start: (0.0, ())}
    while front:
        fresh: dict[str, tuple[float, Ring]] = {}
        for at, (total, path) in front.items():
            seen = {start, *(offer.sold for offer in path)}
            for offer in onward.get(at, {}).values():
                if offer.sold not in seen and total + offer.rate > best.get(offer.sold, (-math.inf,))[0] + DUST:
                    best[offer.sold] = fresh[offer.sold] = total + offer.rate, (*path, offer)
        front = fresh
    return best
