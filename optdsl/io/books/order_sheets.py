"""A book from a table with one order a row."""

import copy
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain

from optdsl.io.books.data_columns import data_in
from optdsl.io.books.labels import parse_label
from optdsl.io.books.order_cells import OrderCells
from optdsl.io.books.order_codes import decoded
from optdsl.io.books.order_columns import FIELDS, Columns, columns_of, is_also_data
from optdsl.io.books.order_doubts import doubts, has_several_expiries, may_be_cumulative, meeting_whatever
from optdsl.io.books.order_words import SIDES, STATUSES, TOTALS
from optdsl.io.books.spare_columns import settle_spare_columns
from optdsl.io.chains.symbols import UNNAMED, split_strike
from optdsl.io.tables.cells import Cell, is_blank, is_number, plain_text, trim
from optdsl.io.tables.derived import in_usual_words, lay_out
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import Layout
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book
from optdsl.market.data import Data
from optdsl.market.instruments import CONTRACTS, Asset, Instrument, Package
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_NUMBER_FIELDS = (
    "strike",
    "quantity",
    "limit",
    "value",
    "min_fill",
    "lot",
    "buy_quantity",
    "sell_quantity",
    "sell_limit",
)
_NAME_FIELDS = ("id", "instrument", "legs", "underlying", "against", "account")
_ONE_GOOD = "X"
"""What the orders are for, in a sheet that does not say."""
_BARE_OPTION = r"(?i)b?(c|p|f|call|put)\W*\d"
"""A name such as C100, which cannot be an underlying's."""


def read_orders(sheet: Sheet) -> Book:
    """Unlike a chain's rows, an order that cannot be read is an error: leaving it out would change the clearing."""
    if sheet.overlong:
        raise InputError(
            f"{sheet.place(sheet.overlong[0])}: the row has more cells than the header. "
            "Put quotation marks around a cell that holds the separator"
        )
    lay_out(sheet, sheet.choices.layout or Layout(), FIELDS, "an order sheet")
    places = columns_of(sheet)
    _drop_remarks(sheet, places)
    settle_spare_columns(sheet, places)
    sheet.warnings += doubts(sheet, places)
    columns = {field: in_usual_words(sheet, field, sheet.columns[column]) for field, column in places.items()}
    columns |= decoded(sheet, columns, places)

    numbers = dict.fromkeys(amount for amount, _ in map(split_strike, _cells_of(columns, _NUMBER_FIELDS)))
    mark = sheet.decimal_mark(numbers)
    also_data = {column for field, column in places.items() if is_also_data(sheet, field, column)}
    data = data_in(sheet, set(places.values()), also_data, numbers)
    date_order = sheet.date_order(columns.get("expiry", ()))
    sheet.notes += sheet.grid.vouch(map(trim, _cells_of(columns, _NAME_FIELDS)))
    columns |= _in_one_spelling(sheet, columns, ("instrument", "underlying", "against"))
    columns |= _in_one_spelling(sheet, columns, ("account",))

    book = Book(reference=sheet.choices.reference)
    assets_expiries = []
    for line, cells, row_data in zip(sheet.lines, zip(*columns.values()), data):
        row = OrderCells(dict(zip(columns, cells)), mark, date_order, sheet.layout.scales)
        if STATUSES.get(key(row.text("status"))) == "closed":
            sheet.skip("an order that is no longer open", line, row.text("status"))
            continue
        try:
            for order in _orders_in(row, sheet, line):
                instrument = _place_order(book, order, row_data, sheet.choices.underlyings)
                if isinstance(instrument, Asset) and "expiry" in columns:
                    assets_expiries.append((instrument, row.text("expiry")))
        except InputError as error:
            raise InputError(f"{sheet.place(line)}: {_with_order_id(str(error), row.text('id'))}") from None

    if has_several_expiries(assets_expiries):
        sheet.warnings.append(meeting_whatever(sheet, places["expiry"]))
    if "side" not in columns and may_be_cumulative(book):
        sheet.warnings.append(
            "Each size is read as an order of its own. If the sizes are running totals, as in a schedule of supply and "
            "demand, write only what each price adds."
        )
    book.mechanism = sheet.choices.mechanism or _likely_mechanism(book, sheet)
    book.origin = replace(
        book.origin,
        skipped=dict(sheet.skipped),
        notes=(*sheet.notes, *sheet.skip_notes()),
        warnings=tuple(sheet.warnings),
        columns={field: sheet.name_of(column) for field, column in places.items()},
    )
    return book


