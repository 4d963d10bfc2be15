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
from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, Solution
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.model import Model
from optdsl.model.words.part import Part, guarantees
from optdsl.model.words.run import Found, Infeasible, Run, leading
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.promises import overrides
from optdsl.util.tables import Table, cell
from optdsl.util.tolerances import AUDIT


@dataclass
class Solved:
    """A model with its solution loaded, of which a pricing may ask questions. `result` has the fills.

    Each question is about the stage that a result reports, and not one before it that only fills market orders.
    """

    run: Run
    found: Found
    result: Clearing
    exact: bool = field(default=True, init=False)
    """Whether every variant that was asked for was proved."""
    _duals: Array | None = field(default=None, init=False)

    @property
    def model(self) -> Model:
        """The Pyomo model, with the solution in its variables."""
        return self.run.model

    def dual(self, row: ConstraintData) -> float:
        """What a unit more on a row's right-hand side adds to the stage.

        The integers, and the fills of market orders, stay as they are.

        Args:
            row: A constraint of `model`, such as `model.balance.rows["X"]`.

        Raises:
            InputError: The row was not in the solve, the model is not linear, or the solver gives no duals.
        """
        if self._duals is None:
            self._duals = self.run.duals(self.found)
        places = self.run.compiled.rows([row])
        if not len(places):
            raise InputError(f"{row.name} is not an active row of the model, so it has no dual")
        return float(self._duals[places[0]]) + 0.0

    def optimum(self, without: Iterable[str] = (), fixed: Iterable[tuple[VarData, float]] = ()) -> float:
        """The stage's optimum in a variant of the model as it is now, with any edit that has been made to it.

        Args:
            without: The ids of orders that do not trade.
            fixed: Pairs of a variable and its value.

        Raises:
            InputError: The variant has no solution, or time ran out.
        """
        return self._variant(self.run.reopened(), without, fixed).value

    def _added_by(self, ids: Iterable[str]) -> tuple[float, float]:
        """What these orders add to the stage, and the size of the terms that they change."""
        place = leading(self.run.steps)
        best = self.found.first
        if best is None or best.status != "optimal" or place > 0:
            best = Solution("feasible", self.found.x)
        return self.run.steps[place].objective.change(best, self._variant(self.run, ids, ()))

    def _variant(self, run: Run, without: Iterable[str], fixed: Iterable[tuple[VarData, float]]) -> Solution:
        pairs = [(self.model.orders[id].traded, 0.0) for id in without]
        pairs += fixed
        form = run.form.fixing(run.columns(variable for variable, _ in pairs), [value for _, value in pairs])
        place = leading(run.steps)
        try:
            with run.clock.grace(GRACE if run.clock.left == math.inf or not form.is_discrete else 0.5):
                found = run.optimise(form, place + 1)
        except Infeasible:
            raise InputError("the pricing asks for a variant of the model that has no solution") from None
        except OutOfTime:
            raise InputError("time ran out before the pricing's own solves were done") from None
        first = found.first
        assert first
        is_cut_short = place > 0 and run.clock.expired
        self.exact = self.exact and first.status == "optimal" and not is_cut_short
        if place == 0:
            return first
        return Solution(first.status, found.x, found.records[place].value)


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

    def _require_whole(self) -> None:
        super()._require_whole()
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
        solved.result = result = result.but(trades=self._trades(result))
        payments = self.payments(solved)
        if payments is not None:
            result = result.adding(payments={account: tidy(amount) for account, amount in payments.items()})
        if not guarantees(self, Role.NO_OVERPAYING):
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
        """A pricing must say what every trader pays, and nobody else. Paying past a limit may be meant."""
        worth = offered(result)
        bills = totals(paid(result)) | (result.payments if "payments" in result.details else {})
        stranger = sorted(bills.keys() - {order.owner for order in result.book.orders.values()})
        if stranger:
            raise InputError(f"the pricing {self.name} bills {stranger[0]!r}, which has no order in the book")
        if not result.by_value and not bills and worth:
            raise InputError(f"the pricing {self.name} gives no prices and no payments: does it `return` them?")
        free = [k for k in worth if k not in bills and not result.by_value]
        uplift = self.uplift(result)
        over = [
            k
            for k, own in worth.items()
            if bills.get(k, -math.inf) - uplift.get(k, 0) > sum(own) + AUDIT * sum(map(abs, own))
        ]
        named = {"trade, and have no payment": free, "pay more than their fills are worth at their limits": over}
        return result.adding(
            warnings=[f"These accounts {what}: {', '.join(own[:8])}." for what, own in named.items() if own]
        )

    def _settled(self, result: Clearing) -> Clearing:
        """The result with its payments, uplift and budget. In a batch, assets are swapped and nobody pays."""
        if result.by_value:
            return result
        payments = result.payments if "payments" in result.details else totals(paid(result))
        result = result.adding(payments={**payments, **totals(set_aside(result))})
        uplift = {account: tidy(amount) for account, amount in self.uplift(result).items() if amount}
        terms = [*result.payments.values(), *(-amount for amount in uplift.values())]
        result = result.adding(uplift=uplift, budget=tidy(math.fsum(terms), sum(map(abs, terms))))
        if "welfare" in result.details or self._bills_accounts:
            return _with_table(result)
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
    return {account: tidy(math.fsum(own), sum(map(abs, own))) for account, own in terms.items()}


def _with_table(result: Clearing) -> Clearing:
    if not result.payments:
        return result
    accounts = {**result.payments, **result.uplift}
    rows = [(account, result.payments.get(account, 0.0), result.uplift.get(account)) for account in accounts]
    note = f"The exchange {'keeps' if result.budget >= 0 else 'is short of'} {cell(abs(result.budget))}"
    table = Table("Payments", ("account", "pays", "uplift"), rows)
    return result.but(tables=[*result.tables, table]).adding(notes=[f"{note}."])
