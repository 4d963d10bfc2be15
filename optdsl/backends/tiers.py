"""A wide MILP, with its largest choices decided first.

A solver cannot be trusted with a binary of 10^12 beside one of 10: it takes 10^-8 of the first for nothing. So it gets
only problems that are not wide.

1. Bounds are tightened, which is often enough.
2. Columns that are far larger than all that the integers can move are boxed around the LP's optimum. Some optimum of
   the MILP lies that near to it (Cook, Gerards, Schrijver and Tardos, "Sensitivity theorems in integer linear
   programming").
3. If the integers themselves lie far apart, a coarse relaxation without the small terms picks values for the largest.
   With those fixed, the rest is solved in the same way. That pattern is then ruled out, and the next is picked, until
   the relaxation has none left that could be as good.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from optdsl.backends.bound_tightening import tightened
from optdsl.backends.magnitudes import Grains, coarsened
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, best_of, largest_by
from optdsl.backends.origin_shift import Shifted
from optdsl.backends.points import reduced_objective
from optdsl.backends.refinement import Solver, box_around, refine
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import EXACT, NOISE, TIE, WIDE

_TIER = 1e3
"""Integers whose steps are within this factor of the largest are decided together."""
_PROXIMITY = (1e3, 1e6)
"""The radius of the box, as a multiple of a step of every integer. The second is tried if the first holds no point."""
_MOST_PATTERNS = 200
"""After so many, the patterns that are left count as ties if their bound is within the gap."""


class Tiers:
    """One solve of a wide MILP."""

    def __init__(self, solver: Solver, objective: ObjectiveFunction, grains: Grains, start: Array | None) -> None:
        self.solver = solver
        self.objective = objective
        self.grains = grains
        self.start = start
        self.patterns = 0

    def guess(self, form: MatrixForm, nodes: int) -> Solution:
        """A valid point within so many nodes, and no proof."""
        tight = tightened(form, self.grains.column)
        if tight is None:
            return Solution("infeasible")
        shifted = Shifted(form, tight, self.objective)
        try:
            found = self.solver.solve_once(
                shifted.for_integers(), shifted.objective, start=self._hint(shifted), nodes=nodes
            )
            if not found.found:
                return Solution("stopped")
            exact = self._with_integers(form, shifted.restored(found).x)
        except SolverError:
            return Solution("stopped")
        if exact.found:
            return replace(exact, status="feasible", bound=None)
        return Solution("stopped")

    def solve(self, form: MatrixForm) -> Solution:
        tight = tightened(form, self.grains.column)
        if tight is None:
            return Solution("infeasible")
        if not tight.is_discrete:
            return self._with_integers(form, tight.lower)
        try:
            return self._near_relaxation(form, tight)
        except SolverError:
            if self.patterns >= _MOST_PATTERNS:
                raise
            return self._by_halves(form, tight)

    def _by_halves(self, form: MatrixForm, tight: MatrixForm) -> Solution:
        """The solver has lost its way. So branch on the integer that can move most, which leaves less to confuse it."""
        self.patterns += 1
        steps = self.grains.steps(tight, self.objective)
        ranges = np.where(steps > 0, tight.upper - tight.lower, 0)
        column = int(np.where(ranges == 1, steps, 0).argmax() if (ranges == 1).any() else ranges.argmax())
        lower = tight.lower[column]
        upper = tight.upper[column]
        if math.isinf(upper - lower):
            raise SolverError("its numbers lie too far apart, and an integer variable has no bounds to branch within")
        middle = (lower + upper) // 2
        halves = [form.bounding(column, lower, middle), form.bounding(column, middle + 1, upper)]
        return best_of(self.objective, [self.solve(half) for half in halves])

    def _near_relaxation(self, form: MatrixForm, tight: MatrixForm) -> Solution:
        units = self.grains.units(tight, self.objective)
        steps = self.grains.steps(tight, self.objective)
        largest = steps > max(steps.max() / _TIER, WIDE) if steps.max() > WIDE else None
        relaxed = self._relaxation(form, tight, units)
        if not relaxed.found:
            return relaxed
        objective = self.objective
        if relaxed.duals is not None:
            objective = reduced_objective(tight, objective, relaxed.duals, self.solver.precision(relaxed.solver))

        for proximity in _PROXIMITY:
            box = box_around(tight, relaxed.x, proximity * np.maximum(steps.sum() * units, _direct_reach(tight)))
            shifted = Shifted(form, box, objective, relaxed.x)
            if largest is None:
                found = self._outright(form, shifted)
            else:
                found = self._by_patterns(form, shifted, largest)
            whole = np.array_equal(box.lower, tight.lower) and np.array_equal(box.upper, tight.upper)
            if whole or found.status != "infeasible":
                break
        else:
            # Through a price, a small order's binary can move a large order far from the LP's answer.
            binaries = (steps > 0) & (tight.upper - tight.lower == 1)
            if binaries.any():
                found = self._by_patterns(form, Shifted(form, tight, objective, relaxed.x), binaries)
        if found.status in ("stopped", "feasible") and (found.bound is None or not whole):
            return replace(found, bound=relaxed.value if relaxed.status == "optimal" else None)
        return found

    def _relaxation(self, form: MatrixForm, tight: MatrixForm, units: Array) -> Solution:
        """The LP with the tightened integers and big-Ms. Tightened bounds on the rest would take the rows' duals."""
        lp = tight.bounding(~form.integer, form.lower[~form.integer], form.upper[~form.integer])
        return refine(self.solver, lp.relaxed(), self.objective, units, duals=True, or_coarse=True)

    def _hint(self, shifted: Shifted) -> Array | None:
        if self.start is None:
            return None
        return self.start - shifted.origin

    def _with_integers(self, form: MatrixForm, x: Array) -> Solution:
        """The best point with the integers as at x."""
        lp = form.fixing(form.integer, x[form.integer]).relaxed()
        with self.solver.clock.grace(1.0):
            return refine(self.solver, lp, self.objective, Grains.of(lp, self.objective).column)

    def _outright(self, form: MatrixForm, shifted: Shifted) -> Solution:
        """The solver picks the integers, and an LP without the box makes the rest exact."""
        local = shifted.for_integers()
        hint = self._hint(shifted)
        for _ in range(_MOST_PATTERNS):
            picked = self.solver.solve_once(local, shifted.objective, start=hint)
            found = shifted.restored(picked)
            if not found.found:
                return found
            exact = self._with_integers(form, found.x)
            if exact.found:
                status = found.status if exact.status == "optimal" else "feasible"
                return replace(exact, status=status, bound=_looser(self.objective, found.bound, exact.value))
            if exact.status != "infeasible":
                return Solution(exact.status, bound=found.bound)
            # It leant on an amount too small for it to see.
            open_ = np.flatnonzero(shifted.form.integer & (shifted.form.lower < shifted.form.upper))
            local = local.excluding(open_, picked.x[open_])
            hint = None
        raise SolverError("its points break the model once the integers are rounded")

    def _by_patterns(self, form: MatrixForm, shifted: Shifted, largest: Array) -> Solution:
        objective = self.objective
        columns = np.flatnonzero(largest)
        master = shifted.for_integers()
        best = Solution("infeasible")
        bound: float | None = -objective.sign * math.inf
        proved = True
        costed = np.flatnonzero(shifted.objective.cost)
        largest_term = float(
            (np.abs(shifted.objective.cost[costed]) * (master.upper - master.lower)[costed]).max(initial=0)
        )
        while True:
            coarse = coarsened(_as_good_as(master, shifted, best))
            picked = self.solver.solve_once(
                coarse, ObjectiveFunction(shifted.objective.costs(coarse.column_count), objective.maximise)
            )
            if picked.status == "infeasible":
                break
            left = shifted.restored(picked).bound
            if not picked.found or self._is_enough(best, left, largest_term):
                proved = proved and picked.found and self._meets(best, left, TIE)
                bound = _looser(objective, bound, left)
                break

            self.patterns += 1
            pattern = picked.x[columns]
            found = self.solve(form.fixing(columns, pattern + shifted.origin[columns]))
            if found.status != "infeasible":
                proved = proved and found.status == "optimal"
                bound = _looser(objective, bound, left if found.bound is None else found.bound)
            if found.found and (not best.found or objective.gain(found, best, self.solver.precision(found.solver)) > 0):
                best = found
            if best.found and not objective.cost.any():
                return best
            master = master.excluding(columns, pattern)

        if not best.found:
            return Solution("infeasible" if proved else "stopped")
        return replace(best, status="optimal" if proved else "feasible", bound=_looser(objective, bound, best.value))

    def _is_enough(self, best: Solution, bound: float | None, largest_term: float) -> bool:
        """Whether to stop before every pattern that could tie has been tried."""
        # If the objective has no small terms, the coarse bound on it is exact, and no tie can hide a gain.
        is_plain = largest_term <= _TIER * self.grains.row[-1]
        hope = math.inf if bound is None or not best.found else self.objective.sign * (bound - best.value)
        if is_plain and hope <= NOISE * largest_term:
            return True
        if self.patterns >= _MOST_PATTERNS:
            return best.found or self.solver.clock.left == math.inf
        return self.solver.config.gap > TIE and self._meets(best, bound, 0)

    def _meets(self, best: Solution, bound: float | None, slack: float) -> bool:
        if not best.found or bound is None:
            return False
        return self.objective.sign * (bound - best.value) <= max(self.solver.config.gap, slack) * abs(best.value)


