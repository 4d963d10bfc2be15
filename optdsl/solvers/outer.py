"""A convex quadratic goal over integers, by outer approximation: a MILP picks the pattern, and a QP the point."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from optdsl.base.clock import Clock
from optdsl.base.errors import SolverError
from optdsl.base.tolerances import DUST, ROUNDING, TIE
from optdsl.solvers.program import Array, Goal, Program, Solution
from optdsl.solvers.quadratic import hessian

_GRACE = 3.0


class Solver(Protocol):
    """What solves the MILPs and the QPs."""

    clock: Clock

    def solve(self, program: Program, goal: Goal) -> Solution: ...


def linked(program: Program, columns: Array) -> tuple[Array, Array]:
    """Masks of the continuous columns that rows tie to these, and of the integers in those rows."""
    open_ = program.lower < program.upper
    binding = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    reached = np.zeros(program.width, bool)
    reached[columns] = True
    while True:
        rows = binding & (program.by_row((reached & open_ & ~program.integer)[program.col]) > 0)
        more = reached.copy()
        more[program.col[rows[program.row]]] = True
        if (more == reached).all():
            return reached & ~program.integer, reached & program.integer & open_
        reached = more


def other_patterns(program: Program, pattern: Array, x: Array) -> Program | None:
    """The program without the values that x gives these integers; `None` unless they are all binary."""
    j = np.flatnonzero(pattern)
    if (program.upper[j] - program.lower[j] > 1).any():
        return None
    rest, signs = program.but(), np.where(x[j] > program.lower[j] + 0.5, -1.0, 1.0)
    rest.add_row(j, signs, lower=1 + signs @ x[j])
    return rest


def solve_miqp(engine: Solver, program: Program, goal: Goal, start: Array | None) -> Solution:
    """Of equally good points it takes the lowest, so that the answer does not depend on the solver."""
    assert goal.square
    nothing = Goal(np.zeros(program.width))
    if start is None:
        if not (any_point := engine.solve(program, nothing)).found:
            return any_point
        start = any_point.x
    squared = np.union1d(goal.square[0], goal.square[1])
    moving, pattern = linked(program, np.union1d(squared, np.flatnonzero(goal.cost)))

    def on_pattern(x: Array, strict: bool = False) -> Solution:
        held = np.flatnonzero(~moving)
        idle = np.flatnonzero(program.by_row(moving[program.col]) == 0)
        with engine.clock.grace(_GRACE):
            found = engine.solve(program.without(idle).fixing(held, x[held]), goal)
        if strict and found.status == "infeasible":  # rows that keep earlier optima can be too tight by a rounding
            raise SolverError("the solver calls a quadratic program infeasible, though it was given a solution")
        return found if found.found else Solution("feasible", x[: program.width], goal.value(x), solver=found.solver)

    best = on_pattern(start, strict=True)
    if best.status != "optimal" or not pattern.any():
        return best
    unproved = replace(best, status="feasible", bound=None)

    # goal = Σ (factor·x + shift)² + rest·x + a constant, to be minimised. Each square gets its own tangents.
    curvature, cost = -goal.sign * hessian(goal, squared) / 2, -goal.sign * goal.costs(program.width)
    if np.count_nonzero(curvature - np.diag(np.diag(curvature))):
        values, vectors = np.linalg.eigh(curvature)
    else:
        values, vectors = np.diag(curvature), np.eye(len(squared))
    kept = values > ROUNDING * values.max()
    factor = (vectors[:, kept] * np.sqrt(values[kept])).T
    shift = factor @ cost[squared] / (2 * values[kept])
    rest = cost.copy()
    rest[squared] -= 2 * shift @ factor
    rest[np.abs(rest) <= ROUNDING * np.abs(cost)] = 0

    def level(x: Array) -> float:
        return float(((factor @ x[squared] + shift) ** 2).sum() + rest @ x[: program.width])

    noise = (DUST * np.abs(factor * start[squared]).sum()) ** 2
    if not rest.any() and level(best.x) <= noise:
        return best
    master = program.but()
    above = master.add_columns(np.zeros(len(shift)), np.inf if rest.any() else level(best.x) * 2)
    estimate = Goal(np.append(rest, np.ones(len(above))))

    def add_tangents(x: Array) -> None:
        at = factor @ x[squared] + shift
        for k in np.flatnonzero(at**2 > DUST * (at @ at)):
            master.add_row([above[k], *squared], [1, *(-2 * at[k] * factor[k])], lower=at[k] * (2 * shift[k] - at[k]))

    def no_worse(rows: Program) -> Program:
        capped, j = rows.but(), np.flatnonzero(estimate.cost)
        capped.add_row(j, estimate.cost[j], upper=level(best.x) + TIE * abs(level(best.x)) + noise)
        return capped

    def visit(x: Array) -> Solution:
        add_tangents(x)
        add_tangents((found := on_pattern(x)).x)
        return found

    add_tangents(best.x)
    if (others := other_patterns(master, pattern, best.x)) is not None:
        rival = engine.solve(no_worse(others), estimate)
        if not rival.found:
            return best if rival.status == "infeasible" else unproved
    seen: set[bytes] = set()
    floor = -np.inf

    def bounded() -> Solution:
        """Under a loose gap the master proves less than its own value, and so does this."""
        short = level(best.x) - floor
        if short <= 2 * TIE * abs(level(best.x)) + noise or floor == -np.inf:
            return best
        return replace(best, bound=best.value + goal.sign * short)

    for aim in (estimate, Goal.of(master.width, squared, 1 + 1 / (np.pi + np.arange(len(squared))))):
        while True:
            pick = engine.solve(no_worse(master), aim)
            if pick.status == "infeasible":  # the best point itself lies on the edge of the cap
                return bounded() if aim is not estimate else best
            if pick.status != "optimal":
                return replace(best, status="feasible", bound=None)
            if aim is estimate and pick.bound is not None:
                floor = max(floor, pick.bound)
            found, key = visit(pick.x), pick.x[: program.width][pattern].round().astype(np.int64).tobytes()
            margin = 2 * TIE * abs(level(best.x)) + noise
            tied = level(found.x) <= level(best.x) + margin
            if tied and (aim is not estimate or level(found.x) < level(best.x)):
                best = found
            if key in seen or (pick.value >= level(best.x) - margin if aim is estimate else tied):
                break
            seen.add(key)
        seen.clear()
    return bounded()
