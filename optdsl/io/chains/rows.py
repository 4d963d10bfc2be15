"""The options in the rows of a chain, with what each vendor leaves unsaid filled in."""

import re
from collections.abc import Callable, Iterator
from datetime import date
from itertools import chain
from typing import NamedTuple, TypeVar

from optdsl.io.chains.columns import Columns, columns_by_side
from optdsl.io.chains.quotes import SERIES_LABELS, Amount, Market, Quote
from optdsl.io.chains.symbols import EUROPEAN_SUFFIX, KINDS, US, Exchange, Symbol, kind_in, parse_symbol, split_strike
from optdsl.io.chains.unused_columns import unused_column_notes
from optdsl.io.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.io.tables.dates import is_unix_time, local_day, moment, readings
from optdsl.io.tables.derived import in_usual_words, scale_of
from optdsl.io.tables.headers import describe_columns, key, words
from optdsl.io.tables.layouts import Unclear, vendors
from optdsl.io.tables.sheets import Sheet
from optdsl.util import limits
from optdsl.util.errors import InputError

_Parsed = TypeVar("_Parsed")
_Absent = TypeVar("_Absent")
_NUMBER_FIELDS = ("strike", "bid", "ask", "bid_size", "ask_size", "underlying_price")
_LARGEST_AMOUNT = 1e300
"""Programs write the largest float where they have no number."""
_STYLES = {
    **dict.fromkeys(("a", "amer", "american", "ca", "pa"), "american"),
    **dict.fromkeys(("e", "eu", "euro", "european", "ce", "pe"), "european"),
}
"""India's exchanges give the style with the type, as in CE."""


class _Unreadable(str):
    """A cell that is neither blank nor of its column's type."""


class _Labels(NamedTuple):
    """What some vendors put only in a title, or in the download's name."""

    root: str | None
    expiry: date | None
    quote_date: date | None


class _Side:
    """The columns of one option in each row. A table with calls beside puts has two sides, and any other has one."""

    def __init__(self, sheet: Sheet, kind: str | None, places: Columns) -> None:
        self.sheet = sheet
        self.kind = kind
        self.places = places
        self.cells = {field: in_usual_words(sheet, field, sheet.columns[column]) for field, column in places.items()}
        self.symbols: list[Symbol | None] = self.parsed("symbol", parse_symbol, absent=None)
        if self.has("expiry") and not self.has("series") and not any(self.symbols):
            self._take_expiry_as_series()
        strikes = self.parsed("strike", split_strike, absent=(None, None))
        self.cells["strike"] = [strike for strike, _ in strikes]
        self.kinds_in_strikes = [kind for _, kind in strikes]
        if "sizes" in places and "bid_size" not in places:
            sizes = self.parsed("sizes", _split_sizes, absent=("", ""))
            self.cells["bid_size"] = [bid_size for bid_size, _ in sizes]
            self.cells["ask_size"] = [ask_size for _, ask_size in sizes]

    def _take_expiry_as_series(self) -> None:
        """A count of days, or a contract's month, gives no date. It still keeps the markets apart."""
        if self.sheet.layout.dates or any(map(readings, set(self.cells["expiry"]))):
            return
        self.places["series"] = self.places.pop("expiry")
        self.cells["series"] = self.cells.pop("expiry")
        name = self.sheet.name_of(self.places["series"])
        self.sheet.notes.append(f"The column {name} holds no dates, so it only keeps the markets apart.")

    def has(self, *fields: str) -> bool:
        """Whether any of these fields has a column."""
        return any(field in self.places for field in fields)

    def parsed(self, field: str, parse: Callable[[Cell], _Parsed], absent: _Absent) -> list[_Parsed | _Absent]:
        """A column parsed, each different cell once. Without the column, every row has `absent`."""
        if field not in self.cells:
            return [absent] * len(self.sheet.rows)
        values = {cell: parse(cell) for cell in set(self.cells[field])}
        return [values[cell] for cell in self.cells[field]]

    def amounts(self, field: str, mark: str) -> list[Amount | _Unreadable]:
        scale = 1 if field == "strike" else scale_of(self.sheet, field, self.cells.get(field, ()))

        def amount(cell: Cell) -> Amount | _Unreadable:
            value = number(cell, mark)
            if value is None or abs(value) > _LARGEST_AMOUNT:
                return _blank_or_unreadable(cell)
            if scale != 1:
                return value / scale
            return value

        return self.parsed(field, amount, absent=None)

    def expiries(self, date_order: str, absent: date | None) -> list[date | _Unreadable | None]:
        def expiry(cell: Cell) -> date | _Unreadable | None:
            return readings(cell).get(date_order) or _blank_or_unreadable(cell)

        return self.parsed("expiry", expiry, absent)

    def times(self) -> list[float]:
        field = "time" if self.has("time") else "date"
        return self.parsed(field, moment, absent=0.0)

    def styles(self) -> list[str | None]:
        field = "style" if self.has("style") else "type"
        stated = self.parsed(field, lambda cell: _STYLES.get(key(cell)), absent=None)
        if any(stated) or not _is_marked_european(self.sheet):
            return stated
        return ["european"] * len(stated)

    def series(self) -> Iterator[tuple[str, ...]]:
        columns = [self.parsed(field, lambda cell: trim(cell).upper(), absent="") for field in SERIES_LABELS]
        return zip(*columns)

    def exchange(self) -> Exchange:
        for symbol in self.symbols:
            if symbol:
                return symbol.exchange
        return US


