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
from dataclasses import dataclass, replace

import numpy as np

from optdsl.backends.bound_tightening import tightened
from optdsl.backends.magnitudes import Grains, coarsened
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, Status, best_of, largest_by
from optdsl.backends.origin_shift import Shifted
from optdsl.backends.points import reduced_objective
from optdsl.backends.refinement import box_around, refine
from optdsl.backends.subsolver import Subsolver
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import EXACT, NOISE, TIE, WIDE

_TIER = 1e3
"""Integers whose steps are within this factor of the largest are decided together."""
_PROXIMITY = (1e3, 1e6)
"""The radius of the box, as a multiple of a step of every integer. The second is tried if the first holds no point."""
_MOST_PATTERNS = 200
"""After so many, the patterns that are left count as ties if their bound is within the gap."""
_GRACE = 1.0
"""Seconds past the deadline for the LP that completes a choice of integers."""


@dataclass
class _Tried:
    """What is known from the patterns that have been dealt with."""

    objective: ObjectiveFunction
    best: Solution
    bound: float | None
    proved: bool = True

    def cover(self, bound: float | None, proved: bool) -> None:
        """Take in more patterns, with their bound, and whether they are proved to hold nothing better."""
        self.bound = _looser(self.objective, self.bound, bound)
        self.proved = self.proved and proved

    def solution(self) -> Solution:
        if self.best.found:
            status: Status = "optimal" if self.proved else "feasible"
            return replace(self.best, status=status, bound=_looser(self.objective, self.bound, self.best.value))
        if self.proved:
            return Solution("infeasible")
        return Solution("stopped")


class Tiers:
    """One solve of a wide MILP."""

    def __init__(self, solver: Subsolver, objective: ObjectiveFunction, grains: Grains, start: Array | None) -> None:
        self.solver = solver
        self.objective = objective
        self.grains = grains
        self.start = start
        self.patterns = 0
        """How many patterns have been tried, and branches made, at any depth."""

    def guess(self, form: MatrixForm, nodes: int) -> Solution:
        """A valid point within so many nodes, and no proof."""
        tight = tightened(form, self.grains.column)
        if tight is None:
            return Solution("infeasible")
        shifted = Shifted(form, tight, self.objective)
        start = self._start_in(shifted)
        try:
            found = self.solver.solve_once(shifted.for_integers(), shifted.objective, start=start, nodes=nodes)
            if not found.found:
                return Solution("stopped")
            exact = self._with_integers(form, shifted.restored(found).x)
        except SolverError:
            return Solution("stopped")
        if exact.found:
            return replace(exact, status="feasible", bound=None)
        return Solution("stopped")

    def solve(self, form: MatrixForm) -> Solution:
        """The optimum, with a proof if time allows. Below, `tight` is always the `form` after bound tightening."""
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
        """After the solver has failed, branch on the binary with the largest step, or else on the widest integer."""
        self.patterns += 1
        steps = self.grains.steps(tight, self.objective)
        ranges = np.where(steps > 0, tight.upper - tight.lower, 0)
        binaries = ranges == 1
        if binaries.any():
            column = int(np.where(binaries, steps, 0).argmax())
        else:
            column = int(ranges.argmax())

        lower = tight.lower[column]
        upper = tight.upper[column]
        if math.isinf(upper - lower):
            raise SolverError("its numbers lie too far apart, and an integer variable has no bounds to branch within")
        middle = (lower + upper) // 2
        halves = [form.bounding(column, lower, middle), form.bounding(column, middle + 1, upper)]
        return best_of(self.objective, [self.solve(half) for half in halves])

    def _near_relaxation(self, form: MatrixForm, tight: MatrixForm) -> Solution:
        """Steps 2 and 3: solve the LP relaxation, and search for the integers around its optimum."""
        units = self.grains.units(tight, self.objective)
        steps = self.grains.steps(tight, self.objective)
        relaxed = self._relaxation(form, tight, units)
        if not relaxed.found:
            return relaxed
        objective = self.objective
        if relaxed.duals is not None:
            objective = reduced_objective(tight, objective, relaxed.duals, self.solver.precision(relaxed.solver))

        reach = np.maximum(steps.sum() * units, _direct_reach(tight))
        for proximity in _PROXIMITY:
            box = box_around(tight, relaxed.x, proximity * reach)
            found = self._in_box(form, Shifted(form, box, objective, relaxed.x), steps)
            box_is_whole = np.array_equal(box.lower, tight.lower) and np.array_equal(box.upper, tight.upper)
            if box_is_whole or found.status != "infeasible":
                break
        else:
            # No box holds a point. Through a price, a small order's binary can move a large order far from the LP's.
            binaries = (steps > 0) & (tight.upper - tight.lower == 1)
            if binaries.any():
                found = self._by_patterns(form, Shifted(form, tight, objective, relaxed.x), binaries)
        return _with_valid_bound(found, relaxed, box_is_whole)

    def _in_box(self, form: MatrixForm, shifted: Shifted, steps: Array) -> Solution:
        if steps.max() > WIDE:
            top_tier = steps > max(steps.max() / _TIER, WIDE)
            return self._by_patterns(form, shifted, top_tier)
        return self._outright(form, shifted)

    def _relaxation(self, form: MatrixForm, tight: MatrixForm, units: Array) -> Solution:
        """The LP with the tightened integers and big-Ms. Tightened bounds on the rest would take the rows' duals."""
        continuous = ~form.integer
        lp = tight.bounding(continuous, form.lower[continuous], form.upper[continuous]).relaxed()
        return refine(self.solver, lp, self.objective, units, duals=True, or_coarse=True)

    def _start_in(self, shifted: Shifted) -> Array | None:
        if self.start is None:
            return None
        return self.start - shifted.origin

    def _with_integers(self, form: MatrixForm, x: Array) -> Solution:
        """The best point with the integers as at x."""
        lp = form.fixing(form.integer, x[form.integer]).relaxed()
        with self.solver.clock.grace(_GRACE):
            return refine(self.solver, lp, self.objective, Grains.of(lp, self.objective).column)

    def _outright(self, form: MatrixForm, shifted: Shifted) -> Solution:
        """The solver picks the integers, and an LP without the box makes the rest exact."""
        milp = shifted.for_integers()
        start = self._start_in(shifted)
        for _ in range(_MOST_PATTERNS):
            picked = self.solver.solve_once(milp, shifted.objective, start=start)
            found = shifted.restored(picked)
            if not found.found:
                return found
            exact = self._with_integers(form, found.x)
            if exact.found:
                status = found.status if exact.status == "optimal" else "feasible"
                return replace(exact, status=status, bound=_looser(self.objective, found.bound, exact.value))
            if exact.status != "infeasible":
                return Solution(exact.status, bound=found.bound)
            # The solver leant on an amount too small for it to see, so this pattern is ruled out.
            open_ = np.flatnonzero(shifted.form.integer & (shifted.form.lower < shifted.form.upper))
            milp = milp.excluding(open_, picked.x[open_])
            start = None
        raise SolverError("its points break the model once the integers are rounded")

    def _by_patterns(self, form: MatrixForm, shifted: Shifted, tier: Array) -> Solution:
        """Step 3, for the integers in the mask `tier`. The `master` holds the patterns that have not been tried."""
        objective = self.objective
        columns = np.flatnonzero(tier)
        master = shifted.for_integers()
        largest_term = _largest_term(master, shifted.objective)
        tried = _Tried(objective, Solution("infeasible"), bound=-objective.sign * math.inf)
        while True:
            coarse = coarsened(_as_good_as(master, shifted, tried.best))
            costs = shifted.objective.costs(coarse.column_count)
            picked = self.solver.solve_once(coarse, ObjectiveFunction(costs, objective.maximise))
            if picked.status == "infeasible":
                return tried.solution()

            untried_bound = shifted.restored(picked).bound
            if not picked.found or self._is_enough(tried.best, untried_bound, largest_term):
                tried.cover(untried_bound, proved=picked.found and self._meets(tried.best, untried_bound, TIE))
                return tried.solution()

            self.patterns += 1
            pattern = picked.x[columns]
            found = self.solve(form.fixing(columns, pattern + shifted.origin[columns]))
            if found.status != "infeasible":
                bound = untried_bound if found.bound is None else found.bound
                tried.cover(bound, proved=found.status == "optimal")
            if self._is_better(found, tried.best):
                tried.best = found
            if tried.best.found and not objective.cost.any():  # any point will do
                return tried.best
            master = master.excluding(columns, pattern)

    def _is_better(self, found: Solution, best: Solution) -> bool:
        if not found.found:
            return False
        return not best.found or self.objective.gain(found, best, self.solver.precision(found.solver)) > 0

    def _is_enough(self, best: Solution, bound: float | None, largest_term: float) -> bool:
        """Whether to stop before every pattern that could tie has been tried."""
        most_gain = math.inf
        if bound is not None and best.found:
            most_gain = self.objective.sign * (bound - best.value)
        # If the objective has no small terms, the coarse bound on it is exact, and no tie can hide a gain.
        objective_grain = self.grains.row[-1]
        if largest_term <= _TIER * objective_grain and most_gain <= NOISE * largest_term:
            return True
        if self.patterns >= _MOST_PATTERNS:
            return best.found or self.solver.clock.left == math.inf
        return self.solver.config.gap > TIE and self._meets(best, bound, 0)

    def _meets(self, best: Solution, bound: float | None, slack: float) -> bool:
        """Whether the best is within the gap of the bound, or within the share `slack` if that is more."""
        if not best.found or bound is None:
            return False
        return self.objective.sign * (bound - best.value) <= max(self.solver.config.gap, slack) * abs(best.value)


