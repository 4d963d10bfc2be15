"""A batch too large to model within its time limit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.listings import Listing
from optdsl.market.roles import Need, Role
from optdsl.market.swaps.crossings import Offer, best_rings, offers_of
from optdsl.market.swaps.layout import Layout
from optdsl.market.swaps.price_ranges import AssetRanges
from optdsl.market.swaps.spans import Bounds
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

_ORDERS_A_SECOND = 600
"""Building a model of so many leaves most of a second for the search."""
_TOKEN_ORDERS_A_SECOND = 200
"""The same for a token batch, which must also be settled in whole units."""
_ALWAYS = 1000
"""So many orders are modelled however short the time."""
_TO_BOUND = 5e-4
"""The seconds for each order that must be left, for a bound to be worth its time."""
_ON_ANY_ORDERS = (Fee, Funds, HeldPrices, MaxOrders, MinAmount, WholeUnits, MostValue, MostScore)
"""Parts that cannot be pooled, but name no order."""


class Contenders(Search):
    """Under a time limit, model only the orders of a large batch that few others beat in both limit and size."""

    needs = (Need.VALUES,)

    def _shortlist(self, basis: Basis, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        book = basis.book
        pace = _TOKEN_ORDERS_A_SECOND if book.terms.protocol else _ORDERS_A_SECOND
        room = max(pace * engine.clock.left, _ALWAYS)
        if len(book.orders) <= room or not _may_drop_orders(book, parts):
            return None

        beaten_by = _beaten_by(book)
        kept = set(sorted(beaten_by, key=beaten_by.__getitem__)[: int(room)])
        ids = [id for id in book.orders if id in kept]
        ranges = AssetRanges(book)
        bound = _bound(book, ranges, parts, engine)
        return Shortlist(ids, {}, bound=bound, proved=False, listings=_pinned(book, ranges.bounds))


def _may_drop_orders(book: Book, parts: Sequence[Part]) -> bool:
    """A user's part, a condition on several orders, or a least fill may need any order."""
    if book.conditions or book.terms.min_fill or not book.terms.reference:
        return False
    return all(part.poolable or is_like(part, *_ON_ANY_ORDERS) for part in parts)


def _beaten_by(book: Book) -> dict[str, int]:
    """For each order that could trade, how many on its pair come before it by limit, and are at least as large."""
    ladders = defaultdict[tuple[str, str], list[Offer]](list)
    for ring in best_rings(offers_of(book)).values():
        offer = ring[0]
        ladders[offer.bought, offer.sold].append(offer)

    counts = {}
    for ladder in ladders.values():
        sizes = np.array([_size(offer, book) for offer in ladder])
        for k, offer in enumerate(ladder):
            counts[offer.id] = int(np.count_nonzero(sizes[:k] >= sizes[k]))
    return counts


def _size(offer: Offer, book: Book) -> float:
    """The units that it can sell. Funds that its account has yet to buy do not count."""
    if book.balances is not None:
        held = book.balances.get(book.orders[offer.id].account or "", {})
        if not held.get(offer.sold):
            return 0.0
    return offer.most.get(offer.sold) or offer.most.get(offer.bought, 0) * math.exp(offer.rate)


def _pinned(book: Book, bounds: Bounds) -> dict[str, Listing]:
    """The whole book's bounds on prices, which fewer orders must not change."""
    listings = {}
    for name, listing in book.listings.items():
        low, high = bounds[name]
        listings[name] = replace(listing, low=low, high=high)
    return listings


def _guaranteed_roles(parts: Sequence[Part]) -> set[Role]:
    roles: set[Role] = set()
    for part in parts:
        roles.update(role for role in part.provides if guarantees(part, role))
    return roles


def _bound(book: Book, ranges: AssetRanges, parts: Sequence[Part], engine: Engine) -> float | None:
    """The most value that the hull of all the orders allows, if that bounds the first stage and there is time."""
    roles = _guaranteed_roles(parts)
    first_stage = next(part for part in parts if isinstance(part, Objective))
    if not {Role.BALANCE, Role.LIMITS} <= roles or not is_like(first_stage, MostValue):
        return None
    if engine.clock.left < len(book.orders) * _TO_BOUND:
        return None
    layout = Layout(book, roles, ranges=ranges)
    if not has_hull(layout):
        return None

    low = np.array([layout.low[name] for name in layout.names])
    high = np.array([layout.high[name] for name in layout.names])
    hull = BatchHull(layout, low, high, dict.fromkeys(book.orders, 1.0))
    try:
        with engine.clock.within(engine.clock.left / 3):
            found = engine.apart().rough().solve(hull.form, hull.objective, warm=False)
    except SolverError:
        return None
    if found.status != "optimal":
        return None
    return found.value * layout.value_unit
