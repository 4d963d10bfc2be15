"""A clearing that has supporting prices, for when time is short. Trading nothing seldom has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.roles import Need
from optdsl.model.words.run import Attempt
from optdsl.model.words.search import Search
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.support import Support, Wishes


class NoBlocks(Search):
    """At a time limit with no answer, switch every block off."""

    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        form = attempt.form
        yield form.fixing(form.integer & (form.lower == 0) & (form.upper == 1), 0)


class FewerBlocks(Search):
    """At a time limit with no answer, switch off the family that loses most, and repeat."""

    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        run = attempt.run
        form = attempt.form
        anatomy = Anatomy(run)
        switches = anatomy.switches
        x = None if run.log.last is None else run.log.last.x
        banned = np.zeros(0, int)
        while x is not None and len(switches):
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
            found = attempt.engine.apart().solve(form.fixing(off, 0), anatomy.step.objective, nodes=1)
            x = found.x if found.found else None
        yield form.fixing(switches, 0)


def _worst_family(support: Support) -> Array | None:
    """The switches of the family that loses most at the prices with the least loss; `None` if none need lose."""
    anatomy = support.anatomy
    rows = support.rows(Wishes("lots" if anatomy.lots.any() else "nothing"))
    if support.solve(rows.form).found:
        return None

    families = np.array(list(rows.families), int)
    elastic = rows.form.without(families)
    shortfalls = elastic.add_columns(np.zeros(len(families)), np.inf)
    starts = elastic.starts()
    for row, shortfall in zip(families, shortfalls):
        entries = slice(starts[row], starts[row + 1])
        columns = [*elastic.col[entries], shortfall]
        weights = [*elastic.entry[entries], -1]
        elastic.add_row(columns, weights, upper=rows.form.row_upper[row])
    sizes = np.array([support.x[columns].sum() for columns in rows.families.values()])
    found = support.solve(elastic, ObjectiveFunction.of(elastic.column_count, shortfalls, sizes))
    if not found.found or not len(families):
        return np.zeros(0, int)

    worst = rows.families[families[(found.x[shortfalls] * sizes).argmax()]]
    form = anatomy.form
    its_rows = anatomy.side_rows & (form.by_row(np.isin(form.col, worst)) > 0)
    beside = np.intersect1d(form.col[its_rows[form.row]], anatomy.switches)
    return beside[support.x[beside] > 0.5]
