"""A batch too large to model within its time limit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from optdsl.market.book import Book
from optdsl.market.crossings import Offer, crossing, offers_of
from optdsl.solvers.engine import Engine
from optdsl.words.objective import Stage
from optdsl.words.part import Part
from optdsl.words.search import Search, Shortlist

_ORDERS_A_SECOND = 200
"""Building a model of so many leaves most of a second for the search. Without settling, thrice as many do."""
_ALWAYS = 1000


class Contenders(Search):
    """Under a time limit, model only the orders of a large batch that few others beat in both limit and size."""

    needs = ("values",)

    def shortlist(self, book: Book, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        room = max(_ORDERS_A_SECOND * (1 if book.terms.protocol else 3) * engine.clock.left, _ALWAYS)
        # A user's part, or a condition on several orders, may speak of any order.
        own = all(type(part).__module__.startswith("optdsl.") and not isinstance(part, Stage) for part in parts)
        if len(book.orders) <= room or not own or book.conditions or book.terms.min_fill or not book.terms.reference:
            return None
        offers, pairs = offers_of(book), defaultdict[tuple[str, str], list[Offer]](list)
        for ring in crossing(offers).values():
            pairs[ring[0].bought, ring[0].sold].append(ring[0])
        beaten_by = {}
        for ladder in pairs.values():
            sizes = np.array([_size(offer, book) for offer in ladder])
            beaten_by.update({offer.id: int((sizes[:k] >= sizes[k]).sum()) for k, offer in enumerate(ladder)})
        kept = set(sorted(beaten_by, key=beaten_by.__getitem__)[: int(room)])
        return Shortlist([id for id in book.orders if id in kept], {}, proved=False)


def _size(offer: Offer, book: Book) -> float:
    """The units that it can sell. Funds that its account has yet to buy do not count."""
    if book.balances is not None and not book.balances.get(book.orders[offer.id].account or "", {}).get(offer.sold):
        return 0.0
    return offer.most.get(offer.sold) or offer.most.get(offer.bought, 0) * math.exp(offer.rate)
