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
from optdsl.backends.program import Array, Goal, Program, Solution, largest_by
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

    def solve(self, program: Program, goal: Goal) -> Solution: ...


def linked(program: Program, columns: Array) -> tuple[Array, Array]:
    """Masks of the continuous columns that rows tie to these, and of the integers in those rows."""
    open_ = program.lower < program.upper
    binding = program.has_side()
    reached = np.zeros(program.width, bool)
    reached[columns] = True
    while True:
        rows = binding & (program.by_row((reached & open_ & ~program.integer)[program.col]) > 0)
        more = reached.copy()
        more[program.col[rows[program.row]]] = True
        if (more == reached).all():
            return reached & ~program.integer, reached & program.integer & open_
        reached = more


def held_at(program: Program, moving: Array, x: Array) -> Program:
    """The program in the `moving` columns alone. The others are as at x, a solution, and their own rows are free."""
    held = np.flatnonzero(~moving)
    idle = np.flatnonzero(program.by_row(moving[program.col]) == 0)
    return program.without(idle).fixing(held, x[held])


def other_patterns(program: Program, pattern: Array, x: Array) -> Program | None:
    """The program without the values that x gives these integers; `None` unless they are all binary."""
    columns = np.flatnonzero(pattern)
    if (program.upper[columns] - program.lower[columns] > 1).any():
        return None
    return program.excluding(columns, x[columns].round())


def solve_miqp(engine: Solver, program: Program, goal: Goal, start: Array | None) -> Solution:
    """Of equally good points it takes the lowest, so that the answer does not depend on the solver."""
    if start is None:
        any_point = engine.solve(program, Goal(np.zeros(program.width)))
        if not any_point.found:
            return any_point
        start = any_point.x
    return _OuterApproximation(engine, program, goal).solve(start)


