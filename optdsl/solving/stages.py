"""Each stage once, keeping the optima before it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, Protocol

import numpy as np

from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError, SolverError
from optdsl.base.tolerances import DUST, FEASIBLE, NEGLIGIBLE, NOISE
from optdsl.builder.export import Export
from optdsl.market.clearing import StageRecord
from optdsl.solvers.clipping import usual_cost
from optdsl.solvers.magnitudes import wide_grains
from optdsl.solvers.points import optimal_face, reduced_goal
from optdsl.solvers.program import Array, Program, Solution
from optdsl.solvers.tightening import tightened
from optdsl.solving.keeping import keeping, ties_elsewhere
from optdsl.words.objective import Objective
from optdsl.words.rule import is_built_in, is_plain
from optdsl.words.run import Attempt, Found, Infeasible, Run, Step
from optdsl.words.search import Search

_SLACKS = (0.0, NOISE, DUST, 0.3 * FEASIBLE, 3 * FEASIBLE)
"""How far an earlier optimum may give, relative to its terms, when a solver cannot reproduce it to the last digit."""
_MOST_LEAKS = 8
_MANY_LOTS = 1000


class Solving(Run, Protocol):
    export: Export
    searches: Sequence[Search]
    """Those whose rules stand."""


class _Done(NamedTuple):
    step: Step
    solution: Solution
    seconds: float = 0.0
    face: Program | None = None
    """After an LP with duals: the bounds and sides that all of its optima share."""
    kept: Step | None = None
    """After a MILP: the stage with an objective that is the same on every solution, and makes a better row."""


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
    for step in steps:
        started = time.perf_counter()
        attempt = attempt_of(run, step, narrowed(run.program, within))
        attempt = replace(attempt, start=done[-1].solution.x if done else None, memo=memo, last=step is steps[-1])
        stage = _later(run, attempt, done, within) if done else _first(run, attempt, within is None)
        done.append(stage._replace(seconds=time.perf_counter() - started))
        solution = stage.solution
        if broken(solution.x):
            return None
        if not attempt.last and step.goal.square and solution.status == "optimal":
            kept = keeping(run, [own.step for own in done[:-1]], solution, 0.0, lambda: narrowed(run.program, within))
            if ties_elsewhere(attempt.engine, kept, stage.step.goal, solution.x):
                warnings.append(step.name)
    x, records, proved = done[-1].solution.x, [], within is None
    for step, solution, seconds, *_ in done:
        bound, proved = solution.bound if proved else None, proved and solution.status == "optimal"
        sense: Literal["max", "min"] = "max" if step.goal.maximise else "min"
        records.append(StageRecord(step.name, step.goal.value(x), bound, proved, solution.solver, seconds, sense))
        proved = proved and step.name not in warnings
    caveat = "The stage {} has optima that lie apart, and the later stages were solved over only some of them."
    return Found(x, records, done[0].solution, warnings=tuple(map(caveat.format, warnings)))


def narrowed(program: Program, within: Program | None) -> Program:
    """The program as it is now, with its generated rows, in the bounds of one that was narrowed earlier."""
    if within is None:
        return program
    sides = ((name, getattr(within, name)) for name in ("lower", "upper", "row_lower", "row_upper"))
    return program.but(**{name: np.append(own, getattr(program, name)[len(own) :]) for name, own in sides})


def _solve(run: Solving, attempt: Attempt) -> Solution:
    step, solution = attempt.step, None
    searched = _for_searches(attempt)
    if isinstance(step.source, Objective):
        solution = step.source.solve(
            replace(attempt, engine=searched.engine) if searched.program is attempt.program else attempt
        )
        if solution is not None and not step.source.separable:
            attempt.set_goal(run.compiled.goal(step.objective))  # it may have set parameters of its expression
    searches = searches_for(run, step) if solution is None else []
    start = _guessed(searched, searches) if attempt.start is None else attempt.start
    for search in searches:
        if solution is None and (solution := search.solve(searched)) is not None:
            solution = _vetted(search, solution, searched)
    if solution is None:
        wanted = attempt.start is None or not attempt.last
        solution = searched.engine.solve(searched.program, step.goal, start=start, duals=wanted)
    if solution.status == "unbounded":
        raise InputError(f"the stage {step.name} is unbounded: a variable in its objective needs a bound")
    return solution


def _for_searches(attempt: Attempt) -> Attempt:
    """A MILP with each large column cut down to what the others allow, and a rough engine if it is then not wide."""
    program, goal = attempt.program, attempt.goal
    if not program.is_discrete or program.curves:
        return attempt
    grains = wide_grains(program, goal)
    if grains is not None and (tight := tightened(program, grains.column)) is not None:
        program = tight
        grains = wide_grains(program, goal)
    plain = grains is None and usual_cost(program, goal) is None
    return replace(attempt, program=program, engine=attempt.engine.rough() if plain else attempt.engine)


def _guessed(attempt: Attempt, searches: Sequence[Search]) -> Array | None:
    run, program = attempt.run, attempt.program
    for search in searches:
        guess = [pair for pair in search.guess(run.model) if run.is_whole or run.compiled.has(pair[0])]
        if not guess:
            continue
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


def _first(run: Solving, attempt: Attempt, whole: bool) -> _Done:
    if whole:
        run.export.stage(run.compiled, attempt.step, 0, len(run.log.rounds) + 1 if run.generating else None)
    solution = _solve(run, attempt)
    if whole:
        note_first(run, solution)
    if solution.status == "infeasible":
        raise Infeasible
    if not solution.found:
        raise OutOfTime
    return _done(attempt, run.steps[0], attempt.program, solution)


def note_first(run: Run, solution: Solution) -> None:
    """Keep what a solve of the whole first stage has shown."""
    log, sign = run.log, run.steps[0].goal.sign
    if solution.bound is not None:
        log.bound = sign * min(sign * (solution.bound if log.bound is None else log.bound), sign * solution.bound)
    if solution.found:
        log.last = solution
        if run.generating:
            log.rounds.append({"round": len(log.rounds) + 1, "bound": log.bound, "rows": 0, "exact": False})


def _done(attempt: Attempt, step: Step, program: Program, solution: Solution) -> _Done:
    if attempt.last or step.goal.square or program.curves:
        return _Done(step, solution)
    if program.is_discrete:
        return _Done(step, solution, kept=replace(step, goal=_reduced(attempt, step.goal, program, solution.x)))
    if solution.duals is None or solution.status != "optimal":
        return _Done(step, solution)
    return _Done(
        step, solution, face=optimal_face(program, step.goal, solution, attempt.engine.precision(solution.solver))
    )


def _reduced(attempt: Attempt, goal: Goal, program: Program, x: Array) -> Goal:
    """An objective in reduced costs, where a row on its own costs would be a small difference of large sums."""
    costs = np.abs(goal.costs(program.width))
    alike = len(np.unique(costs[costs > 0])) < 2
    lots = program.sizes()[program.integer].max() > _MANY_LOTS
    if alike or costs[program.integer].any() or not (lots or wide_grains(program, goal)):
        return goal
    program = _for_searches(replace(attempt, program=program)).program
    with suppress(SolverError), attempt.run.clock.grace(1.0):
        relaxed = attempt.engine.apart().solve(program.relaxed(), goal, duals=True)
        if relaxed.duals is not None:
            reduced = reduced_goal(program, goal, relaxed.duals, attempt.engine.precision(relaxed.solver))
            return reduced if reduced.magnitude(x) <= goal.magnitude(x) else goal
    return goal


def _later(run: Solving, attempt: Attempt, done: list[_Done], within: Program | None) -> _Done:
    before = done[-1].solution
    program, solution = _keeping_optima(run, attempt, done, within, lambda own: _solve(run, own))
    step = run.steps[len(done)]
    goal = step.goal
    if within is None and run.export.folder:
        kept = keeping(run, [own.step for own in done], before, 0.0, lambda: run.program)
        run.export.stage(run.compiled, step, len(done), program=kept)

    if solution.status != "optimal" and not (
        solution.found and goal.sign * (solution.value - goal.value(before.x)) >= 0
    ):
        # Out of time. What remains once the integers are fixed is quick, and worth having.
        with run.clock.grace(1.0):
            rest = attempt.engine.solve(program.fixing(program.integer, before.x[program.integer]), goal)
        rest = rest if rest.found else replace(before, solver=rest.solver)
        if any(np.isnan(curve.at(rest.x)) for curve in program.curves_in(goal)):
            raise OutOfTime
        solution = replace(rest, status="feasible", value=goal.value(rest.x), bound=solution.bound, duals=None)
    if program.is_discrete:
        solution = _without_leaks(run, replace(attempt, step=step, program=program), done, within, solution)
    return _done(attempt, step, program, solution)


def _keeping_optima(
    run: Solving, attempt: Attempt, done: list[_Done], within: Program | None, solve: Callable[[Attempt], Solution]
) -> tuple[Program, Solution]:
    """Solve a stage on the earlier ones' optimal face, and give them slack only if the solver cannot do without."""
    before = done[-1].solution
    face = next((own.face for own in reversed(done) if own.face is not None), within)
    if all(own.face is not None for own in done) and attempt.engine.precision(before.solver) <= NOISE:
        program = narrowed(run.program, face)
        with suppress(SolverError):
            solution = solve(replace(attempt, program=program))
            if solution.status == "optimal" and not _is_worse(attempt, done, solution):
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


