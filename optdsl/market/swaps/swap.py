"""A batch order as an exchange of value: some assets bought, others sold, at a limit on their ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass

from optdsl.market.book import Book
from optdsl.market.instruments import Legs
from optdsl.market.orders import Order
from optdsl.util.errors import InputError

Shares = tuple[tuple[str, float], ...]
"""The names of assets, each with a weight."""


@dataclass(frozen=True)
class Swap:
    """The limit is met when `Σ bought_index·price ≤ rate · Σ sold_index·price`. The rate allows for the fee."""

    bought: Shares
    """For a unit of the order's value, the value that it receives of each asset."""
    sold: Shares
    """The same for what it gives."""
    bought_index: Shares
    """On a pair, 1 of the asset. On a basket, each asset's share over its previous price."""
    sold_index: Shares
    rate: float

    @property
    def pair(self) -> tuple[str, str] | None:
        """The asset bought and the asset sold, unless it is a basket."""
        if len(self.bought) == len(self.sold) == 1:
            bought, _ = self.bought[0]
            sold, _ = self.sold[0]
            return bought, sold
        return None


def swap_of(order: Order, book: Book) -> Swap:
    """An order as a swap. One that cannot be in a batch is refused."""
    kept = 1 - (book.terms.fee or 0)
    is_basket = len(order.legs) + len(order.against) > 2
    _require_swap(order, is_basket)

    rate = math.inf
    if order.side == "buy":
        bought_legs = order.legs
        sold_legs = order.against
        bought = _shares(bought_legs, 1)
        sold = _shares(sold_legs, 1 / kept)
        if order.limit is not None:
            rate = float(order.limit) * kept
    else:
        bought_legs = order.against
        sold_legs = order.legs
        bought = _shares(bought_legs, kept)
        sold = _shares(sold_legs, 1)
        if order.limit:
            rate = kept / float(order.limit)

    if is_basket:
        return Swap(bought, sold, _index(bought_legs, order, book), _index(sold_legs, order, book), rate)
    bought_name, _ = bought[0]
    sold_name, _ = sold[0]
    return Swap(bought, sold, ((bought_name, 1.0),), ((sold_name, 1.0),), rate)


def _require_swap(order: Order, is_basket: bool) -> None:
    if not order.against:
        raise InputError(f"order {order.id!r} needs `against`: the asset that pays for it")
    needs_value = is_basket
    for _, weight in order.legs + order.against:
        if weight <= 0:
            raise InputError(f"order {order.id!r}: in a batch, a basket's shares are above 0")
        if weight != 1:
            needs_value = True
    if needs_value and not order.by_value:
        raise InputError(f"order {order.id!r} is on a basket, so give its size as a `value`: units would not be linear")
    if order.limit is not None and order.limit < 0:
        raise InputError(f"order {order.id!r}: in a batch, a limit is a ratio of prices, and cannot be negative")


def _shares(legs: Legs, value: float) -> Shares:
    """This value, split between the legs by their weights."""
    total = sum(weight for _, weight in legs)
    return tuple((leg.label, value * float(weight / total)) for leg, weight in legs)


def _index(legs: Legs, order: Order, book: Book) -> Shares:
    """One side of a basket order, as weights on prices whose sum is 1 at the previous prices."""
    index = []
    for name, share in _shares(legs, 1):
        previous = 1 if name == book.terms.reference else book.listings[name].previous
        if not previous:
            raise InputError(f"order {order.id!r} is on a basket, so {name} needs a previous price")
        index.append((name, share / previous))
    return tuple(index)
