"""Shrinking each range of prices to where the hull still reaches the best value."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, ObjectiveFunction
from optdsl.mechanisms.auction.hull import AuctionHull, Cells
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, TIE

_WORTHWHILE = 0.9
"""Another round is made while the ranges shrink to this share, or less."""
_NEARLY = 0.03
"""An end is left alone if some LP's point has come this near to it, as a share of the range."""


def tighten_bounds(cells: Cells, engine: Engine, floor: float, say: Callable[[float], None]) -> Cells:
    """The cells that hold every point worth `floor` or more; `say` gets each bound. Spreads wait for the atoms."""
    bound = math.inf
    spreads = False
    while not engine.clock.expired:
        try:
            narrower, own = _round(cells, engine.apart(), floor, spreads)
        except SolverError:
            break
        if not narrower.whole:  # the best point is in there, so rounding has spoilt this round
            break
        say(bound := min(bound, own))
        before, after = (np.diff(own.ends, axis=0).sum() for own in (cells, narrower))
        cells = narrower
        slow = after >= _WORTHWHILE * before
        if (slow and spreads) or len(cells.table) == len(cells.weights):
            break
        spreads = spreads or after > 0.7 * before
    return cells


def _round(cells: Cells, engine: Engine, floor: float, spreads: bool) -> tuple[Cells, float]:
    hull = AuctionHull(cells)
    atoms = len(cells.low)
    top = engine.solve(hull.form, hull.objective, duals=True)
    if top.status != "optimal":
        return cells, math.inf
    live = np.ones(len(cells.table), bool)
    if top.duals is not None:
        live = hull.costs(top.duals) <= top.value - floor + TIE * abs(top.value)
    aims = np.vstack([np.eye(atoms), cells.weights])
    ends = np.hstack([[cells.low, cells.high], cells.ends]) - aims @ hull.middle
    widths = ends[1] - ends[0]
    form = hull.reaching(floor).but(upper=hull.only(live).upper)
    margins = TIE * widths + FEASIBLE * np.abs(aims) @ np.abs(hull.middle) / 10
    wanted = np.r_[np.ones(atoms, bool), spreads & (np.count_nonzero(cells.weights, axis=1) > 1)]
    open_ = np.array([wanted, wanted])
    x = top.x
    while not engine.clock.expired:
        # The end nearest to the last point takes the fewest pivots.
        gaps = np.abs(aims @ x[hull.prices] - ends) / np.maximum(widths, margins + FEASIBLE)
        open_ = open_ & (gaps > _NEARLY)
        if not open_.any():
            break
        up, k = (int(n) for n in np.unravel_index(np.where(open_, gaps, np.inf).argmin(), gaps.shape))
        open_[up, k] = False
        found = engine.solve(form, ObjectiveFunction.of(form.column_count, hull.prices, aims[k], maximise=bool(up)))
        if found.status == "optimal":
            x = found.x
            ends[up, k] = min(found.value + margins[k], ends[1, k]) if up else max(found.value - margins[k], ends[0, k])
    ends += aims @ hull.middle
    return _cut(cells.restricted_to(live), ends[:, :atoms], ends[:, atoms:]), top.value


def _cut(cells: Cells, own: Array, ends: Array) -> Cells:
    low = np.maximum(own[0] - _noise(own[0]), cells.low)
    high = np.minimum(own[1] + _noise(own[1]), cells.high)
    return cells.within(low, high, ends + _noise(ends) * [[-1], [1]])


def _noise(ends: Array) -> Array:
    """What moving an end to the middle of its range and back may have cost."""
    return 4 * np.spacing(np.abs(ends).max(initial=0)) + 0 * ends
