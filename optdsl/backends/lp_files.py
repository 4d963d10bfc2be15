"""LP and MPS files, for people to read. The same model gives the same bytes."""

from __future__ import annotations

import math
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

_WIDTH = 110
_LAST_BITS = EXACT / 250
"""A number may lose its last two bits, so that 0.1 + 0.2 is written as 0.3."""


def labels(compiled: Compiled) -> tuple[list[str], list[str], Labeler]:
    """The names of the columns and of the rows."""
    label = Labeler()
    return list(map(label, compiled.variables)), list(map(label, compiled.constraints)), label


def write_matrix_form(compiled: Compiled, objective: ObjectiveData, path: PathLike, header: Sequence[str]) -> None:
    """Write MPS if the name ends in .mps, and LP otherwise."""
    file = _File(compiled, objective)
    notes = [line[:200].encode("ascii", "backslashreplace").decode() for line in header]
    notes = ["".join(c if c.isprintable() else " " for c in line)[:240] for line in notes]
    lines = file.mps(notes) if Path(path).suffix.lower() == ".mps" else file.lp(notes)
    write_whole(path, "\n".join(lines) + "\n")


def _number(value: float) -> str:
    short = f"{value + 0.0:.15g}"
    if abs(float(short) - value) <= _LAST_BITS * abs(value):
        return short
    return repr(value)


def _wrapped(head: str, parts: Iterable[str]) -> Iterator[str]:
    line = head
    for part in parts:
        if len(line) + len(part) >= _WIDTH and line != head:
            yield line
            line = "   "
        line += f" {part}"
    yield line


def _term(weight: float, name: str) -> str:
    return f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else _number(abs(weight)) + ' '}{name}"


class _File:
    def __init__(self, compiled: Compiled, objective: ObjectiveData) -> None:
        self.objective = compiled.objective(objective)
        nonlinear_terms = compiled.form.nonlinear_terms_in(self.objective)
        if nonlinear_terms:
            raise InputError(f"{nonlinear_terms[0].what} is not linear, so an LP or MPS file cannot hold it")
        self.columns, row_names, label = labels(compiled)
        self.name = label.plain(str(objective.index() or objective.local_name))
        self.form: MatrixForm = compiled.form.but()
        self.cost = self.objective.costs(self.form.column_count).tolist()
        # Readers disagree on a constant in the objective, and some need at least one column and one row.
        if self.objective.constant or not self.columns:
            self.form.add_columns(1, 1)
            self.columns.append(label.plain("one"))
            self.cost.append(self.objective.constant)
        self.rows: list[tuple[str, int, str, float]] = []
        sides = zip(row_names, self.form.row_lower.tolist(), self.form.row_upper.tolist())
        for i, (name, low, high) in enumerate(sides):
            if low == high:
                self.rows.append((name, i, "E", low))
            elif low > -math.inf and high < math.inf:
                self.rows += [(f"{name}.low", i, "G", low), (f"{name}.high", i, "L", high)]
            elif low > -math.inf or high < math.inf:
                self.rows.append((name, i, "G", low) if low > -math.inf else (name, i, "L", high))
        if not self.rows:
            self.rows.append((label.plain("no_rows"), self.form.add_row([], [], lower=0), "G", 0.0))

    def _bounds(self) -> Iterator[tuple[str, float, float]]:
        return zip(self.columns, self.form.lower.tolist(), self.form.upper.tolist())

    def lp(self, notes: list[str]) -> Iterator[str]:
        form = self.form
        names = self.columns
        nothing = [f"0 {names[0]}"]
        yield from (f"\\ {note}".rstrip() for note in notes)
        yield "Maximize" if self.objective.maximise else "Minimize"
        unused = np.bincount(form.col, minlength=form.column_count) == 0
        terms = [_term(c, name) for c, name, idle in zip(self.cost, names, unused) if c or idle] or nothing
        if self.objective.square:
            squares = [
                _term(2 * float(weight), f"{names[i]} ^ 2" if i == j else f"{names[i]} * {names[j]}")
                for i, j, weight in zip(*self.objective.square)
            ]
            terms += ["+ [", *squares, "] / 2"]
        yield from _wrapped(f" {self.name}:", terms)
        yield "Subject To"
        starts = form.starts().tolist()
        col = form.col.tolist()
        entry = form.entry.tolist()
        for name, i, sense, side in self.rows:
            terms = [_term(entry[k], names[col[k]]) for k in range(starts[i], starts[i + 1])] or nothing
            relation = {"E": "=", "G": ">=", "L": "<="}[sense]
            yield from _wrapped(f" {name}:", [*terms, f"{relation} {_number(side)}"])
        yield "Bounds"
        for name, low, high in self._bounds():
            if low == high:
                yield f" {name} = {_number(low)}"
            elif high < math.inf:
                yield f" {_number(low) if low > -math.inf else '-inf'} <= {name} <= {_number(high)}"
            else:
                yield f" {name} >= {_number(low)}" if low > -math.inf else f" {name} free"
        if form.integer.any():
            yield "General"
            yield from _wrapped("", (names[j] for j in np.flatnonzero(form.integer)))
        yield "End"

    def mps(self, notes: list[str]) -> Iterator[str]:
        form = self.form
        sign = -self.objective.sign
        yield from (f"* {note}".rstrip() for note in notes)
        if self.objective.maximise:
            # CBC ignores an OBJSENSE section, and GLPK refuses it.
            yield f"* MPS minimises, so this objective is the negative of {self.name}."
        yield from ("NAME optdsl FREE", "ROWS", f" N {self.name}")
        written: list[list[str]] = [[] for _ in range(form.row_count)]
        for name, i, sense, _ in self.rows:
            written[i].append(name)
            yield f" {sense} {name}"
        yield "COLUMNS"
        entries: list[list[tuple[str, float]]] = [[(self.name, sign * cost)] for cost in self.cost]
        for i, j, entry in zip(form.row.tolist(), form.col.tolist(), form.entry.tolist()):
            entries[j] += [(name, entry) for name in written[i]]
        for column, whole, cells in zip(self.columns, form.integer, entries):
            lines = [f" {column} {row} {_number(entry)}" for row, entry in cells if entry or len(cells) == 1]
            yield from [" MARKER 'MARKER' 'INTORG'", *lines, " MARKER 'MARKER' 'INTEND'"] if whole else lines
        yield "RHS"
        yield from (f" RHS {name} {_number(side)}" for name, _, _, side in self.rows if side)
        yield "BOUNDS"
        for name, low, high in self._bounds():
            if low == high or (low, high) == (-math.inf, math.inf):
                yield f" FX BND {name} {_number(low)}" if low == high else f" FR BND {name}"
            else:
                yield f" LO BND {name} {_number(low)}" if low > -math.inf else f" MI BND {name}"
                yield f" UP BND {name} {_number(high)}" if high < math.inf else f" PL BND {name}"
        if self.objective.square:
            yield "QUADOBJ"
            for i, j, weight in zip(*self.objective.square):
                pair = f"{self.columns[min(i, j)]} {self.columns[max(i, j)]}"
                yield f" {pair} {_number(sign * float(weight) * (2 if i == j else 1))}"
        yield "ENDATA"
