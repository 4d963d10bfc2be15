"""Which column of an option chain holds what, for calls and for puts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from optdsl.io.chains.languages import FOREIGN
from optdsl.io.chains.symbols import KINDS, parse_symbol
from optdsl.io.chains.vendors import vendor_of
from optdsl.io.tables.cells import Cell, is_number, trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.grids import Row
from optdsl.io.tables.sheets import Sheet, key, listing, ranks, words
from optdsl.util.errors import InputError

_SIZES = ("size", "qty", "quantity", "sz", "amount", "数量")


def _prices(*names: str) -> str:
    forms = "{} {}price best{} best{}price {}px px{} closing{} close{} {}close last{} {}1 {}1price {}premium"
    return " ".join(form.format(name) for form in forms.split() for name in names)


def _sizes(*names: str) -> str:
    forms = ("{}{}", "best{}{}", "{}1{}")
    return " ".join(form.format(name, size) for form in forms for name in names for size in _SIZES)


# The best spelling comes first.
VOCABULARY = {
    "bid": _prices("bid") + " highestclosingbidacrossallexchanges buyprice1",
    "ask": _prices("ask", "offer") + " lowestclosingaskacrossallexchanges sellprice1",
    "bid_size": _sizes("bid") + " buyquantity1",
    "ask_size": _sizes("ask", "offer") + " sellquantity1",
    "strike": "strike strikeprice strikepriceoftheoptiontimes1000 strikes exerciseprice strikepr strikepx optionstrike "
    "strk k",
    "type": "optiontype cpflag ccallpput putcall callput type cp pc right optionright opttype optiontyp contracttype "
    "callorput putorcall putcallflag callputflag putcallindicator kind flag side option class instrumenttype",
    "expiry": "expiry expiration expirationdate expirydate exdate expirationdateoftheoption expdate expiredate "
    "expirdate optionexpiration optionexpiry expirydt expires exp maturity maturitydate expirationtimestamp",
    "date": "quotedate date thedateofthisprice datadate asofdate asof pricedate snapshotdate valuationdate tradedate "
    "quotedatetime quotereadtime datetime creationtimestamp timestamp",
    "symbol": "contractsymbol optionsymbol instrumentname occsymbol osisymbol contractname optionroot optionticker "
    "contractid contract option identifier symbol ticker instrument code name description",
    "root": "root optionroot therootoftheoptionsymbol rootsymbol tradingclass",
    "underlying": "underlying underlyingsymbol underlyingticker ticker tickersymbol symbol stocksymbol actsymbol "
    "underlier underlyingasset stock basecurrency secid securityid",
    "time": "quotetime",
    "updated": "",
    "underlying_price": "underlyingprice indexprice spotprice",
    "style": "exercisestyle style americaneuropeanor exercisetype optionstyle exercise",
    "contract_size": "contractsize multiplier sharespercontract",
    "settlement": "amsettlement amsettlementflag",
    "deliverable": "ssflag specialsettlementflag nonstandard",
    "sizes": "bidasksize size",
}
FIELDS = tuple(VOCABULARY)
_RANKS = ranks({field: f"{names} {FOREIGN.get(field, '')}" for field, names in VOCABULARY.items()})
_NAMED = -200
_VENDORS = -100
_GUESSED = 1000
"""Ranks of columns that the user names, that a vendor has its own word for, and that only a place or a path tells."""
_CONTENT: Mapping[str, Callable[[Cell], object]] = {
    "symbol": parse_symbol,
    "type": lambda cell: trim(cell).lower() in KINDS,
    "root": lambda cell: not parse_symbol(cell),
    "underlying": lambda cell: not parse_symbol(cell),
    "date": readings,
    "sizes": lambda cell: re.fullmatch(r"\d+ ?[xX*] ?\d+", trim(cell)),
}
_QUOTED = ("bid", "ask", "bid_size", "ask_size")
# What a column looks like, the fields that would take it, those that stand in for them, and its telltale words.
_LOOKS = (
    ("a size", ("bid_size", "ask_size"), {"sizes"}, r"(?<!contract)size|qty|quantit|amount|sz|(bid|ask)vol(ume)?$"),
    ("an expiry", ("expiry",), {"symbol"}, r"^exp|expir|matur|dte|tenor"),
    ("a quote date", ("date",), {"updated"}, r"(?<!up)date|timestamp|asof|^day$"),
)

Layout = dict[str, int]
"""The column of each field."""


class Heading(NamedTuple):
    field: str
    rank: int
    kind: str | None = None
    snapshot: str | None = None


@lru_cache(maxsize=4096)
def headings(cell: Cell) -> tuple[Heading, ...]:
    """What a header may mean: `Bid`, `put_bid`, `C_BID` and `bid_1545` are all bids."""
    name = key(cell)
    if name in _RANKS:
        return tuple(Heading(field, rank) for field, rank in _RANKS[name].items())
    if name in ("calls", "puts", "call", "put"):
        return (Heading("symbol", 0, KINDS[name]),)
    path = re.fullmatch(r"(\S+)\.([A-Za-z]\w*)", trim(cell))
    if path:
        if path[2] == "raw":
            return headings(path[1])
        inner = (h._replace(rank=h.rank + _GUESSED) for h in headings(path[2]) if _belongs(h.field, key(path[1])))
        if not KINDS.keys() & set(words(cell)):
            return tuple(inner)
    timed = re.fullmatch(r"(.+?)(\d{4}|eod)", name)
    if timed:
        return tuple(h._replace(snapshot=timed[2]) for h in headings(timed[1]) if h.field in _QUOTED)
    for side, kind in KINDS.items():
        for rest in (name.removeprefix(side), name.removesuffix(side)):
            if rest in _RANKS and (len(side) > 2 or side in words(cell) or rest.startswith(("bid", "ask"))):
                return tuple(Heading(field, rank, kind) for field, rank in _RANKS[rest].items())
    return ()


def _belongs(field: str, parent: str) -> bool:
    """Whether a field inside `parent` is the option's: the last trade has a date too, and the underlying a bid."""
    if "underlying" in parent:
        return field == "underlying"
    return "quote" in parent or field != "date"


