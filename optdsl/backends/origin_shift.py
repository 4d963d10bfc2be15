"""A problem in the change from a point, so that the large amounts that are settled there cancel before it is solved.

With `x = origin + change`, the row `a·x ≤ side` becomes `a·change ≤ side − a·origin`. The new side is a small
difference of large numbers, so it is summed without loss. But the large numbers were themselves rounded, as 0.1 is.
So each row also gets a figure for how far that may have moved its side, which says how much room it may be given.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, largest_by, smallest_by
from optdsl.util.tolerances import FLOAT, NOISE, TIE

_FAR = 4.0
"""A column is shifted if it lies this many times its range from 0."""


class Shifted:
    """`form` and `objective` are in `x − origin`, within a box. The objective has no constant."""

    def __init__(
        self, declared: MatrixForm, box: MatrixForm, objective: ObjectiveFunction, centre: Array | None = None
    ) -> None:
        """`box` is the `declared` problem within tighter bounds. Unbounded columns are shifted to the `centre`."""
        self._declared = declared
        self._objective = objective
        self.origin = _origin(declared, box, centre)
        self.objective = objective.from_point(self.origin)

        stated = (self.origin == declared.lower) | (self.origin == declared.upper)
        moved = box.but(lower=box.lower - self.origin, upper=box.upper - self.origin, anchor=None)
        low, high, self._rounding = _sides(box, self.origin, stated)
        self._unsnapped = moved.but(row_lower=low, row_upper=high)
        reach = moved.activity_range()
        self.form = moved.but(
            row_lower=_snapped(low, reach, self._rounding),
            row_upper=_snapped(high, reach, self._rounding),
        )

    def loosened(self) -> MatrixForm:
        """The problem with each row wider by what rounding, and a solver's last digits, may have done to it."""
        form = self._unsnapped
        room = self._rounding + _solver_noise(self._declared)
        return form.but(row_lower=form.row_lower - room, row_upper=form.row_upper + room)

    def for_integers(self) -> MatrixForm:
        """The problem with room in each row for what rounding may have done to it. No integer can make up for that.

        A side of 0 gets none, since slivers of room around 0 would ruin the problem's scale. Nor does an equation that
        defines a column, if no solver could see its error.
        """
        form = self.form
        # An origin of so many lots is exact in the row whose side was snapped, and so is rounded in all the others.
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
        """A solution in the problem's own columns."""
        if solution.bound is not None:
            solution = replace(solution, bound=solution.bound + self._objective.value(self.origin))
        if not solution.found:
            return solution
        change = solution.x[: len(self.origin)]
        x = self.origin + change
        for bound in (self._declared.lower, self._declared.upper):  # the sum may miss a bound by its last digit
            reached = change == bound - self.origin
            x[reached] = bound[reached]
        return replace(solution, x=x, split=(self.origin, change), value=self._objective.value(x))


def _origin(declared: MatrixForm, box: MatrixForm, centre: Array | None) -> Array:
    """A corner of the box, in each column that lies far from 0.

    A declared bound is an exact number, so it is the origin wherever the box reaches it.
    """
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
        # An anchored row is measured from the anchor's own solution, where its side is exactly 0.
        anchor_origin, anchor_offset = anchor.solution.parts
        count = len(anchor_origin)
        from_anchor = origin.copy()
        from_anchor[:count] = (origin[:count] - anchor_origin) - anchor_offset
        values = np.where(anchored[form.row], from_anchor[form.col], values)

    terms = form.entry * values
    leading, rest = _exact_sums(form, terms)

    def shifted(side: Array) -> Array:
        level = np.where(anchored & np.isfinite(side), 0, side)
        return (level - leading) - rest

    # Count the roundings in each term, each of half a last place. Whole numbers, and products with 1, have none.
    whole_value = values == values.round()
    whole_term = (form.entry == form.entry.round()) & whole_value & (np.abs(terms) < 1 / FLOAT)
    roundings = np.where(whole_term | (np.abs(form.entry) == 1), 0, 2)  # the entry's, and the product's
    roundings += stated[form.col] & ~whole_value
    roundings += anchored[form.row]
    noise = FLOAT / 2 * form.by_row(roundings * np.abs(terms))
    for side in (form.row_lower, form.row_upper):
        noise += FLOAT / 2 * np.where(anchored | (side == side.round()), 0, np.abs(side))
    return shifted(form.row_lower), shifted(form.row_upper), noise


def _solver_noise(form: MatrixForm) -> Array:
    """Each row's error from columns that were fixed where a solver left them. It is far below any one amount."""
    sizes = form.sizes()
    terms = np.abs(form.entry) * sizes[form.col]
    smallest = smallest_by(form.row[terms > 0], terms[terms > 0], form.row_count)
    smallest = np.minimum(smallest, sizes[sizes > 0].min(initial=np.inf))
    inexact = (form.lower == form.upper) & (sizes != sizes.round())
    return np.minimum(TIE * smallest, NOISE * form.by_row(terms * inexact[form.col]))


def _exact_sums(form: MatrixForm, terms: Array) -> tuple[Array, Array]:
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
