"""From a model to a checked result."""

from __future__ import annotations

import contextlib
import difflib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from optdsl.audit.common import order_faults
from optdsl.base.clock import Clock, OutOfTime
from optdsl.base.errors import AuditError, InfeasibleError, SolverError
from optdsl.base.numbers import show, tidy
from optdsl.base.output import PathLike
from optdsl.blocks.rules import Rule
from optdsl.builder.composing import building, recipe_of
from optdsl.builder.export import Export
from optdsl.builder.recipe import Mechanism, Recipe
from optdsl.builder.result import Result, Source
from optdsl.builder.run import Infeasible, Run
from optdsl.market.clearing import Clearing, StageRecord, Trade
from optdsl.solvers import osqp_plugin  # noqa: F401  (registers OSQP with Pyomo)
from optdsl.solvers.config import ConfigSource, load_config
from optdsl.solvers.conflict import find_conflict
from optdsl.solvers.engine import Engine
from optdsl.solvers.names import owner_of

Progress = Callable[[str], None] | None


def open_engine(config: ConfigSource, solver: str | None, time_limit: float | None) -> Engine:
    settings = load_config(config)
    return Engine(settings, Clock(settings.time_limit if time_limit is None else time_limit), solver)


def solve(
    model: Any,
    *,
    solver: str | None = None,
    config: ConfigSource = None,
    time_limit: float | None = None,
    lp: PathLike | None = None,
    progress: Progress = None,
) -> Result:
    """Solve each stage in turn, load the solution into the model, and audit it.

    `solver` names an entry of solvers.yaml, and `config` is another such file or a mapping. At the `time_limit`, or on
    Ctrl-C, the result is the best valid one so far. `lp` is a file for the first stage, or a folder for all.
    """
    return solve_on(open_engine(config, solver, time_limit), model, lp, progress)


def solve_on(engine: Engine, model: Any, lp: PathLike | None = None, progress: Progress = None) -> Result:
    recipe, started = recipe_of(model), time.perf_counter()
    with engine.clock.running(), contextlib.closing(recipe.mechanism.relaxations(model)) as relaxations:
        run, records = _first_that_clears(model, engine, Export(lp, recipe), progress, relaxations)
        if run.searchers:
            run.export.stage(run.compiled, run.stages[0][1], 0)
        with building():
            recipe.mechanism.allocate(run)
            x = run.x
            result = recipe.mechanism.conclude(run, _read(run, records))
            if run.x is not x and x is not None:
                run.compiled.load(x)
        result = result.but(warnings=[*result.warnings, *_oversights(run)])
        solved = time.perf_counter()
        audit(result, recipe)
    seconds = {"build": recipe.seconds, "solve": solved - started, "check": time.perf_counter() - solved}
    source = Source(recipe.mechanism, recipe.added_rules, recipe.asked_stages, engine.config, engine.wishes[-1], model)
    return result.but(seconds=seconds, source=source)


def _first_that_clears(
    model: Any, engine: Engine, export: Export, progress: Progress, relaxations: Iterator[str]
) -> tuple[Run, list[StageRecord]]:
    relaxed: list[str] = []
    timed_out = False
    while True:
        run = Run(model, engine, export, progress)
        run.relaxed = relaxed
        try:
            records = run.clear()
            # A rule that gave way for lack of time might have held, so nothing is then proved.
            return run, [replace(record, proved=False) for record in records] if timed_out else records
        except OutOfTime:
            timed_out = True
        except Infeasible:
            pass
        if (name := next(relaxations, None)) is None:
            if timed_out:
                raise SolverError("time ran out before any valid clearing was found, and trading nothing is not one")
            raise infeasible_error(run)
        relaxed = list(dict.fromkeys([*relaxed, name]))