@lru_cache(maxsize=256)
def _meanings(header: tuple[Cell, ...]) -> list[tuple[int, Heading]]:
    """What each column may hold, by the common words and by its vendor's."""
    own = ranks({field: " ".join(map(key, names.split())) for field, names in vendor_of(header).columns.items()})
    names = [(n, name) for n, name in enumerate(header) if isinstance(name, str)]
    return [(n, heading) for n, name in names for heading in headings(name)] + [
        (n, Heading(field, _VENDORS + rank)) for n, name in names for field, rank in own.get(key(name), {}).items()
    ]


def fields_in(row: Row, mapped: Mapping[str, str]) -> set[str]:
    """The fields that this row would give as a header."""
    keys = {key(cell) for cell in row if isinstance(cell, str)} if mapped else ()
    found = {heading.field for _, heading in _meanings(tuple(row))}
    return found | {_unsided(field)[0] for field, header in mapped.items() if key(header) in keys or header.isdecimal()}


def missing(fields: set[str]) -> list[str]:
    needed = ("bid", "ask") if "symbol" in fields else ("strike", "bid", "ask")
    return [field for field in needed if field not in fields]


def _unsided(field: str) -> tuple[str, str | None]:
    kind, _, rest = field.partition("_")
    if kind in ("call", "put"):
        return (rest, kind)
    return (field, None)


def layouts(sheet: Sheet) -> dict[str | None, Layout]:
    """One layout under `None` where a row is one option; one for calls and one for puts where it has both."""
    candidates: dict[tuple[str, str | None], list[tuple[int, int]]] = defaultdict(list)
    known = list(_candidates(sheet))
    for column, heading in (*known, *_inferred(sheet, known)):
        candidates[heading.field, heading.kind].append((heading.rank, column))
    best = {slot: [n for rank, n in found if rank == min(found)[0]] for slot, found in candidates.items()}
    paired = all(len(best.get((field, None), ())) == 2 for field in ("bid", "ask"))
    # A row that states one type holds one option, however many bids it has.
    paired = paired and all(len(best.get((field, None), ())) != 1 for field in ("type", "symbol"))
    kinds: list[str | None] = [k for k in ("call", "put") if paired or ("bid", k) in best or ("ask", k) in best]
    if paired and _puts_come_first(sheet, best):
        kinds.reverse()
    found: dict[str | None, Layout] = {}
    for position, kind in enumerate(kinds or [None]):
        layout = found[kind] = {}
        for field in FIELDS:
            columns = best.get((field, kind)) or best.get((field, None))
            if columns:
                shared = not (paired and len(columns) == 2)
                if kind and shared and field == "type" and (field, kind) not in best:
                    continue
                if shared and field in (*_QUOTED, "strike") and len({sheet.columns[n] for n in columns}) > 1:
                    raise InputError(
                        f"{sheet.source}: columns {' and '.join(str(n + 1) for n in columns)} could each be "
                        f"the {field}. Choose one, as in --column {field}={columns[0] + 1}"
                    )
                layout[field] = columns[0 if shared else position]
        if sheet.rows and (absent := missing(set(layout))):
            raise InputError(
                f"{sheet.source}: the option chain has no {absent[0]} column; {listing(sheet.header)}. "
                f"Name it with --column {absent[0]}=HEADER"
            )
    return found


def _candidates(sheet: Sheet) -> Iterator[tuple[int, Heading]]:
    taken = set()
    for name, header in sheet.choices.columns.items():
        field, kind = _unsided(name)
        if field not in FIELDS:
            raise InputError(f"--column: a chain has no field {name!r}; its fields are {', '.join(FIELDS)}")
        for column in sheet.named(header):
            taken.add(column)
            yield column, Heading(field, _NAMED, kind)
    meanings = [(n, heading) for n, heading in _meanings(tuple(sheet.header)) if n not in taken]
    snapshot = _snapshot(sheet, list(dict.fromkeys(heading.snapshot for _, heading in meanings if heading.snapshot)))
    for column, heading in meanings:
        if heading.snapshot in (None, snapshot) and _fits(sheet, column, heading.field):
            yield column, heading


