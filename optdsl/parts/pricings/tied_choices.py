"""Of the choices of blocks that tie on every stage, the one whose prices are nearest to the previous ones."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.words.run import Infeasible
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.nearest import Priced, nearest_prices
from optdsl.parts.pricings.support import Requirements, Support
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, TIE

_MOST_TIES = 16
"""So many other choices are compared by their prices."""


def nearest_tied_choice(anatomy: Anatomy, face: MatrixForm, x: Array, ways: list[Requirements]) -> Array:
    """x, or a solution that is as good and has nearer prices. `face` is the model with every stage's optimum kept."""
    best = None
    for tie in _ties(anatomy, face, x):
        if best is None:  # x needs no prices here unless something ties with it
            best = nearest_prices(Support(anatomy, x, no_loss=True, form=face), ways)
        other = nearest_prices(Support(anatomy, tie, no_loss=True, form=face), ways)
        if best and other and _is_nearer(other, best):
            best = other
            x = tie
    return x


def _ties(anatomy: Anatomy, face: MatrixForm, best: Array) -> Iterator[Array]:
    """Solutions with other choices that are as good on every stage."""
    run = anatomy.run
    switches = anatomy.switches
    if not len(switches):
        return
    x = best
    for _ in range(_MOST_TIES):
        face = face.excluding(switches, x[switches].round())
        try:
            other = run.engine.apart().solve(face, ObjectiveFunction(np.zeros(face.column_count)))
            if not other.found:
                return
            x = other.x
            # The face holds only to the solver's tolerance, so the stages are solved again for this choice.
            exact = run.stages_within(run.form.fixing(switches, x[switches]))
        except (SolverError, OutOfTime, Infeasible):
            return
        new = Solution("feasible", exact)
        old = Solution("feasible", best)
        if all(step.objective.gain(new, old) >= 0 for step in run.steps):
            yield exact


def _is_nearer(priced: Priced, best: Priced) -> bool:
    """Prices on the tick come first. Of those that are as near, the lowest win, so that every solver agrees."""
    if priced.rounded != best.rounded:
        return best.rounded
    if abs(priced.distance - best.distance) > TIE * max(priced.distance, best.distance) + DUST:
        return priced.distance < best.distance
    for name in sorted(best.prices):
        if abs(priced.prices[name] - best.prices[name]) > TIE * abs(best.prices[name]):
            return priced.prices[name] < best.prices[name]
    return False