def _without_leaks(
    run: Solving, attempt: Attempt, done: list[_Done], within: Program | None, solution: Solution
) -> Solution:
    """A MILP keeps an earlier optimum by a row, and spends that row's tolerance on the stage that it is solving.

    So its integers are fixed, and the stages are solved again as LPs. If that shows that the integers themselves cost
    an earlier stage something, they are ruled out.
    """
    program, goal, before = attempt.program, attempt.goal, done[-1].solution
    source = attempt.step.source
    own_method = isinstance(source, Objective) and not source.separable
    if program.curves or own_method or any(own.step.goal.square for own in done):
        return solution

    costed = np.any([own.step.goal.costs(program.width) != 0 for own in done], axis=0)
    if np.array_equal(solution.x[costed], before.x[costed]):
        return solution

    open_ = np.flatnonzero(program.integer & (program.lower < program.upper))
    precision = attempt.engine.precision(solution.solver)
    best = replace(before, value=goal.value(before.x), duals=None)
    for _ in range(_MOST_LEAKS):
        exact = _as_lps(run, [*(own.step for own in done), attempt.step], within, solution.x)
        if exact is not None and not _is_worse(attempt, done, exact) and goal.gain(exact, best, precision) >= 0:
            best = exact
        if goal.gain(solution, best, precision) <= slightest(goal, run.program):
            bound = None if solution.bound is None else goal.sign * max(goal.sign * solution.bound, goal.sign * best.value)
            return replace(solution, x=best.x, split=best.split, value=best.value, bound=bound)
        if solution.status != "optimal" or not np.isfinite(program.upper[open_] - program.lower[open_]).all():
            break
        program = program.excluding(open_, solution.x[open_])
        solution = _cut_to(attempt.engine.solve(program, goal), len(before.x))
        if solution.status == "infeasible":
            return replace(best, status="optimal", bound=best.value)
        if not solution.found:
            break
    return replace(best, status="feasible", bound=solution.bound)


