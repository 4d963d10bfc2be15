"""A problem with nonlinear terms, on a solver that finds global optima.

The solver meets each nonlinear term only to its tolerance. So its answer is used just for the integers and the terms'
inputs. Each term is then worked out exactly, an LP finds the rest, and the point is checked against every row.
"""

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

_Solve = Callable[[MatrixForm, ObjectiveFunction], Solution]


def solve_nlp(
    request: Request, scaling: Scaling, interface: Callable[[Request], Solution], solve_rest: _Solve
) -> Solution:
    """`solve_rest` takes the easier problems that are left over, such as the LP once the nonlinear terms are fixed."""
    form = request.form
    objective = request.objective
    if reduce(form, objective) is None:
        return Solution("infeasible")

    scaled_objective, factor = scaling.objective(objective)
    answer = interface(replace(request, form=scaling.form(form), objective=scaled_objective, start=None))
    if answer.status == "infeasible":
        _confirm_infeasible(form, objective, solve_rest)
    bound = None
    if answer.bound is not None and abs(answer.bound) < INFINITE:
        bound = answer.bound / factor + objective.constant
    if not answer.found:
        return Solution(answer.status, bound=bound)

    x = snapped(form, answer.x * scaling.column, scaling)
    x[form.integer] = x[form.integer].round()
    exact = _exact_near(request, x, scaling, solve_rest)
    if exact.status == "unbounded":
        return exact
    if exact.found:
        x = exact.x
    x = checked_point(form, x, scaling)

    # A local solver also says "optimal", so only a bound that meets the value is taken for a proof.
    if _meets_bound(request, x, bound, factor) and answer.status == "optimal":
        return Solution("optimal", x, bound=bound)
    return Solution("feasible", x, bound=bound)


def _confirm_infeasible(form: MatrixForm, objective: ObjectiveFunction, solve_rest: _Solve) -> None:
    """SCIP says "infeasible" of an objective that runs off to infinity, too."""
    costs = objective.costs(form.column_count)
    in_objective = [term for term in form.nonlinear_terms if costs[term.column]]
    if not in_objective:
        return
    any_point = solve_rest(form, ObjectiveFunction(np.zeros(form.column_count)))
    if any_point.status != "infeasible":
        raise SolverError(f"it finds no optimum of {in_objective[0].what}, which may be unbounded or not defined")


def _exact_near(request: Request, x: Array, scaling: Scaling, solve_rest: _Solve) -> Solution:
    """A solver spends its tolerance on dust, which would be reported as a trade. So that goes, if nothing is lost."""
    form = request.form
    objective = request.objective
    without_dust = np.where(np.abs(x - form.lower) < TIE * scaling.column, form.lower, x)
    exact = _with_inputs_fixed(form, objective, without_dust, solve_rest)
    if not exact.found or objective.sign * (objective.value(x) - exact.value) > FEASIBLE * objective.magnitude(x):
        return _with_inputs_fixed(form, objective, x, solve_rest)
    return exact


def _with_inputs_fixed(form: MatrixForm, objective: ObjectiveFunction, x: Array, solve_rest: _Solve) -> Solution:
    """The exact best with the integers and the terms' inputs as at x, and each term at its true value."""
    x = x.copy()
    held = form.integer.copy()
    for term in form.nonlinear_terms:
        x[term.column] = term.at(x)
        held[term.inputs] = True
        held[term.column] = True
    inside = (x >= form.lower) & (x <= form.upper)  # false of a term that is not defined at x, which is NaN
    if not inside.all():
        return Solution("infeasible")
    linear = form.but(nonlinear_terms=()).fixing(held, x[held])
    return solve_rest(linear, objective)


def _meets_bound(request: Request, x: Array, bound: float | None, factor: float) -> bool:
    """Whether the value at x is within the gap of the bound. A value that passes the bound is an error."""
    if bound is None:
        return False
    objective = request.objective
    value = objective.value(x)
    room = (TIE + request.gap) * max(objective.magnitude(x), abs(value)) + FEASIBLE / abs(factor)
    if objective.sign * (value - bound) > room:
        raise SolverError("its own point is better than its bound")
    return abs(bound - value) <= room
