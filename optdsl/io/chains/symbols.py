"""The symbols by which exchanges and brokers name an option."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from optdsl.io.tables.cells import Cell, plain_text, trim
from optdsl.io.tables.dates import readings

UNNAMED = "S"
"""The underlying of options whose file names none."""
KINDS = {
    **dict.fromkeys(("c", "ce", "ca", "call", "calls", "call option"), "call"),
    **dict.fromkeys(("колл", "认购", "看涨", "買權", "コール", "콜"), "call"),
    **dict.fromkeys(("p", "pe", "pa", "put", "puts", "put option"), "put"),
    **dict.fromkeys(("пут", "认沽", "看跌", "賣權", "プット", "풋"), "put"),
}


class Exchange(NamedTuple):
    """What the form of a symbol tells."""

    clock: str
    """Where its day is counted."""
    hours: float
    """How far its day is ahead of UTC. Summer time moves only an hour of the night."""
    style: str | None = None
    """How its options are exercised, if they are all alike."""


US = Exchange("New York", -5)
INDIA = Exchange("India", 5.5)
CHINA = Exchange("China", 8)
CRYPTO = Exchange("UTC", 0, "european")


class Symbol(NamedTuple):
    """What the symbol of an option spells."""

    root: str
    expiry: date | None
    """An option on a future may name only that future's month, which is then in its root."""
    kind: str
    strike: float
    venue: str | None = None
    """The exchange, in Cboe's older tables. Without one the quote is the best of all exchanges."""
    exchange: Exchange = US


class _Spelling(NamedTuple):
    pattern: re.Pattern[str]
    date_order: str
    exchange: Exchange


_ROOT = r"(?P<root>[A-Z][A-Z0-9._/]{0,15}?)"
_STRIKE = r"(?P<strike>\d{1,9}(?:[.D]\d{1,6})?)"
_KIND = r"(?P<kind>CALL|PUT|CE|PE|C|P)"
# AAPL190118C00150000. Nasdaq has the symbol at the end of a link, padded with dashes.
_OCC = re.compile(r"(?:O:|/.*/)?([A-Z][A-Z0-9.]{0,7}?)[ -]*(\d{6})([CP])(\d{8})")
# SPX1122A1100-E, perhaps in brackets after a description.
_OLD_CBOE = re.compile(r"(?:[^(]*\()?([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d{1,9}(?:\.\d+)?)(?:-(\w+))?\)?")
# cu3003C45000 and m3005-C-3000. Cboe's symbols of that shape are in capitals, and older.
_ON_A_FUTURE = re.compile(
    r"(?P<future>(?:[a-z]{1,2}\d\d|[A-Z]{1,2}[2-9]\d)(?:0[1-9]|1[0-2]))-?(?P<kind>[CP])-?(?P<strike>\d{3,6})"
)
EUROPEAN_SUFFIX = re.compile(r"\d[ -]?([CP]E)$", re.I)
"""India's symbols end in the type and the style."""
_OTHER_SPELLINGS = (
    # MSFT_060421P215
    _Spelling(re.compile(rf"{_ROOT}_(?P<day>\d{{6}}){_KIND}{_STRIKE}"), "mdy", US),
    # .SPY200117C300
    _Spelling(re.compile(rf"[.-]?{_ROOT}[ _]*(?P<day>\d{{6}}){_KIND}{_STRIKE}"), "ymd", US),
    # BTC-27DEC24-50000-C
    _Spelling(
        re.compile(rf"{_ROOT}-(?:USD-)?(?P<day>\d{{1,2}}[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-{_KIND}(?:-USD[CT])?"),
        "ymd",
        CRYPTO,
    ),
    # OPTIDXNIFTY26-12-2024CE24000.00
    _Spelling(
        re.compile(rf"OPT(?:IDX|STK)(?P<root>[A-Z0-9&-]{{1,20}}?)(?P<day>\d\d-\d\d-\d{{4}}){_KIND}{_STRIKE}"),
        "dmy",
        INDIA,
    ),
    # AAPL|20240119|150.00C
    _Spelling(re.compile(rf"[$^]?{_ROOT}\|(?P<day>\d{{8}})\|{_STRIKE}W?{_KIND}"), "ymd", US),
    # AAPL 01/19/2024 150.00 C
    _Spelling(
        re.compile(rf"{_ROOT} (?P<day>\w{{1,4}}[ /-]?\w{{1,3}},?[ /-]?'?\d{{2,4}}) \$?{_STRIKE} ?{_KIND}(?: \(\w+\))?"),
        "mdy",
        US,
    ),
)
_SHORTEST = 9
_LONGEST = 100
_STRIKE_WITH_KIND = re.compile(r"(.*\d) ?([A-Za-z]{1,4})")


