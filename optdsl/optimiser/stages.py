"""Each stage once, keeping the optima before it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.market.clearing import StageRecord
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Attempt, Found, Infeasible, Run
from optdsl.optimiser.attempts import Solving, attempt_of, rough_if_narrow, solve_stage
from optdsl.optimiser.faces import Done, done_with, narrowed, solve_lexicographically
from optdsl.optimiser.leaks import as_lps, without_leaks
from optdsl.optimiser.lexicographic_rows import ties_elsewhere, with_optima_kept
from optdsl.optimiser.only_choice import on_only_choice
from optdsl.util.clock import OutOfTime


def each_stage(
    run: Solving, within: MatrixForm | None, count: int | None, broken: Callable[[Array], bool]
) -> Found | None:
    """Nothing is returned if a stage's solution is `broken`, since the earlier optima may then be wrong."""
    done: list[Done] = []
    memo: dict[str, object] = {}
    steps = run.steps[:count]
    warnings = []
    for step in steps:
        started = time.perf_counter()
        attempt = rough_if_narrow(attempt_of(run, step, narrowed(run.form, within)))
        attempt = replace(attempt, start=done[-1].solution.x if done else None, memo=memo, last=step is steps[-1])
        if len(done) == 1 and within is None:
            done[0] = on_only_choice(run, done[0])
        stage = _later(run, attempt, done, within) if done else _first(run, attempt, within is None)
        done.append(stage._replace(seconds=time.perf_counter() - started))
        solution = stage.solution
        if (attempt.last or not step.preliminary) and broken(solution.x):
            return None
        if not attempt.last and step.objective.square and solution.status == "optimal":
            kept = with_optima_kept(
                run, [own.step for own in done[:-1]], solution, 0.0, lambda: narrowed(run.form, within)
            )
            if ties_elsewhere(attempt.engine, kept, stage.step.objective, solution.x):
                warnings.append(step.name)
    x = done[-1].solution.x
    records = []
    proved = within is None
    for step, solution, seconds, *_ in done:
        bound = solution.bound if proved else None
        proved = proved and solution.status == "optimal"
        sense: Literal["max", "min"] = "max" if step.objective.maximise else "min"
        records.append(StageRecord(step.name, step.objective.value(x), bound, proved, solution.solver, seconds, sense))
        proved = proved and step.name not in warnings
    caveat = "The stage {} has optima that lie apart, and the later stages were solved over only some of them."
    return Found(
        x,
        records,
        done[0].solution,
        warnings=tuple(map(caveat.format, warnings)),
        is_only_choice=done[0].face is not None,
    )


def _first(run: Solving, attempt: Attempt, whole: bool) -> Done:
    if whole:
        run.export.stage(run.compiled, attempt.step, 0, len(run.log.rounds) + 1 if run.generating else None)
    solution = solve_stage(run, attempt)
    if whole:
        note_first(run, solution)
    if solution.status == "infeasible":
        raise Infeasible
    if not solution.found:
        raise OutOfTime
    return done_with(attempt, run.steps[0], attempt.form, solution)


def note_first(run: Run, solution: Solution) -> None:
    """Keep what a solve of the whole first stage has shown."""
    log = run.log
    sign = run.steps[0].objective.sign
    if solution.bound is not None:
        log.bound = sign * min(sign * (solution.bound if log.bound is None else log.bound), sign * solution.bound)
    if solution.found:
        log.last = solution
        if run.generating:
            log.rounds.append({"round": len(log.rounds) + 1, "bound": log.bound, "rows": 0, "exact": False})


def _later(run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None) -> Done:
    before = done[-1].solution
    if run.hurried and not done[-1].step.preliminary:
        value = attempt.objective.value(before.x)
        return Done(attempt.step, replace(before, status="feasible", value=value, bound=None, duals=None))
    form, solution = solve_lexicographically(run, attempt, done, within, lambda own: solve_stage(run, own))
    step = run.steps[len(done)]
    attempt = replace(attempt, step=step, form=form)
    if within is None and run.export.folder:
        kept = with_optima_kept(run, [own.step for own in done], before, 0.0, lambda: run.form)
        run.export.stage(run.compiled, step, len(done), form=kept)

    as_good = solution.found and step.objective.sign * (solution.value - step.objective.value(before.x)) >= 0
    if solution.status != "optimal" and not as_good:
        solution = replace(_on_same_integers(run, attempt, done, within), status="feasible", bound=solution.bound)
    elif form.is_discrete and _is_linear(attempt, done):
        solution = without_leaks(run, attempt, done, within, solution)
    return done_with(attempt, step, form, solution)


def _is_linear(attempt: Attempt, done: list[Done]) -> bool:
    """Whether, with the integers fixed, LPs settle the earlier stages, and the solver alone settles this one."""
    source = attempt.step.source
    own_method = isinstance(source, Objective) and not source.separable
    return not (attempt.form.nonlinear_terms or own_method or any(own.step.objective.square for own in done))


def _on_same_integers(run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None) -> Solution:
    """Time is up. What remains once the integers are fixed is quick, and worth having."""
    form = attempt.form
    objective = attempt.objective
    before = done[-1].solution
    if _is_linear(attempt, done):
        rest = as_lps(run, attempt, done, within, before.x) or before
    else:
        with run.clock.grace(1.0):
            rest = attempt.engine.solve(form.fixing(form.integer, before.x[form.integer]), objective)
    rest = rest if rest.found else before
    if any(np.isnan(nonlinear_term.at(rest.x)) for nonlinear_term in form.nonlinear_terms_in(objective)):
        raise OutOfTime
    return replace(rest, value=objective.value(rest.x), duals=None)
