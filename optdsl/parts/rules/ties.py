"""Sharing a fill among orders that differ only in size: pro rata, or else the least Σ fill² / size."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Set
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

_RETRIES = 8
"""If not every tie can be shared, so many are tried one by one."""
_PLAIN_RETRIES = 32
"""The same, for ties among the orders that have no condition."""
_SECONDS_TO_SHARE = 1.0
"""Past the deadline. The answer is valid without it, so this is less than an LP's grace."""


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
    left_alone = conditioned
    if all(record.proved for record in found.records):
        left_alone = set()
    uneven = _uneven(_ties(run, found.x, left_alone), found.x, lot)
    if not uneven:
        return found

    fills = run.columns(order_block.fill for order_block in run.model.orders.values())
    shared = _pro_rata(run, found, fills, uneven, lot)
    if shared is not found:
        return shared
    wanted = _most_even(run, found, fills, uneven, lot)
    if wanted is not None:
        shared = run.moved(found, fills, wanted)

    # What is left may yet be shared by switching an order on, or among the orders that have no condition.
    retries = _uneven(uneven, shared.x, lot)[:_RETRIES]
    if shared is found and conditioned:
        plain_ties = _ties(run, found.x, left_alone=conditioned)
        retries += _uneven(plain_ties, found.x, lot)[:_PLAIN_RETRIES]
    for tie in retries:
        shared = _pro_rata(run, shared, fills, [tie], lot)
    return shared


def _ties(run: Run, x: Array, left_alone: set[str]) -> list[_Tie]:
    """The sets of like orders in which something trades, and something is left."""
    orders = [order for order in run.model.orders.book.orders.values() if order.quantity and order.id not in left_alone]
    columns = run.columns(run.model.orders[order.id].fill for order in orders)
    contested = _contested_limits(orders, x[columns].tolist())

    alike: dict[object, list[tuple[int, Order]]] = defaultdict(list)
    for column, order in zip(columns.tolist(), orders):
        if (order.side, order.limit) in contested:  # hashing the legs of every order would be slow
            alike[order.side, order.limit, order.legs].append((column, order))
    return [_tie_of(members) for members in alike.values() if len(members) > 1]


def _contested_limits(orders: list[Order], fills: list[float]) -> Set[object]:
    """Each side and limit at which one order trades, and one is not full."""
    trading = {(order.side, order.limit) for order, fill in zip(orders, fills) if fill > 0}
    wanting = {(order.side, order.limit) for order, fill in zip(orders, fills) if fill < order.size}
    return trading & wanting


def _tie_of(members: list[tuple[int, Order]]) -> _Tie:
    columns, orders = zip(*members)
    sizes = [order.size for order in orders]
    least = [least_fill(order) for order in orders]
    return _Tie(np.array(columns), np.array(sizes), np.array(least))


def _uneven(ties: list[_Tie], x: Array, lot: float) -> list[_Tie]:
    """The ties that x does not share pro rata."""
    uneven = []
    for tie in ties:
        fills = x[tie.columns]
        if not fills.any():
            continue
        noise = DUST * np.minimum(tie.sizes, fills.sum())
        if (np.abs(_shares(tie, x, lot) - fills) > noise).any():
            uneven.append(tie)
    return uneven


def _shares(tie: _Tie, x: Array, lot: float) -> Array:
    total = x[tie.columns].sum()
    if not lot:
        return total * tie.sizes / tie.sizes.sum()
    lots = [int(size / lot + DUST) for size in tie.sizes]
    return np.array(largest_remainder(round(total / lot), lots)) * lot


def _pro_rata(run: Run, found: Found, fills: Array, ties: list[_Tie], lot: float) -> Found:
    """The solution with these ties shared pro rata, if the model allows that; or else `found` itself."""
    wanted = found.x.copy()
    for tie in ties:
        shares = _shares(tie, found.x, lot)
        if ((shares > 0) & (shares < tie.least * (1 - DUST))).any():  # a solver might take a tiny share for nothing
            return found
        wanted[tie.columns] = shares
    return run.moved(found, fills, wanted)


def _most_even(run: Run, found: Found, fills: Array, ties: list[_Tie], lot: float) -> Array | None:
    """The fills with the least Σ fill² / size, with each tie's total and each on/off choice as they are."""
    x = found.x
    face = run.optimal_face(found)
    if face.nonlinear_terms:
        return None
    held = face.integer & (face.upper - face.lower <= 1)
    held[run.columns(run.model.instruments[name].level for name in run.priced_names)] = True
    lp = face.fixing(held, x[held]).relaxed()
    bounded = single_rows_as_bounds(lp) or lp
    ties = [tie for tie in ties if _has_room(tie, x, bounded)]
    if not ties:
        return x

    even = _least_squares(run, lp, x, fills, ties)
    if even is None:
        return None
    wanted = x.copy()
    for tie in ties:
        shares = even[tie.columns]
        if lot:
            shares = _rounded_to_lots(shares, x[tie.columns].sum(), lot)
        wanted[tie.columns] = shares
    return wanted


def _has_room(tie: _Tie, x: Array, bounded: MatrixForm) -> bool:
    """Whether one of its orders could give, and another take."""
    fills = x[tie.columns]
    noise = DUST * fills
    can_give = fills > bounded.lower[tie.columns] + noise
    return bool(can_give.any() and (fills < bounded.upper[tie.columns] - noise).any())


def _least_squares(run: Run, lp: MatrixForm, x: Array, fills: Array, ties: list[_Tie]) -> Array | None:
    """The QP's solution, in which only the ties' fills differ from those of x. `None` if it is not proved."""
    columns = np.concatenate([tie.columns for tie in ties])
    sizes = np.concatenate([tie.sizes for tie in ties])
    others = np.setdiff1d(fills, columns)
    form = lp.fixing(others, x[others])
    for tie in ties:
        total = x[tie.columns].sum()
        form.add_row(tie.columns, np.ones(len(tie.columns)), total, total)

    objective = ObjectiveFunction(np.zeros(form.column_count), square=(columns, columns, 1 / sizes))
    try:
        with run.clock.grace(_SECONDS_TO_SHARE):
            solution = run.engine.apart().solve(form, objective)
    except SolverError:
        return None
    if solution.status != "optimal":
        return None
    return solution.x


def _rounded_to_lots(shares: Array, total: float, lot: float) -> Array:
    """Round a solver's shares down, and give the spare lots to the largest remainders.

    `largest_remainder` does that exactly, from sizes. These shares are only near, so one just under a lot reaches it.
    """
    lots = np.floor(shares / lot + NEGLIGIBLE)
    spare = round(total / lot - lots.sum())
    largest_first = np.argsort(lots - shares / lot, kind="stable")
    lots[largest_first[:spare]] += 1
    return lots * lot


def largest_remainder(lots: int, sizes: list[int]) -> list[int]:
    """Share whole lots in proportion to sizes. Equal remainders go to the larger order, then to the earlier."""
    total = sum(sizes)
    quotas = [Fraction(lots * size, total) for size in sizes]
    shares = [math.floor(quota) for quota in quotas]
    spare = lots - sum(shares)
    largest_first = sorted(range(len(sizes)), key=lambda place: (shares[place] - quotas[place], -sizes[place]))
    for place in largest_first[:spare]:
        shares[place] += 1
    return shares
