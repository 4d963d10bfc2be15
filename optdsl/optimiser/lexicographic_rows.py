"""Rows that keep the optima of earlier stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.large_costs import usual_cost
from optdsl.backends.matrix_form import Anchor, Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import TIE, WIDE


def with_optima_kept(
    run: Run, steps: Sequence[Step], solution: Solution, slack: float, current: Callable[[], MatrixForm]
) -> MatrixForm:
    """The `current` program, in which each of these stages is as good as at the solution.

    Each may give by a share `slack` of its terms. A convex quadratic is the same wherever its linear part, and its
    Hessian times the point, are.
    """
    x = solution.x
    limits = []
    fixed = list[int]()
    for step in steps:
        objective = step.objective
        for k, (columns, entries) in enumerate(_hessian_rows(objective)):
            if len(columns) == 1:
                fixed += columns
            else:
                cost = ObjectiveFunction.of(len(x), columns, entries).cost
                level = float(cost @ x)
                room = slack * float(np.abs(cost) @ np.abs(x))
                limits.append((run.compiled.named(("keep", (step.name, k)), cost), level - room, level + room))
        dwarfing = _dwarfing(run.form, objective, x)
        fixed += dwarfing
        cost = objective.costs(len(x)).copy()
        cost[dwarfing] = 0
        kept = float(cost @ x) - objective.sign * slack * float(np.abs(cost) @ np.abs(x))
        row = run.compiled.named(("keep", (step.name,)), cost)
        limits.append((row, kept, np.inf) if objective.maximise else (row, -np.inf, kept))

    form = current().without([])
    for row, low, high in limits:
        form.row_lower[row] = low
        form.row_upper[row] = high
    form.anchor = None if slack else Anchor(np.array([row for row, _, _ in limits], int), solution)
    if fixed:
        return form.fixing(np.array(fixed), x[fixed])
    return form


def _dwarfing(form: MatrixForm, objective: ObjectiveFunction, x: Array) -> list[int]:
    """The columns whose costs dwarf the others, if each is where its cost pushes it. A row could not hold them."""
    usual = usual_cost(form, objective)
    if usual is None:
        return []
    cost = objective.costs(form.column_count)
    large = np.flatnonzero((np.abs(cost) > WIDE * usual) & ~form.integer)
    favoured = np.where(objective.sign * cost > 0, form.upper, form.lower)
    if (x[large] == favoured[large]).all():
        return large.tolist()
    return []


def _hessian_rows(objective: ObjectiveFunction) -> Iterator[tuple[list[int], list[float]]]:
    rows: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for i, j, weight in zip(*(part.tolist() for part in objective.square)) if objective.square else ():
        rows[i][j] += weight
        rows[j][i] += weight
    for row in rows.values():
        entries = {j: weight for j, weight in row.items() if weight}
        if entries:
            yield list(entries), list(entries.values())


def ties_elsewhere(engine: Engine, form: MatrixForm, objective: ObjectiveFunction, x: Array) -> bool:
    """Whether integers or nonlinear terms may let a solver reach this quadratic optimum at a point that is cut off.

    Such a point lies downhill of x, since the curvature must be paid for.
    """
    assert objective.square
    if not form.is_discrete and not form.nonlinear_terms_in(objective):
        return False
    i, j, weight = objective.square
    slope = objective.slope(x)
    size = objective.magnitude(x) + float(np.abs(weight) @ np.abs(x[i] * x[j]))
    gain = float(np.abs(slope) @ np.maximum(np.abs(x), 1))
    if gain <= TIE * size:
        return False
    downhill = form.but()
    columns = np.flatnonzero(slope)
    downhill.add_row(
        columns, objective.sign * slope[columns], lower=objective.sign * float(slope @ x) + 100 * TIE * gain
    )
    other = engine.apart().solve(downhill, objective)
    if other.status != "optimal":
        return other.status != "infeasible"
    return objective.sign * (other.value - objective.value(x)) >= -TIE * abs(objective.value(x))
