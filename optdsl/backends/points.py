"""Cleaning and checking the point that a solver returns."""

from __future__ import annotations

import numpy as np

from optdsl.backends.program import Array, Goal, Program, Solution
from optdsl.backends.scaling import Scaling
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, EDGE, EXACT, FEASIBLE, NOISE, ROUNDING, TIGHT, TINY

_DENSE = 4_000_000


def _nearer_sides(program: Program, x: Array) -> tuple[Array, Array]:
    """Each row's value at x, and whichever of its two sides is nearer to that."""
    activity = program.by_row(program.entry * x[program.col])
    low = program.row_lower
    high = program.row_upper
    return activity, np.where(np.abs(activity - low) < np.abs(activity - high), low, high)


def sharpen(program: Program, x: Array) -> Array:
    """CBC reports eight digits. This moves a scaled point onto the rows that bind there, which restores the rest."""
    if not np.isfinite(x).all():
        return x
    for bound in (program.lower, program.upper):
        x = np.where(np.abs(x - bound) <= 6 * TIGHT * np.abs(x), bound, x)
    excess, size = program.excess(x)
    tight = np.abs(excess) <= FEASIBLE * size
    free = (x > program.lower) & (x < program.upper)
    if not (excess > EXACT * size).any() or not 0 < tight.sum() * free.sum() <= _DENSE:
        return x
    activity, side = _nearer_sides(program, x)
    matrix = program.part(tight, free).dense()
    # Each value is uncertain in proportion to its size.
    weight = np.abs(x[free])
    rows = np.maximum(size[tight], TINY)
    miss = (side - activity)[tight]
    moved = x.copy()
    moved[free] += weight * np.linalg.lstsq(matrix * weight / rows[:, None], miss / rows, rcond=FEASIBLE)[0]
    moved = np.clip(moved, program.lower, program.upper)

    def worst(point: Array) -> float:
        with np.errstate(over="ignore"):
            return float((program.excess(point)[0] / np.maximum(size, TINY)).max())

    if worst(moved) < worst(x):
        return moved
    return x


def snapped(program: Program, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds removed."""
    near = dust * scaling.column
    x = np.where(x < program.lower + near, program.lower, np.where(x > program.upper - near, program.upper, x))
    x[(np.abs(x) < ROUNDING * scaling.column) & (program.lower < 0) & (program.upper > 0)] = 0
    return x


def checked_point(program: Program, x: Array, scaling: Scaling, dust: float = DUST) -> Array:
    """The point with its noise at the bounds removed, if it meets every row."""
    x = snapped(program, x, scaling, dust)
    for curve in program.curves:
        x[curve.column] = curve.at(x)
    excess, size = program.excess(x)
    if not (np.isfinite(x).all() and (excess <= FEASIBLE * size + 10 * FEASIBLE / scaling.row).all()):
        raise SolverError(f"its point breaks a row of the model by {np.max(excess, initial=0):.3g}")
    return x


def reduced_goal(program: Program, goal: Goal, duals: Array, precision: float) -> Goal:
    """The same goal wherever the equations hold, less their multiples by the duals.

    For a market that is each order's gain at the prices in place of its limit: cents in place of hundreds, and nothing
    for an order at the price.
    """
    duals = np.where(program.row_lower == program.row_upper, duals[: program.height], 0)
    prices = program.entry * duals[program.row]
    cost = goal.costs(program.width)
    reduced = cost - program.by_column(prices)
    reduced[np.abs(reduced) <= precision * (np.abs(cost) + program.by_column(np.abs(prices)))] = 0
    return Goal(reduced, goal.maximise, goal.constant + float(duals[duals != 0] @ program.row_upper[duals != 0]))


def optimal_face(program: Program, goal: Goal, solution: Solution, precision: float) -> Program:
    """The program with what the duals price held where it is. Unlike a row on the objective, this has no slack.

    A reduced cost is measured against its own column's terms, and never against the largest cost.
    """
    assert solution.duals is not None
    x = solution.x
    cost = goal.costs(program.width)
    prices = program.entry * solution.duals[program.row]
    reduced = cost - program.by_column(prices)
    size = np.abs(cost) + program.by_column(np.abs(prices))
    usual = np.quantile(np.abs(cost[cost != 0]), 0.25, method="lower") if cost.any() else 0.0
    # The columns between their bounds have no reduced cost, so they show how exact the duals are.
    inside = (x > program.lower) & (x < program.upper) & (size > DUST * usual)
    error = (np.abs(reduced[inside]) / size[inside]).max(initial=0)
    noise = 10 * precision * size
    if precision <= NOISE:
        seen = 100 * np.minimum(error * size, np.abs(reduced[inside]).max(initial=0))
        noise = np.clip(seen, EDGE * size, noise)
    noise += DUST * usual
    held = (np.abs(reduced) > noise) & ((x == program.lower) | (x == program.upper))
    face = program.fixing(held, x[held]).without([])
    binding = program.by_row(np.abs(prices) > 10 * noise[program.col]) > 0
    activity, side = _nearer_sides(program, x)
    binding &= np.abs(activity - side) <= DUST * program.excess(x)[1]
    face.row_lower[binding] = face.row_upper[binding] = side[binding]
    return face
