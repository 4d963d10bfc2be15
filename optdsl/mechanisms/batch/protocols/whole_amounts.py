"""From a solver's floats to a settlement in whole units, in which every limit, cap and balance holds exactly.

Where rounding breaks a rule, the model is solved again with a margin inside that rule. An order that keeps breaking
one is left out. Where the settlement would revert or score nothing, others are searched for.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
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
_MARGINS = {1: 0.3 * FEASIBLE, 2: 3 * AUDIT}
"""How far inside a rule an order is kept, by how often it has broken it. A third breach leaves the order out."""
_SPARE_UNITS = 3
"""So many whole units are added to each margin."""
_BOX = 1e-3
"""The share by which prices may move when the model is solved again."""
_GRACE = 0.5
"""Seconds past the deadline for rounding, without which there is no answer."""

_Strike = tuple[str, int]
"""A rule, and the number of an order that broke it."""


class Settled(NamedTuple):
    settlement: Settlement
    x: Array
    """The solution that was rounded."""
    is_substitute: bool = False
    """Whether it replaces a clearing that would revert or score nothing."""


def settle(run: Run, contract: Contract, solved: Array) -> Settled:
    """A valid settlement: that of the model's solution if it has a score, and otherwise the best that can be found."""
    choices = Choices(run, run.form, ObjectiveFunction(np.zeros(0)), run.engine)
    with run.clock.grace(_GRACE):
        with run.clock.within(max(run.clock.left / 3, _GRACE)):
            first = _rounded(choices, contract, solved)
        if not contract.scored or contract.score(first) > 0 or not solved[choices.values].any():
            return Settled(first, solved)
        for x in _substitutes(ScoreSearch(choices, contract), solved):
            settlement = _rounded(choices, contract, x)
            if contract.score(settlement) > 0:
                return Settled(settlement, x, is_substitute=True)
    if any(contract.breaches(first)):
        return Settled(Settlement({}, {}), solved, is_substitute=bool(first.executions))
    return Settled(first, solved)


def _substitutes(search: ScoreSearch, solved: Array) -> Iterator[Array]:
    """Solutions that may have a score: those of the most value first, and at last that of the highest score."""
    clock = search.clock
    with clock.within(0.6 * clock.left):
        scoring = sorted(search.scoring(solved), key=search.total_value.value, reverse=True)
    for x in scoring:
        with clock.within(clock.left / 3):
            raised = _raised(search, x)
        yield raised
        yield x
    with clock.within(0.6 * clock.left):
        best = search.best(solved)
    yield best


def _raised(search: ScoreSearch, x: Array) -> Array:
    """A higher score at the same value."""
    choices = search.choices
    form = choices.form.but()
    form.add_row(choices.values, np.ones(len(choices.values)), lower=search.total_value.value(x) * (1 - FEASIBLE))
    at_same_value = Choices(choices.run, form, search.total_value, choices.engine)
    return ScoreSearch(at_same_value, search.contract).climbed(x)


def _rounded(choices: Choices, contract: Contract, solved: Array) -> Settlement:
    """A settlement that breaks no rule, unless by its score. At worst it is empty."""
    numbers = {id: k for k, id in enumerate(contract.book.orders)}
    x = solved
    strikes = Counter[_Strike]()
    for _ in range(_ROUNDS):
        breaches: list[Breach] = []
        for settlement in _roundings(choices, contract, x):
            breaches = [breach for breach in contract.breaches(settlement) if breach.rule != "score"]
            if not breaches:
                return settlement
        if choices.run.clock.expired:
            break
        strikes.update(sorted(_strikes_for(breaches, numbers)))  # a set's order would vary from run to run
        found = _most_value(choices, _with_margins(choices, solved, strikes), len(solved))
        if found is not None:
            x = found  # otherwise the same orders break the same rules again, until they are left out
    return Settlement({}, {})


def _roundings(choices: Choices, contract: Contract, x: Array) -> Iterable[Settlement]:
    """The ways in which the protocol can round a solution."""
    book = contract.book
    layout = choices.layout
    prices = {name: price * layout.units[name] for name, price in zip(book.listings, x[choices.prices].tolist())}
    values = {id: value * layout.value_unit for id, value in zip(book.orders, x[choices.values].tolist()) if value > 0}
    if isinstance(contract, Cow):
        return cow_rounding.whole_units(contract, prices, values)
    assert isinstance(contract, Gnosis)
    return [gnosis_rounding.whole_units(contract, prices, values)]


