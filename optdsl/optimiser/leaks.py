"""Taking back what a MILP has spent of the earlier stages.

A row on a sum of 10^8 has a tolerance of whole cents, and the solver spends that on the stage that it is solving. So
the integers are fixed, and the stages are solved again as LPs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.model.words.run import Attempt
from optdsl.optimiser.attempts import Solving
from optdsl.optimiser.faces import LP_GRACE, Done, done_with, is_worse, slightest, solve_lexicographically
from optdsl.optimiser.lexicographic_rows import narrowed
from optdsl.util.errors import SolverError

_MOST_LEAKS = 8


class _Lps(NamedTuple):
    """The stages so far, solved with the integers at these values."""

    integers: Array
    engine: Engine
    done: list[Done]


def without_leaks(
    run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None, solution: Solution
) -> Solution:
    """The stage's solution, made exact. If its integers were chosen only for what they leaked, others are tried."""
    if not _moves_earlier_stages(attempt.form, done, solution):
        return solution

    form = attempt.form
    objective = attempt.objective
    before = done[-1].solution
    choices = np.flatnonzero(form.integer & (form.lower < form.upper))
    can_exclude = np.isfinite(form.upper[choices] - form.lower[choices]).all()
    precision = attempt.engine.precision(solution.solver)
    best = replace(before, value=objective.value(before.x), duals=None)
    for _ in range(_MOST_LEAKS):
        exact = as_lps(run, attempt, done, within, solution.x)
        if exact is not None and not is_worse(attempt, done, exact) and objective.gain(exact, best, precision) >= 0:
            best = exact
            if objective.square:
                return _moved_to(best, solution, objective)
        if objective.gain(solution, best, precision) <= slightest(objective, run.form):
            return _moved_to(best, solution, objective)
        if solution.status != "optimal" or not can_exclude:
            break

        form = form.excluding(choices, solution.x[choices])
        solution = attempt.engine.solve(form, objective).cut_to(len(before.x))
        if solution.status == "infeasible":
            return replace(best, status="optimal", bound=best.value)
        if not solution.found:
            break
    return replace(best, status="feasible", bound=solution.bound)


def _moves_earlier_stages(form: MatrixForm, done: list[Done], solution: Solution) -> bool:
    has_cost = np.any([stage.step.objective.costs(form.column_count) != 0 for stage in done], axis=0)
    return not np.array_equal(solution.x[has_cost], done[-1].solution.x[has_cost])


def _moved_to(exact: Solution, solution: Solution, objective: ObjectiveFunction) -> Solution:
    """The MILP's solution and its proof, at the exact point."""
    bound = solution.bound
    if bound is not None and objective.sign * (exact.value - bound) > 0:
        bound = exact.value
    return replace(solution, x=exact.x, split=exact.split, value=exact.value, bound=bound)


def as_lps(run: Solving, attempt: Attempt, earlier: list[Done], within: MatrixForm | None, x: Array) -> Solution | None:
    """The best point with the integers as at x, each stage on the optimal face of the one before."""
    form = narrowed(run.form, within)
    # With the integers fixed a cut says nothing new, and a row that nearly repeats others makes a basis inexact.
    fixed = single_rows_as_bounds(form.fixing(form.integer, x[form.integer]).without(run.cut_rows))
    if fixed is None:
        return None

    lps = _lps_so_far(attempt, x[form.integer])
    steps = [stage.step for stage in earlier]
    steps.append(attempt.step)
    for step in steps[len(lps.done) :]:
        engine = lps.engine.for_stage(step.name, step.solver)
        lp = Attempt(run, step, fixed, engine, last=attempt.last and step is attempt.step)
        try:
            form, solution = _solve_after(run, lp, lps.done)
        except SolverError:
            return None
        if solution.status != "optimal":
            return None
        lps.done.append(done_with(lp, step, form, solution))
    return lps.done[-1].solution


def _lps_so_far(attempt: Attempt, integers: Array) -> _Lps:
    """The next stage often keeps the same integers, and then goes on from the last one's LPs."""
    lps = attempt.memo.get("lps")
    if isinstance(lps, _Lps) and np.array_equal(lps.integers, integers):
        return lps
    engine = attempt.run.engine.apart()
    if not attempt.engine.refines:
        engine = engine.rough()
    lps = attempt.memo["lps"] = _Lps(integers, engine, [])
    return lps


def _solve_after(run: Solving, lp: Attempt, done: list[Done]) -> tuple[MatrixForm, Solution]:
    with run.clock.grace(LP_GRACE):
        if done:
            return solve_lexicographically(run, lp, done, lp.form, _solve)
        return lp.form, _solve(lp)


def _solve(lp: Attempt) -> Solution:
    return lp.engine.solve(lp.form, lp.objective, duals=not lp.last)
