"""Duals, for a model that asks for them with a Suffix."""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.base.errors import InputError
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Array
from optdsl.solving.session import Session
from optdsl.solving.stages import attempt_of
from optdsl.words.run import Found, Run


def duals_of(run: Run, found: Found) -> Array:
    """For each row, what a unit more on its right-hand side adds to the first stage, with the integers as found."""
    if found.first is not None and found.first.duals is not None:
        return found.first.duals
    program, step = run.program, run.steps[0]
    with run.clock.grace(GRACE):
        lp = program.fixing(program.integer, found.x[program.integer])
        solution = attempt_of(run, step, lp).engine.apart().solve(lp, step.goal, duals=True)
    if solution.duals is None:
        raise InputError(f"the solver {solution.solver} gives no duals; highs does")
    return solution.duals


def fill_suffixes(run: Session, found: Found) -> None:
    for name, suffix in run.model.component_map(pyo.Suffix, active=True).items():
        if suffix.import_enabled() and name != "dual":
            raise InputError(f"the Suffix {name} would stay empty: only `dual` is filled")
        if suffix.import_enabled():
            suffix.clear()
            pairs = zip(run.compiled.constraints, duals_of(run, found).tolist())
            suffix.update((row, dual + 0.0) for row, dual in pairs if not isinstance(row, tuple))
