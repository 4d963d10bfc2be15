"""Dates as people and vendors spell them.

A cell such as 01/02/03 has a reading for each order of day, month and year. A column is read in the one order that
fits all its cells, and is refused if two orders fit and disagree.
"""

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


def _months_by_name() -> dict[str, int]:
    months = {}
    for month, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for spelling in (name[:3], name[:4], name):
                months[spelling] = month
    del months["jui"]  # both juin and juillet
    return months


_MONTHS = _months_by_name()
_TIME = re.compile(
    r"(?:(?<=\d)T|[\s,:]+(?:(?:@|at)\s*)?)"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?(?:,\d+)?\s*(?P<am_pm>[ap]m)?.*",
    re.I,
)
# Weekdays, the "rd" of "3rd", small words, the marks of weekly, monthly and quarterly options, and East Asian units.
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|\([wmq]\)|[年月日]"
)
_IN_UTC = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|\+00(?::?00)?)$", re.I)
_UNIX_STAMP = re.compile(r"(\d{10})((?:\d{3}){0,3})(?:\.(\d+))?")
_SECONDS_A_DAY = 86_400
_LAST_SECOND = 10**10
"""Unix time has ten digits. A later stamp is a placeholder, such as the year 9999."""
_UNIX_EPOCH = date(1970, 1, 1)
_EXCEL_EPOCH = date(1899, 12, 30)
_EXCEL_DAYS = range(25_001, 80_000)
"""The day counts that are taken for dates: from 1968 to 2119."""
_LONGEST_DATE = 80
_ORDERS = ("mdy", "dmy", "ymd")

Readings = Mapping[str, date]
"""The date under each order of day, month and year that gives one."""


def readings(cell: Cell) -> Readings:
    """The dates that a cell may mean."""
    if isinstance(cell, datetime):
        return _in_any_order(cell.date())
    if isinstance(cell, date):
        return _in_any_order(cell)
    text = trim(cell).removeprefix("'")
    if len(text) > _LONGEST_DATE:
        return {}
    serial = re.fullmatch(r"(\d+)(?:[.,]\d+|T\d+Z?)?", text)
    if serial:
        return _from_digits(serial[1])

    without_time = _TIME.sub("", text).lower()
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", without_time))
    if len(parts) != 3:
        return {}
    numbers = [part for part in parts if part.isdecimal()]
    if len(numbers) == 3:
        return _from_numbers(*numbers)
    if len(numbers) == 2:
        return _with_month_name(parts, *numbers)
    return {}


def _from_digits(digits: str) -> Readings:
    """20190123, 23012019, 190123, a spreadsheet's day count, or Unix time in seconds down to nanoseconds."""
    if len(digits) == 8:
        year_first = _date(digits[:4], digits[4:6], digits[6:])
        if year_first and digits.startswith(("19", "20")):
            return _in_any_order(year_first)
        return _from_numbers(digits[:2], digits[2:4], digits[4:])
    if len(digits) == 6:
        return _in_any_order(_date(digits[:2], digits[2:4], digits[4:]))
    if len(digits) == 5 and int(digits) in _EXCEL_DAYS:
        return _in_any_order(_EXCEL_EPOCH + timedelta(int(digits)))
    if len(digits) in (10, 13, 16, 19):
        return _in_any_order(datetime.fromtimestamp(int(digits[:10]), UTC).date())
    return {}


def _from_numbers(first: str, second: str, third: str) -> Readings:
    if len(first) == 4:
        return _in_any_order(_date(year=first, month=second, day=third))
    found = {
        "mdy": _date(month=first, day=second, year=third),
        "dmy": _date(day=first, month=second, year=third),
    }
    if len(third) == 2:
        found["ymd"] = _date(year=first, month=second, day=third)
    return {order: day for order, day in found.items() if day}


def _with_month_name(parts: list[str], first_number: str, second_number: str) -> Readings:
    """The year comes before the day only if it has four digits."""
    (name,) = (part for part in parts if not part.isdecimal())
    if name not in _MONTHS:
        return {}
    if len(first_number) == 4:
        return _in_any_order(_date(first_number, _MONTHS[name], second_number))
    return _in_any_order(_date(second_number, _MONTHS[name], first_number))


