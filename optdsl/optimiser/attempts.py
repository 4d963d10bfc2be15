"""Solving one stage: by its objective's own method, by a search, or by the solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from optdsl.backends.bound_tightening import tightened
from optdsl.backends.large_costs import usual_cost
from optdsl.backends.magnitudes import wide_grains
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.builder.export import Export
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import writes_like
from optdsl.model.words.run import Attempt, Run, Step
from optdsl.model.words.search import Search
from optdsl.util.errors import InputError

_NODES_TO_COMPLETE = 200


class Solving(Run, Protocol):
    """A run, with what only the optimiser needs of it."""

    export: Export
    searches: Sequence[Search]
    """Those whose rules stand."""
    cut_rows: Array
    """The rows of cuts, which the answer does not need."""
    hurried: bool
    """Whether it is so late that a valid answer must do, with no time spent on breaking its ties."""


def searches_for(run: Solving, step: Step) -> list[Search]:
    """The searches that may work on this stage."""
    if run.form.nonlinear_terms:  # a search reasons from the linear rows alone
        return []
    return [search for search in run.searches if _is_for(search, step)]


def _is_for(search: Search, step: Step) -> bool:
    objectives = [kind for kind in search.premises if issubclass(kind, Objective)]
    return all(writes_like(step.source, kind) for kind in objectives)


def attempt_of(run: Run, step: Step, form: MatrixForm) -> Attempt:
    """A stage on this form, with the solver that is configured for it."""
    return Attempt(run, step, form, run.engine.for_stage(step.name, step.solver))


def is_wide_or_nonlinear(form: MatrixForm, objective: ObjectiveFunction) -> bool:
    """Whether a problem is nonlinear or wide, and so cannot be handed to a solver as it is."""
    return bool(form.nonlinear_terms or usual_cost(form, objective) or wide_grains(form, objective))


def rough_unless_wide(attempt: Attempt) -> Attempt:
    """A MILP whose numbers are alike in size needs no refinement, in any of the many solves that a search makes."""
    if not attempt.form.is_discrete or is_wide_or_nonlinear(attempt.form, attempt.objective):
        return attempt
    return replace(attempt, engine=attempt.engine.rough())


def with_tighter_bounds(attempt: Attempt) -> Attempt:
    """A wide MILP with each large column cut down to what the others allow, after which it may not be wide."""
    form = attempt.form
    if not attempt.engine.refines or not form.is_discrete or form.nonlinear_terms:
        return attempt
    grains = wide_grains(form, attempt.objective)
    if grains is None:
        return attempt
    tight = tightened(form, grains.column)
    if tight is None:
        return attempt
    return rough_unless_wide(replace(attempt, form=tight))


def solve_stage(run: Solving, attempt: Attempt) -> Solution:
    step = attempt.step
    solution = None
    if isinstance(step.source, Objective):
        solution = step.source.solve(attempt)
        if solution is not None and not step.source.separable:
            # It may have set parameters of its expression.
            attempt.set_objective(run.compiled.objective(step.component))
    if solution is None:
        solution = _by_search_or_solver(run, with_tighter_bounds(attempt))
    if solution.status == "unbounded":
        raise InputError(f"the stage {step.name} is unbounded: a variable in its objective needs a bound")
    return solution


def _by_search_or_solver(run: Solving, attempt: Attempt) -> Solution:
    searches = searches_for(run, attempt.step)
    is_first = attempt.start is None
    start = _completed_guess(attempt, searches) if is_first else attempt.start
    for search in searches:
        solution = search._solve(attempt)
        if solution is not None:
            return solution
    # The first stage's duals may be prices, and those of any but the last give its optimal face.
    needs_duals = is_first or not attempt.last
    return attempt.engine.solve(attempt.form, attempt.objective, start=start, duals=needs_duals)


def _completed_guess(attempt: Attempt, searches: Sequence[Search]) -> Array | None:
    """The first guess for which the solver can soon find the other variables."""
    run = attempt.run
    form = attempt.form
    for search in searches:
        guess = list(search.guess(run.model))
        if not run.is_whole:
            guess = [(variable, value) for variable, value in guess if run.compiled.has(variable)]
        if not guess:
            continue
        columns = run.columns(variable for variable, _ in guess)
        values = np.array([value for _, value in guess])
        within_bounds = np.clip(values, form.lower[columns], form.upper[columns])
        guessed = form.fixing(columns, within_bounds)
        completed = attempt.engine.apart().solve(guessed, attempt.objective, nodes=_NODES_TO_COMPLETE)
        if completed.found:
            return completed.x
    return None
