"""Rows that keep the optima of earlier stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.large_costs import usual_cost
from optdsl.backends.matrix_form import Anchor, Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import TIE, WIDE


class _Sides(NamedTuple):
    row: int
    lower: float
    upper: float


def narrowed(form: MatrixForm, within: MatrixForm | None) -> MatrixForm:
    """The form as it is now, with its generated rows, in the bounds of one that was narrowed earlier."""
    if within is None:
        return form
    return form.but(
        lower=np.append(within.lower, form.lower[within.column_count :]),
        upper=np.append(within.upper, form.upper[within.column_count :]),
        row_lower=np.append(within.row_lower, form.row_lower[within.row_count :]),
        row_upper=np.append(within.row_upper, form.row_upper[within.row_count :]),
    )


def with_optima_kept(
    run: Run, steps: Sequence[Step], solution: Solution, slack: float = 0.0, within: MatrixForm | None = None
) -> MatrixForm:
    """The run's form, in the bounds of `within`, with rows by which each of these stages is as good as at the solution.

    Each may give by a share `slack` of its terms. A convex quadratic is the same wherever its linear part, and its
    Hessian times the point, are.
    """
    x = solution.x
    sides: list[_Sides] = []
    fixed: list[int] = []
    for step in steps:
        for number, (columns, entries) in enumerate(_hessian_rows(step.objective)):
            if len(columns) == 1:
                fixed += columns
                continue
            cost = ObjectiveFunction.of(len(x), columns, entries).cost
            level, room = _level_and_room(cost, x, slack)
            row = run.compiled.named(("keep", (step.name, number)), cost)
            sides.append(_Sides(row, level - room, level + room))

        dwarfing = _dwarfing(run.form, step.objective, x)
        fixed += dwarfing
        cost = step.objective.costs(len(x)).copy()
        cost[dwarfing] = 0
        level, room = _level_and_room(cost, x, slack)
        row = run.compiled.named(("keep", (step.name,)), cost)
        if step.objective.maximise:
            sides.append(_Sides(row, level - room, np.inf))
        else:
            sides.append(_Sides(row, -np.inf, level + room))

    # Only now does the run's form have all those rows. `without` gives sides that can be written into.
    form = narrowed(run.form, within).without([])
    for row, lower, upper in sides:
        form.row_lower[row] = lower
        form.row_upper[row] = upper
    form.anchor = None
    if not slack:
        form.anchor = Anchor(np.array([side.row for side in sides], int), solution)
    if fixed:
        return form.fixing(np.array(fixed), x[fixed])
    return form


def _level_and_room(cost: Array, x: Array, slack: float) -> tuple[float, float]:
    return float(cost @ x), slack * float(np.abs(cost) @ np.abs(x))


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
    """The columns and entries of each row of the Hessian that has any."""
    if not objective.square:
        return
    firsts, seconds, weights = objective.square
    rows: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for i, j, weight in zip(firsts.tolist(), seconds.tolist(), weights.tolist()):
        rows[i][j] += weight
        rows[j][i] += weight
    for row in rows.values():
        entries = {j: weight for j, weight in row.items() if weight}
        if entries:
            yield list(entries), list(entries.values())


def ties_elsewhere(engine: Engine, form: MatrixForm, objective: ObjectiveFunction, x: Array) -> bool:
    """Whether integers or nonlinear terms give this quadratic another optimum, which `with_optima_kept` rules out.

    Such a point lies downhill of x, since the curvature must be paid for.
    """
    assert objective.square
    if not form.is_discrete and not form.nonlinear_terms_in(objective):
        return False
    i, j, weight = objective.square
    slope = objective.slope(x)
    size = objective.magnitude(x) + float(np.abs(weight) @ np.abs(x[i] * x[j]))
    steepness = float(np.abs(slope) @ np.maximum(np.abs(x), 1))
    if steepness <= TIE * size:
        return False

    downhill = form.but()
    columns = np.flatnonzero(slope)
    clearly_downhill = objective.sign * float(slope @ x) + 100 * TIE * steepness
    downhill.add_row(columns, objective.sign * slope[columns], lower=clearly_downhill)
    other = engine.apart().solve(downhill, objective)
    if other.status != "optimal":
        return other.status != "infeasible"
    value = objective.value(x)
    return objective.sign * (other.value - value) >= -TIE * abs(value)
