"""Why a program is infeasible: a few rows and bounds that cannot all hold."""

from __future__ import annotations

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.program import Array, Goal, Program
from optdsl.util.errors import SolverError

_SECONDS = 10.0


def find_conflict(engine: Engine, program: Program) -> tuple[Array, Array]:
    """Rows, and columns whose bounds matter. It needs only a solver's verdicts, so it serves any solver and MILPs.

    Given time, no member can be left out. When time runs out, the set is still infeasible, but larger.
    """
    crossed = np.flatnonzero(program.lower > program.upper)
    if crossed.size:
        return np.zeros(0, int), crossed[:1]
    engine = engine.apart()
    nothing = Goal(np.zeros(program.width))

    def infeasible(candidate: Program) -> bool:
        try:
            return engine.solve(candidate, nothing).status == "infeasible"
        except SolverError:
            return False

    def shrink(members: Array, rows: bool) -> Array:
        """Drop ever smaller runs of members while the rest stay infeasible."""
        nonlocal program
        size = max(len(members), 1)
        while size and not engine.clock.expired:
            kept = []
            for run in np.array_split(members, range(size, len(members), size)):
                trial = program.without(run) if rows else program.bounding(run, -np.inf, np.inf)
                if infeasible(trial):
                    program = trial
                else:
                    kept.append(run)
            members = np.concatenate(kept) if kept else members[:0]
            size = size // 2 if size < 4 else size // 4
        return members

    with engine.clock.grace(_SECONDS), engine.clock.within(_SECONDS):
        if infeasible(program.relaxed()):
            program = program.relaxed()
        rows = shrink(np.arange(program.height), True)
        columns = np.unique(program.col[np.isin(program.row, rows)])
        bounded = np.isfinite(program.lower[columns]) | np.isfinite(program.upper[columns])
        return rows, shrink(columns[bounded & ~program.integer[columns]], False)
