"""Pricing."""

from __future__ import annotations

from optdsl.base.errors import InputError
from optdsl.base.numbers import tidy
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.words.part import Part
from optdsl.words.run import Found, Run


class Pricing(Part):
    """Who pays what, once the fills are known."""

    def price(self, order: Order, result: Clearing) -> float | None:
        """The net price of one unit of an order that trades."""
        raise InputError(f"{type(self).__name__} must define `price`")

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        trades = []
        for id, fill in result.fills.items():
            if not fill:
                continue
            order = result.book.orders[id]
            cash_leg = tidy(fill * result.basis.reduce(order).cash) if result.replications is not None else None
            trades.append(Trade.at(order, fill, self.price(order, result), cash_leg or None))
        return result.but(trades=trades)