def _strikes_for(breaches: list[Breach], numbers: dict[str, int]) -> set[_Strike]:
    """One for each rule that an order breaks, in however many ways."""
    strikes: set[_Strike] = set()
    for breach in breaches:
        for id in breach.orders:
            strikes.add((breach.rule, numbers[id]))
    return strikes


def _most_value(choices: Choices, form: MatrixForm, column_count: int) -> Array | None:
    value = ObjectiveFunction.of(column_count, choices.values, maximise=True)
    try:
        found = choices.engine.apart().solve(form, value, nodes=500, warm=False)
    except SolverError:
        return None
    if found.found:
        return found.x
    return None


def _with_margins(choices: Choices, x: Array, strikes: Counter[_Strike]) -> MatrixForm:
    """The model near its solution, with the orders that traded there, each a margin inside what it has broken."""
    dropped = [k for (rule, k), count in strikes.items() if count not in _MARGINS or rule == "size"]
    allowed = x[choices.values] > 0
    allowed[dropped] = False
    margins = {}
    for (rule, k), count in strikes.items():
        if allowed[k]:
            margins[rule, k] = _MARGINS[count] + _SPARE_UNITS * _unit_share(choices, x, k)

    form = _near(choices, x, allowed, margins.values(), has_dropped=bool(dropped))
    for (rule, k), margin in margins.items():
        if rule == "funds":
            _add_funds_margin(choices, form, k, margin)
        else:
            _add_limit_margin(choices, form, x, k, margin)
    return form


def _near(choices: Choices, x: Array, allowed: Array, margins: Iterable[float], has_dropped: bool) -> MatrixForm:
    """The model in which only the allowed orders trade, at about the prices and values of x."""
    form = choices.only(np.flatnonzero(allowed))
    if not has_dropped:
        # Prices move no further than the margins need, since the score depends on them.
        box = min(10 * max(margins, default=_BOX), _BOX)
        form.upper[choices.values] = np.minimum(form.upper[choices.values], x[choices.values] * (1 + 10 * _BOX))
    elif choices.book.terms.protocol == "cow":
        box = 1.0  # the fill-or-kill orders that remain may need quite other prices
    else:
        box = _BOX
    prices = x[choices.prices]
    low = np.maximum(prices * (1 - box), choices.low)
    high = np.minimum(prices * (1 + box), choices.high)
    return form.bounding(choices.prices, low, high)


def _unit_share(choices: Choices, x: Array, k: int) -> float:
    """One unit of order k's dearer token, as a share of what it trades."""
    layout = choices.layout
    prices = dict(zip(choices.book.listings, x[choices.prices]))
    dearest = max(prices[name] * layout.units[name] for name in choices.arcs[k].order.instruments)
    return dearest / (x[choices.values[k]] * layout.value_unit)


def _add_limit_margin(choices: Choices, form: MatrixForm, x: Array, k: int, margin: float) -> None:
    """If order k trades, it is inside its limit. On CoW, unless it must fill in full, it is inside its cap too."""
    arc = choices.arcs[k]
    value = choices.values[k]
    assets = np.flatnonzero(choices.excess[k])
    prices = choices.prices[assets]
    row = choices.excess[k, assets] + margin / 2 * choices.abs_excess[k, assets]
    big_m = np.maximum(row * form.lower[prices], row * form.upper[prices]).sum()
    if big_m > 0:
        (trades,) = form.add_columns(0, 1, integer=True)
        most_value = min(form.upper[value], 1e3 * x[value])
        form.add_row([*prices, trades], [*row, big_m], upper=big_m)
        form.add_row([value, trades], [1, -most_value], upper=0)
    if choices.book.terms.protocol == "cow" and not arc.order.conditions:
        run = choices.run
        (price,) = run.columns([run.model.instruments[arc.instrument].level])
        form.add_row([value, price], [1, -arc.size * (1 - margin)], upper=0)


def _add_funds_margin(choices: Choices, form: MatrixForm, k: int, margin: float) -> None:
    """The row of order k's funds again, with what it sells counting a little more."""
    run = choices.run
    order = choices.arcs[k].order
    sells, _ = tokens_of(order)
    key = (order.account or "", sells)
    if key not in run.model.funds.rows:
        return
    (row,) = run.compiled.rows([run.model.funds.rows[key]])
    in_row = run.form.row == row
    columns = run.form.col[in_row]
    entries = -run.form.entry[in_row]
    entries[columns == choices.values[k]] *= 1 + margin
    form.add_row(columns, entries, upper=0)
