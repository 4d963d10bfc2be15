"""Dates as people and vendors spell them."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, timedelta

from optdsl.io.tables.cells import Cell, Locate, trim
from optdsl.util.errors import InputError

_MONTH_NAMES = (
    "january januar janvier enero ene gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(?:(?<=\d)T|[\s,:]+(?:(?:@|at)\s*)?)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:,\d+)?\s*([ap]m)?.*", re.I
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|\([wmq]\)|[年月日]"
)
_IN_UTC = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|\+00(?::?00)?)$", re.I)
_DAY = 86_400
_LAST_SECOND = 10**10
"""Unix time has ten digits. A later stamp is a placeholder, such as the year 9999."""
_EXCEL_EPOCH = date(1899, 12, 30)
ORDERS = ("mdy", "dmy", "ymd")


def readings(cell: Cell) -> Mapping[str, date]:
    """The date in a cell under each order of day, month and year that gives one."""
    if isinstance(cell, date):
        return dict.fromkeys(ORDERS, cell.date() if isinstance(cell, datetime) else cell)
    text = trim(cell).removeprefix("'")
    if len(text) > 80:
        return {}
    serial = re.fullmatch(r"(\d+)(?:[.,]\d+|T\d+Z?)?", text)
    if serial:
        return _from_digits(serial[1])
    text = _FILLER.sub(" ", _TIME.sub("", text).lower())
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    if len(parts) != 3:
        return {}
    numbers = [part for part in parts if part.isdecimal()]
    if len(numbers) == 2:
        month = MONTHS.get(next(part for part in parts if not part.isdecimal()), 0)
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return _always(_date(year, month, day))
    if len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return _always(_date(a, b, c))
    found = {"mdy": _date(c, a, b), "dmy": _date(c, b, a), "ymd": _date(a, b, c) if len(c) == 2 else None}
    return {order: day for order, day in found.items() if day}


def find_order(cells: Iterable[Cell], locate: Locate, known: Iterable[tuple[Cell, date]] = ()) -> str:
    """The one order that fits every date. `known` pairs cells with dates that the file also gives another way."""
    spelt = {cell: found for cell in cells if (found := readings(cell))}
    pairs = [(spelt[cell], day) for cell, day in set(known) if cell in spelt]
    fits = [order for order in ORDERS if all(found.get(order) == day for found, day in pairs)]
    if len(fits) == 1:
        return fits[0]
    orders = list(ORDERS)
    narrowed = None
    for cell, found in spelt.items():
        left = [order for order in orders if order in found]
        if not left:
            raise InputError(
                f"{locate(cell)}: the dates {narrowed!r} and {cell!r} put day and month in different orders"
            )
        orders, narrowed = left, cell if left != orders else narrowed
    # A two-digit year comes first only where nothing else fits.
    orders = [order for order in orders if order != "ymd"] or orders
    for cell, found in spelt.items():
        if len({found[order] for order in orders}) > 1:
            raise InputError(
                f"{locate(cell)}: the date {cell!r} is ambiguous: it is {found['dmy']} or {found['mdy']}. "
                "Give --date-order dmy or --date-order mdy"
            )
    return orders[0]


def lone_date(cell: Cell, order: str | None, what: str) -> date:
    """A date that has no column around it."""
    day = readings(cell).get(order or find_order([cell], lambda _: what))
    if day:
        return day
    raise InputError(f"{what}: {cell!r} is not a date; write it as YYYY-MM-DD")


def moment(cell: Cell) -> float:
    """A number that puts the time stamps of one day in order."""
    return _unix_time(cell) or _clock(trim(cell))


def local_day(cell: Cell, order: str, hours: float) -> date | None:
    """The date in a cell. That of a UTC time stamp is the day on a clock so many hours ahead."""
    seconds = _unix_time(cell, order)
    # Midnight exactly is how programs write a plain date.
    if seconds and seconds % _DAY and seconds < _LAST_SECOND:
        return date(1970, 1, 1) + timedelta((seconds + 3600 * hours) // _DAY)
    return readings(cell).get(order)


def _unix_time(cell: Cell, order: str = "mdy") -> float | None:
    text = trim(cell)
    epoch = re.fullmatch(r"(\d{10})((?:\d{3}){0,3})(?:\.(\d+))?", text)
    if epoch:
        return float(f"{epoch[1]}.{epoch[2]}{epoch[3] or 0}")
    if _IN_UTC.search(text) and (days := readings(cell)):
        return (days.get(order, min(days.values())) - date(1970, 1, 1)).days * _DAY + _clock(text)
    return None


def _clock(text: str) -> float:
    clock = _TIME.search(f" {text}")
    if not clock:
        if re.fullmatch(r"\d+(\.\d+)?", text):
            return float(text)
        return 0.0
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)


def is_epoch(cell: Cell) -> bool:
    return trim(cell).isdecimal() and len(trim(cell)) >= 10


def _from_digits(digits: str) -> Mapping[str, date]:
    """20190123, 23012019, 190123, a spreadsheet's day count, or Unix time in seconds down to nanoseconds."""
    if len(digits) == 8:
        if digits[:2] in ("19", "20") and (day := _date(digits[:4], digits[4:6], digits[6:])):
            return _always(day)
        return readings(f"{digits[:2]}/{digits[2:4]}/{digits[4:]}")
    if len(digits) == 6:
        return _always(_date(digits[:2], digits[2:4], digits[4:]))
    if len(digits) == 5 and 25_000 < int(digits) < 80_000:
        return _always(_EXCEL_EPOCH + timedelta(int(digits)))
    if len(digits) in (10, 13, 16, 19):
        return _always(datetime.fromtimestamp(int(digits[:10]), UTC).date())
    return {}


def _date(year: str, month: str | int, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        if century or int(year) >= 1900:
            return date(century + int(year), int(month), int(day))
        return None
    except ValueError:
        return None


def _always(day: date | None) -> Mapping[str, date]:
    if day:
        return dict.fromkeys(ORDERS, day)
    return {}
