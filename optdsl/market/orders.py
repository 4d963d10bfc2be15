"""An order: so many units of some legs, at a limit, on conditions."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

from optdsl.market.data import NO_DATA, Data, data_of
from optdsl.market.fields import text
from optdsl.market.instruments import Legs, spell
from optdsl.market.listings import Listing, Origin
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, magnitude, show
from optdsl.util.promises import withdraw

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData


Side = Literal["buy", "sell"]
Duration = Literal["good_till_cancel", "one_auction"]


@dataclass(frozen=True)
class Order:
    """An offer to buy or sell up to `quantity` units of `legs`. Make one with `Book.buy` or `Book.sell`.

    An order cannot change: `Book.amend` puts a new one in its place.

    Raises:
        InputError: A field is not valid. The message names the order.

    Attributes:
        id: Its name in the book, the result and the LP file.
        side: "buy" or "sell".
        legs: What one unit is made of: pairs of an instrument and its weight.
        quantity: The most units that it may fill.
        limit: The net price of one unit: the most that a buyer pays, the least that a seller takes. `None` takes any.
        against: Batch auctions only: the asset that pays, or a basket order's assets.
        by_value: Batch auctions only: a basket order. Its quantity is a value in the reference asset, and its weights
            shares.
        account: Who placed it. Payments, funds and position limits go by account.
        conditions: Restrictions on this order alone, such as `AllOrNone()`.
        duration: Whether what is left of it stays in the next book.
        data: Fields of the user's own, for their rules to read.

    Example:
        ```python
        order = book.sell(od.Call("X", 100) - od.Call("X", 110), limit=4, quantity=10)
        order.what  # 'C(X,100)-C(X,110)'
        order.sign  # -1
        ```
    """

    id: str
    side: Side
    legs: Legs
    quantity: Number = 1
    limit: Number | None = None
    against: Legs = ()
    by_value: bool = False
    account: str | None = None
    conditions: tuple[Condition, ...] = ()
    duration: Duration = "good_till_cancel"
    data: Data = NO_DATA

    def __post_init__(self) -> None:
        text(self.id, "an order's id")
        try:
            self._validate()
        except InputError as error:
            raise InputError(f"order {self.id!r}: {error}") from None

    def _validate(self) -> None:
        if self.side not in ("buy", "sell"):
            raise InputError(f"the side must be 'buy' or 'sell', not {self.side!r}")

        # A book may have a great many orders, and writing to `__dict__` is quicker than `set_fields`.
        self.__dict__["quantity"] = finite(self.quantity, "the quantity")
        if self.quantity < 0:
            raise InputError(f"the quantity is negative ({show(self.quantity)})")
        if self.limit is not None:
            self.__dict__["limit"] = finite(self.limit, "the limit")
        if type(self.data) is not Data:
            self.__dict__["data"] = data_of(self.data)

        if not self.legs:
            raise InputError("it has no legs, or they cancel out")
        if self.duration not in ("good_till_cancel", "one_auction"):
            raise InputError(f"the duration must be 'good_till_cancel' or 'one_auction', not {self.duration!r}")
        for condition in self.conditions:
            if not isinstance(condition, Condition):
                raise InputError(f"{condition!r} is not a Condition")
        for asset, _ in self.against:
            if any(asset == leg for leg, _ in self.legs):
                raise InputError(f"it trades {asset} against itself")

    @property
    def owner(self) -> str:
        """Its account. An order with no account counts as one, named by its id."""
        return self.account or self.id

    @property
    def sign(self) -> int:
        """1 for a buyer, −1 for a seller."""
        if self.side == "buy":
            return 1
        return -1

    @property
    def size(self) -> float:
        """The quantity as a float. `quantity` itself keeps a large integer exact."""
        return float(self.quantity)

    @property
    def volume(self) -> float:
        """What one unit adds to the volume: 1 for a put or a product, 2 for a spread of two legs."""
        return float(sum(magnitude(weight) for _, weight in self.legs))

    @property
    def instruments(self) -> tuple[str, ...]:
        """The names of all the instruments that change hands."""
        return tuple(leg.label for leg, _ in self.legs + self.against)

    @property
    def what(self) -> str:
        """The legs, and what pays for them, as text."""
        if len(self.legs) == 1 and not self.against:  # most orders are so, and this is quicker
            leg, weight = self.legs[0]
            if weight == 1:
                return leg.label

        legs = spell((leg.label, weight) for leg, weight in self.legs)
        if not self.against:
            return legs
        against = spell((asset.label, weight) for asset, weight in self.against)
        return f"{legs} for {against}"


class BookView(Protocol):
    """What a condition may read of its book."""

    listings: dict[str, Listing]
    orders: dict[str, Order]
    origin: Origin


@dataclass(frozen=True)
class Outcome:
    """What a clearing did, for a condition to judge.

    Attributes:
        fills: Units filled, by order id. Every order has an entry.
        received: By order id, the units of each instrument that the order's owner got. What they gave is negative.
    """

    fills: Mapping[str, float]
    received: Mapping[str, Mapping[str, float]]

    def traded(self, order: Order) -> bool:
        """Whether any of this order was filled."""
        return self.fills[order.id] > 0


class Condition:
    """A restriction on one or more orders that every mechanism can use.

    A new one gives `constrain`, which adds its rows, and `faults`, which lets the audit check it without the model.
    Pass it in an order's `conditions`, or give it `select` and pass it to `Book.require`.

    `cancels`, `carried`, `dependents` and `without` say what becomes of it, and of its orders, between auctions.

    Example:
        ```python
        class AtMostHalf(od.Condition):
            def constrain(self, block, orders):
                block.half = pyo.Constraint(expr=orders[0].traded <= orders[0].offered / 2)

            def faults(self, orders, outcome):
                if outcome.fills[orders[0].id] > orders[0].size / 2 * (1 + 1e-6):
                    yield f"order {orders[0].id} fills more than half"


        book.buy("X", limit=12, quantity=10, conditions=[AtMostHalf()])
        ```
    """

    poolable = False
    """Whether `select` picks the same orders once the others are merged."""
    ties_orders = True
    """Whether the orders that one of its rows joins gain or lose as a family, beyond what its kind says."""

    def __init_subclass__(cls) -> None:
        """A subclass that writes other rows, or on other orders, does not inherit its parent's promises."""
        super().__init_subclass__()
        withdraw(cls, Condition, {"poolable": False}, ("select", "constrain"))
        withdraw(cls, Condition, {"ties_orders": True, "can_bind": Condition.can_bind}, ["constrain"])

    @property
    def kind(self) -> str:
        """The name of its class in snake case, such as `all_or_none`."""
        return re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        """Pick the orders that it covers, when it was passed to `Book.require`.

        Args:
            orders: All the book's orders, by id.

        Returns:
            The orders that the other methods are then given. By default, all of them.
        """
        return list(orders.values())

    def resolved(self, book: BookView) -> Condition:
        """Put the condition in the book's own names, once the book is whole.

        Args:
            book: The book's `listings`, `orders` and `origin`.

        Returns:
            The condition to use in its place. By default, itself.

        Raises:
            InputError: It names something that is not in the book.
        """
        return self

    def constrain(self, block: BlockData, orders: Sequence[BlockData]) -> None:
        """Add the variables and rows that make it hold.

        Args:
            block: The condition's own block in the model.
            orders: The blocks of the orders that it covers.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `constrain`")

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        """Check a clearing against it, without the model.

        Args:
            orders: The orders that it covers.
            outcome: What the clearing did.

        Yields:
            A sentence for each way in which the outcome breaks it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `faults`")

    def cancels(self, orders: Sequence[Order], outcome: Outcome) -> Sequence[Order]:
        """Say which orders are left out of the next book.

        Args:
            orders: The orders that it covers.
            outcome: What the clearing did.

        Returns:
            The orders that leave. By default, none.
        """
        return ()

    def can_bind(self, orders: Sequence[Order]) -> bool:
        """Say whether any fills could break it.

        Args:
            orders: The orders that it covers.

        Returns:
            `False` to have its orders treated as if they had no condition. By default, `True`.
        """
        return True

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition | None:
        """Bring it up to date for the next auction.

        Args:
            orders: The orders that it covers.
            outcome: What the clearing did.

        Returns:
            The condition as it now stands, or `None` if it has been met for good. By default, itself.
        """
        return self

    def dependents(self, ids: set[str]) -> Sequence[str]:
        """Say which orders cannot stay in the book once others have left it.

        Args:
            ids: The ids of the orders that leave.

        Returns:
            The ids of those that must leave with them. By default, none.
        """
        return ()

    def without(self, ids: set[str]) -> Condition | None:
        """Bring it up to date when orders leave the book.

        Args:
            ids: The ids of the orders that leave.

        Returns:
            The condition on the rest, or `None` if it no longer binds. By default, itself.
        """
        return self
