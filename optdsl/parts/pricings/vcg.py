"""The payments of Vickrey, Clarke and Groves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from optdsl.audit.payments import offered, set_aside, stated_amounts
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.orders import Order
from optdsl.market.roles import Need, Role
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.run import Found, Run
from optdsl.model.words.solved import Solved
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.book_checks import require_limits, require_owners
from optdsl.parts.pricings.costs import with_costs
from optdsl.util.numbers import tidy_money
from optdsl.util.tolerances import AUDIT, ROUNDING


@dataclass(frozen=True)
class VCG(Pricing):
    """Each account pays its fills' value at their limits, less what it adds to the welfare.

    The model is solved again without each account that trades. The exchange may run a deficit.

    Raises:
        InputError: On clearing, if an order has no limit, or the first stage is not money.
    """

    declares_terms = True
    formula = r"\text{pays}_k = \sum_{o \in O_k} \sigma_o\, \ell_o\, x_o - (W - W_{-k}) & \forall k \in K"
    name = "vcg"
    provides = (Role.NO_OVERPAYING,)
    needs = (Need.UNITS, Need.MONEY)

    def prepared(self, book: Book) -> Book:
        require_limits(book, self.name)
        require_owners(book)
        return book

    def price(self, order: Order, result: Clearing) -> None:
        return None

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = with_costs(result, Anatomy(run), found.x)
        return super().conclude(run, found, result)

    def payments(self, solved: Solved) -> Mapping[str, float]:
        ids_of = defaultdict(list)
        for order in solved.result.book.orders.values():
            ids_of[order.owner].append(order.id)

        payments = {}
        for account, worths in offered(solved.result).items():
            added, changed = solved._added_by(ids_of[account])
            # The terms that the second solve changed also blur the last digits, though they count for less.
            size = changed / 100 + sum(map(abs, worths))
            payments[account] = tidy_money(math.fsum(worths) - max(added, 0), size)
        return payments

    def faults(self, result: Clearing) -> Iterator[str]:
        """What an account adds needs another solve, so this checks only that it is 0 or more, and 0 if it rests."""
        worth = {**offered(result), **set_aside(result)}
        payments = stated_amounts(result, "payments") or {}
        noise = ROUNDING * sum(abs(term) for terms in worth.values() for term in terms)
        for account in {**worth, **payments}:
            terms = worth.get(account, ())
            if account not in payments or (account not in worth and payments[account]):
                yield f"account {account} must have a payment if it trades, and none if not"
            elif payments[account] > sum(terms) + AUDIT * sum(map(abs, terms)) + noise:
                yield f"account {account} pays {payments[account]:g}, which is more than its fills are worth to it"
