"""Taking out what is already decided, so that a solver gets only the part of a model that is still open."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optdsl.backends.program import Array, Goal, Program, largest_by
from optdsl.util.tolerances import EDGE, EXACT, FEASIBLE, ROUNDING, TIGHT

_SLACK = 2 * TIGHT
"""Relative to a row's terms. It is wide enough for values that a solver wrote with eight digits."""
_GIANT = 100.0
"""As a multiple of the largest term beside it."""


@dataclass(frozen=True)
class Reduced:
    program: Program
    goal: Goal
    open: Array
    decided: Array

    def expand(self, x: Array) -> Array:
        whole = self.decided.copy()
        whole[self.open] = x
        return whole


def single_rows_as_bounds(program: Program) -> Program | None:
    """The program with each row in one open column as a bound on it. `None` if that shows it to be infeasible.

    A solver may leave a row by its tolerance, and a bound not at all.
    """
    lower = program.lower.copy()
    upper = program.upper.copy()
    row = program.row
    col = program.col
    entry = program.entry
    alive = program.has_side()
    # The same bounds, each wider by what its own row may be out.
    least = lower.copy()
    most = upper.copy()
    for last in (*[False] * 8, True):
        whole = program.integer
        lower[whole] = np.ceil(lower[whole] - FEASIBLE)
        upper[whole] = np.floor(upper[whole] + FEASIBLE)
        if (least > most).any() or (lower > upper)[whole].any():
            return None
        crossed = lower > upper
        lower[crossed] = upper[crossed] = np.clip(upper[crossed], program.lower[crossed], program.upper[crossed])
        open_ = lower < upper
        low, high, slack = _open_sides(program, lower, open_)
        count = program.by_row(open_[col])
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
    return program.but(lower=lower, upper=upper).without(~alive)


def reduce(program: Program, goal: Goal) -> Reduced | None:
    """Drop fixed columns, and rows that are bounds or cannot bind. `None` if that shows the program infeasible."""
    bounded = single_rows_as_bounds(program)
    if bounded is None:
        return None
    lower = bounded.lower
    upper = bounded.upper
    row = program.row
    col = program.col
    entry = program.entry
    alive = bounded.has_side()
    open_ = lower < upper
    low, high, _ = _open_sides(program, lower, open_)

    ends = entry * np.where(open_, lower, 0)[col], entry * np.where(open_, upper, 0)[col]
    alive &= (program.by_row(np.minimum(*ends)) < low) | (program.by_row(np.maximum(*ends)) > high)

    cost = goal.costs(program.width).copy()
    used = np.bincount(col[alive[row]], minlength=program.width) > 0
    if goal.square:
        used[goal.square[0]] = used[goal.square[1]] = True
    best = np.where(cost == 0, np.clip(0, lower, upper), np.where(cost * goal.sign > 0, upper, lower))
    decided = np.where(open_, best, lower)
    open_ &= used | np.isinf(best)
    decided[open_] = 0
    square = None
    if goal.square:
        i, j, weight = goal.square
        np.add.at(cost, i, weight * decided[j])
        np.add.at(cost, j, weight * decided[i])
        both = open_[i] & open_[j]
        place = np.cumsum(open_) - 1
        square = (place[i[both]], place[j[both]], weight[both]) if both.any() else None
    rest = program.but(lower=lower, upper=upper, row_lower=low, row_upper=high).part(alive, open_)
    return Reduced(rest, Goal(cost[open_], goal.maximise, goal.value(decided), square), open_, decided)


def without_fixed_giants(program: Program, goal: Goal) -> tuple[Program, Goal]:
    """Less the large costs of fixed columns, and the large entries of those at 0. They would only set the scale."""
    fixed = program.lower == program.upper
    if not fixed.any():
        return program, goal
    sizes = np.maximum(program.sizes(), 1)
    cost = goal.costs(program.width)
    if cost[fixed].any():
        giant = fixed & (np.abs(cost) > _GIANT * (np.abs(cost) * sizes)[~fixed].max(initial=0))
        if giant.any():
            constant = goal.constant + float(cost[giant] @ program.lower[giant])
            goal = replace(goal, cost=np.where(giant, 0, cost), constant=constant)

    sizes[fixed & (program.lower == 0)] = 0
    entry = np.abs(program.entry)
    largest = largest_by(program.row, entry * sizes[program.col], program.height)
    largest[largest == 0] = np.inf
    kept = entry <= (_GIANT * largest)[program.row]
    if not kept.all():
        program = program.but(row=program.row[kept], col=program.col[kept], entry=program.entry[kept])
    return program, goal


def _open_sides(program: Program, values: Array, open_: Array) -> tuple[Array, Array, Array]:
    """Each row's two sides less its fixed columns, and by how much those may be out."""
    terms = program.entry * np.where(open_, 0, values)[program.col]
    settled = program.by_row(terms)
    size = program.by_row(np.abs(terms))
    # A big-M times a whole number is exact, so it excuses no more than its own rounding.
    slack = program.by_row(np.abs(terms) * np.where(program.integer | (values == 1), EDGE, _SLACK)[program.col])
    return _less(program.row_lower, settled, size), _less(program.row_upper, settled, size), slack


def _less(side: Array, settled: Array, size: Array) -> Array:
    rest = side - settled
    return np.where(np.abs(rest) <= EXACT * size, 0, rest)
