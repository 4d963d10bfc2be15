"""The rule that a token batch settles in whole units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyomo.core as pyo

from optdsl.audit.common import differs
from optdsl.audit.flows import is_settled, values
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.market.roles import Need
from optdsl.mechanisms.batch.protocols.audit import contract_of, solution_faults
from optdsl.mechanisms.batch.protocols.settlement import Settlement
from optdsl.mechanisms.batch.protocols.whole_amounts import settle
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import NEGLIGIBLE


def _unproved(stage: StageRecord, result: Clearing) -> StageRecord:
    return replace(stage, value=sum(values(result).values()) if stage.name == "value" else stage.value, proved=False)


@dataclass(frozen=True)
class WholeUnits(Rule):
    """Amounts and prices are whole numbers, by the arithmetic of the book's `protocol`."""

    declares_terms = True
    ties_orders = False
    formula = r"x_o / p_a \in \mathbb{Z} & \forall o \in O,\ a \in A : w_{oa} \ne 0"
    honours = ("protocol",)
    needs = (Need.VALUES, Need.LINEAR)
    essential = True

    def applies_to(self, book: Book) -> bool:
        return book.terms.protocol is not None

    def prepared(self, book: Book) -> Book:
        if book.terms.min_fill:
            raise InputError(
                "Settling in whole units can leave out an order in the money, so it cannot be combined with min_fill"
            )
        return book

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        book = result.book
        before = sum(values(result).values())
        settlement, x, instead = settle(run, contract_of(book), found.x)
        run.compiled.load(x)
        prices = {name: tidy(pyo.value(own.price)) for name, own in run.model.instruments.items()}
        result = result.but(fills=settlement.fills(book), prices=settlement.relative_prices(book, prices))
        lost = 1 - sum(values(result).values()) / before if before else 0
        note = "Whole units are not linear, so a safe restriction settles them"
        if instead:
            other = "This is the best found that does neither" if settlement.executions else "No other was found"
            cost = f"which cost {max(lost, 0):.3%} of the value"
            note = f"The first choice of clearing would revert or score nothing. {other}, {cost}."
            proved = lost <= NEGLIGIBLE and len(result.stages) <= 2 and result.measure == "value"
            result = result if proved else result.but(status="feasible")
        elif lost > NEGLIGIBLE:
            result = result.but(status="feasible")
            note = f"{note}. It cost {lost:.3%} of the value."
        else:
            note += f", within {NEGLIGIBLE:.3%} of the value."
        if lost > NEGLIGIBLE:
            result = result.but(stages=[_unproved(stage, result) for stage in result.stages])
        return result.adding(settlement=settlement.to_dict(), notes=[note])

    def faults(self, result: Clearing) -> Iterator[str]:
        if not is_settled(result):
            return
        try:
            settlement = Settlement.from_dict(result.details["settlement"])
        except InputError as error:
            yield str(error)
            return
        found = list(solution_faults(result.book, settlement))
        if found:
            yield from found
        elif not settlement.prices.keys() <= result.prices.keys():
            yield "the settlement prices a token that is not in the book"
        else:
            prices = settlement.relative_prices(result.book, result.prices)
            for stated, settled in ((result.fills, settlement.fills(result.book)), (result.prices, prices)):
                wrong = (key for key, x in settled.items() if differs(stated[key], [x]))
                yield from (f"{key}: {stated[key]} is not what is settled" for key in wrong)
