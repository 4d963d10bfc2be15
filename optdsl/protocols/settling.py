"""From a solver's floats to a settlement in whole units, in which every limit, cap and balance holds exactly.

Where rounding breaks a rule, the model is solved again with a margin inside that rule. An order that keeps breaking
one is left out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optdsl.base.errors import SolverError
from optdsl.base.tolerances import AUDIT, FEASIBLE, TIE
from optdsl.protocols import cow_rounding, gnosis_rounding
from optdsl.protocols.checking import Breach, breaches
from optdsl.protocols.settlement import Settlement, tokens_of
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Array, Goal, Program
from optdsl.speedups.choices import Choices
from optdsl.words.run import Run

_ROUNDS = 40
_MARGINS = (0, 0.3 * FEASIBLE, 3 * AUDIT)
"""After no breach, one, and two. A few whole units are added to each."""
_BOX = 1e-3


def settle(run: Run, solved: Array) -> Settlement:
    book, layout, goal = run.model.orders.book, run.model.orders.laid_out, run.steps[0].goal
    choices, place = Choices(run, run.program, goal, run.engine), {id: o for o, id in enumerate(book.orders)}
    rounding = gnosis_rounding if book.terms.protocol == "gnosis" else cow_rounding
    x, strikes = solved, Counter[tuple[str, int]]()
    with run.clock.grace(2 * GRACE):
        for _ in range(_ROUNDS):
            prices = {
                name: price * layout.units[name] for name, price in zip(book.listings, x[choices.prices].tolist())
            }
            values = {
                id: value * layout.value_unit for id, value in zip(place, x[choices.values].tolist()) if value > 0
            }
            broken: list[Breach] = []
            for settlement in rounding.whole_units(book, prices, values):
                if not (broken := list(breaches(book, settlement))):
                    return settlement
            strikes.update({(breach.rule, place[id]) for breach in broken for id in breach.orders})
            if (found := _solve_again(run, solved, _inside(choices, solved, strikes), goal, goal.value(x))) is not None:
                x = found  # otherwise the same orders break the same rules again, until they are left out
    return Settlement({}, {})


def _solve_again(run: Run, solved: Array, program: Program, goal: Goal, before: float) -> Array | None:
    """First as an LP, with the integers as they were. Only if that costs value may they move."""
    kept = np.append(solved, np.ones(program.width - len(solved)))
    whole = program.integer & (program.lower < program.upper)
    tries = [(program.fixing(whole, kept[whole]), GRACE), (program, 1.0)]
    best = None
    for candidate, seconds in tries:
        with suppress(SolverError), run.clock.within(seconds):
            found = run.engine.apart().solve(candidate, goal, nodes=500, warm=False)
            if found.found and (best is None or goal.sign * (found.value - best.value) > 0):
                best = found
        if best and abs(best.value - before) <= TIE * abs(before):
            break
    return best.x if best else None


def _inside(choices: Choices, x: Array, strikes: Counter[tuple[str, int]]) -> Program:
    """The model near its solution, with the orders that traded there, each a margin inside what it has broken."""
    run = choices.run
    prices, allowed = x[choices.prices], x[choices.values] > 0
    allowed[[o for (rule, o), count in strikes.items() if count >= len(_MARGINS) or rule == "size"]] = False
    low, high = np.maximum(prices * (1 - _BOX), choices.low), np.minimum(prices * (1 + _BOX), choices.high)
    program = run.program.fixing(choices.values[~allowed], 0.0).bounding(choices.prices, low, high)
    program = choices.fixing(
        program, choices.admitted(prices), np.flatnonzero(np.abs(choices.margins(prices)) > 3 * _BOX)
    )
    for (rule, o), count in strikes.items():
        if allowed[o]:
            margin = _MARGINS[count] + 3 * _unit_share(choices, x, o)
            for columns, entries, most in (_funds if rule == "funds" else _limit)(choices, program, x, o, margin):
                program.add_row(columns, entries, upper=most)
    return program


def _unit_share(choices: Choices, x: Array, o: int) -> float:
    """One unit of the order's dearer token, as a share of what it trades."""
    layout, prices = (
        choices.run.model.orders.laid_out,
        dict(zip(choices.run.model.orders.book.listings, x[choices.prices])),
    )
    dearest = max(prices[name] * layout.units[name] for name in choices.arcs[o].order.instruments)
    return dearest / (x[choices.values[o]] * layout.value_unit)


def _limit(
    choices: Choices, program: Program, x: Array, o: int, margin: float
) -> Iterator[tuple[list[int], list[float], float]]:
    """If the order trades, it is inside its limit. Unless it must fill in full, it is inside its cap too."""
    arc, value, assets = choices.arcs[o], choices.values[o], np.flatnonzero(choices.size[o])
    row, prices = choices.excess[o, assets] + margin / 2 * choices.size[o, assets], choices.prices[assets]
    if (reach := np.maximum(row * program.lower[prices], row * program.upper[prices]).sum()) > 0:
        on = program.add_columns(0, 1, True)[0]
        yield [*prices, on], [*row, reach], reach
        yield [value, on], [1, -min(program.upper[value], 1e3 * x[value])], 0
    if not arc.order.conditions and choices.run.model.orders.book.terms.protocol == "cow":
        level = choices.run.columns([choices.run.model.instruments[arc.instrument].level])[0]
        yield [value, level], [1, -arc.size * (1 - margin)], 0


def _funds(choices: Choices, program: Program, x: Array, o: int, margin: float) -> Iterator[tuple[Array, Array, float]]:
    """The row of the order's funds again, with what it sells counting a little more."""
    run, order = choices.run, choices.arcs[o].order
    if (key := (order.account or "", tokens_of(order)[0])) in run.model.funds.rows:
        at = run.program.row == run.compiled.rows([run.model.funds.rows[key]])[0]
        columns, entries = run.program.col[at], -run.program.entry[at]
        yield columns, np.where(columns == choices.values[o], entries * (1 + margin), entries), 0
