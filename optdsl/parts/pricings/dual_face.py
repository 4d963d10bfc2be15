"""All the optimal duals of an LP: those that are complementary to one optimal point."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.util.tolerances import DUST, FLOAT, TIGHT, WIDE

Terms = tuple[tuple[int, float], ...]


class Range(NamedTuple):
    """`low ≤ Σ weight·unknown ≤ high`, and a column of the model that asks for it."""

    terms: Terms
    low: float
    high: float
    column: int


class DualFace(NamedTuple):
    binding: Array
    """A mask of the rows that have a dual."""
    may_be_negative: Array
    may_be_positive: Array
    ranges: list[Range]
    """Their terms are by row."""


def dual_face(lp: MatrixForm, costs: Array, x: Array, wanted: Array) -> DualFace:
    """The duals of the rows that bind at x, and of those `wanted`, for costs that are maximised.

    A column that can rise must not gain by it at the duals, and nor must one that can fall.
    """
    bounds = lp.sizes()
    # A row or a column that should be 0 has no size of its own by which to judge a leftover.
    is_open = lp.lower < lp.upper
    open_bounds = bounds[is_open & (bounds > 0)]
    leftover = DUST * open_bounds.min() if len(open_bounds) else 0.0

    terms = lp.entry * x[lp.col]
    activity = lp.by_row(terms)
    slack = TIGHT * lp.by_row(np.abs(terms)) + leftover * lp.by_row(np.abs(lp.entry) * is_open[lp.col])
    at_upper = activity >= lp.row_upper - slack
    at_lower = activity <= lp.row_lower + slack

    # What a large order lacks of its size may be all that a small one trades.
    sizes = np.maximum(np.abs(x), bounds)
    least = bounds[bounds > 0].min(initial=np.inf)
    room = np.maximum(DUST * np.minimum(sizes, WIDE * least) + FLOAT * sizes, leftover)
    rises = x < lp.upper - room
    falls = x > lp.lower + room

    moves = (rises | falls)[lp.col]
    binding = (at_upper | at_lower) & (lp.by_row(moves) > 0)
    binding[wanted] = True
    kept = binding[lp.row] & moves
    columns = defaultdict(list)
    for row, column, entry in zip(lp.row[kept].tolist(), lp.col[kept].tolist(), lp.entry[kept].tolist()):
        columns[column].append((row, entry))
    lows = np.where(rises, costs, -np.inf).tolist()
    highs = np.where(falls, costs, np.inf).tolist()
    ranges = [Range(tuple(entries), lows[column], highs[column], column) for column, entries in columns.items()]
    return DualFace(binding, at_lower, at_upper, tightest(ranges))


def tightest(ranges: list[Range]) -> list[Range]:
    """Of the ranges that are alike but for their ends and their scale, only the tightest end on each side matters."""
    ends: dict[Terms, list[float]] = {}
    columns: dict[Terms, int] = {}
    for terms, low, high, column in ranges:
        scale = terms[0][1]
        pattern = tuple([(place, weight / scale) for place, weight in terms])
        if scale < 0:
            low, high = high, low
        if pattern not in ends:
            ends[pattern] = [-np.inf, np.inf]
            columns[pattern] = column
        own = ends[pattern]
        own[0] = max(own[0], low / scale)
        own[1] = min(own[1], high / scale)

    found = []
    for pattern, (low, high) in ends.items():
        if high < low <= high + TIGHT * abs(high):  # they cross only by rounding
            low, high = high, low
        found.append(Range(pattern, low, high, columns[pattern]))
    return found
