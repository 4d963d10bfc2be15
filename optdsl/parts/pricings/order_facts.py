"""What a pricing needs to know of each order, as far as the book alone decides it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.market.groups import Basis
from optdsl.market.orders import Order
from optdsl.market.price_caps import can_be_met, takes_any_price, worst_price
from optdsl.parts.objectives.welfare import gain_of


class OrderFacts:
    """An order's place is its index in `orders`. None of this rests on rows, so it holds for a whole solve."""

    def __init__(self, basis: Basis, orders: list[Order]) -> None:
        self.basis = basis
        self.orders = orders

    @cached_property
    def gains(self) -> Array:
        """What one unit of each order adds to the welfare."""
        return np.array([gain_of(order, self.basis) for order in self.orders])

    @cached_property
    def conditioned(self) -> set[str]:
        """The ids of the orders that are under a condition."""
        return self.basis.book.conditioned_ids()

    @cached_property
    def market_orders(self) -> list[int]:
        """The places of the orders that have no limit."""
        return [place for place, order in enumerate(self.orders) if order.limit is None]

    @cached_property
    def price_takers(self) -> list[int]:
        """The places of the plain orders that take any price to a declared bound. One that is short sets it there."""
        listings = self.basis.listings
        places = []
        for place, order in enumerate(self.orders):
            if order.id in self.conditioned or (order.limit is None and len(order.legs) > 1):
                continue
            if takes_any_price(order, listings) and math.isfinite(worst_price(order, listings)):
                places.append(place)
        return places

    @cached_property
    def never_met(self) -> list[int]:
        """The places of the orders whose limits no prices within the declared bounds meet."""
        return [place for place, order in enumerate(self.orders) if not can_be_met(order, self.basis.listings)]

    @cached_property
    def opposite_market_orders(self) -> set[str]:
        """The ids of the limit orders that share a condition with a market order on the other side."""
        ids = set()
        for _, _, orders in self.basis.book.all_conditions():
            wanted = set()
            for order in orders:
                if order.limit is None:
                    wanted.update(_directions(order))
            if not wanted:
                continue
            for order in orders:
                is_opposite = any((name, not buys) in wanted for name, buys in _directions(order))
                if is_opposite and order.limit is not None:
                    ids.add(order.id)
        return ids


def _directions(order: Order) -> list[tuple[str, bool]]:
    """Each instrument of an order, and whether its owner buys it."""
    return [(leg.label, order.sign * weight > 0) for leg, weight in order.legs]
