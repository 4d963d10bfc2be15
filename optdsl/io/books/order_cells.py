"""The cells of one order, and what they say."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from datetime import date
from typing import TypeVar

from optdsl.io.books.order_words import ALL_OR_NONE, AT_LIMIT, AT_MARKET, DURATIONS, FILL_OR_KILL, TRUTH
from optdsl.io.chains.symbols import KINDS, split_strike
from optdsl.io.tables.cells import Cell, is_blank, number, trim
from optdsl.io.tables.dates import lone_date
from optdsl.io.tables.headers import key
from optdsl.market.conditions import conditions_from_keys
from optdsl.market.instruments import CONTRACTS
from optdsl.market.orders import Condition, Duration
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_Choice = TypeVar("_Choice")

_TYPES = {
    **KINDS,
    **{key(kind): kind for kind in CONTRACTS},
    **dict.fromkeys(("asset", "stock", "token"), "asset"),
}
ORDER_TYPES = AT_MARKET | AT_LIMIT | ALL_OR_NONE | {"ioc"}
"""Brokers' exports have these under `type` too, where others have the instrument's type."""
_QUALIFIERS = ("order_type", "type", "duration", "conditions")
_CONDITIONS = dict.fromkeys(ALL_OR_NONE, "all_or_none")


class OrderCells:
    """The cells of one order, by field. A field without a column reads as an empty cell."""

    def __init__(self, cells: Mapping[str, Cell], mark: str, date_order: str, scales: Mapping[str, float]) -> None:
        self.cells = cells
        self.mark = mark
        self.date_order = date_order
        self.scales = scales

    def text(self, field: str) -> str:
        """An id may be `NA` or `none`. Elsewhere those mean an empty cell."""
        cell = self.cells.get(field)
        if cell is None:
            return ""
        text = trim(cell)
        if is_blank(cell):
            is_word_for_id = field == "id" and isinstance(cell, str) and text.isalpha()
            if not is_word_for_id:
                return ""
        return text

    def number(self, field: str) -> int | float | None:
        cell = self.cells.get(field)
        if cell is None or is_blank(cell):
            return None
        if field == "min_fill" and trim(cell).endswith("%"):
            percent = number(trim(cell).removesuffix("%"), self.mark)
            if percent is not None:
                return percent / 100
        digits: Cell = cell
        if field == "strike":
            digits, _ = split_strike(cell)
        value = number(digits, self.mark)
        if value is None:
            raise InputError(f"the {field} must be a finite number, not {cell!r:.60}")
        if field in self.scales:
            return value / self.scales[field]
        return value

    def choice(self, field: str, spellings: Mapping[str, _Choice]) -> _Choice | None:
        text = self.text(field)
        if not text:
            return None
        if key(text) not in spellings:
            allowed = " or ".join(str(value).lower() for value in dict.fromkeys(spellings.values()))
            raise InputError(f"the {field} must be {allowed}, not {text!r:.60}")
        return spellings[key(text)]

    def day(self, field: str) -> date | None:
        if is_blank(self.cells.get(field)):
            return None
        return lone_date(self.cells[field], self.date_order, f"the {field}")

    def says(self, words: Collection[str]) -> bool:
        """Whether any of the cells that qualify an order has one of these words."""
        return any(key(self.cells[field]) in words for field in _QUALIFIERS if field in self.cells)

    def duration(self) -> Duration:
        if self.says(FILL_OR_KILL | {"ioc"}):
            return "one_auction"
        return self.choice("duration", DURATIONS) or "good_till_cancel"

    def is_at_market(self, limit_field: str) -> bool:
        limit = self.cells[limit_field]
        if limit is None or key(limit) in AT_MARKET or self.says(AT_MARKET):
            return True
        if is_blank(limit):
            raise InputError("the limit is empty. For a market order, write 'market'")
        return False

    def quantity_and_value(self) -> tuple[Number | None, Number | None]:
        quantity = self.number("quantity")
        value = self.number("value")
        if quantity is None and value is None and ("quantity" in self.cells or "value" in self.cells):
            raise InputError("the quantity is empty")
        return quantity, value

    def conditions(self) -> list[Condition]:
        flagged = self.choice("all_or_none", TRUTH)
        named = self.choice("conditions", _CONDITIONS)
        is_whole = bool(flagged or named) or self.says(ALL_OR_NONE)
        return conditions_from_keys(is_whole, self.number("min_fill"), self.number("lot"))

    def instrument_type(self) -> str | None:
        """The type in its own column, or else after the strike, as in `19.50C`."""
        if key(self.text("type")) not in ORDER_TYPES:
            stated = self.choice("type", _TYPES)
            if stated:
                return stated
        _, in_strike = split_strike(self.cells.get("strike"))
        return in_strike
