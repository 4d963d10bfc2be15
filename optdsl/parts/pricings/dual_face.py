"""All the optimal duals of an LP: those that are complementary to one optimal point."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.util.tolerances import DUST, FLOAT, TIGHT, WIDE

Terms = tuple[tuple[int, float], ...]
"""Pairs of an unknown's number and its weight."""


class Range(NamedTuple):
    """`low ≤ Σ weight·unknown ≤ high`, and a column of the model that asks for it."""

    terms: Terms
    low: float
    high: float
    column: int


class DualFace(NamedTuple):
    """Three masks of the LP's rows, and the ranges that their duals must meet."""

    binding: Array
    """The rows that have a dual."""
    may_be_negative: Array
    may_be_positive: Array
    ranges: list[Range]
    """Each unknown in them is the dual of the row with that number."""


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
    can_rise = x < lp.upper - room
    can_fall = x > lp.lower + room

    can_move = (can_rise | can_fall)[lp.col]
    binding = (at_upper | at_lower) & (lp.by_row(can_move) > 0)
    binding[wanted] = True

    kept = binding[lp.row] & can_move
    columns = defaultdict(list)
    for row, column, entry in zip(lp.row[kept].tolist(), lp.col[kept].tolist(), lp.entry[kept].tolist()):
        columns[column].append((row, entry))
    lows = np.where(can_rise, costs, -np.inf).tolist()
    highs = np.where(can_fall, costs, np.inf).tolist()
    ranges = [Range(tuple(entries), lows[column], highs[column], column) for column, entries in columns.items()]
    return DualFace(binding, may_be_negative=at_lower, may_be_positive=at_upper, ranges=tightest(ranges))


@dataclass(slots=True)
class _Ends:
    column: int
    low: float = -np.inf
    high: float = np.inf


def tightest(ranges: list[Range]) -> list[Range]:
    """Of the ranges that are alike but for their ends and their scale, only the tightest end on each side matters."""
    by_pattern: dict[Terms, _Ends] = {}
    for terms, low, high, column in ranges:
        _, scale = terms[0]
        pattern = tuple([(unknown, weight / scale) for unknown, weight in terms])
        if scale < 0:
            low, high = high, low
        ends = by_pattern.get(pattern)
        if ends is None:
            ends = by_pattern[pattern] = _Ends(column)
        ends.low = max(ends.low, low / scale)
        ends.high = min(ends.high, high / scale)

    merged = []
    for pattern, ends in by_pattern.items():
        cross_by_rounding = ends.high < ends.low <= ends.high + TIGHT * abs(ends.high)
        if cross_by_rounding:
            merged.append(Range(pattern, ends.high, ends.low, ends.column))
        else:
            merged.append(Range(pattern, ends.low, ends.high, ends.column))
    return merged
