"""The options in the rows of a chain, with what each vendor leaves unsaid filled in."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from itertools import chain
from typing import NamedTuple, TypeVar

from optdsl.base.errors import InputError
from optdsl.formats.chains.columns import Layout, layouts
from optdsl.formats.chains.symbols import KINDS, Symbol, parse_symbol, split_strike
from optdsl.formats.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.formats.tables.dates import is_epoch, moment, readings
from optdsl.formats.tables.sheets import Sheet, key, listing

Amount = int | float | None
_Parsed = TypeVar("_Parsed")
_Absent = TypeVar("_Absent")
_NUMBERS = ("strike", "bid", "ask", "bid_size", "ask_size", "underlying_price")
_STYLES = {"a": "american", "american": "american", "e": "european", "european": "european"}
_SERIES = {"contract_size": "size", "settlement": "AM", "deliverable": "non-standard"}
_NAMED_DAY = r"\d{1,2}-[A-Za-z]{3}-\d{4}"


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
    venue: str | None
    time: float
    line: int


class _Unreadable(str):
    """A cell that is neither blank nor of its column's type."""


class _Half:
    """The columns of one option in each row."""

    def __init__(self, sheet: Sheet, kind: str | None, layout: Layout) -> None:
        self.sheet, self.kind, self.layout = sheet, kind, layout
        self.cells: dict[str, Sequence[Cell]] = {field: sheet.columns[n] for field, n in layout.items()}
        self.symbols: list[Symbol | None] = self.column("symbol", parse_symbol, None)
        strikes = self.column("strike", split_strike, (None, None))
        self.cells["strike"], self.suffixes = [s for s, _ in strikes], [suffix for _, suffix in strikes]
        if "sizes" in layout and "bid_size" not in layout:
            pairs = self.column("sizes", lambda cell: [*re.split(r"[xX*]", trim(cell)), ""], ("", ""))
            self.cells["bid_size"], self.cells["ask_size"] = [p[0] for p in pairs], [p[1] for p in pairs]

    def column(self, field: str, parse: Callable[[Cell], _Parsed], absent: _Absent) -> list[_Parsed | _Absent]:
        """A column parsed, each different cell once."""
        if field not in self.cells:
            return [absent] * len(self.sheet.rows)
        parsed = {cell: parse(cell) for cell in set(self.cells[field])}
        return [parsed[cell] for cell in self.cells[field]]

    def header(self, field: str) -> str:
        return key(self.sheet.header[self.layout[field]]) if field in self.layout else ""


def quotes(sheet: Sheet) -> list[Quote]:
    """Every option that can be read. The rest are counted on the sheet."""
    for line in sheet.overlong:
        sheet.skip("a row with more cells than the header", line)
    halves = [_Half(sheet, kind, layout) for kind, layout in layouts(sheet).items()]
    mark = sheet.decimal_mark(chain.from_iterable(h.cells.get(field, ()) for h in halves for field in _NUMBERS))
    order = sheet.date_order(
        chain.from_iterable(half.cells.get(field, ()) for half in halves for field in ("expiry", "date")),
        ((cell, s.expiry) for half in halves for cell, s in zip(half.cells.get("expiry", ()), half.symbols) if s),
    )
    found = [quote for half in halves for quote in _read(half, mark, order)]
    sheet.notes += sheet.grid.vouch({quote.market[0] or "" for quote in found})
    return found


def _read(half: _Half, mark: str, order: str) -> Iterator[Quote]:
    sheet = half.sheet

    def amount(cell: Cell) -> Amount | _Unreadable:
        value = number(cell, mark)
        if value is None or abs(value) > 1e300:
            return None if is_blank(cell) else _Unreadable(trim(cell))
        return value

    def day(cell: Cell) -> date | _Unreadable | None:
        return readings(cell).get(order) or (None if is_blank(cell) else _Unreadable(trim(cell)))

    strikes, bids, asks, bid_sizes, ask_sizes, spots = (half.column(field, amount, None) for field in _NUMBERS)
    kinds = _kinds(half)
    scale = _strike_scale(half, strikes, kinds, bids)
    in_coin = _in_coin(half)
    named_root, named_expiry = _from_name(half)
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
        half.column("date", day, _title_date(sheet)),
        half.column("date", moment, 0.0),
        zip(*(half.column(field, lambda cell: trim(cell).lower(), "") for field in _SERIES)),
        half.column("style", lambda cell: _STYLES.get(trim(cell).lower()), "european" if in_coin else None),
        *names,
    )
    for line, symbol, kind, strike, prices, spot, (expiry, instant), quoted, time, series, style, root, ticker in rows:
        if strike.__class__ in (int, float):
            strike /= scale
        if symbol:
            root = root or symbol.root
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
        elif in_coin and (spot.__class__ not in (int, float) or spot <= 0):
            sheet.skip("a price in coin with no underlying price", line, spot)
        else:
            if in_coin and "_" not in (root or ""):
                prices = (prices[0] and prices[0] * spot, prices[1] and prices[1] * spot, *prices[2:])
            venue = symbol.venue if symbol else None
            yield Quote((root, expiry, quoted, series), kind, strike, prices, ticker, style, venue, time, line)