def _is_marked_european(sheet: Sheet) -> bool:
    """Whether the headers speak of CE and PE, or a column's symbols all end so."""
    if {"ce", "pe"} <= {word for name in sheet.header for word in words(name)}:
        return True
    for cells in sheet.columns:
        is_candidate = cells and EUROPEAN_SUFFIX.search(trim(cells[0]))
        if is_candidate and all(EUROPEAN_SUFFIX.search(trim(cell)) for cell in cells if trim(cell)):
            return True
    return False


def read_quotes(sheet: Sheet) -> tuple[list[Quote], dict[str, str]]:
    """Every option that can be read, and the column of each field. The other rows are counted on the sheet."""
    for line in sheet.overlong:
        sheet.skip("a row with more cells than the header", line)
    sides = _sides_of(sheet)
    if len(sides) * len(sheet.rows) > limits.MAX_ROWS:
        raise InputError(f"{sheet.source}: the chain has more than the limit of {limits.MAX_ROWS:,} options. Split it")
    mark = sheet.decimal_mark(_cells_of(sides, _NUMBER_FIELDS))
    date_order = sheet.date_order(_cells_of(sides, ("expiry", "date")), known=_expiries_by_symbol(sides))

    quotes: list[Quote] = []
    for side in sides:
        quotes += _quotes_on(side, mark, date_order)
    sheet.notes += sheet.grid.vouch({quote.market.root or "" for quote in quotes})
    sheet.notes += unused_column_notes(sheet, [side.places for side in sides])
    return quotes, _column_names(sides)


def _column_names(sides: list[_Side]) -> dict[str, str]:
    names = {}
    for side in sides:
        for field, column in side.places.items():
            is_shared = all(other.places.get(field) == column for other in sides)
            names[field if is_shared else f"{side.kind}_{field}"] = side.sheet.name_of(column)
    return names


def _sides_of(sheet: Sheet) -> list[_Side]:
    sides = [_Side(sheet, kind, places) for kind, places in columns_by_side(sheet).items()]
    if len(sides) == 1:
        return sides
    left, right = sides
    if left.has("symbol") and left.places["symbol"] == right.places.get("symbol"):
        # One symbol for both sides tells all but the type.
        for side in sides:
            side.symbols = [symbol and symbol._replace(kind=side.kind or symbol.kind) for symbol in side.symbols]
    return sides


