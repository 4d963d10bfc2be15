"""Scaling by powers of two, so that a solver's absolute tolerances mean the same in any units.

A power of two changes no digit of a float. Sizes are handled as logarithms to base 2, so their mean is a geometric one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, largest_by

_TYPICAL = 6
"""A typical variable and a typical term of a row become about 2 to this power."""
_VISIBLE = 10
"""The cheapest column's finest step costs at least 2 to minus this power."""
_OUTLIER = 4
"""How many powers of two a variable may stand above the others in its rows."""
_LARGE_COST = 12
"""Making the cheapest step visible may raise the largest cost to 2 to this power."""
_LARGEST_COST = 16
"""No cost is ever above 2 to this power."""
_SWEEPS = 5
"""How many times the sizes pass from the columns to the rows and back."""


@dataclass(frozen=True)
class Scaling:
    """The solver sees `x / column`, and each row times `row`."""

    column: Array
    row: Array

    @classmethod
    def none(cls, form: MatrixForm) -> Scaling:
        return cls(np.ones(form.column_count), np.ones(form.row_count))

    @classmethod
    def of(cls, form: MatrixForm) -> Scaling:
        """Guess each variable's size from its bounds, or else from the rows that it shares with others.

        A row's size is the mean of its terms', and a column's is the mean of what would give it such a term in each of
        its rows. A bound that is far above that is not believed. A size that is not yet known is NaN.
        """
        row = form.row
        col = form.col
        entry = np.log2(np.abs(form.entry))
        declared = _log_size(form.lower, form.upper)
        declared[form.integer & np.isnan(declared)] = 0
        sides = _log_size(form.row_lower, form.row_upper)
        size = declared
        for _ in range(_SWEEPS):
            row_size = _mean(row, entry + size[col], form.row_count)
            row_size = np.where(np.isnan(row_size), sides, row_size)
            implied = _mean(col, row_size[row] - entry, form.column_count)
            capped = np.where(form.integer, declared, np.fmin(declared, implied + _OUTLIER))
            size = np.where(np.isnan(declared), implied, capped)
        size = np.nan_to_num(size, nan=_TYPICAL)
        row_size = np.nan_to_num(_mean(row, entry + size[col], form.row_count), nan=_TYPICAL)

        column = np.where(form.integer, 1.0, np.exp2(np.round(size - _TYPICAL)))
        # A row of integers alone is best left with entries near 1, where a solver sees its structure.
        mixed = form.by_row(~form.integer[col]) > 0
        entry_size = np.nan_to_num(_mean(row, entry, form.row_count))
        row_size = np.where(mixed, row_size - _TYPICAL, entry_size)
        return cls(column, np.exp2(np.round(-row_size)))

    @classmethod
    def by_largest(cls, form: MatrixForm) -> Scaling:
        """For a wide problem: each column by its own range, and each row by its largest term. Small terms are lost."""
        ranges = form.upper - form.lower
        bounded = np.isfinite(ranges)
        size = np.where(bounded, form.sizes(), 0.0)
        entry = np.abs(form.entry)
        for _ in range(_SWEEPS):  # an unbounded column takes its size from its rows
            row_size = largest_by(form.row, entry * size[form.col], form.row_count)
            implied = np.log2(np.where(row_size > 0, row_size, np.nan))[form.row] - np.log2(entry)
            implied_size = np.nan_to_num(np.exp2(_mean(form.col, implied, form.column_count)))
            size = np.where(bounded, size, implied_size)
        size[size == 0] = 2.0**_TYPICAL

        open_size = size * (ranges > 0)
        row_size = largest_by(form.row, entry * open_size[form.col], form.row_count)
        row_size[row_size == 0] = 2.0**_TYPICAL
        column = np.exp2(np.round(np.log2(size)) - _TYPICAL)
        row = np.exp2(_TYPICAL - np.round(np.log2(row_size)))
        return cls(column, row)

    def extended(self, form: MatrixForm) -> Scaling:
        """The same, with a factor for each row that the form has gained."""
        known = len(self.row)
        new = slice(np.searchsorted(form.row, known), None)
        entry = np.abs(form.entry[new]) * self.column[form.col[new]]
        largest = largest_by(form.row[new] - known, entry, form.row_count - known)
        factor = np.exp2(np.round(_OUTLIER - np.log2(np.where(largest > 0, largest, 1))))
        return Scaling(self.column, np.append(self.row, factor))

    def form(self, form: MatrixForm) -> MatrixForm:
        """The form as the solver sees it."""
        return form.but(
            lower=form.lower / self.column,
            upper=form.upper / self.column,
            row_lower=form.row_lower * self.row,
            row_upper=form.row_upper * self.row,
            entry=form.entry * self.row[form.row] * self.column[form.col],
            nonlinear_terms=tuple(term.scaled(self.column) for term in form.nonlinear_terms),
        )

    def objective(self, objective: ObjectiveFunction, finest: float = 1.0) -> tuple[ObjectiveFunction, float]:
        """The objective as one to minimise, with no constant, and the factor by which it was multiplied.

        `finest` is the share of a column's range by which one step of an integer can move it.
        """
        cost = objective.costs(len(self.column)) * self.column
        if not objective.square:
            factor = -objective.sign * _cost_factor(cost, finest)
            return ObjectiveFunction(cost * factor), factor
        i, j, weight = objective.square
        weight = weight * self.column[i] * self.column[j]
        factor = -objective.sign * _cost_factor(weight, finest)
        return ObjectiveFunction(cost * factor, square=(i, j, weight * factor)), factor


def _cost_factor(costs: Array, finest: float) -> float:
    """The power of two that brings a typical cost to 1, or higher if the solver would not see the cheapest step."""
    sizes = np.abs(costs[costs != 0])
    logs = np.log2(sizes) if len(sizes) else np.zeros(1)
    largest = logs.max()
    visible = max(logs.min() + np.log2(finest) + _VISIBLE, largest - _LARGE_COST)
    exponent = max(min(logs.mean(), visible), largest - _LARGEST_COST)
    return 2.0 ** -round(exponent)


def _log_size(lower: Array, upper: Array) -> Array:
    """The logarithm of the larger finite one of two limits, or NaN if that is 0 or there is none."""
    lower_size = np.where(np.isfinite(lower), np.abs(lower), 0)
    upper_size = np.where(np.isfinite(upper), np.abs(upper), 0)
    size = np.maximum(lower_size, upper_size)
    return np.log2(np.where(size > 0, size, np.nan))


def _mean(group: Array, values: Array, group_count: int) -> Array:
    """The mean of the values in each group that are not NaN, or NaN if there are none."""
    known = ~np.isnan(values)
    count = np.bincount(group, known, group_count)
    total = np.bincount(group, np.where(known, values, 0), group_count)
    return total / np.where(count > 0, count, np.nan)
