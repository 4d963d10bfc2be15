"""A grid under its header: columns by name, read as numbers or dates in the one way that fits the whole table."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from itertools import chain, compress, filterfalse, islice, zip_longest

from optdsl.io.tables.cells import Cell, find_mark, is_blank, trim
from optdsl.io.tables.choices import Choices
from optdsl.io.tables.dates import find_order
from optdsl.io.tables.grids import Grid, Row
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import Layout

_SAMPLE_SIZE = 20
_ROWS_OF_EVIDENCE = 1000
"""How many rows are searched for the decimal mark, where the columns that are used leave it open."""


class Sheet:
    """The rows under a header. Rows that cannot be data are left out, and counted in `skipped`."""

    def __init__(self, grid: Grid, header_row: int, choices: Choices, shift: int = 0) -> None:
        """`shift` is the number of cells that the header lacks at its start."""
        self.grid = grid
        self.choices = choices
        self.source = grid.source
        self.titles = grid.rows[:header_row]
        self.header = [""] * shift + [trim(cell) for cell in grid.rows[header_row]]
        self.written_header = list(self.header)
        """Without the columns that a layout makes."""
        self.layout = Layout()
        self.named: dict[str, list[int]] = {}
        """The columns that the user or a layout gives for each field."""
        self.ignored: set[int] = set()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.skipped: Counter[str] = Counter()
        self.first_skipped: dict[str, str] = {}
        """Where a row was first skipped, by reason."""
        self.overlong: list[int] = []
        """The lines that have more cells than the header."""
        self.rows: list[Row] = []
        self.lines: list[int] = []
        self._take_rows(header_row)
        # With the header on top there is a column for each name, even if every row is shorter.
        with_header = zip_longest(self.header, *self.rows, fillvalue="")
        self.columns: list[Row] = [column[1:] for column in islice(with_header, len(self.header))]

    def _take_rows(self, header_row: int) -> None:
        column_count = len(self.header)
        header_cells = list(self.grid.rows[header_row])
        for row, line in islice(zip(self.grid.rows, self.grid.lines), header_row + 1, None):
            if not any(map(trim, row)):
                continue
            if row == header_cells:
                self.skip("a repeat of the header", line)
            elif len(row) > column_count and any(map(trim, row[column_count:])):
                self.overlong.append(line)
            else:
                self.rows.append(row)
                self.lines.append(line)

    @property
    def has_own_layout(self) -> bool:
        """Whether the user gave the layout."""
        return self.choices.layout is not None

    def keep(self, is_kept: Sequence[bool], reason: str) -> None:
        """Skip the other rows."""
        if all(is_kept):
            return
        for row, line, kept in zip(self.rows, self.lines, is_kept):
            if not kept:
                self.skip(reason, line, next(filter(trim, row)))
        self.rows = list(compress(self.rows, is_kept))
        self.lines = list(compress(self.lines, is_kept))
        self.columns = [tuple(compress(column, is_kept)) for column in self.columns]

    def add_column(self, description: str, cells: Row) -> int:
        self.header.append(description)
        self.columns.append(tuple(cells))
        return len(self.columns) - 1

    def name_of(self, column: int) -> str:
        """What a message calls a column."""
        header = self.header[column]
        if column >= len(self.written_header):
            return header
        if not header:
            return f"column {column + 1}"
        if self.header.count(header) > 1:
            return f"{header!r:.60} (column {column + 1})"
        return f"{header!r:.60}"

    def skip(self, reason: str, line: int, cell: Cell = None) -> None:
        self.skipped[reason] += 1
        if reason not in self.first_skipped:
            example = f"{self.grid.unit} {line}"
            if trim(cell):
                example += f", {cell!r:.60}"
            self.first_skipped[reason] = example

    def skip_notes(self) -> list[str]:
        return [f"First skipped as {reason}: {place}." for reason, place in self.first_skipped.items()]

    def place(self, line: int) -> str:
        return f"{self.source}, {self.grid.unit} {line}"

    def locate(self, cell: Cell) -> str:
        """The place of the first row that has this cell."""
        for row, line in zip(self.rows, self.lines):
            if cell in row:
                return self.place(line)
        return self.source

    def sample(self, column: int) -> list[Cell]:
        """The first few different values of a column."""
        distinct = dict.fromkeys(self.columns[column])
        return list(islice(filterfalse(is_blank, distinct), _SAMPLE_SIZE))

    def columns_named(self, header: str) -> list[int]:
        """The columns that `--column FIELD=HEADER` means: those with this header, or else the one with this number."""
        exact = [column for column, name in enumerate(self.written_header) if name == header]
        if exact:
            return exact
        alike = [column for column, name in enumerate(self.written_header) if key(name) == key(header)]
        if alike:
            return alike
        if header.isdecimal() and 1 <= int(header) <= len(self.written_header):
            return [int(header) - 1]
        return []

    def decimal_mark(self, cells: Iterable[Cell]) -> str:
        if self.choices.decimal:
            return self.choices.decimal
        others = chain.from_iterable(self.rows[:_ROWS_OF_EVIDENCE])
        return find_mark(dict.fromkeys(cells), others, self.locate, self.grid.point_is_usual)

    def date_order(self, cells: Iterable[Cell], known: Iterable[tuple[Cell, date]] = ()) -> str:
        return self.choices.date_order or find_order(dict.fromkeys(cells), self.locate, known)
