"""The prices that a batch's range must cover, for an asset whose bounds are not known: its span.

Prices are placed outward from those that are known. An asset is placed where its bids and asks against the placed
assets meet. Only orders that could trade have a say, and each by its size. A token file's prices are hints: a span
starts at one, and is widened where it would keep such orders apart.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from optdsl.market.book import Book
from optdsl.market.swaps.crossings import Offer, OfferRing
from optdsl.market.swaps.depth import Depth

Bounds = dict[str, tuple[float, float]]
Span = list[float]
"""Prices that a range must cover, with the most likely first."""

_BELOW = 1e4
_ABOVE = 100.0
"""A span covers the limits that lie within these factors of where the most value trades."""
_SLIGHT = 1e-4
"""An order this small beside what trades moves no bound."""
_MOST_SLACK = 500
"""In logs. Much more would take a price to 0 as a float."""


class _Trust(IntEnum):
    """Where the price of an asset that nothing trades with comes from. A later one is the better."""

    GUESS = 0
    QUOTES = 1
    PREVIOUS_PRICE = 2


class _Anchor(NamedTuple):
    trust: _Trust
    span: Span


def range_around(span: Span) -> tuple[float, float]:
    """A range leaves a factor of 2 to spare at each end."""
    return min(span) / 2, max(span) * 2


def price_hint(book: Book, name: str) -> float | None:
    """CoW's prices are too loose to start from. They only set the scale of tokens that nothing else does."""
    if book.terms.protocol == "cow":
        return None
    return book.listings[name].previous


