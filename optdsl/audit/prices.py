"""Uniform prices: within their bounds, true to their replicas, and what each trade is made at."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import numpy as np

from optdsl.audit.common import differs, is_number
from optdsl.market.atoms import Atoms
from optdsl.market.canonical import payoff_range
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Asset, BinaryCall, Call, Cash, Forward
from optdsl.market.orders import Order
from optdsl.util.numbers import Number
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, DUST, NOISE

_Family = tuple[tuple[tuple[str, Number], ...], date | None]


def price_terms(order: Order, result: Clearing) -> list[float]:
    """Numbers that add up to the net price of one unit. In a batch it is a ratio, after the fee."""
    if not order.against:
        return [float(weight) * result.prices[leg.label] for leg, weight in order.legs]
    mine, other = (result.prices[legs[0][0].label] for legs in (order.legs, order.against))
    return [mine / other / (1 - (result.book.terms.fee or 0)) ** order.sign]


def trade_faults(result: Clearing) -> Iterator[str]:
    basis = result.basis
    for trade in result.trades:
        order = result.book.orders[trade.id]
        if not order.by_value and differs(trade.price, price_terms(order, result)):
            what = "the ratio of its prices" if order.against else "the price of its legs"
            yield f"order {trade.id} trades at {trade.price}, which is not {what}"
        cash = basis.reduce(order).cash
        if (cash or trade.cash_leg) and differs(trade.cash_leg or 0.0, [trade.fill * float(cash)]):
            yield f"the cash leg of order {trade.id} is not {trade.cash_leg}"


def bound_faults(result: Clearing) -> Iterator[str]:
    terms = result.book.terms
    if terms.reference in result.prices and abs((unit := result.prices[terms.reference or ""]) - 1) > DUST:
        yield f"the reference asset's price is {unit}, not 1"
    swaps = result.by_value
    for name, listing in result.book.listings.items():
        price = result.prices[name]
        low = listing.low
        high = listing.high
        if swaps and listing.previous and low is None and high is None and not terms.protocol:
            low = listing.previous / (factor := terms.fluctuation or 2)
            high = listing.previous * factor
        low = max(low or 0, terms.min_price) if terms.min_price else low
        slack = 3 * AUDIT_FINE * max(abs(price), abs(low or 0), 0.01 * abs(high or 0) * (not swaps))
        if (low is not None and price < low - slack) or (high is not None and price > high + slack):
            yield f"{name} at {price:g} is outside its bounds"


def replica_faults(result: Clearing, atoms: Atoms, ranges: bool = True) -> Iterator[str]:
    """With `ranges`, a price without declared bounds must also be within those of its payoff."""
    names = [name for name in atoms.listings if is_number(result.prices.get(name))]
    replicas = [atoms.replicator.replica(((atoms.listings[name].instrument, 1),)) for name in names]
    basis = [atoms.listings[name].instrument for name in atoms.names]
    matrix = np.array([[float(r.get(atom, 0)) for atom in basis] for r in replicas]).reshape(len(names), len(basis))
    cash = np.array([float(r.get(Cash(), 0)) for r in replicas])
    prices = np.array([result.prices[n] for n in names])
    if set(atoms.names) <= set(names):
        fitted = np.array([result.prices[name] for name in atoms.names])
    else:  # a result from elsewhere may price only the declared instruments
        fitted = np.linalg.lstsq(matrix, prices - cash, rcond=None)[0]
    slack = AUDIT_FINE * (np.abs(matrix) @ np.abs(fitted) + np.abs(cash)) + 10 * NOISE * np.abs(prices).max(initial=0)
    for name, price, replica, room in zip(names, prices, matrix @ fitted + cash, slack):
        if abs(price - replica) > room:
            yield f"{name} is priced {price:.9g}, but its replica costs {replica:.9g}"
        if (
            ranges
            and (listing := result.book.listings.get(name))
            and not isinstance(listing.instrument, Asset | Forward)
        ):
            low, high = payoff_range(listing.instrument)
            if (listing.low is None and low is not None and price < low - room) or (
                listing.high is None and high is not None and price > high + room
            ):
                yield f"{name} at {price:g} is outside the range of its payoff"


def arbitrage_faults(result: Clearing) -> Iterator[str]:
    """Along the strikes, call spreads and binaries are chances of ending higher: they start at 1 and fall to 0."""
    curves: dict[_Family, dict[float, float]] = defaultdict(dict)
    binaries: dict[_Family, dict[float, float]] = defaultdict(dict)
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
                if end <= start and later > earlier + AUDIT * (1 + size + other):
                    stock = family[0][0][0]
                    strike = min(max(end, 0), start)
                    yield f"the prices on {stock} leave an arbitrage near the strike {strike:g}"
                    return