def _date(year: str, month: str | int, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return None
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < 70 else 1900
    if full_year < 1900:
        return None
    try:
        return date(full_year, int(month), int(day))
    except ValueError:
        return None


def _in_any_order(day: date | None) -> Readings:
    if day:
        return dict.fromkeys(_ORDERS, day)
    return {}


def find_order(cells: Iterable[Cell], locate: Locate, known: Iterable[tuple[Cell, date]] = ()) -> str:
    """The one order that fits every date. `known` pairs cells with dates that the file also gives another way."""
    dates = {}
    for cell in cells:
        found = readings(cell)
        if found:
            dates[cell] = found

    agreeing = _orders_that_give(known, dates)
    if len(agreeing) == 1:
        return agreeing[0]

    orders = _orders_that_fit(dates, locate)
    # A two-digit year comes first only where nothing else fits.
    if len(orders) > 1 and "ymd" in orders:
        orders.remove("ymd")
    for cell, found in dates.items():
        if len({found[order] for order in orders}) > 1:
            raise InputError(
                f"{locate(cell)}: the date {cell!r} is ambiguous: it is {found['dmy']} or {found['mdy']}. "
                "Give --date-order dmy or --date-order mdy"
            )
    return orders[0]


def _orders_that_give(known: Iterable[tuple[Cell, date]], dates: Mapping[Cell, Readings]) -> list[str]:
    orders = list(_ORDERS)
    for cell, day in set(known):
        if cell in dates:
            orders = [order for order in orders if dates[cell].get(order) == day]
    return orders


def _orders_that_fit(dates: Mapping[Cell, Readings], locate: Locate) -> list[str]:
    orders = list(_ORDERS)
    narrowed_by = None
    for cell, found in dates.items():
        fitting = [order for order in orders if order in found]
        if not fitting:
            raise InputError(
                f"{locate(cell)}: the dates {narrowed_by!r} and {cell!r} put day and month in different orders"
            )
        if fitting != orders:
            narrowed_by = cell
            orders = fitting
    return orders


def lone_date(cell: Cell, order: str | None, what: str) -> date:
    """A date that has no column around it."""
    order = order or find_order([cell], lambda _: what)
    day = readings(cell).get(order)
    if day:
        return day
    raise InputError(f"{what}: {cell!r} is not a date; write it as YYYY-MM-DD")


def moment(cell: Cell) -> float:
    """A number that puts the time stamps of one day in order."""
    return _unix_time(cell) or _time_of_day(trim(cell))


def local_day(cell: Cell, order: str, hours: float) -> date | None:
    """The date in a cell. That of a UTC time stamp is the day on a clock so many hours ahead."""
    seconds = _unix_time(cell, order)
    # Midnight exactly is how programs write a plain date.
    if seconds and seconds % _SECONDS_A_DAY != 0 and seconds < _LAST_SECOND:
        local_seconds = seconds + 3600 * hours
        return _UNIX_EPOCH + timedelta(days=local_seconds // _SECONDS_A_DAY)
    return readings(cell).get(order)


def is_unix_time(cell: Cell) -> bool:
    text = trim(cell)
    return text.isdecimal() and len(text) >= 10


def _unix_time(cell: Cell, order: str = "mdy") -> float | None:
    """The seconds since 1970, if the cell is in Unix time or says that it is in UTC."""
    text = trim(cell)
    stamp = _UNIX_STAMP.fullmatch(text)
    if stamp:
        seconds, smaller_units, decimals = stamp.groups()
        return float(f"{seconds}.{smaller_units}{decimals or 0}")
    if not _IN_UTC.search(text):
        return None
    found = readings(cell)
    if not found:
        return None
    day = found.get(order, min(found.values()))
    return (day - _UNIX_EPOCH).days * _SECONDS_A_DAY + _time_of_day(text)


def _time_of_day(text: str) -> float:
    """The seconds since midnight on a clock in the text. A bare number stands as it is."""
    clock = _TIME.search(f" {text}")
    if not clock:
        if re.fullmatch(r"\d+(\.\d+)?", text):
            return float(text)
        return 0.0
    hour = int(clock["hour"])
    if clock["am_pm"]:
        hour %= 12
        if clock["am_pm"].lower() == "pm":
            hour += 12
    return 3600 * hour + 60 * int(clock["minute"]) + float(clock["second"] or 0)
