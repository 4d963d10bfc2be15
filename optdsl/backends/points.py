"""Cleaning and checking the point that a solver returns."""

from __future__ import annotations

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.scaling import Scaling
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, EDGE, EXACT, FEASIBLE, NOISE, ROUNDING, TIGHT, TINY

_DENSE = 4_000_000


def _nearer_sides(form: MatrixForm, x: Array) -> tuple[Array, Array]:
    """Each row's value at x, and whichever of its two sides is nearer to that."""
    activity = form.by_row(form.entry * x[form.col])
    low = form.row_lower
    high = form.row_upper
    return activity, np.where(np.abs(activity - low) < np.abs(activity - high), low, high)


def sharpen(form: MatrixForm, x: Array) -> Array:
    """CBC reports eight digits. This moves a scaled point onto the rows that bind there, which restores the rest."""
    if not np.isfinite(x).all():
        return x
    for bound in (form.lower, form.upper):
        x = np.where(np.abs(x - bound) <= 6 * TIGHT * np.abs(x), bound, x)
    excess, size = form.excess(x)
    tight = np.abs(excess) <= FEASIBLE * size
    free = (x > form.lower) & (x < form.upper)
    if not (excess > EXACT * size).any() or not 0 < tight.sum() * free.sum() <= _DENSE:
        return x
    activity, side = _nearer_sides(form, x)
    matrix = form.part(tight, free).dense()
    # Each value is uncertain in proportion to its size.
    weight = np.abs(x[free])
    rows = np.maximum(size[tight], TINY)
    miss = (side - activity)[tight]
    moved = x.copy()
    moved[free] += weight * np.linalg.lstsq(matrix * weight / rows[:, None], miss / rows, rcond=FEASIBLE)[0]
    moved = np.clip(moved, form.lower, form.upper)

    def worst(point: Array) -> float:
        with np.errstate(over="ignore"):
            return float((form.excess(point)[0] / np.maximum(size, TINY)).max())

    if worst(moved) < worst(x):
        return moved
    return x


def snapped(form: MatrixForm, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds removed."""
    near = dust * scaling.column
    x = np.where(x < form.lower + near, form.lower, np.where(x > form.upper - near, form.upper, x))
    x[(np.abs(x) < ROUNDING * scaling.column) & (form.lower < 0) & (form.upper > 0)] = 0
    return x


def checked_point(form: MatrixForm, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds removed, if it meets every row."""
    x = snapped(form, x, scaling, dust)
    for nonlinear_term in form.nonlinear_terms:
        x[nonlinear_term.column] = nonlinear_term.at(x)
    excess, size = form.excess(x)
    if not (np.isfinite(x).all() and (excess <= FEASIBLE * size + 10 * FEASIBLE / scaling.row).all()):
        raise SolverError(f"its point breaks a row of the model by {np.max(excess, initial=0):.3g}")
    return x


def reduced_objective(
    form: MatrixForm, objective: ObjectiveFunction, duals: Array, precision: float
) -> ObjectiveFunction:
    """The same goal wherever the equations hold, less their multiples by the duals.

    For a market that is each order's gain at the prices in place of its limit: cents in place of hundreds, and nothing
    for an order at the price.
    """
    duals = np.where(form.row_lower == form.row_upper, duals[: form.row_count], 0)
    prices = form.entry * duals[form.row]
    cost = objective.costs(form.column_count)
    reduced = cost - form.by_column(prices)
    reduced[np.abs(reduced) <= precision * (np.abs(cost) + form.by_column(np.abs(prices)))] = 0
    return ObjectiveFunction(
        reduced, objective.maximise, objective.constant + float(duals[duals != 0] @ form.row_upper[duals != 0])
    )


def optimal_face(form: MatrixForm, objective: ObjectiveFunction, solution: Solution, precision: float) -> MatrixForm:
    """The program with what the duals price held where it is. Unlike a row on the objective, this has no slack.

    A reduced cost is measured against its own column's terms, and never against the largest cost.
    """
    assert solution.duals is not None
    x = solution.x
    cost = objective.costs(form.column_count)
    prices = form.entry * solution.duals[form.row]
    reduced = cost - form.by_column(prices)
    size = np.abs(cost) + form.by_column(np.abs(prices))
    usual = np.quantile(np.abs(cost[cost != 0]), 0.25, method="lower") if cost.any() else 0.0
    # The columns between their bounds have no reduced cost, so they show how exact the duals are.
    inside = (x > form.lower) & (x < form.upper) & (size > DUST * usual)
    error = (np.abs(reduced[inside]) / size[inside]).max(initial=0)
    noise = 10 * precision * size
    if precision <= NOISE:
        seen = 100 * np.minimum(error * size, np.abs(reduced[inside]).max(initial=0))
        noise = np.clip(seen, EDGE * size, noise)
    noise += DUST * usual
    held = (np.abs(reduced) > noise) & ((x == form.lower) | (x == form.upper))
    face = form.fixing(held, x[held]).without([])
    binding = form.by_row(np.abs(prices) > 10 * noise[form.col]) > 0
    activity, side = _nearer_sides(form, x)
    binding &= np.abs(activity - side) <= DUST * form.excess(x)[1]
    face.row_lower[binding] = face.row_upper[binding] = side[binding]
    return face
