"""A program in the change from a point, so that the large amounts that are settled there cancel before it is solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdsl.backends.program import Array, Goal, Program, Solution, largest_by, smallest_by
from optdsl.util.tolerances import FLOAT, NOISE, TIE

_FAR = 4.0
"""A column is shifted if it lies this many times its range from 0."""


class Shifted:
    """`program` and `goal` are in `x − origin`, within a box. The goal has no constant."""

    def __init__(self, declared: Program, box: Program, goal: Goal, centre: Array | None = None) -> None:
        """`box` is the `declared` program within tighter bounds. Unbounded columns are shifted to the `centre`."""
        self._declared = declared
        self._goal = goal
        self.origin = _origin(declared, box, centre)
        self.goal = goal.from_point(self.origin)

        stated = (self.origin == declared.lower) | (self.origin == declared.upper)
        moved = box.but(lower=box.lower - self.origin, upper=box.upper - self.origin, anchor=None)
        low, high, self._rounding = _sides(box, self.origin, stated)
        self._as_found = moved.but(row_lower=low, row_upper=high)
        reach = moved.activity_range()
        self.program = moved.but(
            row_lower=_snapped(low, reach, self._rounding), row_upper=_snapped(high, reach, self._rounding)
        )

    def loosened(self) -> Program:
        """The program with each row wider by what rounding, and a solver's last digits, may have done to it."""
        return _wider(self._as_found, self._rounding + _solver_noise(self._declared))

    def for_integers(self) -> Program:
        """The program with room in each row for what rounding may have done to it. No integer can make up for that.

        A side that has been put right gets none, nor does an equation that defines a column, if no solver could see its
        error. Slivers of room around 0 would ruin the problem's scale.
        """
        program = self.program
        # An origin of so many lots is exact in the row that was put right, and so is rounded in all the others.
        inexact = np.where(self.origin == self.origin.round(), 0, np.abs(self.origin))
        room = self._rounding + FLOAT * program.by_row(np.abs(program.entry) * inexact[program.col])

        continuous = ~program.integer & (program.lower < program.upper)
        defining = (program.row_lower == program.row_upper) & (program.by_row(continuous[program.col]) < 2)
        largest = largest_by(program.row, np.abs(program.entry) * program.sizes()[program.col], program.height)
        room[defining & (room <= 10 * NOISE * largest)] = 0
        return program.but(
            row_lower=np.where(program.row_lower == 0, 0, program.row_lower - room),
            row_upper=np.where(program.row_upper == 0, 0, program.row_upper + room),
        )

    def restored(self, solution: Solution) -> Solution:
        """A solution in the program's own columns."""
        if solution.bound is not None:
            solution = replace(solution, bound=solution.bound + self._goal.value(self.origin))
        if not solution.found:
            return solution
        change = solution.x[: len(self.origin)]
        x = self.origin + change
        for bound in (self._declared.lower, self._declared.upper):
            reached = change == bound - self.origin
            x[reached] = bound[reached]
        return replace(solution, x=x, split=(self.origin, change), value=self._goal.value(x))


def _origin(declared: Program, box: Program, centre: Array | None) -> Array:
    """A declared bound is an exact number, so it is the origin wherever the box reaches it."""
    bounded = np.isfinite(box.lower) & np.isfinite(box.upper)
    origin = np.where(box.upper == declared.upper, box.upper, box.lower)
    with np.errstate(invalid="ignore"):
        far = np.abs(origin) >= _FAR * (box.upper - box.lower)
    origin = np.where(bounded & far, origin, 0.0)
    if centre is not None:
        origin = np.where(bounded, origin, centre)
    return np.where(box.integer, origin.round(), origin)


def _sides(program: Program, origin: Array, stated: Array) -> tuple[Array, Array, Array]:
    """Each row's sides less its value at the origin, and how far rounding in the data may have moved them.

    `stated` marks where the origin is a number of the model's own, and so may itself have been rounded.
    """
    values = origin[program.col]
    anchored = np.zeros(program.height, bool)
    anchor = program.anchor
    if anchor:
        anchored[anchor.rows] = True
        its_origin, its_change = anchor.solution.parts
        change = origin.copy()
        change[: len(its_origin)] = (origin[: len(its_origin)] - its_origin) - its_change
        values = np.where(anchored[program.row], change[program.col], values)

    terms = program.entry * values
    leading, rest = _sums(program, terms)
    sides = []
    for side in (program.row_lower, program.row_upper):
        level = np.where(anchored & np.isfinite(side), 0, side)
        sides.append((level - leading) - rest)

    # Whole numbers are held exactly, and anything else to its last place.
    whole_value = values == values.round()
    whole = (program.entry == program.entry.round()) & whole_value & (np.abs(terms) < 1 / FLOAT)
    roundings = np.where(whole | (np.abs(program.entry) == 1), 0, 2) + (stated[program.col] & ~whole_value)
    roundings += anchored[program.row]
    noise = FLOAT / 2 * program.by_row(roundings * np.abs(terms))
    for side in (program.row_lower, program.row_upper):
        noise += FLOAT / 2 * np.where(anchored | (side == side.round()), 0, np.abs(side))
    return sides[0], sides[1], noise


def _solver_noise(program: Program) -> Array:
    """A column may be fixed where a solver left it, which is less exact, though far less so than any one amount."""
    sizes = program.sizes()
    terms = np.abs(program.entry) * sizes[program.col]
    smallest = smallest_by(program.row[terms > 0], terms[terms > 0], program.height)
    smallest = np.minimum(smallest, sizes[sizes > 0].min(initial=np.inf))
    inexact = (program.lower == program.upper) & (sizes != sizes.round())
    return np.minimum(TIE * smallest, NOISE * program.by_row(terms * inexact[program.col]))


def _wider(program: Program, room: Array) -> Program:
    return program.but(row_lower=program.row_lower - room, row_upper=program.row_upper + room)


def _sums(program: Program, terms: Array) -> tuple[Array, Array]:
    """Each row's sum as two parts, with nothing lost to cancelling.

    The terms are rounded to a grid on which they add up exactly, and what that leaves of them is added apart. This is
    the extraction of Rump, Ogita and Oishi, "Accurate floating-point summation".
    """
    _, exponent = np.frexp(program.by_row(np.abs(terms)))
    grid = np.ldexp(1.0, exponent + 1)[program.row]
    leading = (terms + grid) - grid
    return program.by_row(leading), program.by_row(terms - leading)


def _snapped(side: Array, reach: tuple[Array, Array], noise: Array) -> Array:
    """A side within rounding of 0, or of as far as the row can reach, is taken to be exactly there."""
    snapped = side
    for mark in (0.0, *reach):
        with np.errstate(invalid="ignore"):
            snapped = np.where(np.abs(side - mark) <= noise, mark, snapped)
    return snapped
