"""A program with curves, on a solver that finds global optima. Its point is checked on the curves themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.points import checked_point, snapped
from optdsl.backends.presolve import reduce
from optdsl.backends.request import INFINITE, Request
from optdsl.backends.scaling import Scaling
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, TIE


def solve_nlp(
    request: Request,
    scaling: Scaling,
    interface: Callable[[Request], Solution],
    solve_rest: Callable[[MatrixForm, ObjectiveFunction], Solution],
) -> Solution:
    """`solve_rest` takes the easier problems that are left over, such as the LP once the curves are fixed."""
    form = request.form
    objective = request.objective
    if reduce(form, objective) is None:
        return Solution("infeasible")
    (scaled, factor) = scaling.objective(objective)
    costs = objective.costs(form.column_count)
    answer = interface(replace(request, form=scaling.form(form), objective=scaled, start=None))
    # SCIP says "infeasible" of an objective that runs off to infinity, too.
    doubted = [
        nonlinear_term
        for nonlinear_term in form.nonlinear_terms
        if costs[nonlinear_term.column] and answer.status == "infeasible"
    ]
    if doubted and solve_rest(form, ObjectiveFunction(np.zeros(form.column_count))).status != "infeasible":
        raise SolverError(f"it finds no optimum of {doubted[0].what}, which may be unbounded or not defined")
    bound = None
    if answer.bound is not None and abs(answer.bound) < INFINITE:
        bound = answer.bound / factor + objective.constant
    if not answer.found:
        return Solution(answer.status, bound=bound)
    x = snapped(form, answer.x * scaling.column, scaling)
    x[form.integer] = x[form.integer].round()
    # A solver spends its tolerance on dust, which would be reported as a trade.
    clean = np.where(np.abs(x - form.lower) < TIE * scaling.column, form.lower, x)
    rest = _rest(form, objective, clean, solve_rest)
    if not rest.found or objective.sign * (objective.value(x) - rest.value) > FEASIBLE * objective.magnitude(x):
        rest = _rest(form, objective, x, solve_rest)
    if rest.status == "unbounded":
        return rest
    x = checked_point(form, rest.x if rest.found else x, scaling)
    # A local solver also says "optimal", so only a bound that meets the value is taken for a proof.
    room = (TIE + request.gap) * max(objective.magnitude(x), abs(objective.value(x))) + FEASIBLE / abs(factor)
    if bound is not None and objective.sign * (objective.value(x) - bound) > room:
        raise SolverError("its own point is better than its bound")
    proved = answer.status == "optimal" and bound is not None and abs(bound - objective.value(x)) <= room
    return Solution("optimal" if proved else "feasible", x, bound=bound)


def _rest(
    form: MatrixForm, objective: ObjectiveFunction, x: Array, solve: Callable[[MatrixForm, ObjectiveFunction], Solution]
) -> Solution:
    """The exact best with the integers and the curves' inputs as at x, and each curve at its true value."""
    x = x.copy()
    held = form.integer.copy()
    for nonlinear_term in form.nonlinear_terms:
        x[nonlinear_term.column] = nonlinear_term.at(x)
        held[nonlinear_term.inputs] = True
        held[nonlinear_term.column] = True
    inside = (x >= form.lower) & (x <= form.upper)  # and so defined
    if inside.all():
        return solve(form.but(nonlinear_terms=()).fixing(held, x[held]), objective)
    return Solution("infeasible")
