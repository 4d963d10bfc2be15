"""One solve from scratch: presolve, scale, ask the solver, and turn its answer into one that has been checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends import quadratic
from optdsl.backends.integer_rounding import settle_integers
from optdsl.backends.interfaces import interface_of
from optdsl.backends.magnitudes import has_lopsided_row, too_coarse
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.nonlinear import solve_nlp
from optdsl.backends.points import checked_point, sharpen
from optdsl.backends.presolve import Reduced, reduce
from optdsl.backends.request import INFINITE, Request, with_value
from optdsl.backends.scaling import Scaling
from optdsl.backends.subsolver import Subsolver
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, NOISE, TIGHT


class _Scaled(NamedTuple):
    """The problem as the solver sees it."""

    form: MatrixForm
    objective: ObjectiveFunction
    scaling: Scaling
    factor: float
    """What the objective was multiplied by."""


def solve_cold(engine: Subsolver, request: Request, scale: Callable[[MatrixForm], Scaling]) -> Solution:
    """Raises `SolverError` if the answer fails a check. The engine may then try again with more care."""
    if request.form.nonlinear_terms:
        solution = solve_nlp(request, scale(request.form), interface_of(request.entry), engine.solve_rest)
        return with_value(solution, request)

    reduced = _presolved(request)
    if reduced is None:
        return Solution("infeasible", solver=request.name)
    form = reduced.form
    if not form.column_count:
        return with_value(Solution("optimal", reduced.decided), request)

    scaling = scale(form)
    finest_step = 1 / form.sizes()[form.integer].max(initial=1)
    objective, factor = scaling.objective(reduced.objective, finest_step)
    scaled = _Scaled(scaling.form(form), objective, scaling, factor)
    solution = _ask_solver(request, reduced, scaled)
    if not solution.found:
        return with_value(solution, request)

    x = _more_exact(scaled, solution.x) * scaling.column
    if form.integer.any():
        solution = settle_integers(engine, request, solution, reduced.expand(x), factor)
        if _is_doubtful(request, scaled, solution):
            return _second_opinion(engine, request, solution)
        return solution
    dust = DUST if engine.precision(request.name) <= NOISE else TIGHT
    solution.x = reduced.expand(checked_point(form, x, scaling, dust))
    return with_value(solution, request)


def _presolved(request: Request) -> Reduced | None:
    """`None` if presolve shows that there is no point."""
    form = request.form
    reduced = reduce(form, request.objective)
    if reduced is None or not request.duals or not form.column_count:
        return reduced
    # Presolve would lose the duals of the rows that it drops, so only its verdict is used.
    every_column = np.ones(form.column_count, bool)
    return Reduced(form.relaxed(), request.objective, every_column, np.zeros(form.column_count))


def _ask_solver(request: Request, reduced: Reduced, scaled: _Scaled) -> Solution:
    """The solver's answer, with its bound and its duals in the model's units. Its point is still scaled."""
    form = reduced.form
    start = request.start
    if start is not None:
        start = np.clip(start[reduced.open] / scaled.scaling.column, scaled.form.lower, scaled.form.upper)
    interface = interface_of(request.entry)
    solution = interface(replace(request, form=scaled.form, objective=scaled.objective, start=start))

    if solution.status == "unbounded":
        ranges = form.upper - form.lower
        if np.isfinite(ranges[scaled.objective.cost != 0]).all():
            raise SolverError("it calls the model unbounded, though every variable in the objective has bounds")

    if solution.bound is not None and form.integer.any() and abs(solution.bound) < INFINITE:
        solution.bound = solution.bound / scaled.factor + reduced.objective.constant
    else:
        solution.bound = None
    if solution.duals is not None and request.duals:
        solution.duals = solution.duals * scaled.scaling.row / scaled.factor
    else:
        solution.duals = None
    return solution


def _more_exact(scaled: _Scaled, x: Array) -> Array:
    """The point of a QP or an LP, moved onto the rows that bind there."""
    if scaled.objective.square:
        exact = quadratic.polish(scaled.form, scaled.objective, x)
        if exact is None:
            return x
        return exact
    if scaled.form.integer.any():
        return x
    return sharpen(scaled.form, x)


def _is_doubtful(request: Request, scaled: _Scaled, solution: Solution) -> bool:
    """Whether the scaling may have hidden a better point of a MILP from the solver that proved this one."""
    if solution.status != "optimal" or request.careful:
        return False
    magnitude = abs(scaled.factor) * request.objective.magnitude(solution.x)
    return too_coarse(scaled.form, scaled.objective, magnitude) or has_lopsided_row(scaled.form)


def _second_opinion(engine: Subsolver, request: Request, first: Solution) -> Solution:
    """Solve again in the model's own units, without the solver's presolve, and keep the better point."""
    try:
        second = solve_cold(engine, replace(request, careful=True), Scaling.none)
    except SolverError:
        second = Solution("stopped")
    if second.found and request.objective.sign * (second.value - first.value) > 0:
        return second
    if second.status == "optimal":
        return first
    return replace(first, status="feasible", bound=None)
