"""Solving separate markets one after another, and putting their answers together.

Every objective is a sum over them, so the stages can be taken in each alone. Each then has its own scale, its own
proof and its own share of the time, and a rule is relaxed only in a market that needs it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NoReturn, Protocol

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, ObjectiveFunction, Solution
from optdsl.market.clearing import StageRecord
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Found, Infeasible
from optdsl.optimiser.attempts import Solving
from optdsl.optimiser.lexicographic_rows import with_optima_kept
from optdsl.optimiser.separation import Submarket
from optdsl.optimiser.stages import export_first, note_first
from optdsl.optimiser.time_limit import best_in_time
from optdsl.util.clock import Clock, OutOfTime

_SHARE = 3
"""A market may take so many times its share of the time that is left, since most need far less than theirs."""
_TO_ANSWER = 5e-5
"""Roughly the seconds, for each column, that a market needs to give any valid answer."""
_TO_TRY = 0.1
"""Seconds that a market has if the last one took less. A small one's proof is quicker than its fallback."""
_LATE = 0.5
"""Seconds past the deadline. Each market's last LPs are quick, but those of a whole day add up."""


@dataclass(frozen=True)
class Cleared:
    """A market's answer, in a run of its own."""

    run: Solving
    found: Found


class Separating(Solving, Protocol):
    """A run that can be split into markets."""

    cleared: dict[tuple[str, ...], Cleared]
    """By their orders, the markets that have cleared under the rules as they were before some were relaxed."""

    def of_market(self, market: Submarket, title: str) -> Solving:
        """A run of this market alone."""


def each_market(run: Separating, markets: Sequence[Submarket], in_own_bounds: bool, count: int | None) -> Found:
    """Solve the first `count` stages. Unless `in_own_bounds`, the markets are those of a narrowed form."""
    if in_own_bounds:
        export_first(run)
    # The small ones go first, so that the time which they leave goes to the large.
    turns = sorted(range(len(markets)), key=lambda place: markets[place].form.column_count)
    columns_waiting = sum(market.form.column_count for market in markets)
    answers: dict[int, Cleared] = {}
    failures: list[Exception] = []
    are_quick = False
    for turn, place in enumerate(turns, 1):
        market = markets[place]
        market_run = run.of_market(market, f"market {turn} of {len(markets)}")
        market_run.hurried = run.clock.overdue > _LATE
        started = run.clock.elapsed
        try:
            with _time_for(run.clock, market.form.column_count, columns_waiting, are_quick):
                answers[place] = _clear_market(run, market_run, in_own_bounds, count)
            are_quick = in_own_bounds and run.clock.elapsed - started < _TO_TRY
        except (Infeasible, OutOfTime) as error:
            if not in_own_bounds or run.generating:
                raise
            failures.append(error)
        columns_waiting -= market.form.column_count

    if failures:
        _give_up(run, answers.values(), failures)
    return _put_together(run, markets, [answers[place] for place in range(len(markets))], in_own_bounds)


@contextmanager
def _time_for(clock: Clock, columns: int, columns_waiting: int, are_quick: bool) -> Iterator[None]:
    """One market's share of the time, less what those that are waiting need for any answer at all."""
    share = min(_SHARE * columns / columns_waiting, 1)
    spare = clock.left - _TO_ANSWER * columns_waiting
    least = _TO_TRY if are_quick and not clock.interrupted else 0.0
    with clock.within(share * spare), clock.grace(least):
        yield


def _give_up(run: Separating, answers: Iterable[Cleared], failures: list[Exception]) -> NoReturn:
    """The markets that have cleared are kept, so that they need not be solved again under looser rules."""
    for answer in answers:
        run.cleared[tuple(answer.run.order_ids)] = answer
    for failure in failures:
        if isinstance(failure, Infeasible):
            raise failure
    raise failures[-1]


def _clear_market(run: Separating, market_run: Solving, in_own_bounds: bool, count: int | None) -> Cleared:
    if not in_own_bounds:
        return Cleared(market_run, market_run.optimise(market_run.form, count))
    if run.generating or count is not None:
        return Cleared(market_run, market_run.optimise(None, count))
    earlier = run.cleared.get(tuple(market_run.order_ids))
    if market_run.order_ids and earlier:
        return _carried_over(earlier, market_run)
    return Cleared(market_run, best_in_time(market_run))


