"""Showing that one choice of the binaries is best by itself, so that the later stages of a large model are LPs."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from optdsl.backends.program import Array, Goal, Program, Solution
from optdsl.model.words.run import Attempt
from optdsl.optimiser.attempts import Solving, attempt_of, rough_if_narrow, searches_for
from optdsl.optimiser.faces import Done, done_with
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import NOISE, TIE

_LARGE = 1000
"""Columns. With fewer, a MILP for each stage is as quick."""


def on_only_choice(run: Solving, first: Done) -> Done:
    """The first stage with its optimal face, if every other choice is worse. Otherwise it is left as it is."""
    program = run.program
    step = first.step
    best = first.solution
    binaries = np.flatnonzero(program.integer & (program.lower < program.upper))
    has_own_method = any(search._has_own_method for search in searches_for(run, step))
    is_plain = not (has_own_method or program.curves or step.goal.square or step.preliminary)
    if not is_plain or best.status != "optimal" or program.width < _LARGE or run.engine.config.gap > TIE:
        return first
    if not len(binaries) or (program.upper - program.lower)[binaries].max() > 1:
        return first

    started = time.perf_counter()
    attempt = rough_if_narrow(attempt_of(run, step, program))
    margin = 100 * NOISE * step.goal.magnitude(best.x)
    with suppress(SolverError):
        others = _near_best(attempt, best, margin).excluding(binaries, best.x[binaries].round())
        rival = attempt.engine.solve(
            others, Goal(step.goal.costs(others.width), step.goal.maximise, step.goal.constant)
        )
        is_worse = rival.bound is not None and step.goal.sign * (best.value - rival.bound) > margin
        if rival.status == "infeasible" or is_worse:
            lp = program.fixing(binaries, best.x[binaries].round())
            priced = attempt.engine.apart().solve(lp, step.goal, duals=True)
            face = done_with(Attempt(run, step, lp, attempt.engine, last=False), step, lp, priced).face
            return first._replace(face=face, seconds=first.seconds + time.perf_counter() - started)
    return first


def _near_best(attempt: Attempt, best: Solution, margin: float) -> Program:
    """The program within bounds that hold every point as good as the best, by the relaxation's reduced costs."""
    program = attempt.program
    goal = attempt.goal
    relaxed = attempt.engine.with_duals().solve(program.relaxed(), goal, duals=True, warm=False)
    if relaxed.status != "optimal" or relaxed.duals is None:
        return program
    reduced: Array = np.abs(goal.costs(program.width) - program.by_column(program.entry * relaxed.duals[program.row]))
    spare = 2 * (abs(relaxed.value - best.value) + margin)
    costly = program.integer & (reduced > spare) & (relaxed.x == best.x)
    return program.fixing(costly, best.x[costly])