def slightest(goal: Goal, program: Program) -> float:
    """A change in the objective that is far less than any one column can make."""
    terms = np.abs(goal.costs(program.width)) * program.sizes()
    return NEGLIGIBLE * float(terms[terms > 0].min(initial=np.inf))


def _cut_to(solution: Solution, width: int) -> Solution:
    origin, change = solution.parts
    return replace(solution, x=solution.x[:width], split=(origin[:width], change[:width]))


def _is_worse(attempt: Attempt, done: list[_Done], solution: Solution) -> bool:
    """Whether the first earlier stage in which it differs from the solution so far is worse."""
    precision = attempt.engine.precision(solution.solver)
    for own in done:
        goal = own.step.goal
        gain = goal.gain(solution, done[-1].solution, precision)
        if abs(gain) > slightest(goal, attempt.run.program) / 10:
            return gain < 0
    return False


def _as_lps(run: Solving, steps: list[Step], within: Program | None, x: Array) -> Solution | None:
    """The best point with the integers as at x, each stage on the optimal face of the one before."""
    program = narrowed(run.program, within)
    fixed = program.fixing(program.integer, x[program.integer])
    engine = run.engine.apart()
    done: list[_Done] = []

    def solve(attempt: Attempt) -> Solution:
        return attempt.engine.solve(attempt.program, attempt.goal, duals=not attempt.last)

    for step in steps:
        stage_engine = engine.for_stage(step.name, getattr(step.source, "solver", None))
        attempt = Attempt(run, step, fixed, stage_engine, last=step is steps[-1])
        with run.clock.grace(1.0):
            program, solution = _keeping_optima(run, attempt, done, fixed, solve) if done else (fixed, solve(attempt))
        if solution.status != "optimal":
            return None
        done.append(_done(attempt, step, program, solution))
    return done[-1].solution
