"""A book from a table with one order a row."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from itertools import chain
from typing import TypeVar

from optdsl.io.books.data_columns import data_in
from optdsl.io.books.labels import parse_label
from optdsl.io.books.order_columns import layout_of
from optdsl.io.chains.symbols import KINDS, UNNAMED, split_strike
from optdsl.io.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.io.tables.dates import lone_date
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import key
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book
from optdsl.market.conditions import conditions_from_keys
from optdsl.market.data import Data
from optdsl.market.instruments import CONTRACTS, Asset, Instrument, Package
from optdsl.market.orders import Condition, Duration, Side
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_Choice = TypeVar("_Choice")
_NUMBER_FIELDS = ("strike", "quantity", "limit", "value", "min_fill", "lot")
_NAME_FIELDS = ("id", "instrument", "legs", "underlying", "against", "account")
_SIDES: dict[str, Side] = {
    **dict.fromkeys(("buy", "b", "bid", "buyer"), "buy"),
    **dict.fromkeys(("sell", "s", "ask", "offer", "seller"), "sell"),
}
_TYPES = {
    **KINDS,
    **{key(kind): kind for kind in CONTRACTS},
    **dict.fromkeys(("asset", "stock", "token"), "asset"),
}
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "x"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0"), False),
}
_DURATIONS: dict[str, Duration] = {
    "goodtillcancel": "good_till_cancel",
    "gtc": "good_till_cancel",
    "day": "good_till_cancel",
    "oneauction": "one_auction",
    "ioc": "one_auction",
}
_CONDITIONS = {"allornone": "all_or_none"}
_ORDER_TYPES = ("limit", "lmt", "market", "mkt")
"""Brokers' exports have these under `type`, where others have the instrument's type."""
_BARE_OPTION = r"(?i)b?(c|p|f|call|put)\W*\d"
"""A name such as C100, which cannot be an underlying's."""


def read_orders(sheet: Sheet) -> Book:
    """Unlike a chain's rows, an order that cannot be read is an error: leaving it out would change the clearing."""
    if sheet.overlong:
        raise InputError(
            f"{sheet.place(sheet.overlong[0])}: the row has more cells than the header. "
            "Put quotation marks around a cell that holds the separator"
        )
    layout = layout_of(sheet)
    columns = {field: sheet.columns[column] for field, column in layout.items()}
    numbers = dict.fromkeys(amount for amount, _ in map(split_strike, _cells_of(columns, _NUMBER_FIELDS)))
    mark = sheet.decimal_mark(numbers)
    remarks = _remarks(sheet, columns["side"])
    data = data_in(sheet, layout.values(), numbers, remarks)
    date_order = sheet.date_order(columns.get("expiry", ()))
    sheet.notes += sheet.grid.vouch(map(trim, _cells_of(columns, _NAME_FIELDS)))
    columns |= _in_one_spelling(sheet, columns, ("instrument", "underlying", "against"))
    columns |= _in_one_spelling(sheet, columns, ("account",))

    book = Book(reference=sheet.choices.reference)
    rows = zip(sheet.lines, zip(*columns.values()), data)
    for index, (line, cells, row_data) in enumerate(rows):
        if index in remarks:
            sheet.skip("a remark or a total, not an order", line, remarks[index])
            continue
        row = _OrderRow(dict(zip(columns, cells)), mark, date_order)
        try:
            _place_order(book, row, row_data, sheet.choices.underlyings)
        except InputError as error:
            raise InputError(f"{sheet.place(line)}: {_with_order_id(str(error), row.text('id'))}") from None
    book.mechanism = sheet.choices.mechanism or _likely_mechanism(book, sheet)
    book.origin = replace(book.origin, skipped=dict(sheet.skipped), notes=(*sheet.notes, *sheet.skip_notes()))
    return book


def _cells_of(columns: Mapping[str, Row], fields: tuple[str, ...]) -> Iterator[Cell]:
    return chain.from_iterable(columns.get(field, ()) for field in fields)


def _with_order_id(message: str, id: str) -> str:
    owner = f"order {id!r}"
    if not id or message.startswith(owner):
        return message
    return f"{owner}: {message}"


def _remarks(sheet: Sheet, sides: Row) -> dict[int, Cell]:
    """The rows that are comments or totals, each with its first cell that is not empty."""
    remarks = {}
    for index, (side, row) in enumerate(zip(sides, sheet.rows)):
        if key(side) in _SIDES:
            continue
        first, *others = filter(trim, row)
        text = trim(first)
        is_sentence = not others and " " in text
        if is_sentence or text.startswith("#") or key(text) in ("total", "totals", "sum", "grandtotal"):
            remarks[index] = first
    return remarks


def _in_one_spelling(sheet: Sheet, columns: Mapping[str, Row], fields: tuple[str, ...]) -> dict[str, Row]:
    """`eth` and `ETH` would never trade with each other, so each name takes its commonest spelling."""
    counts = Counter(cell for cell in _cells_of(columns, fields) if isinstance(cell, str))
    commonest_first = sorted(counts, key=lambda cell: (-counts[cell], len(cell), cell))
    usual: dict[str, str] = {}
    respelt: dict[Cell, str] = {}
    for cell in commonest_first:
        text = plain_text(cell)
        respelt[cell] = usual.setdefault(text.casefold().rstrip("."), text)
        if respelt[cell] != text and not is_blank(text):
            sheet.notes.append(f"{text!r} is read as {respelt[cell]!r}.")
    return {field: [respelt.get(cell, cell) for cell in columns[field]] for field in fields if field in columns}


