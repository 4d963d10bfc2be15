"""A convex quadratic goal over integers, by outer approximation: a MILP picks the pattern, and a QP the point.

From the best point so far, the goal changes by `slope·d + Σ (factor·d)²`. The MILP has a column above each square,
held up by the tangents at the points seen, so its optimum is a bound. Two patterns are compared on the terms in which
they differ, so neither a flat curve nor a large term that they share makes them tie.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from optdsl.backends.config import Config
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, largest_by
from optdsl.backends.quadratic import hessian
from optdsl.util.clock import Clock
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, NEGLIGIBLE, ROUNDING, TIE

_GRACE = 3.0
_NEIGHBOURS = (-1000, -30, -1, 1, 30, 1000)


class Solver(Protocol):
    """What solves the MILPs and the QPs."""

    clock: Clock
    config: Config

    def solve(self, form: MatrixForm, objective: ObjectiveFunction) -> Solution: ...


def linked(form: MatrixForm, columns: Array) -> tuple[Array, Array]:
    """Masks of the continuous columns that rows tie to these, and of the integers in those rows."""
    open_ = form.lower < form.upper
    binding = form.has_side()
    reached = np.zeros(form.column_count, bool)
    reached[columns] = True
    while True:
        rows = binding & (form.by_row((reached & open_ & ~form.integer)[form.col]) > 0)
        more = reached.copy()
        more[form.col[rows[form.row]]] = True
        if (more == reached).all():
            return reached & ~form.integer, reached & form.integer & open_
        reached = more


def held_at(form: MatrixForm, moving: Array, x: Array) -> MatrixForm:
    """The program in the `moving` columns alone. The others are as at x, a solution, and their own rows are free."""
    held = np.flatnonzero(~moving)
    idle = np.flatnonzero(form.by_row(moving[form.col]) == 0)
    return form.without(idle).fixing(held, x[held])


def other_patterns(form: MatrixForm, pattern: Array, x: Array) -> MatrixForm | None:
    """The program without the values that x gives these integers; `None` unless they are all binary."""
    columns = np.flatnonzero(pattern)
    if (form.upper[columns] - form.lower[columns] > 1).any():
        return None
    return form.excluding(columns, x[columns].round())


def solve_miqp(engine: Solver, form: MatrixForm, objective: ObjectiveFunction, start: Array | None) -> Solution:
    """Of equally good points it takes the lowest, so that the answer does not depend on the solver."""
    if start is None:
        any_point = engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
        if not any_point.found:
            return any_point
        start = any_point.x
    return _OuterApproximation(engine, form, objective).solve(start)


class _OuterApproximation:
    def __init__(self, engine: Solver, form: MatrixForm, objective: ObjectiveFunction) -> None:
        assert objective.square
        self.engine = engine
        self.form = form
        self.objective = objective
        self.squared = np.union1d(objective.square[0], objective.square[1])
        self.moving, self.pattern = linked(form, np.union1d(self.squared, np.flatnonzero(objective.cost)))
        self.points: list[Array] = []
        """Where the tangents touch."""
        self.tried: dict[bytes, Solution] = {}
        """The best point of each pattern that has been solved."""

    def solve(self, start: Array) -> Solution:
        best = self._on_pattern(start, strict=True)
        if best.status != "optimal" or not self.pattern.any():
            return best
        self.factor = _square_root(-self.objective.sign * hessian(self.objective, self.squared) / 2)
        self._note(start, best)
        best = self._rounded(best)
        if self._is_unconstrained_optimum(best.x):
            return best
        bounds: list[float] = []
        while True:
            master, estimate = self._master(best)
            pick = self.engine.solve(master, estimate)
            if pick.status == "infeasible":
                break
            if pick.status != "optimal":
                return replace(best, status="feasible", bound=None)
            x = pick.x[: self.form.column_count]
            repeated = self._key(x) in self.tried
            found = self._on_pattern(x)
            self._note(x, found)
            found = self._rounded(found)
            # Under a loose gap the master proves less than its own value, and so does this.
            hope = min(pick.value if pick.bound is None else pick.bound, 0.0)
            enough = -hope <= self.engine.config.gap * abs(best.value) and self.engine.config.gap > TIE
            if repeated or enough:
                bounds.append(best.value - self.objective.sign * hope if self.engine.config.gap > TIE else best.value)
            if self._is_preferred(found, best):
                best = found
                if self._is_unconstrained_optimum(best.x):
                    return best
            elif repeated or enough or (self._ties(found, best) and hope >= -self._margin(found, best)):
                break
        best = self._lowest_tie(best)
        if bounds:
            return replace(
                best, bound=self.objective.sign * max(self.objective.sign * own for own in (*bounds, best.value))
            )
        return best

    def _lowest_tie(self, best: Solution) -> Solution:
        """Only called for when some other pattern came near."""
        lowness = self._lowness()
        while len(self.tried) > 1:
            master, _ = self._master(best)
            columns = np.flatnonzero(lowness.cost)
            level = lowness.value(best.x)
            master.add_row(columns, lowness.cost[columns], upper=level - TIE * lowness.magnitude(best.x))
            pick = self.engine.solve(master, ObjectiveFunction(lowness.costs(master.column_count)))
            if pick.status != "optimal":
                if pick.status == "infeasible":
                    return best
                return replace(best, status="feasible", bound=None)
            x = pick.x[: self.form.column_count]
            if self._key(x) in self.tried:
                break
            found = self._on_pattern(x)
            self._note(x, found)
            if self._is_preferred(found, best):
                best = found
        return best

    def _on_pattern(self, x: Array, strict: bool = False) -> Solution:
        """The best point with the integers as at x."""
        with self.engine.clock.grace(_GRACE):
            found = self.engine.solve(held_at(self.form, self.moving, x), self.objective)
        if strict and found.status == "infeasible":  # rows that keep earlier optima can be too tight by a rounding
            raise SolverError("the solver calls a quadratic program infeasible, though it was given a solution")
        if found.found:
            return found
        return Solution("feasible", x, self.objective.value(x), solver=found.solver)

    def _rounded(self, found: Solution) -> Solution:
        """With the same binaries, the grid point nearest to the best one off the grid, if that is any better."""
        counts = self.pattern & (self.form.upper - self.form.lower > 1)
        if not counts.any() or found.status != "optimal":
            return found
        with suppress(SolverError):
            relaxed = self.engine.solve(held_at(self.form, self.moving | counts, found.x).relaxed(), self.objective)
            if relaxed.found:
                x = np.where(counts, relaxed.x.round(), relaxed.x)
                near = self._on_pattern(x)
                if self._is_preferred(near, found):
                    self._note(x, near)
                    return near
        return found

    def _key(self, x: Array) -> bytes:
        return x[self.pattern].round().astype(np.int64).tobytes()

    def _note(self, x: Array, found: Solution) -> None:
        self.tried[self._key(x)] = found
        self.points += [x, found.x]

    def _is_unconstrained_optimum(self, x: Array) -> bool:
        slope = self.objective.slope(x)
        return bool((np.abs(slope) <= DUST * np.abs(self.objective.costs(len(x)))).all())

    def _margin(self, first: Solution, second: Solution) -> float:
        """How far apart two values may be and still tie: a small share of the terms in which they differ."""
        step = np.abs(first.x - second.x)
        steepest = np.maximum(np.abs(self.objective.slope(first.x)), np.abs(self.objective.slope(second.x)))
        return float(steepest @ (DUST * step + ROUNDING * np.abs(first.x) * (step > 0)))

    def _ties(self, found: Solution, best: Solution) -> bool:
        return abs(self.objective.change(found, best)[0]) <= self._margin(found, best)

    def _is_preferred(self, found: Solution, best: Solution) -> bool:
        if found.status != "optimal":
            return False
        if not self._ties(found, best):
            return self.objective.sign * self.objective.change(found, best)[0] > 0
        return self._lowness().gain(found, best, DUST) > 0

    def _lowness(self) -> ObjectiveFunction:
        """Weights that no two points share by chance."""
        return ObjectiveFunction.of(
            self.form.column_count, self.squared, 1 + 1 / (np.pi + np.arange(len(self.squared)))
        )

    def _level_box(self, best: Solution) -> MatrixForm:
        """The program within a box that holds every point as good as the best, if the goal is a plain distance."""
        form = self.form
        squared = self.squared
        curvature = -self.objective.sign * hessian(self.objective, squared) / 2
        weights = np.diag(curvature)
        is_diagonal = (weights > 0).all() and np.count_nonzero(curvature) == len(squared)
        if not is_diagonal or np.delete(self.objective.costs(form.column_count), squared).any():
            return form.but()
        lower = form.lower[squared]
        upper = form.upper[squared]
        at = best.x[squared]
        aim = at + self.objective.sign * self.objective.slope(best.x)[squared] / (2 * weights)
        distance = float(weights @ ((at - aim) ** 2 * (lower < upper)))
        radius = 2 * np.sqrt(distance / weights) + NEGLIGIBLE * np.abs(at)
        return form.bounding(squared, np.clip(aim - radius, lower, at), np.clip(aim + radius, at, upper))

    def _master(self, best: Solution) -> tuple[MatrixForm, ObjectiveFunction]:
        """The patterns not yet tried that could be as good as the best, and at most how much worse each point is."""
        master = self._level_box(best)
        for found in self.tried.values():
            master = other_patterns(master, self.pattern, found.x) or master
        centre = best.x[self.squared]
        slope = -self.objective.sign * self.objective.slope(best.x)
        ranges = (master.upper - master.lower)[self.squared]
        reach = np.abs(self.factor) @ np.where(np.isfinite(ranges), ranges, 0)
        bounded = np.abs(self.factor) @ np.isinf(ranges) == 0
        above = master.add_columns(np.zeros(len(self.factor)), np.where(bounded, 2 * reach**2, np.inf))

        offsets = [point[self.squared] - centre for point in self.points]
        # On a grid, tangents a few steps to each side keep the master from wandering off along a slight slope.
        steps = _grid_steps(self.form)[self.squared]
        offsets += [count * steps for count in _NEIGHBOURS]
        for offset in offsets:
            distances = self.factor @ offset
            for k in np.flatnonzero(np.abs(distances) > TIE * (np.abs(self.factor) @ np.abs(centre) + reach)):
                tangent = 2 * distances[k] * self.factor[k]
                master.add_row([above[k], *self.squared], [1, *-tangent], lower=-(distances[k] ** 2) - tangent @ centre)

        estimate = ObjectiveFunction(np.append(slope, np.ones(len(above))), constant=-float(slope @ best.x))
        columns = np.flatnonzero(estimate.cost)
        room = DUST * float(np.abs(slope) @ np.abs(best.x))
        master.add_row(columns, estimate.cost[columns], upper=room - estimate.constant)
        return master, estimate


def _grid_steps(form: MatrixForm) -> Array:
    """How far one step of a general integer moves each continuous column that shares a row with it, or 0."""
    entry = np.abs(form.entry)
    counting = (form.integer & (form.upper - form.lower > 1))[form.col]
    step = largest_by(form.row[counting], entry[counting], form.row_count)
    return largest_by(form.col, step[form.row] / entry, form.column_count)


def _square_root(curvature: Array) -> Array:
    """A matrix F with FᵀF equal to the curvature, and a row for each direction in which it curves."""
    if np.count_nonzero(curvature - np.diag(np.diag(curvature))):
        values, vectors = np.linalg.eigh(curvature)
        kept = values > ROUNDING * values.max()
    else:
        values = np.diag(curvature)
        vectors = np.eye(len(curvature))
        kept = values > 0
    return (vectors[:, kept] * np.sqrt(values[kept])).T
