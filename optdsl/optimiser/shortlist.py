"""Clearing a smaller book that a search has shown to have the same answer. The result is audited on the whole."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager
from dataclasses import replace

from optdsl.audit.common import relaxations_in
from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.details import OrderIds
from optdsl.market.groups import Basis
from optdsl.model.builder.composition import compose
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.mechanism import has_own_blocks
from optdsl.model.words.search import Search, Shortlist
from optdsl.optimiser.audit import audit
from optdsl.optimiser.driver import solve_on
from optdsl.optimiser.session import Progress
from optdsl.util.collector import collector_paused
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import ROUNDING, TIGHT

_TO_CHECK = 6e-5
"""Roughly the seconds that it takes to audit and report one order."""


def leaving_time_to_check(engine: Engine, book: Book) -> AbstractContextManager[None]:
    return engine.clock.within(engine.clock.left - _TO_CHECK * len(book.orders))


def clear_shortlist(recipe: Recipe, engine: Engine, progress: Progress) -> Clearing | None:
    book = recipe.book
    started = time.perf_counter()
    if has_own_blocks(recipe.mechanism):
        return None
    searches = (part for part in recipe.speedups if isinstance(part, Search))
    parts = [*recipe.rules, recipe.pricing, *recipe.stages]
    with collector_paused(), engine.clock.running():
        short = next(filter(None, (own._shortlist(recipe.basis, parts, engine) for own in searches)), None)
        if (short) is None:
            return None
        whole = recipe.basis if short.listings is None else None
        model = compose(replace(recipe, book=_smaller(book, short), stands_for=whole))
    with leaving_time_to_check(engine, book):
        result = solve_on(engine, model, progress=progress, known=short.details)
    if set(short.void_without) & set(relaxations_in(result)):
        return None
    gross = sum(abs(trade.cash or 0) for trade in result.trades)
    missed = (
        short.bound is not None and short.bound - result.stages[0].value > TIGHT * (gross + abs(short.bound)) + ROUNDING
    )
    if short.proved and result.status == "optimal":
        if missed:  # the search's proof does not stand, so the whole book must be modelled
            return None
    elif not short.proved or short.bound is not None:
        result = _unproved(result, short.bound)
    if not short.proved:
        note = f"To keep to the time limit, only {len(short.ids)} of the {len(book.orders)} orders were considered."
        result = result.adding(notes=[note])
    with collector_paused(), engine.clock.running():
        result = recipe.pricing._settled(_whole(result, recipe.basis, short))
        solved = time.perf_counter()
        audit(result, recipe, model)
    build = result.seconds["build"]
    return result.but(
        seconds={"build": build, "solve": solved - started - build, "check": time.perf_counter() - solved}
    )


def _unproved(result: Clearing, bound: float | None) -> Clearing:
    """The smaller model's own bounds say nothing of the whole book."""
    bound = None if bound is None else max(tidy(bound), result.stages[0].value)
    stages = [replace(stage, proved=False, bound=None if k else bound) for k, stage in enumerate(result.stages)]
    return result.but(status="feasible", bound=bound if stages[0].name == result.measure else None, stages=stages)


def _smaller(book: Book, short: Shortlist) -> Book:
    few = book.copy()
    few.orders, few.listings = {}, dict(few.listings if short.listings is None else short.listings)
    for id in short.ids:
        order = book.orders[id]
        if id in short.sizes:
            order = replace(order, quantity=short.sizes[id], limit=short.limits.get(id, order.limit))
        few.add(order)
    return few


def _whole(result: Clearing, basis: Basis, short: Shortlist) -> Clearing:
    book = basis.book
    fills = dict.fromkeys(book.orders, 0.0)
    trades = {}
    for trade in result.trades:
        share = trade.fill / result.book.orders[trade.id].size
        for order in short.pools.get(trade.id, [book.orders[trade.id]]):
            fill = trade.fill if trade.id not in short.pools else order.size if share == 1 else tidy(share * order.size)
            cash_leg = trade.cash_leg and tidy(trade.cash_leg * fill / trade.fill)
            if fill:
                fills[order.id] = fill
                trades[order.id] = Trade.at(order, fill, trade.price, cash_leg)
    result = result.but(
        book=book, fills=fills, trades=[trades[id] for id in fills if id in trades], known={"basis": basis}
    )
    for key, detail in result.details.items():
        if isinstance(detail, OrderIds):
            ids = (order.id for id in detail for order in short.pools.get(id, [book.orders[id]]))
            result = result.with_details({key: OrderIds(ids)})
    return result.with_details(short.details)
