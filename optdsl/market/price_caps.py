"""Orders against the declared bounds on prices."""

from __future__ import annotations

import math
from collections.abc import Mapping

from optdsl.market.listings import Listing
from optdsl.market.orders import Order


def best_price(order: Order, listings: Mapping[str, Listing]) -> float:
    """The price of one unit that suits the order best, within the bounds. It is infinite if there is no such bound."""
    return _extreme_price(order, listings, -order.sign)


def worst_price(order: Order, listings: Mapping[str, Listing]) -> float:
    """The price of one unit that suits the order least."""
    return _extreme_price(order, listings, order.sign)


def can_be_met(order: Order, listings: Mapping[str, Listing]) -> bool:
    """Whether any prices within the bounds meet its limit."""
    return order.limit is None or order.sign * (order.limit - best_price(order, listings)) >= 0


def takes_any_price(order: Order, listings: Mapping[str, Listing]) -> bool:
    """Whether all prices within the bounds beat its limit."""
    return order.limit is None or order.sign * (order.limit - worst_price(order, listings)) > 0


def _extreme_price(order: Order, listings: Mapping[str, Listing], direction: int) -> float:
    """The highest (`direction` 1) or the lowest (−1) that the price of one unit can be."""
    price = 0.0
    for leg, weight in order.legs:
        listing = listings[leg.label]
        bound = listing.high if direction * weight > 0 else listing.low
        if bound is None:
            return direction * math.inf
        price += float(weight) * bound
    return price