def _name(cell: Cell) -> str | None:
    text = plain_text(cell).upper().rstrip(".")
    # NA and NAN are tickers too.
    return text if text in ("NA", "NAN") or not is_blank(text) else None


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


def _strike_scale(half: _Half, strikes: Sequence[object], kinds: list[str | None], bids: Sequence[object]) -> int:
    """OptionMetrics writes strikes times 1000, but its users often divide them and keep the header."""
    labelled = half.header("strike").endswith("times1000")
    vendor = half.header("type") in ("cpflag", "ccallpput") or half.header("expiry") == "exdate"
    if not labelled and not (vendor and half.header("strike") == "strikeprice"):
        return 1
    rows = [(s, kind, bid) for s, kind, bid in zip(strikes, kinds, bids) if isinstance(s, int | float)]
    puts = [bid > s / 1000 for s, kind, bid in rows if kind == "put" and isinstance(bid, int | float) and bid > 0]
    # No put is worth more than its strike, and no listed strike has a tenth of a cent or is under 25 cents.
    if 2 * sum(puts) > len(puts) or any(s % 1 or 0 < s < 250 for s, _, _ in rows):
        half.sheet.notes.append("The strikes are read as written: they are too small to be OptionMetrics' times 1000.")
        return 1
    half.sheet.notes.append("The strikes are divided by 1000, as in OptionMetrics.")
    return 1000


def _in_coin(half: _Half) -> bool:
    """Deribit's inverse options. Those settled in a stablecoin have roots like SOL_USDC, and prices in dollars."""
    headers = {key(name) for name in half.sheet.header}
    coded = (re.fullmatch(r"[A-Z]+-\d\d?[A-Z]{3}\d\d-\w+-[CP]", trim(c).upper()) for c in half.cells.get("symbol", ()))
    if not headers & {"instrumentname", "underlyingindex", "estimateddeliveryprice"} or not any(coded):
        return False
    if "underlying_price" not in half.layout:
        raise InputError(
            f"{half.sheet.source}: Deribit prices are in coin and strikes in dollars, so each row needs the "
            "underlying's price. Name its column with --column underlying_price=HEADER"
        )
    half.sheet.notes.append("Prices in coin are converted to dollars at each row's underlying price.")
    return True


def _from_name(half: _Half) -> tuple[str | None, date | None]:
    """The underlying and expiry that NSE and Barchart put only in a download's name."""
    sheet, name = half.sheet, half.sheet.grid.name
    roots = re.search(rf"option-chain-[A-Za-z]+-([A-Z][\w&-]*?)-{_NAMED_DAY}|^\$?([a-z]+)-options-", name)
    root = (roots[1] or roots[2]).upper() if roots and not half.layout.keys() & {"root", "underlying"} else None
    days = re.search(rf"({_NAMED_DAY})|exp(?:iry|iration)?[-_ ](\d{{4}}-\d\d-\d\d)", name)
    if not days or half.layout.keys() & {"expiry", "symbol"}:
        return root, None
    if expiry := readings(days[1] or days[2]).get("dmy"):
        sheet.notes.append(f"The expiry {expiry} comes from the file's name.")
    return root, expiry


def _title_date(sheet: Sheet) -> date | None:
    """Cboe's time stamp above the header. Other dates in a title may be anything, and are left alone."""
    for row in sheet.titles:
        if stamp := re.search(r"([A-Za-z]{3,9} \d\d?,? +\d{4}) (?:@|at) \d", " ".join(map(trim, row)), re.I):
            return readings(stamp[1]).get("mdy")
    return None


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
