"""What several pricings require of a book."""

from __future__ import annotations

from optdsl.market.book import Book
from optdsl.util.errors import InputError


def require_limits(book: Book, pricing: str) -> None:
    for order in book.orders.values():
        if order.limit is None:
            raise InputError(f"order {order.id!r} needs a limit, since the pricing is {pricing}")


def require_owners(book: Book) -> None:
    """An order with no account is its own, under its id. Merged with an account, it would change what both pay."""
    accounts = {order.account for order in book.orders.values()}
    for id, order in book.orders.items():
        if not order.account and id in accounts:
            raise InputError(f"order {id!r} has no account, and another order's account has that name: give it one")
