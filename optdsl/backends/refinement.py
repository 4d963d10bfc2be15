"""A wide LP or QP, by iterative refinement.

The first solve settles the large amounts. Each further one is within a box around the last answer, a million times
smaller, until the box is no longer wide. The problem is convex, so an optimum that the box does not hold back is the
optimum. See Gleixner, Steffy and Wolter, "Iterative refinement for linear programming".
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdsl.backends.magnitudes import coarsened
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.origin_shift import Shifted
from optdsl.backends.subsolver import Subsolver
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import TIE, WIDE

_LEAST_RADIUS = 1e3
"""In grains, as every radius here is."""
_GROWTH = 1e3
"""The factor by which a box that was too small is widened."""
_EDGE_PARTS = 1e3
"""A point is at the edge of a box if it is within one part in this many of the box's range."""
_ROUNDS = 16
_MOST_EMPTY_BOXES = 2
"""After more than this many boxes with no point in them, the problem counts as infeasible."""
_GRACE = 1.0
"""Seconds past the deadline for the rounds after the first, whose work would otherwise be lost."""


def refine(
    solver: Subsolver,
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
    return _Refinement(solver, form, objective, units, duals, or_coarse).run()


class _Refinement:
    """An answer is *fine* if its box was not wide, and otherwise *coarse*."""

    def __init__(
        self,
        solver: Subsolver,
        form: MatrixForm,
        objective: ObjectiveFunction,
        units: Array,
        duals: bool,
        or_coarse: bool,
    ) -> None:
        self.solver = solver
        self.form = form
        self.objective = objective
        self.units = units
        self.duals = duals
        self.or_coarse = or_coarse
        ranges = (form.upper - form.lower) / units
        self.radius = float(ranges[np.isfinite(ranges)].max(initial=0))
        self.last: Solution | None = None
        """The latest answer, which is the centre of the next box."""
        self.last_fine: Solution | None = None
        self.empty_boxes = 0

    def run(self) -> Solution:
        for _ in range(_ROUNDS):
            box = self._box()
            try:
                found = self._solve_in(box)
            except SolverError:
                if self._fallback() is None:
                    raise
                break
            if found.status == "infeasible" and self._fallback() is not None:
                break
            final = self._judge(box, found)
            if final is not None:
                return final

        fallback = self._fallback()
        if fallback is None:
            raise SolverError("its answers do not settle, as the numbers in the model lie too far apart")
        return replace(fallback, status="feasible", bound=None, duals=None)

    @property
    def is_fine(self) -> bool:
        return self.radius <= WIDE

    def _fallback(self) -> Solution | None:
        """What can be given, without a proof, if the refinement goes no further."""
        if self.last_fine is None and self.or_coarse:
            return self.last
        return self.last_fine

    def _box(self) -> MatrixForm:
        if self.last is None:
            return self.form
        return box_around(self.form, self.last.x, self.radius * self.units)

    def _solve_in(self, box: MatrixForm) -> Solution:
        centre = None
        grace = 0.0
        if self.last is not None:
            centre = self.last.x
            grace = _GRACE

        with self.solver.clock.grace(grace):
            shifted = Shifted(self.form, box, self.objective, centre)
            with suppress(SolverError):
                found = self._solve_once(shifted.form, shifted)
                if found.status != "infeasible":
                    return found
            # A solver's presolve is not to be believed about amounts that are too small for it to see.
            looser = shifted.loosened()
            if not self.is_fine:
                looser = coarsened(looser)
            return self._solve_once(looser, shifted)

    def _solve_once(self, form: MatrixForm, shifted: Shifted) -> Solution:
        fine = self.is_fine
        found = self.solver.solve_once(form, shifted.objective, duals=self.duals and fine, coarse=not fine)
        return shifted.restored(found)

    def _judge(self, box: MatrixForm, found: Solution) -> Solution | None:
        """The final answer, or else `None`, with the next box chosen."""
        if found.status == "infeasible" and self.last is not None:
            self.empty_boxes += 1
            if self.empty_boxes > _MOST_EMPTY_BOXES:
                return found
            self.radius *= _GROWTH  # the coarser answer may have been far out
            return None
        if found.status == "feasible" and not self.is_fine:
            return Solution("stopped")
        if found.status != "optimal":
            return found
        if self.is_fine:
            return self._judge_fine_optimum(box, found)
        self.last = found
        self.radius = max(self.radius / WIDE, _LEAST_RADIUS)
        return None

    def _judge_fine_optimum(self, box: MatrixForm, found: Solution) -> Solution | None:
        if not _on_edge(self.form, box, found.x):
            return found
        # The box may have held it back, or it drifted to the edge along a tie. A box around it will tell.
        if self.last is not None and self.last is self.last_fine:
            if not self._is_better(found, self.last):
                return replace(self.last, duals=found.duals)
            self.radius *= _GROWTH
        self.last = found
        self.last_fine = found
        return None

    def _is_better(self, found: Solution, last: Solution) -> bool:
        """Whether it gains more than a slight part of what one grain of a column is worth."""
        worth = np.abs(self.objective.slope(found.x)) * self.units
        gain = self.objective.gain(found, last, self.solver.precision(found.solver))
        return gain > TIE * worth[worth > 0].min(initial=np.inf)


def box_around(form: MatrixForm, centre: Array, radius: Array) -> MatrixForm:
    """The problem with each bounded column within this distance of the centre."""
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
    """Whether x lies at a side of the box that the problem does not have."""
    with np.errstate(invalid="ignore"):
        near = (box.upper - box.lower) / _EDGE_PARTS
        below = (box.lower > form.lower) & (x <= box.lower + near)
        above = (box.upper < form.upper) & (x >= box.upper - near)
    return bool((below | above).any())
