"""A convex quadratic objective over integers, by outer approximation: a MILP picks the pattern, and a QP the point.

A *pattern* is a value for each integer that matters to the objective. With a pattern fixed, what is left is a QP.

From the best point so far, a step d changes the objective by `slope·d + Σ (factor·d)²`. The *master* MILP has a
column above each square, held up by the tangents at the points seen. A tangent lies below its square, so the master's
optimum is a bound. Each pattern that the master picks is solved as a QP, and gives more tangents, until the master
can promise nothing better.

Two patterns are compared on the terms in which they differ, so neither a flat objective nor a large term that they
share makes them tie.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, largest_by
from optdsl.backends.quadratic import hessian
from optdsl.backends.subsolver import Subsolver
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, NEGLIGIBLE, ROUNDING, TIE

_GRACE = 3.0
"""Seconds past the deadline for the QP of a pattern."""
_NEIGHBOURS = (-1000, -30, -1, 1, 30, 1000)
"""On a grid, tangents so many steps from the best point keep the master from wandering off along a slight slope."""


def linked_columns(form: MatrixForm, columns: Array) -> tuple[Array, Array]:
    """Masks of the continuous columns that rows tie to these, and of the integers in those rows."""
    open_ = form.lower < form.upper
    binding = form.has_side()
    reached = np.zeros(form.column_count, bool)
    reached[columns] = True
    while True:
        linking = reached & open_ & ~form.integer
        rows = binding & (form.by_row(linking[form.col]) > 0)
        more = reached.copy()
        more[form.col[rows[form.row]]] = True
        if (more == reached).all():
            return reached & ~form.integer, reached & form.integer & open_
        reached = more


def held_at(form: MatrixForm, moving: Array, x: Array) -> MatrixForm:
    """The problem in the `moving` columns alone. The others are as at x, a solution, and their own rows are free."""
    held = np.flatnonzero(~moving)
    idle_rows = np.flatnonzero(form.by_row(moving[form.col]) == 0)
    return form.without(idle_rows).fixing(held, x[held])


def other_patterns(form: MatrixForm, pattern: Array, x: Array) -> MatrixForm | None:
    """The problem without the values that x gives these integers; `None` unless they are all binary."""
    columns = np.flatnonzero(pattern)
    if (form.upper[columns] - form.lower[columns] > 1).any():
        return None
    return form.excluding(columns, x[columns].round())


def solve_miqp(engine: Subsolver, form: MatrixForm, objective: ObjectiveFunction, start: Array | None) -> Solution:
    """Of equally good points it takes the lowest, so that the answer does not depend on the solver."""
    if start is None:
        any_point = engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
        if not any_point.found:
            return any_point
        start = any_point.x
    return _OuterApproximation(engine, form, objective).solve(start)


class _OuterApproximation:
    def __init__(self, engine: Subsolver, form: MatrixForm, objective: ObjectiveFunction) -> None:
        self.engine = engine
        self.form = form
        self.objective = objective
        self.squared = objective.squared_columns()
        in_objective = np.union1d(self.squared, np.flatnonzero(objective.cost))
        self.moving, self.pattern = linked_columns(form, in_objective)
        self.factor = np.zeros((0, len(self.squared)))
        """A row for each square. It is worked out only if there are patterns to choose from."""
        self.points: list[Array] = []
        """Where the tangents touch."""
        self.tried: dict[bytes, Solution] = {}
        """The best point of each pattern that has been solved."""

    def solve(self, start: Array) -> Solution:
        best = self._best_on_pattern(start, known_feasible=True)
        if best.status != "optimal" or not self.pattern.any():
            return best
        self.factor = _square_root(self._curvature())
        self._record(start, best)
        best = self._rounded(best)
        if self._is_unconstrained_optimum(best.x):
            return best
        return self._improved(best)

    def _improved(self, best: Solution) -> Solution:
        """Try the master's patterns until it can promise nothing better."""
        gap = self.engine.config.gap
        bounds: list[float] = []
        while True:
            master, estimate = self._master(best)
            pick = self.engine.solve(master, estimate)
            if pick.status == "infeasible":
                break
            if pick.status != "optimal":
                return replace(best, status="feasible", bound=None)

            x = pick.x[: self.form.column_count]
            is_repeat = self._pattern_key(x) in self.tried
            found = self._rounded(self._tried_pattern(x))
            hope = _most_gain(pick)
            is_closed = is_repeat or (gap > TIE and hope <= gap * abs(best.value))
            if is_closed:
                bounds.append(self._bound_from(best, hope))

            if self._is_preferred(found, best):
                best = found
                if self._is_unconstrained_optimum(best.x):
                    return best
            elif is_closed or (self._ties(found, best) and hope <= self._margin(found, best)):
                break
        return self._with_weakest_bound(self._lowest_tie(best), bounds)

    def _bound_from(self, best: Solution, hope: float) -> float:
        """Under a loose gap the master proves less than its own value, and so does this."""
        if self.engine.config.gap > TIE:
            return best.value + self.objective.sign * hope
        return best.value

    def _with_weakest_bound(self, best: Solution, bounds: list[float]) -> Solution:
        if not bounds:
            return best
        sign = self.objective.sign
        return replace(best, bound=sign * max(sign * bound for bound in (*bounds, best.value)))

    def _lowest_tie(self, best: Solution) -> Solution:
        """The lowest of the points that are as good as the best. There can be others only if a second was tried."""
        lowness = self._lowness()
        while len(self.tried) > 1:
            master, _ = self._master(best)
            columns = np.flatnonzero(lowness.cost)
            clearly_lower = lowness.value(best.x) - TIE * lowness.magnitude(best.x)
            master.add_row(columns, lowness.cost[columns], upper=clearly_lower)
            pick = self.engine.solve(master, ObjectiveFunction(lowness.costs(master.column_count)))
            if pick.status == "infeasible":
                break
            if pick.status != "optimal":
                return replace(best, status="feasible", bound=None)

            x = pick.x[: self.form.column_count]
            if self._pattern_key(x) in self.tried:
                break
            found = self._tried_pattern(x)
            if self._is_preferred(found, best):
                best = found
        return best

    def _tried_pattern(self, x: Array) -> Solution:
        """`_best_on_pattern`, recorded for the next master."""
        found = self._best_on_pattern(x)
        self._record(x, found)
        return found

    def _best_on_pattern(self, x: Array, known_feasible: bool = False) -> Solution:
        """The best point with the integers as at x. If the QP finds none, it is x itself, without a proof."""
        with self.engine.clock.grace(_GRACE):
            found = self.engine.solve(held_at(self.form, self.moving, x), self.objective)
        if found.found:
            return found
        # Rows that keep earlier optima can be too tight by a rounding.
        if known_feasible and found.status == "infeasible":
            raise SolverError("the solver calls a quadratic program infeasible, though it was given a solution")
        return Solution("feasible", x, self.objective.value(x), solver=found.solver)

    def _rounded(self, found: Solution) -> Solution:
        """With the same binaries, the grid point nearest to the best one off the grid, if that is any better."""
        general_integers = self.pattern & (self.form.upper - self.form.lower > 1)
        if not general_integers.any() or found.status != "optimal":
            return found
        with suppress(SolverError):
            off_grid = held_at(self.form, self.moving | general_integers, found.x).relaxed()
            relaxed = self.engine.solve(off_grid, self.objective)
            if relaxed.found:
                x = np.where(general_integers, relaxed.x.round(), relaxed.x)
                near = self._best_on_pattern(x)
                if self._is_preferred(near, found):
                    self._record(x, near)
                    return near
        return found

    def _pattern_key(self, x: Array) -> bytes:
        return x[self.pattern].round().astype(np.int64).tobytes()

    def _record(self, x: Array, found: Solution) -> None:
        self.tried[self._pattern_key(x)] = found
        self.points += [x, found.x]

    def _curvature(self) -> Array:
        """The matrix Q over the squared columns, where the objective to minimise has the term xᵀQx."""
        return -self.objective.sign * hessian(self.objective, self.squared) / 2

    def _is_unconstrained_optimum(self, x: Array) -> bool:
        slope = self.objective.slope(x)
        return bool((np.abs(slope) <= DUST * np.abs(self.objective.costs(len(x)))).all())

    def _margin(self, first: Solution, second: Solution) -> float:
        """How far apart two values may be and still tie: a small share of the terms in which they differ."""
        step = np.abs(first.x - second.x)
        steepest = np.maximum(np.abs(self.objective.slope(first.x)), np.abs(self.objective.slope(second.x)))
        return float(steepest @ (DUST * step + ROUNDING * np.abs(first.x) * (step > 0)))

    def _ties(self, found: Solution, best: Solution) -> bool:
        change, _ = self.objective.change(found, best)
        return abs(change) <= self._margin(found, best)

    def _is_preferred(self, found: Solution, best: Solution) -> bool:
        """Whether it is better, or as good and lower."""
        if found.status != "optimal":
            return False
        if self._ties(found, best):
            return self._lowness().gain(found, best, DUST) > 0
        change, _ = self.objective.change(found, best)
        return self.objective.sign * change > 0

    def _lowness(self) -> ObjectiveFunction:
        """The sum of the squared columns, with irrational weights so that no two points share it by chance."""
        weights = 1 + 1 / (np.pi + np.arange(len(self.squared)))
        return ObjectiveFunction.of(self.form.column_count, self.squared, weights)

    def _level_box(self, best: Solution) -> MatrixForm:
        """The problem within a box that holds every point as good as the best, if the objective is a plain distance."""
        form = self.form
        squared = self.squared
        curvature = self._curvature()
        weights = np.diag(curvature)
        is_diagonal = (weights > 0).all() and np.count_nonzero(curvature) == len(squared)
        other_costs = np.delete(self.objective.costs(form.column_count), squared)
        if not is_diagonal or other_costs.any():
            return form.but()

        # The objective is `Σ weight·(x − target)²`, and no one term can be more than the whole is now.
        lower = form.lower[squared]
        upper = form.upper[squared]
        now = best.x[squared]
        target = now + self.objective.sign * self.objective.slope(best.x)[squared] / (2 * weights)
        distance = float(weights @ ((now - target) ** 2 * (lower < upper)))
        radius = 2 * np.sqrt(distance / weights) + NEGLIGIBLE * np.abs(now)
        return form.bounding(squared, np.clip(target - radius, lower, now), np.clip(target + radius, now, upper))

    def _master(self, best: Solution) -> tuple[MatrixForm, ObjectiveFunction]:
        """The patterns not yet tried that could be as good as the best, and at least how much worse each point is."""
        master = self._level_box(best)
        for found in self.tried.values():
            master = other_patterns(master, self.pattern, found.x) or master
        squares = self._add_squares(master, best.x[self.squared])

        slope = -self.objective.sign * self.objective.slope(best.x)
        estimate = ObjectiveFunction(np.append(slope, np.ones(len(squares))), constant=-float(slope @ best.x))
        columns = np.flatnonzero(estimate.cost)
        room = DUST * float(np.abs(slope) @ np.abs(best.x))
        master.add_row(columns, estimate.cost[columns], upper=room - estimate.constant)
        return master, estimate

    def _add_squares(self, master: MatrixForm, centre: Array) -> Array:
        """Add a column for each square of `s = factor·(x − centre)`. The tangent at `s = t` is `s² ≥ 2·t·s − t²`."""
        ranges = (master.upper - master.lower)[self.squared]
        reach = np.abs(self.factor) @ np.where(np.isfinite(ranges), ranges, 0)
        bounded = np.abs(self.factor) @ np.isinf(ranges) == 0
        squares = master.add_columns(np.zeros(len(self.factor)), np.where(bounded, 2 * reach**2, np.inf))

        offsets = [point[self.squared] - centre for point in self.points]
        steps = _grid_steps(self.form)[self.squared]
        offsets += [count * steps for count in _NEIGHBOURS]
        too_near = TIE * (np.abs(self.factor) @ np.abs(centre) + reach)
        for offset in offsets:
            distances = self.factor @ offset
            for k in np.flatnonzero(np.abs(distances) > too_near):
                tangent = 2 * distances[k] * self.factor[k]
                side = -(distances[k] ** 2) - tangent @ centre
                master.add_row([squares[k], *self.squared], [1, *-tangent], lower=side)
        return squares


def _most_gain(pick: Solution) -> float:
    """By how much any point of a solved master could be better than the best."""
    least_loss = pick.value if pick.bound is None else pick.bound
    return -min(least_loss, 0.0)


def _grid_steps(form: MatrixForm) -> Array:
    """How far one step of a general integer moves each continuous column that shares a row with it, or 0."""
    entry = np.abs(form.entry)
    general = (form.integer & (form.upper - form.lower > 1))[form.col]
    step = largest_by(form.row[general], entry[general], form.row_count)
    return largest_by(form.col, step[form.row] / entry, form.column_count)


def _square_root(curvature: Array) -> Array:
    """A matrix F with FᵀF equal to the curvature, and a row for each direction in which it curves."""
    off_diagonal = curvature - np.diag(np.diag(curvature))
    if np.count_nonzero(off_diagonal):
        values, vectors = np.linalg.eigh(curvature)
        kept = values > ROUNDING * values.max()
    else:
        values = np.diag(curvature)
        vectors = np.eye(len(curvature))
        kept = values > 0
    return (vectors[:, kept] * np.sqrt(values[kept])).T