class _OuterApproximation:
    def __init__(self, engine: Solver, program: Program, goal: Goal) -> None:
        assert goal.square
        self.engine = engine
        self.program = program
        self.goal = goal
        self.squared = np.union1d(goal.square[0], goal.square[1])
        self.moving, self.pattern = linked(program, np.union1d(self.squared, np.flatnonzero(goal.cost)))
        self.points: list[Array] = []
        """Where the tangents touch."""
        self.tried: dict[bytes, Solution] = {}
        """The best point of each pattern that has been solved."""

    def solve(self, start: Array) -> Solution:
        best = self._on_pattern(start, strict=True)
        if best.status != "optimal" or not self.pattern.any():
            return best
        self.factor = _square_root(-self.goal.sign * hessian(self.goal, self.squared) / 2)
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
            x = pick.x[: self.program.width]
            repeated = self._key(x) in self.tried
            found = self._on_pattern(x)
            self._note(x, found)
            found = self._rounded(found)
            # Under a loose gap the master proves less than its own value, and so does this.
            hope = min(pick.value if pick.bound is None else pick.bound, 0.0)
            enough = -hope <= self.engine.config.gap * abs(best.value) and self.engine.config.gap > TIE
            if repeated or enough:
                bounds.append(best.value - self.goal.sign * hope if self.engine.config.gap > TIE else best.value)
            if self._is_preferred(found, best):
                best = found
                if self._is_unconstrained_optimum(best.x):
                    return best
            elif repeated or enough or (self._ties(found, best) and hope >= -self._margin(found, best)):
                break
        best = self._lowest_tie(best)
        if bounds:
            return replace(best, bound=self.goal.sign * max(self.goal.sign * own for own in (*bounds, best.value)))
        return best

    def _lowest_tie(self, best: Solution) -> Solution:
        """Only called for when some other pattern came near."""
        lowness = self._lowness()
        while len(self.tried) > 1:
            master, _ = self._master(best)
            columns = np.flatnonzero(lowness.cost)
            level = lowness.value(best.x)
            master.add_row(columns, lowness.cost[columns], upper=level - TIE * lowness.magnitude(best.x))
            pick = self.engine.solve(master, Goal(lowness.costs(master.width)))
            if pick.status != "optimal":
                if pick.status == "infeasible":
                    return best
                return replace(best, status="feasible", bound=None)
            x = pick.x[: self.program.width]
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
            found = self.engine.solve(held_at(self.program, self.moving, x), self.goal)
        if strict and found.status == "infeasible":  # rows that keep earlier optima can be too tight by a rounding
            raise SolverError("the solver calls a quadratic program infeasible, though it was given a solution")
        if found.found:
            return found
        return Solution("feasible", x, self.goal.value(x), solver=found.solver)

    def _rounded(self, found: Solution) -> Solution:
        """With the same binaries, the grid point nearest to the best one off the grid, if that is any better."""
        counts = self.pattern & (self.program.upper - self.program.lower > 1)
        if not counts.any() or found.status != "optimal":
            return found
        with suppress(SolverError):
            relaxed = self.engine.solve(held_at(self.program, self.moving | counts, found.x).relaxed(), self.goal)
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
        slope = self.goal.slope(x)
        return bool((np.abs(slope) <= DUST * np.abs(self.goal.costs(len(x)))).all())

    def _margin(self, first: Solution, second: Solution) -> float:
        """How far apart two values may be and still tie: a small share of the terms in which they differ."""
        step = np.abs(first.x - second.x)
        steepest = np.maximum(np.abs(self.goal.slope(first.x)), np.abs(self.goal.slope(second.x)))
        return float(steepest @ (DUST * step + ROUNDING * np.abs(first.x) * (step > 0)))

    def _ties(self, found: Solution, best: Solution) -> bool:
        return abs(self.goal.change(found, best)[0]) <= self._margin(found, best)

    def _is_preferred(self, found: Solution, best: Solution) -> bool:
        if found.status != "optimal":
            return False
        if not self._ties(found, best):
            return self.goal.sign * self.goal.change(found, best)[0] > 0
        return self._lowness().gain(found, best, DUST) > 0

    def _lowness(self) -> Goal:
        """Weights that no two points share by chance."""
        return Goal.of(self.program.width, self.squared, 1 + 1 / (np.pi + np.arange(len(self.squared))))

    def _level_box(self, best: Solution) -> Program:
        """The program within a box that holds every point as good as the best, if the goal is a plain distance."""
        program = self.program
        squared = self.squared
        curvature = -self.goal.sign * hessian(self.goal, squared) / 2
        weights = np.diag(curvature)
        is_diagonal = (weights > 0).all() and np.count_nonzero(curvature) == len(squared)
        if not is_diagonal or np.delete(self.goal.costs(program.width), squared).any():
            return program.but()
        lower = program.lower[squared]
        upper = program.upper[squared]
        at = best.x[squared]
        aim = at + self.goal.sign * self.goal.slope(best.x)[squared] / (2 * weights)
        distance = float(weights @ ((at - aim) ** 2 * (lower < upper)))
        radius = 2 * np.sqrt(distance / weights) + NEGLIGIBLE * np.abs(at)
        return program.bounding(squared, np.clip(aim - radius, lower, at), np.clip(aim + radius, at, upper))

    def _master(self, best: Solution) -> tuple[Program, Goal]:
        """The patterns not yet tried that could be as good as the best, and at most how much worse each point is."""
        master = self._level_box(best)
        for found in self.tried.values():
            master = other_patterns(master, self.pattern, found.x) or master
        centre = best.x[self.squared]
        slope = -self.goal.sign * self.goal.slope(best.x)
        ranges = (master.upper - master.lower)[self.squared]
        reach = np.abs(self.factor) @ np.where(np.isfinite(ranges), ranges, 0)
        bounded = np.abs(self.factor) @ np.isinf(ranges) == 0
        above = master.add_columns(np.zeros(len(self.factor)), np.where(bounded, 2 * reach**2, np.inf))

        offsets = [point[self.squared] - centre for point in self.points]
        # On a grid, tangents a few steps to each side keep the master from wandering off along a slight slope.
        steps = _grid_steps(self.program)[self.squared]
        offsets += [count * steps for count in _NEIGHBOURS]
        for offset in offsets:
            distances = self.factor @ offset
            for k in np.flatnonzero(np.abs(distances) > TIE * (np.abs(self.factor) @ np.abs(centre) + reach)):
                tangent = 2 * distances[k] * self.factor[k]
                master.add_row([above[k], *self.squared], [1, *-tangent], lower=-(distances[k] ** 2) - tangent @ centre)

        estimate = Goal(np.append(slope, np.ones(len(above))), constant=-float(slope @ best.x))
        columns = np.flatnonzero(estimate.cost)
        room = DUST * float(np.abs(slope) @ np.abs(best.x))
        master.add_row(columns, estimate.cost[columns], upper=room - estimate.constant)
        return master, estimate


def _grid_steps(program: Program) -> Array:
    """How far one step of a general integer moves each continuous column that shares a row with it, or 0."""
    entry = np.abs(program.entry)
    counting = (program.integer & (program.upper - program.lower > 1))[program.col]
    step = largest_by(program.row[counting], entry[counting], program.height)
    return largest_by(program.col, step[program.row] / entry, program.width)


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
