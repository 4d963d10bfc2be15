"""How far apart the numbers of a book may lie. Further out, a float cannot hold a small order beside a large one."""

from __future__ import annotations

import statistics
from collections.abc import Mapping

from optdsl.market.book import Book
from optdsl.util.errors import InputError
from optdsl.util.tolerances import DUST

SIZES = 1e15
"""The most that one order's size may be, as a multiple of another's or of a lot."""
EAGER_LIMITS = 1e9
"""The most that a bid may be above 0, or an ask below, as a multiple of the book's median limit. It may set a price."""
STUB_LIMITS = 1e15
"""The same for an ask above 0, or a bid below."""


def require_in_range(book: Book) -> None:
    """Refuse a book of orders in units whose sizes or limits lie too far apart."""
    sizes = {order.id: order.size for order in book.orders.values() if order.quantity}
    require_sizes_in_range(sizes, "size")
    if book.terms.lot and sizes:
        largest = max(sizes, key=sizes.__getitem__)
        if sizes[largest] > SIZES * (1 + DUST) * book.terms.lot:
            raise InputError(
                f"order {largest!r} has the size {sizes[largest]:g}, which is over {SIZES:g} lots: "
                "so many cannot be cleared exactly. Cut it down to what could trade, or use a larger lot"
            )
    _require_limits_in_range(book)


def _require_limits_in_range(book: Book) -> None:
    limits = {order.id: abs(float(order.limit)) for order in book.orders.values() if order.limit}
    if not limits:
        return
    median = statistics.median_high(limits.values())
    if max(limits.values()) <= EAGER_LIMITS * median:
        return

    for id, limit in limits.items():
        order = book.orders[id]
        is_eager = order.sign * (order.limit or 0) > 0
        most = EAGER_LIMITS if is_eager else STUB_LIMITS
        if limit > most * (1 + DUST) * median:
            at_median = [other for other in limits if limits[other] == median]
            raise InputError(
                f"order {id!r} has a limit of {limit:g} in size, and order {at_median[0]!r} the median limit, "
                f"{median:g}: one over {most:g} times that cannot be cleared exactly. "
                "Give an order that takes any price no limit, and cancel one that is not meant to trade"
            )


def require_sizes_in_range(sizes: Mapping[str, float], what: str) -> None:
    """`sizes` are by order id, and above 0. `what` names their measure."""
    if not sizes:
        return
    largest = max(sizes, key=sizes.__getitem__)
    smallest = min(sizes, key=sizes.__getitem__)
    if sizes[largest] > SIZES * (1 + DUST) * sizes[smallest]:
        raise InputError(
            f"order {largest!r} has the {what} {sizes[largest]:g}, and order {smallest!r} {sizes[smallest]:g}: "
            f"orders over {SIZES:g} times apart cannot be cleared exactly. "
            "Cut the large one down to what could trade, or cancel the small one"
        )
