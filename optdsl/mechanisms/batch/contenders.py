"""A batch too large to model within its time limit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.listings import Listing
from optdsl.market.roles import Need, Role
from optdsl.market.swaps.crossings import Offer, crossing, offers_of
from optdsl.market.swaps.layout import Layout
from optdsl.market.swaps.price_ranges import AssetRanges, Bounds
from optdsl.mechanisms.batch.held_prices import HeldPrices
from optdsl.mechanisms.batch.hull import BatchHull, has_hull
from optdsl.mechanisms.batch.protocols.most_score import MostScore
from optdsl.mechanisms.batch.protocols.whole_units import WholeUnits
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, guarantees, is_like
from optdsl.model.words.search import Search, Shortlist
from optdsl.parts.objectives.volume import MostValue
from optdsl.parts.rules.balance import Fee
from optdsl.parts.rules.caps import MaxOrders, MinAmount
from optdsl.parts.rules.funds import Funds
from optdsl.util.errors import SolverError

_ORDERS_A_SECOND = 200
"""Building a model of so many leaves most of a second for the search. Without settling, thrice as many do."""
_ALWAYS = 1000
_TO_BOUND = 5e-4
"""The seconds for each order that must be left, for a bound to be worth its time."""
_ON_ANY_ORDERS = (Fee, Funds, HeldPrices, MaxOrders, MinAmount, WholeUnits, MostValue, MostScore)
"""Parts that cannot be pooled, but name no order."""


class Contenders(Search):
    """Under a time limit, model only the orders of a large batch that few others beat in both limit and size."""

    needs = (Need.VALUES,)

    def _shortlist(self, basis: Basis, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        book = basis.book
        room = max(_ORDERS_A_SECOND * (1 if book.terms.protocol else 3) * engine.clock.left, _ALWAYS)
        # A user's part, or a condition on several orders, may speak of any order.
        own = all(part.poolable or is_like(part, *_ON_ANY_ORDERS) for part in parts)
        if len(book.orders) <= room or not own or book.conditions or book.terms.min_fill or not book.terms.reference:
            return None
        offers = offers_of(book)
        pairs = defaultdict[tuple[str, str], list[Offer]](list)
        for ring in crossing(offers).values():
            pairs[ring[0].bought, ring[0].sold].append(ring[0])
        beaten_by = {}
        for ladder in pairs.values():
            sizes = np.array([_size(offer, book) for offer in ladder])
            beaten_by.update({offer.id: int((sizes[:k] >= sizes[k]).sum()) for k, offer in enumerate(ladder)})
        kept = set(sorted(beaten_by, key=beaten_by.__getitem__)[: int(room)])
        ids = [id for id in book.orders if id in kept]
        bound = None
        ranges = AssetRanges(book)
        roles = {role for part in parts for role in part.provides if guarantees(part, role)}
        first = next(part for part in parts if isinstance(part, Objective))
        if {Role.BALANCE, Role.LIMITS} <= roles and is_like(first, MostValue):
            bound = _bound(book, ranges, roles, engine.apart())
        return Shortlist(ids, {}, bound=bound, proved=False, listings=_pinned(book, ranges.bounds))


def _pinned(book: Book, bounds: Bounds) -> dict[str, Listing]:
    """The whole book's bounds on prices, which fewer orders must not change."""
    return {name: replace(own, low=bounds[name][0], high=bounds[name][1]) for name, own in book.listings.items()}


def _bound(book: Book, ranges: AssetRanges, implied: set[Role], engine: Engine) -> float | None:
    """The most value that the hull of all the orders allows, if there is time for it."""
    if engine.clock.left < len(book.orders) * _TO_BOUND or not has_hull(layout := Layout(book, implied, ranges=ranges)):
        return None
    low, high = (np.array([ends[name] for name in book.listings]) for ends in (layout.low, layout.high))
    hull = BatchHull(layout, low, high, dict.fromkeys(book.orders, 1.0))
    with suppress(SolverError), engine.clock.within(engine.clock.left / 3):
        found = engine.rough().solve(hull.form, hull.objective, warm=False)
        if found.status == "optimal":
            return found.value * layout.value_unit
        return None
    return None


def _size(offer: Offer, book: Book) -> float:
    """The units that it can sell. Funds that its account has yet to buy do not count."""
    if book.balances is not None and not book.balances.get(book.orders[offer.id].account or "", {}).get(offer.sold):
        return 0.0
    return offer.most.get(offer.sold) or offer.most.get(offer.bought, 0) * math.exp(offer.rate)
