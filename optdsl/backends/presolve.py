"""Taking out what is already decided, so that a solver gets only the part of a model that is still open."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, largest_by
from optdsl.util.tolerances import EDGE, EXACT, FEASIBLE, ROUNDING, TIGHT

_SLACK = 2 * TIGHT
"""Relative to a row's terms. It is wide enough for values that a solver wrote with eight digits."""
_GIANT = 100.0
"""As a multiple of the largest term beside it."""


@dataclass(frozen=True)
class Reduced:
    form: MatrixForm
    objective: ObjectiveFunction
    open: Array
    decided: Array

    def expand(self, x: Array) -> Array:
        whole = self.decided.copy()
        whole[self.open] = x
        return whole


def single_rows_as_bounds(form: MatrixForm) -> MatrixForm | None:
    """The program with each row in one open column as a bound on it. `None` if that shows it to be infeasible.

    A solver may leave a row by its tolerance, and a bound not at all.
    """
    lower = form.lower.copy()
    upper = form.upper.copy()
    row = form.row
    col = form.col
    entry = form.entry
    alive = form.has_side()
    # The same bounds, each wider by what its own row may be out.
    least = lower.copy()
    most = upper.copy()
    for last in (*[False] * 8, True):
        whole = form.integer
        lower[whole] = np.ceil(lower[whole] - FEASIBLE)
        upper[whole] = np.floor(upper[whole] + FEASIBLE)
        if (least > most).any() or (lower > upper)[whole].any():
            return None
        crossed = lower > upper
        lower[crossed] = upper[crossed] = np.clip(upper[crossed], form.lower[crossed], form.upper[crossed])
        open_ = lower < upper
        low, high, slack = _open_sides(form, lower, open_)
        count = form.by_row(open_[col])
        if (alive & (count == 0) & ((low > slack) | (high < -slack))).any():
            return None
        alive &= count > 0
        single = (alive & (count == 1))[row] & open_[col]
        if last or not single.any():
            break
        at = row[single]
        j = col[single]
        a = entry[single]
        floor = np.where(a > 0, low[at], high[at]) / a
        ceiling = np.where(a > 0, high[at], low[at]) / a
        np.maximum.at(lower, j, floor)
        np.minimum.at(upper, j, ceiling)
        np.maximum.at(least, j, floor - slack[at] / np.abs(a) - ROUNDING * np.abs(floor))
        np.minimum.at(most, j, ceiling + slack[at] / np.abs(a) + ROUNDING * np.abs(ceiling))
        alive[at] = False
    return form.but(lower=lower, upper=upper).without(~alive)


def reduce(form: MatrixForm, objective: ObjectiveFunction) -> Reduced | None:
    """Drop fixed columns, and rows that are bounds or cannot bind. `None` if that shows the program infeasible."""
    bounded = single_rows_as_bounds(form)
    if bounded is None:
        return None
    lower = bounded.lower
    upper = bounded.upper
    row = form.row
    col = form.col
    entry = form.entry
    alive = bounded.has_side()
    open_ = lower < upper
    low, high, _ = _open_sides(form, lower, open_)

    ends = entry * np.where(open_, lower, 0)[col], entry * np.where(open_, upper, 0)[col]
    alive &= (form.by_row(np.minimum(*ends)) < low) | (form.by_row(np.maximum(*ends)) > high)

    cost = objective.costs(form.column_count).copy()
    used = np.bincount(col[alive[row]], minlength=form.column_count) > 0
    if objective.square:
        used[objective.square[0]] = used[objective.square[1]] = True
    best = np.where(cost == 0, np.clip(0, lower, upper), np.where(cost * objective.sign > 0, upper, lower))
    decided = np.where(open_, best, lower)
    open_ &= used | np.isinf(best)
    decided[open_] = 0
    square = None
    if objective.square:
        i, j, weight = objective.square
        np.add.at(cost, i, weight * decided[j])
        np.add.at(cost, j, weight * decided[i])
        both = open_[i] & open_[j]
        place = np.cumsum(open_) - 1
        square = (place[i[both]], place[j[both]], weight[both]) if both.any() else None
    rest = form.but(lower=lower, upper=upper, row_lower=low, row_upper=high).part(alive, open_)
    return Reduced(
        rest, ObjectiveFunction(cost[open_], objective.maximise, objective.value(decided), square), open_, decided
    )


def without_fixed_giants(form: MatrixForm, objective: ObjectiveFunction) -> tuple[MatrixForm, ObjectiveFunction]:
    """Less the large costs of fixed columns, and the large entries of those at 0. They would only set the scale."""
    fixed = form.lower == form.upper
    if not fixed.any():
        return form, objective
    sizes = np.maximum(form.sizes(), 1)
    cost = objective.costs(form.column_count)
    if cost[fixed].any():
        giant = fixed & (np.abs(cost) > _GIANT * (np.abs(cost) * sizes)[~fixed].max(initial=0))
        if giant.any():
            constant = objective.constant + float(cost[giant] @ form.lower[giant])
            objective = replace(objective, cost=np.where(giant, 0, cost), constant=constant)

    sizes[fixed & (form.lower == 0)] = 0
    entry = np.abs(form.entry)
    largest = largest_by(form.row, entry * sizes[form.col], form.row_count)
    largest[largest == 0] = np.inf
    kept = entry <= (_GIANT * largest)[form.row]
    if not kept.all():
        form = form.but(row=form.row[kept], col=form.col[kept], entry=form.entry[kept])
    return form, objective


def _open_sides(form: MatrixForm, values: Array, open_: Array) -> tuple[Array, Array, Array]:
    """Each row's two sides less its fixed columns, and by how much those may be out."""
    terms = form.entry * np.where(open_, 0, values)[form.col]
    settled = form.by_row(terms)
    size = form.by_row(np.abs(terms))
    # A big-M times a whole number is exact, so it excuses no more than its own rounding.
    slack = form.by_row(np.abs(terms) * np.where(form.integer | (values == 1), EDGE, _SLACK)[form.col])
    return _less(form.row_lower, settled, size), _less(form.row_upper, settled, size), slack


def _less(side: Array, settled: Array, size: Array) -> Array:
    rest = side - settled
    return np.where(np.abs(rest) <= EXACT * size, 0, rest)
