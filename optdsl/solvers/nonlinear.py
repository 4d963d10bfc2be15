"""A program with curves, on a solver that finds global optima. Its point is checked on the curves themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdsl.base.errors import SolverError
from optdsl.base.tolerances import TIE
from optdsl.solvers.points import checked_point, snapped
from optdsl.solvers.presolve import reduce
from optdsl.solvers.program import Array, Goal, Program, Solution
from optdsl.solvers.request import INFINITE, Request
from optdsl.solvers.scaling import Scaling


def solve_nlp(
    request: Request,
    scaling: Scaling,
    interface: Callable[[Request], Solution],
    solve_rest: Callable[[Program, Goal], Solution],
) -> Solution:
    """`solve_rest` takes the LP or QP that is left once the curves and the integers are fixed."""
    program, goal = request.program, request.goal
    if reduce(program, goal) is None:
        return Solution("infeasible")
    scaled, factor = scaling.goal(goal)
    answer = interface(replace(request, program=scaling.program(program), goal=scaled, start=None))
    bound = None
    if answer.bound is not None and abs(answer.bound) < INFINITE:
        bound = answer.bound / factor + goal.constant
    if not answer.found:
        return Solution(answer.status, bound=bound)
    x = _on_curves(program, answer.x * scaling.column, scaling)
    held = program.integer.copy()
    for curve in program.curves:
        held[curve.inputs] = held[curve.column] = True
    rest = solve_rest(program.but(curves=()).fixing(held, x[held]), goal)
    if rest.status == "unbounded":
        return rest
    x = checked_point(program, rest.x if rest.found else x, scaling)
    # A local solver also says "optimal", so only a bound that meets the value is taken for a proof.
    room = (TIE + request.gap) * max(goal.magnitude(x), abs(goal.value(x))) + TIE / abs(factor)
    if bound is not None and goal.sign * (goal.value(x) - bound) > room:
        raise SolverError("its own point is better than its bound")
    proved = answer.status == "optimal" and bound is not None and abs(bound - goal.value(x)) <= room
    return Solution("optimal" if proved else "feasible", x, bound=bound)


def _on_curves(program: Program, x: Array, scaling: Scaling) -> Array:
    """The point with whole integers, and with each curve at its true value rather than the solver's."""
    x = snapped(program, np.where(program.integer, x.round(), x), scaling)
    for curve in program.curves:
        x[curve.column] = curve.at(x)
        if np.isnan(x[curve.column]):
            raise SolverError(f"{curve.what} is not defined at its point")
    return x
