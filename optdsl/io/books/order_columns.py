"""Which column of an order sheet holds what."""

from collections.abc import Mapping
from difflib import get_close_matches

from optdsl.io.books.data_columns import PREFIX
from optdsl.io.tables.grids import Row
from optdsl.io.tables.sheets import Sheet, key, ranks
from optdsl.util.errors import InputError

# The best spelling comes first.
VOCABULARY = {
    "id": "id orderid order orderno ordernumber orderref ref clordid",
    "side": "side buysell bs direction action buyorsell",
    "instrument": "instrument symbol contract contractsymbol asset product security ticker token",
    "legs": "legs",
    "type": "type optiontype instrumenttype callput putcall cp right kind",
    "underlying": "underlying underlyingsymbol root",
    "strike": "strike strikeprice",
    "expiry": "expiry expiration expirydate expirationdate maturity",
    "quantity": "quantity qty size amount units contracts shares volume orderqty",
    "limit": "limit limitprice price premium px",
    "against": "against quoteasset",
    "value": "value",
    "account": "account accountid trader",
    "all_or_none": "allornone aon fillorkill fok",
    "min_fill": "minfill",
    "lot": "lot lotsize",
    "duration": "duration tif timeinforce",
    "conditions": "conditions",
}
FIELDS = tuple(VOCABULARY)
_RANKS = ranks(VOCABULARY)


def fields_in(row: Row, mapped: Mapping[str, str]) -> set[str]:
    keys = {key(cell) for cell in row if isinstance(cell, str)}
    found = {field for name in keys for field in _RANKS.get(name, ())}
    return found | {field for field, header in mapped.items() if key(header) in keys or header.isdecimal()}


def missing(fields: set[str]) -> list[str]:
    needed = ("side", "limit") if fields & {"legs", "underlying", "strike"} else ("side", "limit", "instrument")
    return [field for field in needed if field not in fields]


def layout_of(sheet: Sheet) -> dict[str, int]:
    """The column of each field. A header that is nearly a field is an error, as a misspelt key is in a book."""
    layout = {}
    for field, header in sheet.choices.columns.items():
        if field not in FIELDS:
            raise InputError(f"--column: an order sheet has no field {field!r}; its fields are {', '.join(FIELDS)}")
        layout[field] = sheet.named(header)[0]
    meanings = [(r, n, field) for n, name in enumerate(sheet.header) for field, r in _RANKS.get(key(name), {}).items()]
    for _, column, field in sorted(meanings):
        if PREFIX.match(sheet.header[column]):
            continue
        if column in layout.values() or field in sheet.choices.columns:
            continue
        first = layout.setdefault(field, column)
        if key(sheet.header[first]) == key(sheet.header[column]) and sheet.columns[first] != sheet.columns[column]:
            raise InputError(
                f"{sheet.source}: columns {layout[field] + 1} and {column + 1} could each be the {field}. "
                f"Choose one, as in --column {field}={column + 1}"
            )
    unused = [name for n, name in enumerate(sheet.header) if name and n not in layout.values() and sheet.sample(n)]
    unused = [name for name in unused if not PREFIX.match(name)]
    absent = {key(field): field for field in FIELDS if field not in layout}
    for name in unused:
        if key(name) not in _RANKS and (close := get_close_matches(key(name), absent, n=1, cutoff=0.82)):
            field = absent[close[0]]
            raise InputError(
                f"{sheet.source}: unknown column {name!r}. If it is the {field}, give --column {field}={name}. "
                f"If it is your own, call it data.{name}"
            )
    return layout
