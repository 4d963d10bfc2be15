"""What a user tells the readers about a file."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from numbers import Real
from typing import TypedDict

from optdsl.io.tables.cells import plain_text
from optdsl.util.errors import InputError

Names = str | Iterable[str] | None
Days = str | date | Iterable[str | date] | None

_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_DATE_ORDERS = {"dmy": "dmy", "day-first": "dmy", "mdy": "mdy", "month-first": "mdy", "ymd": "ymd"}


class GivenChoices(TypedDict, total=False):
    """The arguments of `read`, as a user gives them."""

    underlying: Names
    expiry: Days
    columns: Mapping[str, str] | None
    encoding: str | None
    decimal: str | None
    date_order: str | None
    sheet: str | int | None
    snapshot: str | None
    mechanism: str | None
    reference: str | None
    quote_date: str | date | None
    coin_price: float | None
    strike_scale: float | None
    trust_quotes: bool


@dataclass(frozen=True)
class Choices:
    """The arguments of `read`, checked."""

    underlyings: tuple[str, ...] = ()
    expiries: tuple[date, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    snapshot: str | None = None
    mechanism: str | None = None
    reference: str | None = None
    quote_date: date | None = None
    coin_price: float | None = None
    strike_scale: float | None = None
    trust_quotes: bool = False


def positive(given: float | None, flag: str) -> float | None:
    if given is not None and not (isinstance(given, Real) and 0 < float(given) < math.inf):
        raise InputError(f"{flag} is a number above 0, not {given!r}")
    if given is None:
        return None
    return float(given)


def decimal_mark(given: str | None) -> str | None:
    if given is not None and str(given).lower() not in _DECIMALS:
        raise InputError(f"--decimal is 'point' or 'comma' ('.' or ','), not {given!r}")
    if given is None:
        return None
    return _DECIMALS[given.lower()]


def order_of_dates(given: str | None) -> str | None:
    if given is not None and str(given).lower() not in _DATE_ORDERS:
        raise InputError(f"--date-order is dmy, mdy or ymd, not {given!r}")
    if given is None:
        return None
    return _DATE_ORDERS[given.lower()]


def mechanism_name(given: str | None) -> str | None:
    """A built-in mechanism's name in its usual spelling, and any other as it is."""
    usual = plain_text(given).lower().rstrip(".")
    if usual in ("options", "auction", "batch", "welfare"):
        return usual
    return given


def several(given: object) -> list[object]:
    """A filter that was given as nothing, one value or many."""
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]
