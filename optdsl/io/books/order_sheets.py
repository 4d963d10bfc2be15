"""A book from a table with one order a row."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import TypeVar

from optdsl.io.books.data_columns import data_in
from optdsl.io.books.labels import parse_label
from optdsl.io.books.order_columns import layout_of
from optdsl.io.chains.symbols import KINDS, split_strike
from optdsl.io.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.io.tables.dates import lone_date
from optdsl.io.tables.grids import Row
from optdsl.io.tables.sheets import Sheet, key
from optdsl.market.book import Book
from optdsl.market.conditions import own_conditions
from optdsl.market.data import Data
from optdsl.market.instruments import CONTRACTS, Asset, Instrument, Package
from optdsl.market.orders import Duration, Side
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_NUMBERS = ("strike", "quantity", "limit", "value", "min_fill", "lot")
_Choice = TypeVar("_Choice")
_SIDES: dict[str, Side] = dict.fromkeys(("buy", "b", "bid", "buyer"), "buy")
_SIDES |= dict.fromkeys(("sell", "s", "ask", "offer", "seller"), "sell")
_TYPES = KINDS | {key(kind): kind for kind in CONTRACTS} | dict.fromkeys(("asset", "stock", "token"), "asset")
_TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1", "x"), True) | dict.fromkeys(("false", "no", "n", "f", "0"), False)
_DURATIONS: dict[str, Duration] = {"goodtillcancel": "good_till_cancel", "gtc": "good_till_cancel"}
_DURATIONS |= {"oneauction": "one_auction", "ioc": "one_auction", "day": "good_till_cancel"}


def read_orders(sheet: Sheet) -> Book:
    """Unlike a chain's rows, an order that cannot be read is an error: leaving it out would change the clearing."""
    if sheet.overlong:
        raise InputError(
            f"{sheet.place(sheet.overlong[0])}: the row has more cells than the header. "
            "Put quotation marks around a cell that holds the separator"
        )
    layout = layout_of(sheet)
    cells = {field: sheet.columns[column] for field, column in layout.items()}
    numbers = dict.fromkeys(split_strike(cell)[0] for field in _NUMBERS for cell in cells.get(field, ()))
    mark = sheet.decimal_mark(numbers)
    remarks = {n for n, (side, row) in enumerate(zip(cells["side"], sheet.rows)) if _is_remark(side, row)}
    data = data_in(sheet, layout.values(), numbers, remarks)
    order = sheet.date_order(cells.get("expiry", ()))
    named = ("id", "instrument", "legs", "underlying", "against", "account")
    sheet.notes += sheet.grid.vouch(trim(cell) for field in named for cell in cells.get(field, ()))
    _one_spelling(cells, ("instrument", "underlying", "against"), sheet)
    _one_spelling(cells, ("account",), sheet)
    book = Book(reference=sheet.choices.reference)
    for n, (line, values, own) in enumerate(zip(sheet.lines, zip(*cells.values()), data)):
        row = _Row(dict(zip(cells, values)), mark, order)
        if n in remarks:
            sheet.skip("a remark or a total, not an order", line, next(filter(trim, sheet.rows[n])))
            continue
        try:
            _place(book, row, own, sheet)
        except InputError as error:
            owner = f"order {row.text('id')!r}"
            cause = f"{owner}: {error}" if row.text("id") and not str(error).startswith(owner) else error
            raise InputError(f"{sheet.place(line)}: {cause}") from None
    book.mechanism = sheet.choices.mechanism or _likely_mechanism(book, sheet)
    book.origin = replace(book.origin, skipped=dict(sheet.skipped), notes=(*sheet.notes, *sheet.examples()))
    return book


class _Row:
    def __init__(self, cells: Mapping[str, Cell], mark: str, order: str) -> None:
        self.cells = cells
        self.mark = mark
        self.order = order

    def text(self, field: str) -> str:
        """An id may be `NA` or `none`. Elsewhere those mean an empty cell."""
        text = trim(cell := self.cells.get(field))
        if is_blank(cell) and not (field == "id" and isinstance(cell, str) and text.isalpha()):
            return ""
        return text

    def number(self, field: str) -> int | float | None:
        cell = self.cells.get(field)
        if is_blank(cell):
            return None
        if (
            field == "min_fill"
            and trim(cell).endswith("%")
            and (share := number(trim(cell)[:-1], self.mark)) is not None
        ):
            return share / 100
        value = number(split_strike(cell)[0] if field == "strike" else cell, self.mark)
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
        return lone_date(self.cells[field], self.order, f"the {field}")


def _is_remark(side: Cell, cells: Row) -> bool:
    if key(side) in _SIDES:
        return False
    filled = [text for cell in cells if (text := trim(cell))]
    return (
        (len(filled) == 1 and " " in filled[0])
        or filled[0].startswith("#")
        or key(filled[0]) in ("total", "totals", "sum", "grandtotal")
    )


