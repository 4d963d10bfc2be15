"""Rows that keep the optima of earlier stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.large_costs import usual_cost
from optdsl.backends.program import Anchor, Array, Goal, Program, Solution
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import TIE, WIDE


def keeping(
    run: Run, steps: Sequence[Step], solution: Solution, slack: float, current: Callable[[], Program]
) -> Program:
    """The `current` program, in which each of these stages is as good as at the solution.

    Each may give by a share `slack` of its terms. A convex quadratic is the same wherever its linear part, and its
    Hessian times the point, are.
    """
    x = solution.x
    limits = []
    fixed = list[int]()
    for step in steps:
        goal = step.goal
        for k, (columns, entries) in enumerate(_hessian_rows(goal)):
            if len(columns) == 1:
                fixed += columns
            else:
                cost = Goal.of(len(x), columns, entries).cost
                level = float(cost @ x)
                room = slack * float(np.abs(cost) @ np.abs(x))
                limits.append((run.compiled.named(("keep", (step.name, k)), cost), level - room, level + room))
        dwarfing = _dwarfing(run.program, goal, x)
        fixed += dwarfing
        cost = goal.costs(len(x)).copy()
        cost[dwarfing] = 0
        kept = float(cost @ x) - goal.sign * slack * float(np.abs(cost) @ np.abs(x))
        row = run.compiled.named(("keep", (step.name,)), cost)
        limits.append((row, kept, np.inf) if goal.maximise else (row, -np.inf, kept))

    program = current().without([])
    for row, low, high in limits:
        program.row_lower[row] = low
        program.row_upper[row] = high
    program.anchor = None if slack else Anchor(np.array([row for row, _, _ in limits], int), solution)
    if fixed:
        return program.fixing(np.array(fixed), x[fixed])
    return program


def _dwarfing(program: Program, goal: Goal, x: Array) -> list[int]:
    """The columns whose costs dwarf the others, if each is where its cost pushes it. A row could not hold them."""
    usual = usual_cost(program, goal)
    if usual is None:
        return []
    cost = goal.costs(program.width)
    large = np.flatnonzero((np.abs(cost) > WIDE * usual) & ~program.integer)
    favoured = np.where(goal.sign * cost > 0, program.upper, program.lower)
    if (x[large] == favoured[large]).all():
        return large.tolist()
    return []


def _hessian_rows(goal: Goal) -> Iterator[tuple[list[int], list[float]]]:
    rows: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for i, j, weight in zip(*(part.tolist() for part in goal.square)) if goal.square else ():
        rows[i][j] += weight
        rows[j][i] += weight
    for row in rows.values():
        entries = {j: weight for j, weight in row.items() if weight}
        if entries:
            yield list(entries), list(entries.values())


def ties_elsewhere(engine: Engine, program: Program, goal: Goal, x: Array) -> bool:
    """Whether integers or curves may let the solver reach this quadratic optimum at a point that `keeping` rules out.

    Such a point lies downhill of x, since the curvature must be paid for.
    """
    assert goal.square
    if not program.is_discrete and not program.curves_in(goal):
        return False
    i, j, weight = goal.square
    slope = goal.slope(x)
    size = goal.magnitude(x) + float(np.abs(weight) @ np.abs(x[i] * x[j]))
    gain = float(np.abs(slope) @ np.maximum(np.abs(x), 1))
    if gain <= TIE * size:
        return False
    downhill = program.but()
    columns = np.flatnonzero(slope)
    downhill.add_row(columns, goal.sign * slope[columns], lower=goal.sign * float(slope @ x) + 100 * TIE * gain)
    other = engine.apart().solve(downhill, goal)
    if other.status != "optimal":
        return other.status != "infeasible"
    return goal.sign * (other.value - goal.value(x)) >= -TIE * abs(goal.value(x))
