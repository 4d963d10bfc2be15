"""Scaling by powers of two, so that a solver's absolute tolerances mean the same in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdsl.backends.program import Array, Goal, Program, largest_by

_TYPICAL = 6
"""A typical variable and a typical term of a row become about 2 to this power."""
_VISIBLE = 10
"""The cheapest column's finest step costs at least 2 to minus this power."""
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
        row = program.row
        col = program.col
        entry = np.log2(np.abs(program.entry))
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

    @classmethod
    def by_largest(cls, program: Program) -> Scaling:
        """For a wide program: each column by its own range, and each row by its largest term. Small terms are lost."""
        ranges = program.upper - program.lower
        bounded = np.isfinite(ranges)
        size = np.where(bounded, program.sizes(), 0.0)
        entry = np.abs(program.entry)
        for _ in range(5):
            row_size = largest_by(program.row, entry * size[program.col], program.height)
            implied = np.log2(np.where(row_size > 0, row_size, np.nan))[program.row] - np.log2(entry)
            size = np.where(bounded, size, np.nan_to_num(np.exp2(_mean(program.col, implied, program.width))))
        size[size == 0] = 2.0**_TYPICAL
        row_size = largest_by(program.row, entry * (size * (ranges > 0))[program.col], program.height)
        row_size[row_size == 0] = 2.0**_TYPICAL
        return cls(np.exp2(np.round(np.log2(size)) - _TYPICAL), np.exp2(_TYPICAL - np.round(np.log2(row_size))))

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

    def goal(self, goal: Goal, finest: float = 1.0) -> tuple[Goal, float]:
        """The goal as one to minimise, with no constant, and the factor by which it was multiplied.

        `finest` is the share of a column's range by which one step of an integer can move it.
        """
        cost = goal.costs(len(self.column)) * self.column
        sizes = np.abs(cost[cost != 0])
        if goal.square:
            i, j, weight = goal.square
            weight = weight * self.column[i] * self.column[j]
            sizes = np.abs(weight[weight != 0])
        logs = np.log2(sizes) if len(sizes) else np.zeros(1)
        # A step must cost enough for the solver to see, unless that makes the largest cost too large for it.
        visible = max(logs.min() + np.log2(finest) + _VISIBLE, logs.max() - 12)
        factor = -goal.sign * 2.0 ** -round(max(min(logs.mean(), visible), logs.max() - 16))
        return Goal(cost * factor, square=(i, j, weight * factor) if goal.square else None), factor


def _log_size(lower: Array, upper: Array) -> Array:
    size = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0) for side in (lower, upper)))
    return np.log2(np.where(size > 0, size, np.nan))


def _mean(group: Array, values: Array, length: int) -> Array:
    known = ~np.isnan(values)
    count = np.bincount(group, known, length)
    return np.bincount(group, np.where(known, values, 0), length) / np.where(count > 0, count, np.nan)
