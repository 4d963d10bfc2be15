"""Scaling by powers of two, so that a solver's absolute tolerances mean the same in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdsl.solvers.program import Array, Goal, Program

_TYPICAL = 6
"""A typical variable and a typical term of a row become about 2 to this power."""
_OUTLIER = 4
"""How many powers of two a variable may stand above the others in its rows."""


@dataclass(frozen=True)
class Scaling:
    """The solver sees `x / column`, and each row times `row`."""

    column: Array
    row: Array

    @classmethod
    def none(cls, program: Program) -> Scaling:
        return cls(np.ones(program.width), np.ones(program.height))

    @classmethod
    def of(cls, program: Program) -> Scaling:
        """Guess each variable's size from its bounds, or else from the rows that it shares with others."""
        row, col, entry = program.row, program.col, np.log2(np.abs(program.entry))
        declared = _log_size(program.lower, program.upper)
        declared[program.integer & np.isnan(declared)] = 0
        sides = _log_size(program.row_lower, program.row_upper)
        size = declared
        for _ in range(5):
            row_size = _mean(row, entry + size[col], program.height)
            row_size = np.where(np.isnan(row_size), sides, row_size)
            implied = _mean(col, row_size[row] - entry, program.width)
            capped = np.where(program.integer, declared, np.fmin(declared, implied + _OUTLIER))
            size = np.where(np.isnan(declared), implied, capped)
        size = np.nan_to_num(size, nan=_TYPICAL)
        row_size = np.nan_to_num(_mean(row, entry + size[col], program.height), nan=_TYPICAL)
        column = np.where(program.integer, 1.0, np.exp2(np.round(size - _TYPICAL)))
        # A row of integers alone is best left with entries near 1, where a solver sees its structure.
        mixed = program.by_row(~program.integer[col]) > 0
        row_size = np.where(mixed, row_size - _TYPICAL, np.nan_to_num(_mean(row, entry, program.height)))
        return cls(column, np.exp2(np.round(-row_size)))

    def extended(self, program: Program) -> Scaling:
        """The same, with a factor for each row that the program has gained."""
        known = len(self.row)
        new = slice(np.searchsorted(program.row, known), None)
        entry = np.abs(program.entry[new]) * self.column[program.col[new]]
        largest = np.zeros(program.height - known)
        np.maximum.at(largest, program.row[new] - known, entry)
        factor = np.exp2(np.round(_OUTLIER - np.log2(np.where(largest > 0, largest, 1))))
        return Scaling(self.column, np.append(self.row, factor))

    def program(self, program: Program) -> Program:
        return program.but(
            lower=program.lower / self.column,
            upper=program.upper / self.column,
            row_lower=program.row_lower * self.row,
            row_upper=program.row_upper * self.row,
            entry=program.entry * self.row[program.row] * self.column[program.col],
            curves=tuple(curve.scaled(self.column) for curve in program.curves),
        )

    def goal(self, goal: Goal) -> tuple[Goal, float]:
        """The goal as one to minimise, with no constant, and the factor by which it was multiplied."""
        cost = goal.costs(len(self.column)) * self.column
        sizes = np.abs(cost[cost != 0])
        if goal.square:
            i, j, weight = goal.square
            weight = weight * self.column[i] * self.column[j]
            sizes = np.abs(weight[weight != 0])
        logs = np.log2(sizes) if len(sizes) else np.zeros(1)
        factor = -goal.sign * 2.0 ** -round(max(logs.mean(), logs.max() - 16))
        return Goal(cost * factor, square=(i, j, weight * factor) if goal.square else None), factor


def _log_size(lower: Array, upper: Array) -> Array:
    size = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0) for side in (lower, upper)))
    return np.log2(np.where(size > 0, size, np.nan))


def _mean(group: Array, values: Array, length: int) -> Array:
    known = ~np.isnan(values)
    count = np.bincount(group, known, length)
    return np.bincount(group, np.where(known, values, 0), length) / np.where(count > 0, count, np.nan)
