"""A table of raw cells, from delimited text, rows or a DataFrame."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import chain, islice, zip_longest
from numbers import Integral, Real
from typing import TYPE_CHECKING

from optdsl.io.tables.cells import Cell
from optdsl.util import limits
from optdsl.util.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

Row = Sequence[Cell]
HEADER_ROWS = 100
"""How far down a file its header may be."""
HEAD_LENGTH = 200_000
"""How many characters of a text are looked at to tell its form."""
_SEPARATORS = ",;\t|"


@dataclass
class Grid:
    """Every row of a table, before its header is known."""

    source: str
    rows: Sequence[Row]
    lines: Sequence[int]
    """The number by which a user finds each row."""
    unit: str = "row"
    """What a message calls that number: a row or a line."""
    name: str = ""
    """The name of the file and sheet, which may be all that tells the expiry."""
    point_is_usual: bool = True
    """Whether `1.234` is safely a fraction. It is not in a file separated by semicolons."""
    vouch: Callable[[Iterable[str]], list[str]] = lambda used: []
    """Checks the texts that a reader used against a guessed encoding, and gives notes."""


def from_text(text: str, source: str, score: Callable[[Row], float]) -> Grid:
    """Delimited text, split by the separator that gives the row with the best `score`. A header's is infinite."""
    separator = _separator(text, score)
    # A spreadsheet may write a million empty rows, so these bounds are loose. The rows that are kept are counted below.
    if text.count("\n") > 4 * limits.MAX_ROWS or text.count(separator) > 3 * limits.MAX_CELLS:
        line_count = text.count("\n") or 1
        check_size(line_count, text.count(separator) // line_count + 1, source)
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    rows = []
    lines = []
    line = 1
    column_count = 0
    try:
        for row in reader:
            spans_lines = reader.line_num > line
            if spans_lines and _swallows_a_row(row, separator, column_count):
                raise csv.Error("a quotation mark is never closed")
            if any(row):
                rows.append(row)
                lines.append(line)
                column_count = max(column_count, len(row))
                check_size(len(rows), column_count, source)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: not valid CSV: {error}") from None
    return Grid(source, rows, lines, "line", point_is_usual=separator == ",")


def _lines(text: str) -> Iterator[str]:
    """A `StringIO` takes four bytes for each character, so it is given a part at a time."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + HEAD_LENGTH) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _swallows_a_row(row: list[str], separator: str, column_count: int) -> bool:
    """Whether a cell of several lines has the separators of a whole row, as it does after a quote that is left open."""
    if column_count <= 2:
        return False
    return any("\n" in cell and cell.count(separator) >= column_count - 1 for cell in row)


def _separator(text: str, score: Callable[[Row], float]) -> str:
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I)
    if declared:
        return declared[1]
    best_score = 0.0
    chosen = ","
    for separator, row in first_rows(text):
        row_score = score(row)
        if row_score > best_score:
            best_score = row_score
            chosen = separator
        if best_score == math.inf:
            break
    return chosen


def first_rows(text: str) -> Iterator[tuple[str, Row]]:
    """The rows in which a header may be, from the top, as each separator splits them."""
    head = text[:HEAD_LENGTH]
    splits = [_split(head, separator) for separator in _SEPARATORS]
    for rows in islice(zip_longest(*splits), HEADER_ROWS):
        for separator, row in zip(_SEPARATORS, rows):
            if row:
                yield separator, row


def _split(text: str, separator: str) -> Iterator[Row]:
    with suppress(csv.Error):
        yield from filter(None, csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def from_records(records: Iterable[object], source: str) -> Grid:
    """Rows given as mappings or named tuples, or else all as lists."""
    rows = []
    for record in records:
        if hasattr(record, "_asdict"):
            record = record._asdict()
        rows.append(record)
    lists = [row for row in rows if isinstance(row, list | tuple)]
    if not rows or len(lists) < len(rows):
        return _from_mappings(rows, source)
    check_size(len(lists), max(map(len, lists)), source)
    body = [[to_cell(value) for value in row] for row in lists]
    return Grid(source, body, range(1, len(body) + 1))


def _from_mappings(rows: Sequence[object], source: str) -> Grid:
    """A key that a row lacks is an empty cell, which is not the same as `None`."""
    mappings = []
    for number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise InputError(f"{source}, row {number}: a row is a mapping from column names to values, not {row!r:.60}")
        mappings.append(row)
    keys = list(dict.fromkeys(chain.from_iterable(mappings)))
    check_size(len(mappings), len(keys), source)
    header = [str(key) for key in keys]
    body = [[to_cell(row.get(key, "")) for key in keys] for row in mappings]
    return Grid(source, [header, *body], range(len(body) + 1))


def from_frame(frame: DataFrame, source: str) -> Grid:
    """A pandas or polars DataFrame, or an Arrow table. A named index counts as columns."""
    if hasattr(frame, "itertuples"):
        return _from_pandas(frame, source)
    if hasattr(frame, "to_dicts"):
        return from_records(frame.to_dicts(), source)
    return from_records(frame.to_pylist(), source)


def _from_pandas(frame: DataFrame, source: str) -> Grid:
    check_size(len(frame), len(frame.columns), source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = []
    for name in frame.columns:
        levels = name if isinstance(name, tuple) else (name,)
        header.append(" ".join(map(str, levels)))
    filled = frame.astype(object).where(frame.notna(), "")
    body = [[to_cell(value) for value in row] for row in filled.itertuples(index=False, name=None)]
    return Grid(source, [header, *body], range(len(body) + 1))


def to_cell(value: object) -> Cell:
    """Any value as one of the few types that a cell may have."""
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


def check_size(row_count: int, column_count: int, source: str) -> None:
    if row_count > limits.MAX_ROWS and row_count * column_count <= limits.MAX_CELLS:
        raise InputError(f"{source}: the table has more than the limit of {limits.MAX_ROWS:,} rows. Split it")
    if row_count * column_count > limits.MAX_CELLS:
        raise InputError(
            f"{source}: the table spans {row_count:,} rows by {column_count:,} columns, past the limit of "
            f"{limits.MAX_CELLS:,} cells. Split it, or delete stray cells far from the data"
        )
