"""Why a program is infeasible: a few rows and bounds that cannot all hold."""

from __future__ import annotations

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.util.errors import SolverError

_SECONDS = 10.0


def find_conflict(engine: Engine, form: MatrixForm) -> tuple[Array, Array]:
    """Rows, and columns whose bounds matter. It needs only a solver's verdicts, so it serves any solver and MILPs.

    Given time, no member can be left out. When time runs out, the set is still infeasible, but larger.
    """
    crossed = np.flatnonzero(form.lower > form.upper)
    if crossed.size:
        return np.zeros(0, int), crossed[:1]
    engine = engine.apart()
    nothing = ObjectiveFunction(np.zeros(form.column_count))

    def infeasible(candidate: MatrixForm) -> bool:
        try:
            return engine.solve(candidate, nothing).status == "infeasible"
        except SolverError:
            return False

    def shrink(members: Array, rows: bool) -> Array:
        """Drop ever smaller runs of members while the rest stay infeasible."""
        nonlocal form
        size = max(len(members), 1)
        while size and not engine.clock.expired:
            kept = []
            for run in np.array_split(members, range(size, len(members), size)):
                trial = form.without(run) if rows else form.bounding(run, -np.inf, np.inf)
                if infeasible(trial):
                    form = trial
                else:
                    kept.append(run)
            members = np.concatenate(kept) if kept else members[:0]
            size = size // 2 if size < 4 else size // 4
        return members

    with engine.clock.grace(_SECONDS), engine.clock.within(_SECONDS):
        if infeasible(form.relaxed()):
            form = form.relaxed()
        rows = shrink(np.arange(form.row_count), True)
        columns = np.unique(form.col[np.isin(form.row, rows)])
        bounded = np.isfinite(form.lower[columns]) | np.isfinite(form.upper[columns])
        return rows, shrink(columns[bounded & ~form.integer[columns]], False)