def _inferred(sheet: Sheet, known: list[tuple[int, Heading]]) -> Iterator[tuple[int, Heading]]:
    """The columns that their cells or their place make plain, whatever their headers say."""
    fields = {heading.field for _, heading in known}
    taken = {column for column, _ in known}
    free = [n for n in range(len(sheet.header)) if n not in taken]
    prices = sorted({n: heading for n, heading in known if heading.field in ("bid", "ask")}.items())
    sizes = [n for n in free if key(sheet.header[n]) in _SIZES]
    beside = len(sizes) == len(prices) > 1 and all(abs(size - n) <= 3 for size, (n, _) in zip(sizes, prices))
    if beside and not fields & {"bid_size", "ask_size"}:
        sheet.notes.append("Each size is read as that of the bid or ask beside it.")
        for size, (_, price) in zip(sizes, prices):
            yield size, Heading(f"{price.field}_size", _GUESSED, price.kind)
    if "symbol" in fields or fields >= {"type", "strike", "expiry"}:
        return
    untyped = "type" not in fields and len(prices) == 2 and not any(price.kind for _, price in prices)
    for column in free:
        sample = sheet.sample(column)
        if 2 * sum(bool(parse_symbol(cell)) for cell in sample) > len(sample):
            yield column, Heading("symbol", _GUESSED)
        elif untyped and {KINDS.get(trim(cell).lower()) for cell in sample} == {"call", "put"}:
            sheet.notes.append(f"Column {column + 1}, {sheet.header[column]!r}, is read as telling calls from puts.")
            yield column, Heading("type", _GUESSED)


def unused(sheet: Sheet, found: Mapping[str | None, Layout]) -> Iterator[str]:
    """Notes on the columns that look like a size, an expiry or a date, where the chain was read without one."""
    taken = {column for layout in found.values() for column in layout.values()}
    for what, fields, sources, pattern in _LOOKS:
        alike = [n for n in range(len(sheet.header)) if n not in taken and re.search(pattern, key(sheet.header[n]))]
        taken.update(alike)
        if all(layout.keys() & sources or layout.keys() >= set(fields) for layout in found.values()):
            continue
        if what != "a size":
            alike += [n for n in range(len(sheet.header)) if n not in taken and all(map(_is_day, sheet.sample(n)))]
        names = [f"{sheet.header[n] or n + 1!r:.50}" for n in alike if sheet.sample(n)]
        if names:
            flags = " and ".join(f"--column {field}=HEADER" for field in fields)
            yield f"Not used, though it looks like {what}: {', '.join(names[:6])}. To use it, give {flags}."


def _is_day(cell: Cell) -> bool:
    """A count may be a spreadsheet's date too, so only numbers like 20300118 pass."""
    return (not is_number(cell) or re.fullmatch(r"(19|20)\d{6}", trim(cell)) is not None) and bool(readings(cell))


def _fits(sheet: Sheet, column: int, field: str) -> bool:
    """Names like `Symbol`, `Type` and `Underlying` mean different things to different vendors, so the cells decide."""
    if field not in _CONTENT:
        return field not in ("expiry", "time") or bool(sheet.sample(column))
    sample = sheet.sample(column)
    if field == "underlying" and key(sheet.header[column]) in ("underlying", "stock"):
        # Some vendors put the underlying's price here.
        sample = [cell for cell in sample if not is_number(cell) or trim(cell).isdecimal()]
    fitting = sum(bool(_CONTENT[field](cell)) for cell in sample)
    return fitting > (len(sample) / 2 if field in ("root", "underlying") else 0)


def _snapshot(sheet: Sheet, offered: list[str]) -> str | None:
    chosen = sheet.choices.snapshot
    if chosen is not None:
        if key(chosen) not in offered:
            has = f"its snapshots are {' and '.join(offered)}" if offered else "it has one set of quotes"
            raise InputError(f"{sheet.source}: there is no snapshot {chosen!r}; {has}")
        return key(chosen)
    if len(offered) > 1:
        sheet.notes.append(f"The quotes are the {offered[0]} snapshot. --snapshot {offered[1]} reads the other.")
    if offered:
        return offered[0]
    return None


def _puts_come_first(sheet: Sheet, best: Mapping[tuple[str, str | None], list[int]]) -> bool:
    for row in (sheet.header, *reversed(sheet.titles[-2:])):
        labels = [
            KINDS[name[0]] for cell in row if (name := words(cell)) and name[0] in ("call", "calls", "put", "puts")
        ]
        if len(set(labels)) == 2:
            return labels[0] == "put"
    if all(len(best.get((field, None), ())) < 2 for field in ("type", "symbol")):
        sheet.notes.append("The file does not label its two sides: the left is read as calls, and the right as puts.")
    return False