def _place(book: Book, row: _Row, data: Data, sheet: Sheet) -> None:
    side = row.choice("side", _SIDES)
    if side is None:
        raise InputError("the side is empty")
    limit = row.cells["limit"]
    at_market = limit is None or key(limit) in ("market", "mkt")
    if not at_market and is_blank(limit):
        raise InputError("the limit is empty. For a market order, write 'market'")
    quantity = row.number("quantity")
    value = row.number("value")
    if quantity is None and value is None and row.cells.keys() & {"quantity", "value"}:
        raise InputError("the quantity is empty")
    whole = [row.choice("all_or_none", _TRUTH), row.choice("conditions", {"allornone": "all_or_none"})]
    conditions = own_conditions(any(whole), row.number("min_fill"), row.number("lot"))
    name, _, against = (row.text("legs") or row.text("instrument")).partition(" for ")
    against = row.text("against") or against
    book.place(
        side,
        _instrument(book, row, name, sheet),
        limit=None if at_market else row.number("limit"),
        quantity=quantity,
        # Beside a quantity, a sheet's value column is the order's worth, unless the order is a batch basket.
        value=value if quantity is None or against else None,
        id=row.text("id") or None,
        against=_spelt(book, against) if against else None,
        account=row.text("account") or None,
        conditions=conditions,
        duration=row.choice("duration", _DURATIONS) or "good_till_cancel",
        data=data,
    )


def _instrument(book: Book, row: _Row, name: str, sheet: Sheet) -> Instrument:
    # Brokers' exports use `type` for the kind of order.
    kind = None if key(row.text("type")) in ("limit", "lmt", "market", "mkt") else row.choice("type", _TYPES)
    kind = kind or split_strike(row.cells.get("strike"))[1]
    strike = row.number("strike")
    underlying = row.text("underlying")
    if kind not in CONTRACTS:
        if not (name or underlying):
            raise InputError("the instrument is empty")
        instrument = _spelt(book, name or underlying)
        if strike is not None and isinstance(instrument, Asset):
            raise InputError("it has a strike, but no type such as call or put")
        return instrument
    if name and (spelt := parse_label(name)) and not underlying:
        return _listed(book, spelt)
    if strike is None and kind != "forward":
        raise InputError(f"the strike is empty, and a {kind} needs one")
    if not underlying and len(sheet.choices.underlyings) == 1 and "underlying" not in row.cells:
        underlying = sheet.choices.underlyings[0]
    elif not underlying and name:
        if re.search(r"\d", name) and re.match(r"(?i)b?(c|p|f|call|put)\W*\d", name):
            raise InputError(f"{name!r} has no underlying. Add a column for it, or give --underlying")
        underlying = name
        name = ""
    elif not underlying and "underlying" in row.cells:
        raise InputError("the underlying is empty")
    label = name if name and name != underlying else None
    return _listed(book, CONTRACTS[kind](_basket(underlying or "S"), strike or 0, row.day("expiry"), name=label))


def _basket(text: str) -> str | dict[str, Number]:
    if text.startswith("{"):
        return _weights(text)
    return text


def _weights(text: str) -> dict[str, Number]:
    try:
        return dict(json.loads(text))
    except (ValueError, RecursionError):
        raise InputError(f'{text!r:.60} is not a set of weights, like {{"A": 1, "B": -1}}') from None


def _spelt(book: Book, text: str) -> Instrument:
    """What a cell names: an instrument from an earlier row, a symbol, a label, weights in JSON, or an asset."""
    if text in book.listings:
        return book.instrument(text)
    if text.startswith("{"):
        return Package((_spelt(book, leg), weight) for leg, weight in _weights(text).items())
    return _listed(book, parse_label(text) or Asset(text))


def _listed(book: Book, instrument: Instrument) -> Instrument:
    """Declaring first spares `place` a search through the whole book for an equal instrument."""
    for leg, _ in instrument.as_legs():
        book.declare(leg)
    return instrument


def _one_spelling(cells: dict[str, Row], fields: tuple[str, ...], sheet: Sheet) -> None:
    """`eth` and `ETH` would never trade with each other, so each name takes its commonest spelling."""
    counts = Counter(cell for field in fields for cell in cells.get(field, ()) if isinstance(cell, str))
    usual: dict[str, str] = {}
    spelt: dict[Cell, str] = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], len(cell), cell)):
        text = plain_text(cell)
        spelt[cell] = usual.setdefault(text.casefold().rstrip("."), text)
        if spelt[cell] != text and not is_blank(text):
            sheet.notes.append(f"{text!r} is read as {spelt[cell]!r}.")
    cells |= {field: [spelt.get(cell, cell) for cell in cells[field]] for field in fields if field in cells}


def _likely_mechanism(book: Book, sheet: Sheet) -> str:
    if any(order.against for order in book.orders.values()):
        return "batch"
    has_assets = any(isinstance(listed.instrument, Asset) for listed in book.listings.values())
    guess = "auction" if has_assets else "options"
    sheet.notes.append(f"The sheet is cleared by the {guess} mechanism. --mechanism chooses another.")
    return guess
