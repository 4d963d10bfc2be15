"""No account gains by a lie about one of its orders."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import NamedTuple

from optdsl.api.result import Result
from optdsl.counterexamples.trial import NoMeaning, Trial, fill_in, noise
from optdsl.market.orders import Order
from optdsl.util.numbers import Number, show, tidy
from optdsl.util.tables import cell

_MOST_LIARS = 40
"""In a larger book, only so many orders try to lie."""


class _Lie(NamedTuple):
    order: Order
    field: str
    """"limit" or "quantity"."""
    stated: Number

    def __str__(self) -> str:
        order = self.order
        about = "" if order.owner == order.id else f" for {order.id}"
        if self.field == "limit":
            return f"stating a limit of {show(self.stated)}{about} in place of {show(order.limit or 0)}"
        if self.stated:
            return f"stating a size of {show(self.stated)}{about} in place of {show(order.quantity)}"
        return f"leaving out its order {order.id}"


def truthful(trial: Trial) -> str | None:
    """No account gains, at its true limits, by another limit or a smaller size."""
    honest = trial.gains()
    for lie in _lies_to_try(trial):
        book = trial.book.copy()
        book.amend(lie.order.id, **{lie.field: lie.stated})
        result = trial.clear(book)
        account = lie.order.owner
        if result is None or not _meets_true_conditions(trial, result, account):
            continue

        gain = trial.gains(result)[account]
        if gain - honest[account] > noise(trial.result, result, account=account):
            trial._suspects[:] = [lie.order.id]
            more = cell(tidy(gain - honest[account], abs(gain)))
            return f"By {lie}, {account} gains {more} more: {cell(gain)} and not {cell(honest[account])}."
    return None


def _lies_to_try(trial: Trial) -> list[_Lie]:
    """As many as there is time for. The orders take turns, but one that has lied to effect before goes first."""
    # What a market order is worth to its owner is not known, and a basket order's limit is no price of a unit.
    orders = list(trial.book.orders.values())
    unknown = {order.owner for order in orders if order.limit is None or order.by_value}
    liars = [order for order in orders if order.owner not in unknown]
    if orders and not liars:
        raise NoMeaning("what a market order or a basket order is worth to its owner is not known")

    liars = [order for order in liars if order.owner not in trial._subject.honest]
    trial.random.shuffle(liars)
    liars.sort(key=lambda order: order.id not in trial._suspects)
    first = []
    others = []
    for order in liars[: min(trial.effort, _MOST_LIARS)]:
        lies = list(_lies_about(order, trial))
        if order.id in trial._suspects:
            first += lies
        else:
            trial.random.shuffle(lies)
            others.append(lies)
    in_turn = [lie for lies in zip_longest(*others) for lie in lies if lie]
    return [*first, *in_turn][: trial.effort]


def _lies_about(order: Order, trial: Trial) -> Iterator[_Lie]:
    for limit in _false_limits(order, trial):
        yield _Lie(order, "limit", limit)
    for size in _smaller_sizes(order, trial):
        yield _Lie(order, "quantity", size)


def _false_limits(order: Order, trial: Trial) -> list[float]:
    """An outcome turns where a limit passes another order's, or the price. So these lie at and beside those."""
    true = float(order.limit or 0)
    turns = {true}
    for other in trial.book.orders.values():
        if other.limit is not None and (other.legs, other.against) == (order.legs, order.against):
            turns.add(float(other.limit))
    for trade in trial.result.trades:
        if trade.id == order.id and trade.price is not None:
            turns.add(trade.price)

    step = _step(trial)
    limits = {true / 2, true * 2}
    for turn in turns:
        limits |= {turn - step, turn, turn + step}
    ascending = sorted(turns)
    limits |= {(low + high) / 2 for low, high in pairwise(ascending) if high - low < 2 * step}
    # A price that was above 0 stays so, since many mechanisms know no others.
    allowed = {tidy(limit) for limit in limits if limit > 0 or true <= 0} - {tidy(true)}
    return sorted(allowed, key=lambda limit: (len(show(limit)), abs(limit - true), limit))


def _step(trial: Trial) -> float:
    """The last decimal place that the book's limits use."""
    limits = [float(order.limit or 0) for order in trial.book.orders.values()]
    places = 0
    while places < 6 and any(round(limit, places) != limit for limit in limits):
        places += 1
    return 10.0**-places


def _smaller_sizes(order: Order, trial: Trial) -> list[Number]:
    """Whole sizes stay whole, and whole lots stay so. An account with other orders may also leave this one out."""
    size = order.size
    unit = float(trial.result.book.terms.lot or 1)
    if size % unit:
        unit = size / 10
    fill = unit * math.ceil(fill_in(trial.result, order.id) / unit)
    sizes = {size - unit, fill, fill - unit, unit * math.ceil(size / unit / 2), unit}
    smaller: list[Number] = [tidy(stated) for stated in sorted(sizes, reverse=True) if 0 < stated < size]
    if size and any(other.owner == order.owner and other is not order for other in trial.book.orders.values()):
        smaller.append(0)
    return smaller


def _meets_true_conditions(trial: Trial, result: Result, account: str) -> bool:
    """Half of an all-or-none order is of no use to its owner, whatever size was stated."""
    outcome = result.but(fills={id: fill_in(result, id) for id in (*trial.book.orders, *result.fills)}).outcome()
    for _, condition, orders in trial.book.all_conditions():
        if any(order.owner == account for order in orders) and any(condition.faults(orders, outcome)):
            return False
    return True
