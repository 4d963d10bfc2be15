"""A program with curves, on a solver that finds global optima. Its point is checked on the curves themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdsl.backends.points import checked_point, snapped
from optdsl.backends.presolve import reduce
from optdsl.backends.program import Array, Goal, Program, Solution
from optdsl.backends.request import INFINITE, Request
from optdsl.backends.scaling import Scaling
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, TIE


def solve_nlp(
    request: Request,
    scaling: Scaling,
    interface: Callable[[Request], Solution],
    solve_rest: Callable[[Program, Goal], Solution],
) -> Solution:
    """`solve_rest` takes the easier problems that are left over, such as the LP once the curves are fixed."""
    program = request.program
    goal = request.goal
    if reduce(program, goal) is None:
        return Solution("infeasible")
    (scaled, factor) = scaling.goal(goal)
    costs = goal.costs(program.width)
    answer = interface(replace(request, program=scaling.program(program), goal=scaled, start=None))
    # SCIP says "infeasible" of an objective that runs off to infinity, too.
    doubted = [curve for curve in program.curves if costs[curve.column] and answer.status == "infeasible"]
    if doubted and solve_rest(program, Goal(np.zeros(program.width))).status != "infeasible":
        raise SolverError(f"it finds no optimum of {doubted[0].what}, which may be unbounded or not defined")
    bound = None
    if answer.bound is not None and abs(answer.bound) < INFINITE:
        bound = answer.bound / factor + goal.constant
    if not answer.found:
        return Solution(answer.status, bound=bound)
    x = snapped(program, answer.x * scaling.column, scaling)
    x[program.integer] = x[program.integer].round()
    # A solver spends its tolerance on dust, which would be reported as a trade.
    clean = np.where(np.abs(x - program.lower) < TIE * scaling.column, program.lower, x)
    rest = _rest(program, goal, clean, solve_rest)
    if not rest.found or goal.sign * (goal.value(x) - rest.value) > FEASIBLE * goal.magnitude(x):
        rest = _rest(program, goal, x, solve_rest)
    if rest.status == "unbounded":
        return rest
    x = checked_point(program, rest.x if rest.found else x, scaling)
    # A local solver also says "optimal", so only a bound that meets the value is taken for a proof.
    room = (TIE + request.gap) * max(goal.magnitude(x), abs(goal.value(x))) + FEASIBLE / abs(factor)
    if bound is not None and goal.sign * (goal.value(x) - bound) > room:
        raise SolverError("its own point is better than its bound")
    proved = answer.status == "optimal" and bound is not None and abs(bound - goal.value(x)) <= room
    return Solution("optimal" if proved else "feasible", x, bound=bound)


def _rest(program: Program, goal: Goal, x: Array, solve: Callable[[Program, Goal], Solution]) -> Solution:
    """The exact best with the integers and the curves' inputs as at x, and each curve at its true value."""
    x = x.copy()
    held = program.integer.copy()
    for curve in program.curves:
        x[curve.column] = curve.at(x)
        held[curve.inputs] = True
        held[curve.column] = True
    inside = (x >= program.lower) & (x <= program.upper)  # and so defined
    if inside.all():
        return solve(program.but(curves=()).fixing(held, x[held]), goal)
    return Solution("infeasible")
