"""One LP kept in HiGHS. Each solve passes only what changed, and starts from the last basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends import highs
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.backends.request import Request
from optdsl.backends.scaling import Scaling
from optdsl.util.tolerances import DUST, FEASIBLE

_IDLE = 6
"""A generated row that has been slack this many times is taken out of the solver, until it is broken again."""


class WarmLP:
    def __init__(self, request: Request) -> None:
        self.form = request.form.but()
        self.objective = request.objective
        self.scaling = Scaling.of(self.form)
        objective, self.factor = self.scaling.objective(self.objective)
        options = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1, **highs.options_for(request)}
        self.highs = highs.load(self.scaling.form(self.form.relaxed()), objective, options)
        self.loaded = np.arange(self.form.row_count)
        """The row of the program that each of the solver's rows is."""
        self.first = self.form.row_count
        self.idle = np.zeros(self.first, int)
        self.primal = False

    def fits(self, form: MatrixForm) -> bool:
        """Whether the program has the same matrix, perhaps with rows added."""
        old = self.form
        size = len(self.form.entry)
        if form.column_count != old.column_count or form.row_count < old.row_count:
            return False
        if form.entry is old.entry:
            return True
        same = all(np.array_equal(getattr(form, part)[:size], getattr(old, part)) for part in ("entry", "col", "row"))
        return same and not (form.row[size:] < old.row_count).any()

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
        form = request.form
        self._update(request)
        while True:
            solution = highs.run(self.highs, request, False)
            if not solution.found:
                return solution
            solution.x *= self.scaling.column
            if len(self.loaded) == form.row_count and form.row_count < self.first + 2 * form.column_count:
                break
            excess = form.excess(solution.x)[0] * self.scaling.row
            self.idle = np.where(excess[self.loaded] < -10 * FEASIBLE, self.idle + 1, 0)
            excess[self.loaded] = 0
            broken = np.flatnonzero(excess > DUST)
            if not broken.size:
                break
            self._load(np.sort(broken[np.argsort(-excess[broken])[: form.column_count]]))
        if solution.duals is not None:
            duals = np.zeros(form.row_count)
            duals[self.loaded] = solution.duals
            solution.duals = duals * self.scaling.row / self.factor
        stale = (self.idle >= _IDLE) & (self.loaded >= self.first)
        if stale.sum() > 20:
            self.highs.deleteRows(int(stale.sum()), np.flatnonzero(stale).astype(np.int32))
            self.loaded = self.loaded[~stale]
            self.idle = self.idle[~stale]
        return solution

    def _update(self, request: Request) -> None:
        form = request.form
        old = self.form
        solver = self.highs
        column = self.scaling.column
        moved = form.lower is not old.lower or form.upper is not old.upper
        if moved:
            j = np.flatnonzero((form.lower != old.lower) | (form.upper != old.upper)).astype(np.int32)
            solver.changeColsBounds(len(j), j, form.lower[j] / column[j], form.upper[j] / column[j])
        if form.row_lower is not old.row_lower or form.row_upper is not old.row_upper:
            low = form.row_lower[self.loaded]
            high = form.row_upper[self.loaded]
            factor = self.scaling.row[self.loaded]
            for i in np.flatnonzero(
                (low != old.row_lower[self.loaded]) | (high != old.row_upper[self.loaded])
            ).tolist():
                solver.changeRowBounds(i, low[i] * factor[i], high[i] * factor[i])
        self.form = form.but()
        if form.row_count > old.row_count:
            self.scaling = self.scaling.extended(form)
            self._load(np.arange(old.row_count, form.row_count))
        # A new goal leaves the basis feasible, which suits the primal simplex. New bounds suit the dual.
        primal = request.objective is not self.objective and not moved and form.row_count <= old.row_count + 1
        if primal != self.primal and "simplex_strategy" not in request.entry.options:
            solver.setOptionValue("simplex_strategy", 4 if primal else 1)
            self.primal = primal
        if request.objective is not self.objective:
            objective, self.factor = self.scaling.objective(request.objective)
            solver.changeColsCost(form.column_count, np.arange(form.column_count, dtype=np.int32), objective.cost)
            self.objective = request.objective

    def _load(self, rows: Array) -> None:
        form = self.form
        scaling = self.scaling
        starts = np.searchsorted(form.row, rows)
        ends = np.searchsorted(form.row, rows + 1)
        offsets = np.cumsum(ends - starts) - (ends - starts)
        at = np.repeat(starts - offsets, ends - starts) + np.arange((ends - starts).sum())
        entries = form.entry[at] * scaling.row[form.row[at]] * scaling.column[form.col[at]]
        low = form.row_lower[rows] * scaling.row[rows]
        high = form.row_upper[rows] * scaling.row[rows]
        self.highs.addRows(
            len(rows), low, high, len(at), offsets.astype(np.int32), form.col[at].astype(np.int32), entries
        )
        self.loaded, self.idle = np.append(self.loaded, rows), np.append(self.idle, np.zeros(len(rows), int))
