"""Solving separate markets one after another, and putting their answers together.

Every objective is a sum over them, so the stages can be taken in each alone. Each then has its own scale, its own
proof and its own share of the time, and a rule gives way only in a market that needs it to.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, ObjectiveFunction, Solution
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Found, Infeasible
from optdsl.optimiser.attempts import Solving
from optdsl.optimiser.lexicographic_rows import with_optima_kept
from optdsl.optimiser.separation import Submarket
from optdsl.optimiser.stages import note_first
from optdsl.optimiser.time_limit import best_in_time
from optdsl.util.clock import OutOfTime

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
    cleared: dict[tuple[str, ...], Cleared]
    """By their orders, the markets that have cleared under the rules as they were before some gave way."""

    def of_market(self, market: Submarket, title: str) -> Solving:
        """A run of this market alone."""


def each_market(run: Separating, markets: Sequence[Submarket], whole: bool, count: int | None) -> Found:
    """Solve the first `count` stages. Unless `whole`, the markets are those of a narrowed program."""
    if whole:
        run.export.stage(run.compiled, run.steps[0], 0, len(run.log.rounds) + 1 if run.generating else None)
    # The small ones go first, so that the time which they leave goes to the large.
    turns = sorted(range(len(markets)), key=lambda k: markets[k].form.column_count)
    waiting = sum(market.form.column_count for market in markets)
    answers: dict[int, Cleared] = {}
    failure: Exception | None = None
    are_quick = False
    for turn, k in enumerate(turns, 1):
        market = markets[k]
        own = run.of_market(market, f"market {turn} of {len(markets)}")
        own.hurried = run.clock.overdue > _LATE
        share = min(_SHARE * market.form.column_count / waiting, 1)
        spare = run.clock.left - _TO_ANSWER * waiting
        waiting -= market.form.column_count
        started = run.clock.elapsed
        least = _TO_TRY if are_quick and not run.clock.interrupted else 0.0
        try:
            with run.clock.within(share * spare), run.clock.grace(least):
                answers[k] = _cleared(run, own, whole, count)
            are_quick = whole and run.clock.elapsed - started < _TO_TRY
        except (Infeasible, OutOfTime) as error:
            if not whole or run.generating:
                raise
            failure = failure if isinstance(failure, Infeasible) else error
    if failure:
        run.cleared.update({tuple(answer.run.order_ids): answer for answer in answers.values()})
        raise failure
    return _together(run, markets, [answers[k] for k in range(len(markets))], whole)


def _cleared(run: Separating, own: Solving, whole: bool, count: int | None) -> Cleared:
    if not whole:
        return Cleared(own, own.optimise(own.form, count))
    if run.generating or count is not None:
        return Cleared(own, own.optimise(None, count))
    if own.order_ids and (earlier := run.cleared.get(tuple(own.order_ids))):
        return _carried(earlier, own)
    return Cleared(own, best_in_time(own))


def _carried(earlier: Cleared, own: Solving) -> Cleared:
    """An answer under stricter rules, with values for the variables that the looser ones have added."""
    variables = earlier.run.compiled.variables
    shared = [column for column, variable in enumerate(variables) if own.compiled.has(variable)]
    form = own.form.fixing(own.columns(variables[column] for column in shared), earlier.found.x[shared])
    with own.clock.grace(GRACE):
        completed = own.engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
    if not completed.found:
        return Cleared(own, best_in_time(own))
    own.log.bound = earlier.run.log.bound
    return Cleared(own, replace(earlier.found, x=completed.x, first=None))


def _together(run: Separating, markets: Sequence[Submarket], answers: list[Cleared], whole: bool) -> Found:
    x = _scattered(run, markets, [answer.found.x for answer in answers])
    records = []
    for k, first in enumerate(answers[0].found.records):
        step = run.steps[k]
        if isinstance(step.source, Objective) and step.source._has_own_method:
            step = run.steps[k] = replace(
                step, objective=run.compiled.objective(step.component)
            )  # it may have set parameters
        own = [answer.found.records[k] for answer in answers]
        bounds = [answer.run.log.bound for answer in answers] if k == 0 and whole else [stage.bound for stage in own]
        value = step.objective.value(x)
        record = replace(
            first,
            value=value,
            bound=_bound(value, [stage.value for stage in own], bounds),
            proved=all(stage.proved for stage in own),
            seconds=sum(stage.seconds for stage in own),
            solver=next((stage.solver for stage in reversed(own) if stage.solver), ""),
        )
        records.append(record)

    first_stage = _first_stage(run, markets, [answer.found.first for answer in answers])
    if whole:
        note_first(run, first_stage or Solution("stopped", bound=records[0].bound))
        for position in range(1, len(records) if run.export.folder else 0):
            kept = with_optima_kept(run, run.steps[:position], Solution("feasible", x), 0.0, lambda: run.form)
            run.export.stage(run.compiled, run.steps[position], position, form=kept)
    warnings = dict.fromkeys(warning for answer in answers for warning in answer.found.warnings)
    return Found(x, records, first_stage, warnings=tuple(warnings))


def _first_stage(run: Solving, markets: Sequence[Submarket], firsts: list[Solution | None]) -> Solution | None:
    solutions = [solution for solution in firsts if solution is not None]
    if len(solutions) < len(markets):
        return None
    x = _scattered(run, markets, [solution.x for solution in solutions])
    origin = _scattered(run, markets, [solution.parts[0] for solution in solutions])
    change = _scattered(run, markets, [solution.parts[1] for solution in solutions])
    value = run.steps[0].objective.value(x)
    bound = _bound(value, [own.value for own in solutions], [own.bound for own in solutions])
    duals: Array | None = np.zeros(run.form.row_count)
    for market, solution in zip(markets, solutions):
        if duals is None or solution.duals is None:
            duals = None
        else:
            duals[market.rows] = solution.duals[: len(market.rows)]
    proved = all(solution.status == "optimal" for solution in solutions)
    return Solution("optimal" if proved else "feasible", x, value, bound, duals, solutions[0].solver, (origin, change))


def _bound(value: float, values: list[float], bounds: list[float | None]) -> float | None:
    """The whole value, plus what each market's bound leaves open."""
    gaps = [bound - own for own, bound in zip(values, bounds) if bound is not None]
    if len(gaps) == len(values):
        return value + math.fsum(gaps)
    return None


def _scattered(run: Solving, markets: Sequence[Submarket], points: list[Array]) -> Array:
    x = np.zeros(run.form.column_count)
    for market, point in zip(markets, points):
        x[market.columns[market.own]] = point[: len(market.columns)][market.own]
    return x
