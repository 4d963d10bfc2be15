"""A limit on what an account can lose."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from optdsl.market.instruments import text
from optdsl.market.orders import Condition, Order, Outcome
from optdsl.market.positions import Curve, position_of
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite


@dataclass(frozen=True)
class Collateral(Condition):
    """Whatever the prices at expiry, an account's fills lose at most `amount`.

    Premiums count at the orders' own limits, which is safe at any clearing price.

    Args:
        account: The name of the account.
        amount: The most that it may lose.
    """

    account: str
    amount: Number

    poolable = True
    ties_orders = False

    def __post_init__(self) -> None:
        text(self.account, "the account that has collateral")
        if finite(self.amount, f"the collateral of {self.account}") < 0:
            raise InputError(f"the collateral of {self.account} is negative")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return [order for order in orders.values() if order.account == self.account]

    def left(self, orders: Sequence[Order], fills: Mapping[str, float]) -> float:
        """The amount less the premiums paid: the most that the account may owe at expiry."""
        return float(self.amount) - sum(order.sign * float(order.limit or 0) * fills[order.id] for order in orders)

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        """The rule `CoveredAccounts`, which every book with collateral gets, has the rows and the audit."""
        return iter(())

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        """What the fills could lose stays set aside. If they are on several stocks, that is taken to be all of it."""
        curve = Curve.of(position_of((order, -outcome.fills[order.id]) for order in orders))
        free = self.left(orders, outcome.fills) - max(curve.values) if curve else 0.0
        return replace(self, amount=min(max(free, 0.0), self.amount))
