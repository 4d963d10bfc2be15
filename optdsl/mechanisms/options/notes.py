"""What a result says of a match's profit, and of how far to believe it."""

from __future__ import annotations

from collections.abc import Iterator

from optdsl.audit.common import is_number
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Asset
from optdsl.market.markets import expiries, years_to_expiry
from optdsl.report.boxes import rate_of_loan
from optdsl.util.tables import cell


def profit_notes(result: Clearing, profit: float) -> Iterator[str]:
    if not result.trades:
        return
    yield _cash_note(result.cash, result.offset)
    if "returned" in result.details:
        yield f"The certain surplus of {cell(result.returned)} goes back to the traders, in the prices below."
    elif cell(result.certain_surplus) != cell(profit):
        yield f"The certain surplus is {cell(result.certain_surplus)}."
    yield from _side_figure_notes(result, profit)
    if "binding_states" in result.details:
        rounds = len(result.rounds)
        states = len(result.binding_states)
        yield f"Proved safe at all prices. Rounds: {rounds}. States that bind: {states}."


def _cash_note(cash: float, offset: float) -> str:
    verb = "takes in" if cash >= 0 else "pays out"
    if offset >= 0:
        later = f"owes at most L = {cell(offset)}"
    else:
        later = f"gets at least {cell(-offset)} (L = {cell(offset)})"
    return f"The exchange {verb} {cell(abs(cash))} today, and {later} at expiry."


def _side_figure_notes(result: Clearing, profit: float) -> Iterator[str]:
    rate = rate_of_loan(result)
    if rate is not None:
        direction = "from" if result.cash > 0 else "to"
        yield f"Seen as a loan {direction} the traders, the implied rate is {rate:.2%} a year."
    if result.offset and result.profit_without_offset is not None:
        yield f"With L = 0, the profit would be {cell(result.profit_without_offset)}."
    if_american = result.details.get("profit_if_american")
    if if_american is not None and cell(if_american) != cell(profit):
        yield f"Safe from early exercise, with calls and puts apart, it would be {cell(if_american)}."


def profit_warnings(result: Clearing, profit: float) -> Iterator[str]:
    if profit <= 0:
        return
    book = result.book
    style = book.terms.exercise or book.origin.style
    risks_exercise = style != "european" and not _is_safe_from_exercise(result, profit)
    if risks_exercise:
        yield from _exercise_warnings(book, style)
    # On American options a rate would only make a loan against early exercise look better.
    if style != "american" and _may_be_interest(result, profit):
        yield _interest_warning(book, style)
    if book.origin.chain:
        yield "Quotes in a downloaded chain may be stale, and fees and margin are not counted."
    if _holds_stock(result):
        yield "The match holds a stock itself to expiry; dividends and the cost of borrowing it are not counted."


def _is_safe_from_exercise(result: Clearing, profit: float) -> bool:
    if result.book.terms.exercise == "american":
        return True
    if_american = result.details.get("profit_if_american")
    return is_number(if_american) and if_american >= profit


def _exercise_warnings(book: Book, style: str | None) -> Iterator[str]:
    """A book that was written by hand, and says nothing of exercise, gets none."""
    risk = "one that is sold can be exercised early. With --exercise american, only safe matches are made."
    if style:
        yield f"These options are American, so {risk}"
    elif book.origin.chain:
        yield f"If these options are American, {risk}"


def _may_be_interest(result: Clearing, profit: float) -> bool:
    """Whether some of the profit comes from lending, at a rate that the book does not give."""
    lends = result.offset < 0 and result.book.terms.rate is None
    return lends and (result.profit_without_offset or 0) < profit


def _interest_warning(book: Book, style: str | None) -> str:
    """It is worded alike for all the markets of a chain, so that a report has it once."""
    if years_to_expiry(book) is not None:
        flags = "a --rate"
    elif any(any(expiries(order.legs)) for order in book.orders.values()):
        flags = "a --rate with --quote-date or --years,"
    else:
        flags = "a --rate with --years,"
    advice = "Give"
    if style is None and book.origin.chain:
        advice = "If the options are European, give"
    return f"With L below 0, the profit beyond that at L = 0 may be only interest. {advice} {flags} to net it out."


def _holds_stock(result: Clearing) -> bool:
    for trade in result.trades:
        for leg, _ in result.book.orders[trade.id].legs:
            if isinstance(leg, Asset):
                return True
    return False
