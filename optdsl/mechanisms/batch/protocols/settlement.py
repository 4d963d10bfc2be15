"""A batch settled in whole units of each token."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.util.errors import InputError
from optdsl.util.numbers import exact
from optdsl.util.output import Json


class Execution(NamedTuple):
    sold: int
    bought: int


def tokens_of(order: Order) -> tuple[str, str]:
    """The token that an order sells, and the one that it buys."""
    instrument, against = order.instruments
    if order.side == "sell":
        return (instrument, against)
    return (against, instrument)


def signed_amounts(order: Order) -> tuple[int, int]:
    """What an order offers, and what it asks for that."""
    capped = int(order.quantity)
    other = round(exact(order.quantity) * exact(order.limit or 0))
    if order.side == "sell":
        return (capped, other)
    return (other, capped)


def whole_number(value: object, what: str) -> int:
    """An amount as the protocols write it: an integer, or its digits as text."""
    if isinstance(value, str) and value.strip().isascii() and value.strip().isdigit() and len(value) < 100:
        return int(value)
    if isinstance(value, str) and re.fullmatch("0x[0-9a-fA-F]{1,64}", value):
        return int(value, 16)
    if (type(value) is int and 0 <= value < 10**100) or (
        type(value) is float and value.is_integer() and 0 <= value < 2**53
    ):
        return int(value)
    raise InputError(f"{what} must be a whole number of units, 0 or more, not {value!r:.60}")


@dataclass(frozen=True)
class Settlement:
    prices: Mapping[str, int]
    executions: Mapping[str, Execution]
    fees: Mapping[str, int] | None = None
    """CoW: the part of what an order sells that is its trade's fee, for the trades that have one."""

    def fee(self, id: str) -> int:
        return (self.fees or {}).get(id, 0)

    def fills(self, book: Book) -> dict[str, float]:
        done = {id: float(e.sold if book.orders[id].side == "sell" else e.bought) for id, e in self.executions.items()}
        return {**dict.fromkeys(book.orders, 0.0), **done}

    def relative_prices(self, book: Book, others: Mapping[str, float]) -> dict[str, float]:
        """Every price in the reference asset. `others` gives those of tokens that do not trade, and the scale."""
        anchor = min(self.prices, key=lambda name: name != book.terms.reference, default="")
        return {
            **others,
            **{name: others[anchor] * (price / self.prices[anchor]) for name, price in self.prices.items()},
        }

    def to_dict(self) -> dict[str, Json]:
        orders = {id: {"sold": str(done.sold), "bought": str(done.bought)} for id, done in self.executions.items()}
        fees = {} if self.fees is None else {"fees": {id: str(fee) for id, fee in self.fees.items()}}
        return {"prices": {name: str(price) for name, price in self.prices.items()}, "orders": orders, **fees}

    @classmethod
    def from_dict(cls, document: object) -> Settlement:
        stated = document if isinstance(document, Mapping) else {}
        try:
            prices = {name: whole_number(price, f"the price of {name}") for name, price in stated["prices"].items()}
            executions = {
                id: Execution(*(whole_number(done[key], f"what order {id} {key}") for key in Execution._fields))
                for id, done in stated["orders"].items()
            }
            fees = {id: whole_number(fee, f"the fee of order {id}") for id, fee in stated.get("fees", {}).items()}
        except (KeyError, TypeError, AttributeError):
            raise InputError("a settlement needs `prices`, and `sold` and `bought` for each of its `orders`") from None
        return cls(prices, {id: e for id, e in executions.items() if any(e)}, fees if "fees" in stated else None)
