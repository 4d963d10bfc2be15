"""Making a MILP's answer exact.

A solver takes a binary of 1e-8 for 0, but that times a big-M is not nothing. So the integers are rounded and fixed,
and the LP that is left is solved again. If it has no point, or is clearly worse, then the solver's optimum leant on
its tolerance, and proves nothing.
"""

from __future__ import annotations

import numpy as np

from optdsl.backends.magnitudes import deciding_share
from optdsl.backends.matrix_form import Array, Solution, best_of
from optdsl.backends.request import Request, with_value
from optdsl.backends.subsolver import Subsolver
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, NEGLIGIBLE, NOISE, TIE

_MOST_FRACTIONALITY = 1000 * FEASIBLE
"""An integer that is further than this from a whole number is beyond any solver's tolerance."""


def settle_integers(engine: Subsolver, request: Request, solution: Solution, x: Array, factor: float) -> Solution:
    """The solver's `solution`, with whole integers and the best values for the rest.

    `x` is its point in the columns of the request, and `factor` is what the solver's objective was multiplied by.
    """
    form = request.form
    integers = np.flatnonzero(form.integer)
    rounded = np.clip(np.round(x[integers]), form.lower[integers], form.upper[integers])
    if not np.isfinite(x).all() or np.abs(rounded - x[integers]).max() > _MOST_FRACTIONALITY:
        if solution.status == "feasible":
            return with_value(Solution("stopped", bound=solution.bound), request)
        raise SolverError("an integer variable came back fractional, or out of bounds")

    exact = engine.solve_rest(form.fixing(integers, rounded), request.objective)
    if exact.status == "infeasible" and engine.precision(request.name) > NOISE and np.array_equal(rounded, x[integers]):
        # SCIP takes a very thin range for one value, and may then refuse the point that it has just given.
        excess, size = form.excess(x)
        if (excess <= 10 * NOISE * size).all():
            exact = Solution("optimal", x, request.objective.value(x))

    if not exact.found:
        return _after_losing_point(engine, request, solution, x, exact)
    if solution.status == "optimal" and _loses_value(engine, request, x, exact, factor):
        return _after_losing_value(engine, request, solution, x, exact)
    solution.x = exact.x
    return with_value(solution, request)


def _loses_value(engine: Subsolver, request: Request, x: Array, exact: Solution, factor: float) -> bool:
    """Whether rounding x cost more than the gap and the solver's tolerances can account for."""
    form = request.form
    objective = request.objective
    lost = objective.sign * (objective.value(x) - exact.value)
    share = max(TIE * deciding_share(form, objective), engine.precision(request.name)) + request.gap
    unseen = min(100 * TIE / abs(factor), NEGLIGIBLE * objective.typical_term(form))
    return lost > share * objective.magnitude(x) + unseen


def _after_losing_point(engine: Subsolver, request: Request, solution: Solution, x: Array, exact: Solution) -> Solution:
    """A first attempt fails, so that the engine makes a careful one. A careful attempt takes a detour."""
    if engine.clock.expired or request.nodes is not None:
        return with_value(Solution("stopped", bound=solution.bound), request)
    if request.careful or request.may_detour:
        found = _detour(engine, request, x, exact)
        if found is not None:
            return found
    raise SolverError("its point breaks the model once the integers are rounded")


def _after_losing_value(engine: Subsolver, request: Request, solution: Solution, x: Array, exact: Solution) -> Solution:
    """As after losing the point, except that the rounded point can always be given without a proof."""
    if request.nodes is None:
        if not (request.careful or request.may_detour) and not engine.clock.expired:
            raise SolverError("its optimum does not survive rounding the integers")
        found = _detour(engine, request, x, exact)
        if found is not None:
            return found
    solution.status = "feasible"
    if solution.bound is None:
        solution.bound = request.objective.value(x)
    solution.x = exact.x
    return with_value(solution, request)


def _detour(engine: Subsolver, request: Request, x: Array, exact: Solution) -> Solution | None:
    """Solve the problem in two parts, neither of which has the point x. `exact` is the best with x's integers rounded.

    It branches on the most fractional integer. If all are whole, it rules out their pattern. `None` if it can do
    neither, or if the stage has used up its detours.
    """
    if engine.detours.left <= 0:
        return None
    engine.detours.left -= 1

    form = request.form
    objective = request.objective
    open_ = form.integer & (form.lower < form.upper)
    inside = open_ & (x > form.lower) & (x < form.upper)
    fractionality = np.where(inside, np.abs(x - np.round(x)), 0)
    column = int(fractionality.argmax())
    if fractionality[column]:
        below = form.bounding(column, form.lower[column], np.floor(x[column]))
        above = form.bounding(column, np.ceil(x[column]), form.upper[column])
        parts = [engine.solve(below, objective), engine.solve(above, objective)]
    elif np.isfinite((form.upper - form.lower)[open_]).all():
        others = form.excluding(np.flatnonzero(open_), np.round(x[open_]))
        parts = [exact, engine.solve(others, objective).cut_to(form.column_count)]
    else:
        return None
    return with_value(best_of(objective, parts), request)
