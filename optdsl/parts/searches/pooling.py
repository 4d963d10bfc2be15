"""A book is smaller when orders that share one fate are one order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence, Set

from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.orders import Order
from optdsl.market.price_caps import can_be_met, takes_any_price
from optdsl.market.roles import Role
from optdsl.model.words.part import Part, guarantees
from optdsl.model.words.search import Search, Shortlist
from optdsl.parts.rules.priority import Priority
from optdsl.parts.searches.merit_order import FarSteps, far_steps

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
        if len(book.orders) < _FEWEST or not _may_pool(book, parts):
            return None

        alone: set[str] = set()
        for _, _, orders in book.all_conditions():
            alone.update(order.id for order in orders)
        far = far_steps(basis, parts, alone)
        if not any(Role.LIMITS in part.provides for part in parts):
            alone |= _past_bounds(book)
        groups = _with_one_fate(book, alone, far)
        if len(groups) > _WORTHWHILE * len(book.orders):
            return None
        return _shortlist_of(groups, far)


def _may_pool(book: Book, parts: Sequence[Part]) -> bool:
    """Whether nothing can tell like orders apart, and the rules share their fill pro rata."""
    if any(order.against for order in book.orders.values()):
        return False
    # A condition of the book selects its orders again from the pooled ones.
    is_blind = all(part.poolable for part in parts) and all(condition.poolable for condition in book.conditions)
    return is_blind and any(guarantees(part, Role.PRO_RATA) for part in parts)


def _with_one_fate(book: Book, alone: Set[str], far: FarSteps) -> list[list[Order]]:
    """The orders that may trade, in groups that can be modelled as one."""
    groups: dict[object, list[Order]] = defaultdict(list)
    for order in book.orders.values():
        if order.id in alone:
            groups[order.id].append(order)
        elif order.id in far.full:
            atom, _ = order.legs[0]
            groups[order.side, atom.label].append(order)
        elif order.id not in far.idle:
            groups[order.side, order.legs, order.limit].append(order)
    return list(groups.values())


def _shortlist_of(groups: list[list[Order]], far: FarSteps) -> Shortlist:
    """The first order of each group stands for it."""
    pools = {orders[0].id: orders for orders in groups if len(orders) > 1}
    sizes = {}
    limits = {}
    for id, orders in pools.items():
        sizes[id] = math.fsum(order.size for order in orders)
        if id in far.full:
            limits[id] = _mean_limit(orders)

    # The fate of a far step is known only while the better intervals fill in full.
    void_without = Priority.relaxations if far.full or far.idle else ()
    ids = [orders[0].id for orders in groups]
    return Shortlist(ids, details={}, pools=pools, sizes=sizes, limits=limits, void_without=void_without)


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
    return min(max(mean, min(limits)), max(limits))  # rounding must not take it past them
