"""The objective that a protocol pays its solvers for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyomo.core as pyo

from optdsl.audit.flows import is_settled
from optdsl.backends.matrix_form import ObjectiveFunction, Solution
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols.audit import contract_of
from optdsl.mechanisms.batch.protocols.score_model import ScoreModel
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
    """

    required: bool = False
    """Whether to refuse a book that has no score. Otherwise the stage is left out."""

    declares_terms = True
    formula = r"\max \sum_{o \in O} g_o(p)\, x_o - d_o(p, x)"
    symbols = {  # noqa: RUF012  (it is never changed)
        "g_o": "what a unit of an order's value adds to the score",
        "d_o": "the utility that Gnosis counts as disregarded",
    }
    name = "score"
    needs = (Need.VALUES,)

    def applies_to(self, book: Book) -> bool:
        return self.required or _has_score(book)

    def prepared(self, book: Book) -> Book:
        if not _has_score(book):
            raise InputError("only a Gnosis batch, or a CoW batch with reference prices, has a score")
        return book

    def objective(self, model: Model) -> Expression:
        ids = [id for id, own in model.orders.items() if own.arc.possible]
        model._score_rates = pyo.Param(ids, mutable=True, initialize=1.0, doc="an order's score for a unit of value")
        return pyo.quicksum(model._score_rates[id] * model.orders[id].traded for id in ids)

    def solve(self, attempt: Attempt) -> Solution | None:
        run = attempt.run
        form = attempt.form
        x = attempt.start
        choices = Choices(run, form, attempt.objective, attempt.engine)
        contract = contract_of(run.model.orders.book)
        search = ScoreSearch(choices, contract)
        if x is not None:
            with run.clock.within(run.clock.left / 2):
                x = search.best(x)
        elif (first := self._start(attempt, choices)).found:
            with run.clock.within(0.6 * run.clock.left):
                x = search.best(first.x)
        else:
            return replace(first, bound=None)
        model = ScoreModel(choices, contract, np.flatnonzero(x[choices.values] > 0))
        rates = dict(zip((arc.order.id for arc in model.arcs), model.rates(x[choices.prices]).tolist()))
        run.model._score_rates.store_values({id: rates.get(id, 0.0) for id in run.model._score_rates})
        # Any other status would have the stage solved again by its expression. `conclude` says that it is not proved.
        return Solution("optimal", x, solver="search")

    @staticmethod
    def _start(attempt: Attempt, choices: Choices) -> Solution:
        """A clearing of much value. The score is then no worse than if it came second."""
        run = attempt.run
        engine = attempt.engine
        form = attempt.form
        value = ObjectiveFunction.of(form.column_count, choices.values, maximise=True)
        with run.clock.within(0.6 * run.clock.left):
            found = Annealing()._solve(replace(attempt, step=replace(attempt.step, objective=value)))
            found = found or engine.solve(form, value)
        if found.found:
            return found
        return first_clearing(Choices(run, form, value, engine))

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
        names = [stage.name for stage in result.stages]
        result = result.adding(score=score)
        if self.name not in names:
            return result
        place = names.index(self.name)
        later = [replace(stage, bound=None, proved=False) for stage in result.stages[place:]]
        result = result.but(stages=[*result.stages[:place], replace(later[0], value=score), *later[1:]])
        if not place:
            result = result.but(status="feasible", objective=score, bound=None)
        elif len(later) > 1:
            result = result.but(status="feasible")
        shown = figure_text(result.book, score, self.name)
        among = f" at this {names[0]}" if place else ""
        return result.adding(notes=[f"The protocol's score is {shown}: the best found{among}, and not proved."])


def _has_score(book: Book) -> bool:
    return book.terms.protocol is not None and contract_of(book).scored
