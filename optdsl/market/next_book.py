"""From one auction to the next."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.listings import Origin
from optdsl.market.orders import Condition, Order, Outcome
from optdsl.util.errors import InputError
from optdsl.util.numbers import exact, plain, tidy
from optdsl.util.tolerances import DUST, WIDE


def carry_over(clearing: Clearing) -> Book:
    """The book for the next auction: what is left of each order, with the clearing prices as the previous ones."""
    old = clearing.book
    outcome = clearing.outcome()
    if old.terms.protocol:
        raise InputError("a token batch has no next book: its protocol keeps the orders and balances")

    book = old.copy()
    book.origin = Origin(underlying=old.origin.underlying, expiry=old.origin.expiry)
    gone: set[str] = set()
    for _, condition, orders in old.all_conditions():
        gone.update(order.id for order in condition.cancels(orders, outcome))
    book.conditions = _unmet(condition.carried(condition.select(old.orders), outcome) for condition in old.conditions)

    largest_size = _largest_size_for_dust(clearing)
    for id, order in old.orders.items():
        fill = clearing.fills[id]
        is_full = fill and order.size - fill <= DUST * min(order.size, largest_size)
        if is_full or order.duration == "one_auction":
            gone.add(id)
        elif fill:
            _take_off_fill(book, order, outcome)
    book.cancel(*_with_dependents(gone, book.conditions))

    _carry_prices(book, clearing)
    _carry_balances(book, old, outcome)
    return book


def _unmet(carried: Iterable[Condition | None]) -> list[Condition]:
    return [condition for condition in carried if condition is not None]


def _largest_size_for_dust(clearing: Clearing) -> float:
    """Dust is judged against no size above this: what is left of a large order may be all that a small one needs."""
    if clearing.by_value:  # the sizes are in different assets, and cannot be compared
        return math.inf
    sizes = (order.size for order in clearing.book.orders.values() if order.quantity)
    return WIDE * min(sizes, default=0)


def _take_off_fill(book: Book, order: Order, outcome: Outcome) -> None:
    left = plain(exact(order.quantity) - exact(outcome.fills[order.id]))
    if not isinstance(left, int):
        left = tidy(left)
    conditions = _unmet(condition.carried([order], outcome) for condition in order.conditions)
    book.amend(order.id, quantity=left, conditions=conditions)


def _with_dependents(ids: set[str], conditions: list[Condition]) -> set[str]:
    """These orders, and all that cannot stay in the book without them."""
    while True:
        dependents: set[str] = set()
        for condition in conditions:
            dependents.update(condition.dependents(ids))
        if dependents <= ids:
            return ids
        ids = ids | dependents


def _carry_prices(book: Book, clearing: Clearing) -> None:
    for name, price in clearing.prices.items():
        if name in book.listings:
            book.listings[name] = replace(book.listings[name], previous=price)
    for name, instrument in clearing.created.items():
        book.declare(instrument, name, previous=clearing.prices[name])


def _carry_balances(book: Book, old: Book, outcome: Outcome) -> None:
    balances = book.balances
    if balances is None:
        return
    changed = set()
    for id, received in outcome.received.items():
        account = old.orders[id].account or ""
        funds = balances.setdefault(account, {})
        for name, units in received.items():
            funds[name] = funds.get(name, 0) + units
            changed.add((account, name))

    # An account may sell what a later order of its own buys. So only its total is kept from rounding to below 0.
    for account, name in changed:
        balances[account][name] = max(balances[account][name], 0)
