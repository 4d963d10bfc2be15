"""One LP kept in HiGHS. Each solve passes only what changed, and starts from the last basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends import highs
from optdsl.backends.program import Array, Program, Solution
from optdsl.backends.request import Request
from optdsl.backends.scaling import Scaling
from optdsl.util.tolerances import DUST, FEASIBLE

_IDLE = 6
"""A generated row that has been slack this many times is taken out of the solver, until it is broken again."""


class WarmLP:
    def __init__(self, request: Request) -> None:
        self.program = request.program.but()
        self.goal = request.goal
        self.scaling = Scaling.of(self.program)
        goal, self.factor = self.scaling.goal(self.goal)
        options = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1, **highs.options_for(request)}
        self.highs = highs.load(self.scaling.program(self.program.relaxed()), goal, options)
        self.loaded = np.arange(self.program.height)
        """The row of the program that each of the solver's rows is."""
        self.first = self.program.height
        self.idle = np.zeros(self.first, int)
        self.primal = False

    def fits(self, program: Program) -> bool:
        """Whether the program has the same matrix, perhaps with rows added."""
        old = self.program
        size = len(self.program.entry)
        if program.width != old.width or program.height < old.height:
            return False
        if program.entry is old.entry:
            return True
        same = all(
            np.array_equal(getattr(program, part)[:size], getattr(old, part)) for part in ("entry", "col", "row")
        )
        return same and not (program.row[size:] < old.height).any()

    def bookmark(self) -> Callable[[], None]:
        """A function that brings the basis back to where it is now."""
        basis = self.highs.getBasis()
        loaded = self.loaded

        def restore() -> None:
            if self.loaded is loaded:
                self.highs.setBasis(basis)

        return restore

    def solve(self, request: Request) -> Solution:
        """Takes and gives unscaled values."""
        program = request.program
        self._update(request)
        while True:
            solution = highs.run(self.highs, request, False)
            if not solution.found:
                return solution
            solution.x *= self.scaling.column
            if len(self.loaded) == program.height and program.height < self.first + 2 * program.width:
                break
            excess = program.excess(solution.x)[0] * self.scaling.row
            self.idle = np.where(excess[self.loaded] < -10 * FEASIBLE, self.idle + 1, 0)
            excess[self.loaded] = 0
            broken = np.flatnonzero(excess > DUST)
            if not broken.size:
                break
            self._load(np.sort(broken[np.argsort(-excess[broken])[: program.width]]))
        if solution.duals is not None:
            duals = np.zeros(program.height)
            duals[self.loaded] = solution.duals
            solution.duals = duals * self.scaling.row / self.factor
        stale = (self.idle >= _IDLE) & (self.loaded >= self.first)
        if stale.sum() > 20:
            self.highs.deleteRows(int(stale.sum()), np.flatnonzero(stale).astype(np.int32))
            self.loaded = self.loaded[~stale]
            self.idle = self.idle[~stale]
        return solution

    def _update(self, request: Request) -> None:
        program = request.program
        old = self.program
        solver = self.highs
        column = self.scaling.column
        moved = program.lower is not old.lower or program.upper is not old.upper
        if moved:
            j = np.flatnonzero((program.lower != old.lower) | (program.upper != old.upper)).astype(np.int32)
            solver.changeColsBounds(len(j), j, program.lower[j] / column[j], program.upper[j] / column[j])
        if program.row_lower is not old.row_lower or program.row_upper is not old.row_upper:
            low = program.row_lower[self.loaded]
            high = program.row_upper[self.loaded]
            factor = self.scaling.row[self.loaded]
            for i in np.flatnonzero(
                (low != old.row_lower[self.loaded]) | (high != old.row_upper[self.loaded])
            ).tolist():
                solver.changeRowBounds(i, low[i] * factor[i], high[i] * factor[i])
        self.program = program.but()
        if program.height > old.height:
            self.scaling = self.scaling.extended(program)
            self._load(np.arange(old.height, program.height))
        # A new goal leaves the basis feasible, which suits the primal simplex. New bounds suit the dual.
        primal = request.goal is not self.goal and not moved and program.height <= old.height + 1
        if primal != self.primal and "simplex_strategy" not in request.entry.options:
            solver.setOptionValue("simplex_strategy", 4 if primal else 1)
            self.primal = primal
        if request.goal is not self.goal:
            goal, self.factor = self.scaling.goal(request.goal)
            solver.changeColsCost(program.width, np.arange(program.width, dtype=np.int32), goal.cost)
            self.goal = request.goal

    def _load(self, rows: Array) -> None:
        program = self.program
        scaling = self.scaling
        starts = np.searchsorted(program.row, rows)
        ends = np.searchsorted(program.row, rows + 1)
        offsets = np.cumsum(ends - starts) - (ends - starts)
        at = np.repeat(starts - offsets, ends - starts) + np.arange((ends - starts).sum())
        entries = program.entry[at] * scaling.row[program.row[at]] * scaling.column[program.col[at]]
        low = program.row_lower[rows] * scaling.row[rows]
        high = program.row_upper[rows] * scaling.row[rows]
        self.highs.addRows(
            len(rows), low, high, len(at), offsets.astype(np.int32), program.col[at].astype(np.int32), entries
        )
        self.loaded, self.idle = np.append(self.loaded, rows), np.append(self.idle, np.zeros(len(rows), int))
