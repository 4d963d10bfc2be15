"""Pricing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from optdsl.audit.payments import (
    Deal,
    account_faults,
    budget_faults,
    expiry_faults,
    offered,
    paid,
    price_faults,
    set_aside,
)
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.market.roles import Need, Role
from optdsl.model.words.part import Part, guarantees
from optdsl.model.words.run import Found, Run
from optdsl.model.words.solved import Solved
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy, tidy_money
from optdsl.util.promises import overrides
from optdsl.util.tables import Table, cell
from optdsl.util.tolerances import AUDIT

_SHOWN = 8


class Pricing(Part):
    """Who pays what, once the fills are known. Define `prices`, `price` or `payments`, and `uplift` if there is any.

    `price` and `uplift` must follow from the result alone, since `check` calls them on a saved one.

    Example:
        ```python
        class AtTen(od.Pricing):
            def price(self, order, result):
                return 10.0
        ```
    """

    _is_a_kind = True

    def prices(self, solved: Solved) -> Mapping[str, float] | None:
        """A price for each instrument, by name, if they are not the model's own."""
        return None

    def price(self, order: Order, result: Clearing) -> float | None:
        """The net price of one unit of an order that trades. By default it is that of its legs."""
        if result.prices and not order.by_value:
            return tidy(sum(price_terms(order, result)))
        return None

    def payments(self, solved: Solved) -> Mapping[str, float] | None:
        """What each account pays, if that is not the sum over its trades."""
        return None

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        """What each account is given besides."""
        return {}

    def _require_well_formed(self) -> None:
        super()._require_well_formed()
        if not overrides(type(self), Pricing, ("prices", "price", "payments", "conclude")):
            raise InputError(f"the pricing {self.name} must define `prices`, `price` or `payments`")

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        solved = Solved(run, found, result)
        prices = self.prices(solved)
        if prices is not None:
            result = result.but(prices={name: tidy(price) for name, price in prices.items()})
            missing = [name for name in result.book.listings if name not in result.prices]
            if missing:
                raise InputError(f"the pricing {self.name} gives no price for {missing[0]}")
        result = result.but(trades=self._trades(result))
        solved.result = result
        payments = self.payments(solved)
        if payments is not None:
            result = result.adding(payments={account: tidy_money(amount) for account, amount in payments.items()})
        if not guarantees(self, Role.NO_OVERPAYING):
            result = result.adding(warnings=self._warnings_on_bills(result))
        if not solved.exact:
            caveat = "A limit stopped some of the solves behind the payments, so they are not proved."
            result = result.but(status="feasible").adding(warnings=[caveat])
        return result

    def _trades(self, result: Clearing) -> list[Trade]:
        return [Trade.at(*deal) for deal in self._deals(result)]

    def _deals(self, result: Clearing) -> Iterator[Deal]:
        """Each order that fills, at its `price`."""
        basis = None if result.replications is None else result.basis
        for id, fill in result.fills.items():
            if not fill:
                continue
            order = result.book.orders[id]
            price = self.price(order, result)
            cash_leg = None
            if basis is not None and price is not None:
                cash = basis.reduce(order).cash
                if cash:
                    cash_leg = tidy_money(fill * cash)
            yield order, fill, price, cash_leg

    def _warnings_on_bills(self, result: Clearing) -> Iterator[str]:
        """A pricing must say what every trader pays, and nobody else. Paying past a limit may be meant."""
        worth = offered(result)
        bills = totals(paid(result))
        if "payments" in result.details:
            bills |= result.payments
        strangers = sorted(bills.keys() - {order.owner for order in result.book.orders.values()})
        if strangers:
            raise InputError(f"the pricing {self.name} bills {strangers[0]!r}, which has no order in the book")

        unbilled = []
        if not result.by_value:
            unbilled = [account for account in worth if account not in bills]
        if unbilled and not bills:
            raise InputError(f"the pricing {self.name} gives no prices and no payments: does it `return` them?")
        if unbilled:
            yield f"These accounts trade, and have no payment: {', '.join(unbilled[:_SHOWN])}."

        overpaying = _overpaying(worth, bills, self.uplift(result))
        if overpaying:
            names = ", ".join(overpaying[:_SHOWN])
            yield f"These accounts pay more than their fills are worth at their limits: {names}."

    def _with_payments(self, result: Clearing) -> Clearing:
        """The result with its payments, uplift and budget. In a batch, assets are swapped and nobody pays."""
        if result.by_value:
            return result
        if "payments" in result.details:
            payments = result.payments
        else:
            payments = totals(paid(result))
        result = result.adding(payments={**payments, **totals(set_aside(result))})
        uplift = {account: tidy_money(amount) for account, amount in self.uplift(result).items() if amount}
        terms = [*result.payments.values(), *(-amount for amount in uplift.values())]
        result = result.adding(uplift=uplift, budget=tidy_money(math.fsum(terms), sum(map(abs, terms))))
        if "welfare" in result.details or self._bills_accounts:
            return _with_payment_table(result)
        return result

    def _payment_faults(self, result: Clearing, is_fresh: bool) -> Iterator[str]:
        """What must hold of any pricing's trades and payments. A fresh result has just had its prices and uplifts."""
        yield from budget_faults(result)
        if not result.trades:
            result = result.but(trades=self._trades(result))  # a result from elsewhere need not list them
        elif not is_fresh:
            yield from price_faults(result.trades, self._deals(result))
        if self._bills_accounts:
            yield from expiry_faults(result)
        else:
            yield from account_faults(result, "payments", {**paid(result), **set_aside(result)})
        if not is_fresh:
            uplift = {} if result.by_value else self.uplift(result)
            yield from account_faults(result, "uplift", {account: [amount] for account, amount in uplift.items()})

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from ("budget", "trades[].price", "trades[].cash")
        if not self._bills_accounts:
            yield "payments"
        if not result.details.get("costs") and not result.details.get("families"):
            yield "uplift"

    @property
    def _bills_accounts(self) -> bool:
        """Whether the payments are its own, and not sums over the trades."""
        return overrides(type(self), Pricing, ["payments"])


@dataclass(frozen=True)
class NoPayments(Pricing):
    """Stands in for a pricing where only the model and its fills matter."""

    needs: tuple[Need, ...] = ()

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return result


def totals(terms: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """For each account, the sum of its amounts, without their rounding."""
    return {account: tidy_money(math.fsum(amounts), sum(map(abs, amounts))) for account, amounts in terms.items()}


def _overpaying(
    worth: Mapping[str, Sequence[float]], bills: Mapping[str, float], uplift: Mapping[str, float]
) -> list[str]:
    accounts = []
    for account, amounts in worth.items():
        most = sum(amounts) + AUDIT * sum(map(abs, amounts))
        if account in bills and bills[account] - uplift.get(account, 0) > most:
            accounts.append(account)
    return accounts


def _with_payment_table(result: Clearing) -> Clearing:
    if not result.payments:
        return result
    accounts = {**result.payments, **result.uplift}
    rows = [(account, result.payments.get(account, 0.0), result.uplift.get(account)) for account in accounts]
    outcome = "keeps" if result.budget >= 0 else "is short of"
    note = f"The exchange {outcome} {cell(abs(result.budget))}."
    table = Table("Payments", ("account", "pays", "uplift"), rows)
    return result.but(tables=[*result.tables, table]).adding(notes=[note])
