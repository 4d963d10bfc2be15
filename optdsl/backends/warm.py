"""One LP kept in HiGHS. Each solve passes only what changed, and starts from the last basis.

Rows that are added after the first solve are *generated*. Most soon stop binding, and would only slow the solver down.
So one that stays slack is taken out of the solver. Each answer is checked against all the rows, and any that it breaks
are put back.
"""

from __future__ import annotations

from collections.abc import Callable

import highspy
import numpy as np

from optdsl.backends import highs
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.backends.request import Request
from optdsl.backends.scaling import Scaling
from optdsl.util.tolerances import DUST, FEASIBLE

_IDLE = 6
"""A generated row that has been slack this many times is taken out of the solver, until it is broken again."""
_FEW_IDLE_ROWS = 20
"""So few are not worth taking out."""

# The values of HiGHS's options for the simplex method.
_DUAL = 1
_PRIMAL = 4
_DEVEX = 1


class WarmLP:
    def __init__(self, request: Request) -> None:
        self.form = request.form.but()
        self.objective = request.objective
        self.scaling = Scaling.of(self.form)
        objective, self.factor = self.scaling.objective(self.objective)
        options = {"presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX, **highs.options_for(request)}
        self.highs = highs.load(self.scaling.form(self.form.relaxed()), objective, options)
        self.loaded = np.arange(self.form.row_count)
        """For each of the solver's rows, its number in the matrix form."""
        self.first_generated = self.form.row_count
        self.idle = np.zeros(self.form.row_count, int)
        """For each of the solver's rows, how many answers in a row have left it slack."""
        self.strategy = _DUAL

    def fits(self, form: MatrixForm) -> bool:
        """Whether the form has the same matrix, perhaps with rows added."""
        old = self.form
        if form.column_count != old.column_count or form.row_count < old.row_count:
            return False
        if form.entry is old.entry:
            return True
        count = len(old.entry)
        return (
            np.array_equal(form.entry[:count], old.entry)
            and np.array_equal(form.col[:count], old.col)
            and np.array_equal(form.row[:count], old.row)
            and not (form.row[count:] < old.row_count).any()
        )

    def bookmark(self) -> Callable[[], None]:
        """A function that brings the basis back to where it is now."""
        basis = self.highs.getBasis()
        loaded = self.loaded

        def restore() -> None:
            if self.loaded is loaded:
                self.highs.setBasis(basis)

        return restore

    def solve(self, request: Request) -> Solution:
        """The request and the solution are both in the model's own units."""
        form = request.form
        self._update(request)
        while True:
            solution = highs.run(self.highs, request, False)
            if not solution.found:
                return solution
            solution.x *= self.scaling.column
            few_generated = form.row_count < self.first_generated + 2 * form.column_count
            if few_generated and len(self.loaded) == form.row_count:
                break
            if not self._load_broken_rows(solution.x):
                break

        if solution.duals is not None:
            duals = np.zeros(form.row_count)
            duals[self.loaded] = solution.duals
            solution.duals = duals * self.scaling.row / self.factor

        stale = (self.idle >= _IDLE) & (self.loaded >= self.first_generated)
        stale_count = np.count_nonzero(stale)
        if stale_count > _FEW_IDLE_ROWS:
            self.highs.deleteRows(int(stale_count), np.flatnonzero(stale).astype(np.int32))
            self.loaded = self.loaded[~stale]
            self.idle = self.idle[~stale]
        return solution

    def _load_broken_rows(self, x: Array) -> bool:
        """Count the rows that x leaves slack, and put back those that it breaks most. Gives whether it breaks any."""
        excess, _ = self.form.excess(x)
        excess = excess * self.scaling.row
        self.idle = np.where(excess[self.loaded] < -10 * FEASIBLE, self.idle + 1, 0)
        excess[self.loaded] = 0
        broken = np.flatnonzero(excess > DUST)
        if not broken.size:
            return False
        worst_first = broken[np.argsort(-excess[broken])]
        self._load_rows(np.sort(worst_first[: self.form.column_count]))  # a vertex needs no more than that
        return True

    def _update(self, request: Request) -> None:
        """Pass what has changed. Forms share the arrays that they do not replace, so `is` tells at a glance."""
        form = request.form
        old = self.form
        has_new_bounds = form.lower is not old.lower or form.upper is not old.upper
        has_new_objective = request.objective is not self.objective
        if has_new_bounds:
            self._pass_bounds(form)
        if form.row_lower is not old.row_lower or form.row_upper is not old.row_upper:
            self._pass_sides(form)
        self.form = form.but()
        added_count = form.row_count - old.row_count
        if added_count > 0:
            self.scaling = self.scaling.extended(form)
            self._load_rows(np.arange(old.row_count, form.row_count))

        # A new objective leaves the basis feasible, which suits the primal simplex. New bounds suit the dual.
        strategy = _DUAL
        if has_new_objective and not has_new_bounds and added_count <= 1:
            strategy = _PRIMAL
        if request.basic is not None:
            self._start_from(request.basic)
            strategy = _PRIMAL
        if strategy != self.strategy and "simplex_strategy" not in request.entry.options:
            self.highs.setOptionValue("simplex_strategy", strategy)
            self.strategy = strategy

        if has_new_objective:
            scaled, self.factor = self.scaling.objective(request.objective)
            self.highs.changeColsCost(form.column_count, np.arange(form.column_count, dtype=np.int32), scaled.cost)
            self.objective = request.objective

    def _start_from(self, basic: Array) -> None:
        status = highspy.HighsBasisStatus
        columns = [status.kLower] * self.form.column_count
        for column in np.flatnonzero(np.isinf(self.form.lower)):
            columns[column] = status.kZero
        for column in basic.tolist():
            columns[column] = status.kBasic

        basis = highspy.HighsBasis()
        basis.col_status = columns
        basis.row_status = [status.kLower] * len(self.loaded)
        self.highs.setBasis(basis)

    def _pass_bounds(self, form: MatrixForm) -> None:
        old = self.form
        changed = np.flatnonzero((form.lower != old.lower) | (form.upper != old.upper)).astype(np.int32)
        units = self.scaling.column[changed]
        self.highs.changeColsBounds(len(changed), changed, form.lower[changed] / units, form.upper[changed] / units)

    def _pass_sides(self, form: MatrixForm) -> None:
        old = self.form
        low = form.row_lower[self.loaded]
        high = form.row_upper[self.loaded]
        factor = self.scaling.row[self.loaded]
        changed = (low != old.row_lower[self.loaded]) | (high != old.row_upper[self.loaded])
        solver = self.highs
        for i in np.flatnonzero(changed).tolist():
            solver.changeRowBounds(i, low[i] * factor[i], high[i] * factor[i])

    def _load_rows(self, rows: Array) -> None:
        form = self.form
        scaling = self.scaling
        # `places` lists the entries of these rows, and `offsets` is where each row begins in that list.
        starts = np.searchsorted(form.row, rows)
        lengths = np.searchsorted(form.row, rows + 1) - starts
        offsets = np.cumsum(lengths) - lengths
        places = np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())

        columns = form.col[places]
        entries = form.entry[places] * scaling.row[form.row[places]] * scaling.column[columns]
        low = form.row_lower[rows] * scaling.row[rows]
        high = form.row_upper[rows] * scaling.row[rows]
        self.highs.addRows(
            len(rows), low, high, len(places), offsets.astype(np.int32), columns.astype(np.int32), entries
        )
        self.loaded = np.append(self.loaded, rows)
        self.idle = np.append(self.idle, np.zeros(len(rows), int))
