"""Rows that rules generate while a model is solved."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Literal

from pyomo.core.base.constraint import ConstraintData

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.run import Found, Run
from optdsl.optimiser.lexicographic_rows import narrowed
from optdsl.optimiser.markets import Separating, each_market
from optdsl.optimiser.separation import Submarket
from optdsl.optimiser.stages import each_stage
from optdsl.util.errors import InputError
from optdsl.util.tolerances import NOISE

_MOST_REPEATS = 20
"""After so many rounds whose rows cut nothing off, a search is taken to be at fault."""

_Method = Literal["propose", "search"]


def optimise(
    run: Separating, within: MatrixForm | None, count: int | None, separate: Callable[[MatrixForm], list[Submarket]]
) -> Found:
    """Solve the first `count` stages, until no rule finds a row that the solution breaks."""
    in_own_bounds = within is None

    def propose(x: Array) -> bool:
        return _generate(run, "propose", x, in_own_bounds)

    while True:
        # A generated row may link markets that were separate.
        markets = separate(narrowed(run.form, within))
        found: Found | None
        if markets:
            found = each_market(run, markets, in_own_bounds, count)
            if propose(found.x):
                continue
        else:
            found = each_stage(run, within, count, propose)
        if found and not _generate(run, "search", found.x, in_own_bounds):
            return found


def _generate(run: Run, method: _Method, x: Array, is_logged: bool) -> bool:
    """Add the rows that the rules find broken at x, and say whether there were any."""
    if not run.generating:
        return False
    run.compiled.load(x)
    added = []
    for block in run.generating:
        added += _add_broken_rows(run, block, method)
    rows = run.compiled.add(added)
    if is_logged and run.log.rounds:
        _log_round(run, len(added), is_exact=method == "search")
    if added and run.form.column_count == len(x):
        _require_progress(run, rows, x, added[0].parent_block())
    return bool(added)


def _add_broken_rows(run: Run, block: RuleBlock, method: _Method) -> list[ConstraintData]:
    row_count = len(block.rows)
    broken = list(getattr(block.source, method)(block, run) or ())
    if len(block.rows) != row_count:
        raise InputError(f"the {method} of {block.name} must yield (index, relation) pairs, and not add rows itself")
    added = []
    for index, relation in broken:
        unused = _unused_index(block, index)
        block.rows[unused] = relation
        added.append(block.rows[unused])
    block.adopt(added)
    return added


def _unused_index(block: RuleBlock, index: Hashable) -> Hashable:
    """A search may give one index again with another row, which then gets a number."""
    stem = index if isinstance(index, tuple) else (index,)
    copies = 1
    while index in block.rows:
        copies += 1
        index = (*stem, copies)
    return index


def _log_round(run: Run, row_count: int, is_exact: bool) -> None:
    log = run.log
    log.rounds[-1].update({"rows": row_count, "exact": is_exact, "seconds": round(run.clock.elapsed, 3)})
    if row_count or is_exact:
        run.say(f"round {len(log.rounds)}: bound {log.bound or 0:.8g}, {row_count} rows added")


def _require_progress(run: Run, rows: Array, x: Array, block: RuleBlock) -> None:
    """Rows that x already meets would leave it where it is, for ever."""
    excess, size = run.form.excess(x)
    if (excess[rows] > NOISE * size[rows]).any():
        run.log.repeats = 0
    else:
        run.log.repeats += 1
    if run.log.repeats > _MOST_REPEATS:
        raise InputError(f"the search of {block.name} keeps giving rows that already hold")
