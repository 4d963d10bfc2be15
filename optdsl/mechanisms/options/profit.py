"""The exchange's profit, and how far to believe it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import cast

from optdsl.audit.common import is_number
from optdsl.audit.no_loss import takings
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Asset
from optdsl.market.markets import discount, expiries, years_to_expiry
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.objective import Figure
from optdsl.model.words.run import Found, Infeasible, Run
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tables import cell
from optdsl.util.tolerances import NEGLIGIBLE


class MostProfit(Figure):
    """The most that the exchange takes in at the orders' limits, less the offset L at today's value."""

    declares_terms = True
    formula = r"\max \sum_{o \in O} \sigma_o\, \ell_o\, x_o - e^{-\rho T} L"
    name = "profit"
    provides = (Role.PROFIT,)
    money = True
    honours = ("rate", "years")
    needs = (Need.UNITS,)

    def prepared(self, book: Book) -> Book:
        order = next((order for order in book.orders.values() if order.limit is None), None)
        if order:
            raise InputError(f"order {order.id!r} needs a limit: in an options match, orders trade at their limits")
        discount(book)
        return book

    def objective(self, model: Model) -> Expression:
        cash = [(own.order.sign * float(own.order.limit or 0), own.fill) for own in model.orders.values()]
        offset = shared_component(model, "offset")
        return linear(cash if offset is None else [*cash, (-discount(model.orders.book), offset)])

    def terms(self, result: Clearing) -> Iterable[float]:
        offset = result.details.get("offset")
        return [*takings(result), -discount(result.book) * (offset if is_number(offset) else 0.0)]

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
        offset = result.offset
        profit = cast(float, result.details[self.name])
        result = result.adding(implied_rate=_implied_rate(result.book, offset, result.cash))
        if "profit_without_offset" not in result.details:
            result = result.adding(profit_without_offset=self._without_offset(run) if offset else profit)
        if profit > 0 and not run.generating and "profit_if_american" not in result.details:
            result = result.adding(profit_if_american=self._if_american(run, result, profit))
        return result.adding(notes=_notes(result, profit), warnings=_warnings(result, profit) if profit > 0 else ())

    def _if_american(self, run: Run, result: Clearing, profit: float) -> float | None:
        if result.book.terms.exercise == "american":
            return profit
        rules = (block.source for block in rule_blocks(run.model) if isinstance(block.source, NoLoss))
        if run.steps[0].source is self:
            return next((rule.if_american(run) for rule in rules), None)
        return None

    def _without_offset(self, run: Run) -> float | None:
        """On baskets this would double the run, so there it is left to a run with the offset at zero."""
        if run.generating or run.steps[0].source is not self:
            return None
        try:
            first = run.optimise(run.form.fixing(run.columns([run.model.offset]), 0.0), 1).first
        except (Infeasible, OutOfTime):
            return None
        if first and first.status == "optimal":
            return tidy(first.value, run.steps[0].objective.magnitude(first.x))
        return None


def _implied_rate(book: Book, offset: float, cash: float) -> float | None:
    years = years_to_expiry(book)
    if years and offset * cash > 0:
        return math.log(offset / cash) / years
    return None


def _notes(result: Clearing, profit: float) -> Iterator[str]:
    if not result.trades:
        return
    cash = result.cash
    offset = result.offset
    today = f"{'takes in' if cash >= 0 else 'pays out'} {cell(abs(cash))} today"
    later = f"owes at most L = {cell(offset)}" if offset >= 0 else f"gets at least {cell(-offset)} (L = {cell(offset)})"
    yield f"The exchange {today}, and {later} at expiry."
    if "returned" in result.details:
        yield f"The certain surplus of {cell(result.returned)} goes back to the traders, in the prices below."
    elif result.certain_surplus != profit:
        yield f"The certain surplus is {cell(result.certain_surplus)}."
    if result.implied_rate is not None:
        role = "from" if cash > 0 else "to"
        yield f"Seen as a loan {role} the traders, the implied rate is {result.implied_rate:.2%} a year."
    if offset and result.profit_without_offset is not None:
        yield f"With L = 0, the profit would be {cell(result.profit_without_offset)}."
    safe = result.details.get("profit_if_american")
    if safe is not None and safe != profit:
        yield f"Safe from early exercise, with calls and puts apart, it would be {cell(safe)}."
    if "binding_states" in result.details:
        rounds = len(result.rounds)
        states = len(result.binding_states)
        yield f"Proved safe at all prices. Rounds: {rounds}. States that bind: {states}."


def _warnings(result: Clearing, profit: float) -> Iterator[str]:
    book = result.book
    style = book.terms.exercise or book.origin.style
    safe = result.details.get("profit_if_american")
    early = style != "european" and book.terms.exercise != "american" and (not is_number(safe) or safe < profit)
    if early and (book.origin.chain or style):
        known = "These options are American, so" if style else "If these options are American,"
        yield f"{known} one that is sold can be exercised early. With --exercise american, only safe matches are made."
    # On American options a rate would only make a loan against early exercise look better.
    lends = result.offset < 0 and book.terms.rate is None and (result.profit_without_offset or 0) < profit
    if lends and style != "american":
        dated = (
            "" if years_to_expiry(book) else " with --quote-date or --years," if _expires(book) else " with --years,"
        )
        advice = "If the options are European, give" if early and book.origin.chain else "Give"
        cause = "With L below 0, the profit beyond that at L = 0 may be only interest."
        yield f"{cause} {advice} a --rate{dated} to net it out."
    if book.origin.chain:
        yield "Quotes in a downloaded chain may be stale, and fees and margin are not counted."
    if any(isinstance(leg, Asset) for trade in result.trades for leg, _ in book.orders[trade.id].legs):
        yield "The match holds a stock itself to expiry; dividends and the cost of borrowing it are not counted."


def _expires(book: Book) -> bool:
    return any(day for order in book.orders.values() for day in expiries(order.legs))
