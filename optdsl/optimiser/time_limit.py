"""The optimum, or at a time limit the best valid answer so far."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import MatrixForm
from optdsl.market.roles import Role
from optdsl.model.words.rule import providing
from optdsl.model.words.run import Found, Infeasible
from optdsl.optimiser.attempts import Solving, attempt_of, searches_for
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import SolverError

_AFTER_CTRL_C = 3.0
"""Seconds in which to find a safe answer, if rows were still being generated."""


def best_in_time(run: Solving) -> Found:
    """Raises `OutOfTime` if there was no time for any valid answer, and `Infeasible` if there is none."""
    clock = run.clock
    safe = None
    if run.generating and clock.left < math.inf:
        safe, is_final = _secure_an_answer(run)
        if safe and is_final:
            return safe

    with suppress(OutOfTime):
        found = run.optimise()
        if safe is None or found.records[0].proved or _is_better(run, found, safe):
            return found
    grace = _AFTER_CTRL_C if clock.interrupted and run.generating else 0
    with clock.grace(grace):
        return replace(safe or _fall_back(run), first=None)


def _secure_an_answer(run: Solving) -> tuple[Found | None, bool]:
    """A valid answer, if one is found in part of the time, and whether it is as good as we shall get.

    While rows are generated, no round before the last is valid. So this pauses for an answer, and the run can then go
    on with the rows so far.
    """
    clock = run.clock
    seconds = clock.left
    safe = None
    with suppress(OutOfTime), clock.within(seconds / 3):
        safe = run.optimise()
        if not clock.expired or all(record.proved for record in safe.records):
            return safe, True
    if safe is not None:
        # Its last round would have to start again, which is of no use with much less time.
        return safe, clock.left < seconds / 2
    if not clock.interrupted:
        with suppress(OutOfTime), clock.within(0.7 * clock.left):
            safe = _fall_back(run)
    return safe, False


def _fall_back(run: Solving) -> Found:
    """The best answer of the narrower forms. Only the first that has one may run past the limit."""
    best = None
    for form in _narrower_forms(run):
        if best is None:
            with suppress(Infeasible, OutOfTime), run.clock.grace(GRACE):
                best = run.optimise(form)
        else:
            with suppress(Infeasible, OutOfTime, SolverError), run.clock.grace(0):
                found = run.optimise(form)
                if _is_better(run, found, best):
                    best = found
        if best and run.clock.expired:
            break
    if best is None:
        raise OutOfTime
    return best


def _narrower_forms(run: Solving) -> Iterator[MatrixForm]:
    """Those that the searches offer, and last the one in which nothing trades."""
    for search in searches_for(run, run.steps[0]):
        yield from search._fallbacks(attempt_of(run, run.steps[0], run.form))
    # Where orders cross, no prices support trading nothing.
    if not (run.generating and providing(run.model, Role.SUPPORT)):
        traded = run.columns(run.model.orders[id].traded for id in run.order_ids)
        yield run.form.fixing(traded, 0.0)


def _is_better(run: Solving, found: Found, other: Found) -> bool:
    gain = found.records[0].value - other.records[0].value
    return run.steps[0].objective.sign * gain > 0
