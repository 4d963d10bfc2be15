"""The rule that a token batch settles in whole units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyomo.core as pyo

from optdsl.audit.common import differs
from optdsl.audit.flows import is_settled, traded_values
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.mechanisms.batch.protocols.audit import contract_of, solution_faults
from optdsl.mechanisms.batch.protocols.settlement import Settlement
from optdsl.mechanisms.batch.protocols.whole_amounts import settle
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import NEGLIGIBLE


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
        value_before = _total_value(result)
        settlement, x, is_substitute = settle(run, contract_of(book), found.x)
        run.compiled.load(x)
        prices = {name: tidy(pyo.value(block.price)) for name, block in run.model.instruments.items()}
        result = result.but(fills=settlement.fills(book), prices=settlement.relative_prices(book, prices))

        lost = 0.0
        if value_before:
            lost = 1 - _total_value(result) / value_before
        if lost > NEGLIGIBLE:
            result = _unproved(result)
        elif is_substitute and (len(result.stages) > 2 or result.measure != "value"):
            # A substitute keeps the value, and the score is never proved. It says nothing of any other stage.
            result = result.but(status="feasible")

        note = _substitute_note(settlement, lost) if is_substitute else _rounding_note(lost)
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
            yield from _mismatches(result.fills, settlement.fills(result.book))
            yield from _mismatches(result.prices, prices)


def _total_value(result: Clearing) -> float:
    return sum(traded_values(result).values())


def _unproved(result: Clearing) -> Clearing:
    """The result with no stage proved, and with the value that is left after settling."""
    stages = []
    for stage in result.stages:
        value = _total_value(result) if stage.name == "value" else stage.value
        stages.append(replace(stage, value=value, proved=False))
    return result.but(status="feasible", stages=stages)


def _rounding_note(lost: float) -> str:
    note = "Whole units are not linear, so a safe restriction settles them"
    if lost > NEGLIGIBLE:
        return f"{note}. It cost {lost:.3%} of the value."
    return f"{note}, within {NEGLIGIBLE:.3%} of the value."


def _substitute_note(settlement: Settlement, lost: float) -> str:
    outcome = "This is the best found that does neither" if settlement.executions else "No other was found"
    cost = f"which cost {max(lost, 0):.3%} of the value"
    return f"The first choice of clearing would revert or score nothing. {outcome}, {cost}."


def _mismatches(stated: Mapping[str, float], settled: Mapping[str, float]) -> Iterator[str]:
    for key, figure in settled.items():
        if differs(stated[key], [figure]):
            yield f"{key}: {stated[key]} is not what is settled"
