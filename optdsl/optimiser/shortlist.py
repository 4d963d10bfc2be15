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
from optdsl.market.orders import Order
from optdsl.model.builder.composition import compose
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.mechanism import has_own_blocks
from optdsl.model.words.search import Search, Shortlist
from optdsl.optimiser.audit import audit
from optdsl.optimiser.driver import solve_on
from optdsl.optimiser.session import Progress
from optdsl.util.collector import collector_paused
from optdsl.util.numbers import tidy, tidy_money
from optdsl.util.tolerances import ROUNDING, TIGHT

_TO_CHECK = 6e-5
"""Roughly the seconds that it takes to audit and report one order."""


def leaving_time_to_check(engine: Engine, book: Book) -> AbstractContextManager[None]:
    """A time limit for the solve, after which the audit of this book still ends in time."""
    return engine.clock.within(engine.clock.left - _TO_CHECK * len(book.orders))


def clear_shortlist(recipe: Recipe, engine: Engine, progress: Progress) -> Clearing | None:
    """The audited result, or `None` if no search has a shortlist whose proof stands."""
    book = recipe.book
    started = time.perf_counter()
    with collector_paused(), engine.clock.running():
        shortlist = _first_shortlist(recipe, engine)
        if shortlist is None:
            return None
        whole_basis = recipe.basis if shortlist.listings is None else None
        model = compose(replace(recipe, book=_smaller_book(book, shortlist), stands_for=whole_basis))
    with leaving_time_to_check(engine, book):
        result = solve_on(engine, model, progress=progress, shortlist_details=shortlist.details)
    if _is_void(shortlist, result):
        return None
    result = _with_honest_status(result, shortlist, book)

    with collector_paused(), engine.clock.running():
        result = recipe.pricing._with_payments(_for_whole_book(result, recipe.basis, shortlist))
        solved = time.perf_counter()
        audit(result, recipe, model)
    build = result.seconds["build"]
    seconds = {"build": build, "solve": solved - started - build, "check": time.perf_counter() - solved}
    return result.but(seconds=seconds)


def _first_shortlist(recipe: Recipe, engine: Engine) -> Shortlist | None:
    # A mechanism's own blocks may speak of any order.
    if has_own_blocks(recipe.mechanism) or not recipe.stages:
        return None
    parts = [*recipe.rules, recipe.pricing, *recipe.stages]
    for search in recipe.speedups:
        if isinstance(search, Search):
            shortlist = search._shortlist(recipe.basis, parts, engine)
            if shortlist is not None:
                return shortlist
    return None


def _is_void(shortlist: Shortlist, result: Clearing) -> bool:
    """Whether the search's proof does not stand, so that the whole book must be modelled."""
    if set(shortlist.void_without) & set(relaxations_in(result)):
        return True
    if shortlist.bound is None or not shortlist.proved or result.status != "optimal":
        return False
    gross = sum(abs(trade.cash or 0) for trade in result.trades)
    noise = TIGHT * (gross + abs(shortlist.bound)) + ROUNDING
    return shortlist.bound - result.stages[0].value > noise


def _with_honest_status(result: Clearing, shortlist: Shortlist, book: Book) -> Clearing:
    if not shortlist.proved:
        note = f"To keep to the time limit, only {len(shortlist.ids)} of the {len(book.orders)} orders were considered."
        return _unproved(result, shortlist.bound).adding(notes=[note])
    if result.status != "optimal" and shortlist.bound is not None:
        return _unproved(result, shortlist.bound)
    return result


def _unproved(result: Clearing, bound: float | None) -> Clearing:
    """The smaller model's own bounds say nothing of the whole book, so the first stage has the search's."""
    first, *later = result.stages
    if bound is not None:
        bound = max(tidy(bound), first.value)
    stages = [replace(first, proved=False, bound=bound)]
    stages += [replace(stage, proved=False, bound=None) for stage in later]
    if first.name != result.measure:
        bound = None
    return result.but(status="feasible", bound=bound, stages=stages)


def _smaller_book(book: Book, shortlist: Shortlist) -> Book:
    smaller = book.copy()
    smaller.orders = {}
    if shortlist.listings is not None:
        smaller.listings = dict(shortlist.listings)
    for id in shortlist.ids:
        order = book.orders[id]
        if id in shortlist.sizes:
            order = replace(order, quantity=shortlist.sizes[id], limit=shortlist.limits.get(id, order.limit))
        smaller.add(order)
    return smaller


def _for_whole_book(result: Clearing, basis: Basis, shortlist: Shortlist) -> Clearing:
    """The smaller book's result, with each pool's fill shared among its members."""
    book = basis.book
    fills = dict.fromkeys(book.orders, 0.0)
    trades = {}
    for trade in result.trades:
        for order, fill in _shares_of(trade, result.book, book, shortlist):
            if fill:
                cash_leg = trade.cash_leg and tidy_money(trade.cash_leg * fill / trade.fill)
                fills[order.id] = fill
                trades[order.id] = Trade.at(order, fill, trade.price, cash_leg)

    details = dict(result.details)
    for key, detail in result.details.items():
        if isinstance(detail, OrderIds):
            details[key] = _members_of(detail, shortlist)
    details.update(shortlist.details)
    in_book_order = [trades[id] for id in fills if id in trades]
    return result.but(book=book, fills=fills, trades=in_book_order, details=details, known={"basis": basis})


def _shares_of(trade: Trade, smaller: Book, book: Book, shortlist: Shortlist) -> list[tuple[Order, float]]:
    """Each order of the whole book that a trade stands for, with its fill."""
    if trade.id not in shortlist.pools:
        return [(book.orders[trade.id], trade.fill)]
    members = shortlist.pools[trade.id]
    share = trade.fill / smaller.orders[trade.id].size
    if share == 1:
        return [(order, order.size) for order in members]
    return [(order, tidy(share * order.size)) for order in members]


def _members_of(ids: OrderIds, shortlist: Shortlist) -> OrderIds:
    members = OrderIds()
    for id in ids:
        if id in shortlist.pools:
            members += [order.id for order in shortlist.pools[id]]
        else:
            members.append(id)
    return members
