"""A wide LP or QP, by iterative refinement.

The first solve settles the large amounts. Each further one is within a box around the last answer, a million times
smaller, until the box is no longer wide. The problem is convex, so an optimum that the box does not hold back is the
optimum. See Gleixner, Steffy and Wolter, "Iterative refinement for linear programming".
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from optdsl.backends.config import Config
from optdsl.backends.magnitudes import coarsened
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.origin_shift import Shifted
from optdsl.util.clock import Clock
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import TIE, WIDE

_LEAST_RADIUS = 1e3
_GROWTH = 1e3
_ROUNDS = 16
_MOST_REFUSALS = 2
_GRACE = 1.0
"""Seconds past the deadline for the rounds after the first, whose work would otherwise be lost."""


class Solver(Protocol):
    """What solves each problem once it is no longer wide."""

    clock: Clock
    config: Config

    def precision(self, name: str) -> float: ...

    def solve_once(
        self,
        form: MatrixForm,
        objective: ObjectiveFunction,
        *,
        start: Array | None = None,
        duals: bool = False,
        nodes: int | None = None,
        coarse: bool = False,
    ) -> Solution: ...


def refine(
    solver: Solver,
    form: MatrixForm,
    objective: ObjectiveFunction,
    units: Array,
    duals: bool = False,
    or_coarse: bool = False,
) -> Solution:
    """The optimum, right to a small part of a grain. `units` is how much of each column one grain is.

    With `or_coarse`, a coarse answer that cannot be refined is given as `feasible`: it will do to centre a search.
    """
    if solver.clock.expired:
        return Solution("stopped")
    ranges = (form.upper - form.lower) / units
    radius = float(ranges[np.isfinite(ranges)].max(initial=0))
    last: Solution | None = None
    valid: Solution | None = None
    refusals = 0
    for _ in range(_ROUNDS):
        box = form if last is None else box_around(form, last.x, radius * units)
        fine = radius <= WIDE
        try:
            with solver.clock.grace(0 if last is None else _GRACE):
                found = _solve_in(solver, Shifted(form, box, objective, None if last is None else last.x), fine, duals)
        except SolverError:
            if last is None or not (or_coarse or valid):
                raise
            break

        if found.status == "infeasible" and last is not None:
            refusals += 1
            if or_coarse or valid:
                break
            if refusals > _MOST_REFUSALS:
                return found
            radius *= _GROWTH  # the coarser answer may have been far out
        elif found.status != "optimal":
            if fine or not found.found:
                return found
            return Solution("stopped")
        elif not fine:
            last = found
            radius = max(radius / WIDE, _LEAST_RADIUS)
        elif not _on_edge(form, box, found.x):
            return found
        elif last is not None and last is valid and not _is_better(solver, objective, units, found, last):
            return replace(last, duals=found.duals)
        else:
            # The box may have held it back, or it drifted there along a tie. A box around it will tell.
            radius *= _GROWTH if last is valid else 1
            last = valid = found

    best = valid or (last if or_coarse else None)
    if best is None:
        raise SolverError("its answers do not settle, as the numbers in the model lie too far apart")
    return replace(best, status="feasible", bound=None, duals=None)


def _is_better(solver: Solver, objective: ObjectiveFunction, units: Array, found: Solution, last: Solution) -> bool:
    """Whether it gains more than a slight part of what one grain of a column is worth."""
    worth = np.abs(objective.slope(found.x)) * units
    return objective.gain(found, last, solver.precision(found.solver)) > TIE * worth[worth > 0].min(initial=np.inf)


def _solve_in(solver: Solver, shifted: Shifted, fine: bool, duals: bool) -> Solution:
    with suppress(SolverError):
        found = solver.solve_once(shifted.form, shifted.objective, duals=duals and fine, coarse=not fine)
        if found.status != "infeasible":
            return shifted.restored(found)
    # A solver's presolve is not to be believed about amounts that are too small for it to see.
    looser = shifted.loosened() if fine else coarsened(shifted.loosened())
    return shifted.restored(solver.solve_once(looser, shifted.objective, duals=duals and fine, coarse=not fine))


def box_around(form: MatrixForm, centre: Array, radius: Array) -> MatrixForm:
    """The program with each bounded column within this distance of the centre."""
    lower = centre - radius
    upper = centre + radius
    lower = np.where(form.integer, np.floor(lower), lower)
    upper = np.where(form.integer, np.ceil(upper), upper)
    bounded = np.isfinite(form.lower) & np.isfinite(form.upper)
    return form.but(
        lower=np.where(bounded, np.maximum(form.lower, lower), form.lower),
        upper=np.where(bounded, np.minimum(form.upper, upper), form.upper),
    )


def _on_edge(form: MatrixForm, box: MatrixForm, x: Array) -> bool:
    """Whether x lies at a side of the box that the program does not have."""
    with np.errstate(invalid="ignore"):
        near = (box.upper - box.lower) / _LEAST_RADIUS
        below = (box.lower > form.lower) & (x <= box.lower + near)
        above = (box.upper < form.upper) & (x >= box.upper - near)
    return bool((below | above).any())
