"""Proving an auction's first stage with the hull over cells of prices.

The steps are: climb to a good clearing, tighten the ranges to where the hull can match it, and split what is left by
branch and bound. Values here have the sign that makes more better.
"""

from __future__ import annotations

import math

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.auction.bound_tightening import tighten_bounds
from optdsl.mechanisms.auction.boxes import Boxes, BoxSearch
from optdsl.mechanisms.auction.cells import Cells, Ranges
from optdsl.mechanisms.auction.hull import AuctionHull
from optdsl.mechanisms.auction.price_space import FIRST_BOX
from optdsl.model.words.run import Attempt
from optdsl.optimiser.hulls import Branching
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.priority import Priority, is_in_full
from optdsl.util.tolerances import TIE

FEWEST = 40
"""With fewer open intervals than this, boxes alone are quicker. Without a warm LP it takes four times as many."""
_IN_BOXES = 0.3
"""The share of the splitting's time that goes on looking for better clearings."""
_SECONDS_A_BOX = 0.5
"""What a box is expected to take."""
_NEAR = 1.01
"""With a bound within this factor, a proof is likelier than a better clearing."""


class PriceCells(Boxes):
    """Bound the first stage by the hull of each direction's supply and demand, shrink the ranges, and split them.

    The hull knows only its premises, so it holds under any added row. Every candidate is solved in the composed model.
    """

    premises = (Balance, LimitPrice, Priority)

    def _narrow(self, attempt: Attempt, search: BoxSearch) -> bool:
        cells = _usable_cells(attempt, search)
        if cells is None:
            return False
        is_proved = _Proof(attempt, search, cells).run()
        # The binaries say it all, and a range that is only a margin wide is hard on a QP solver.
        search.form = search.form.bounding(search.space.prices, cells.atoms.low, cells.atoms.high)
        # In a wide problem, the hull cannot see the smallest orders.
        return is_proved and not attempt.engine.refines


def _usable_cells(attempt: Attempt, search: BoxSearch) -> Cells | None:
    """The cells of a first stage, if their hull would be valid and worth its time."""
    run = attempt.run
    form = search.form
    fewest = FEWEST if attempt.engine.is_warm else 4 * FEWEST
    if attempt.start is not None or run.clock.expired or search.space.open_in(form) < fewest:
        return None
    atoms = Ranges(form.lower[search.space.prices], form.upper[search.space.prices])
    if not np.isfinite(atoms).all() or not any(map(is_in_full, run.standing(Priority))):
        return None
    cells = Cells.of(run, form, attempt.objective, atoms)
    if cells is None or not cells.has_every_direction or cells.is_wide:
        return None
    return cells


class _Proof:
    """One proof by the hull. It leaves its clearings, its bounds and the narrowed model in `search`."""

    def __init__(self, attempt: Attempt, search: BoxSearch, cells: Cells) -> None:
        self.attempt = attempt
        self.search = search
        self.cells = cells
        self.clock = attempt.run.clock
        self.grain = cells.grain
        self.hull_engine = attempt.engine.rough()

    @property
    def best(self) -> float:
        return self.attempt.objective.sign * self.search.best.value

    @property
    def floor(self) -> float:
        """The least value that ties with the best."""
        size = max(self.attempt.objective.magnitude(self.search.best.x), self.grain)
        return self.best - TIE * size

    def run(self) -> bool:
        """Whether the best clearing is proved."""
        search = self.search
        clock = self.clock
        with clock.within(min(clock.left / 8, 2 + len(search.space.prices) / 2)):
            search.climb(max(search.space.open_in(search.form) // 5, FIRST_BOX))
        with clock.within(0.6 * clock.left):
            cells = tighten_bounds(self.cells, self.hull_engine, self.floor, self._report)
        self._narrow_to(cells)

        tree = self._split(AuctionHull(cells))
        left = cells.restricted_to(tree.kept)
        if left.has_every_direction:
            # The later stages search only where the first can be at its best.
            self._narrow_to(tighten_bounds(left, self.hull_engine, self.floor, lambda _: None))
        return tree.proved

    def _report(self, bound: float) -> None:
        if bound < math.inf:
            self.search.bounded(self.attempt.objective.sign * bound)
        self.search.report()

    def _narrow_to(self, cells: Cells) -> None:
        search = self.search
        search.form = cells.deciding(search.space.within(search.form, cells.atoms.low, cells.atoms.high))

    def _split(self, hull: AuctionHull) -> Branching:
        clock = self.clock
        started = clock.elapsed
        spent = 0.0

        def try_point(x: Array) -> float:
            nonlocal spent
            before = clock.elapsed
            has_time = spent + _SECONDS_A_BOX < _IN_BOXES * (before - started)
            self._look_near(hull, x, tree, has_time)
            spent += clock.elapsed - before
            return self.best

        tree = Branching(hull, self.hull_engine.apart(), self.best, try_point, ties=True)
        tree.run(self._report)
        return tree

    def _look_near(self, hull: AuctionHull, x: Array, tree: Branching, has_time: bool) -> None:
        """Look for a better clearing in the LP's own cells and, if there is time, in a box around its prices."""
        search = self.search
        objective = self.attempt.objective
        engine = self.attempt.engine.apart()
        candidate = hull.likeliest(x).deciding(search.form)
        moved = search.improves(engine.solve(candidate, objective, nodes=200, warm=False))
        if has_time and tree.bound > _NEAR * self.best:
            box = search.space.around(search.form, x[hull.prices] + hull.middle, FIRST_BOX)
            moved |= search.improves(engine.solve(box, objective, nodes=100, polished=True))
        if moved:
            with self.clock.within(min(self.clock.left / 5, 2)):
                search.climb(2 * FIRST_BOX)