def _direct_reach(form: MatrixForm) -> Array:
    """For each continuous column, how far one step of an integer could move it, or a column that it follows.

    A price may be large in its own units, and still be what one binary moves across its whole range.
    """
    row = form.row
    col = form.col
    entry = np.abs(form.entry)
    open_ = form.has_side()[row] & (form.lower < form.upper)[col]
    stepping = open_ & form.integer[col]
    continuous = open_ & ~form.integer[col]
    step = largest_by(row[stepping], entry[stepping], form.row_count)[row]
    able = continuous & (entry * form.sizes()[col] >= step / _TIER)
    reach = largest_by(col[able], (step / entry)[able], form.column_count)

    leading = continuous & (entry >= largest_by(row[continuous], entry[continuous], form.row_count)[row] / 2)
    for _ in range(2):
        moves = np.minimum(reach, form.upper - form.lower)[col]
        moved = largest_by(row[leading], moves[leading], form.row_count)
        reach = np.maximum(reach, largest_by(col[leading], moved[row[leading]], form.column_count))
    return reach


def _looser(objective: ObjectiveFunction, first: float | None, second: float | None) -> float | None:
    """The weaker of two bounds, where `None` is no bound."""
    if first is None or second is None:
        return None
    if objective.maximise:
        return max(first, second)
    return min(first, second)


def _as_good_as(form: MatrixForm, shifted: Shifted, best: Solution) -> MatrixForm:
    """A shifted program with a row that its points be no worse than the best."""
    if not best.found:
        return form
    objective = shifted.objective
    change = best.x - shifted.origin
    level = objective.sign * objective.value(change) - EXACT * objective.magnitude(np.abs(best.x) * (change != 0))
    columns = np.flatnonzero(objective.cost)
    cut = form.but()
    cut.add_row(columns, objective.sign * objective.cost[columns], lower=level)
    return cut
