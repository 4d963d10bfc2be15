"""The columns of an order sheet that are the user's own."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from itertools import chain, repeat

from optdsl.io.tables.cells import Cell, is_blank, number, trim
from optdsl.io.tables.grids import Row
from optdsl.io.tables.sheets import Sheet
from optdsl.market.data import NO_DATA, Data, data_of
from optdsl.util.errors import InputError
from optdsl.util.output import Json

DATA_PREFIX = re.compile(r"^data\.(?=.)", re.I)
# With a leading zero, or more digits than a float holds, it is a code.
_NUMERAL = re.compile(r"[-+]?(?:0|[1-9]\d{0,14})(?:[.,]\d+)*(?:[eE][-+]\d+)?")

_Fields = dict[str, list[Json]]
"""Each field's value in every row."""


def data_in(sheet: Sheet, used: Set[int], also_data: Set[int], numbers: Collection[Cell]) -> Iterator[Data]:
    """Each row's data: the columns that are not `used`, or are `also_data`. `numbers` may settle the decimal mark."""
    fields: _Fields = {}
    unmarked = []
    for column, header, cells in _spare_columns(sheet, used - also_data):
        new_fields = _json_fields(header, cells)
        if new_fields is None:
            new_fields = {DATA_PREFIX.sub("", header): _values(sheet, header, cells, numbers)}
            if not DATA_PREFIX.match(header) and column not in used:
                unmarked.append(header)
        taken = set(fields)
        for name, values in new_fields.items():
            if name in taken:
                name = f"{name} ({column + 1})"
            fields[name] = values
    if unmarked:
        names = ", ".join(map(repr, unmarked))
        sheet.notes.append(f"These columns are kept as the orders' data, which no built-in rule reads: {names}.")
    if not fields:
        return repeat(NO_DATA)
    return _by_row(fields)


def _spare_columns(sheet: Sheet, used: Set[int]) -> Iterator[tuple[int, str, Row]]:
    """The number, header and cells of each unused column that has a name and is not empty."""
    for column, header in enumerate(sheet.written_header):
        cells = sheet.columns[column]
        if header and column not in used | sheet.ignored and any(map(trim, cells)):
            yield column, header, cells


def _by_row(fields: _Fields) -> Iterator[Data]:
    for row in zip(*fields.values()):
        yield Data({name: value for name, value in zip(fields, row) if value is not None})


def _json_fields(header: str, cells: Row) -> _Fields | None:
    """The fields in a column of JSON objects, which is what rows that have a mapping under `data` come to."""
    if header.lower() != "data":
        return None
    rows = []
    try:
        for cell in cells:
            parsed = None if is_blank(cell) else json.loads(trim(cell))
            rows.append(data_of(parsed))
    except (ValueError, RecursionError):
        return None
    names = dict.fromkeys(chain.from_iterable(rows))
    return {name: [row.get(name) for row in rows] for name in names}


def _values(sheet: Sheet, header: str, cells: Row, numbers: Iterable[Cell]) -> list[Json]:
    """A column is numbers or bools if every cell plainly is one, and otherwise text."""
    distinct = dict.fromkeys(cells)
    filled = [cell for cell in distinct if not is_blank(cell)]
    values = _as_bools(filled) or _as_numbers(sheet, header, filled, numbers)
    if not values:
        values = {cell: trim(cell) or None for cell in distinct}
    return [values.get(cell) for cell in cells]


def _as_bools(filled: list[Cell]) -> Mapping[Cell, Json] | None:
    values = {}
    for cell in filled:
        word = trim(cell).lower()
        if word not in ("true", "false"):
            return None
        values[cell] = word == "true"
    return values


def _as_numbers(sheet: Sheet, header: str, filled: list[Cell], numbers: Iterable[Cell]) -> Mapping[Cell, Json] | None:
    """The number in each cell. Where only some are numbers, a note says why none is read as one."""
    words = [cell for cell in filled if not isinstance(cell, int | float) and not _NUMERAL.fullmatch(trim(cell))]
    if len(words) == len(filled):
        return None
    if words:
        cause = f"it has {words[0]!r:.40}"
    else:
        values = _with_one_mark(sheet, filled, numbers)
        if values:
            return values
        cause = "its decimal mark is not clear"
    sheet.notes.append(f"The column {header!r} is read as text, not numbers, as {cause}.")
    return None


def _with_one_mark(sheet: Sheet, numerals: list[Cell], numbers: Iterable[Cell]) -> Mapping[Cell, Json] | None:
    mark = "."
    if not all(trim(cell).isdecimal() for cell in numerals):
        try:
            mark = sheet.decimal_mark([*numbers, *numerals])
        except InputError:
            return None
    values = {cell: number(cell, mark) for cell in numerals}
    if None in values.values():
        return None
    return values
