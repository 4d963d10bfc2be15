"""The options in the rows of a chain, with what each vendor leaves unsaid filled in."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from itertools import chain
from typing import NamedTuple, TypeVar

from optdsl.io.chains.columns import Layout, layouts, unused
from optdsl.io.chains.symbols import KINDS, US, Symbol, parse_symbol, split_strike
from optdsl.io.chains.vendors import VENDORS
from optdsl.io.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.io.tables.dates import is_epoch, local_day, moment, readings
from optdsl.io.tables.sheets import Sheet, key, listing
from optdsl.util.errors import InputError

Amount = int | float | None
_Parsed = TypeVar("_Parsed")
_Absent = TypeVar("_Absent")
_NUMBERS = ("strike", "bid", "ask", "bid_size", "ask_size", "underlying_price")
_STYLES = {
    **dict.fromkeys(("a", "amer", "american", "ca", "pa"), "american"),
    **dict.fromkeys(("e", "eu", "euro", "european", "ce", "pe"), "european"),
}
"""India's exchanges give the style with the type, as in CE."""
_SERIES = {"contract_size": "size", "settlement": "AM", "deliverable": "non-standard"}


class Market(NamedTuple):
    root: str | None
    expiry: date | None
    quote_date: date | None
    series: tuple[str, ...]
    """What else keeps contracts apart: their size, settlement and deliverable."""


class Quote(NamedTuple):
    market: tuple[str | None, date | None, date | None, tuple[str, ...]]
    kind: str
    strike: float
    prices: tuple[Amount, Amount, Amount, Amount]
    """The bid, the ask, and their sizes."""
    ticker: str | None
    style: str | None
    symbol: Symbol | None
    spot: Amount
    """The price of the underlying."""
    time: float
    line: int


class _Unreadable(str):
    """A cell that is neither blank nor of its column's type."""


class _Half:
    """The columns of one option in each row."""

    def __init__(self, sheet: Sheet, kind: str | None, layout: Layout) -> None:
        self.sheet = sheet
        self.kind = kind
        self.layout = layout
        self.cells: dict[str, Sequence[Cell]] = {field: sheet.columns[n] for field, n in layout.items()}
        self.symbols: list[Symbol | None] = self.column("symbol", parse_symbol, None)
        strikes = self.column("strike", split_strike, (None, None))
        self.cells["strike"] = [s for s, _ in strikes]
        self.suffixes = [suffix for _, suffix in strikes]
        if "sizes" in layout and "bid_size" not in layout:
            pairs = self.column("sizes", lambda cell: [*re.split(r"[xX*]", trim(cell)), ""], ("", ""))
            self.cells["bid_size"] = [p[0] for p in pairs]
            self.cells["ask_size"] = [p[1] for p in pairs]

    def column(self, field: str, parse: Callable[[Cell], _Parsed], absent: _Absent) -> list[_Parsed | _Absent]:
        """A column parsed, each different cell once."""
        if field not in self.cells:
            return [absent] * len(self.sheet.rows)
        parsed = {cell: parse(cell) for cell in set(self.cells[field])}
        return [parsed[cell] for cell in self.cells[field]]


def quotes(sheet: Sheet) -> list[Quote]:
    """Every option that can be read. The rest are counted on the sheet."""
    for line in sheet.overlong:
        sheet.skip("a row with more cells than the header", line)
    columns = layouts(sheet)
    halves = [_Half(sheet, kind, layout) for kind, layout in columns.items()]
    if (
        len(halves) == 2
        and "symbol" in halves[0].layout
        and halves[0].layout["symbol"] == halves[1].layout.get("symbol")
    ):
        # One symbol for both sides tells all but the type.
        for half in halves:
            half.symbols = [symbol and symbol._replace(kind=half.kind or symbol.kind) for symbol in half.symbols]
    mark = sheet.decimal_mark(chain.from_iterable(h.cells.get(field, ()) for h in halves for field in _NUMBERS))
    order = sheet.date_order(
        chain.from_iterable(half.cells.get(field, ()) for half in halves for field in ("expiry", "date")),
        ((cell, s.expiry) for half in halves for cell, s in zip(half.cells.get("expiry", ()), half.symbols) if s),
    )
    found = [quote for half in halves for quote in _read(half, mark, order)]
    sheet.notes += sheet.grid.vouch({quote.market[0] or "" for quote in found})
    sheet.notes += unused(sheet, columns)
    return found


