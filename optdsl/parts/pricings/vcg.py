"""The payments of Vickrey, Clarke and Groves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from optdsl.audit.payments import offered, set_aside, stated
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.orders import Order
from optdsl.market.roles import Need, Role
from optdsl.model.words.pricing import Pricing, Solved
from optdsl.model.words.run import Found, Run
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.costs import with_costs
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import AUDIT


@dataclass(frozen=True)
class VCG(Pricing):
    """Each account pays its fills' value at their limits, less what it adds to the welfare.

    The model is solved again without each account that trades. The exchange may run a deficit.
    """

    declares_terms = True
    formula = r"\text{pays}_k = \sum_{o \in O_k} \sigma_o\, \ell_o\, x_o - (W - W_{-k}) & \forall k \in K"
    name = "vcg"
    provides = (Role.NO_OVERPAYING,)
    needs = (Need.UNITS, Need.MONEY)

    def prepared(self, book: Book) -> Book:
        return require_owners(require_limits(book, self.name))

    def price(self, order: Order, result: Clearing) -> None:
        return None

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return super().conclude(run, found, with_costs(result, Anatomy(run), found.x))

    def payments(self, solved: Solved) -> Mapping[str, float]:
        ids = defaultdict(list)
        payments = {}
        for order in solved.result.book.orders.values():
            ids[order.owner].append(order.id)
        for account, terms in offered(solved.result).items():
            added, size = solved._added_by(ids[account])
            payments[account] = tidy(math.fsum(terms) - max(added, 0), size / 100 + sum(map(abs, terms)))
        return payments

    def faults(self, result: Clearing) -> Iterator[str]:
        """What an account adds needs another solve, so this checks only that it is 0 or more, and 0 if it rests."""
        worth = {**offered(result), **set_aside(result)}
        payments = stated(result, "payments") or {}
        for account in {**worth, **payments}:
            slack = AUDIT * sum(map(abs, worth.get(account, ())))
            if account not in payments or (account not in worth and payments[account]):
                yield f"account {account} must have a payment if it trades, and none if not"
            elif payments[account] > sum(worth.get(account, ())) + slack:
                yield f"account {account} pays {payments[account]:g}, which is more than its fills are worth to it"


def require_limits(book: Book, pricing: str) -> Book:
    order = next((order for order in book.orders.values() if order.limit is None), None)
    if order:
        raise InputError(f"order {order.id!r} needs a limit, since the pricing is {pricing}")
    return book


def require_owners(book: Book) -> Book:
    """An order with no account is its own, under its id. Merged with an account, it would change what both pay."""
    accounts = {order.account for order in book.orders.values()}
    id = next((id for id, order in book.orders.items() if not order.account and id in accounts), None)
    if id:
        raise InputError(f"order {id!r} has no account, and another order's account has that name: give it one")
    return book
