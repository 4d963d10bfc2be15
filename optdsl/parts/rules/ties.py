"""Sharing a fill among orders that differ only in size: pro rata, or else the least Σ fill² / size."""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.market.links import least_fill
from optdsl.market.orders import Order
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, NEGLIGIBLE

_TRIES = 8
"""If not every tie can be shared, so many are tried one by one."""
_TO_SHARE = 1.0
"""Seconds past the deadline. The answer is valid without it, so this is less than an LP's grace."""


class _Tie(NamedTuple):
    columns: Array
    sizes: Array
    least: Array
    """The least that each fills if it trades."""


def share_ties(run: Run, found: Found) -> Found:
    """A solution that is as good in every stage, with each tie shared as evenly as the model allows."""
    book = run.model.orders.book
    lot = float(book.terms.lot or 0)
    conditioned = book.conditioned_ids()
    # Short of a proof, switching another order on might leave fills that no prices support.
    left_alone = set() if all(record.proved for record in found.records) else conditioned
    uneven = _uneven(_ties(run, found.x, left_alone), found.x, lot)
    if not uneven:
        return found

    fills = run.columns(own.fill for own in run.model.orders.values())
    shared = _pro_rata(run, found, fills, uneven, lot)
    if shared is not found:
        return shared

    wanted = _most_even(run, found, fills, uneven, lot)
    shared = found if wanted is None else run.moved(found, fills, wanted)
    # What is left may yet be shared by switching an order on, or among the orders that have no condition.
    retries = _uneven(uneven, shared.x, lot)[:_TRIES]
    if shared is found:
        retries += _uneven(_ties(run, found.x, conditioned), found.x, lot)[: 4 * _TRIES] if conditioned else []
    for tie in retries:
        shared = _pro_rata(run, shared, fills, [tie], lot)
    return shared


def _ties(run: Run, x: Array, left_alone: set[str]) -> list[_Tie]:
    """The sets of like orders in which something trades, and something is left."""
    orders = [order for order in run.model.orders.book.orders.values() if order.quantity and order.id not in left_alone]
    columns = run.columns(run.model.orders[order.id].fill for order in orders)
    trading = {(order.side, order.limit) for order, fill in zip(orders, x[columns].tolist()) if fill > 0}
    wanting = {(order.side, order.limit) for order, fill in zip(orders, x[columns].tolist()) if fill < order.size}
    contested = trading & wanting

    alike: dict[object, list[tuple[int, Order]]] = defaultdict(list)
    for column, order in zip(columns.tolist(), orders):
        if (order.side, order.limit) in contested:
            alike[order.side, order.limit, order.legs].append((column, order))
    ties = []
    for members in alike.values():
        if len(members) > 1:
            places, own = zip(*members)
            sizes = np.array([order.size for order in own])
            ties.append(_Tie(np.array(places), sizes, np.array([least_fill(order) for order in own])))
    return ties


def _uneven(ties: list[_Tie], x: Array, lot: float) -> list[_Tie]:
    found = []
    for tie in ties:
        fills = x[tie.columns]
        if fills.any() and (np.abs(_shares(tie, x, lot) - fills) > DUST * np.minimum(tie.sizes, fills.sum())).any():
            found.append(tie)
    return found


def _shares(tie: _Tie, x: Array, lot: float) -> Array:
    total = x[tie.columns].sum()
    if not lot:
        return total * tie.sizes / tie.sizes.sum()
    lots = [int(size / lot + DUST) for size in tie.sizes]
    return np.array(largest_remainder(round(total / lot), lots)) * lot


def _pro_rata(run: Run, found: Found, fills: Array, ties: list[_Tie], lot: float) -> Found:
    wanted = found.x.copy()
    for tie in ties:
        shares = wanted[tie.columns] = _shares(tie, found.x, lot)
        if ((shares > 0) & (shares < tie.least * (1 - DUST))).any():  # a solver might take a tiny share for nothing
            return found
    return run.moved(found, fills, wanted)


def _most_even(run: Run, found: Found, fills: Array, ties: list[_Tie], lot: float) -> Array | None:
    """The fills with the least Σ fill² / size, with each tie's total and each on/off choice as they are."""
    x = found.x
    form = run.optimal_face(found)
    if form.nonlinear_terms:
        return None
    held = form.integer & (form.upper - form.lower <= 1)
    held[run.columns(run.model.instruments[name].level for name in run.priced_names)] = True
    form = form.fixing(held, x[held]).relaxed()
    bounded = single_rows_as_bounds(form) or form
    ties = [tie for tie in ties if _has_room(tie, x, bounded)]
    if not ties:
        return x

    columns = np.concatenate([tie.columns for tie in ties])
    sizes = np.concatenate([tie.sizes for tie in ties])
    others = np.setdiff1d(fills, columns)
    form = form.fixing(others, x[others])
    for tie in ties:
        total = x[tie.columns].sum()
        form.add_row(tie.columns, np.ones(len(tie.columns)), total, total)
    try:
        with run.clock.grace(_TO_SHARE):
            even = run.engine.apart().solve(
                form, ObjectiveFunction(np.zeros(form.column_count), square=(columns, columns, 1 / sizes))
            )
    except SolverError:
        return None
    if even.status != "optimal":
        return None

    wanted = x.copy()
    for tie in ties:
        shares = even.x[tie.columns]
        wanted[tie.columns] = _in_lots(shares, x[tie.columns].sum(), lot) if lot else shares
    return wanted


def _has_room(tie: _Tie, x: Array, bounded: MatrixForm) -> bool:
    """Whether one of its orders could give, and another take."""
    fills = x[tie.columns]
    noise = DUST * fills
    return bool(
        (fills > bounded.lower[tie.columns] + noise).any() and (fills < bounded.upper[tie.columns] - noise).any()
    )


def _in_lots(shares: Array, total: float, lot: float) -> Array:
    lots = np.floor(shares / lot + NEGLIGIBLE)
    spare = round(total / lot - lots.sum())
    lots[np.argsort(lots - shares / lot, kind="stable")[:spare]] += 1
    return lots * lot


def largest_remainder(lots: int, sizes: list[int]) -> list[int]:
    """Share whole lots in proportion to sizes. Equal remainders go to the larger order, then to the earlier."""
    quotas = [Fraction(lots * size, sum(sizes)) for size in sizes]
    shares = [math.floor(quota) for quota in quotas]
    for k in sorted(range(len(sizes)), key=lambda k: (shares[k] - quotas[k], -sizes[k]))[: lots - sum(shares)]:
        shares[k] += 1
    return shares
