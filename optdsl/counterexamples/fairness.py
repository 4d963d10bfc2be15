"""Orders are told apart by their terms alone, and the better limit goes first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from optdsl.api.result import Result
from optdsl.counterexamples.trial import Trial, fill_in, noise
from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.report.gains import net_payments
from optdsl.util.numbers import show
from optdsl.util.tables import cell
from optdsl.util.tolerances import AUDIT


def anonymous(trial: Trial) -> str | None:
    """Renaming or reordering the orders changes nothing that one of them trades or pays."""
    names = _opposite_names(trial.book)
    same_names = {id: id for id in names}
    # Most books pass, so both changes are first made at once.
    both = _difference(trial, names, reverse=True)
    if both is None:
        return None
    reordered = _difference(trial, same_names, reverse=True)
    if reordered:
        return f"With the orders listed in reverse, {reordered}."
    renamed = _difference(trial, names, reverse=False)
    swaps = ", ".join(f"{old} with {new}" for old, new in sorted(names.items()) if old < new)
    if renamed:
        return f"With names swapped ({swaps}), the order that was {renamed}."
    return f"With the orders listed in reverse and names swapped ({swaps}), the order that was {both}."


def _opposite_names(book: Book) -> dict[str, str]:
    """The first id in the alphabet becomes the last. One that a condition, an account or a balance names is kept."""
    kept = {order.account for order in book.orders.values()} | set(book.balances or ())
    for condition in book.conditions:
        kept |= {order.id for order in condition.resolved(book).select(book.orders)}
    free = sorted(book.orders.keys() - kept)
    return {id: id for id in book.orders} | dict(zip(free, reversed(free)))


def _difference(trial: Trial, names: Mapping[str, str], reverse: bool) -> str | None:
    """What changes for the first order that fares differently."""
    orders = list(trial.book.orders.values())
    if reverse:
        orders.reverse()
    book = trial.book.copy()
    book.orders = {names[order.id]: replace(order, id=names[order.id]) for order in orders}
    before = trial.result
    after = trial.clear(book)
    if after is None:
        return None

    for id, order in trial.book.orders.items():
        old = fill_in(before, id)
        new = fill_in(after, names[id])
        if abs(new - old) > 2 * AUDIT * order.size:
            return f"{id} trades {cell(new)} and not {cell(old)}"

    old_bills = _bills(before)
    new_bills = _bills(after)
    for id, order in trial.book.orders.items():
        old = old_bills.get(order.owner, 0.0)
        new = new_bills.get(book.orders[names[id]].owner, 0.0)
        if abs(new - old) > noise(before, account=order.owner) + AUDIT * abs(old):
            payer = id if order.owner == id else f"{id} is of an account that"
            return f"{payer} pays {cell(new)} and not {cell(old)}"
    return None


def _bills(result: Result) -> Mapping[str, float]:
    """What each account pays. In a batch that is in the assets that its orders pay with."""
    if not result.by_value:
        return net_payments(result)
    bills: dict[str, float] = defaultdict(float)
    for trade in result.trades:
        bills[result.book.orders[trade.id].owner] -= trade.cash or 0.0
    return bills


def price_priority(trial: Trial) -> str | None:
    """No order fills while a like order with a better limit is left short."""
    fills = {id: fill_in(trial.result, id) for id in trial.book.orders}
    lot = float(trial.result.book.terms.lot or 0)
    for orders in _like_orders(trial.book):
        orders.sort(key=_generosity, reverse=True)
        short = None
        for order in orders:
            # Under a condition, all that is sure is that two like orders could swap their fills.
            harmless = fills[short.id] if short and order.conditions else 0.0
            if short and _generosity(short) > _generosity(order) and fills[order.id] > harmless + AUDIT * order.size:
                return (
                    f"{order.id} fills {cell(fills[order.id])} at {_limit_text(order)}, while {short.id} fills "
                    f"{cell(fills[short.id])} of {show(short.quantity)} at {_limit_text(short)}."
                )
            left = order.size - fills[order.id]
            if not short and left > max(AUDIT * order.size, lot * (1 - AUDIT)):
                short = order
    return None


def _like_orders(book: Book) -> list[list[Order]]:
    """The sets of orders that could take each other's fills: the same side and legs, and nothing to hold one back."""
    tied = set()
    for condition in book.conditions:
        covered = condition.resolved(book).select(book.orders)
        if condition.can_bind(covered):
            tied |= {order.id for order in covered}

    alike = defaultdict(list)
    for order in book.orders.values():
        if order.id in tied:
            continue
        # A condition of its own may go by an order's size, and funds go by its account.
        conditions = (repr(order.conditions), order.quantity) if order.conditions else None
        funds = order.owner if book.balances is not None else None
        alike[order.side, order.legs, order.against, order.by_value, conditions, funds].append(order)
    return list(alike.values())


def _generosity(order: Order) -> float:
    if order.limit is None:
        return float("inf")
    return order.sign * float(order.limit)


def _limit_text(order: Order) -> str:
    if order.limit is None:
        return "any price"
    return f"a limit of {show(order.limit)}"
