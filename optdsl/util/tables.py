"""A table of plain values, and its forms: text, HTML, CSV and DataFrame. Users' text is escaped here, once."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from optdsl.util.errors import InputError
from optdsl.util.numbers import plain
from optdsl.util.output import PathLike, write_whole

if TYPE_CHECKING:
    from pandas import DataFrame


SHOWN_ROWS = 60
"""A screen shows this many rows and counts the rest. CSV and DataFrames hold them all."""

_ADDRESS = re.compile(r"\b(0x[0-9a-fA-F]{6})[0-9a-fA-F]{30,}([0-9a-fA-F]{4})\b")
"""A screen shows the ends of a token's or an account's address."""
_NUMERIC = int | float | Fraction | None
"""A column of such values is aligned on the right."""
_NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'
"""Keeps a notebook from typesetting a $ in someone's id."""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    characters = list(text)
    for place, character in enumerate(characters):
        if not character.isprintable():
            characters[place] = character.encode("unicode_escape").decode()
    return "".join(characters)


def cell(value: object) -> str:
    """A value as a table shows it. A number has eight digits, and a large one is written out in full."""
    if value is None:
        return "-"
    if isinstance(value, float | Fraction):
        number = float(value) + 0.0
        if 1e8 <= abs(number) < 1e15:
            return f"{number:,.0f}"
        return f"{number:.8g}"
    return printable(str(value))


class _Display(NamedTuple):
    """What a screen shows of a table: its first rows, without the columns that are empty."""

    header: list[str]
    rows: list[list[str]]
    is_numeric: list[bool]
    footer: str
    """A count of the rows that are left out, if any are."""


@dataclass(frozen=True)
class Table:
    """Rows of plain values under named columns.

    Args:
        title: The heading.
        columns: The name of each column.
        rows: The values, with `None` where there is none.
        shown: How many rows a screen shows.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    shown: int = SHOWN_ROWS

    def _display(self) -> _Display:
        used = []
        is_numeric = []
        for i in range(len(self.columns)):
            if any(row[i] is not None for row in self.rows):
                used.append(i)
                is_numeric.append(all(isinstance(row[i], _NUMERIC) for row in self.rows))

        lines = []
        for row in (self.columns, *self.rows[: self.shown]):
            lines.append([_ADDRESS.sub(r"\1..\2", cell(row[i])) for i in used])

        footer = ""
        hidden = len(self.rows) - self.shown
        if hidden > 0:
            footer = f"... and {hidden} more rows: --all-rows, or text(every_row=True), shows them all"
        return _Display(lines[0], lines[1:], is_numeric, footer)

    def __str__(self) -> str:
        if not self.rows:
            return f"{printable(self.title)}: none"
        display = self._display()
        grid = [display.header, *display.rows]
        widths = [max(map(len, column)) for column in zip(*grid)]
        lines = []
        for row in grid:
            cells = []
            for text, width, is_numeric in zip(row, widths, display.is_numeric):
                if is_numeric:
                    cells.append(text.rjust(width))
                else:
                    cells.append(text.ljust(width))
            lines.append("  ".join(cells))
        lines.append(display.footer)
        indented = [f"  {line}".rstrip() for line in lines if line]
        return "\n".join([printable(self.title), *indented])

    def _repr_html_(self) -> str:
        if not self.rows:
            return f"<p>{html.escape(str(self))}</p>"
        display = self._display()
        rows = _html_row("th", display.header, display.is_numeric)
        for row in display.rows:
            rows += _html_row("td", row, display.is_numeric)
        table = f"<table {_NO_MATHS}><caption>{html.escape(self.title)}</caption>{rows}</table>"
        if display.footer:
            table += f"<p>{display.footer}</p>"
        return table

    def to_frame(self) -> DataFrame:
        """Every row, as a pandas DataFrame.

        Raises:
            InputError: pandas is not installed.
        """
        try:
            import pandas
        except ImportError:
            raise InputError("a DataFrame needs pandas: pip install pandas") from None
        rows = [list(map(_plain, row)) for row in self.rows]
        return pandas.DataFrame(rows, columns=list(self.columns))

    def to_csv(self, path: PathLike) -> None:
        """Write every row. Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Args:
            path: The file to write.

        Raises:
            InputError: The file cannot be written.
        """
        out = io.StringIO()
        writer = csv.writer(out)
        writer.writerow(map(_inert, self.columns))
        writer.writerows(map(_inert, row) for row in self.rows)
        write_whole(path, out.getvalue())


def _html_row(tag: str, texts: list[str], is_numeric: list[bool]) -> str:
    cells = ""
    for text, is_number in zip(texts, is_numeric):
        side = "right" if is_number else "left"
        cells += f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
    return f"<tr>{cells}</tr>"


def _plain(value: object) -> object:
    if isinstance(value, Fraction):
        return plain(value)
    return value


def _inert(value: object) -> object:
    """A value that no spreadsheet will run as a formula."""
    if not isinstance(value, str):
        return _plain(value)
    if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")):
        return f"'{value}"
    return value


class Tabular:
    """Gives anything with a `table` its text, HTML, CSV and DataFrame."""

    def table(self) -> Table:
        """The main table."""
        raise NotImplementedError

    def sections(self) -> Sequence[str | Table]:
        """The lines and tables that a person reads."""
        return [self.table()]

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        return self.text()

    def text(self, *, every_row: bool = False) -> str:
        """The report as plain text, as `print` shows it.

        Args:
            every_row: Whether to show long tables in full.

        Returns:
            The lines and the tables, with a blank line around each table.
        """
        parts = []
        for section in self.sections():
            if isinstance(section, str):
                parts.append(printable(section))
            elif every_row and isinstance(section, Table):
                parts.append(f"\n{replace(section, shown=len(section.rows))}\n")
            else:
                parts.append(f"\n{section}\n")
        return "\n".join(parts).replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        parts = []
        for section in self.sections():
            if isinstance(section, str):
                parts.append(f"<p {_NO_MATHS}>{html.escape(section)}</p>")
            else:
                parts.append(section._repr_html_())
        return "".join(parts)

    def to_frame(self) -> DataFrame:
        """The main table as a pandas DataFrame.

        Raises:
            InputError: pandas is not installed.
        """
        return self.table().to_frame()

    def to_csv(self, path: PathLike) -> None:
        """Write the main table as CSV.

        Args:
            path: The file to write.

        Raises:
            InputError: The file cannot be written.
        """
        self.table().to_csv(path)


def some(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    listed = ", ".join(names[:most])
    if len(names) > most:
        listed += f" and {len(names) - most} more"
    return listed
