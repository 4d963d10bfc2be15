"""From one auction to the next."""

from __future__ import annotations

import math
from dataclasses import replace

from optdsl.market.book import Book, Origin
from optdsl.market.clearing import Clearing
from optdsl.util.errors import InputError
from optdsl.util.numbers import exact, plain, tidy
from optdsl.util.tolerances import DUST, WIDE


def carry_over(clearing: Clearing) -> Book:
    old = clearing.book
    outcome = clearing.outcome()
    if old.terms.protocol:
        raise InputError("a token batch has no next book: its protocol keeps the orders and balances")
    book = old.copy()
    gone = set[str]()
    book.origin = Origin(underlying=old.origin.underlying, expiry=old.origin.expiry)
    for _, condition, orders in old.all_conditions():
        gone.update(order.id for order in condition.cancels(orders, outcome))
    carried = (condition.carried(condition.select(old.orders), outcome) for condition in old.conditions)
    book.conditions = [condition for condition in carried if condition is not None]
    # What is left of a large order may be all that a small one needs.
    ceiling = (
        math.inf if clearing.by_value else WIDE * min((o.size for o in old.orders.values() if o.quantity), default=0)
    )
    for id, order in old.orders.items():
        fill = clearing.fills[id]
        if order.duration == "one_auction" or (fill and order.size - fill <= DUST * min(order.size, ceiling)):
            gone.add(id)
        elif fill:
            rest = plain(exact(order.quantity) - exact(fill))
            carried = (condition.carried([order], outcome) for condition in order.conditions)
            conditions = [condition for condition in carried if condition is not None]
            book.amend(id, quantity=rest if isinstance(rest, int) else tidy(rest), conditions=conditions)
    while orphans := {id for condition in book.conditions for id in condition.dependents(gone)} - gone:
        gone |= orphans
    book.cancel(*gone)
    for name, price in clearing.prices.items():
        if name in book.listings:
            book.listings[name] = replace(book.listings[name], previous=price)
    for name, instrument in clearing.created.items():
        book.declare(instrument, name, previous=clearing.prices[name])
    for id, received in outcome.received.items() if book.balances is not None else ():
        funds = (book.balances or {}).setdefault(old.orders[id].account or "", {})
        for name, units in received.items():
            funds[name] = max(funds.get(name, 0) + units, 0)
    return book
