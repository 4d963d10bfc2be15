"""A book is smaller when orders that are alike are one order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from optdsl.base.numbers import exact
from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.rules.pro_rata import ProRata, ProRataTies
from optdsl.solvers.engine import Engine
from optdsl.words.part import Part
from optdsl.words.search import Search, Shortlist

_FEWEST = 200
"""A smaller book is modelled in no time."""
_WORTHWHILE = 0.9
"""With more than this share of the orders left, a second book costs more than the smaller model saves."""


class Pooling(Search):
    """Model orders that differ only in size as one, and share its fill pro rata, if the rules would."""

    def shortlist(self, book: Book, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        # A condition of the book selects its orders again from the pooled ones.
        blind = all(vars(type(part)).get("poolable") for part in (*parts, *book.conditions))
        if len(book.orders) < _FEWEST or any(order.against for order in book.orders.values()):
            return None
        if not blind or not {ProRata, ProRataTies} & set(map(type, parts)):
            return None
        alone = {order.id for _, _, orders in book.all_conditions() for order in orders}
        alike: dict[object, list[Order]] = defaultdict(list)
        for order in book.orders.values():
            alike[order.id if order.id in alone else (order.side, order.legs, order.limit)].append(order)
        if len(alike) > _WORTHWHILE * len(book.orders):
            return None
        pools = {own[0].id: own for own in alike.values() if len(own) > 1}
        sizes = {id: sum(exact(order.quantity) for order in own) for id, own in pools.items()}
        return Shortlist([own[0].id for own in alike.values()], {}, pools, sizes)
