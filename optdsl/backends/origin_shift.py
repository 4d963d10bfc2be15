"""A program in the change from a point, so that the large amounts that are settled there cancel before it is solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, largest_by, smallest_by
from optdsl.util.tolerances import FLOAT, NOISE, TIE

_FAR = 4.0
"""A column is shifted if it lies this many times its range from 0."""


class Shifted:
    """`form` and `objective` are in `x − origin`, within a box. The goal has no constant."""

    def __init__(
        self, declared: MatrixForm, box: MatrixForm, objective: ObjectiveFunction, centre: Array | None = None
    ) -> None:
        """`box` is the `declared` program within tighter bounds. Unbounded columns are shifted to the `centre`."""
        self._declared = declared
        self._objective = objective
        self.origin = _origin(declared, box, centre)
        self.objective = objective.from_point(self.origin)

        stated = (self.origin == declared.lower) | (self.origin == declared.upper)
        moved = box.but(lower=box.lower - self.origin, upper=box.upper - self.origin, anchor=None)
        low, high, self._rounding = _sides(box, self.origin, stated)
        self._as_found = moved.but(row_lower=low, row_upper=high)
        reach = moved.activity_range()
        self.form = moved.but(
            row_lower=_snapped(low, reach, self._rounding), row_upper=_snapped(high, reach, self._rounding)
        )

    def loosened(self) -> MatrixForm:
        """The program with each row wider by what rounding, and a solver's last digits, may have done to it."""
        return _wider(self._as_found, self._rounding + _solver_noise(self._declared))

    def for_integers(self) -> MatrixForm:
        """The program with room in each row for what rounding may have done to it. No integer can make up for that.

        A side that has been put right gets none, nor does an equation that defines a column, if no solver could see its
        error. Slivers of room around 0 would ruin the problem's scale.
        """
        form = self.form
        # An origin of so many lots is exact in the row that was put right, and so is rounded in all the others.
        inexact = np.where(self.origin == self.origin.round(), 0, np.abs(self.origin))
        room = self._rounding + FLOAT * form.by_row(np.abs(form.entry) * inexact[form.col])

        continuous = ~form.integer & (form.lower < form.upper)
        defining = (form.row_lower == form.row_upper) & (form.by_row(continuous[form.col]) < 2)
        largest = largest_by(form.row, np.abs(form.entry) * form.sizes()[form.col], form.row_count)
        room[defining & (room <= 10 * NOISE * largest)] = 0
        return form.but(
            row_lower=np.where(form.row_lower == 0, 0, form.row_lower - room),
            row_upper=np.where(form.row_upper == 0, 0, form.row_upper + room),
        )

    def restored(self, solution: Solution) -> Solution:
        """A solution in the program's own columns."""
        if solution.bound is not None:
            solution = replace(solution, bound=solution.bound + self._objective.value(self.origin))
        if not solution.found:
            return solution
        change = solution.x[: len(self.origin)]
        x = self.origin + change
        for bound in (self._declared.lower, self._declared.upper):
            reached = change == bound - self.origin
            x[reached] = bound[reached]
        return replace(solution, x=x, split=(self.origin, change), value=self._objective.value(x))


def _origin(declared: MatrixForm, box: MatrixForm, centre: Array | None) -> Array:
    """A declared bound is an exact number, so it is the origin wherever the box reaches it."""
    bounded = np.isfinite(box.lower) & np.isfinite(box.upper)
    origin = np.where(box.upper == declared.upper, box.upper, box.lower)
    with np.errstate(invalid="ignore"):
        far = np.abs(origin) >= _FAR * (box.upper - box.lower)
    origin = np.where(bounded & far, origin, 0.0)
    if centre is not None:
        origin = np.where(bounded, origin, centre)
    return np.where(box.integer, origin.round(), origin)


def _sides(form: MatrixForm, origin: Array, stated: Array) -> tuple[Array, Array, Array]:
    """Each row's sides less its value at the origin, and how far rounding in the data may have moved them.

    `stated` marks where the origin is a number of the model's own, and so may itself have been rounded.
    """
    values = origin[form.col]
    anchored = np.zeros(form.row_count, bool)
    anchor = form.anchor
    if anchor:
        anchored[anchor.rows] = True
        its_origin, its_change = anchor.solution.parts
        change = origin.copy()
        change[: len(its_origin)] = (origin[: len(its_origin)] - its_origin) - its_change
        values = np.where(anchored[form.row], change[form.col], values)

    terms = form.entry * values
    leading, rest = _sums(form, terms)
    sides = []
    for side in (form.row_lower, form.row_upper):
        level = np.where(anchored & np.isfinite(side), 0, side)
        sides.append((level - leading) - rest)

    # Whole numbers are held exactly, and anything else to its last place.
    whole_value = values == values.round()
    whole = (form.entry == form.entry.round()) & whole_value & (np.abs(terms) < 1 / FLOAT)
    roundings = np.where(whole | (np.abs(form.entry) == 1), 0, 2) + (stated[form.col] & ~whole_value)
    roundings += anchored[form.row]
    noise = FLOAT / 2 * form.by_row(roundings * np.abs(terms))
    for side in (form.row_lower, form.row_upper):
        noise += FLOAT / 2 * np.where(anchored | (side == side.round()), 0, np.abs(side))
    return sides[0], sides[1], noise


def _solver_noise(form: MatrixForm) -> Array:
    """A column may be fixed where a solver left it, which is less exact, though far less so than any one amount."""
    sizes = form.sizes()
    terms = np.abs(form.entry) * sizes[form.col]
    smallest = smallest_by(form.row[terms > 0], terms[terms > 0], form.row_count)
    smallest = np.minimum(smallest, sizes[sizes > 0].min(initial=np.inf))
    inexact = (form.lower == form.upper) & (sizes != sizes.round())
    return np.minimum(TIE * smallest, NOISE * form.by_row(terms * inexact[form.col]))


def _wider(form: MatrixForm, room: Array) -> MatrixForm:
    return form.but(row_lower=form.row_lower - room, row_upper=form.row_upper + room)


def _sums(form: MatrixForm, terms: Array) -> tuple[Array, Array]:
    """Each row's sum as two parts, with nothing lost to cancelling.

    The terms are rounded to a grid on which they add up exactly, and what that leaves of them is added apart. This is
    the extraction of Rump, Ogita and Oishi, "Accurate floating-point summation".
    """
    _, exponent = np.frexp(form.by_row(np.abs(terms)))
    grid = np.ldexp(1.0, exponent + 1)[form.row]
    leading = (terms + grid) - grid
    return form.by_row(leading), form.by_row(terms - leading)


def _snapped(side: Array, reach: tuple[Array, Array], noise: Array) -> Array:
    """A side within rounding of 0, or of as far as the row can reach, is taken to be exactly there."""
    snapped = side
    for mark in (0.0, *reach):
        with np.errstate(invalid="ignore"):
            snapped = np.where(np.abs(side - mark) <= noise, mark, snapped)
    return snapped
