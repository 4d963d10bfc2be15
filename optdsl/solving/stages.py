"""Each stage once, keeping the optima before it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError, SolverError
from optdsl.base.tolerances import DUST, FEASIBLE, NOISE
from optdsl.builder.export import Export
from optdsl.market.clearing import StageRecord
from optdsl.solvers.points import optimal_face
from optdsl.solvers.program import Array, Program, Solution
from optdsl.solving.keeping import keeping, ties_elsewhere
from optdsl.words.objective import Objective
from optdsl.words.rule import is_built_in, is_plain
from optdsl.words.run import Attempt, Found, Infeasible, Run, Step
from optdsl.words.search import Search

_SLACKS = (0.0, NOISE, DUST, 0.3 * FEASIBLE, 3 * FEASIBLE)
"""How far an earlier optimum may give, relative to its terms, when a solver cannot reproduce it to the last digit."""


class Solving(Run, Protocol):
    export: Export
    searches: Sequence[Search]
    """Those whose rules stand."""


class _Done(NamedTuple):
    step: Step
    solution: Solution
    seconds: float


def searches_for(run: Solving, step: Step) -> list[Search]:
    def is_for(search: Search) -> bool:
        return all(is_plain(step.source, kind) for kind in search.premises if issubclass(kind, Objective))

    # A search reasons from the linear rows alone.
    return [] if run.program.curves else list(filter(is_for, run.searches))


def attempt_of(run: Run, step: Step, program: Program) -> Attempt:
    return Attempt(run, step, program, run.engine.for_stage(step.name, getattr(step.source, "solver", None)))


def each_stage(
    run: Solving, within: Program | None, count: int | None, broken: Callable[[Array], bool]
) -> Found | None:
    """Nothing is returned if a stage's solution is `broken`, since the earlier optima may then be wrong."""
    done: list[_Done] = []
    memo: dict[str, object] = {}
    steps, warnings = run.steps[:count], []
    for position, step in enumerate(steps):
        started, start = time.perf_counter(), done[-1].solution.x if done else None
        attempt = replace(attempt_of(run, step, _within(run.program, within)), start=start, memo=memo)
        attempt = replace(attempt, last=step is steps[-1])
        solution = _later(run, attempt, done, within) if done else _first(run, attempt, within is None)
        done.append(_Done(run.steps[position], solution, time.perf_counter() - started))
        if broken(solution.x):
            return None
        if not attempt.last and step.goal.square and solution.status == "optimal":
            kept = keeping(run, [own.step for own in done[:-1]], solution.x, 0.0, lambda: _within(run.program, within))
            if ties_elsewhere(attempt.engine, kept, done[-1].step.goal, solution.x):
                warnings.append(step.name)
    x, records, proved = done[-1].solution.x, [], within is None
    for step, solution, seconds in done:
        bound, proved = solution.bound if proved else None, proved and solution.status == "optimal"
        sense: Literal["max", "min"] = "max" if step.goal.maximise else "min"
        records.append(StageRecord(step.name, step.goal.value(x), bound, proved, solution.solver, seconds, sense))
        proved = proved and step.name not in warnings
    caveat = "The stage {} has optima that lie apart, and the later stages were solved over only some of them."
    return Found(x, records, done[0].solution, warnings=tuple(map(caveat.format, warnings)))


def _within(program: Program, within: Program | None) -> Program:
    """The program as it is now, with its generated rows, in the bounds of one that was narrowed earlier."""
    if within is None:
        return program
    sides = ((name, getattr(within, name)) for name in ("lower", "upper", "row_lower", "row_upper"))
    return program.but(**{name: np.append(own, getattr(program, name)[len(own) :]) for name, own in sides})


