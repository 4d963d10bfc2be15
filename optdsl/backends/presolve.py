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
_PASSES = 8
"""A row that becomes a bound may fix its column, and so leave other rows with one. So many links are followed."""


@dataclass(frozen=True)
class Reduced:
    """The part of a problem that is still open."""

    form: MatrixForm
    objective: ObjectiveFunction
    open: Array
    """A mask of the whole problem's columns that are in this one."""
    decided: Array
    """A point of the whole problem with the values of the others."""

    def expand(self, x: Array) -> Array:
        """A point of the whole problem, from one of this."""
        whole = self.decided.copy()
        whole[self.open] = x
        return whole


def single_rows_as_bounds(form: MatrixForm) -> MatrixForm | None:
    """The form with each row in one open column as a bound on it. `None` if that shows it to be infeasible.

    A solver may leave a row by its tolerance, and a bound not at all.
    """
    lower = form.lower.copy()
    upper = form.upper.copy()
    # The same bounds, each wider by what its own row may be out. Only if these cross is there no point.
    lenient_lower = lower.copy()
    lenient_upper = upper.copy()
    integer = form.integer
    live_rows = form.has_side()
    for passes_done in range(_PASSES + 1):
        lower[integer] = np.ceil(lower[integer] - FEASIBLE)
        upper[integer] = np.floor(upper[integer] + FEASIBLE)
        crossed = lower > upper
        if (lenient_lower > lenient_upper).any() or crossed[integer].any():
            return None
        lower[crossed] = upper[crossed] = np.clip(upper[crossed], form.lower[crossed], form.upper[crossed])

        # A row with no open column either holds, or shows that there is no point.
        open_ = lower < upper
        low, high, slack = _open_sides(form, lower, open_)
        is_open_entry = open_[form.col]
        open_count = form.by_row(is_open_entry)
        if (live_rows & (open_count == 0) & ((low > slack) | (high < -slack))).any():
            return None
        live_rows &= open_count > 0

        single = (live_rows & (open_count == 1))[form.row] & is_open_entry
        if passes_done == _PASSES or not single.any():
            break
        rows = form.row[single]
        columns = form.col[single]
        entries = form.entry[single]
        floor = np.where(entries > 0, low[rows], high[rows]) / entries
        ceiling = np.where(entries > 0, high[rows], low[rows]) / entries
        room = slack[rows] / np.abs(entries)
        np.maximum.at(lower, columns, floor)
        np.minimum.at(upper, columns, ceiling)
        np.maximum.at(lenient_lower, columns, floor - room - ROUNDING * np.abs(floor))
        np.minimum.at(lenient_upper, columns, ceiling + room + ROUNDING * np.abs(ceiling))
        live_rows[rows] = False
    return form.but(lower=lower, upper=upper).without(~live_rows)


def reduce(form: MatrixForm, objective: ObjectiveFunction) -> Reduced | None:
    """Drop fixed columns, and rows that are bounds or cannot bind. `None` if that shows the problem infeasible."""
    bounded = single_rows_as_bounds(form)
    if bounded is None:
        return None
    lower = bounded.lower
    upper = bounded.upper
    open_ = lower < upper
    low, high, _ = _open_sides(form, lower, open_)

    # A row stays only if some point within the bounds would break it.
    at_lower = form.entry * np.where(open_, lower, 0)[form.col]
    at_upper = form.entry * np.where(open_, upper, 0)[form.col]
    least = form.by_row(np.minimum(at_lower, at_upper))
    most = form.by_row(np.maximum(at_lower, at_upper))
    live_rows = bounded.has_side() & ((least < low) | (most > high))

    # A column that is in no such row, and in no square, goes to the bound that its cost favours.
    is_linked = np.bincount(form.col[live_rows[form.row]], minlength=form.column_count) > 0
    if objective.square:
        i, j, _ = objective.square
        is_linked[i] = True
        is_linked[j] = True
    cost = objective.costs(form.column_count)
    favoured_bound = np.where(cost * objective.sign > 0, upper, lower)
    best = np.where(cost == 0, np.clip(0, lower, upper), favoured_bound)
    decided = np.where(open_, best, lower)
    open_ &= is_linked | np.isinf(best)
    decided[open_] = 0

    rest = form.but(lower=lower, upper=upper, row_lower=low, row_upper=high).part(live_rows, open_)
    return Reduced(rest, _open_objective(objective, open_, decided), open_, decided)


def _open_objective(objective: ObjectiveFunction, open_: Array, decided: Array) -> ObjectiveFunction:
    """The objective in the open columns alone. A product with one decided column becomes a cost of the other."""
    cost = objective.costs(len(open_))
    square = None
    if objective.square:
        i, j, weight = objective.square
        cost = cost.copy()
        np.add.at(cost, i, weight * decided[j])
        np.add.at(cost, j, weight * decided[i])
        both_open = open_[i] & open_[j]
        if both_open.any():
            new_column = np.cumsum(open_) - 1
            square = (new_column[i[both_open]], new_column[j[both_open]], weight[both_open])
    return ObjectiveFunction(cost[open_], objective.maximise, objective.value(decided), square)


def without_fixed_giants(form: MatrixForm, objective: ObjectiveFunction) -> tuple[MatrixForm, ObjectiveFunction]:
    """Drop the large costs of fixed columns, and the large entries of those at 0. They would only set the scale."""
    fixed = form.lower == form.upper
    if not fixed.any():
        return form, objective
    sizes = np.maximum(form.sizes(), 1)
    cost = objective.costs(form.column_count)
    if cost[fixed].any():
        largest_open_term = (np.abs(cost) * sizes)[~fixed].max(initial=0)
        giant = fixed & (np.abs(cost) > _GIANT * largest_open_term)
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
    relative_error = np.where(form.integer | (values == 1), EDGE, _SLACK)
    slack = form.by_row(np.abs(terms) * relative_error[form.col])
    return _side_less(form.row_lower, settled, size), _side_less(form.row_upper, settled, size), slack


def _side_less(side: Array, settled: Array, size: Array) -> Array:
    """A difference that is only the rounding of terms of this size is 0."""
    rest = side - settled
    return np.where(np.abs(rest) <= EXACT * size, 0, rest)
