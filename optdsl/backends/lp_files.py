"""LP and MPS files, for people to read. The same model gives the same bytes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from pyomo.core.base.objective import ObjectiveData

from optdsl.backends.compiled import Compiled
from optdsl.backends.matrix_form import MatrixForm
from optdsl.backends.names import Labeler
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike, write_whole
from optdsl.util.tolerances import EXACT

_LINE_WIDTH = 110
_LAST_BITS = EXACT / 250
"""A number may lose its last two bits, so that 0.1 + 0.2 is written as 0.3."""
_RELATIONS = {"E": "=", "G": ">=", "L": "<="}
"""The senses of a row, by their letters in MPS."""


def labels(compiled: Compiled) -> tuple[list[str], list[str], Labeler]:
    """The names of the columns, those of the rows, and a labeler for more names that will not clash with them."""
    label = Labeler()
    columns = list(map(label, compiled.variables))
    rows = list(map(label, compiled.constraints))
    return columns, rows, label


def write_matrix_form(compiled: Compiled, objective: ObjectiveData, path: PathLike, header: Sequence[str]) -> None:
    """Write MPS if the name ends in .mps, and LP otherwise."""
    file = _File(compiled, objective)
    comments = [_comment(line) for line in header]
    if Path(path).suffix.lower() == ".mps":
        lines = file.mps(comments)
    else:
        lines = file.lp(comments)
    write_whole(path, "\n".join(lines) + "\n")


def _comment(line: str) -> str:
    """One line of ASCII, short enough for any reader."""
    escaped = line[:200].encode("ascii", "backslashreplace").decode()
    return re.sub(r"[^ -~]", " ", escaped)[:240]


def _number(value: float) -> str:
    short = f"{value + 0.0:.15g}"  # adding 0 turns -0 into 0
    if abs(float(short) - value) <= _LAST_BITS * abs(value):
        return short
    return repr(value)


def _wrapped(head: str, parts: Iterable[str]) -> Iterator[str]:
    line = head
    for part in parts:
        if len(line) + len(part) >= _LINE_WIDTH and line != head:
            yield line
            line = "   "
        line += f" {part}"
    yield line


def _term(weight: float, name: str) -> str:
    sign = "-" if weight < 0 else "+"
    size = abs(weight)
    if size == 1:
        return f"{sign} {name}"
    return f"{sign} {_number(size)} {name}"


class _File:
    """A model with its names, ready to be written in either format."""

    def __init__(self, compiled: Compiled, objective: ObjectiveData) -> None:
        self.objective = compiled.objective(objective)
        nonlinear_terms = compiled.form.nonlinear_terms_in(self.objective)
        if nonlinear_terms:
            raise InputError(f"{nonlinear_terms[0].what} is not linear, so an LP or MPS file cannot hold it")
        self.columns, row_names, label = labels(compiled)
        self.objective_name = label.plain(str(objective.index() or objective.local_name))
        self.form: MatrixForm = compiled.form.but()
        self.cost = self.objective.costs(self.form.column_count).tolist()

        # Readers disagree on a constant in the objective, and some need at least one column and one row.
        if self.objective.constant or not self.columns:
            self.form.add_columns(1, 1)
            self.columns.append(label.plain("one"))
            self.cost.append(self.objective.constant)
        self.rows = self._one_sided_rows(row_names)
        if not self.rows:
            empty_row = self.form.add_row([], [], lower=0)
            self.rows.append((label.plain("no_rows"), empty_row, "G", 0.0))

    def _one_sided_rows(self, names: list[str]) -> list[tuple[str, int, str, float]]:
        """Each row's name, number, sense and side. A row with two sides is written twice, and a free one not at all."""
        rows = []
        sides = zip(names, self.form.row_lower.tolist(), self.form.row_upper.tolist())
        for i, (name, low, high) in enumerate(sides):
            if low == high:
                rows.append((name, i, "E", low))
            elif low > -math.inf and high < math.inf:
                rows.append((f"{name}.low", i, "G", low))
                rows.append((f"{name}.high", i, "L", high))
            elif low > -math.inf:
                rows.append((name, i, "G", low))
            elif high < math.inf:
                rows.append((name, i, "L", high))
        return rows

    def _bounds(self) -> Iterator[tuple[str, float, float]]:
        return zip(self.columns, self.form.lower.tolist(), self.form.upper.tolist())

    def lp(self, comments: list[str]) -> list[str]:
        lines = [f"\\ {comment}".rstrip() for comment in comments]
        lines += self._lp_objective()
        lines += self._lp_rows()
        lines += self._lp_bounds()
        integers = [self.columns[j] for j in np.flatnonzero(self.form.integer)]
        if integers:
            lines.append("General")
            lines += _wrapped("", integers)
        lines.append("End")
        return lines

    def _lp_zero(self) -> str:
        """What stands in for an empty sum."""
        return f"0 {self.columns[0]}"

    def _lp_objective(self) -> Iterator[str]:
        yield "Maximize" if self.objective.maximise else "Minimize"
        # A column that is in no row is named here even without a cost, so that readers know of it.
        in_no_row = np.bincount(self.form.col, minlength=self.form.column_count) == 0
        terms = [_term(cost, name) for cost, name, unused in zip(self.cost, self.columns, in_no_row) if cost or unused]
        if not terms:
            terms = [self._lp_zero()]
        if self.objective.square:
            terms.append("+ [")
            for i, j, weight in zip(*self.objective.square):
                if i == j:
                    product = f"{self.columns[i]} ^ 2"
                else:
                    product = f"{self.columns[i]} * {self.columns[j]}"
                terms.append(_term(2 * float(weight), product))
            terms.append("] / 2")
        yield from _wrapped(f" {self.objective_name}:", terms)

    def _lp_rows(self) -> Iterator[str]:
        yield "Subject To"
        names = self.columns
        starts = self.form.starts().tolist()
        col = self.form.col.tolist()
        entry = self.form.entry.tolist()
        for name, i, sense, side in self.rows:
            terms = [_term(entry[k], names[col[k]]) for k in range(starts[i], starts[i + 1])]
            if not terms:
                terms = [self._lp_zero()]
            terms.append(f"{_RELATIONS[sense]} {_number(side)}")
            yield from _wrapped(f" {name}:", terms)

    def _lp_bounds(self) -> Iterator[str]:
        yield "Bounds"
        for name, low, high in self._bounds():
            if low == high:
                yield f" {name} = {_number(low)}"
            elif low > -math.inf and high < math.inf:
                yield f" {_number(low)} <= {name} <= {_number(high)}"
            elif high < math.inf:
                yield f" -inf <= {name} <= {_number(high)}"
            elif low > -math.inf:
                yield f" {name} >= {_number(low)}"
            else:
                yield f" {name} free"

    def mps(self, comments: list[str]) -> list[str]:
        lines = [f"* {comment}".rstrip() for comment in comments]
        if self.objective.maximise:
            # CBC ignores an OBJSENSE section, and GLPK refuses it.
            lines.append(f"* MPS minimises, so this objective is the negative of {self.objective_name}.")
        lines += ["NAME optdsl FREE", "ROWS", f" N {self.objective_name}"]
        lines += [f" {sense} {name}" for name, _, sense, _ in self.rows]
        lines += self._mps_columns()
        lines.append("RHS")
        lines += [f" RHS {name} {_number(side)}" for name, _, _, side in self.rows if side]
        lines += self._mps_bounds()
        lines += self._mps_square()
        lines.append("ENDATA")
        return lines

    def _mps_columns(self) -> Iterator[str]:
        yield "COLUMNS"
        for column, is_integer, cells in zip(self.columns, self.form.integer, self._mps_cells()):
            if is_integer:
                yield " MARKER 'MARKER' 'INTORG'"
            for row, entry in cells:
                if entry or len(cells) == 1:  # a column that is in no row keeps its cost of 0, so as to be named
                    yield f" {column} {row} {_number(entry)}"
            if is_integer:
                yield " MARKER 'MARKER' 'INTEND'"

    def _mps_cells(self) -> list[list[tuple[str, float]]]:
        """For each column, its cost and then its entries, each with the name of its row."""
        form = self.form
        row_names: list[list[str]] = [[] for _ in range(form.row_count)]
        for name, i, _, _ in self.rows:
            row_names[i].append(name)
        sign = -self.objective.sign
        cells = [[(self.objective_name, sign * cost)] for cost in self.cost]
        for i, j, entry in zip(form.row.tolist(), form.col.tolist(), form.entry.tolist()):
            for name in row_names[i]:
                cells[j].append((name, entry))
        return cells

    def _mps_bounds(self) -> Iterator[str]:
        yield "BOUNDS"
        for name, low, high in self._bounds():
            if low == high:
                yield f" FX BND {name} {_number(low)}"
                continue
            if low == -math.inf and high == math.inf:
                yield f" FR BND {name}"
                continue
            if low > -math.inf:
                yield f" LO BND {name} {_number(low)}"
            else:
                yield f" MI BND {name}"
            if high < math.inf:
                yield f" UP BND {name} {_number(high)}"
            else:
                yield f" PL BND {name}"

    def _mps_square(self) -> Iterator[str]:
        """One triangle of Q in `½·xᵀQx`, so the diagonal is doubled."""
        if not self.objective.square:
            return
        yield "QUADOBJ"
        for i, j, weight in zip(*self.objective.square):
            entry = -self.objective.sign * float(weight)
            if i == j:
                entry *= 2
            yield f" {self.columns[min(i, j)]} {self.columns[max(i, j)]} {_number(entry)}"
