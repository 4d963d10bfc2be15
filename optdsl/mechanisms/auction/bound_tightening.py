"""Tightening each range of prices to where the hull still reaches the best value.

An LP pushes one price as far as it can go while the hull's objective stays at the floor or above. No clearing that is
as good lies beyond that. Narrower ranges make smaller cells and a tighter hull, so this goes on in rounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.auction.cells import Cells, Ranges
from optdsl.mechanisms.auction.hull import AuctionHull
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import FEASIBLE, TIE

_WORTHWHILE = 0.9
"""Another round is made while one leaves less than this share of the ranges."""
_SLOWING = 0.7
"""Once a round leaves more than this share, the directions on several atoms are tightened too."""
_NEARLY = 0.03
"""An end is left alone if some LP's point has come this near to it, as a share of the range."""


def tighten_bounds(cells: Cells, engine: Engine, floor: float, say: Callable[[float], None]) -> Cells:
    """The cells that hold every point worth `floor` or more. `say` gets the bound after each round."""
    bound = math.inf
    with_spreads = False
    while not engine.clock.expired:
        try:
            narrower, hull_bound = _one_round(cells, engine.apart(), floor, with_spreads)
        except SolverError:
            break
        if not narrower.has_every_direction:  # the best point is in there, so rounding has spoilt this round
            break
        bound = min(bound, hull_bound)
        say(bound)

        before = _total_width(cells)
        after = _total_width(narrower)
        cells = narrower
        has_stalled = with_spreads and after >= _WORTHWHILE * before
        is_decided = cells.count == len(cells.weights)
        if has_stalled or is_decided:
            break
        if after > _SLOWING * before:
            with_spreads = True
    return cells


def _total_width(cells: Cells) -> float:
    low, high = cells.directions
    return (high - low).sum()


def _one_round(cells: Cells, engine: Engine, floor: float, with_spreads: bool) -> tuple[Cells, float]:
    """Narrower cells, and the bound of the hull of these ones."""
    hull = AuctionHull(cells)
    top = engine.solve(hull.form, hull.objective, duals=True)
    if top.status != "optimal":
        return cells, math.inf

    # A cell goes at once if its reduced cost alone takes the bound below the floor.
    live = np.ones(cells.count, bool)
    if top.duals is not None:
        live = hull.costs(top.duals) <= top.value - floor + TIE * abs(top.value)
    form = hull.reaching(floor).but(upper=hull.only(live).upper)

    low, high = _furthest_prices(hull, form, engine, top.x, with_spreads)
    atom_count = len(hull.prices)
    atoms = Ranges(
        np.maximum(low[:atom_count] - _rounding(low[:atom_count]), cells.atoms.low),
        np.minimum(high[:atom_count] + _rounding(high[:atom_count]), cells.atoms.high),
    )
    noise = max(_rounding(low[atom_count:]), _rounding(high[atom_count:]))
    directions = Ranges(low[atom_count:] - noise, high[atom_count:] + noise)
    return cells.restricted_to(live).within(atoms, directions), top.value


def _furthest_prices(hull: AuctionHull, form: MatrixForm, engine: Engine, x: Array, with_spreads: bool) -> Ranges:
    """How far each atom's price, and then each direction's, can go in `form`. `x` is the LP's last point."""
    cells = hull.cells
    atom_count = len(hull.prices)
    weights = np.vstack([np.eye(atom_count), cells.weights])
    middle = weights @ hull.middle
    ends = np.hstack([cells.atoms, cells.directions]) - middle
    low, high = ends  # views, so that `ends` follows them
    widths = high - low
    margins = TIE * widths + (FEASIBLE * np.abs(weights)) @ np.abs(hull.middle) / 10
    scales = np.maximum(widths, margins + FEASIBLE)

    is_spread = np.count_nonzero(cells.weights, axis=1) > 1
    wanted = np.append(np.ones(atom_count, bool), with_spreads & is_spread)
    to_do = np.array([wanted, wanted])
    while not engine.clock.expired:
        gaps = np.abs(weights @ x[hull.prices] - ends) / scales
        to_do &= gaps > _NEARLY
        if not to_do.any():
            break

        # The end nearest to the last point takes the fewest pivots.
        nearest = int(np.where(to_do, gaps, np.inf).argmin())
        upward, k = divmod(nearest, len(weights))
        to_do[upward, k] = False
        push = ObjectiveFunction.of(form.column_count, hull.prices, weights[k], maximise=bool(upward))
        found = engine.solve(form, push)
        if found.status != "optimal":
            continue
        x = found.x
        if upward:
            high[k] = min(found.value + margins[k], high[k])
        else:
            low[k] = max(found.value - margins[k], low[k])
    return Ranges(low + middle, high + middle)


def _rounding(ends: Array) -> float:
    """What moving these ends to the middle of their ranges and back may have cost."""
    return 4 * np.spacing(np.abs(ends).max(initial=0))
