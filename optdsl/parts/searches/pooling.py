"""A book is smaller when orders that share one fate are one order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.orders import Order
from optdsl.market.price_caps import can_be_met, takes_any_price
from optdsl.market.roles import Role
from optdsl.model.words.part import Part, guarantees
from optdsl.model.words.search import Search, Shortlist
from optdsl.parts.rules.priority import Priority
from optdsl.parts.searches.merit_order import far_steps

_FEWEST = 200
"""A smaller book is modelled in no time."""
_WORTHWHILE = 0.9
"""With more than this share of the orders left, a second book costs more than the smaller model saves."""


class Pooling(Search):
    """Model orders that differ only in size as one, and share its fill pro rata, if the rules would.

    Steps far from any price at which their market could clear are one order too if they are sure to fill, and are left
    out if they are sure not to.
    """

    def _shortlist(self, basis: Basis, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        book = basis.book
        # A condition of the book selects its orders again from the pooled ones.
        blind = all(part.poolable for part in parts) and all(condition.poolable for condition in book.conditions)
        if len(book.orders) < _FEWEST or any(order.against for order in book.orders.values()):
            return None
        if not blind or not any(guarantees(part, Role.PRO_RATA) for part in parts):
            return None

        alone = {order.id for _, _, orders in book.all_conditions() for order in orders}
        far = far_steps(basis, parts, alone)
        if not any(Role.LIMITS in part.provides for part in parts):
            alone |= _past_bounds(book)
        alike: dict[object, list[Order]] = defaultdict(list)
        for order in book.orders.values():
            if order.id in alone:
                alike[order.id].append(order)
            elif order.id in far.full:
                alike[order.side, order.legs[0][0].label].append(order)
            elif order.id not in far.idle:
                alike[order.side, order.legs, order.limit].append(order)
        if len(alike) > _WORTHWHILE * len(book.orders):
            return None

        pools = {orders[0].id: orders for orders in alike.values() if len(orders) > 1}
        return Shortlist(
            [orders[0].id for orders in alike.values()],
            {},
            pools,
            sizes={id: math.fsum(order.size for order in orders) for id, orders in pools.items()},
            limits={id: _mean_limit(orders) for id, orders in pools.items() if id in far.full},
            void_without=Priority.relaxations if far.full or far.idle else (),
        )


def _past_bounds(book: Book) -> set[str]:
    """Market orders, and those with a limit past the declared bounds. A welfare's pricing may have to name each."""
    ids = set()
    for order in book.orders.values():
        if takes_any_price(order, book.listings) or not can_be_met(order, book.listings):
            ids.add(order.id)
    return ids


def _mean_limit(orders: list[Order]) -> float:
    """The limit at which their sum, filled in full, is worth what they are."""
    limits = [float(order.limit or 0) for order in orders]
    sizes = [order.size for order in orders]
    mean = math.fsum(limit * size for limit, size in zip(limits, sizes)) / math.fsum(sizes)
    return min(max(mean, min(limits)), max(limits))