def infeasible_error(run: Run) -> Exception:
    rows, columns = find_conflict(run.engine, run.program)
    if not len(rows) and not len(columns):
        return SolverError("the solver calls the model infeasible, but no conflict can be found in it")
    conflict = [owner_of(run.compiled.constraints[i]) for i in rows]
    for j in columns:
        low, high = (show(float(side[j])) for side in (run.program.lower, run.program.upper))
        conflict.append(f"{owner_of(run.compiled.variables[j])}, from {low} to {high}")
    lines = "".join(f"\n  {member}" for member in conflict[:30])
    more = f"\n  ... and {len(conflict) - 30} more" if len(conflict) > 30 else ""
    return InfeasibleError(f"no clearing exists. These cannot all hold:{lines}{more}", conflict)


def _read(run: Run, records: list[StageRecord]) -> Result:
    assert run.x is not None
    run.compiled.load(run.x)
    model, book, mechanism = run.model, run.recipe.book, run.recipe.mechanism
    fills = {}
    for id, order in book.orders.items():
        fill = model.orders[id].filled()
        fills[id] = fill and (order.size if fill >= order.size * (1 - 1e-12) else tidy(max(fill, 0.0)))
    blocks = model.instruments.items() if mechanism.uniform_prices and hasattr(model, "instruments") else ()
    prices = {name: tidy(price) for name, block in blocks if (price := block.priced()) is not None}

    def trade(id: str) -> Trade:
        order = book.orders[id]
        if prices:
            return Trade.at(order, fills[id], tidy(sum(float(w) * prices[leg.label] for leg, w in order.legs)))
        return Trade.at(order, fills[id], None if order.limit is None else float(order.limit))

    def rounded(value: float, position: int) -> float:
        goal = run.stages[position][2]
        return tidy(value, abs(goal.constant) + goal.magnitude(run.x))  # type: ignore[arg-type]

    first, goal = records[0], run.stages[0][2]
    bound = _from_bounds_alone(run) if run.bound is None else run.bound
    bound = None if bound is None else goal.sign * max(goal.sign * bound, goal.sign * first.value)
    records[0] = replace(first, bound=bound)
    stages = [
        replace(r, value=rounded(r.value, k), bound=None if r.bound is None else rounded(r.bound, k))
        for k, r in enumerate(records)
    ]
    return Result(
        book,
        mechanism.name,
        "optimal" if all(stage.proved for stage in stages) else "feasible",
        stages[0].value,
        stages[0].bound,
        fills,
        prices,
        {"rounds": run.rounds} if run.searchers else {},
        [trade(id) for id, fill in fills.items() if fill],
        stages,
        mechanism.formulation,
        first.name,
    )


def _oversights(run: Run) -> Iterator[str]:
    """What has no effect, and so may be a slip."""
    for _, condition, orders in run.recipe.book.all_conditions():
        if not orders:
            yield f"A {condition.kind} condition covers no order: {condition}."
    names = [stage.name for stage, _, _ in run.stages]
    for name in run.engine.config.stages:
        if name not in names and (close := difflib.get_close_matches(name, names, 1, 0.75)):
            yield f"The solver configuration names the stage {name!r}; did you mean {close[0]!r}?"


def _from_bounds_alone(run: Run) -> float | None:
    """A weak bound on the first stage, for when there was no time for a better one."""
    goal, program = run.stages[0][2], run.program
    used = np.flatnonzero(goal.cost)
    best = np.where(goal.sign * goal.cost[used] > 0, program.upper[used], program.lower[used])
    return float(goal.constant + goal.cost[used] @ best) if np.isfinite(best).all() and not goal.square else None


def faults_of(result: Clearing, mechanism: Mechanism, rules: Iterable[Rule]) -> list[str]:
    faults = list(order_faults(result))
    if not faults:
        faults += mechanism.faults(result)
        faults += (fault for rule in rules for fault in rule.faults(result))
    return faults


def audit(result: Clearing, recipe: Recipe) -> None:
    if faults := faults_of(result, recipe.mechanism, recipe.rules):
        lines = "".join(f"\n  {fault}" for fault in faults[:10])
        raise AuditError(f"{result.book.title}: the result failed its audit, and is withheld:{lines}", faults)
