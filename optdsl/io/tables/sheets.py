"""A grid under its header: columns by name, read as numbers or dates in the one way that fits the whole table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from functools import lru_cache
from itertools import chain, islice, zip_longest

from optdsl.io.tables.cells import Cell, find_mark, is_blank, trim
from optdsl.io.tables.choices import Choices
from optdsl.io.tables.dates import find_order
from optdsl.io.tables.grids import Grid, Row
from optdsl.util.errors import InputError

_ASIDE = re.compile(
    r"(?<=[a-z])\.\d$|(?<=\S)\s*[(\[](?!calls?|puts?|[cp]e?\W|size|qty|quantity)[^()\[\]]{1,24}[)\]]$", re.I
)


@lru_cache(maxsize=4096, typed=True)
def words(cell: Cell) -> tuple[str, ...]:
    """A header as lower-case words, without a unit in brackets or the `.1` that pandas gives a repeated name."""
    text = unicodedata.normalize("NFKC", trim(cell)[:200])
    text = _ASIDE.sub("", text)
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def key(cell: Cell) -> str:
    return "".join(words(cell))


def ranks(vocabulary: Mapping[str, str]) -> dict[str, dict[str, int]]:
    """For each spelling of a header, the fields that it may be, and how far down each field's list it comes."""
    found: dict[str, dict[str, int]] = {}
    for field, spellings in vocabulary.items():
        for rank, spelling in enumerate(spellings.split()):
            found.setdefault(spelling, {})[field] = rank
    return found


class Sheet:
    """The rows under a header. Rows that cannot be data are left out, and counted in `skipped`."""

    def __init__(self, grid: Grid, at: int, choices: Choices, shift: int = 0) -> None:
        """`shift` is the number of cells that the header lacks at its start."""
        self.grid = grid
        self.choices = choices
        self.source = grid.source
        self.titles = grid.rows[:at]
        self.header = [""] * shift + [trim(cell) for cell in grid.rows[at]]
        self.notes = list(grid.notes)
        self.skipped: Counter[str] = Counter()
        self.first_skipped: dict[str, str] = {}
        self.overlong: list[int] = []
        self.lines: list[int] = []
        rows = []
        width = len(self.header)
        heading = list(grid.rows[at])
        for row, line in islice(zip(grid.rows, grid.lines), at + 1, None):
            if not any(map(trim, row)):
                continue
            if row == heading:
                self.skip("a repeat of the header", line)
            elif len(row) > width and any(map(trim, row[width:])):
                self.overlong.append(line)
            else:
                rows.append(row)
                self.lines.append(line)
        self.rows = rows
        self.columns: list[Row] = [
            column[1:] for column in islice(zip_longest(self.header, *rows, fillvalue=""), width)
        ]

    def skip(self, reason: str, line: int, cell: Cell = None) -> None:
        self.skipped[reason] += 1
        self.first_skipped.setdefault(reason, f"{self.grid.unit} {line}" + (f", {cell!r:.60}" if trim(cell) else ""))

    def place(self, line: int) -> str:
        return f"{self.source}, {self.grid.unit} {line}"

    def locate(self, cell: Cell) -> str:
        return next((self.place(line) for row, line in zip(self.rows, self.lines) if cell in row), self.source)

    def sample(self, column: int) -> list[Cell]:
        """The first few different values of a column."""
        return list(islice((cell for cell in dict.fromkeys(self.columns[column]) if not is_blank(cell)), 20))

    def named(self, header: str) -> list[int]:
        """The columns that `--column FIELD=HEADER` means: those with this header, or else the one with this number."""
        exact = [n for n, name in enumerate(self.header) if name == header]
        found = exact or [n for n, name in enumerate(self.header) if key(name) == key(header)]
        if not found and header.isdecimal() and 1 <= int(header) <= len(self.header):
            return [int(header) - 1]
        if not found:
            raise InputError(f"{self.source}: there is no column {header!r}; {listing(self.header)}")
        return found

    def decimal_mark(self, cells: Iterable[Cell]) -> str:
        others = chain.from_iterable(self.rows[:1000])
        return self.choices.decimal or find_mark(dict.fromkeys(cells), others, self.locate, self.grid.point_is_usual)

    def date_order(self, cells: Iterable[Cell], known: Iterable[tuple[Cell, date]] = ()) -> str:
        return self.choices.date_order or find_order(dict.fromkeys(cells), self.locate, known)

    def examples(self) -> Iterator[str]:
        return (f"First skipped as {reason}: {place}." for reason, place in self.first_skipped.items())


def listing(header: Sequence[Cell]) -> str:
    names = [f"{trim(cell)!r:.50}" for cell in header if trim(cell)]
    return f"the columns are {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}"
