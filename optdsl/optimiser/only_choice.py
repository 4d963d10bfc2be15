"""Showing that one choice of the binaries is best by itself, so that the later stages of a large model are LPs."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.words.run import Attempt
from optdsl.optimiser.attempts import Solving, attempt_of, rough_if_narrow, searches_for
from optdsl.optimiser.faces import Done, done_with
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import NOISE, TIE

_LARGE = 1000
"""Columns. With fewer, a MILP for each stage is as quick."""


def on_only_choice(run: Solving, first: Done) -> Done:
    """The first stage with its optimal face, if every other choice is worse. Otherwise it is left as it is."""
    form = run.form
    step = first.step
    best = first.solution
    binaries = np.flatnonzero(form.integer & (form.lower < form.upper))
    has_own_method = any(search._has_own_method for search in searches_for(run, step))
    is_plain = not (has_own_method or form.nonlinear_terms or step.objective.square or step.preliminary)
    if not is_plain or best.status != "optimal" or form.column_count < _LARGE or run.engine.config.gap > TIE:
        return first
    if not len(binaries) or (form.upper - form.lower)[binaries].max() > 1:
        return first

    started = time.perf_counter()
    attempt = rough_if_narrow(attempt_of(run, step, form))
    margin = 100 * NOISE * step.objective.magnitude(best.x)
    with suppress(SolverError):
        others = _near_best(attempt, best, margin).excluding(binaries, best.x[binaries].round())
        rival = attempt.engine.solve(
            others,
            ObjectiveFunction(
                step.objective.costs(others.column_count), step.objective.maximise, step.objective.constant
            ),
        )
        is_worse = rival.bound is not None and step.objective.sign * (best.value - rival.bound) > margin
        if rival.status == "infeasible" or is_worse:
            lp = form.fixing(binaries, best.x[binaries].round())
            priced = attempt.engine.apart().solve(lp, step.objective, duals=True)
            face = done_with(Attempt(run, step, lp, attempt.engine, last=False), step, lp, priced).face
            return first._replace(face=face, seconds=first.seconds + time.perf_counter() - started)
    return first


def _near_best(attempt: Attempt, best: Solution, margin: float) -> MatrixForm:
    """The program within bounds that hold every point as good as the best, by the relaxation's reduced costs."""
    form = attempt.form
    objective = attempt.objective
    relaxed = attempt.engine.with_duals().solve(form.relaxed(), objective, duals=True, warm=False)
    if relaxed.status != "optimal" or relaxed.duals is None:
        return form
    reduced: Array = np.abs(objective.costs(form.column_count) - form.by_column(form.entry * relaxed.duals[form.row]))
    spare = 2 * (abs(relaxed.value - best.value) + margin)
    costly = form.integer & (reduced > spare) & (relaxed.x == best.x)
    return form.fixing(costly, best.x[costly])
