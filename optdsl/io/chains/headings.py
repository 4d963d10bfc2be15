"""What the headers of an option chain may mean, before its cells are looked at."""

import re
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from optdsl.io.chains.languages import FOREIGN
from optdsl.io.chains.symbols import KINDS
from optdsl.io.tables.cells import Cell, trim
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import Mapped, key, named_fields, ranks, words
from optdsl.io.tables.layouts import listed, vendor_of

SIZE_WORDS = ("size", "qty", "quantity", "sz", "amount", "数量", "tamaño", "cantidad", "taille", "größe")
SIDE_WORDS = ("call", "calls", "put", "puts")
QUOTED_FIELDS = ("bid", "ask", "bid_size", "ask_size")

# The lowest rank wins. That of a common spelling is its place in the vocabulary, from 0.
USER_RANK = -200
_VENDOR_RANK = -100
GUESSED_RANK = 1000
"""For a column that only its place, its cells or the end of a dotted path tells."""


def _price_spellings(*names: str) -> str:
    forms = "{} {}price best{} best{}price {}px px{} closing{} close{} {}close last{} {}1 {}1price {}premium"
    return " ".join(form.format(name) for form, name in product(forms.split(), names))


def _size_spellings(*names: str) -> str:
    forms = ("{}{}", "best{}{}", "{}1{}")
    return " ".join(form.format(name, size) for form, name, size in product(forms, names, (*SIZE_WORDS, "volume")))


# The best spelling comes first.
_VOCABULARY = {
    "bid": _price_spellings("bid") + " highestclosingbidacrossallexchanges buyprice1",
    "ask": _price_spellings("ask", "offer") + " lowestclosingaskacrossallexchanges sellprice1",
    "bid_size": _size_spellings("bid") + " buyquantity1",
    "ask_size": _size_spellings("ask", "offer") + " sellquantity1",
    "strike": "strike strikeprice strikepriceoftheoptiontimes1000 strikes exerciseprice strikepr strikepx optionstrike "
    "strk k",
    "type": "optiontype cpflag ccallpput putcall callput type cp pc right optionright opttype optiontyp contracttype "
    "callorput putorcall putcallflag callputflag putcallindicator kind flag side option class instrumenttype",
    "expiry": "expiry expiration expirationdate expirydate exdate expirationdateoftheoption expdate expiredate "
    "expirdate optionexpiration optionexpiry expirydt expires exp maturity maturitydate expirationtimestamp "
    "duedate",
    "date": "quotedate date thedateofthisprice datadate asofdate asof pricedate snapshotdate valuationdate tradedate "
    "effectivedate "
    "quotedatetime quotereadtime datetime creationtimestamp timestamp",
    "symbol": "contractsymbol optionsymbol instrumentname occsymbol osisymbol contractname optionroot optionticker "
    "contractid contract option identifier symbol ticker instrument code name description",
    "root": "root optionroot therootoftheoptionsymbol rootsymbol tradingclass",
    "underlying": "underlying underlyingsymbol underlyingticker ticker tickersymbol symbol stocksymbol actsymbol "
    "chainsymbol underlier underlyingasset stock basecurrency secid securityid",
    "time": "quotetime",
    "updated": "",
    "underlying_price": "underlyingprice indexprice spotprice",
    "style": "exercisestyle style americaneuropeanor exercisetype optionstyle exercise",
    "contract_size": "contractsize multiplier sharespercontract",
    "settlement": "amsettlement amsettlementflag",
    "deliverable": "ssflag specialsettlementflag nonstandard",
    "series": "contractmonth 限月",
    "sizes": "bidasksize size",
}
FIELDS = tuple(_VOCABULARY)
SIDED_FIELDS = tuple(f"{prefix}{field}" for prefix in ("", "call_", "put_") for field in FIELDS)
EITHER_QUOTE = frozenset(
    prefix + word
    for prefix in ("", "precio", "preciode", "mejor")
    for word in (
        "oferta",
        "demanda",
        "puja",
        "pedido",
        "pedir",
        "preguntar",
        "pregunta",
        "solicitud",
        "offre",
        "demande",
    )
)
"""Translators use these for a bid or an ask, both ways round."""
_RANKS = ranks({field: f"{names} {FOREIGN.get(field, '')}" for field, names in _VOCABULARY.items()})


