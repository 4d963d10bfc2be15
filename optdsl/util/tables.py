"""A table of plain values, and its forms: text, HTML, CSV and DataFrame. Users' text is escaped here, once."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

from optdsl.util.errors import InputError
from optdsl.util.numbers import plain
from optdsl.util.output import PathLike, write_whole

if TYPE_CHECKING:
    from pandas import DataFrame


SHOWN_ROWS = 60
"""A screen shows this many rows and counts the rest. CSV and DataFrames hold them all."""

_ADDRESS = re.compile(r"\b(0x[0-9a-fA-F]{6})[0-9a-fA-F]{30,}([0-9a-fA-F]{4})\b")
"""A screen shows the ends of a token's or an account's address."""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float | Fraction):
        number = float(value) + 0.0
        if 1e8 <= abs(number) < 1e15:
            return f"{number:,.0f}"
        return f"{number:.8g}"
    return printable(str(value))


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    shown: int = SHOWN_ROWS

    def _shown(self) -> tuple[list[list[str]], list[bool], str]:
        """The header and first rows without empty columns, which columns hold numbers, and a count of the rest."""
        used = [i for i in range(len(self.columns)) if any(row[i] is not None for row in self.rows)]
        lines = [
            [_ADDRESS.sub(r"\1..\2", cell(row[i])) for i in used] for row in (self.columns, *self.rows[: self.shown])
        ]
        numeric = [all(isinstance(row[i], int | float | Fraction | None) for row in self.rows) for i in used]
        hidden = len(self.rows) - self.shown
        rest = f"... and {hidden} more rows: --all-rows, or text(every_row=True), shows them all"
        return lines, numeric, rest if hidden > 0 else ""

    def __str__(self) -> str:
        if not self.rows:
            return f"{printable(self.title)}: none"
        lines, numeric, rest = self._shown()
        widths = [max(map(len, column)) for column in zip(*lines)]
        body = ["  ".join(c.rjust(w) if n else c.ljust(w) for c, w, n in zip(line, widths, numeric)) for line in lines]
        return "\n".join([printable(self.title), *(f"  {line}".rstrip() for line in (*body, rest) if line)])

    def _repr_html_(self) -> str:
        if not self.rows:
            return f"<p>{html.escape(str(self))}</p>"
        lines, numeric, rest = self._shown()
        rows = "".join(
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:{"right" if n else "left"}">{html.escape(c)}</{tag}>'
                for c, n in zip(line, numeric)
            )
            + "</tr>"
            for tag, line in zip(["th"] + ["td"] * len(lines), lines)
        )
        # The class keeps notebooks from typesetting a $ in someone's id.
        table = (
            f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(self.title)}</caption>{rows}</table>'
        )
        return table + (f"<p>{rest}</p>" if rest else "")

    def to_frame(self) -> DataFrame:
        try:
            import pandas
        except ImportError:
            raise InputError("a DataFrame needs pandas: pip install pandas") from None
        return pandas.DataFrame([[_plain(value) for value in row] for row in self.rows], columns=list(self.columns))

    def to_csv(self, path: PathLike) -> None:
        """Write every row. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        out = io.StringIO()
        csv.writer(out).writerows([_inert(value) for value in row] for row in (self.columns, *self.rows))
        write_whole(path, out.getvalue())


def _plain(value: object) -> object:
    if isinstance(value, Fraction):
        return plain(value)
    return value


def _inert(value: object) -> object:
    risky = isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r"))
    if risky:
        return f"'{value}"
    return _plain(value)


class Tabular:
    """Gives anything with a `table` its text, HTML, CSV and DataFrame."""

    def table(self) -> Table:
        raise NotImplementedError

    def sections(self) -> Sequence[str | Table]:
        """The lines and tables that a person reads."""
        return [self.table()]

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        return self.text()

    def text(self, *, every_row: bool = False) -> str:
        sections = (replace(p, shown=len(p.rows)) if every_row and isinstance(p, Table) else p for p in self.sections())
        parts = (printable(part) if isinstance(part, str) else f"\n{part}\n" for part in sections)
        return "\n".join(parts).replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        line = '<p class="tex2jax_ignore mathjax_ignore">{}</p>'
        return "".join(line.format(html.escape(p)) if isinstance(p, str) else p._repr_html_() for p in self.sections())

    def to_frame(self) -> DataFrame:
        """The main table as a pandas DataFrame."""
        return self.table().to_frame()

    def to_csv(self, path: PathLike) -> None:
        """Write the main table as CSV."""
        self.table().to_csv(path)


def some(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
