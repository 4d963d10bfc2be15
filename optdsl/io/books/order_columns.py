"""Which column of an order sheet holds what."""

from collections.abc import Mapping
from difflib import get_close_matches

from optdsl.io.books.data_columns import DATA_PREFIX
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import describe_columns, key, named_fields, ranks
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError

# The best spelling comes first.
_VOCABULARY = {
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
_FIELDS = tuple(_VOCABULARY)
_RANKS = ranks(_VOCABULARY)
_MISSPELT = 0.82
"""A header that is this much like a field's name is taken for a misspelling of it."""


def fields_in(row: Row, mapped: Mapping[str, str]) -> set[str]:
    """The fields that this row would give as a header."""
    found = named_fields(row, mapped)
    for cell in row:
        if isinstance(cell, str):
            found.update(_RANKS.get(key(cell), ()))
    return found


def missing(fields: set[str]) -> list[str]:
    """What a table with these fields lacks to be an order sheet."""
    needed = ["side", "limit"]
    if fields.isdisjoint({"legs", "underlying", "strike"}):
        needed.append("instrument")
    return [field for field in needed if field not in fields]


def layout_of(sheet: Sheet) -> dict[str, int]:
    """The column of each field: the one that the user names, or else the one with its best spelling."""
    layout = {}
    for field, header in sheet.choices.columns.items():
        if field not in _FIELDS:
            raise InputError(f"--column: an order sheet has no field {field!r}; its fields are {', '.join(_FIELDS)}")
        layout[field] = sheet.columns_named(header)[0]

    for column, field in _candidates(sheet):
        if column in layout.values() or field in sheet.choices.columns:
            continue
        first = layout.setdefault(field, column)
        same_header = key(sheet.header[first]) == key(sheet.header[column])
        if same_header and sheet.columns[first] != sheet.columns[column]:
            raise InputError(
                f"{sheet.source}: columns {first + 1} and {column + 1} could each be the {field}. "
                f"Choose one, as in --column {field}={column + 1}"
            )
    _refuse_misspellings(sheet, layout)
    _require_side_and_limit(sheet, layout)
    return layout


def _candidates(sheet: Sheet) -> list[tuple[int, str]]:
    """Each column with each field that it may be, the best spellings first."""
    ranked = []
    for column, header in enumerate(sheet.header):
        if DATA_PREFIX.match(header):
            continue
        for field, rank in _RANKS.get(key(header), {}).items():
            ranked.append((rank, column, field))
    return [(column, field) for _, column, field in sorted(ranked)]


def _refuse_misspellings(sheet: Sheet, layout: Mapping[str, int]) -> None:
    """A header that is nearly a field is an error, as a misspelt key is in a book."""
    absent = {key(field): field for field in _FIELDS if field not in layout}
    for column, header in enumerate(sheet.header):
        if column in layout.values() or key(header) in _RANKS or DATA_PREFIX.match(header):
            continue
        close = get_close_matches(key(header), absent, n=1, cutoff=_MISSPELT)
        if close and sheet.sample(column):
            field = absent[close[0]]
            raise InputError(
                f"{sheet.source}: unknown column {header!r}. If it is the {field}, give --column {field}={header}. "
                f"If it is your own, call it data.{header}"
            )


def _require_side_and_limit(sheet: Sheet, layout: Mapping[str, int]) -> None:
    """The header has both, but the user may have named either column as something else."""
    for field in ("side", "limit"):
        if field not in layout:
            raise InputError(
                f"{sheet.source}: the order sheet has no {field} column; {describe_columns(sheet.header)}. "
                f"Name it with --column {field}=HEADER"
            )
