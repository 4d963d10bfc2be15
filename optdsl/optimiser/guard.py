"""The last guard on `optimal`: a stage is proved only if its value meets its bound."""

from __future__ import annotations

from dataclasses import replace

from optdsl.market.clearing import StageRecord
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, NEGLIGIBLE, TIE


class Unmet(SolverError):
    """A stage was called proved, though its value and its bound disagree."""


def guarded(run: Run, found: Found, strict: bool) -> Found:
    """The solution, unproved from the first stage that does not meet its bound. If `strict`, that is an error."""
    for position, (record, step) in enumerate(zip(found.records, run.steps)):
        bound = record.bound
        if position == 0 and run.log.bound is not None:
            bound = run.log.bound
        if not record.proved or bound is None or not step.objective.cost.any():
            continue
        short = step.objective.sign * (bound - record.value)
        size = max(abs(bound), abs(record.value))
        # A value near 0 is a difference of terms, or else a solver's leftover from a typical term.
        noise = (
            FEASIBLE * step.objective.magnitude(found.x)
            + NEGLIGIBLE * step.objective.typical_term(run.form)
            + TIE * size
        )
        passed = short < -noise
        if not passed and short <= noise + run.engine.config.gap * size:
            continue

        cause = f"the stage {record.name} has the value {record.value:.9g}, and the bound {bound:.9g}"
        if strict:
            raise Unmet(cause)
        if passed and position == 0:
            run.log.bound = None
        records = [*found.records[:position], _unproved(record, None if passed else bound)]
        records += [_unproved(later, None) for later in found.records[position + 1 :]]
        return replace(found, records=records, warnings=(*found.warnings, f"This is not proved: {cause}."))
    return found


def _unproved(record: StageRecord, bound: float | None) -> StageRecord:
    return replace(record, proved=False, bound=bound)
