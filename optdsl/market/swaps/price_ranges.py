"""Bounds on the prices of a batch: as declared, or else from the previous prices, or else from the orders.

Only orders that could trade have a say, and each by its size. A token file's prices are hints: a range around one is
widened where it would keep such orders apart.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property

from optdsl.market.book import Book
from optdsl.market.swaps.crossings import Offer, Ring, clashes, crossing, offers_of
from optdsl.market.swaps.depth import Depth
from optdsl.util.errors import InputError
from optdsl.util.tables import cell, some

Bounds = dict[str, tuple[float, float]]
_BELOW = 1e4
_ABOVE = 100.0
"""Derived bounds cover the limits that lie within these factors of where the most value trades."""
_SLIGHT = 1e-4
"""An order this small beside what trades moves no bound."""
_OPEN = 1e-6
"""A lower bound of 0 becomes this share of the upper."""


class AssetRanges:
    def __init__(self, book: Book) -> None:
        self.book = book
        self.reference = book.terms.reference or ""
        terms = book.terms
        self.bounds: Bounds = {}
        self.derived: list[str] = []
        self.widened: list[str] = []
        """The assets whose hints were too far from their orders."""
        if not book.listings:
            return
        own = book.listings[self.reference]
        if not (own.low or 0) <= 1 <= (1 if own.high is None else own.high) or own.previous not in (None, 1):
            raise InputError(
                f"the reference asset {self.reference} costs 1, but its bounds or previous price say otherwise"
            )
        self.bounds[self.reference] = (1.0, 1.0)
        self._hinted = bool(terms.protocol and not terms.fluctuation)
        for name, listing in book.listings.items():
            if min(x for x in (listing.high, listing.previous, 1) if x is not None) <= 0:
                raise InputError(
                    f"{name}: a price in a batch is above 0, so its upper bound and previous price must be"
                )
            previous = None if self._hinted else listing.previous
            factor = terms.fluctuation or 2
            if name != self.reference and (previous or (listing.low and listing.low > 0 and listing.high)):
                self.bounds[name] = self._declared(
                    name, *((previous / factor, previous * factor) if previous else (0, 0))
                )
        open_ = sorted(book.listings.keys() - self.bounds.keys())
        if open_:
            self._derive(open_)

    @cached_property
    def _offers(self) -> list[Offer]:
        return offers_of(self.book)

    @cached_property
    def _rings(self) -> dict[str, Ring]:
        return crossing(self._offers)

    @cached_property
    def unlinked(self) -> list[str]:
        """The assets that no order links to the reference."""
        neighbours = defaultdict[str, set[str]](set)
        for order in self.book.orders.values():
            for name in order.instruments:
                neighbours[name].update(order.instruments)
        linked = {self.reference}
        queue = [self.reference]
        for name in queue:
            queue += neighbours[name] - linked
            linked |= neighbours[name]
        return [name for name in self.book.listings if name not in linked]

    def _declared(self, name: str, low: float, high: float) -> tuple[float, float]:
        """The declared bounds, with these where one is missing."""
        listing = self.book.listings[name]
        least = self.book.terms.min_price or 0
        top = listing.high or max(high, 2 * (listing.low or 0), 2 * least * (high < least))
        if listing.low is None:
            low = low if listing.high is None else min(low, top / 2)
        else:
            low = listing.low if listing.low > 0 else min(top * _OPEN, low or top)
        if least > top:
            raise InputError(f"{name} must cost at least {least:g}, which is above its upper bound")
        return max(low, least), top

    def _derive(self, open_: list[str]) -> None:
        """Outward from the known prices, and then once more for each asset, now that all its neighbours have one."""
        live = defaultdict[str, list[Offer]](list)
        quoted = defaultdict[str, list[Offer]](list)
        for offer in self._offers:
            for name in (offer.bought, offer.sold):
                (live if offer.id in self._rings else quoted)[name].append(offer)
        firm = dict(self.bounds)
        centres = {name: math.sqrt(low * high) for name, (low, high) in self.bounds.items()}
        spans: dict[str, list[float]] = {}
        while missing := [name for name in open_ if name not in centres]:
            depths = {name: Depth.of(name, live[name], centres) for name in missing}
            tied = {name: depth for name, depth in depths.items() if depth.limits}
            ready = {name: depth for name, depth in tied.items() if depth.meeting()[1]}
            if not ready and (paid := self._paid_for(tied, live, centres)):
                spans.update(paid)
            elif ready := ready or tied:
                spans.update({name: self._placed(name, depth, firm, centres) for name, depth in ready.items()})
            else:
                name = max(missing, key=lambda name: (self._anchor(name, quoted, centres)[0], len(live[name])))
                spans[name] = self._anchor(name, quoted, centres)[1]
            centres.update({name: span[0] for name, span in spans.items()})
        for name in open_:
            depth = Depth.of(name, live[name], centres)
            if depth.meeting()[1]:
                spans[name] += self._placed(name, depth, firm, centres, spans[name])
            self.bounds[name] = self._declared(name, min(spans[name]) / 2, max(spans[name]) * 2)
            hint = self._hint(name)
            self.derived += [name] * (hint is None)
            self.widened += [name] * (hint is not None and set(spans[name]) != {hint})

    def _paid_for(
        self, tied: Mapping[str, Depth], live: Mapping[str, list[Offer]], known: Mapping[str, float]
    ) -> dict[str, list[float]]:
        """Tokens that so far have only bids: the price at which those pay for all that is on sale, if the ring allows.

        Taking the bids' limits would multiply their slack along a ring of loose orders.
        """
        prices = {}
        for name, depth in tied.items() if self.book.terms.protocol else ():
            supply = sum(offer.most.get(name, 0) for offer in live[name] if offer.sold == name)
            if supply and (limit := depth.usual(0)) and not self._hint(name):
                bids = (offer for offer in live[name] if offer.bought == name and offer.sold in known)
                least = min(known[o.sold] * math.exp(-min(_slack_behind(self._rings[o.id]), 500)) for o in bids)
                fair = sum(quote.worth(limit) for quote in depth.bids) / supply
                prices[name] = [min(max(fair, least), limit)]
        return prices

    def _hint(self, name: str) -> float | None:
        """CoW's prices are too loose to start from. They only set the scale of tokens that nothing else does."""
        if self.book.terms.protocol != "cow":
            return self.book.listings[name].previous
        return None

    def _anchor(
        self, name: str, quoted: Mapping[str, list[Offer]], known: Mapping[str, float]
    ) -> tuple[int, list[float]]:
        """Prices for an asset that no trade ties to the known ones, and how much they are to be trusted."""
        listing = self.book.listings[name]
        depth = Depth.of(name, quoted[name], known)
        if listing.previous:
            return 2, [listing.previous]
        sides = ([quote.limit for quote in side if 0 < quote.limit < math.inf] for side in depth)
        best = sorted(((-len(limits), pick(limits)) for limits, pick in zip(sides, (max, min)) if limits))
        if best:  # of two sides that are far apart, one is only stubs
            return 1, [limit for _, limit in best if 1 / _ABOVE < limit / best[0][1] < _ABOVE]
        return 0, [listing.high or (listing.low or 0) * 2 or 1.0]

    def _placed(
        self, name: str, depth: Depth, firm: Bounds, known: Mapping[str, float], so_far: list[float] | None = None
    ) -> list[float]:
        """Prices that its range must cover, with the most likely first."""
        hint = self._hint(name)
        (price, value) = depth.meeting()
        if hint or (so_far and self.book.terms.protocol == "gnosis"):
            return _near_hint(so_far or [hint or 0], depth)
        centre = price if value else depth.usual(0) or depth.usual(1) or 1.0
        span = [centre]
        for quote in () if self.book.terms.protocol == "gnosis" else (*depth.bids, *depth.asks):
            if (
                0 < quote.limit < math.inf
                and quote.worth(centre) > _SLIGHT * value
                and (value or quote.limit == centre)
            ):
                # Against an asset with bounds of its own, a limit moves with that price. The range is doubled later.
                low, high = (end / known[quote.other] for end in firm.get(quote.other, [known[quote.other]] * 2))
                limit = min(max(quote.limit, centre / _BELOW), centre * _ABOVE)
                span += [limit * min(2 * low, 1), limit * max(high / 2, 1)]
        return span

    def apart(self, fills: Mapping[str, float]) -> Iterator[str]:
        """Where a bound from a previous price keeps orders from trading, though their limits cross."""
        listings = self.book.listings
        kept = defaultdict[tuple[str, int], dict[str, None]](dict)
        moving = {n for n, x in listings.items() if x.previous and n != self.reference and not self._hinted}
        ends = {
            (name, end) for name in moving for end in (0, 1) if (listings[name].low, listings[name].high)[end] is None
        }
        for id, ring in self._rings.items() if ends else ():
            for pair in () if fills[id] else clashes(ring, self.bounds):
                for bound in ends & {(name, end) for end, name in enumerate(pair)}:
                    kept[bound].update(dict.fromkeys(offer.id for offer in ring))
        for (name, end), ids in sorted(kept.items()):
            orders = some(list(ids), 6)
            yield (
                f"The price of {name} may {'rise' if end else 'fall'} only to {cell(self.bounds[name][end])}, by its "
                f"previous price and the fluctuation. That keeps orders apart whose limits cross: {orders}."
            )


def _slack_behind(ring: Ring) -> float:
    """How far, in logs, the rest of a ring lets the price of what its first order buys fall below what it sells."""
    return sum(offer.rate for offer in ring[1:])


def _near_hint(span: list[float], depth: Depth) -> list[float]:
    """The span, with the price at which the orders meet. That comes first if orders that it shuts out add value."""
    low = min(span) / 2
    high = max(span) * 2
    inside = Depth([q for q in depth.bids if q.limit >= low], [q for q in depth.asks if q.limit <= high])
    price, value = depth.meeting()
    if value > (1 + 10 * _SLIGHT) * inside.meeting([low, high])[1]:
        return [price, *span]
    if value:  # Gnosis marks down an order that is left half filled, so the price must be free to clear the market
        if 1.5 * low < price < high / 1.1:
            return span
        return [*span, min(max(price, low / _BELOW), high * _BELOW)]
    bid = depth.usual(0)
    ask = depth.usual(1)
    if bid and bid < low:
        return [bid, *span]
    if ask and ask > high:
        return [ask, *span]
    return span
