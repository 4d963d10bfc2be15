"""Cleaning and checking the point that a solver returns."""

from __future__ import annotations

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.scaling import Scaling
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, EDGE, EXACT, FEASIBLE, NOISE, ROUNDING, TIGHT, TINY

_MOST_DENSE_CELLS = 4_000_000
"""The largest matrix for which dense least squares is quick."""
_EIGHTH_DIGIT = 6 * TIGHT
"""The most, relative to its size, by which a number is out once it has been rounded to eight digits."""


def _nearer_sides(form: MatrixForm, x: Array) -> tuple[Array, Array]:
    """Each row's value at x, and whichever of its two sides is nearer to that."""
    activity = form.by_row(form.entry * x[form.col])
    low = form.row_lower
    high = form.row_upper
    low_is_nearer = np.abs(activity - low) < np.abs(activity - high)
    return activity, np.where(low_is_nearer, low, high)


def sharpen(form: MatrixForm, x: Array) -> Array:
    """CBC reports eight digits. This moves a scaled point onto the rows that bind there, which restores the rest.

    The move is the least that does so, by least squares. It is kept only if the worst row is then less broken.
    """
    if not np.isfinite(x).all():
        return x
    for bound in (form.lower, form.upper):
        x = np.where(np.abs(x - bound) <= _EIGHTH_DIGIT * np.abs(x), bound, x)

    excess, size = form.excess(x)
    if not (excess > EXACT * size).any():
        return x
    tight = np.abs(excess) <= FEASIBLE * size
    inside = (x > form.lower) & (x < form.upper)
    if not 0 < tight.sum() * inside.sum() <= _MOST_DENSE_CELLS:
        return x

    # Each value is uncertain in proportion to its size, and each row is measured against its terms.
    size = np.maximum(size, TINY)
    column_size = np.abs(x[inside])
    activity, side = _nearer_sides(form, x)
    matrix = form.part(tight, inside).dense() * column_size / size[tight][:, None]
    miss = (side - activity)[tight] / size[tight]
    relative_move, *_ = np.linalg.lstsq(matrix, miss, rcond=FEASIBLE)
    moved = x.copy()
    moved[inside] += column_size * relative_move
    moved = np.clip(moved, form.lower, form.upper)

    with np.errstate(over="ignore"):
        moved_excess, _ = form.excess(moved)
        is_better = (moved_excess / size).max() < (excess / size).max()
    if is_better:
        return moved
    return x


def snapped(form: MatrixForm, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds, and around 0, removed."""
    near = dust * scaling.column
    near_lower = x < form.lower + near
    near_upper = x > form.upper - near
    x = np.where(near_lower, form.lower, np.where(near_upper, form.upper, x))
    near_zero = np.abs(x) < ROUNDING * scaling.column
    x[near_zero & (form.lower < 0) & (form.upper > 0)] = 0
    return x


def checked_point(form: MatrixForm, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds removed, if it meets every row."""
    x = snapped(form, x, scaling, dust)
    for term in form.nonlinear_terms:
        x[term.column] = term.at(x)
    excess, size = form.excess(x)
    allowed = FEASIBLE * size + 10 * FEASIBLE / scaling.row
    if not (np.isfinite(x).all() and (excess <= allowed).all()):
        raise SolverError(f"its point breaks a row of the model by {np.max(excess, initial=0):.3g}")
    return x


def reduced_objective(
    form: MatrixForm, objective: ObjectiveFunction, duals: Array, precision: float
) -> ObjectiveFunction:
    """The same objective wherever the equations hold, less their multiples by the duals.

    For a market that is each order's gain at the prices in place of its limit: cents in place of hundreds, and nothing
    for an order at the price.
    """
    duals = np.where(form.row_lower == form.row_upper, duals[: form.row_count], 0)
    prices = form.entry * duals[form.row]
    cost = objective.costs(form.column_count)
    reduced = cost - form.by_column(prices)
    size = np.abs(cost) + form.by_column(np.abs(prices))
    reduced[np.abs(reduced) <= precision * size] = 0
    priced = duals != 0
    constant = objective.constant + float(duals[priced] @ form.row_upper[priced])
    return ObjectiveFunction(reduced, objective.maximise, constant)


def optimal_face(form: MatrixForm, objective: ObjectiveFunction, solution: Solution, precision: float) -> MatrixForm:
    """The points of an LP that are as good as its `solution`. Unlike a row on the objective, this has no slack.

    By complementary slackness, those are the points at which each column with a reduced cost stays at its bound, and
    each row with a dual stays at its side. A reduced cost is measured against its own column's terms, and never against
    the largest cost.
    """
    assert solution.duals is not None
    x = solution.x
    cost = objective.costs(form.column_count)
    prices = form.entry * solution.duals[form.row]
    reduced = np.abs(cost - form.by_column(prices))
    size = np.abs(cost) + form.by_column(np.abs(prices))
    usual_cost = 0.0
    if cost.any():
        usual_cost = float(np.quantile(np.abs(cost[cost != 0]), 0.25, method="lower"))

    noise = 10 * precision * size
    if precision <= NOISE:
        # The columns between their bounds have no reduced cost, so they show how exact the duals are.
        inside = (x > form.lower) & (x < form.upper) & (size > DUST * usual_cost)
        relative_error = (reduced[inside] / size[inside]).max(initial=0)
        error = np.minimum(relative_error * size, reduced[inside].max(initial=0))
        noise = np.clip(100 * error, EDGE * size, noise)
    noise += DUST * usual_cost

    held = (reduced > noise) & ((x == form.lower) | (x == form.upper))
    has_dual = form.by_row(np.abs(prices) > 10 * noise[form.col]) > 0
    activity, side = _nearer_sides(form, x)
    row_size = form.by_row(np.abs(form.entry * x[form.col]))
    binding = has_dual & (np.abs(activity - side) <= DUST * row_size)
    return form.fixing(held, x[held]).but(
        row_lower=np.where(binding, side, form.row_lower),
        row_upper=np.where(binding, side, form.row_upper),
    )
