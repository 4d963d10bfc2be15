"""A limit on what an account can lose."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from optdsl.market.fields import text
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

    Raises:
        InputError: The amount is negative.

    Example:
        ```python
        book.sell(od.Put("X", 100), limit=5, quantity=10, account="fund")
        book.require(od.Collateral("fund", 380))  # each put could lose 95, so it sells at most 4
        ```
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
        """The most that the account may owe at expiry.

        Args:
            orders: The account's orders.
            fills: Units filled, by order id.

        Returns:
            The amount, less the premiums paid.
        """
        premiums = sum(order.sign * float(order.limit or 0) * fills[order.id] for order in orders)
        return float(self.amount) - premiums

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        """The rule `CoveredAccounts`, which every book with collateral gets, has the rows and the audit."""
        return iter(())

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        """What the fills could lose stays set aside. If they are on several stocks, that is taken to be all of it."""
        # A position is what the exchange owes, so the fills change sign to give what the account owes.
        owed = position_of((order, -outcome.fills[order.id]) for order in orders)
        curve = Curve.of(owed)
        free = 0.0
        if curve is not None:
            free = self.left(orders, outcome.fills) - max(curve.values)
        return replace(self, amount=min(max(free, 0.0), self.amount))
