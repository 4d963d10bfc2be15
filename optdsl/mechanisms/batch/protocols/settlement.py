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

_HEXADECIMAL = re.compile("0x[0-9a-fA-F]{1,64}")
_MOST_DIGITS = 100
_LARGEST = 10**_MOST_DIGITS
_LARGEST_FLOAT = 2**53
"""From here on, a float may not be the whole number that was written."""


class Execution(NamedTuple):
    """What changes hands for one order."""

    sold: int
    bought: int

    def capped(self, order: Order) -> int:
        """The amount that the order's quantity caps."""
        if order.side == "sell":
            return self.sold
        return self.bought


def tokens_of(order: Order) -> tuple[str, str]:
    """The token that an order sells, and the one that it buys."""
    instrument, against = order.instruments
    if order.side == "sell":
        return instrument, against
    return against, instrument


def signed_amounts(order: Order) -> tuple[int, int]:
    """What an order offers, and what it asks for that: the two amounts that its owner signed."""
    capped = int(order.quantity)
    other = round(exact(order.quantity) * exact(order.limit or 0))
    if order.side == "sell":
        return capped, other
    return other, capped


def whole_number(value: object, what: str) -> int:
    """An amount as the protocols write it: an integer, or its digits as text."""
    if isinstance(value, str):
        digits = value.strip()
        if digits.isascii() and digits.isdigit() and len(value) < _MOST_DIGITS:
            return int(value)
        if _HEXADECIMAL.fullmatch(value):
            return int(value, 16)
    elif type(value) is int and 0 <= value < _LARGEST:
        return value
    elif type(value) is float and value.is_integer() and 0 <= value < _LARGEST_FLOAT:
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
        fills = dict.fromkeys(book.orders, 0.0)
        for id, done in self.executions.items():
            fills[id] = float(done.capped(book.orders[id]))
        return fills

    def relative_prices(self, book: Book, others: Mapping[str, float]) -> dict[str, float]:
        """Every price in the reference asset. `others` gives those of tokens that do not trade, and the scale."""
        anchor = book.terms.reference
        if anchor is None or anchor not in self.prices:
            anchor = next(iter(self.prices), "")
        prices = dict(others)
        for name, price in self.prices.items():
            prices[name] = others[anchor] * (price / self.prices[anchor])
        return prices

    def to_dict(self) -> dict[str, Json]:
        document: dict[str, Json] = {
            "prices": {name: str(price) for name, price in self.prices.items()},
            "orders": {
                id: {"sold": str(done.sold), "bought": str(done.bought)} for id, done in self.executions.items()
            },
        }
        if self.fees is not None:
            document["fees"] = {id: str(fee) for id, fee in self.fees.items()}
        return document

    @classmethod
    def from_dict(cls, document: object) -> Settlement:
        stated = document if isinstance(document, Mapping) else {}
        executions = {}
        fees = None
        try:
            prices = {name: whole_number(price, f"the price of {name}") for name, price in stated["prices"].items()}
            for id, done in stated["orders"].items():
                sold = whole_number(done["sold"], f"what order {id} sold")
                bought = whole_number(done["bought"], f"what order {id} bought")
                if sold or bought:
                    executions[id] = Execution(sold, bought)
            if "fees" in stated:
                fees = {id: whole_number(fee, f"the fee of order {id}") for id, fee in stated["fees"].items()}
        except (KeyError, TypeError, AttributeError):
            raise InputError("a settlement needs `prices`, and `sold` and `bought` for each of its `orders`") from None
        return cls(prices, executions, fees)