def _likely_mechanism(book: Book, sheet: Sheet) -> str:
    if any(order.against for order in book.orders.values()):
        return "batch"
    has_assets = any(isinstance(listing.instrument, Asset) for listing in book.listings.values())
    guess = "auction" if has_assets else "options"
    sheet.notes.append(f"The sheet is cleared by the {guess} mechanism. --mechanism chooses another.")
    return guess


class _OrderRow:
    """The cells of one order, by field. A field without a column reads as an empty cell."""

    def __init__(self, cells: Mapping[str, Cell], mark: str, date_order: str) -> None:
        self.cells = cells
        self.mark = mark
        self.date_order = date_order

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

    def is_at_market(self) -> bool:
        limit = self.cells["limit"]
        if limit is None or key(limit) in ("market", "mkt"):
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
        flagged = self.choice("all_or_none", _TRUTH)
        named = self.choice("conditions", _CONDITIONS)
        return conditions_from_keys(bool(flagged or named), self.number("min_fill"), self.number("lot"))

    def instrument_type(self) -> str | None:
        """The type in its own column, or else after the strike, as in `19.50C`."""
        if key(self.text("type")) not in _ORDER_TYPES:
            stated = self.choice("type", _TYPES)
            if stated:
                return stated
        _, in_strike = split_strike(self.cells.get("strike"))
        return in_strike


def _place_order(book: Book, row: _OrderRow, data: Data, underlyings: tuple[str, ...]) -> None:
    side = row.choice("side", _SIDES)
    if side is None:
        raise InputError("the side is empty")
    at_market = row.is_at_market()
    quantity, value = row.quantity_and_value()
    conditions = row.conditions()
    traded = row.text("legs") or row.text("instrument")
    name, _, against_name = traded.partition(" for ")
    against_name = row.text("against") or against_name

    instrument = _instrument(book, row, name, underlyings)
    limit = None if at_market else row.number("limit")
    against = None
    if against_name:
        against = _named_instrument(book, against_name)
    elif quantity is not None:
        # Beside a quantity, a sheet's value column is the order's worth, unless the order is a batch basket.
        value = None
    book.place(
        side,
        instrument,
        limit=limit,
        quantity=quantity,
        value=value,
        id=row.text("id") or None,
        against=against,
        account=row.text("account") or None,
        conditions=conditions,
        duration=row.choice("duration", _DURATIONS) or "good_till_cancel",
        data=data,
    )


def _instrument(book: Book, row: _OrderRow, name: str, underlyings: tuple[str, ...]) -> Instrument:
    """What a row trades: what its name spells, or the contract that its type, underlying and strike describe."""
    kind = row.instrument_type()
    strike = row.number("strike")
    underlying = row.text("underlying")
    if kind not in CONTRACTS:
        return _without_a_type(book, name or underlying, strike)
    if name:
        spelt = parse_label(name)
        if spelt and not underlying:
            return _declared(book, spelt)
    if strike is None and kind != "forward":
        raise InputError(f"the strike is empty, and a {kind} needs one")

    underlying = underlying or _unstated_underlying(row, name, underlyings)
    label = name if name != underlying else None
    contract = CONTRACTS[kind](_name_or_basket(underlying), strike or 0, row.day("expiry"), name=label or None)
    return _declared(book, contract)


def _without_a_type(book: Book, name: str, strike: Number | None) -> Instrument:
    if not name:
        raise InputError("the instrument is empty")
    instrument = _named_instrument(book, name)
    if strike is not None and isinstance(instrument, Asset):
        raise InputError("it has a strike, but no type such as call or put")
    return instrument


def _unstated_underlying(row: _OrderRow, name: str, underlyings: tuple[str, ...]) -> str:
    """That of --underlying, or else the name in the instrument's column."""
    has_column = "underlying" in row.cells
    if len(underlyings) == 1 and not has_column:
        return underlyings[0]
    if re.match(_BARE_OPTION, name):
        raise InputError(f"{name!r} has no underlying. Add a column for it, or give --underlying")
    if not name and has_column:
        raise InputError("the underlying is empty")
    return name


def _name_or_basket(text: str) -> str | dict[str, Number]:
    if text.startswith("{"):
        return _weights(text)
    return text or UNNAMED


def _weights(text: str) -> dict[str, Number]:
    try:
        return dict(json.loads(text))
    except (ValueError, RecursionError):
        raise InputError(f'{text!r:.60} is not a set of weights, like {{"A": 1, "B": -1}}') from None


def _named_instrument(book: Book, text: str) -> Instrument:
    """What a cell names: an instrument from an earlier row, a symbol, a label, weights in JSON, or an asset."""
    if text in book.listings:
        return book.instrument(text)
    if text.startswith("{"):
        return Package((_named_instrument(book, leg), weight) for leg, weight in _weights(text).items())
    return _declared(book, parse_label(text) or Asset(text))


def _declared(book: Book, instrument: Instrument) -> Instrument:
    """Declaring first spares `place` a search through the whole book for an equal instrument."""
    for leg, _ in instrument.as_legs():
        book.declare(leg)
    return instrument
