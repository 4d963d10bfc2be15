"""A clearing that has supporting prices, for when time is short. Trading nothing seldom has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.market.roles import Need
from optdsl.model.words.run import Attempt
from optdsl.model.words.search import Search
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.support import Requirements, Support


class NoBlocks(Search):
    """At a time limit with no answer, switch every block off."""

    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        form = attempt.form
        binaries = form.integer & (form.lower == 0) & (form.upper == 1)
        yield form.fixing(binaries, 0)


class FewerBlocks(Search):
    """At a time limit with no answer, switch off the family that loses most, and repeat."""

    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        form = attempt.form
        anatomy = Anatomy(attempt.run)
        switches = anatomy.switches
        solution = attempt.run.log.last
        banned = np.zeros(0, int)
        while solution is not None and len(switches):
            x = solution.x
            losing = _worst_family(Support(anatomy, x, no_loss=True))
            if losing is None:
                yield form.fixing(switches, x[switches])
                # With the losers gone, others may have room.
                yield form.fixing(banned, 0)
                return
            if not len(losing):
                break
            banned = np.union1d(banned, losing)
            off = np.union1d(banned, switches[x[switches] < 0.5])
            solution = attempt.engine.apart().solve(form.fixing(off, 0), anatomy.step.objective, nodes=1)
            if not solution.found:
                break
        yield form.fixing(switches, 0)


def _worst_family(support: Support) -> Array | None:
    """The switches of the family that loses most, at the prices with the least total loss.

    The result is `None` if no family need lose, and empty if there are no prices even with losses.
    """
    anatomy = support.anatomy
    required = Requirements()
    if anatomy.lots.any():
        required = Requirements(held="lots")
    rows = support.rows(required)
    if support.solve(rows.form).found:
        return None

    least_loss = support.least_loss(rows)
    if least_loss is None:
        return np.zeros(0, int)
    _, losses = least_loss
    worst_fills = list(rows.families.values())[losses.argmax()]

    form = anatomy.form
    its_rows = anatomy.side_rows & (form.by_row(np.isin(form.col, worst_fills)) > 0)
    its_switches = np.intersect1d(form.col[its_rows[form.row]], anatomy.switches)
    return its_switches[support.x[its_switches] > 0.5]
