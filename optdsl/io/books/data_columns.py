"""The columns of an order sheet that are the user's own."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import repeat

from optdsl.io.tables.cells import Cell, is_blank, number, trim
from optdsl.io.tables.grids import Row
from optdsl.io.tables.sheets import Sheet
from optdsl.market.data import NO_DATA, Data, data_of
from optdsl.util.errors import InputError
from optdsl.util.output import Json

PREFIX = re.compile(r"^data\.(?=.)", re.I)
# With a leading zero, or more digits than a float holds, it is a code.
_NUMERAL = re.compile(r"[-+]?(?:0|[1-9]\d{0,14})(?:[.,]\d+)*(?:[eE][-+]\d+)?")


def data_in(sheet: Sheet, used: Collection[int], numbers: Collection[Cell], remarks: Collection[int]) -> Iterator[Data]:
    """Each row's data. `numbers` are the sheet's other numbers, which may settle the decimal mark.

    The rows `remarks` are no orders, so a word such as "Total" in one does not make its column text.
    """
    columns: dict[str, list[Json]] = {}
    unasked = []
    for n, header in enumerate(sheet.header):
        if not header or n in used:
            continue
        column = [None if k in remarks else cell for k, cell in enumerate(sheet.columns[n])]
        if any(map(trim, column)):
            own = _objects(column) if header.lower() == "data" else None
            unasked += [] if own is not None or PREFIX.match(header) else [header]
            if own is None:
                own = {PREFIX.sub("", header): _values(header, column, numbers, sheet)}
            columns |= {f"{name} ({n + 1})" if name in columns else name: values for name, values in own.items()}
    if unasked:
        names = ", ".join(map(repr, unasked))
        sheet.notes.append(f"These columns are kept as the orders' data, which no built-in rule reads: {names}.")
    if not columns:
        return repeat(NO_DATA)
    return (Data({name: x for name, x in zip(columns, row) if x is not None}) for row in zip(*columns.values()))


def _objects(column: Row) -> dict[str, list[Json]] | None:
    """The fields in a column of JSON objects, which is what rows that have a mapping under `data` come to."""
    try:
        rows = [data_of(None if is_blank(cell) else json.loads(trim(cell))) for cell in column]
    except (ValueError, RecursionError):
        return None
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)}


def _values(header: str, column: Row, numbers: Iterable[Cell], sheet: Sheet) -> list[Json]:
    """A column is numbers or bools if every cell plainly is one, and otherwise text."""
    cells = dict.fromkeys(column)
    filled = [cell for cell in cells if not is_blank(cell)]
    if filled and all(trim(cell).lower() in ("true", "false") for cell in filled):
        return [None if is_blank(cell) else trim(cell).lower() == "true" for cell in column]
    words = [cell for cell in filled if not isinstance(cell, int | float) and not _NUMERAL.fullmatch(trim(cell))]
    if filled and not words:
        try:
            mark = "." if all(trim(cell).isdecimal() for cell in filled) else sheet.decimal_mark([*numbers, *filled])
        except InputError:
            mark = None
        if mark and None not in (values := {cell: number(cell, mark) for cell in filled}).values():
            return [values.get(cell) for cell in column]
    if len(words) < len(filled):
        cause = f"it has {words[0]!r:.40}" if words else "its decimal mark is not clear"
        sheet.notes.append(f"The column {header!r} is read as text, not numbers, as {cause}.")
    texts = {cell: trim(cell) or None for cell in cells}
    return [texts[cell] for cell in column]
