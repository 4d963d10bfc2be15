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

from optdsl.backends.points import optimal_face, reduced_goal
from optdsl.backends.program import Array, Goal, Program, Solution
from optdsl.model.words.run import Attempt, Run, Step
from optdsl.optimiser.attempts import Solving, with_tighter_bounds
from optdsl.optimiser.lexicographic_rows import keeping
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, FLOAT, NEGLIGIBLE, NOISE

_SLACKS = (0.0, NOISE, DUST, 0.3 * FEASIBLE, 3 * FEASIBLE)
"""How far an earlier optimum may give, relative to its terms, when a solver cannot reproduce it to the last digit."""
_MANY_LOTS = 1000


class Done(NamedTuple):
    step: Step
    solution: Solution
    seconds: float = 0.0
    face: Program | None = None
    """After an LP with duals: the bounds and sides that all of its optima share."""
    kept: Step | None = None
    """After a MILP: the stage with an objective that is the same on every solution, and makes a better row."""


def narrowed(program: Program, within: Program | None) -> Program:
    """The program as it is now, with its generated rows, in the bounds of one that was narrowed earlier."""
    if within is None:
        return program
    sides = ((name, getattr(within, name)) for name in ("lower", "upper", "row_lower", "row_upper"))
    return program.but(**{name: np.append(own, getattr(program, name)[len(own) :]) for name, own in sides})


def done_with(attempt: Attempt, step: Step, program: Program, solution: Solution) -> Done:
    """A solved stage, with what the later ones need to keep its optimum."""
    if attempt.last or step.goal.square or program.curves:
        return Done(step, solution)
    if program.is_discrete:
        return Done(step, solution, kept=replace(step, goal=_reduced(attempt, step.goal, program, solution.x)))
    priced = solution
    if solution.status == "optimal" and not attempt.engine.config.entry(solution.solver).duals:
        with suppress(SolverError), attempt.run.clock.grace(1.0):
            priced = attempt.engine.with_duals().solve(program, step.goal, duals=True)
    if priced.duals is None or priced.status != "optimal":
        return Done(step, solution)
    precision = attempt.engine.precision(priced.solver)
    return Done(step, solution, face=optimal_face(program, step.goal, priced, precision))


def _reduced(attempt: Attempt, goal: Goal, program: Program, x: Array) -> Goal:
    """An objective in reduced costs, where a row on its own costs would be a small difference of large sums."""
    costs = np.abs(goal.costs(program.width))
    alike = len(np.unique(costs[costs > 0])) < 2
    lots = program.sizes()[program.integer].max() > _MANY_LOTS
    if alike or costs[program.integer].any() or not (lots or attempt.engine.refines):
        return goal
    program = with_tighter_bounds(replace(attempt, program=program)).program
    with suppress(SolverError), attempt.run.clock.grace(1.0):
        relaxed = attempt.engine.with_duals().solve(program.relaxed(), goal, duals=True)
        if relaxed.duals is not None:
            reduced = reduced_goal(program, goal, relaxed.duals, attempt.engine.precision(relaxed.solver))
            if reduced.magnitude(x) <= goal.magnitude(x):
                return reduced
            return goal
    return goal


def keeping_optima(
    run: Solving, attempt: Attempt, done: list[Done], within: Program | None, solve: Callable[[Attempt], Solution]
) -> tuple[Program, Solution]:
    """Solve a stage on the earlier ones' optimal face, and give them slack only if the solver cannot do without."""
    before = done[-1].solution
    face = next((own.face for own in reversed(done) if own.face is not None), within)
    if all(own.face is not None for own in done) and attempt.engine.precision(before.solver) <= NOISE:
        program = narrowed(run.program, face)
        with suppress(SolverError):
            solution = solve(replace(attempt, program=program))
            if solution.status == "optimal" and not is_worse(attempt, done, solution):
                return program, solution
    for slack in _SLACKS:
        bounds = face if slack < DUST else within
        program = keeping(run, [own.kept or own.step for own in done], before, slack, partial(_current, run, bounds))
        try:
            solution = solve(replace(attempt, program=program))
        except SolverError:
            if slack == _SLACKS[-1]:
                raise
            continue
        if solution.status != "infeasible":
            return program, solution
    raise SolverError(f"the solver {solution.solver} calls the stage {attempt.step.name} infeasible, but it is not")


def _current(run: Run, within: Program | None) -> Program:
    return narrowed(run.program, within)


def is_worse(attempt: Attempt, done: list[Done], solution: Solution) -> bool:
    """Whether the first earlier stage in which it differs from the solution so far is worse."""
    before = done[-1].solution
    precision = attempt.engine.precision(solution.solver)
    for own in done:
        goal = own.step.goal
        least_term = _least_term(goal, attempt.run.program)
        gain = goal.gain(solution, before, precision)
        if abs(gain) > NEGLIGIBLE * least_term / 10:
            return gain < 0
        if attempt.engine.precision(own.solution.solver) <= NOISE:
            # What is noise beside a very large order may be the whole of a small one.
            gain = goal.gain(solution, before, 2 * FLOAT)
            if abs(gain) > least_term / 100:
                return gain < 0
    return False


def slightest(goal: Goal, program: Program) -> float:
    """A change in the objective that is far less than any one column can make."""
    if goal.square:
        return 0.0
    return NEGLIGIBLE * _least_term(goal, program)


def _least_term(goal: Goal, program: Program) -> float:
    terms = np.abs(goal.costs(program.width)) * program.sizes()
    return float(terms[terms > 0].min(initial=np.inf))
