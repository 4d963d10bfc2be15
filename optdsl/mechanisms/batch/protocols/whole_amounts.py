"""From a solver's floats to a settlement in whole units, in which every limit, cap and balance holds exactly.

Where rounding breaks a rule, the model is solved again with a margin inside that rule. An order that keeps breaking
one is left out. Where the settlement would revert or score nothing, others are searched for.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols import cow_rounding, gnosis_rounding
from optdsl.mechanisms.batch.protocols.contract import Breach, Contract
from optdsl.mechanisms.batch.protocols.cow import Cow
from optdsl.mechanisms.batch.protocols.gnosis import Gnosis
from optdsl.mechanisms.batch.protocols.score_search import ScoreSearch
from optdsl.mechanisms.batch.protocols.settlement import Settlement, tokens_of
from optdsl.model.words.run import Run
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import AUDIT, FEASIBLE

_ROUNDS = 40
_MARGINS = (0, 0.3 * FEASIBLE, 3 * AUDIT)
"""After no breach, one, and two. A few whole units are added to each."""
_BOX = 1e-3
_GRACE = 0.5
"""Seconds past the deadline for rounding, without which there is no answer."""


class Settled(NamedTuple):
    settlement: Settlement
    x: Array
    """The solution that was rounded."""
    instead: bool = False
    """Whether it replaces a clearing that would revert or score nothing."""


def settle(run: Run, contract: Contract, solved: Array) -> Settled:
    choices = Choices(run, run.form, ObjectiveFunction(np.zeros(0)), run.engine)
    search = ScoreSearch(choices, contract)
    nothing = Settlement({}, {})
    with run.clock.grace(_GRACE):
        with run.clock.within(max(run.clock.left / 3, _GRACE)):
            first = _rounded(choices, contract, solved)
        if not contract.scored or contract.score(first) > 0 or not solved[choices.values].any():
            return Settled(first, solved)
        with run.clock.within(0.6 * run.clock.left):
            others = sorted(search.scoring(solved), key=search.value.value, reverse=True)
        for other in others:
            with run.clock.within(run.clock.left / 3):
                raised = _raised(search, other)
            for x in (raised, other):
                if contract.score(settlement := _rounded(choices, contract, x)) > 0:
                    return Settled(settlement, x, True)
        with run.clock.within(0.6 * run.clock.left):
            best = search.best(solved)
        if contract.score(settlement := _rounded(choices, contract, best)) > 0:
            return Settled(settlement, best, True)
    if any(contract.breaches(first)):
        return Settled(nothing, solved, bool(first.executions))
    return Settled(first, solved)


def _raised(search: ScoreSearch, x: Array) -> Array:
    """A higher score at the same value."""
    choices = search.choices
    form = search.choices.form.but()
    form.add_row(choices.values, np.ones(len(choices.values)), lower=search.value.value(x) * (1 - FEASIBLE))
    return ScoreSearch(Choices(choices.run, form, search.value, choices.engine), search.contract).climbed(x)


def _rounded(choices: Choices, contract: Contract, solved: Array) -> Settlement:
    """A settlement that breaks no rule, unless by its score. At worst it is empty."""
    book = contract.book
    layout = choices.run.model.orders.laid_out
    place = {id: o for o, id in enumerate(book.orders)}
    objective = ObjectiveFunction.of(len(solved), choices.values, maximise=True)
    x = solved
    strikes = Counter[tuple[str, int]]()
    for _ in range(_ROUNDS):
        prices = {name: price * layout.units[name] for name, price in zip(book.listings, x[choices.prices].tolist())}
        values = {id: value * layout.value_unit for id, value in zip(place, x[choices.values].tolist()) if value > 0}
        broken: list[Breach] = []
        for settlement in _roundings(contract, prices, values):
            broken = [breach for breach in contract.breaches(settlement) if breach.rule != "score"]
            if not broken:
                return settlement
        if choices.run.clock.expired:
            break
        strikes.update({(breach.rule, place[id]) for breach in broken for id in breach.orders})
        found = _solve_again(choices, _inside(choices, solved, strikes), objective)
        if found is not None:
            x = found  # otherwise the same orders break the same rules again, until they are left out
    return Settlement({}, {})


def _roundings(contract: Contract, prices: dict[str, float], values: dict[str, float]) -> Iterator[Settlement]:
    if isinstance(contract, Cow):
        return cow_rounding.whole_units(contract, prices, values)
    assert isinstance(contract, Gnosis)
    return gnosis_rounding.whole_units(contract, prices, values)


def _solve_again(choices: Choices, form: MatrixForm, objective: ObjectiveFunction) -> Array | None:
    with suppress(SolverError):
        found = choices.engine.apart().solve(form, objective, nodes=500, warm=False)
        if found.found:
            return found.x
    return None


def _inside(choices: Choices, x: Array, strikes: Counter[tuple[str, int]]) -> MatrixForm:
    """The model near its solution, with the orders that traded there, each a margin inside what it has broken."""
    prices = x[choices.prices]
    allowed = x[choices.values] > 0
    dropped = [o for (rule, o), count in strikes.items() if count >= len(_MARGINS) or rule == "size"]
    allowed[dropped] = False
    margins = {
        (rule, o): _MARGINS[n] + 3 * _unit_share(choices, x, o) for (rule, o), n in strikes.items() if allowed[o]
    }
    # Prices move no further than the margins need, since the score depends on them.
    box = _BOX if dropped else min(10 * max(margins.values(), default=_BOX), _BOX)
    if dropped and choices.run.model.orders.book.terms.protocol == "cow":
        box = 1.0  # the fill-or-kill orders that remain may need quite other prices
    low = np.maximum(prices * (1 - box), choices.low)
    high = np.minimum(prices * (1 + box), choices.high)
    form = choices.only(np.flatnonzero(allowed)).bounding(choices.prices, low, high)
    if not dropped:
        form.upper[choices.values] = np.minimum(form.upper[choices.values], x[choices.values] * (1 + 10 * _BOX))
    for (rule, o), margin in margins.items():
        for columns, entries, most in (_funds if rule == "funds" else _limit)(choices, form, x, o, margin):
            form.add_row(columns, entries, upper=most)
    return form


def _unit_share(choices: Choices, x: Array, o: int) -> float:
    """One unit of the order's dearer token, as a share of what it trades."""
    layout = choices.run.model.orders.laid_out
    prices = dict(zip(choices.run.model.orders.book.listings, x[choices.prices]))
    dearest = max(prices[name] * layout.units[name] for name in choices.arcs[o].order.instruments)
    return dearest / (x[choices.values[o]] * layout.value_unit)


