"""How far apart a problem's numbers lie.

A solver tells amounts apart to about one part in 10^7 of the largest beside them. So what matters is not the size of
a number, but its size beside the smallest amount that is being decided in the same place: the *grain*.

Continuous columns that share rows are amounts of one *kind*, such as fills or prices, and have one grain. It is the
least of their sizes, of the sides of their rows, and of the steps by which an integer moves them. A problem is *wide*
if something in it is more than `WIDE` grains large. A wide problem is solved a few powers of ten at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, largest_by, smallest_by
from optdsl.util.tolerances import AUDIT, EDGE, FLOAT, NEGLIGIBLE, WIDE

_BESIDE_INTEGERS = 100.0
"""A continuous column may be this much smaller before it sets a MILP's grain: an LP settles it afterwards."""
_FINE_GRID = 1e3
"""A grid may be this much finer where no cost depends on its steps, as with ticks while a volume is maximised."""


@dataclass(frozen=True)
class Grains:
    """The smallest amounts that a problem decides."""

    column: Array
    """The grain of each continuous column, in its own units."""
    row: Array
    """The grain of each row, in its own units. The objective's comes last."""
    width: float
    """The most that any number is, as a multiple of the least amount of its kind."""

    @classmethod
    def of(cls, form: MatrixForm, objective: ObjectiveFunction) -> Grains:
        """Measure a problem. The objective counts as a row that links nothing."""
        open_ = form.lower < form.upper
        continuous = open_ & ~form.integer
        row, col, entry = _entries(form, objective)
        row_count = form.row_count + 1

        # Label the kinds. The objective is of the kind of its dearest column.
        linking = continuous[col] & (row < form.row_count)
        row_kind, column_kind = label_components(row[linking], col[linking], row_count, form.column_count)
        kind_count = row_count + form.column_count
        costs = np.abs(objective.costs(form.column_count)) * continuous
        if costs.any():
            row_kind[-1] = column_kind[costs.argmax()]

        # A term moves its row's continuous columns by at least its size over their largest coefficient.
        unit = largest_by(row[continuous[col]], np.abs(entry[continuous[col]]), row_count)
        unit[unit == 0] = 1
        reach = np.abs(entry) / unit[row]

        # The largest amount of each kind is a continuous column, or the term of an integer or a fixed column.
        size = form.sizes()
        largest_column = largest_by(column_kind[continuous], size[continuous], kind_count)
        others = ~continuous[col] & (open_[col] | (row < form.row_count))
        term_size = reach * np.maximum(size, open_)[col]
        largest_term = largest_by(row_kind[row[others]], term_size[others], kind_count)
        largest = np.maximum(largest_column, largest_term)

        # The smallest is a continuous column, a row's side, or an integer's step.
        sized = continuous & (size > 0)
        smallest_column = smallest_by(column_kind[sized], size[sized], kind_count)
        side_rows, sides = _net_sides(form)
        smallest_side = smallest_by(row_kind[side_rows], sides / unit[side_rows], kind_count)
        grain = np.minimum(smallest_column, smallest_side)

        unweighed = _unweighed_kinds(objective, column_kind, costs, kind_count)
        on_fine_grid = (form.upper - form.lower > 1)[col] & unweighed[row_kind[row]]
        reach = np.where(on_fine_grid, _FINE_GRID * reach, reach)
        stepping = (open_ & form.integer)[col]
        smallest_step = _least_steps(col[stepping], row_kind[row[stepping]], reach[stepping], kind_count)

        width = float((largest / np.minimum(grain, smallest_step)).max())
        if stepping.any():
            grain = np.minimum(grain * _BESIDE_INTEGERS, smallest_step)
        # No grain is finer than a float can tell. A kind with no smallest amount has its largest, or 1.
        grain = np.where(np.isfinite(grain), np.maximum(grain, FLOAT * largest), np.maximum(largest, 1))
        return cls(grain[column_kind], grain[row_kind] * unit, width)

    def steps(self, form: MatrixForm, objective: ObjectiveFunction) -> Array:
        """For each open integer, the most grains by which a step of it moves a row or the objective; else 0."""
        row, col, entry = _entries(form, objective)
        grain = np.full(form.row_count + 1, np.inf)  # rows that were added since do not count
        grain[: len(self.row) - 1] = self.row[:-1]
        grain[-1] = self.row[-1]
        steps = largest_by(col, np.abs(entry) / grain[row], form.column_count)
        return np.where(form.integer & (form.lower < form.upper), np.maximum(steps, 1), 0)

    def units(self, form: MatrixForm, objective: ObjectiveFunction) -> Array:
        """For each column, how much of it is one grain."""
        steps = self.steps(form, objective)
        return np.where(steps > 0, 1 / np.maximum(steps, 1), self.column)


