"""A batch order as an exchange of value: some assets bought, others sold, at a limit on their ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass

from optdsl.market.book import Book
from optdsl.market.instruments import Legs
from optdsl.market.orders import Order
from optdsl.util.errors import InputError

Shares = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Swap:
    """The limit is met when `Σ bought_index·price ≤ rate · Σ sold_index·price`. The rate allows for the fee."""

    bought: Shares
    """For a unit of the order's value, the value that it receives of each asset."""
    sold: Shares
    bought_index: Shares
    sold_index: Shares
    rate: float

    @property
    def pair(self) -> tuple[str, str] | None:
        """The asset bought and the asset sold, unless it is a basket."""
        if len(self.bought) == len(self.sold) == 1:
            return (self.bought[0][0], self.sold[0][0])
        return None


def swap_of(order: Order, book: Book) -> Swap:
    kept = 1 - (book.terms.fee or 0)
    basket = len(order.legs) + len(order.against) > 2
    if not order.against:
        raise InputError(f"order {order.id!r} needs `against`: the asset that pays for it")
    if any(weight <= 0 for _, weight in order.legs + order.against):
        raise InputError(f"order {order.id!r}: in a batch, a basket's shares are above 0")
    if not order.by_value and (basket or order.legs[0][1] != 1 or order.against[0][1] != 1):
        raise InputError(f"order {order.id!r} is on a basket, so give its size as a `value`: units would not be linear")
    if order.limit is not None and order.limit < 0:
        raise InputError(f"order {order.id!r}: in a batch, a limit is a ratio of prices, and cannot be negative")

    def shares(legs: Legs, factor: float) -> Shares:
        total = sum(weight for _, weight in legs)
        return tuple((leg.label, factor * float(weight / total)) for leg, weight in legs)

    def index(legs: Legs) -> Shares:
        if not basket:
            return ((legs[0][0].label, 1.0),)
        previous = {n: 1 if n == book.terms.reference else book.listings[n].previous for n, _ in shares(legs, 1)}
        missing = [name for name, price in previous.items() if not price]
        if missing:
            raise InputError(f"order {order.id!r} is on a basket, so {missing[0]} needs a previous price")
        return tuple((name, share / (previous[name] or 1)) for name, share in shares(legs, 1))

    if order.side == "buy":
        rate = math.inf if order.limit is None else float(order.limit) * kept
        return Swap(
            shares(order.legs, 1), shares(order.against, 1 / kept), index(order.legs), index(order.against), rate
        )
    rate = kept / float(order.limit) if order.limit else math.inf
    return Swap(shares(order.against, kept), shares(order.legs, 1), index(order.against), index(order.legs), rate)
