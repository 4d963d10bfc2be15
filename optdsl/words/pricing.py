"""Pricing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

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
from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError
from optdsl.base.numbers import tidy
from optdsl.base.tables import Table, cell
from optdsl.base.tolerances import AUDIT
from optdsl.blocks.model import Model
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Array, Solution
from optdsl.words.part import Part
from optdsl.words.rule import is_built_in
from optdsl.words.run import Found, Infeasible, Run


@dataclass
class Solved:
    """A model with its solution loaded, of which a pricing may ask questions. `result` has the fills."""

    run: Run
    found: Found
    result: Clearing
    exact: bool = field(default=True, init=False)
    """Whether every variant that was asked for was proved."""
    _duals: Array | None = field(default=None, init=False)

    @property
    def model(self) -> Model:
        return self.run.model

    def dual(self, row: ConstraintData) -> float:
        """What a unit more on a row's right-hand side adds to the first stage, with the integers as they are."""
        if self._duals is None:
            self._duals = self.run.duals(self.found)
        if not len(place := self.run.compiled.rows([row])):
            raise InputError(f"{row.name} is not an active row of the model, so it has no dual")
        return float(self._duals[place[0]]) + 0.0

    def optimum(self, without: Iterable[str] = (), fixed: Iterable[tuple[VarData, float]] = ()) -> float:
        """The first stage's optimum if these orders do not trade, and these variables have these values."""
        return self._variant(without, fixed).value

    def _added_by(self, ids: Iterable[str]) -> tuple[float, float]:
        """What these orders add to the first stage, and the size of the terms that they change."""
        first = self.found.first
        best = first if first is not None and first.status == "optimal" else Solution("feasible", self.found.x)
        return self.run.steps[0].goal.change(best, self._variant(ids, ()))

    def _variant(self, without: Iterable[str], fixed: Iterable[tuple[VarData, float]]) -> Solution:
        run, pairs = self.run, [*((self.model.orders[id].traded, 0.0) for id in without), *fixed]
        program = run.program.fixing(run.columns(variable for variable, _ in pairs), [value for _, value in pairs])
        try:
            with run.clock.grace(GRACE if run.clock.left == math.inf or not program.is_discrete else 0.5):
                first = run.optimise(program, 1).first
        except Infeasible:
            raise InputError("the pricing asks for a variant of the model that has no solution") from None
        except OutOfTime:
            raise InputError("time ran out before the pricing's own solves were done") from None
        assert first
        self.exact = self.exact and first.status == "optimal"
        return first


