"""Each stage once, keeping the optima before it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.market.clearing import StageRecord
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Attempt, Found, Infeasible, Run
from optdsl.optimiser.attempts import Solving, attempt_of, rough_unless_wide, solve_stage
from optdsl.optimiser.faces import LP_GRACE, Done, done_with, solve_lexicographically
from optdsl.optimiser.leaks import as_lps, without_leaks
from optdsl.optimiser.lexicographic_rows import narrowed, ties_elsewhere, with_optima_kept
from optdsl.optimiser.only_choice import on_only_choice
from optdsl.util.clock import OutOfTime


def each_stage(
    run: Solving, within: MatrixForm | None, count: int | None, broken: Callable[[Array], bool]
) -> Found | None:
    """Solve the first `count` stages, in the bounds of `within`.

    Nothing is returned if a stage's solution is `broken`, since the earlier optima may then be wrong.
    """
    done: list[Done] = []
    memo: dict[str, object] = {}
    steps = run.steps[:count]
    with_optima_apart = []
    for step in steps:
        started = time.perf_counter()
        attempt = rough_unless_wide(attempt_of(run, step, narrowed(run.form, within)))
        attempt = replace(attempt, memo=memo, last=step is steps[-1])
        if len(done) == 1 and within is None:
            done[0] = on_only_choice(run, done[0])
        if done:
            stage = _later(run, attempt, done, within)
        else:
            stage = _first(run, attempt, in_own_bounds=within is None)
        done.append(stage._replace(seconds=time.perf_counter() - started))

        if (attempt.last or not step.preliminary) and broken(stage.solution.x):
            return None
        if _has_optima_apart(attempt, done, within):
            with_optima_apart.append(step.name)
    return _found(done, within is None, with_optima_apart)


def _has_optima_apart(attempt: Attempt, done: list[Done], within: MatrixForm | None) -> bool:
    """Whether the stage that was just solved has optima that the later ones will not range over."""
    *earlier, stage = done
    if attempt.last or not attempt.objective.square or stage.solution.status != "optimal":
        return False
    kept = with_optima_kept(attempt.run, [before.step for before in earlier], stage.solution, within=within)
    return ties_elsewhere(attempt.engine, kept, stage.step.objective, stage.solution.x)


def _found(done: list[Done], in_own_bounds: bool, with_optima_apart: list[str]) -> Found:
    """A stage is proved only if all those before it are, and it ranged over all of their optima."""
    x = done[-1].solution.x
    records = []
    is_proved = in_own_bounds
    for stage in done:
        step = stage.step
        solution = stage.solution
        bound = solution.bound if is_proved else None
        is_proved = is_proved and solution.status == "optimal"
        sense: Literal["max", "min"] = "max" if step.objective.maximise else "min"
        value = step.objective.value(x)
        records.append(StageRecord(step.name, value, bound, is_proved, solution.solver, stage.seconds, sense))
        is_proved = is_proved and step.name not in with_optima_apart

    warnings = tuple(
        f"The stage {name} has optima that lie apart, and the later stages were solved over only some of them."
        for name in with_optima_apart
    )
    return Found(x, records, done[0].solution, warnings=warnings, is_only_choice=done[0].face is not None)


def _first(run: Solving, attempt: Attempt, in_own_bounds: bool) -> Done:
    if in_own_bounds:
        export_first(run)
    solution = solve_stage(run, attempt)
    if in_own_bounds:
        note_first(run, solution)
    if solution.status == "infeasible":
        raise Infeasible
    if not solution.found:
        raise OutOfTime
    return done_with(attempt, run.steps[0], attempt.form, solution)


def export_first(run: Solving) -> None:
    """Write the first stage, which is one round's master if rows are generated."""
    round_ = len(run.log.rounds) + 1 if run.generating else None
    run.export.stage(run.compiled, run.steps[0], 0, round_)


def note_first(run: Run, solution: Solution) -> None:
    """Keep what a solve of the whole first stage has shown."""
    log = run.log
    sign = run.steps[0].objective.sign
    if solution.bound is not None and (log.bound is None or sign * solution.bound < sign * log.bound):
        log.bound = solution.bound
    if solution.found:
        log.last = solution
        if run.generating:
            log.rounds.append({"round": len(log.rounds) + 1, "bound": log.bound, "rows": 0, "exact": False})


def _later(run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None) -> Done:
    before = done[-1].solution
    if run.hurried and not done[-1].step.preliminary:
        value = attempt.objective.value(before.x)
        return Done(attempt.step, replace(before, status="feasible", value=value, bound=None, duals=None))

    attempt = replace(attempt, start=before.x)
    form, solution = solve_lexicographically(run, attempt, done, within, partial(solve_stage, run))
    step = run.steps[len(done)]  # an objective's own method may have changed it
    attempt = replace(attempt, step=step, form=form)
    if within is None and run.export.folder:
        kept = with_optima_kept(run, [stage.step for stage in done], before)
        run.export.stage(run.compiled, step, len(done), form=kept)
    return done_with(attempt, step, form, _mended(run, attempt, done, within, solution))


def _mended(
    run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None, solution: Solution
) -> Solution:
    """A later stage's solution, no worse than the point that it started from, and true to the earlier optima."""
    objective = attempt.objective
    at_start = objective.value(done[-1].solution.x)
    is_as_good = solution.found and objective.sign * (solution.value - at_start) >= 0
    if solution.status != "optimal" and not is_as_good:
        return replace(_on_same_integers(run, attempt, done, within), status="feasible", bound=solution.bound)
    if attempt.form.is_discrete and _is_linear(attempt, done):
        return without_leaks(run, attempt, done, within, solution)
    return solution


def _is_linear(attempt: Attempt, done: list[Done]) -> bool:
    """Whether, with the integers fixed, LPs settle the earlier stages, and the solver alone settles this one."""
    source = attempt.step.source
    if isinstance(source, Objective) and not source.separable:
        return False
    return not attempt.form.nonlinear_terms and not any(stage.step.objective.square for stage in done)


def _on_same_integers(run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None) -> Solution:
    """Time is up. What remains once the integers are fixed is quick, and worth having."""
    form = attempt.form
    objective = attempt.objective
    before = done[-1].solution
    if _is_linear(attempt, done):
        rest = as_lps(run, attempt, done, within, before.x)
    else:
        with run.clock.grace(LP_GRACE):
            rest = attempt.engine.solve(form.fixing(form.integer, before.x[form.integer]), objective)
    if rest is None or not rest.found:
        rest = before
    if any(np.isnan(term.at(rest.x)) for term in form.nonlinear_terms_in(objective)):
        raise OutOfTime
    return replace(rest, value=objective.value(rest.x), duals=None)
