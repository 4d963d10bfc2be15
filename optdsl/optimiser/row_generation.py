"""Rows that rules generate while a model is solved."""

from __future__ import annotations

from collections.abc import Callable

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.model.words.run import Found, Run
from optdsl.optimiser.faces import narrowed
from optdsl.optimiser.markets import Separating, each_market
from optdsl.optimiser.separation import Submarket
from optdsl.optimiser.stages import each_stage
from optdsl.util.errors import InputError
from optdsl.util.tolerances import NOISE

_REPEATS = 20


def optimise(
    run: Separating, within: MatrixForm | None, count: int | None, separate: Callable[[MatrixForm], list[Submarket]]
) -> Found:
    """Solve the first `count` stages, until no rule finds a row that the solution breaks."""
    whole = within is None
    found: Found | None
    while True:
        # A generated row may link markets that were separate.
        markets = separate(narrowed(run.form, within))
        if markets:
            found = each_market(run, markets, whole, count)
            found = None if _generate(run, "propose", found.x, whole) else found
        else:
            found = each_stage(run, within, count, lambda x: _generate(run, "propose", x, whole))
        if found and not _generate(run, "search", found.x, whole):
            return found


def _generate(run: Run, how: str, x: Array, logged: bool) -> bool:
    if not run.generating:
        return False
    run.compiled.load(x)
    added = []
    log = run.log
    for block in run.generating:
        before = len(block.rows)
        broken = list(getattr(block.source, how)(block, run) or ())
        if len(block.rows) != before:
            raise InputError(f"the {how} of {block.name} must yield (index, relation) pairs, and not add rows itself")
        for index, relation in broken:
            unused = index
            copies = 1
            while unused in block.rows:
                copies += 1
                unused = (*index, copies) if isinstance(index, tuple) else (index, copies)
            block.rows[unused] = relation
            added.append(block.rows[unused])
            block.adopt(added[-1:])
    rows = run.compiled.add(added)
    if log.rounds and logged:
        log.rounds[-1].update({"rows": len(added), "exact": how == "search", "seconds": round(run.clock.elapsed, 3)})
        if added or how == "search":
            run.say(f"round {len(log.rounds)}: bound {log.bound or 0:.8g}, {len(added)} rows added")
    if added and run.form.column_count == len(x):
        excess, size = run.form.excess(x)
        log.repeats = 0 if (excess[rows] > NOISE * size[rows]).any() else log.repeats + 1
        if log.repeats > _REPEATS:
            raise InputError(f"the search of {added[0].parent_block().name} keeps giving rows that already hold")
    return bool(added)
