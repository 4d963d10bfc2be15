"""When no clearing exists: rules are relaxed in turn, and if that is not enough, the conflict is named."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from optdsl.backends.conflict import find_conflict
from optdsl.backends.names import describe
from optdsl.model.blocks.model import Model
from optdsl.model.words.rule import active_rules
from optdsl.model.words.run import Found, Infeasible
from optdsl.optimiser.markets import Cleared
from optdsl.optimiser.session import Session
from optdsl.optimiser.time_limit import best_in_time
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InfeasibleError, SolverError
from optdsl.util.numbers import show

_SHOWN = 30


def relaxations(model: Model) -> Generator[str, None, None]:
    """Relax the rules a step at a time, and yield the name of each step. Once closed, it has undone them all.

    Each rule stays as far as it was relaxed while the next one is. The essential ones go last.
    """
    with ExitStack() as undo:
        for rule, block in sorted(active_rules(model), key=lambda pair: pair[0].essential):
            count = 0
            with closing(rule.relax(block, model)) as steps:
                for name in steps:
                    count += 1
                    yield name
            # A rule undoes its steps when they run out, so they are taken again, and held.
            held = undo.enter_context(closing(rule.relax(block, model)))
            for _ in range(count):
                next(held)


def first_that_clears(start: Callable[[], Session], looser: Iterator[str]) -> tuple[Session, Found]:
    """Solve a new session after each step of `looser`, until one has a solution."""
    relaxed: tuple[str, ...] = ()
    timed_out = False
    cleared: dict[tuple[str, ...], Cleared] = {}
    while True:
        run = start()
        run.cleared = cleared
        try:
            with suppress(Infeasible):
                found = best_in_time(run)
                # A rule that was relaxed for lack of time might have held, so nothing is then proved.
                records = [replace(record, proved=record.proved and not timed_out) for record in found.records]
                return run, replace(found, records=records, relaxed=relaxed)
        except OutOfTime:
            timed_out = True
        name = next(looser, None)
        if name is None:
            if timed_out:
                raise SolverError("time ran out before any valid clearing was found, and trading nothing is not one")
            raise _conflict(start())
        relaxed = tuple(dict.fromkeys([*relaxed, name]))


def _conflict(run: Session) -> Exception:
    rows, columns = find_conflict(run.engine, run.form)
    if not len(rows) and not len(columns):
        return SolverError("the solver calls the model infeasible, but no conflict can be found in it")
    conflict = [describe(run.compiled.constraints[row]) for row in rows]
    for column in columns:
        low = show(float(run.form.lower[column]))
        high = show(float(run.form.upper[column]))
        conflict.append(f"{describe(run.compiled.variables[column])}, from {low} to {high}")
    lines = ["no clearing exists. These cannot all hold:", *conflict[:_SHOWN]]
    if len(conflict) > _SHOWN:
        lines.append(f"... and {len(conflict) - _SHOWN} more")
    return InfeasibleError("\n  ".join(lines), conflict)
