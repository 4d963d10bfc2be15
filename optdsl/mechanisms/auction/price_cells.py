"""Proving an auction's first stage with the hull over cells of prices."""

from __future__ import annotations

import math

import numpy as np

from optdsl.backends.matrix_form import Array, Solution
from optdsl.mechanisms.auction.bound_tightening import tighten_bounds
from optdsl.mechanisms.auction.boxes import Boxes, BoxSearch
from optdsl.mechanisms.auction.hull import AuctionHull, Cells
from optdsl.mechanisms.auction.price_space import FIRST_BOX
from optdsl.model.words.run import Attempt
from optdsl.optimiser.branch_and_bound import Branching
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.priority import Priority, is_in_full
from optdsl.util.tolerances import TIE

FEWEST = 40
"""With fewer open intervals than this, boxes alone are quicker."""
_IN_BOXES = 0.3
"""The share of the splitting's time that goes on looking for better clearings."""


class PriceCells(Boxes):
    """Bound the first stage by the hull of each direction's supply and demand, shrink the ranges, and split them.

    The hull knows only its premises, so it holds under any added row. Every candidate is solved in the composed model.
    """

    premises = (Balance, LimitPrice, Priority)

    def narrow(self, attempt: Attempt, search: BoxSearch) -> bool:
        run = attempt.run
        space = search.space
        form = search.form
        sign = attempt.objective.sign
        low = form.lower[space.prices]
        high = form.upper[space.prices]
        enough = space.open_in(form) >= FEWEST * (1 if attempt.engine.is_warm else 4)
        if attempt.start is not None or run.clock.expired or not enough or not np.isfinite([low, high]).all():
            return False
        if not any(map(is_in_full, run.standing(Priority))):
            return False
        cells = Cells.of(run, form, attempt.objective, low, high)
        if cells is None or not cells.whole or cells.is_wide:
            return False

        grain = cells.grain
        hull_engine = attempt.engine.rough()

        def floor() -> float:
            return sign * search.best.value - TIE * max(attempt.objective.magnitude(search.best.x), grain)

        def say(bound: float) -> None:
            search.bounded(Solution("stopped", bound=sign * bound if bound < math.inf else None))
            search.report()

        def narrow_to(own: Cells) -> None:
            search.form = own.deciding(space.within(search.form, own.low, own.high))

        with run.clock.within(min(run.clock.left / 8, 2 + len(low) / 2)):
            search.climb(max(space.open_in(form) // 5, FIRST_BOX))
        with run.clock.within(0.6 * run.clock.left):
            cells = tighten_bounds(cells, hull_engine, floor(), say)
        narrow_to(cells)
        hull = AuctionHull(cells)

        started = run.clock.elapsed
        spent = [0.0]

        def tried(x: Array) -> float:
            """The LP's own cells; and, for a share of the time, the whole box around its prices."""
            engine = attempt.engine.apart()
            before = run.clock.elapsed
            candidate = cells.restricted_to(hull.likeliest(x, cells)).deciding(search.form)
            moved = search.improves(engine.solve(candidate, attempt.objective, nodes=200, warm=False))
            if spent[0] + 0.5 < _IN_BOXES * (before - started) and not tree.bound <= sign * search.best.value * 1.01:
                box = space.around(search.form, x[hull.prices] + hull.middle, FIRST_BOX)
                moved |= search.improves(engine.solve(box, attempt.objective, nodes=100, polished=True))
            if moved:
                with run.clock.within(min(run.clock.left / 5, 2)):
                    search.climb(2 * FIRST_BOX)
            spent[0] += run.clock.elapsed - before
            return sign * search.best.value

        tree = Branching(hull, hull_engine.apart(), sign * search.best.value, tried, ties=True)
        tree.run(say)
        left = cells.restricted_to(tree.kept)
        if left.whole:
            # The later stages search only where the first can be at its best.
            narrow_to(tighten_bounds(left, hull_engine, floor(), lambda _: None))
        # The binaries say it all, and a range that is only a margin wide is hard on a QP solver.
        search.form = search.form.bounding(space.prices, low, high)
        return tree.proved and not attempt.engine.refines  # in a wide program it cannot see the smallest orders
