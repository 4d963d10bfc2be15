"""The objective that a protocol pays its solvers for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import pyomo.core as pyo

from optdsl.audit.flows import is_settled
from optdsl.backends.matrix_form import Array, ObjectiveFunction, Solution
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols.audit import contract_of
from optdsl.mechanisms.batch.protocols.score_search import ScoreSearch
from optdsl.mechanisms.batch.protocols.settlement import Settlement
from optdsl.mechanisms.batch.searches import Annealing, first_clearing
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure
from optdsl.model.words.run import Attempt, Found, Run
from optdsl.report.clearing import figure_text
from optdsl.util.errors import InputError


@dataclass(frozen=True)
class MostScore(Figure):
    """The highest score found, as the book's `protocol` counts it.

    A score is not linear in the prices, so it is searched for and never proved. The model holds it at the prices found.

    Args:
        required: Whether to refuse a book that has no score. Otherwise the stage is left out.
        solver: An entry of solvers.yaml for this stage alone.
    """

    required: bool = False

    declares_terms = True
    formula = r"\max \sum_{o \in O} g_o(p)\, x_o - d_o(p, x)"
    symbols = {  # noqa: RUF012  (it is never changed)
        "g_o": "what a unit of an order's value adds to the score",
        "d_o": "the utility that Gnosis counts as disregarded",
    }
    name = "score"
    money = False
    needs = (Need.VALUES,)

    def applies_to(self, book: Book) -> bool:
        return self.required or _has_score(book)

    def prepared(self, book: Book) -> Book:
        if not _has_score(book):
            raise InputError("only a Gnosis batch, or a CoW batch with reference prices, has a score")
        return book

    def objective(self, model: Model) -> Expression:
        ids = [id for id, order in model.orders.items() if order.arc.possible]
        model._score_rates = pyo.Param(ids, mutable=True, initialize=1.0, doc="an order's score for a unit of value")
        return pyo.quicksum(model._score_rates[id] * model.orders[id].traded for id in ids)

    def solve(self, attempt: Attempt) -> Solution | None:
        run = attempt.run
        choices = Choices(run, attempt.form, attempt.objective, attempt.engine)
        search = ScoreSearch(choices, contract_of(choices.book))
        start = attempt.start
        share_of_time = 0.5
        if start is None:
            first = _valuable_clearing(attempt, choices)
            if not first.found:
                return replace(first, bound=None)
            start = first.x
            share_of_time = 0.6
        with run.clock.within(share_of_time * run.clock.left):
            x = search.best(start)
        _store_rates(run.model, search, x)
        # Any other status would have the stage solved again by its expression. `conclude` says that it is not proved.
        return Solution("optimal", x, solver="search")

    def terms(self, result: Clearing) -> Iterable[float] | None:
        if not is_settled(result):
            return None
        contract = contract_of(result.book)
        try:
            settlement = Settlement.from_dict(result.details["settlement"])
        except InputError:
            return None
        if any(breach.rule != "buffer" for breach in contract.breaches(settlement)):
            return None  # WholeUnits reports it
        return [contract.score(settlement) / contract.score_unit]

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        terms = self.terms(result)
        if terms is None:
            raise InputError("the objective MostScore needs the rule WholeUnits")
        score = sum(terms)
        result = result.adding(score=score)
        names = [stage.name for stage in result.stages]
        if self.name not in names:
            return result

        # Neither the score nor any stage after it is proved.
        place = names.index(self.name)
        earlier = result.stages[:place]
        this, *later = [replace(stage, bound=None, proved=False) for stage in result.stages[place:]]
        result = result.but(stages=[*earlier, replace(this, value=score), *later])
        if not earlier:
            result = result.but(status="feasible", objective=score, bound=None)
        elif later:
            result = result.but(status="feasible")

        shown = figure_text(result.book, score, self.name)
        among = f" at this {names[0]}" if earlier else ""
        return result.adding(notes=[f"The protocol's score is {shown}: the best found{among}, and not proved."])


def _has_score(book: Book) -> bool:
    return book.terms.protocol is not None and contract_of(book).scored


def _valuable_clearing(attempt: Attempt, choices: Choices) -> Solution:
    """A clearing of much value to start from. The score is then no worse than if it were the second stage."""
    run = attempt.run
    value = ObjectiveFunction.of(attempt.form.column_count, choices.values, maximise=True)
    for_value = replace(attempt, step=replace(attempt.step, objective=value))
    with run.clock.within(0.6 * run.clock.left):
        found = Annealing()._solve(for_value)
        if found is None:
            found = attempt.engine.solve(attempt.form, value)
    if found.found:
        return found
    return first_clearing(Choices(run, attempt.form, value, attempt.engine))


def _store_rates(model: Model, search: ScoreSearch, x: Array) -> None:
    """Make the model's expression the score at the prices found. An order that does not trade gets a rate of 0."""
    trading = search.trading_at(x)
    rates = dict.fromkeys(model._score_rates, 0.0)
    for arc, rate in zip(trading.arcs, trading.rates(x[search.choices.prices]).tolist()):
        if arc.order.id in rates:
            rates[arc.order.id] = rate
    model._score_rates.store_values(rates)
