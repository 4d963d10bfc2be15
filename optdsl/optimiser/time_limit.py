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


def best_in_time(run: Solving) -> Found:
    clock = run.clock
    safe = None
    if run.generating and clock.left < math.inf:
        # No round before the last is safe. So pause to secure an answer, and then go on with the rows so far.
        before = clock.left
        with suppress(OutOfTime), clock.within(before / 3):
            safe = run.optimise()
            if not clock.expired or all(record.proved for record in safe.records):
                return safe
        if safe is not None and clock.left < before / 2:
            return safe  # its last round would have to start again, with less time
        if safe is None and not clock.interrupted:
            with suppress(OutOfTime), clock.within(0.7 * clock.left):
                safe = _fall_back(run)

    with suppress(OutOfTime):
        found = run.optimise()
        if safe is None or found.records[0].proved or _is_better(run, found, safe):
            return found
    with clock.grace(_AFTER_CTRL_C if clock.interrupted and run.generating else 0):
        return replace(safe or _fall_back(run), first=None)


def _fallbacks(run: Solving) -> Iterator[MatrixForm]:
    for search in searches_for(run, run.steps[0]):
        yield from search._fallbacks(attempt_of(run, run.steps[0], run.form))
    if not (run.generating and providing(run.model, Role.SUPPORT)):
        yield run.form.fixing(run.columns(run.model.orders[id].traded for id in run.order_ids), 0.0)


def _is_better(run: Solving, found: Found, other: Found) -> bool:
    return run.steps[0].objective.sign * (found.records[0].value - other.records[0].value) > 0


def _fall_back(run: Solving) -> Found:
    best = None
    for form in _fallbacks(run):
        with suppress(Infeasible, OutOfTime, *([SolverError] if best else [])), run.clock.grace(0 if best else GRACE):
            found = run.optimise(form)
            if best is None or _is_better(run, found, best):
                best = found
        if best and run.clock.expired:
            break
    if best is None:
        raise OutOfTime
    return best
