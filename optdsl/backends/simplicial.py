"""A convex quadratic in a few of a program's many columns, by LPs alone (Wolfe's method for the nearest point).

A first-order solver crawls on such a program, which is mostly a degenerate LP.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends.program import Array, Goal, Program, Solution
from optdsl.backends.quadratic import hessian
from optdsl.util.tolerances import DUST, ROUNDING


def solve_by_lps(solve: Callable[[Program, Goal], Solution], program: Program, goal: Goal) -> Solution | None:
    """`None` if an LP is unbounded, or the method does not end."""
    assert goal.square
    squared = np.union1d(goal.square[0], goal.square[1])
    curvature, cost = -goal.sign * hessian(goal, squared), -goal.sign * goal.costs(program.width)

    def slope(x: Array) -> Array:
        own = cost.copy()
        own[squared] += curvature @ x[squared]
        return own

    if not (first := solve(program, Goal(np.zeros(program.width)))).found:
        return first
    points, weights = first.x[None], np.ones(1)
    for _ in range(100 + 30 * len(squared)):
        x = weights @ points
        size = np.abs(cost) + np.bincount(squared, np.abs(curvature) @ np.abs(x[squared]), program.width)
        downhill = np.where(np.abs(own := slope(x)) > ROUNDING * size, own, 0)
        if (vertex := solve(program, Goal(downhill))).status != "optimal":
            return None if vertex.status == "unbounded" else Solution("feasible", x, goal.value(x), solver=first.solver)
        step = vertex.x - x
        if -downhill @ step <= DUST / 10 * np.abs(downhill) @ np.abs(step) + ROUNDING * np.abs(downhill) @ np.abs(x):
            return Solution("optimal", x, goal.value(x), goal.value(x), solver=first.solver)
        points, weights = np.vstack([points, vertex.x]), np.append(weights, 0.0)
        while len(weights) > 1:
            edges = points[1:] - points[0]
            system, pull = edges[:, squared] @ curvature @ edges[:, squared].T, -edges @ slope(weights @ points)
            # The ridge turns a direction with no curvature into a long step, which the weights then cut short.
            ridge = ROUNDING * max(np.abs(system).max(), np.abs(pull).max()) * np.eye(len(pull))
            move = np.linalg.lstsq(system + ridge, pull, rcond=None)[0]
            move = np.append(-move.sum(), move)
            room = np.divide(weights, -move, out=np.full(len(move), np.inf), where=move < 0)
            weights = weights + min(room.min(), 1) * move
            if room.min() >= 1:
                break
            points, weights = np.delete(points, room.argmin(), 0), np.delete(weights, room.argmin())
        weights = weights / weights.sum()
    return None