def _limit(
    choices: Choices, form: MatrixForm, x: Array, o: int, margin: float
) -> Iterator[tuple[list[int], list[float], float]]:
    """If the order trades, it is inside its limit. Unless it must fill in full, it is inside its cap too."""
    arc = choices.arcs[o]
    value = choices.values[o]
    assets = np.flatnonzero(choices.size[o])
    row = choices.excess[o, assets] + margin / 2 * choices.size[o, assets]
    prices = choices.prices[assets]
    reach = np.maximum(row * form.lower[prices], row * form.upper[prices]).sum()
    if reach > 0:
        on = form.add_columns(0, 1, True)[0]
        yield [*prices, on], [*row, reach], reach
        yield [value, on], [1, -min(form.upper[value], 1e3 * x[value])], 0
    if not arc.order.conditions and choices.run.model.orders.book.terms.protocol == "cow":
        level = choices.run.columns([choices.run.model.instruments[arc.instrument].level])[0]
        yield [value, level], [1, -arc.size * (1 - margin)], 0


def _funds(choices: Choices, form: MatrixForm, x: Array, o: int, margin: float) -> Iterator[tuple[Array, Array, float]]:
    """The row of the order's funds again, with what it sells counting a little more."""
    run = choices.run
    order = choices.arcs[o].order
    key = (order.account or "", tokens_of(order)[0])
    if key in run.model.funds.rows:
        at = run.form.row == run.compiled.rows([run.model.funds.rows[key]])[0]
        columns = run.form.col[at]
        entries = -run.form.entry[at]
        yield columns, np.where(columns == choices.values[o], entries * (1 + margin), entries), 0
