"""An order: so many units of some legs, at a limit, on conditions."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

from optdsl.market.data import NO_DATA, Data, data_of
from optdsl.market.instruments import Legs, spell, text
from optdsl.market.listings import Listing, Origin
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, show, size
from optdsl.util.promises import withdraw

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData


Side = Literal["buy", "sell"]
Duration = Literal["good_till_cancel", "one_auction"]


@dataclass(frozen=True)
class Order:
    """An offer to buy or sell up to `quantity` units of `legs`. Make one with `Book.buy` or `Book.sell`."""

    id: str
    side: Side
    legs: Legs
    quantity: Number = 1
    limit: Number | None = None
    """The net price of one unit: the most that a buyer pays, the least that a seller takes. `None` takes any."""
    against: Legs = ()
    """Batch auctions only: the asset that pays, or a basket order's assets."""
    by_value: bool = False
    """Batch auctions only: a basket order. Its quantity is a value in the reference asset, and its weights shares."""
    account: str | None = None
    conditions: tuple[Condition, ...] = ()
    duration: Duration = "good_till_cancel"
    data: Data = NO_DATA
    """Fields of the user's own, for their rules to read."""

    def __post_init__(self) -> None:
        text(self.id, "an order's id")
        try:
            self._validate()
        except InputError as error:
            raise InputError(f"order {self.id!r}: {error}") from None

    def _validate(self) -> None:
        if self.side not in ("buy", "sell"):
            raise InputError(f"the side must be 'buy' or 'sell', not {self.side!r}")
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
        """Its account. An order with none is its own, under its id."""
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
        return float(sum(size(weight) for _, weight in self.legs))

    @property
    def instruments(self) -> tuple[str, ...]:
        """The names of all the instruments that change hands."""
        return tuple(leg.label for leg, _ in self.legs + self.against)

    @property
    def what(self) -> str:
        """The legs, and what pays for them, as text."""
        if len(self.legs) == 1 and self.legs[0][1] == 1 and not self.against:  # most are, and this is quicker
            return self.legs[0][0].label
        legs = spell((leg.label, weight) for leg, weight in self.legs)
        if self.against:
            return f"{legs} for {spell((a.label, w) for a, w in self.against)}"
        return legs


class BookView(Protocol):
    """What a condition may read of its book."""

    listings: dict[str, Listing]
    orders: dict[str, Order]
    origin: Origin


@dataclass(frozen=True)
class Outcome:
    """What a clearing did, for a condition to judge."""

    fills: Mapping[str, float]
    """Units filled, by order id. Every order has an entry."""
    received: Mapping[str, Mapping[str, float]]
    """By order id, the units of each instrument that the order's owner got. What they gave is negative."""

    def traded(self, order: Order) -> bool:
        return self.fills[order.id] > 0


class Condition:
    """A restriction on one or more orders that every mechanism can use.

    A new one gives `constrain`, which adds its rows, and `faults`, which lets the audit check it without the model.
    Pass it in an order's `conditions`, or give it `select` and pass it to `Book.require`.
    """

    poolable = False
    """Whether `select` picks the same orders once the others are merged."""
    ties_orders = True
    """Whether the orders that one of its rows joins gain or lose as a family, beyond what its kind says."""

    def __init_subclass__(cls) -> None:
        """A subclass that writes other rows, or on other orders, cannot go by its parent's word."""
        super().__init_subclass__()
        withdraw(cls, Condition, {"poolable": False}, ("select", "constrain"))
        withdraw(cls, Condition, {"ties_orders": True, "can_bind": Condition.can_bind}, ["constrain"])

    @property
    def kind(self) -> str:
        return re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        """The orders that a condition on the whole book covers."""
        return list(orders.values())

    def resolved(self, book: BookView) -> Condition:
        """The condition in the book's own names, once the book is whole. An error if it names what is not there."""
        return self

    def constrain(self, block: BlockData, orders: Sequence[BlockData]) -> None:
        """Add variables and rows to `block`. `orders` are the order blocks that the condition covers."""
        raise NotImplementedError(f"{type(self).__name__} must define `constrain`")

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        """A sentence for each way in which the outcome breaks the condition."""
        raise NotImplementedError(f"{type(self).__name__} must define `faults`")

    def cancels(self, orders: Sequence[Order], outcome: Outcome) -> Sequence[Order]:
        """The orders that leave the book after this outcome."""
        return ()

    def can_bind(self, orders: Sequence[Order]) -> bool:
        """Whether any fills could break it. If none could, its orders are treated as if they had no condition."""
        return True

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition | None:
        """The condition as it stands for the next auction; `None` if it has been met for good."""
        return self

    def dependents(self, ids: set[str]) -> Sequence[str]:
        """The orders that cannot stay in the book once these have left it."""
        return ()

    def without(self, ids: set[str]) -> Condition | None:
        """The condition once these orders have left the book; `None` if it no longer binds."""
        return self
