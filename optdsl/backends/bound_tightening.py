"""Bound tightening: each column within what the others in its rows allow, and each big-M no larger than it needs.

An order of 10^12 can trade no more than the other side offers. Once that is its bound, the problem is no longer wide.

In a row `Σ entry·x ≤ side`, one term can be no more than the side less the least that all the others can be. Each
round applies that to every entry at once, and the new bounds feed the next round.
"""

from __future__ import annotations

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, smallest_by
from optdsl.util.tolerances import FEASIBLE, NOISE

_ROUNDS = 500
"""So many, because a chain of rows such as a ladder of limits is decided only one link in a round."""
_WORTHWHILE = 0.1
"""A continuous column's bound moves only if that takes off this share of its range."""
_MUCH_CLOSER = 10.0
"""A solver gets a continuous column's new bounds only if they are this many times closer than the old."""
_LEAST_RANGE = 10.0
"""In grains, the least room that is left on each side of a continuous column's new bounds."""
_BIG_M_MARGIN = 1.01
"""A new big-M is this many times what it needs to be."""


def tightened(form: MatrixForm, grains: Array) -> MatrixForm | None:
    """The same feasible points within tighter bounds; `None` if that shows that there are none.

    Only integers and large columns get new bounds. A thin range, or one that almost binds, is hard on a solver.
    """
    bounds = _propagated_bounds(form)
    if bounds is None:
        return None
    lower, upper = bounds
    with np.errstate(invalid="ignore"):
        ranges = upper - lower
        room = np.where(form.integer | (ranges == 0), 0, np.maximum(ranges / 2, _LEAST_RANGE * grains))
        worthwhile = form.integer | (_MUCH_CLOSER * (ranges + room) < form.upper - form.lower)
    lower = np.where(worthwhile, np.maximum(form.lower, lower - room), form.lower)
    upper = np.where(worthwhile, np.minimum(form.upper, upper + room), form.upper)
    return _with_smaller_big_ms(form.but(lower=lower, upper=upper))


def _propagated_bounds(form: MatrixForm) -> tuple[Array, Array] | None:
    rows = _OneSidedRows(form)
    lower = form.lower.copy()
    upper = form.upper.copy()
    for _ in range(_ROUNDS):
        implied_lower, implied_upper = rows.implied_bounds(lower, upper)
        implied_lower = np.where(form.integer, np.ceil(implied_lower - FEASIBLE), implied_lower)
        implied_upper = np.where(form.integer, np.floor(implied_upper + FEASIBLE), implied_upper)
        new_lower = np.maximum(lower, implied_lower)
        new_upper = np.minimum(upper, implied_upper)
        if (new_lower > new_upper).any():
            return None

        with np.errstate(invalid="ignore"):
            shorter = new_upper - new_lower < (1 - _WORTHWHILE) * (upper - lower)
        moved = np.where(form.integer, (new_lower > lower) | (new_upper < upper), shorter)
        if not moved.any():
            break
        lower[moved] = new_lower[moved]
        upper[moved] = new_upper[moved]
    return lower, upper


class _OneSidedRows:
    """Each finite side of each row, as `Σ entry·x ≤ side`."""

    def __init__(self, form: MatrixForm) -> None:
        self.side = np.append(form.row_upper, -form.row_lower)
        row = np.append(form.row, form.row + form.row_count)
        kept = np.isfinite(self.side)[row]
        self.row = row[kept]
        self.col = np.tile(form.col, 2)[kept]
        self.entry = np.append(form.entry, -form.entry)[kept]

    def implied_bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """How far each column can go, with the others of each row at their most helpful bounds."""
        row = self.row
        col = self.col
        entry = self.entry
        side_count = len(self.side)
        rising = entry > 0
        least = entry * np.where(rising, lower[col], upper[col])
        unbounded = np.isinf(least)
        least[unbounded] = 0

        total = np.bincount(row, least, side_count)
        noise = NOISE * (np.bincount(row, np.abs(least), side_count) + np.abs(self.side))
        others_unbounded = np.bincount(row, unbounded, side_count)[row] > unbounded
        room = np.where(others_unbounded, np.inf, (self.side - total + noise)[row] + least)

        implied_upper = smallest_by(col[rising], room[rising] / entry[rising], len(lower))
        implied_lower = -smallest_by(col[~rising], room[~rising] / -entry[~rising], len(lower))
        return implied_lower, implied_upper


def _with_smaller_big_ms(form: MatrixForm) -> MatrixForm:
    """In `terms ≤ side + M·b`, M need be no more than the most by which the terms can pass the side."""
    # Times its sign, each one-sided row has an upper side.
    sign = np.where(np.isfinite(form.row_upper), 1.0, -1.0)
    side = np.where(sign > 0, form.row_upper, -form.row_lower)
    one_sided = np.isfinite(form.row_upper) != np.isfinite(form.row_lower)
    if form.anchor:
        one_sided[form.anchor.rows] = False

    entry = form.entry * sign[form.row]
    most = entry * np.where(entry > 0, form.upper[form.col], form.lower[form.col])
    excess = form.by_row(most) - np.where(one_sided, side, 0)
    needed = (_BIG_M_MARGIN * excess + NOISE * form.by_row(np.abs(most)))[form.row]
    binary = form.integer & (form.lower == 0) & (form.upper == 1)
    oversized = one_sided[form.row] & binary[form.col] & (needed > 0) & (-entry > 2 * needed)
    if not oversized.any():
        return form
    return form.but(entry=np.where(oversized, -needed * sign[form.row], form.entry))