class Heading(NamedTuple):
    """One thing that a header may mean."""

    field: str
    rank: int
    kind: str | None = None
    """`call` or `put`, if the column is for only one of them."""
    snapshot: str | None = None
    """The time of day, in a table that has quotes at several."""


class Candidate(NamedTuple):
    """A column, with one thing that it may hold."""

    column: int
    heading: Heading


@lru_cache(maxsize=4096)
def headings(cell: Cell) -> tuple[Heading, ...]:
    """What a header may mean: `Bid`, `put_bid`, `C_BID` and `bid_1545` are all bids."""
    name = key(cell)
    if name in _RANKS:
        return _common_headings(name)
    if name in SIDE_WORDS:
        return (Heading("symbol", 0, KINDS[name]),)

    path = re.fullmatch(r"(\S+)\.([A-Za-z]\w*)", trim(cell))
    if path:
        parent, leaf = path.groups()
        if leaf == "raw":  # Yahoo gives each number both raw and formatted
            return headings(parent)
        if KINDS.keys().isdisjoint(words(cell)):
            return _nested_headings(parent, leaf)

    timed = re.fullmatch(r"(.+?)(\d{4}|eod)", name)
    if timed:
        stem, snapshot = timed.groups()
        quoted = [heading for heading in headings(stem) if heading.field in QUOTED_FIELDS]
        return tuple(heading._replace(snapshot=snapshot) for heading in quoted)
    return _sided_headings(cell)


def _common_headings(name: str, kind: str | None = None) -> tuple[Heading, ...]:
    return tuple(Heading(field, rank, kind) for field, rank in _RANKS[name].items())


def _nested_headings(parent: str, leaf: str) -> tuple[Heading, ...]:
    found = []
    for heading in headings(leaf):
        if _is_about_the_option(heading.field, key(parent)):
            found.append(heading._replace(rank=heading.rank + GUESSED_RANK))
    return tuple(found)


def _is_about_the_option(field: str, parent: str) -> bool:
    """Whether a field inside `parent` is the option's: the last trade has a date too, and the underlying a bid."""
    if "underlying" in parent:
        return field == "underlying"
    return "quote" in parent or field != "date"


def _sided_headings(cell: Cell) -> tuple[Heading, ...]:
    """The meanings of a header that begins or ends with a word for calls or puts."""
    name = key(cell)
    for side, kind in KINDS.items():
        for rest in (name.removeprefix(side), name.removesuffix(side)):
            if rest not in _RANKS:
                continue
            # A letter or two may belong to another word, unless they stand apart or beside a bid or an ask.
            if len(side) > 2 or side in words(cell) or rest.startswith(("bid", "ask")):
                return _common_headings(rest, kind)
    return ()


@lru_cache(maxsize=256)
def candidates_in(header: tuple[Cell, ...]) -> list[Candidate]:
    """What each column may hold, by the common words and then by its vendor's."""
    vendor_words = {field: " ".join(map(key, listed(names))) for field, names in vendor_of(header).columns.items()}
    vendor_ranks = ranks(vendor_words)
    by_common_words = []
    by_vendor = []
    for column, name in enumerate(header):
        if not isinstance(name, str):
            continue
        for heading in headings(name):
            by_common_words.append(Candidate(column, heading))
        for field, rank in vendor_ranks.get(key(name), {}).items():
            by_vendor.append(Candidate(column, Heading(field, _VENDOR_RANK + rank)))
    return by_common_words + by_vendor


def fields_in(row: Row, mapped: Mapped) -> set[str]:
    """The fields that this row would give as a header."""
    found = {candidate.heading.field for candidate in candidates_in(tuple(row))}
    if mapped:
        for name in named_fields(row, mapped):
            field, _ = split_kind(name)
            found.add(field)
    return found


def has_either_quote(row: Row) -> bool:
    """Whether this row, as a header, has two quotes whose words do not both tell the bid from the ask."""
    either = [cell for cell in row if key(cell) in EITHER_QUOTE]
    return bool(either) and len(either) + len(fields_in(row, {}) & {"bid", "ask"}) >= 2


def missing(fields: set[str]) -> list[str]:
    """What a table with these fields lacks to be a chain."""
    needed = ["bid", "ask"]
    if "symbol" not in fields:
        needed.insert(0, "strike")
    return [field for field in needed if field not in fields]


def split_kind(name: str) -> tuple[str, str | None]:
    """A name such as `put_bid` as its field and its kind."""
    kind, _, field = name.partition("_")
    if kind in ("call", "put"):
        return field, kind
    return name, None
