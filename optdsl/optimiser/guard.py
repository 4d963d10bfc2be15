"""The last guard on `optimal`: a stage is proved only if its value meets its bound."""

from __future__ import annotations

from dataclasses import replace

from optdsl.backends.matrix_form import Array, ObjectiveFunction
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

        shortfall = step.objective.sign * (bound - record.value)
        size = max(abs(bound), abs(record.value))
        noise = _noise(run, step.objective, found.x) + TIE * size
        if -noise <= shortfall <= noise + run.engine.config.gap * size:
            continue

        cause = f"the stage {record.name} has the value {record.value:.9g}, and the bound {bound:.9g}"
        if strict:
            raise Unmet(cause)
        if shortfall < -noise:  # a bound that the value has passed is no bound
            bound = None
            if position == 0:
                run.log.bound = None
        return _unproved_from(position, found, bound, cause)
    return found


def _noise(run: Run, objective: ObjectiveFunction, x: Array) -> float:
    """A value near 0 is a difference of terms, or else a solver's leftover from a typical term."""
    return FEASIBLE * objective.magnitude(x) + NEGLIGIBLE * objective.typical_term(run.form)


def _unproved_from(position: int, found: Found, bound: float | None, cause: str) -> Found:
    records = found.records[:position]
    records.append(replace(found.records[position], proved=False, bound=bound))
    records += [replace(later, proved=False, bound=None) for later in found.records[position + 1 :]]
    return replace(found, records=records, warnings=(*found.warnings, f"This is not proved: {cause}."))
