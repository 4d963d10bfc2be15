"""A clearing that has supporting prices, for when time is short. Trading nothing seldom has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.program import Array, Goal, Program
from optdsl.market.roles import Need
from optdsl.model.words.run import Attempt
from optdsl.model.words.search import Search
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.support import Support, Wishes


class NoBlocks(Search):
    """At a time limit with no answer, switch every block off."""

    needs = (Need.UNITS,)
    separable = True

    def fallbacks(self, attempt: Attempt) -> Iterator[Program]:
        program = attempt.program
        yield program.fixing(program.integer & (program.lower == 0) & (program.upper == 1), 0)


class FewerBlocks(Search):
    """At a time limit with no answer, switch off the family that loses most, and repeat."""

    needs = (Need.UNITS,)
    separable = True

    def fallbacks(self, attempt: Attempt) -> Iterator[Program]:
        run = attempt.run
        program = attempt.program
        anatomy = Anatomy(run)
        switches = anatomy.switches
        x = None if run.log.last is None else run.log.last.x
        banned = np.zeros(0, int)
        while x is not None and len(switches):
            losing = _worst_family(Support(anatomy, x, no_loss=True))
            if losing is None:
                yield program.fixing(switches, x[switches])
                # With the losers gone, others may have room.
                yield program.fixing(banned, 0)
                return
            if not len(losing):
                break
            banned = np.union1d(banned, losing)
            off = np.union1d(banned, switches[x[switches] < 0.5])
            found = attempt.engine.apart().solve(program.fixing(off, 0), anatomy.step.goal, nodes=1)
            x = found.x if found.found else None
        yield program.fixing(switches, 0)


def _worst_family(support: Support) -> Array | None:
    """The switches of the family that loses most at the prices with the least loss; `None` if none need lose."""
    anatomy = support.anatomy
    rows = support.rows(Wishes("lots" if anatomy.lots.any() else "nothing"))
    if support.solve(rows.program).found:
        return None

    families = np.array(list(rows.families), int)
    elastic = rows.program.without(families)
    shortfalls = elastic.add_columns(np.zeros(len(families)), np.inf)
    starts = elastic.starts()
    for row, shortfall in zip(families, shortfalls):
        entries = slice(starts[row], starts[row + 1])
        columns = [*elastic.col[entries], shortfall]
        weights = [*elastic.entry[entries], -1]
        elastic.add_row(columns, weights, upper=rows.program.row_upper[row])
    sizes = np.array([support.x[columns].sum() for columns in rows.families.values()])
    found = support.solve(elastic, Goal.of(elastic.width, shortfalls, sizes))
    if not found.found or not len(families):
        return np.zeros(0, int)

    worst = rows.families[families[(found.x[shortfalls] * sizes).argmax()]]
    program = anatomy.program
    its_rows = anatomy.side_rows & (program.by_row(np.isin(program.col, worst)) > 0)
    beside = np.intersect1d(program.col[its_rows[program.row]], anatomy.switches)
    return beside[support.x[beside] > 0.5]