class Pricing(Part):
    """Who pays what, once the fills are known. Define `prices`, `price` or `payments`, and `uplift` if there is any."""

    def prices(self, solved: Solved) -> Mapping[str, float] | None:
        """A price for each instrument, by name, if they are not the model's own."""
        return None

    def price(self, order: Order, result: Clearing) -> float | None:
        """The net price of one unit of an order that trades. By default it is that of its legs."""
        return tidy(sum(price_terms(order, result))) if result.prices and not order.by_value else None

    def payments(self, solved: Solved) -> Mapping[str, float] | None:
        """What each account pays, if that is not the sum over its trades."""
        return None

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        """What each account is given besides."""
        return {}

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """Other parts that it needs, beside these."""
        return ()

    def require_whole(self) -> None:
        hooks = ("prices", "price", "payments", "conclude")
        if all(getattr(type(self), name) is getattr(Pricing, name) for name in hooks):
            raise InputError(f"the pricing {self.name} must define `prices`, `price` or `payments`")

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        solved = Solved(run, found, result)
        if (prices := self.prices(solved)) is not None:
            result = result.but(prices={name: tidy(price) for name, price in prices.items()})
            if missing := [name for name in result.book.listings if name not in result.prices]:
                raise InputError(f"the pricing {self.name} gives no price for {missing[0]}")
        solved.result = result = result.but(trades=self._trades(result))
        if (payments := self.payments(solved)) is not None:
            result = result.adding(payments={account: tidy(amount) for account, amount in payments.items()})
        if not is_built_in(type(self)):
            result = self._vetted(result)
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
            cash = 0 if basis is None or price is None else basis.reduce(order).cash
            yield order, fill, price, tidy(fill * cash) if cash else None

    def _vetted(self, result: Clearing) -> Clearing:
        """A user's pricing must say what every trader pays, and nobody else. Paying past a limit may be meant."""
        worth = offered(result)
        bills = totals(paid(result)) | (result.payments if "payments" in result.details else {})
        if stranger := sorted(bills.keys() - {order.owner for order in result.book.orders.values()}):
            raise InputError(f"the pricing {self.name} bills {stranger[0]!r}, which has no order in the book")
        if not result.by_value and not bills and worth:
            raise InputError(f"the pricing {self.name} gives no prices and no payments: does it `return` them?")
        free, uplift = [k for k in worth if k not in bills and not result.by_value], self.uplift(result)
        over = [
            k
            for k, own in worth.items()
            if bills.get(k, -math.inf) - uplift.get(k, 0) > sum(own) + AUDIT * sum(map(abs, own))
        ]
        named = {"trade, and have no payment": free, "pay more than their fills are worth at their limits": over}
        return result.adding(
            warnings=[f"These accounts {what}: {', '.join(own[:8])}." for what, own in named.items() if own]
        )

    def settled(self, result: Clearing) -> Clearing:
        """The result with its payments, uplift and budget. In a batch, assets are swapped and nobody pays."""
        if result.by_value:
            return result
        payments = result.payments if "payments" in result.details else totals(paid(result))
        result = result.adding(payments={**payments, **totals(set_aside(result))})
        uplift = {account: tidy(amount) for account, amount in self.uplift(result).items() if amount}
        terms = [*result.payments.values(), *(-amount for amount in uplift.values())]
        result = result.adding(uplift=uplift, budget=tidy(math.fsum(terms), sum(map(abs, terms))))
        return (
            _with_table(result)
            if "welfare" in result.details or type(self).payments is not Pricing.payments
            else result
        )

    def payment_faults(self, result: Clearing) -> Iterator[str]:
        """What must hold of any pricing's trades and payments. A user's own methods are not run again."""
        yield from budget_faults(result)
        if not result.trades and self._prices_trades_plainly:
            result = result.but(trades=self._trades(result))  # a result from elsewhere need not list them
        elif self._prices_trades_plainly:
            yield from price_faults(result.trades, self._deals(result))
        if self._adds_up_trades(result):
            yield from account_faults(result, "payments", {**paid(result), **set_aside(result)})
        else:
            yield from expiry_faults(result)
        if type(self).uplift is Pricing.uplift:
            yield from account_faults(result, "uplift", {})

    def audited(self, result: Clearing) -> Iterator[str]:
        yield "budget"
        if self._prices_trades_plainly:
            yield from ("trades[].price", "trades[].cash")
        if self._adds_up_trades(result):
            yield "payments"
        if type(self).uplift is Pricing.uplift:
            yield "uplift"

    @property
    def _prices_trades_plainly(self) -> bool:
        """Whether each trade's price follows from the result by optdsl's own code."""
        return all(is_built_in(getattr(type(self), name)) for name in ("price", "conclude"))

    def _adds_up_trades(self, result: Clearing) -> bool:
        """Whether the payments are sums over the trades, and the trades are there to add up."""
        known = result.trades or self._prices_trades_plainly or not any(result.fills.values())
        return type(self).payments is Pricing.payments and bool(known)


def totals(terms: Mapping[str, Sequence[float]]) -> dict[str, float]:
    return {account: tidy(math.fsum(own), sum(map(abs, own))) for account, own in terms.items()}


def _with_table(result: Clearing) -> Clearing:
    if not result.payments:
        return result
    accounts = {**result.payments, **result.uplift}
    rows = [(account, result.payments.get(account, 0.0), result.uplift.get(account)) for account in accounts]
    note = f"The exchange {'keeps' if result.budget >= 0 else 'is short of'} {cell(abs(result.budget))}"
    table = Table("Payments", ("account", "pays", "uplift"), rows)
    return result.but(tables=[*result.tables, table]).adding(notes=[f"{note}."])