def _with_valid_bound(found: Solution, relaxed: Solution, box_is_whole: bool) -> Solution:
    """The bound of an unfinished search holds only within its box. That of the LP relaxation holds everywhere."""
    if found.status not in ("stopped", "feasible"):
        return found
    if box_is_whole and found.bound is not None:
        return found
    if relaxed.status == "optimal":
        return replace(found, bound=relaxed.value)
    return replace(found, bound=None)


def _largest_term(form: MatrixForm, objective: ObjectiveFunction) -> float:
    """The most by which one column can change the objective."""
    costed = np.flatnonzero(objective.cost)
    ranges = form.upper - form.lower
    return float((np.abs(objective.cost[costed]) * ranges[costed]).max(initial=0))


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

    # A column can take up the largest step in its row if its own term is not far smaller.
    step = largest_by(row[stepping], entry[stepping], form.row_count)[row]
    can_absorb = continuous & (entry * form.sizes()[col] >= step / _TIER)
    reach = largest_by(col[can_absorb], (step / entry)[can_absorb], form.column_count)

    # Columns with the leading coefficients of one row move together. That is followed through two rows.
    leading_entry = largest_by(row[continuous], entry[continuous], form.row_count)
    leading = continuous & (entry >= leading_entry[row] / 2)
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
    """A shifted form with a row that its points be no worse than the best."""
    if not best.found:
        return form
    objective = shifted.objective
    change = best.x - shifted.origin
    rounding = EXACT * objective.magnitude(np.abs(best.x) * (change != 0))
    level = objective.sign * objective.value(change) - rounding
    columns = np.flatnonzero(objective.cost)
    cut = form.but()
    cut.add_row(columns, objective.sign * objective.cost[columns], lower=level)
    return cut