def wide_grains(form: MatrixForm, objective: ObjectiveFunction) -> Grains | None:
    """The grains of a problem that is wide, and otherwise `None`."""
    numbers = [form.sizes(), form.row_lower, form.row_upper]
    if form.is_discrete:
        numbers.append(form.entry[form.integer[form.col]])
        numbers.append(objective.costs(form.column_count)[form.integer])
    sizes = np.abs(np.concatenate(numbers))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not len(sizes) or sizes.max() <= WIDE * sizes.min():
        return None  # this quick look settles most problems
    grains = Grains.of(form, objective)
    if grains.width > WIDE:
        return grains
    return None


def deciding_share(form: MatrixForm, objective: ObjectiveFunction) -> float:
    """A typical term of the objective, as a share of the largest.

    A gap is relative to the whole value. Where one price-taking order makes most of that, it would hide real choices.
    """
    terms = np.abs(objective.costs(form.column_count)) * form.sizes()
    terms = terms[(terms > 0) & (form.lower < form.upper)]
    if len(terms):
        return float(np.quantile(terms, 0.25, method="lower") / terms.max())
    return 1.0


def too_coarse(scaled: MatrixForm, objective: ObjectiveFunction, magnitude: float) -> bool:
    """Whether an amount that a solver takes for zero could outweigh an integer's cost, and matter to the optimum."""
    cost = np.abs(objective.cost)
    unseen = AUDIT * cost[~scaled.integer].max(initial=0)
    cheapest_integer = cost[scaled.integer & (cost > 0)].min(initial=np.inf)
    return bool(unseen > max(cheapest_integer, NEGLIGIBLE * magnitude))


def has_lopsided_row(scaled: MatrixForm) -> bool:
    """Whether a row caps one continuous column by a vast multiple of another, as a big-M in a hull does."""
    entry_count = scaled.by_row(np.ones(len(scaled.row)))
    integer_count = scaled.by_row(scaled.integer[scaled.col])
    pairs = (entry_count == 2) & (integer_count == 0)
    entries = np.abs(scaled.entry[pairs[scaled.row]]).reshape(-1, 2)
    return bool((entries.max(axis=1) > WIDE * entries.min(axis=1)).any())


def coarsened(form: MatrixForm) -> MatrixForm:
    """A relaxation that is not wide: each row lacks its small terms, and is wider by all that they could add."""
    ranges = form.upper - form.lower
    sizes = np.abs(form.entry) * ranges[form.col]
    bounded = np.isfinite(sizes)
    largest = largest_by(form.row[bounded], sizes[bounded], form.row_count)
    small = sizes < largest[form.row] / WIDE

    dropped = form.but(row=form.row[small], col=form.col[small], entry=form.entry[small])
    least, most = dropped.activity_range()
    return form.but(
        row=form.row[~small],
        col=form.col[~small],
        entry=form.entry[~small],
        row_lower=form.row_lower - most,
        row_upper=form.row_upper - least,
        integer=form.integer & (ranges <= WIDE),
    )


def _unweighed_kinds(objective: ObjectiveFunction, column_kind: Array, costs: Array, kind_count: int) -> Array:
    """A mask of the kinds whose single steps the objective does not weigh: it has no cost for them, or a square."""
    if objective.square:
        squared, _, _ = objective.square
        return np.isin(np.arange(kind_count), column_kind[squared])
    return (np.bincount(column_kind, costs, kind_count) == 0) & costs.any()


def _entries(form: MatrixForm, objective: ObjectiveFunction) -> tuple[Array, Array, Array]:
    """The entries of the rows that have a side, and then the costs as one more row."""
    binding = form.has_side()[form.row]
    costed = np.flatnonzero(objective.cost)
    row = np.append(form.row[binding], np.full(len(costed), form.row_count))
    col = np.append(form.col[binding], costed)
    entry = np.append(form.entry[binding], objective.cost[costed])
    return row, col, entry


def _net_sides(form: MatrixForm) -> tuple[Array, Array]:
    """The rows whose open columns are all continuous, and the size of each side once the fixed columns are moved."""
    open_ = form.lower < form.upper
    fixed_terms = form.entry * np.where(open_, 0, form.lower)[form.col]
    fixed = form.by_row(fixed_terms)
    noise = EDGE * form.by_row(np.abs(fixed_terms))
    is_continuous = form.by_row(open_[form.col]) > 0
    is_continuous &= form.by_row((open_ & form.integer)[form.col]) == 0
    if form.anchor:  # such a side is an earlier answer, and no amount of the model's own
        is_continuous[form.anchor.rows] = False

    rows = []
    sizes = []
    for side in (form.row_lower, form.row_upper):
        size = np.abs(side - fixed)
        counted = np.flatnonzero(is_continuous & (size > noise) & (size < np.inf))
        rows.append(counted)
        sizes.append(size[counted])
    return np.concatenate(rows), np.concatenate(sizes)


def _least_steps(col: Array, kind: Array, reach: Array, kind_count: int) -> Array:
    """For each kind, the least that any integer moves it. An integer counts by the row that it moves most."""
    # One number stands for each pair of an integer and a kind.
    pairs, pair_of_entry = np.unique(col * kind_count + kind, return_inverse=True)
    pair_reach = largest_by(pair_of_entry, reach, len(pairs))
    return smallest_by(pairs % kind_count, pair_reach, kind_count)
