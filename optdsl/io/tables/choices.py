"""What a user tells the readers about a file."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from numbers import Real
from typing import TypedDict, Unpack

from optdsl.io.tables.cells import plain_text
from optdsl.io.tables.dates import lone_date
from optdsl.io.tables.grids import to_cell
from optdsl.io.tables.headers import Mapped, words
from optdsl.io.tables.layouts import Layout, LayoutSource, load_layout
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
    layout: LayoutSource


class Choices:
    """The arguments of `read`, checked and in their usual spellings. Every reader takes them as this one value."""

    def __init__(self, **given: Unpack[GivenChoices]) -> None:
        source = given.get("layout")
        self.layout = None if source is None else load_layout(source)
        layout = self.layout or Layout()
        self.date_order = _date_order(given.get("date_order"))
        self.underlyings = tuple(str(name).strip() for name in _as_list(given.get("underlying")))
        self.expiries = _expiries(given.get("expiry"), self.date_order)
        self.columns = _headers_by_field(given.get("columns"))
        self.mapped: Mapped = layout.sources() | {field: [header] for field, header in self.columns.items()}
        self.encoding = given.get("encoding") or layout.encoding
        self.decimal = _decimal_mark(given.get("decimal") or layout.decimal)
        self.sheet = given.get("sheet")
        self.snapshot = _text(given.get("snapshot"))
        self.mechanism = mechanism_name(given.get("mechanism") or layout.mechanism)
        self.reference = given.get("reference")
        self.quote_date = _quote_date(given.get("quote_date"), self.date_order)
        self.coin_price = _positive(given.get("coin_price"), "--coin-price")
        self.strike_scale = _positive(given.get("strike_scale"), "--strike-scale")
        self.trust_quotes = given.get("trust_quotes", False)


def mechanism_name(given: str | None) -> str | None:
    """A built-in mechanism's name in its usual spelling, and any other as it is."""
    usual = plain_text(given).lower().rstrip(".")
    if usual in ("options", "auction", "batch", "welfare"):
        return usual
    return given


def _date_order(given: str | None) -> str | None:
    if given is None:
        return None
    spelling = str(given).lower()
    if spelling not in _DATE_ORDERS:
        raise InputError(f"--date-order is dmy, mdy or ymd, not {given!r}")
    return _DATE_ORDERS[spelling]


def _decimal_mark(given: str | None) -> str | None:
    if given is None:
        return None
    spelling = str(given).lower()
    if spelling not in _DECIMALS:
        raise InputError(f"--decimal is 'point' or 'comma' ('.' or ','), not {given!r}")
    return _DECIMALS[spelling]


def _expiries(given: Days, date_order: str | None) -> tuple[date, ...]:
    return tuple(lone_date(to_cell(day), date_order, "--expiry") for day in _as_list(given))


def _quote_date(given: str | date | None, date_order: str | None) -> date | None:
    if given is None:
        return None
    return lone_date(to_cell(given), date_order, "--quote-date")


def _headers_by_field(given: Mapping[str, str] | None) -> Mapping[str, str]:
    if not given:
        return {}
    return {"_".join(words(field)): str(header) for field, header in given.items()}


def _positive(given: float | None, flag: str) -> float | None:
    if given is None:
        return None
    if not (isinstance(given, Real) and 0 < float(given) < math.inf):
        raise InputError(f"{flag} is a number above 0, not {given!r}")
    return float(given)


def _text(given: object) -> str | None:
    return None if given is None else str(given)


def _as_list(given: object) -> list[object]:
    """A filter that was given as nothing, one value or many."""
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]