def _cells_of(sides: list[_Side], fields: tuple[str, ...]) -> Iterator[Cell]:
    columns = []
    for side in sides:
        columns += [side.cells[field] for field in fields if field in side.cells]
    return chain.from_iterable(columns)


def _expiries_by_symbol(sides: list[_Side]) -> Iterator[tuple[Cell, date]]:
    """Each cell for an expiry, with the date that its row's symbol gives."""
    for side in sides:
        for cell, symbol in zip(side.cells.get("expiry", ()), side.symbols):
            if symbol and symbol.expiry:
                yield cell, symbol.expiry


def _quotes_on(side: _Side, mark: str, date_order: str) -> Iterator[Quote]:
    """Whole columns are parsed first. The loop over the rows, of which there may be millions, stays in one piece."""
    sheet = side.sheet
    strikes, bids, asks, bid_sizes, ask_sizes, spots = (side.amounts(field, mark) for field in _NUMBER_FIELDS)
    kinds = _kinds(side)
    labels = _labels(side)
    rows = zip(
        sheet.lines,
        side.symbols,
        kinds,
        strikes,
        zip(bids, asks, bid_sizes, ask_sizes),
        spots,
        side.expiries(date_order, absent=labels.expiry),
        # An instant falls on different days in different time zones, so a symbol's date is the better one.
        side.parsed("expiry", is_unix_time, absent=True),
        _quote_dates(side, date_order, labels.quote_date),
        side.times(),
        side.series(),
        side.styles(),
        side.parsed("root", _name, absent=None),
        side.parsed("underlying", _name, absent=None),
    )
    needs_expiry = side.has("symbol", "expiry")
    needs_date = side.has("date")
    needs_root = side.has("root", "underlying", "symbol")
    previous_key = None
    for line, symbol, kind, strike, prices, spot, expiry, prefer_symbol, day, time, series, style, root, ticker in rows:
        if symbol:
            root = root or symbol.root
            style = style or symbol.exchange.style
            if strike is None:
                strike = symbol.strike
            if symbol.expiry and (prefer_symbol or type(expiry) is not date):
                expiry = symbol.expiry
        root = root or ticker or labels.root

        if strike is None:
            sheet.skip("a row that names no option", line)
        elif kind is None:
            sheet.skip("a row that is neither a call nor a put", line)
        elif type(strike) is _Unreadable or strike < 0:
            sheet.skip("an unreadable or negative strike", line, strike)
        elif type(expiry) is _Unreadable or (expiry is None and needs_expiry and not symbol):
            sheet.skip("a missing or unreadable expiry", line, expiry)
        elif type(day) is _Unreadable or (day is None and needs_date):
            sheet.skip("a missing or unreadable quote date", line, day)
        elif root is None and needs_root:
            sheet.skip("an option with no underlying", line)
        elif _Unreadable in map(type, prices):
            unreadable = [price for price in prices if type(price) is _Unreadable]
            sheet.skip("an unreadable price or size", line, unreadable[0])
        else:
            if type(spot) not in (int, float) or spot <= 0:
                spot = None
            market_key = (root, expiry, day, series)
            if market_key != previous_key:  # most rows are in the market of the row above
                market = Market(root, expiry, day, series)
                previous_key = market_key
            bid, ask, bid_size, ask_size = prices
            yield Quote(
                market, kind, float(strike), bid, ask, bid_size, ask_size, ticker, style, symbol, spot, time, line
            )


def _blank_or_unreadable(cell: Cell) -> _Unreadable | None:
    if is_blank(cell):
        return None
    return _Unreadable(trim(cell))


def _split_sizes(cell: Cell) -> tuple[str, str]:
    """`10 x 25` as the sizes of the bid and the ask."""
    bid_size, ask_size, *_ = [*re.split(r"[xX*]", trim(cell)), ""]
    return bid_size, ask_size


