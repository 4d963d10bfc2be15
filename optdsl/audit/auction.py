"""A staged auction: prices replicate, atoms balance, limits and priority hold, and the figures are true."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from optdsl.audit.common import bound_faults, differs, is_number, price_faults
from optdsl.base.numbers import exact
from optdsl.market.atoms import Atoms
from optdsl.market.canonical import CASH, payoff_range
from optdsl.market.clearing import Clearing
from optdsl.market.conditions import TOLERANCE
from optdsl.market.instruments import Asset, BinaryCall, Call, Cash, Forward
from optdsl.market.orders import Order
from optdsl.market.positions import net_position
from optdsl.market.replication import Replication

_FINE = 0.1 * TOLERANCE


class _Entry(NamedTuple):
    order: Order
    fill: float
    cap: float
    scale: float
    in_money: bool


def faults(result: Clearing, replications: Iterable[Replication] = ()) -> Iterator[str]:
    book = result.book
    if missing := [name for name in book.listings if not is_number(result.prices.get(name))]:
        yield f"{missing[0]} has no price"
        return
    relaxed = result.details.get("relaxed") or []
    if not isinstance(relaxed, list) or any(name not in ("filled_in_full", "epsilon") for name in relaxed):
        yield f"only filled_in_full and epsilon can give way, not {relaxed!r}"
        return
    atoms = Atoms(book, replications)
    yield from price_faults(result)
    yield from _price_faults(result, atoms)
    yield from _balance_faults(result, atoms)
    yield from _order_faults(result, atoms)
    if is_number(result.objective):
        yield from bound_faults(result)


def _price_faults(result: Clearing, atoms: Atoms) -> Iterator[str]:
    book, tick = result.book, result.book.terms.tick
    names = [name for name in atoms.listings if is_number(result.prices.get(name))]
    replicas = [atoms.replicator.replica(((atoms.listings[name].instrument, 1),)) for name in names]
    basis = [atoms.listings[name].instrument for name in atoms.names]
    matrix = np.array([[float(r.get(atom, 0)) for atom in basis] for r in replicas]).reshape(len(names), len(basis))
    cash, prices = np.array([float(r.get(Cash(), 0)) for r in replicas]), np.array([result.prices[n] for n in names])
    if set(atoms.names) <= set(names):
        fitted = np.array([result.prices[name] for name in atoms.names])
    else:  # a result from elsewhere may price only the declared instruments
        fitted = np.linalg.lstsq(matrix, prices - cash, rcond=None)[0]
    slack = _FINE * (np.abs(matrix) @ np.abs(fitted) + np.abs(cash)) + 1e-10 * np.abs(prices).max(initial=0)
    for name, price, replica, room in zip(names, prices, matrix @ fitted + cash, slack):
        if abs(price - replica) > room:
            yield f"{name} is priced {price:.9g}, but its replica costs {replica:.9g}"
        if (listing := book.listings.get(name)) and not isinstance(listing.instrument, Asset | Forward):
            low, high = payoff_range(listing.instrument)
            if (listing.low is None and low is not None and price < low - room) or (
                listing.high is None and high is not None and price > high + room
            ):
                yield f"{name} at {price:g} is outside the range of its payoff"
        if (
            tick
            and name in atoms.names
            and abs(price / tick - round(price / tick)) > TOLERANCE + _FINE * abs(price / tick)
        ):
            yield f"{name} at {price:.9g} is not a whole number of ticks"


def _balance_faults(result: Clearing, atoms: Atoms) -> Iterator[str]:
    flows: dict[str, list[float]] = defaultdict(list)
    for id, fill in result.fills.items():
        if fill:
            reduced = atoms.reduce(result.book.orders[id])
            for atom, weight in reduced.weights:
                flows[atom].append(fill * float(weight * reduced.scale))
    dust = 1e-11 * sum(result.fills.values())
    unbalanced = [a for a, parts in flows.items() if abs(math.fsum(parts)) > _FINE * sum(map(abs, parts)) + dust]
    yield from (f"{atom} is out of balance by {math.fsum(flows[atom]):.6g}" for atom in unbalanced)
    # The same by the payoffs themselves, which does not rest on any replication rule.
    for piece, parts in net_position(result, dated=True).items() if not unbalanced else ():
        if piece != CASH and abs(math.fsum(parts)) > TOLERANCE * sum(map(abs, parts)) + 10 * dust:
            yield f"the exchange is left with a payoff that depends on {piece.weights[0][0]}"
    for trade in result.trades:
        order = result.book.orders[trade.id]
        if differs(trade.price, [float(weight) * result.prices[leg.label] for leg, weight in order.legs]):
            yield f"order {trade.id} trades at {trade.price}, which is not the price of its legs"
        if differs(trade.cash_leg or 0.0, [trade.fill * float(atoms.reduce(order).cash)]):
            yield f"the cash leg of order {trade.id} is not {trade.cash_leg}"


def _order_faults(result: Clearing, atoms: Atoms) -> Iterator[str]:
    book, relaxed = result.book, result.details.get("relaxed") or ()
    stated = result.details.get("epsilon")
    epsilon = book.terms.epsilon if book.terms.epsilon and "epsilon" not in relaxed else stated
    epsilon = float(epsilon) if is_number(epsilon) else 0.0  # type: ignore[arg-type]
    alone = {order.id for _, _, orders in book.all_conditions() for order in orders}
    groups: dict[Any, dict[Any, list[_Entry]]] = defaultdict(lambda: defaultdict(list))
    lot, floor = book.terms.lot and exact(book.terms.lot), 1e-12 * max(map(abs, result.prices.values()), default=0)
    volumes, available, premiums = [], [], []
    for order in book.orders.values():
        if not order.quantity:
            continue
        reduced, fill = atoms.reduce(order), result.fills[order.id]
        limit, in_money, scale = math.inf, True, float(reduced.scale)
        if order.limit is not None:
            terms = [float(weight) * result.prices[leg.label] for leg, weight in order.legs]
            margin = order.sign * (float(order.limit) - sum(terms)) / scale
            noise = _FINE * (sum(map(abs, terms)) + abs(float(reduced.cash))) / scale + floor
            noise = min(noise, epsilon / 2) if epsilon else noise
            limit, in_money = reduced.limit(order, exact(order.limit)), margin >= -noise  # type: ignore[assignment]
            if fill and not in_money:
                yield f"order {order.id} trades at {sum(terms):.9g}, past its limit of {float(order.limit):.9g}"
            elif not in_money and reduced.weights and -margin < epsilon - noise:
                yield f"order {order.id} is out of the money by less than epsilon"
        cap = float(exact(order.quantity) // lot * lot) if lot else order.size
        groups[reduced.weights, order.id in alone and order.id][limit].append(_Entry(order, fill, cap, scale, in_money))
        volumes.append(order.volume * fill)
        available.append(order.volume * order.size * in_money)
        premiums.append(float(limit) * scale * fill if fill else 0.0)
    for ladder in groups.values():
        intervals = [ladder[limit] for limit in sorted(ladder, reverse=True)]
        yield from _priority_faults(intervals, float(lot or 0), "filled_in_full" in relaxed)
    figures = {"volume": volumes, "surplus": available + [-volume for volume in volumes], "premium": premiums}
    for name, terms in figures.items():
        # A market order's premium rests on the bounds, which the book need not state.
        if all(map(math.isfinite, terms)) and name in result.details and differs(result.details[name], terms):
            yield f"the {name} at these fills and prices is {math.fsum(terms):.9g}, not {result.details[name]}"
    if differs(result.objective, volumes):
        yield f"the fills add up to a volume of {math.fsum(volumes):.9g}, not {result.objective}"


def _priority_faults(intervals: list[list[_Entry]], lot: float, relaxed: bool) -> Iterator[str]:
    short = None
    for entries in intervals:
        size = sum(entry.scale * entry.cap for entry in entries)
        share = sum(entry.scale * entry.fill for entry in entries) / size if size else 1.0
        for entry in entries:
            if abs(entry.fill - share * entry.cap) > (lot * (1 - _FINE) if lot else TOLERANCE * entry.cap):
                yield f"order {entry.order.id} shares its limit with others, but is not filled pro rata"
        trades = any(entry.fill for entry in entries)
        if short and (trades or (entries[0].in_money and not relaxed)):
            state = "trades" if trades else "is in the money"
            yield f"order {short} is not filled in full, though {entries[0].order.id} has a worse limit and {state}"
            return
        short = short or (entries[0].order.id if share < 1 - TOLERANCE else None)


def arbitrage_faults(result: Clearing) -> Iterator[str]:
    """Along the strikes, call spreads and binaries are chances of ending higher: they start at 1 and fall to 0."""
    curves: dict[Any, dict[float, float]] = defaultdict(dict)
    binaries: dict[Any, dict[float, float]] = defaultdict(dict)
    instruments = {**{name: listing.instrument for name, listing in result.book.listings.items()}, **result.created}
    for name, x in instruments.items():
        if (
            isinstance(x, Call | BinaryCall | Forward)
            and x.underlying[0][1] == 1
            and all(w > 0 for _, w in x.underlying)
        ):
            if isinstance(x, Forward) and len(x.underlying) == 1:
                curves[x.underlying, x.expiry][0.0] = result.prices[name] + x.strike
            elif not isinstance(x, Forward) and x.strike > 0:
                (curves if isinstance(x, Call) else binaries)[x.underlying, x.expiry][x.strike] = result.prices[name]
    for family in {*curves, *binaries}:
        calls = sorted(curves[family].items())
        chances = [(-1.0, -1.0, 1.0, 0.0), (math.inf, math.inf, 0.0, 0.0)]
        chances += [(k, k, price, 0.0) for k, price in binaries[family].items()]
        chances += [(k, m, (a - b) / (m - k), (abs(a) + abs(b)) / (m - k)) for (k, a), (m, b) in pairwise(calls)]
        for _, end, earlier, size in chances:
            for start, _, later, other in chances:
                if end <= start and later > earlier + TOLERANCE * (1 + size + other):
                    stock, strike = family[0][0][0], min(max(end, 0), start)
                    yield f"the prices on {stock} leave an arbitrage near the strike {strike:g}"
                    return