def parse_symbol(cell: Cell) -> Symbol | None:
    """The root, expiry, type and strike that a symbol spells, if it is one."""
    if not isinstance(cell, str) or not _SHORTEST <= len(cell) <= _LONGEST:
        return None
    # Most symbols are the OCC's and need no tidying, so that is tried first.
    occ = _OCC.fullmatch(cell)
    if not occ:
        text = trim(cell).upper()
        occ = _OCC.fullmatch(text)
        if not occ:
            return _symbol_on_a_future(trim(cell)) or _other_symbol(text)
    root, day, letter, thousandths = occ.groups()
    expiry = _expiry(day, "ymd")
    if not expiry:
        return None
    kind = "call" if letter == "C" else "put"
    return Symbol(root, expiry, kind, int(thousandths) / 1000)


def _symbol_on_a_future(text: str) -> Symbol | None:
    parts = _ON_A_FUTURE.fullmatch(text)
    if not parts:
        return None
    return Symbol(parts["future"].upper(), None, KINDS[parts["kind"].lower()], float(parts["strike"]), exchange=CHINA)


def kind_in(cell: Cell) -> str | None:
    """Call or put, by a word for it, or by the end of an Indian symbol."""
    text = plain_text(cell).lower().rstrip(".")
    suffix = EUROPEAN_SUFFIX.search(text)
    return KINDS.get(suffix[1] if suffix else text)


def _other_symbol(text: str) -> Symbol | None:
    for pattern, date_order, exchange in _OTHER_SPELLINGS:
        parts = pattern.fullmatch(text)
        if not parts:
            continue
        expiry = _expiry(parts["day"], date_order)
        if expiry:
            strike = float(parts["strike"].replace("D", "."))  # Deribit writes 0D5 for 0.5
            if parts["kind"] in ("CE", "PE"):
                exchange = exchange._replace(style="european")
            return Symbol(parts["root"], expiry, KINDS[parts["kind"].lower()], strike, exchange=exchange)

    parts = _OLD_CBOE.fullmatch(text)
    if not parts:
        return None
    root, year, day, letter, strike_text, venue = parts.groups()
    # The letter gives the month: A to L for calls, M to X for puts.
    is_put, months_past = divmod(ord(letter) - ord("A"), 12)
    expiry = _expiry(f"{year}{months_past + 1:02}{day}", "ymd")
    if not expiry:
        return None
    kind = "put" if is_put else "call"
    return Symbol(root, expiry, kind, float(strike_text), venue)


@lru_cache(maxsize=1024)
def _expiry(text: str, date_order: str) -> date | None:
    if len(text) == 6 and text.isdecimal():
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    return readings(text).get(date_order)


def split_strike(cell: Cell) -> tuple[Cell, str | None]:
    """A strike like `19.50C` as its number and its type."""
    if not isinstance(cell, str):
        return cell, None
    parts = _STRIKE_WITH_KIND.fullmatch(trim(cell))
    if parts:
        strike, suffix = parts.groups()
        if suffix.lower() in KINDS:
            return strike, KINDS[suffix.lower()]
    return cell, None