def _orders_in(row: OrderCells, sheet: Sheet, line: int) -> list[OrderCells]:
    """A row of a ladder has a size to buy, one to sell, or both. Any other row is one order."""
    if "side" in row.cells:
        return [row]
    orders = []
    for side in ("buy", "sell"):
        if row.number(f"{side}_quantity"):
            order = copy.copy(row)
            id = row.text("id") and f"{row.text('id')}:{side}"
            order.cells = {**row.cells, "id": id, "side": side, "quantity": row.cells[f"{side}_quantity"]}
            order.scales = {"quantity": row.scales.get(f"{side}_quantity", 1), **row.scales}
            orders.append(order)
    if not orders:
        sheet.skip("a price with no size", line)
    return orders


def _cells_of(columns: Mapping[str, Row], fields: tuple[str, ...]) -> Iterator[Cell]:
    return chain.from_iterable(columns.get(field, ()) for field in fields)


def _with_order_id(message: str, id: str) -> str:
    owner = f"order {id!r}"
    if not id or message.startswith(owner):
        return message
    return f"{owner}: {message}"


def _drop_remarks(sheet: Sheet, places: Columns) -> None:
    """Skip the rows that are comments or totals."""
    if "side" in places:
        sides = in_usual_words(sheet, "side", sheet.columns[places["side"]])
        is_order = [key(side) in SIDES for side in sides]
    else:
        is_order = [is_number(limit) for limit in sheet.columns[places["limit"]]]
    for index, row in enumerate(sheet.rows):
        if is_order[index]:
            continue
        first, *others = filter(trim, row)
        text = trim(first)
        is_sentence = not others and " " in text
        is_total = any(key(cell) in TOTALS for cell in (first, sheet.columns[places["limit"]][index]))
        is_order[index] = not (is_sentence or text.startswith("#") or is_total)
    sheet.keep(is_order, "a remark or a total, not an order")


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


def _place_order(book: Book, row: OrderCells, data: Data, underlyings: tuple[str, ...]) -> Instrument:
    side = row.choice("side", SIDES)
    if side is None:
        raise InputError("the side is empty")
    limit_field = "sell_limit" if side == "sell" and "sell_limit" in row.cells else "limit"
    at_market = row.is_at_market(limit_field)
    quantity, value = row.quantity_and_value()
    conditions = row.conditions()
    traded = row.text("legs") or row.text("instrument")
    if row.cells.keys().isdisjoint({"instrument", "legs", "underlying", "strike"}):
        traded = underlyings[0] if len(underlyings) == 1 else _ONE_GOOD
    name, _, against_name = traded.partition(" for ")
    against_name = row.text("against") or against_name

    if "period" in row.cells:
        instrument = _in_period(book, row, name)
    else:
        instrument = _instrument(book, row, name, underlyings)
    limit = None if at_market else row.number(limit_field)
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
        duration=row.duration(),
        data=data,
    )
    return instrument


def _instrument(book: Book, row: OrderCells, name: str, underlyings: tuple[str, ...]) -> Instrument:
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


def _in_period(book: Book, row: OrderCells, name: str) -> Instrument:
    """A good in one period is an asset of its own."""
    if not row.text("period") or not name:
        raise InputError("the instrument or its period is empty")
    if name.startswith("{") or parse_label(name) or row.text("strike"):
        raise InputError("only a plain asset can have a period; an option has an expiry")
    return _named_instrument(book, f"{name} {row.text('period')}")


def _without_a_type(book: Book, name: str, strike: Number | None) -> Instrument:
    if not name:
        raise InputError("the instrument is empty")
    instrument = _named_instrument(book, name)
    if strike is not None and isinstance(instrument, Asset):
        raise InputError("it has a strike, but no type such as call or put")
    return instrument


def _unstated_underlying(row: OrderCells, name: str, underlyings: tuple[str, ...]) -> str:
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
