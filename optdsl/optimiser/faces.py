"""Holding a stage to the optima before it.

After an LP that is its optimal face: bounds and sides, which have no tolerance to spend. After a MILP it is a row.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.points import optimal_face, reduced_objective
from optdsl.model.words.run import Attempt, Run, Step
from optdsl.optimiser.attempts import Solving, with_tighter_bounds
from optdsl.optimiser.lexicographic_rows import with_optima_kept
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, FLOAT, NEGLIGIBLE, NOISE

_SLACKS = (0.0, NOISE, DUST, 0.3 * FEASIBLE, 3 * FEASIBLE)
"""How far an earlier optimum may give, relative to its terms, when a solver cannot reproduce it to the last digit."""
_MANY_LOTS = 1000


class Done(NamedTuple):
    step: Step
    solution: Solution
    seconds: float = 0.0
    face: MatrixForm | None = None
    """After an LP with duals: the bounds and sides that all of its optima share."""
    kept: Step | None = None
    """After a MILP: the stage with an objective that is the same on every solution, and makes a better row."""


def narrowed(form: MatrixForm, within: MatrixForm | None) -> MatrixForm:
    """The program as it is now, with its generated rows, in the bounds of one that was narrowed earlier."""
    if within is None:
        return form
    sides = ((name, getattr(within, name)) for name in ("lower", "upper", "row_lower", "row_upper"))
    return form.but(**{name: np.append(own, getattr(form, name)[len(own) :]) for name, own in sides})


def done_with(attempt: Attempt, step: Step, form: MatrixForm, solution: Solution) -> Done:
    """A solved stage, with what the later ones need to keep its optimum."""
    if attempt.last or step.objective.square or form.nonlinear_terms:
        return Done(step, solution)
    if form.is_discrete:
        return Done(step, solution, kept=replace(step, objective=_reduced(attempt, step.objective, form, solution.x)))
    priced = solution
    if solution.status == "optimal" and not attempt.engine.config.entry(solution.solver).duals:
        with suppress(SolverError), attempt.run.clock.grace(1.0):
            priced = attempt.engine.with_duals().solve(form, step.objective, duals=True)
    if priced.duals is None or priced.status != "optimal":
        return Done(step, solution)
    precision = attempt.engine.precision(priced.solver)
    return Done(step, solution, face=optimal_face(form, step.objective, priced, precision))


def _reduced(attempt: Attempt, objective: ObjectiveFunction, form: MatrixForm, x: Array) -> ObjectiveFunction:
    """An objective in reduced costs, where a row on its own costs would be a small difference of large sums."""
    costs = np.abs(objective.costs(form.column_count))
    alike = len(np.unique(costs[costs > 0])) < 2
    lots = form.sizes()[form.integer].max() > _MANY_LOTS
    if alike or costs[form.integer].any() or not (lots or attempt.engine.refines):
        return objective
    form = with_tighter_bounds(replace(attempt, form=form)).form
    with suppress(SolverError), attempt.run.clock.grace(1.0):
        relaxed = attempt.engine.with_duals().solve(form.relaxed(), objective, duals=True)
        if relaxed.duals is not None:
            reduced = reduced_objective(form, objective, relaxed.duals, attempt.engine.precision(relaxed.solver))
            if reduced.magnitude(x) <= objective.magnitude(x):
                return reduced
            return objective
    return objective


def solve_lexicographically(
    run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None, solve: Callable[[Attempt], Solution]
) -> tuple[MatrixForm, Solution]:
    """Solve a stage on the earlier ones' optimal face, and give them slack only if the solver cannot do without."""
    before = done[-1].solution
    face = next((own.face for own in reversed(done) if own.face is not None), within)
    if all(own.face is not None for own in done) and attempt.engine.precision(before.solver) <= NOISE:
        form = narrowed(run.form, face)
        with suppress(SolverError):
            solution = solve(replace(attempt, form=form))
            if solution.status == "optimal" and not is_worse(attempt, done, solution):
                return form, solution
    for slack in _SLACKS:
        bounds = face if slack < DUST else within
        form = with_optima_kept(
            run, [own.kept or own.step for own in done], before, slack, partial(_current, run, bounds)
        )
        try:
            solution = solve(replace(attempt, form=form))
        except SolverError:
            if slack == _SLACKS[-1]:
                raise
            continue
        if solution.status != "infeasible":
            return form, solution
    raise SolverError(f"the solver {solution.solver} calls the stage {attempt.step.name} infeasible, but it is not")


def _current(run: Run, within: MatrixForm | None) -> MatrixForm:
    return narrowed(run.form, within)


def is_worse(attempt: Attempt, done: list[Done], solution: Solution) -> bool:
    """Whether the first earlier stage in which it differs from the solution so far is worse."""
    before = done[-1].solution
    precision = attempt.engine.precision(solution.solver)
    for own in done:
        objective = own.step.objective
        least_term = _least_term(objective, attempt.run.form)
        gain = objective.gain(solution, before, precision)
        if abs(gain) > NEGLIGIBLE * least_term / 10:
            return gain < 0
        if attempt.engine.precision(own.solution.solver) <= NOISE:
            # What is noise beside a very large order may be the whole of a small one.
            gain = objective.gain(solution, before, 2 * FLOAT)
            if abs(gain) > least_term / 100:
                return gain < 0
    return False


def slightest(objective: ObjectiveFunction, form: MatrixForm) -> float:
    """A change in the objective that is far less than any one column can make."""
    if objective.square:
        return 0.0
    return NEGLIGIBLE * _least_term(objective, form)


def _least_term(objective: ObjectiveFunction, form: MatrixForm) -> float:
    terms = np.abs(objective.costs(form.column_count)) * form.sizes()
    return float(terms[terms > 0].min(initial=np.inf))
