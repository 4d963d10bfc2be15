"""A convex quadratic in a few of a program's many columns, by LPs alone (Wolfe's method for the nearest point).

A first-order solver crawls on such a program, which is mostly a degenerate LP.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.quadratic import hessian
from optdsl.util.tolerances import DUST, ROUNDING


def solve_by_lps(
    solve: Callable[[MatrixForm, ObjectiveFunction], Solution], form: MatrixForm, objective: ObjectiveFunction
) -> Solution | None:
    """`None` if an LP is unbounded, or the method does not end."""
    assert objective.square
    squared = np.union1d(objective.square[0], objective.square[1])
    curvature = -objective.sign * hessian(objective, squared)
    cost = -objective.sign * objective.costs(form.column_count)

    def slope(x: Array) -> Array:
        own = cost.copy()
        own[squared] += curvature @ x[squared]
        return own

    first = solve(form, ObjectiveFunction(np.zeros(form.column_count)))
    if not first.found:
        return first
    points = first.x[None]
    weights = np.ones(1)
    for _ in range(100 + 30 * len(squared)):
        x = weights @ points
        size = np.abs(cost) + np.bincount(squared, np.abs(curvature) @ np.abs(x[squared]), form.column_count)
        downhill = np.where(np.abs(own := slope(x)) > ROUNDING * size, own, 0)
        vertex = solve(form, ObjectiveFunction(downhill))
        if vertex.status != "optimal":
            if vertex.status == "unbounded":
                return None
            return Solution("feasible", x, objective.value(x), solver=first.solver)
        step = vertex.x - x
        if -downhill @ step <= DUST / 10 * np.abs(downhill) @ np.abs(step) + ROUNDING * np.abs(downhill) @ np.abs(x):
            return Solution("optimal", x, objective.value(x), objective.value(x), solver=first.solver)
        points = np.vstack([points, vertex.x])
        weights = np.append(weights, 0.0)
        while len(weights) > 1:
            edges = points[1:] - points[0]
            system = edges[:, squared] @ curvature @ edges[:, squared].T
            pull = -edges @ slope(weights @ points)
            # The ridge turns a direction with no curvature into a long step, which the weights then cut short.
            ridge = ROUNDING * max(np.abs(system).max(), np.abs(pull).max()) * np.eye(len(pull))
            move = np.linalg.lstsq(system + ridge, pull, rcond=None)[0]
            move = np.append(-move.sum(), move)
            room = np.divide(weights, -move, out=np.full(len(move), np.inf), where=move < 0)
            weights = weights + min(room.min(), 1) * move
            if room.min() >= 1:
                break
            points = np.delete(points, room.argmin(), 0)
            weights = np.delete(weights, room.argmin())
        weights = weights / weights.sum()
    return None
