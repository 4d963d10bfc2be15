"""Why a problem is infeasible: a few rows and bounds that cannot all hold.

This is a deletion filter. Rows are dropped, and stay out if the rest is still infeasible. They go in long runs at
first, and at last one by one. The same is then done with the bounds of the columns in the rows that remain.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.util.errors import SolverError

_SECONDS = 10.0
"""The time for the search, whatever is left on the clock."""


def find_conflict(engine: Engine, form: MatrixForm) -> tuple[Array, Array]:
    """Rows, and columns whose bounds matter. It needs only a solver's verdicts, so it serves any solver and MILPs.

    Given time, no member can be left out. When time runs out, the set is still infeasible, but larger.
    """
    crossed = np.flatnonzero(form.lower > form.upper)
    if crossed.size:
        return np.zeros(0, int), crossed[:1]

    search = _DeletionFilter(engine.apart(), form)
    with engine.clock.grace(_SECONDS), engine.clock.within(_SECONDS):
        search.adopt_if_infeasible(form.relaxed())  # LPs are far quicker
        rows = search.needed(np.arange(form.row_count), MatrixForm.without)

        form = search.form
        columns = np.unique(form.col[np.isin(form.row, rows)])
        bounded = np.isfinite(form.lower[columns]) | np.isfinite(form.upper[columns])
        suspects = columns[bounded & ~form.integer[columns]]
        return rows, search.needed(suspects, _without_bounds)


class _DeletionFilter:
    """Holds an infeasible matrix form, and relaxes it for as long as it stays so."""

    def __init__(self, engine: Engine, form: MatrixForm) -> None:
        self.engine = engine
        self.form = form
        self.no_objective = ObjectiveFunction(np.zeros(form.column_count))

    def adopt_if_infeasible(self, relaxation: MatrixForm) -> bool:
        try:
            status = self.engine.solve(relaxation, self.no_objective).status
        except SolverError:
            return False
        if status == "infeasible":
            self.form = relaxation
        return status == "infeasible"

    def needed(self, members: Array, drop: Callable[[MatrixForm, Array], MatrixForm]) -> Array:
        """Drop ever shorter runs of members while the rest stay infeasible, and give those that had to stay."""
        length = max(len(members), 1)
        while length and not self.engine.clock.expired:
            kept = [members[:0]]
            for run in np.array_split(members, range(length, len(members), length)):
                if not self.adopt_if_infeasible(drop(self.form, run)):
                    kept.append(run)
            members = np.concatenate(kept)
            if length < 4:
                length //= 2  # so that the last pass is of single members
            else:
                length //= 4
        return members


def _without_bounds(form: MatrixForm, columns: Array) -> MatrixForm:
    return form.bounding(columns, -np.inf, np.inf)
