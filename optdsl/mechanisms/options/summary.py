"""What an options match means: its offset, its surplus, its implied rate, and how far to believe it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from optdsl.base.clock import OutOfTime
from optdsl.base.numbers import tidy
from optdsl.base.tables import Table, cell
from optdsl.builder.composing import rule_blocks
from optdsl.builder.result import Result
from optdsl.builder.run import Infeasible, Run
from optdsl.market.clearing import Trade
from optdsl.market.instruments import Asset
from optdsl.market.markets import discount, years_to_expiry
from optdsl.market.positions import Curve, net_position
from optdsl.mechanisms.options.no_loss import NoLoss
from optdsl.mechanisms.options.one_stock import ABOVE, BELOW

_SIDES = {BELOW: "just below", ABOVE: "just above"}


def conclude(run: Run, result: Result, return_surplus: bool) -> Result:
    book, factor = result.book, discount(result.book)
    payments = [-(trade.cash or 0.0) for trade in result.trades]
    gross = sum(map(abs, payments))
    offset = tidy(run.model.offset.value, gross) if result.trades else tidy(run.model.offset.value, 1.0)
    cash = tidy(math.fsum(payments), gross)
    profit = tidy(cash - factor * offset, gross + abs(offset))
    bound = None if result.bound is None or result.measure != "profit" else max(result.bound, profit)
    if bound is not None and bound - profit <= 1e-11 * gross:
        bound = profit
    blocks = [block for block in rule_blocks(run.model) if isinstance(block.source, NoLoss)]
    details: dict[str, Any] = {"offset": offset, "cash": cash, **result.details}
    tables = []
    if run.searchers:
        binding = [pair for block in blocks for baskets in block.baskets for pair in baskets.binding()]
        details["binding_states"] = [
            {"direction" if far else "prices": {stock: tidy(price) for stock, price in prices.items()}}
            for prices, far in binding
        ]
    elif blocks:
        details["state_prices"] = _state_prices(run, blocks[0]) if result.measure == "profit" else None

    certain, details["state_surplus"] = profit, None
    if (curve := Curve.of(net_position(result))) is not None:
        most, size = max(curve.values), max(map(abs, curve.values)) + gross
        certain = tidy(cash - factor * most, size)
        points = [
            {"price": price, "surplus": tidy(most - owed, size)} for price, owed in zip(curve.prices, curve.values)
        ]
        details["state_surplus"] = {"points": points, "slope": tidy(-curve.slope, sum(result.fills.values()))}
        if result.trades and any(point["surplus"] for point in points):
            rows = [(point["price"], point["surplus"]) for point in points]
            tables.append(Table("Surplus at expiry, beyond the certain part", ("price", "surplus"), rows))
    details["certain_surplus"] = certain

    years = years_to_expiry(book)
    details["implied_rate"] = math.log(offset / cash) / years if years and offset * cash > 0 else None
    details["profit_without_offset"] = _without_offset(run) if offset else profit
    trades = result.trades
    if return_surplus:
        details["returned"], trades = max(certain, 0.0), _improved(result, max(certain, 0.0))
    result = result.but(objective=profit, bound=bound, measure="profit", details=details, trades=trades, tables=tables)
    return result.but(notes=[*_notes(result)], warnings=[*_warnings(result)])


def _state_prices(run: Run, block: Any) -> list[dict[str, Any]] | None:
    """The duals of the no-loss rows: what the match would pay for 1 in each state."""
    if run.first is None or run.first.duals is None:
        return None
    indices = [index for index in block.states if block.rows[index].active]
    duals = run.first.duals[run.compiled.rows(block.rows[index] for index in indices)].tolist()
    several = block.component("share") is not None
    prices = []
    for index, dual in zip(indices, duals):
        if dual > 1e-12:
            stock, price, side = block.states[index]
            where = {"stock": stock if several else None, "side": _SIDES.get(side)}
            state = {"state": price if price < math.inf else "slope", **{k: v for k, v in where.items() if v}}
            prices.append({**state, "price": tidy(dual)})
    return prices


def _without_offset(run: Run) -> float | None:
    """On baskets this would double the run, so there it is left to a run with the offset at zero."""
    if run.searchers or run.stages[0][0].name != "profit":
        return None
    try:
        with run.narrowed(run.program.fixing(run.columns([run.model.offset]), 0.0)):
            value = run.optimise(1)[0].value
    except (Infeasible, OutOfTime):
        return None
    assert run.first and run.x is not None
    return tidy(value, run.stages[0][2].magnitude(run.x)) if run.first.status == "optimal" else None


def _improved(result: Result, surplus: float) -> list[Trade]:
    """Each trader gets a part of the surplus in proportion to the premium that they trade."""
    premiums = [abs(trade.cash or 0.0) for trade in result.trades]
    shares = premiums if any(premiums) else [trade.fill for trade in result.trades]
    trades = []
    for trade, share in zip(result.trades, shares):
        order, gain = result.book.orders[trade.id], surplus * share / sum(shares) / trade.fill
        trades.append(Trade.at(order, trade.fill, tidy((trade.price or 0.0) - order.sign * gain)))
    return trades


def _notes(result: Result) -> Iterator[str]:
    if not result.trades:
        return
    cash, offset = result.cash, result.offset
    today = f"{'takes in' if cash >= 0 else 'pays out'} {cell(abs(cash))} today"
    later = f"owes at most L = {cell(offset)}" if offset >= 0 else f"gets at least {cell(-offset)} (L = {cell(offset)})"
    yield f"The exchange {today}, and {later} at expiry."
    if "returned" in result.details:
        yield f"The certain surplus of {cell(result.returned)} goes back to the traders, in the prices below."
    elif result.certain_surplus != result.objective:
        yield f"The certain surplus is {cell(result.certain_surplus)}."
    if result.implied_rate is not None:
        role = "from" if cash > 0 else "to"
        yield f"Seen as a loan {role} the traders, the implied rate is {result.implied_rate:.2%} a year."
    if offset and result.profit_without_offset is not None:
        yield f"With L = 0, the profit would be {cell(result.profit_without_offset)}."
    if "binding_states" in result.details:
        rounds, states = len(result.rounds), len(result.binding_states)
        yield f"Proved safe at all prices. Rounds: {rounds}. States that bind: {states}."


def _warnings(result: Result) -> Iterator[str]:
    book = result.book
    if result.objective <= 0:
        return
    if result.offset < 0 and book.terms.rate is None and (result.profit_without_offset or 0) < result.objective:
        yield "With L below 0, the profit beyond that at L = 0 may be only interest. Give a rate to net it out."
    if book.origin.chain:
        yield "Quotes in a downloaded chain may be stale, and fees and margin are not counted."
        if book.origin.style != "european":
            known = "These options are American:" if book.origin.style else "If these options are American,"
            yield f"{known} one that is sold can be exercised early."
    if any(isinstance(leg, Asset) for trade in result.trades for leg, _ in book.orders[trade.id].legs):
        yield "The match holds a stock itself to expiry; dividends and the cost of borrowing it are not counted."
