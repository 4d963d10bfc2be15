"""Showing that one choice of the binaries is best by itself, so that the later stages of a large model are LPs."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.model.words.run import Attempt
from optdsl.optimiser.attempts import Solving, attempt_of, rough_unless_wide, searches_for
from optdsl.optimiser.faces import Done, done_with
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import NOISE, TIE

_LARGE = 1000
"""Columns. With fewer, a MILP for each stage is as quick."""


def on_only_choice(run: Solving, first: Done) -> Done:
    """The first stage with its optimal face, if every other choice is worse. Otherwise it is left as it is."""
    form = run.form
    binaries = np.flatnonzero(form.integer & (form.lower < form.upper))
    if not _is_worth_trying(run, first) or not len(binaries) or (form.upper - form.lower)[binaries].max() > 1:
        return first

    started = time.perf_counter()
    step = first.step
    attempt = rough_unless_wide(attempt_of(run, step, form))
    with suppress(SolverError):
        if _are_all_others_worse(attempt, first.solution, binaries):
            lp = form.fixing(binaries, first.solution.x[binaries].round())
            with_duals = attempt.engine.apart().solve(lp, step.objective, duals=True)
            face = done_with(Attempt(run, step, lp, attempt.engine, last=False), step, lp, with_duals).face
            return first._replace(face=face, seconds=first.seconds + time.perf_counter() - started)
    return first


def _is_worth_trying(run: Solving, first: Done) -> bool:
    """Only for a large, linear stage that the solver has proved by itself."""
    step = first.step
    if run.form.nonlinear_terms or step.objective.square or step.preliminary:
        return False
    if any(search._has_own_method for search in searches_for(run, step)):
        return False
    is_proved = first.solution.status == "optimal" and run.engine.config.gap <= TIE
    return is_proved and run.form.column_count >= _LARGE


def _are_all_others_worse(attempt: Attempt, best: Solution, binaries: Array) -> bool:
    objective = attempt.objective
    margin = 100 * NOISE * objective.magnitude(best.x)
    others = _near_best(attempt, best, margin).excluding(binaries, best.x[binaries].round())
    rival = attempt.engine.solve(others, replace(objective, cost=objective.costs(others.column_count)))
    if rival.status == "infeasible":
        return True
    return rival.bound is not None and objective.sign * (best.value - rival.bound) > margin


def _near_best(attempt: Attempt, best: Solution, margin: float) -> MatrixForm:
    """The form within bounds that hold every point as good as the best, by the relaxation's reduced costs."""
    form = attempt.form
    objective = attempt.objective
    relaxed = attempt.engine.with_duals().solve(form.relaxed(), objective, duals=True, warm=False)
    if relaxed.status != "optimal" or relaxed.duals is None:
        return form
    reduced_costs = objective.costs(form.column_count) - form.by_column(form.entry * relaxed.duals[form.row])
    spare = 2 * (abs(relaxed.value - best.value) + margin)
    too_costly_to_move = form.integer & (np.abs(reduced_costs) > spare) & (relaxed.x == best.x)
    return form.fixing(too_costly_to_move, best.x[too_costly_to_move])