def _name(cell: Cell) -> str | None:
    text = plain_text(cell).upper().rstrip(".")
    # NA and NAN are tickers too.
    if text in ("NA", "NAN") or not is_blank(text):
        return text
    return None


def _kinds(side: _Side) -> list[str | None]:
    """Whether each row is a call or a put: by its type, its strike, its symbol, its side or the file's name."""
    kinds = []
    for stated, in_strike, symbol in zip(
        side.parsed("type", kind_in, absent=None), side.kinds_in_strikes, side.symbols
    ):
        implied = symbol.kind if symbol else side.kind
        kinds.append(stated or in_strike or implied)
    if any(kinds) or not kinds:
        return kinds
    return [_kind_in_file_name(side.sheet)] * len(kinds)


def _kind_in_file_name(sheet: Sheet) -> str:
    named = {KINDS[word] for word in re.findall(r"(?<![a-z])(?:call|put)s?(?![a-z])", sheet.grid.name.lower())}
    has_type_column = any(key(name) in ("type", "optiontype") for name in sheet.header)
    if len(named) != 1 or has_type_column:
        raise Unclear(
            f"{sheet.source}: nothing tells calls from puts; {describe_columns(sheet.written_header)}. "
            "Name a column that holds C or P, or call or put, with --column type=HEADER"
        )
    (kind,) = named
    sheet.notes.append(f"Every option is read as a {kind}, as the name {sheet.grid.name!r} says.")
    return kind


def _quote_dates(side: _Side, date_order: str, labelled: date | None) -> list[date | _Unreadable | None]:
    exchange = side.exchange()

    def day_at_exchange(cell: Cell) -> date | _Unreadable | None:
        return local_day(cell, date_order, exchange.hours) or _blank_or_unreadable(cell)

    # Each option has its own last update, but the file is one snapshot.
    file_day = labelled
    updates = [stamp for stamp in side.cells.get("updated", ()) if readings(stamp)]
    if updates:
        file_day = local_day(max(updates, key=moment), date_order, exchange.hours)
    days = side.parsed("date", day_at_exchange, absent=file_day)

    for cell, day in set(zip(side.cells.get("date", ()), days)):
        as_written = readings(cell).get(date_order, day)
        if as_written != day:
            side.sheet.notes.append(f"Time stamps in UTC are dated by the day in {exchange.clock}.")
            break
    return days


def _labels(side: _Side) -> _Labels:
    sheet = side.sheet
    texts = _label_texts(sheet)
    root = None
    if not side.has("root", "underlying"):
        root = _name(texts.get("root"))
    expiry = None
    if not side.has("expiry", "symbol"):
        expiry = readings(texts.get("expiry")).get("dmy")
    if expiry:
        sheet.notes.append(f"The expiry {expiry} comes from the file's name or its title.")
    quote_date = readings(texts.get("date")).get(sheet.choices.date_order or "mdy")
    return _Labels(root, expiry, quote_date)


def _label_texts(sheet: Sheet) -> dict[str, Cell]:
    """The first `root`, `expiry` and `date` that any vendor's pattern finds in the file's name or its titles."""
    titles = [" ".join(map(trim, row)) for row in sheet.titles]
    own = sheet.layout.titles if sheet.has_own_layout else []
    patterns = [*own, *(pattern for vendor in vendors() for pattern in vendor.titles)]
    found: dict[str, Cell] = {}
    for text in (sheet.grid.name, *titles):
        for pattern in patterns:
            parts = re.search(pattern, text)
            if not parts:
                continue
            for field, value in parts.groupdict().items():
                # In a title, a bare date may be anything.
                if field != "expiry" or text == sheet.grid.name or pattern in own:
                    (found_value,) = in_usual_words(sheet, field, [value])
                    found.setdefault(field, found_value)
    return found
