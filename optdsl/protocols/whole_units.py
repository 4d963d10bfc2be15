"""The rule that a token batch settles in whole units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from optdsl.audit.common import differs
from optdsl.audit.flows import is_settled, values
from optdsl.base.errors import InputError
from optdsl.base.tolerances import NEGLIGIBLE
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.protocols.checking import solution_faults
from optdsl.protocols.settlement import Settlement
from optdsl.protocols.settling import settle
from optdsl.words.rule import Rule
from optdsl.words.run import Found, Run


@dataclass(frozen=True)
class WholeUnits(Rule):
    """Amounts and prices are whole numbers, by the arithmetic of the book's `protocol`."""

    formula = r"x_o / p_a \in \mathbb{Z} & \forall o \in O,\ a \in A : w_{oa} \ne 0"
    honours = ("protocol",)
    needs = ("values",)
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
        settlement, before, book = settle(run, found.x), sum(values(result).values()), result.book
        result = result.but(fills=settlement.fills(book), prices=settlement.relative_prices(book, result.prices))
        note = "Whole units are not linear, so a safe restriction settles them"
        if (lost := 1 - sum(values(result).values()) / before if before else 0) > NEGLIGIBLE:
            result, note = result.but(status="feasible"), f"{note}. It cost {lost:.3%} of the value."
        else:
            note += f", within {NEGLIGIBLE:.3%} of the value."
        return result.adding(settlement=settlement.to_dict(), notes=[note])

    def faults(self, result: Clearing) -> Iterator[str]:
        if not is_settled(result):
            return
        try:
            settlement = Settlement.from_dict(result.details["settlement"])
        except InputError as error:
            yield str(error)
            return
        if found := list(solution_faults(result.book, settlement)):
            yield from found
        elif not settlement.prices.keys() <= result.prices.keys():
            yield "the settlement prices a token that is not in the book"
        else:
            prices = settlement.relative_prices(result.book, result.prices)
            for stated, settled in ((result.fills, settlement.fills(result.book)), (result.prices, prices)):
                wrong = (key for key, x in settled.items() if differs(stated[key], [x]))
                yield from (f"{key}: {stated[key]} is not what is settled" for key in wrong)