class Spans:
    """`rings` has the offers that could trade, and `firm` the bounds that are known."""

    def __init__(self, book: Book, offers: list[Offer], rings: Mapping[str, OfferRing], firm: Bounds) -> None:
        self._book = book
        self._rings = rings
        self._firm = firm
        self._centres = {name: math.sqrt(low * high) for name, (low, high) in firm.items()}
        """The most likely price of each asset that has been placed."""
        self._live: dict[str, list[Offer]] = defaultdict(list)
        """By asset, the offers that could trade."""
        self._idle: dict[str, list[Offer]] = defaultdict(list)
        """By asset, the offers that could not."""
        for offer in offers:
            by_asset = self._live if offer.id in rings else self._idle
            by_asset[offer.bought].append(offer)
            by_asset[offer.sold].append(offer)

    def find(self, names: list[str]) -> dict[str, Span]:
        """Outward from the known prices, and then once more for each asset, now that all its neighbours have one."""
        spans: dict[str, Span] = {}
        waiting = names
        while waiting:
            for name, span in self._place_some(waiting).items():
                spans[name] = span
                self._centres[name] = span[0]
            waiting = [name for name in waiting if name not in spans]

        for name in names:
            depth = self._depth(name)
            if depth.meeting().value:
                spans[name] += self._span(name, depth, spans[name])
        return spans

    def _depth(self, name: str) -> Depth:
        return Depth.of(name, self._live[name], self._centres)

    def _place_some(self, waiting: list[str]) -> dict[str, Span]:
        """The spans of those waiting assets that there is the best ground for. There is always at least one."""
        depths = {name: self._depth(name) for name in waiting}
        tied = {name: depth for name, depth in depths.items() if depth.limits}
        if not tied:
            name = max(waiting, key=lambda name: (self._anchor(name).trust, len(self._live[name])))
            return {name: self._anchor(name).span}

        meeting = {name: depth for name, depth in tied.items() if depth.meeting().value}
        if meeting:
            return self._spans(meeting)
        return self._paid_for(tied) or self._spans(tied)

    def _spans(self, depths: Mapping[str, Depth]) -> dict[str, Span]:
        return {name: self._span(name, depth) for name, depth in depths.items()}

    def _span(self, name: str, depth: Depth, so_far: Span | None = None) -> Span:
        is_gnosis = self._book.terms.protocol == "gnosis"
        hint = price_hint(self._book, name)
        if so_far and (hint or is_gnosis):
            return _near_hint(so_far, depth)
        if hint:
            return _near_hint([hint], depth)

        centre, value = depth.meeting()
        if not value:
            centre = depth.usual_bid() or depth.usual_ask() or 1.0
        if is_gnosis:
            return [centre]
        return [centre, *self._limits_around(centre, value, depth)]

    def _limits_around(self, centre: float, value: float, depth: Depth) -> Span:
        """The limits that count, when this much value trades at the centre. If none does, only those at it count."""
        span = []
        for quote in (*depth.bids, *depth.asks):
            is_large = 0 < quote.limit < math.inf and quote.worth(centre) > _SLIGHT * value
            if not is_large or not (value or quote.limit == centre):
                continue
            limit = min(max(quote.limit, centre / _BELOW), centre * _ABOVE)
            if quote.other in self._firm:
                # The limit moves with the other asset's price. `range_around` already allows for a factor of 2.
                low, high = self._firm[quote.other]
                fall = low / self._centres[quote.other]
                rise = high / self._centres[quote.other]
                span += [limit * min(2 * fall, 1), limit * max(rise / 2, 1)]
            else:
                span.append(limit)
        return span

    def _paid_for(self, tied: Mapping[str, Depth]) -> dict[str, Span]:
        """Tokens that so far have only bids: the price at which those pay for all that is on sale, if the ring allows.

        Taking the bids' limits would multiply their slack along a ring of loose orders.
        """
        if not self._book.terms.protocol:
            return {}
        spans = {}
        for name, depth in tied.items():
            supply = sum(offer.most.get(name, 0) for offer in self._live[name] if offer.sold == name)
            if not supply or price_hint(self._book, name):
                continue
            limit = depth.usual_bid()
            if limit:
                fair = sum(quote.worth(limit) for quote in depth.bids) / supply
                spans[name] = [min(max(fair, self._least_price(name)), limit)]
        return spans

    def _least_price(self, name: str) -> float:
        """The lowest price at which the ring behind any of its bids can still trade."""
        least = math.inf
        for offer in self._live[name]:
            if offer.bought == name and offer.sold in self._centres:
                rest_of_ring = self._rings[offer.id][1:]
                slack = sum(other.rate for other in rest_of_ring)
                least = min(least, self._centres[offer.sold] * math.exp(-min(slack, _MOST_SLACK)))
        return least

    def _anchor(self, name: str) -> _Anchor:
        """A span for an asset that no trade ties to the placed ones."""
        listing = self._book.listings[name]
        if listing.previous:
            return _Anchor(_Trust.PREVIOUS_PRICE, [listing.previous])
        span = _best_quotes(Depth.of(name, self._idle[name], self._centres))
        if span:
            return _Anchor(_Trust.QUOTES, span)
        return _Anchor(_Trust.GUESS, [listing.high or (listing.low or 0) * 2 or 1.0])


def _best_quotes(depth: Depth) -> Span:
    """The best bid and the best ask, with that of the side that has more quotes first."""
    sides = []
    for quotes, best_of in ((depth.bids, max), (depth.asks, min)):
        limits = [quote.limit for quote in quotes if 0 < quote.limit < math.inf]
        if limits:
            sides.append((-len(limits), best_of(limits)))
    best = [limit for _, limit in sorted(sides)]
    # Of two sides that are far apart, one is only stubs.
    return [limit for limit in best if 1 / _ABOVE < limit / best[0] < _ABOVE]


def _near_hint(span: Span, depth: Depth) -> Span:
    """The span, with the price at which the orders meet. That comes first if orders that it shuts out add value."""
    low, high = range_around(span)
    price, value = depth.meeting()
    value_inside = depth.reaching(low, high).meeting([low, high]).value
    if value > (1 + 10 * _SLIGHT) * value_inside:
        return [price, *span]

    if value:  # Gnosis marks down an order that is left half filled, so the price must be free to clear the market
        is_well_inside = 1.5 * low < price < high / 1.1
        if is_well_inside:
            return span
        return [*span, min(max(price, low / _BELOW), high * _BELOW)]

    bid = depth.usual_bid()
    ask = depth.usual_ask()
    if bid and bid < low:
        return [bid, *span]
    if ask and ask > high:
        return [ask, *span]
    return span
