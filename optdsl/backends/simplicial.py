"""A convex quadratic in a few of a problem's many columns, by LPs alone (Wolfe's method for the nearest point).

A first-order solver crawls on such a problem, which is mostly a degenerate LP. Here the point x is kept as a mixture
of vertices of the feasible set, and two steps alternate:

1. An LP finds the vertex that lies furthest down the gradient at x. If that is no lower than x, then x is optimal.
2. The vertex joins the mixture, and the weights move to the best mixture. A vertex whose weight reaches 0 is dropped.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.quadratic import hessian
from optdsl.util.tolerances import DUST, ROUNDING

_FEW_SQUARED = 40
"""So few prices are quickly found by LPs even with all else fixed, and then OSQP need not be imported."""


def is_mostly_linear(form: MatrixForm, objective: ObjectiveFunction) -> bool:
    """Whether so few of the columns are squared that `solve_by_lps` should be tried before OSQP."""
    squared_count = len(objective.squared_columns())
    column_count = form.column_count
    if squared_count > _FEW_SQUARED:
        column_count = int((form.lower < form.upper).sum())
    return column_count > 3 * squared_count + 30


def solve_by_lps(
    solve: Callable[[MatrixForm, ObjectiveFunction], Solution], form: MatrixForm, objective: ObjectiveFunction
) -> Solution | None:
    """`None` if an LP is unbounded, or the method does not end."""
    quadratic = _Quadratic(objective, form.column_count)
    first = solve(form, ObjectiveFunction(np.zeros(form.column_count)))
    if not first.found:
        return first

    vertices = first.x[None]
    weights = np.ones(1)
    most_rounds = 100 + 30 * len(quadratic.squared)
    for _ in range(most_rounds):
        x = weights @ vertices
        slope = quadratic.slope_without_noise(x)
        lowest = solve(form, ObjectiveFunction(slope))
        if lowest.status == "unbounded":
            return None
        if lowest.status != "optimal":
            return Solution("feasible", x, objective.value(x), solver=first.solver)

        step = lowest.x - x
        descent = -slope @ step
        noise = DUST / 10 * np.abs(slope) @ np.abs(step) + ROUNDING * np.abs(slope) @ np.abs(x)
        if descent <= noise:
            value = objective.value(x)
            return Solution("optimal", x, value, bound=value, solver=first.solver)
        vertices, weights = quadratic.best_mixture(np.vstack([vertices, lowest.x]), np.append(weights, 0.0))
    return None


class _Quadratic:
    """The objective as one to minimise, with a dense second derivative over its squared columns."""

    def __init__(self, objective: ObjectiveFunction, column_count: int) -> None:
        self.squared = objective.squared_columns()
        self.curvature = -objective.sign * hessian(objective, self.squared)
        self.cost = -objective.sign * objective.costs(column_count)

    def slope(self, x: Array) -> Array:
        slope = self.cost.copy()
        slope[self.squared] += self.curvature @ x[self.squared]
        return slope

    def slope_without_noise(self, x: Array) -> Array:
        """The gradient, with 0 wherever its terms cancel to within rounding."""
        curved_size = np.abs(self.curvature) @ np.abs(x[self.squared])
        size = np.abs(self.cost) + np.bincount(self.squared, curved_size, len(self.cost))
        slope = self.slope(x)
        return np.where(np.abs(slope) > ROUNDING * size, slope, 0)

    def best_mixture(self, vertices: Array, weights: Array) -> tuple[Array, Array]:
        """Move towards the minimum on the vertices' affine hull, and drop each vertex whose weight runs out first."""
        while len(weights) > 1:
            move = self._newton_step(vertices, weights)
            room = np.divide(weights, -move, out=np.full(len(move), np.inf), where=move < 0)
            weights = weights + min(room.min(), 1) * move
            if room.min() >= 1:
                break
            vertices = np.delete(vertices, room.argmin(), 0)
            weights = np.delete(weights, room.argmin())
        return vertices, weights / weights.sum()

    def _newton_step(self, vertices: Array, weights: Array) -> Array:
        """The change in the weights that leads to the minimum on the affine hull. It adds up to 0."""
        edges = vertices[1:] - vertices[0]
        system = edges[:, self.squared] @ self.curvature @ edges[:, self.squared].T
        pull = -edges @ self.slope(weights @ vertices)
        # The ridge turns a direction with no curvature into a long step, which the weights then cut short.
        ridge = ROUNDING * max(np.abs(system).max(), np.abs(pull).max()) * np.eye(len(pull))
        along_edges, *_ = np.linalg.lstsq(system + ridge, pull, rcond=None)
        return np.append(-along_edges.sum(), along_edges)