def _carried_over(earlier: Cleared, run: Solving) -> Cleared:
    """An answer under stricter rules, with values for the variables that the looser ones have added."""
    variables = earlier.run.compiled.variables
    shared = [column for column, variable in enumerate(variables) if run.compiled.has(variable)]
    form = run.form.fixing(run.columns(variables[column] for column in shared), earlier.found.x[shared])
    with run.clock.grace(GRACE):
        completed = run.engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
    if not completed.found:
        return Cleared(run, best_in_time(run))
    run.log.bound = earlier.run.log.bound
    return Cleared(run, replace(earlier.found, x=completed.x, first=None))


def _put_together(run: Separating, markets: Sequence[Submarket], answers: list[Cleared], in_own_bounds: bool) -> Found:
    x = _scattered(run, markets, [answer.found.x for answer in answers])
    stage_count = len(answers[0].found.records)
    records = [_summed_stage(run, answers, position, x, in_own_bounds) for position in range(stage_count)]
    first_stage = _first_stage(run, markets, [answer.found.first for answer in answers])
    if in_own_bounds:
        note_first(run, first_stage or Solution("stopped", bound=records[0].bound))
    if in_own_bounds and run.export.folder:
        for position in range(1, stage_count):
            kept = with_optima_kept(run, run.steps[:position], Solution("feasible", x))
            run.export.stage(run.compiled, run.steps[position], position, form=kept)

    warnings: list[str] = []
    for answer in answers:
        warnings += answer.found.warnings
    return Found(x, records, first_stage, warnings=tuple(dict.fromkeys(warnings)))


def _summed_stage(run: Solving, answers: list[Cleared], position: int, x: Array, in_own_bounds: bool) -> StageRecord:
    """One stage's record for all the markets."""
    step = run.steps[position]
    if isinstance(step.source, Objective) and step.source._has_own_method:
        # It may have set parameters of its expression.
        step = replace(step, objective=run.compiled.objective(step.component))
        run.steps[position] = step

    records = [answer.found.records[position] for answer in answers]
    if position == 0 and in_own_bounds:
        bounds = [answer.run.log.bound for answer in answers]
    else:
        bounds = [record.bound for record in records]
    solvers = [record.solver for record in records if record.solver]
    value = step.objective.value(x)
    return replace(
        records[0],
        value=value,
        bound=_summed_bound(value, [record.value for record in records], bounds),
        proved=all(record.proved for record in records),
        seconds=sum(record.seconds for record in records),
        solver=solvers[-1] if solvers else "",
    )


def _first_stage(run: Solving, markets: Sequence[Submarket], firsts: list[Solution | None]) -> Solution | None:
    """The first stage's solution for all the markets, if each has its own."""
    solutions = [solution for solution in firsts if solution is not None]
    if len(solutions) < len(markets):
        return None
    x = _scattered(run, markets, [solution.x for solution in solutions])
    origins, changes = zip(*(solution.parts for solution in solutions))
    value = run.steps[0].objective.value(x)
    values = [solution.value for solution in solutions]
    is_proved = all(solution.status == "optimal" for solution in solutions)
    return Solution(
        "optimal" if is_proved else "feasible",
        x,
        value,
        bound=_summed_bound(value, values, [solution.bound for solution in solutions]),
        duals=_scattered_duals(run, markets, solutions),
        solver=solutions[0].solver,
        split=(_scattered(run, markets, origins), _scattered(run, markets, changes)),
    )


def _summed_bound(value: float, values: list[float], bounds: list[float | None]) -> float | None:
    """The whole value, plus what each market's bound leaves open."""
    gaps = []
    for market_value, bound in zip(values, bounds):
        if bound is None:
            return None
        gaps.append(bound - market_value)
    return value + math.fsum(gaps)


def _scattered(run: Solving, markets: Sequence[Submarket], points: Sequence[Array]) -> Array:
    """One point of the whole form, from one of each market's."""
    x = np.zeros(run.form.column_count)
    for market, point in zip(markets, points):
        x[market.columns[market.exclusive]] = point[: len(market.columns)][market.exclusive]
    return x


def _scattered_duals(run: Solving, markets: Sequence[Submarket], solutions: list[Solution]) -> Array | None:
    duals = np.zeros(run.form.row_count)
    for market, solution in zip(markets, solutions):
        if solution.duals is None:
            return None
        duals[market.rows] = solution.duals[: len(market.rows)]
    return duals
