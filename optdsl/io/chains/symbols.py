"""The symbols by which exchanges and brokers name an option."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from optdsl.io.tables.cells import Cell, trim
from optdsl.io.tables.dates import readings

KINDS = {
    **dict.fromkeys(("c", "ce", "ca", "call", "calls", "call option"), "call"),
    **dict.fromkeys(("колл", "认购", "看涨", "買權", "コール", "콜"), "call"),
    **dict.fromkeys(("p", "pe", "pa", "put", "puts", "put option"), "put"),
    **dict.fromkeys(("пут", "认沽", "看跌", "賣權", "プット", "풋"), "put"),
}


class Exchange(NamedTuple):
    """What the form of a symbol tells."""

    clock: str
    hours: float
    """How far its day is ahead of UTC. Summer time moves only an hour of the night."""
    style: str | None = None


US = Exchange("New York", -5)
INDIA = Exchange("India", 5.5)
CRYPTO = Exchange("UTC", 0, "european")


class Symbol(NamedTuple):
    root: str
    expiry: date
    kind: str
    strike: float
    venue: str | None = None
    """The exchange, in Cboe's older tables. Without one the quote is the best of all exchanges."""
    exchange: Exchange = US


_ROOT = r"(?P<root>[A-Z][A-Z0-9._/]{0,15}?)"
_STRIKE = r"(?P<strike>\d{1,9}(?:[.D]\d{1,6})?)"
_KIND = r"(?P<kind>CALL|PUT|CE|PE|C|P)"
# Nasdaq has the symbol at the end of a link, padded with dashes.
_OCC = re.compile(r"(?:O:|/.*/)?([A-Z][A-Z0-9.]{0,7}?)[ -]*(\d{6})([CP])(\d{8})")
_CBOE = re.compile(r"(?:[^(]*\()?([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d{1,9}(?:\.\d+)?)(?:-(\w+))?\)?")
# Each pattern comes with the order of its date.
_OTHERS = [
    (re.compile(pattern), order, exchange)
    for pattern, order, exchange in (
        (rf"{_ROOT}_(?P<day>\d{{6}}){_KIND}{_STRIKE}", "mdy", US),
        (rf"[.-]?{_ROOT}[ _]*(?P<day>\d{{6}}){_KIND}{_STRIKE}", "ymd", US),
        (rf"{_ROOT}-(?:USD-)?(?P<day>\d{{1,2}}[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-{_KIND}(?:-USD[CT])?", "ymd", CRYPTO),
        (rf"OPT(?:IDX|STK)(?P<root>[A-Z0-9&-]{{1,20}}?)(?P<day>\d\d-\d\d-\d{{4}}){_KIND}{_STRIKE}", "dmy", INDIA),
        (rf"[$^]?{_ROOT}\|(?P<day>\d{{8}})\|{_STRIKE}W?{_KIND}", "ymd", US),
        (
            rf"{_ROOT} (?P<day>\w{{1,4}}[ /-]?\w{{1,3}},?[ /-]?'?\d{{2,4}}) \$?{_STRIKE} ?{_KIND}(?: \(\w+\))?",
            "mdy",
            US,
        ),
    )
]


def parse_symbol(cell: Cell) -> Symbol | None:
    """The root, expiry, type and strike that a symbol spells, if it is one."""
    if not isinstance(cell, str) or not 9 <= len(cell) <= 100:
        return None
    occ = _OCC.fullmatch(cell) or _OCC.fullmatch(text := trim(cell).upper())
    if occ:
        root, digits, letter, strike = occ.groups()
        expiry = _expiry(digits, "ymd")
        if expiry:
            return Symbol(root, expiry, "call" if letter == "C" else "put", int(strike) / 1000)
        return None
    for pattern, order, exchange in _OTHERS:
        parts = pattern.fullmatch(text)
        if parts and (expiry := _expiry(parts["day"], order)):
            strike = float(parts["strike"].replace("D", "."))
            return Symbol(parts["root"], expiry, KINDS[parts["kind"].lower()], strike, exchange=exchange)
    old = _CBOE.fullmatch(text)
    if old:
        # The letter gives the month: A to L for calls, M to X for puts.
        is_put, month = divmod(ord(old[4]) - ord("A"), 12)
        expiry = _expiry(f"{old[2]}{month + 1:02}{old[3]}", "ymd")
        if expiry:
            return Symbol(old[1], expiry, "put" if is_put else "call", float(old[5]), old[6])
    return None


@lru_cache(maxsize=1024)
def _expiry(text: str, order: str) -> date | None:
    if len(text) == 6 and text.isdecimal():
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    return readings(text).get(order)


def split_strike(cell: Cell) -> tuple[Cell, str | None]:
    """A strike like `19.50C` as its number and its type."""
    if isinstance(cell, str) and (parts := re.fullmatch(r"(.*\d) ?([A-Za-z]{1,4})", trim(cell))):
        if parts[2].lower() in KINDS:
            return (parts[1], KINDS[parts[2].lower()])
        return (cell, None)
    return cell, None
