"""A table of raw cells, from delimited text, rows or a DataFrame."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import islice, zip_longest
from numbers import Integral, Real
from typing import TYPE_CHECKING

from optdsl.io.tables.cells import Cell
from optdsl.util import limits
from optdsl.util.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


Row = Sequence[Cell]
_SEPARATORS = ",;\t|"
HEADER_ROWS = 100
"""How far down a file its header may be."""


@dataclass
class Grid:
    source: str
    rows: Sequence[Row]
    lines: Sequence[int]
    """The number by which a user finds each row."""
    unit: str = "row"
    name: str = ""
    """The name of the file and sheet, which may be all that tells the expiry."""
    point_is_usual: bool = True
    """Whether `1.234` is safely a fraction. It is not in a file separated by semicolons."""
    vouch: Callable[[Iterable[str]], list[str]] = lambda used: []
    """Checks the texts that a reader used against a guessed encoding, and gives notes."""
    notes: list[str] = field(default_factory=list)


def from_text(text: str, source: str, score: Callable[[Row], float]) -> Grid:
    """Delimited text, split by the separator that gives the row with the best `score`. A header's is infinite."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I)
    separator = declared[1] if declared else _separator(text, score)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    lines = []
    start = 1
    width = 0
    try:
        for row in reader:
            # A quote left open swallows the lines after it.
            broken = (cell for cell in row if "\n" in cell) if reader.line_num > start and width > 2 else ()
            if any(cell.count(separator) > width - 2 for cell in broken):
                raise csv.Error("a quotation mark is never closed")
            if row:
                rows.append(row)
                lines.append(start)
                width = max(width, len(row))
                check_size(len(rows), width, source)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {start}: not valid CSV: {error}") from None
    return Grid(source, rows, lines, "line", point_is_usual=separator == ",")


def first_rows(text: str) -> Iterator[tuple[str, Row]]:
    """The rows in which a header may be, from the top, as each separator splits them."""
    head = text[:200_000]
    for rows in islice(zip_longest(*(_split(head, separator) for separator in _SEPARATORS)), HEADER_ROWS):
        yield from ((separator, row) for separator, row in zip(_SEPARATORS, rows) if row)


def _split(text: str, separator: str) -> Iterator[Row]:
    with suppress(csv.Error):
        yield from filter(None, csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def _separator(text: str, score: Callable[[Row], float]) -> str:
    best = 0.0
    chosen = ","
    for separator, row in first_rows(text):
        points = score(row)
        if points > best:
            best = points
            chosen = separator
        if best == math.inf:
            break
    return chosen


def from_records(records: Iterable[object], source: str) -> Grid:
    """Rows given as mappings. A key that a row lacks is an empty cell, which is not the same as `None`."""
    rows = [record._asdict() if hasattr(record, "_asdict") else record for record in records]
    if rows and len(lists := [row for row in rows if isinstance(row, list | tuple)]) == len(rows):
        check_size(len(rows), max(map(len, lists)), source)
        return Grid(source, [[to_cell(value) for value in row] for row in lists], range(1, len(rows) + 1))
    mappings = []
    for n, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise InputError(f"{source}, row {n}: a row is a mapping from column names to values, not {row!r:.60}")
        mappings.append(row)
    keys = list(dict.fromkeys(key for row in mappings for key in row))
    check_size(len(rows), len(keys), source)
    body = [[to_cell(row.get(key, "")) for key in keys] for row in mappings]
    return Grid(source, [[str(key) for key in keys], *body], range(len(rows) + 1))


def from_frame(frame: DataFrame, source: str) -> Grid:
    """A pandas or polars DataFrame, or an Arrow table. A named index counts as columns."""
    if not hasattr(frame, "itertuples"):
        return from_records(frame.to_dicts() if hasattr(frame, "to_dicts") else frame.to_pylist(), source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    filled = frame.astype(object).where(frame.notna(), "")
    body = [[to_cell(value) for value in row] for row in filled.itertuples(index=False, name=None)]
    return Grid(source, [header, *body], range(len(body) + 1))


def to_cell(value: object) -> Cell:
    if value is None or type(value) is str or type(value) is float:
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        # Through text, so that a 32-bit 0.1 stays 0.1.
        if hasattr(value, "dtype"):
            return float(str(value))
        return float(value)
    if isinstance(value, Mapping):
        return json.dumps({str(key): inner for key, inner in value.items()}, default=str)
    if isinstance(value, date):
        return value
    return str(value)


def check_size(height: int, width: int, source: str) -> None:
    if height * width > limits.MAX_CELLS:
        raise InputError(
            f"{source}: the table spans {height:,} rows by {width:,} columns, past the limit of {limits.MAX_CELLS:,} "
            "cells. Split it, or delete stray cells far from the data"
        )
