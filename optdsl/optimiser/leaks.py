"""Taking back what a MILP has spent of the earlier stages.

A row on a sum of 10^8 has a tolerance of whole cents, and the solver spends that on the stage that it is solving. So
the integers are fixed, and the stages are solved again as LPs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.model.words.run import Attempt
from optdsl.optimiser.attempts import Solving
from optdsl.optimiser.faces import Done, done_with, is_worse, narrowed, slightest, solve_lexicographically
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
    form = attempt.form
    objective = attempt.objective
    before = done[-1].solution
    costed = np.any([own.step.objective.costs(form.column_count) != 0 for own in done], axis=0)
    if np.array_equal(solution.x[costed], before.x[costed]):
        return solution

    open_ = np.flatnonzero(form.integer & (form.lower < form.upper))
    precision = attempt.engine.precision(solution.solver)
    best = replace(before, value=objective.value(before.x), duals=None)
    for _ in range(_MOST_LEAKS):
        exact = as_lps(run, attempt, done, within, solution.x)
        if exact is not None and not is_worse(attempt, done, exact) and objective.gain(exact, best, precision) >= 0:
            best = exact
        settled = objective.square and best is exact
        if settled or objective.gain(solution, best, precision) <= slightest(objective, run.form):
            bound = solution.bound
            if bound is not None and objective.sign * (best.value - bound) > 0:
                bound = best.value
            return replace(solution, x=best.x, split=best.split, value=best.value, bound=bound)
        if solution.status != "optimal" or not np.isfinite(form.upper[open_] - form.lower[open_]).all():
            break
        form = form.excluding(open_, solution.x[open_])
        solution = attempt.engine.solve(form, objective).cut_to(len(before.x))
        if solution.status == "infeasible":
            return replace(best, status="optimal", bound=best.value)
        if not solution.found:
            break
    return replace(best, status="feasible", bound=solution.bound)


def as_lps(run: Solving, attempt: Attempt, earlier: list[Done], within: MatrixForm | None, x: Array) -> Solution | None:
    """The best point with the integers as at x, each stage on the optimal face of the one before."""
    form = narrowed(run.form, within)
    # With the integers fixed a cut says nothing new, and a row that nearly repeats others makes a basis inexact.
    fixed = single_rows_as_bounds(form.fixing(form.integer, x[form.integer]).without(run.cut_rows))
    if fixed is None:
        return None
    # The next stage often keeps the same integers, and then goes on from here.
    lps = attempt.memo.get("lps")
    if not isinstance(lps, _Lps) or not np.array_equal(lps.integers, x[form.integer]):
        engine = run.engine.apart()
        lps = attempt.memo["lps"] = _Lps(x[form.integer], engine if attempt.engine.refines else engine.rough(), [])

    def solve(own: Attempt) -> Solution:
        return own.engine.solve(own.form, own.objective, duals=not own.last)

    steps = [*(own.step for own in earlier), attempt.step]
    for step in steps[len(lps.done) :]:
        engine = lps.engine.for_stage(step.name, getattr(step.source, "solver", None))
        own = Attempt(run, step, fixed, engine, last=attempt.last and step is attempt.step)
        try:
            with run.clock.grace(1.0):
                form, solution = (
                    solve_lexicographically(run, own, lps.done, fixed, solve) if lps.done else (fixed, solve(own))
                )
        except SolverError:
            return None
        if solution.status != "optimal":
            return None
        lps.done.append(done_with(own, step, form, solution))
    return lps.done[-1].solution