def _read(half: _Half, mark: str, order: str) -> Iterator[Quote]:
    sheet = half.sheet

    def amount(cell: Cell) -> Amount | _Unreadable:
        value = number(cell, mark)
        if value is None or abs(value) > 1e300:
            if is_blank(cell):
                return None
            return _Unreadable(trim(cell))
        return value

    def day(cell: Cell) -> date | _Unreadable | None:
        return readings(cell).get(order) or (None if is_blank(cell) else _Unreadable(trim(cell)))

    strikes, bids, asks, bid_sizes, ask_sizes, spots = (half.column(field, amount, None) for field in _NUMBERS)
    kinds = _kinds(half)
    named_root, named_expiry, named_date = _labels(half)
    expiries = half.column("expiry", day, named_expiry)
    # An instant falls on different days in different time zones, so a symbol's date is the better one.
    instants = half.column("expiry", is_epoch, True)
    needs = {field for field in ("symbol", "expiry") if field in half.layout}
    names = (half.column(field, _name, None) for field in ("root", "underlying"))
    has_names = any(field in half.layout for field in ("root", "underlying", "symbol"))
    rows = zip(
        sheet.lines,
        half.symbols,
        kinds,
        strikes,
        zip(bids, asks, bid_sizes, ask_sizes),
        spots,
        zip(expiries, instants),
        _quote_dates(half, order, named_date),
        half.column("time" if "time" in half.layout else "date", moment, 0.0),
        zip(*(half.column(field, lambda cell: trim(cell).lower(), "") for field in _SERIES)),
        half.column("style" if "style" in half.layout else "type", lambda cell: _STYLES.get(key(cell)), None),
        *names,
    )
    for line, symbol, kind, strike, prices, spot, (expiry, instant), quoted, time, series, style, root, ticker in rows:
        if symbol:
            root = root or symbol.root
            style = style or symbol.exchange.style
            strike = symbol.strike if strike is None else strike
            expiry = symbol.expiry if instant or expiry.__class__ is not date else expiry
        root = root or ticker or named_root
        if kind is None or strike is None:
            reason = "a row that names no option" if strike is None else "a row that is neither a call nor a put"
            sheet.skip(reason, line)
        elif strike.__class__ is _Unreadable or strike < 0:
            sheet.skip("an unreadable or negative strike", line, strike)
        elif expiry.__class__ is _Unreadable or (expiry is None and needs):
            sheet.skip("a missing or unreadable expiry", line, expiry)
        elif quoted.__class__ is _Unreadable or (quoted is None and "date" in half.layout):
            sheet.skip("a missing or unreadable quote date", line, quoted)
        elif root is None and has_names:
            sheet.skip("an option with no underlying", line)
        elif _Unreadable in map(type, prices):
            sheet.skip("an unreadable price or size", line, next(x for x in prices if isinstance(x, _Unreadable)))
        else:
            spot = spot if spot.__class__ in (int, float) and spot > 0 else None
            market = (root, expiry, quoted, series)
            yield Quote(market, kind, float(strike), prices, ticker, style, symbol, spot, time, line)


def _name(cell: Cell) -> str | None:
    text = plain_text(cell).upper().rstrip(".")
    # NA and NAN are tickers too.
    if text in ("NA", "NAN") or not is_blank(text):
        return text
    return None


def _kinds(half: _Half) -> list[str | None]:
    sheet = half.sheet
    stated = half.column("type", lambda cell: KINDS.get(plain_text(cell).lower().rstrip(".")), None)
    kinds = [
        kind or suffix or (symbol.kind if symbol else half.kind)
        for kind, suffix, symbol in zip(stated, half.suffixes, half.symbols)
    ]
    if any(kinds) or not kinds:
        return kinds
    named = {KINDS[word] for word in re.findall(r"(?<![a-z])(?:call|put)s?(?![a-z])", sheet.grid.name.lower())}
    if len(named) == 1 and not any(key(name) in ("type", "optiontype") for name in sheet.header):
        sheet.notes.append(f"Every option is read as a {min(named)}, as the name {sheet.grid.name!r} says.")
        return [min(named)] * len(kinds)
    raise InputError(
        f"{sheet.source}: nothing tells calls from puts; {listing(sheet.header)}. "
        "Name a column that holds C or P, or call or put, with --column type=HEADER"
    )


def _quote_dates(half: _Half, order: str, named: date | None) -> Sequence[date | _Unreadable | None]:
    exchange = next((symbol.exchange for symbol in half.symbols if symbol), US)

    def day(cell: Cell) -> date | _Unreadable | None:
        return local_day(cell, order, exchange.hours) or (None if is_blank(cell) else _Unreadable(trim(cell)))

    # Each option has its own last update, but the file is one snapshot.
    stamps = [stamp for stamp in half.cells.get("updated", ()) if readings(stamp)]
    if stamps:
        named = local_day(max(stamps, key=moment), order, exchange.hours)
    days = half.column("date", day, named)
    if any(readings(cell).get(order, own) != own for cell, own in set(zip(half.cells.get("date", ()), days))):
        half.sheet.notes.append(f"Time stamps in UTC are dated by the day in {exchange.clock}.")
    return days


def _labels(half: _Half) -> tuple[str | None, date | None, date | None]:
    """The underlying, expiry and quote date that some vendors put only in a title or in the download's name."""
    sheet = half.sheet
    found = dict[str, str]()
    for text in (sheet.grid.name, *(" ".join(map(trim, row)) for row in sheet.titles)):
        for vendor in VENDORS:
            parts = re.search(vendor.label, text)
            if parts:
                # In a title, a bare date may be anything.
                found = {f: v for f, v in parts.groupdict().items() if f != "expiry" or text == sheet.grid.name} | found
    root = None if half.layout.keys() & {"root", "underlying"} else _name(found.get("root"))
    expiry = None if half.layout.keys() & {"expiry", "symbol"} else readings(found.get("expiry")).get("dmy")
    if expiry:
        sheet.notes.append(f"The expiry {expiry} comes from the file's name.")
    return root, expiry, readings(found.get("date")).get(sheet.choices.date_order or "mdy")


def series_names(markets: Sequence[Market]) -> Mapping[Market, str | None]:
    """Each market's underlying, with what sets it apart where a root has several series on one day."""
    groups: dict[tuple[object, ...], list[Market]] = {}
    for market in markets:
        groups.setdefault(market[:3], []).append(market)
    names = {}
    for group in groups.values():
        differing = [(n, label) for n, label in enumerate(_SERIES.values()) if len({m.series[n] for m in group}) > 1]
        for market in group:
            apart = ", ".join(f"{label} {market.series[n] or '?'}" for n, label in differing)
            names[market] = f"{market.root or ''} ({apart})".strip() if apart else market.root
    return names
