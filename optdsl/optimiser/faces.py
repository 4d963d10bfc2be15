"""Holding a stage to the optima before it.

After an LP that is its optimal face: bounds and sides, which have no tolerance to spend. After a MILP it is a row.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.points import optimal_face, reduced_objective
from optdsl.model.words.run import Attempt, Step
from optdsl.optimiser.attempts import Solving, with_tighter_bounds
from optdsl.optimiser.lexicographic_rows import narrowed, with_optima_kept
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, FLOAT, NEGLIGIBLE, NOISE

_SLACKS = (0.0, NOISE, DUST, 0.3 * FEASIBLE, 3 * FEASIBLE)
"""How far an earlier optimum may give, relative to its terms, when a solver cannot reproduce it to the last digit."""
_MANY_LOTS = 1000
LP_GRACE = 1.0
"""Seconds past the limit for an LP that keeps an optimum."""


class Done(NamedTuple):
    """A solved stage, with what the later ones need to keep its optimum."""

    step: Step
    solution: Solution
    seconds: float = 0.0
    face: MatrixForm | None = None
    """After an LP with duals: the bounds and sides that all of its optima share."""
    kept: Step | None = None
    """After a MILP: the stage with an objective that is the same on every solution, and makes a better row."""


def done_with(attempt: Attempt, step: Step, form: MatrixForm, solution: Solution) -> Done:
    """Work out how the later stages are to keep this optimum."""
    if attempt.last or step.objective.square or form.nonlinear_terms:
        return Done(step, solution)
    if form.is_discrete:
        objective = _in_reduced_costs(attempt, step.objective, form, solution.x)
        return Done(step, solution, kept=replace(step, objective=objective))

    with_duals = solution
    if solution.status == "optimal" and not attempt.engine.config.entry(solution.solver).duals:
        with suppress(SolverError), attempt.run.clock.grace(LP_GRACE):
            with_duals = attempt.engine.with_duals().solve(form, step.objective, duals=True)
    if with_duals.duals is None or with_duals.status != "optimal":
        return Done(step, solution)
    precision = attempt.engine.precision(with_duals.solver)
    return Done(step, solution, face=optimal_face(form, step.objective, with_duals, precision))


def _in_reduced_costs(attempt: Attempt, objective: ObjectiveFunction, form: MatrixForm, x: Array) -> ObjectiveFunction:
    """An objective in reduced costs, where a row on its own costs would be a small difference of large sums."""
    costs = np.abs(objective.costs(form.column_count))
    are_all_alike = len(np.unique(costs[costs > 0])) < 2
    has_many_lots = form.sizes()[form.integer].max() > _MANY_LOTS
    if are_all_alike or costs[form.integer].any() or not (has_many_lots or attempt.engine.refines):
        return objective

    form = with_tighter_bounds(replace(attempt, form=form)).form
    with suppress(SolverError), attempt.run.clock.grace(LP_GRACE):
        relaxed = attempt.engine.with_duals().solve(form.relaxed(), objective, duals=True)
        if relaxed.duals is not None:
            reduced = reduced_objective(form, objective, relaxed.duals, attempt.engine.precision(relaxed.solver))
            if reduced.magnitude(x) <= objective.magnitude(x):
                return reduced
    return objective


def solve_lexicographically(
    run: Solving, attempt: Attempt, done: list[Done], within: MatrixForm | None, solve: Callable[[Attempt], Solution]
) -> tuple[MatrixForm, Solution]:
    """Solve a stage on the earlier ones' optimal face, and give them slack only if the solver cannot do without.

    It gives the form that was solved in the end, and its solution.
    """
    faces = [stage.face for stage in done if stage.face is not None]
    face = faces[-1] if faces else within
    is_exact = attempt.engine.precision(done[-1].solution.solver) <= NOISE
    if len(faces) == len(done) and is_exact:
        form = narrowed(run.form, face)
        with suppress(SolverError):
            solution = solve(replace(attempt, form=form))
            if solution.status == "optimal" and not is_worse(attempt, done, solution):
                return form, solution

    steps = [stage.kept or stage.step for stage in done]
    for slack in _SLACKS:
        bounds = face if slack < DUST else within
        form = with_optima_kept(run, steps, done[-1].solution, slack, bounds)
        try:
            solution = solve(replace(attempt, form=form))
        except SolverError:
            if slack == _SLACKS[-1]:
                raise
            continue
        if solution.status != "infeasible":
            return form, solution
    raise SolverError(f"the solver {solution.solver} calls the stage {attempt.step.name} infeasible, but it is not")


def is_worse(attempt: Attempt, done: list[Done], solution: Solution) -> bool:
    """Whether the first earlier stage in which it differs from the solution so far is worse."""
    before = done[-1].solution
    precision = attempt.engine.precision(solution.solver)
    for stage in done:
        objective = stage.step.objective
        least_term = _least_term(objective, attempt.run.form)
        gain = objective.gain(solution, before, precision)
        if abs(gain) > NEGLIGIBLE * least_term / 10:
            return gain < 0
        if attempt.engine.precision(stage.solution.solver) <= NOISE:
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
