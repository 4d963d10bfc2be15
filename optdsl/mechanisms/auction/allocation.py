"""From a solved auction to each trader's fills, and the figures of the result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from optdsl.base.numbers import show, tidy
from optdsl.base.tables import cell
from optdsl.builder.result import Result
from optdsl.builder.run import Run
from optdsl.market.clearing import Trade
from optdsl.mechanisms.auction.layout import Layout
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Goal


def largest_remainder(lots: int, sizes: list[int]) -> list[int]:
    """Share whole lots in proportion to sizes. Equal remainders go to the larger order, then to the earlier."""
    quotas = [Fraction(lots * size, sum(sizes)) for size in sizes]
    shares = [math.floor(quota) for quota in quotas]
    for k in sorted(range(len(sizes)), key=lambda k: (shares[k] - quotas[k], -sizes[k]))[: lots - sum(shares)]:
        shares[k] += 1
    return shares


def allocate_lots(run: Run) -> None:
    """The model keeps each order within a lot of its quota. Of those ways, take the largest remainder if it allows."""
    assert run.x is not None
    model, lot = run.model, float(run.recipe.book.terms.lot or 0)
    wanted = run.x.copy()
    for interval in model.layout.intervals if lot else ():
        for kind in {(member.scale, member.order.volume) for member in interval.members}:
            alike = [m for m in interval.members if (m.scale, m.order.volume) == kind and m.cap]
            columns = run.columns(model.orders[member.order.id].fill for member in alike)
            lots = largest_remainder(round(run.x[columns].sum() / lot), [round(m.cap / lot) for m in alike])
            wanted[columns] = np.array(lots) * lot
    if lot and np.abs(wanted - run.x).max(initial=0) > lot / 2:
        held = [*(own.fill for own in model.orders.values()), *model.intervals.in_money.values()]
        columns = run.columns([*held, *(model.instruments[atom].price for atom in model.layout.atoms.names)])
        with run.clock.grace(GRACE):
            found = run.engine.solve(run.program.fixing(columns, wanted[columns]), Goal(np.zeros(len(wanted))))
        if found.found:
            run.x = found.x


def conclude(run: Run, result: Result) -> Result:
    layout: Layout = run.model.layout
    book, fills, epsilon = result.book, result.fills, tidy(layout.epsilon * run.model.intervals.shrunk)
    volume = tidy(math.fsum(book.orders[id].volume * fill for id, fill in fills.items()))
    available, premiums = 0.0, []
    for group in layout.groups:
        price = sum(weight * result.prices[atom] for atom, weight in group.weights)
        for interval in group.intervals:
            in_money = run.model.intervals.in_money[interval.key].value > 0.5
            available += interval.volume * (in_money or price <= interval.limit + 1e-9 * abs(price) * (not epsilon))
            premiums += [interval.limit * member.scale * fills[member.order.id] for member in interval.members]
    details = {
        "volume": volume,
        "surplus": tidy(available - volume, available),
        "premium": tidy(math.fsum(premiums), sum(map(abs, premiums))),
        "relaxed": list(run.relaxed),
        "epsilon": epsilon,
        "atoms": list(layout.atoms.names),
        **result.details,
    }
    trades = []
    for trade in result.trades:
        order = book.orders[trade.id]
        trades.append(
            Trade.at(order, trade.fill, trade.price, tidy(trade.fill * layout.atoms.reduce(order).cash) or None)
        )
    created = {name: listing.instrument for name, listing in layout.listings.items() if name not in book.listings}
    bound = result.bound if result.measure == "volume" else None
    result = result.but(objective=volume, measure="volume", details=details, trades=trades, created=created)
    result = result.but(bound=None if bound is None else volume if abs(bound - volume) <= 1e-9 * volume else bound)
    return result.but(notes=[*_notes(result, layout)], warnings=[*_warnings(result, layout)])


def _notes(result: Result, layout: Layout) -> Iterator[str]:
    yield f"Surplus {cell(result.surplus)}, premium {cell(result.premium)}."
    if result.book.terms.epsilon is None and result.book.orders:
        most = max((group.epsilon for group in layout.groups if group.weights), default=0)
        span = f" to {show(most)}, by the size of each group's prices" if most > layout.epsilon else ""
        yield f"The book gives no epsilon, so it is {show(layout.epsilon)}{span}."
    if any(trade.cash_leg for trade in result.trades):
        yield "Cash is the price times the fill, plus the cash leg: any strike inside the instrument, at face value."
    if any(not layout.atoms.reduce(result.book.orders[trade.id]).weights for trade in result.trades):
        yield "An order that pays only cash, such as a box, fills at its face value without a counterparty."


def _warnings(result: Result, layout: Layout) -> Iterator[str]:
    if "filled_in_full" in result.relaxed:
        yield "The rule 'filled in full' gave way: better limits fill first, but some in the money are not full."
    if "epsilon" in result.relaxed:
        yield f"Epsilon gave way, from {show(layout.epsilon)} to {show(result.epsilon)}."
    traded = {atom for t in result.trades for atom, _ in layout.atoms.reduce(result.book.orders[t.id]).weights}
    for atom in layout.assumed:
        listing, price = layout.listings[atom], result.prices[atom]
        assert listing.low is not None and listing.high is not None
        if price >= listing.high or (listing.previous is None and (atom not in traded or price > 0.4 * listing.high)):
            yield f"The price of {atom} may rest on assumed bounds, {cell(listing.low)} to {cell(listing.high)}."