def _solve(run: Solving, attempt: Attempt) -> Solution:
    step, solution = attempt.step, None
    if isinstance(step.source, Objective) and (solution := step.source.solve(attempt)) is not None:
        # Its method may have set parameters of its expression.
        place = next(k for k, own in enumerate(run.steps) if own.objective is step.objective)
        run.steps[place] = replace(step, goal=run.compiled.goal(step.objective))
    searches = searches_for(run, step) if solution is None else []
    start = _guessed(attempt, searches) if attempt.start is None else attempt.start
    for search in searches:
        if solution is None and (solution := search.solve(attempt)) is not None:
            solution = _vetted(search, solution, attempt)
    if solution is None:
        solution = attempt.engine.solve(attempt.program, step.goal, start=start, duals=attempt.start is None)
    if solution.status == "unbounded":
        raise InputError(f"the stage {step.name} is unbounded: a variable in its objective needs a bound")
    return solution


def _guessed(attempt: Attempt, searches: Sequence[Search]) -> Array | None:
    run, program = attempt.run, attempt.program
    for guess in filter(None, (list(search.guess(run.model)) for search in searches)):
        columns, values = run.columns(variable for variable, _ in guess), np.array([value for _, value in guess])
        inside = np.clip(values, program.lower[columns], program.upper[columns])
        if (found := attempt.engine.apart().solve(program.fixing(columns, inside), attempt.goal, nodes=200)).found:
            return found.x
    return None


def _vetted(search: Search, solution: Solution, attempt: Attempt) -> Solution:
    """A user's search proposes. The model decides whether its point holds, and whether it is the best."""
    if is_built_in(type(search).solve):
        return solution
    program, start = attempt.program, attempt.start
    if solution.found:
        rounded = np.clip(solution.x.round(), program.lower, program.upper)
        held = program.fixing(program.integer, rounded[program.integer])
        start = found.x if (found := attempt.engine.solve(held, attempt.goal)).found else start
    return attempt.engine.solve(program, attempt.goal, start=start, duals=attempt.start is None)


def _first(run: Solving, attempt: Attempt, whole: bool) -> Solution:
    log, sign = run.log, attempt.goal.sign
    if whole:
        run.export.stage(run.compiled, attempt.step, 0, len(log.rounds) + 1 if run.generating else None)
    solution = _solve(run, attempt)
    if solution.bound is not None and whole:
        log.bound = sign * min(sign * (solution.bound if log.bound is None else log.bound), sign * solution.bound)
    if solution.status == "infeasible":
        raise Infeasible
    if not solution.found:
        raise OutOfTime
    if whole:
        log.last = solution
        if run.generating:
            log.rounds.append({"round": len(log.rounds) + 1, "bound": log.bound, "rows": 0, "exact": False})
    return solution


def _later(run: Solving, attempt: Attempt, done: list[_Done], within: Program | None) -> Solution:
    x, (first, lead, _) = done[-1].solution.x, done[0]
    for slack in _SLACKS:
        program = face = keeping(run, [own.step for own in done], x, slack, lambda: _within(run.program, within))
        if slack < DUST and lead.duals is not None and not first.goal.square and len(lead.x) == program.width:
            face = optimal_face(program, first.goal.costs(program.width), lead.x, lead.duals)
        try:
            solution = _solve(run, replace(attempt, program=face))
        except SolverError:
            if slack == _SLACKS[-1]:
                raise
            continue
        if solution.status != "infeasible":
            break
    else:
        raise SolverError(f"the solver {solution.solver} calls the stage {attempt.step.name} infeasible, but it is not")
    goal = (step := run.steps[len(done)]).goal
    if within is None:
        run.export.stage(run.compiled, step, len(done), program=program)
    if solution.status == "optimal" or (solution.found and goal.sign * (solution.value - goal.value(x)) >= 0):
        return solution
    # Out of time. What remains once the integers are fixed is quick, and worth having.
    with run.clock.grace(1.0):
        rest = attempt.engine.solve(program.fixing(program.integer, x[program.integer]), goal)
    x = rest.x if rest.found else x
    if any(np.isnan(curve.at(x)) for curve in program.curves_in(goal)):
        raise OutOfTime
    return Solution("feasible", x, goal.value(x), solution.bound, solver=rest.solver)
