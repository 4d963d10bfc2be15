"""Costs that dwarf the others, as a stub quote's does.

If an optimum under a smaller cost already has such a column at the bound that its cost pushes it to, it is an optimum
under the true cost too, with the same duals. So the solver need never see the large number.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction, Solution
from optdsl.util.tolerances import WIDE

_FIRST_CAP = 1e3
"""As a multiple of the usual cost."""
_GROWTH = 1e3
"""The factor by which a cap is raised."""


def usual_cost(form: MatrixForm, objective: ObjectiveFunction) -> float | None:
    """The size of an everyday cost, if some continuous column's is more than `WIDE` times that; else `None`."""
    continuous = ~form.integer & (form.lower < form.upper)
    costs = np.abs(objective.costs(form.column_count))[continuous]
    costs = costs[costs > 0]
    if objective.square or not len(costs) or costs.max() <= WIDE * costs.min():
        return None
    usual = float(np.quantile(costs, 0.25, method="lower"))
    if costs.max() > WIDE * usual:
        return usual
    return None


def solve_clipped(
    solve: Callable[[ObjectiveFunction], Solution], form: MatrixForm, objective: ObjectiveFunction, usual: float
) -> Solution:
    """Solve with each large cost capped, and raise the cap of each column that leaves its bound."""
    cost = objective.costs(form.column_count)
    favoured_bound = np.where(objective.sign * cost > 0, form.upper, form.lower)
    caps = np.where(form.integer | np.isinf(favoured_bound), np.inf, _FIRST_CAP * usual)
    while True:
        clipped = np.clip(cost, -caps, caps)
        capped = clipped != cost
        # With what the caps take off at the favoured bounds, a bound on this objective is one on the true one.
        constant = objective.constant + float((cost - clipped)[capped] @ favoured_bound[capped])
        found = solve(ObjectiveFunction(clipped, objective.maximise, constant))
        if not found.found:
            return found
        off_bound = capped & (found.x != favoured_bound)
        if not off_bound.any() or found.status != "optimal":
            return replace(found, value=objective.value(found.x))
        caps[off_bound] *= _GROWTH
