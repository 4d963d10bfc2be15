"""Which column of an option chain holds what, for calls and for puts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from optdsl.base.errors import InputError
from optdsl.formats.chains.symbols import KINDS, parse_symbol
from optdsl.formats.tables.cells import Cell, is_number, trim
from optdsl.formats.tables.dates import readings
from optdsl.formats.tables.grids import Row
from optdsl.formats.tables.sheets import Sheet, key, listing, ranks, words


def _prices(*names: str) -> str:
    forms = "{} {}price best{} best{}price {}px px{} closing{} close{} {}close last{} {}1 {}1price {}premium"
    return " ".join(form.format(name) for form in forms.split() for name in names)


def _sizes(*names: str) -> str:
    sizes = ("size", "qty", "quantity", "sz", "amount")
    return " ".join(f"{best}{name}{size}" for best in ("", "best") for name in names for size in sizes)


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
    "underlying_price": "underlyingprice",
    "style": "exercisestyle style americaneuropeanor exercisetype",
    "contract_size": "contractsize multiplier sharespercontract",
    "settlement": "amsettlement amsettlementflag",
    "deliverable": "ssflag specialsettlementflag nonstandard",
    "sizes": "bidasksize size",
}
FIELDS = tuple(VOCABULARY)
_RANKS = ranks(VOCABULARY)
_CONTENT: Mapping[str, Callable[[Cell], object]] = {
    "symbol": parse_symbol,
    "type": lambda cell: trim(cell).lower() in KINDS,
    "root": lambda cell: not parse_symbol(cell),
    "underlying": lambda cell: not parse_symbol(cell),
    "date": readings,
    "sizes": lambda cell: re.fullmatch(r"\d+ ?[xX*] ?\d+", trim(cell)),
}
_QUOTED = ("bid", "ask", "bid_size", "ask_size")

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
    if timed := re.fullmatch(r"(.+?)(\d{4}|eod)", name):
        return tuple(h._replace(snapshot=timed[2]) for h in headings(timed[1]) if h.field in _QUOTED)
    for side, kind in KINDS.items():
        for rest in (name.removeprefix(side), name.removesuffix(side)):
            if rest in _RANKS and (len(side) > 2 or side in words(cell) or rest.startswith(("bid", "ask"))):
                return tuple(Heading(field, rank, kind) for field, rank in _RANKS[rest].items())
    return ()


def fields_in(row: Row, mapped: Mapping[str, str]) -> set[str]:
    """The fields that this row would give as a header."""
    keys = {key(cell) for cell in row if isinstance(cell, str)}
    found = {heading.field for cell in row if isinstance(cell, str) for heading in headings(cell)}
    return found | {_unsided(field)[0] for field, header in mapped.items() if key(header) in keys or header.isdecimal()}


def missing(fields: set[str]) -> list[str]:
    needed = ("bid", "ask") if "symbol" in fields else ("strike", "bid", "ask")
    return [field for field in needed if field not in fields]


def _unsided(field: str) -> tuple[str, str | None]:
    kind, _, rest = field.partition("_")
    return (rest, kind) if kind in ("call", "put") else (field, None)


def layouts(sheet: Sheet) -> dict[str | None, Layout]:
    """One layout under `None` where a row is one option; one for calls and one for puts where it has both."""
    candidates: dict[tuple[str, str | None], list[tuple[int, int]]] = defaultdict(list)
    for column, heading in _candidates(sheet):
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
            if columns := best.get((field, kind)) or best.get((field, None)):
                shared = not (paired and len(columns) == 2)
                if kind and shared and field in ("type", "symbol") and (field, kind) not in best:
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
            yield column, Heading(field, -1, kind)
    meanings = [(n, heading) for n, name in enumerate(sheet.header) if n not in taken for heading in headings(name)]
    snapshot = _snapshot(sheet, list(dict.fromkeys(heading.snapshot for _, heading in meanings if heading.snapshot)))
    for column, heading in meanings:
        if heading.snapshot in (None, snapshot) and _fits(sheet, column, heading.field):
            yield column, heading


def _fits(sheet: Sheet, column: int, field: str) -> bool:
    """Names like `Symbol`, `Type` and `Underlying` mean different things to different vendors, so the cells decide."""
    if field not in _CONTENT:
        return field != "expiry" or bool(sheet.sample(column))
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
    return offered[0] if offered else None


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
