"""The exchange's profit, and the figures that go with it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import cast

from optdsl.audit.common import is_number
from optdsl.audit.no_loss import takings
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.markets import discount, years_to_expiry
from optdsl.market.roles import Need, Role
from optdsl.mechanisms.options.notes import profit_notes, profit_warnings
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.objective import Figure
from optdsl.model.words.run import Found, Infeasible, Run
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import NEGLIGIBLE


class MostProfit(Figure):
    """The most that the exchange takes in at the orders' limits, less the offset L at today's value.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    declares_terms = True
    formula = r"\max \sum_{o \in O} \sigma_o\, \ell_o\, x_o - e^{-\rho T} L"
    name = "profit"
    provides = (Role.PROFIT,)
    money = True
    honours = ("rate", "years")
    needs = (Need.UNITS,)

    def prepared(self, book: Book) -> Book:
        for order in book.orders.values():
            if order.limit is None:
                raise InputError(f"order {order.id!r} needs a limit: in an options match, orders trade at their limits")
        discount(book)  # it refuses a rate that cannot be applied
        return book

    def objective(self, model: Model) -> Expression:
        terms = [(block.order.sign * float(block.order.limit or 0), block.fill) for block in model.orders.values()]
        offset = shared_component(model, "offset")
        if offset is not None:
            terms.append((-discount(model.orders.book), offset))
        return linear(terms)

    def terms(self, result: Clearing) -> Iterable[float]:
        stated = result.details.get("offset")
        offset = stated if is_number(stated) else 0.0
        return [*takings(result), -discount(result.book) * offset]

    def faults(self, result: Clearing) -> Iterator[str]:
        yield from super().faults(result)
        stated = result.details.get("implied_rate")
        offset = result.details.get("offset")
        if stated is not None and is_number(offset):
            rate = _implied_rate(result.book, offset, math.fsum(takings(result)))
            if rate is None or not is_number(stated) or abs(stated - rate) > NEGLIGIBLE * (1 + abs(rate)):
                yield f"the implied_rate of this offset and cash is {rate}, not {stated}"

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        yield "implied_rate"

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = super().conclude(run, found, result)
        if "offset" not in result.details:
            return result
        profit = cast(float, result.details[self.name])
        result = result.adding(implied_rate=_implied_rate(result.book, result.offset, result.cash))
        # Screening may have given these two already, from the whole chain.
        if "profit_without_offset" not in result.details:
            without_offset = self._without_offset(run) if result.offset else profit
            result = result.adding(profit_without_offset=without_offset)
        if profit > 0 and not run.generating and "profit_if_american" not in result.details:
            result = result.adding(profit_if_american=self._if_american(run, result, profit))
        return result.adding(notes=profit_notes(result, profit), warnings=profit_warnings(result, profit))

    def _if_american(self, run: Run, result: Clearing, profit: float) -> float | None:
        if result.book.terms.exercise == "american":
            return profit
        if run.steps[0].source is not self:
            return None
        for block in rule_blocks(run.model):
            if isinstance(block.source, NoLoss):
                return block.source.if_american(run)
        return None

    def _without_offset(self, run: Run) -> float | None:
        """On baskets this would double the run, so there it is left to a run with the offset at zero."""
        if run.generating or run.steps[0].source is not self:
            return None
        at_zero = run.form.fixing(run.columns([run.model.offset]), 0.0)
        try:
            first = run.optimise(at_zero, 1).first
        except (Infeasible, OutOfTime):
            return None
        if first and first.status == "optimal":
            return tidy(first.value, run.steps[0].objective.magnitude(first.x))
        return None


def _implied_rate(book: Book, offset: float, cash: float) -> float | None:
    """The yearly interest at which today's cash would grow to the offset."""
    years = years_to_expiry(book)
    if years and offset * cash > 0:
        return math.log(offset / cash) / years
    return None
