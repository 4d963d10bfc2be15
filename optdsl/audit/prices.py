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
from optdsl.market.book import Book
from optdsl.market.canonical import payoff_range
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Asset, BinaryCall, Call, Cash, Forward, Weights
from optdsl.market.listings import Listing
from optdsl.market.orders import Order
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, DUST, NOISE

_Family = tuple[Weights, date | None]
"""An underlying and an expiry."""
_ByStrike = dict[float, float]
"""Prices by strike."""
_Chance = tuple[float, float, float, float]
"""Two strikes, the mean chance of ending above a strike between them, and a size to judge its rounding against."""


def price_terms(order: Order, result: Clearing) -> list[float]:
    """Numbers that add up to the net price of one unit. In a batch it is a ratio, after the fee."""
    if not order.against:
        return [float(weight) * result.prices[leg.label] for leg, weight in order.legs]
    asset, _ = order.legs[0]
    payment, _ = order.against[0]
    kept = 1 - (result.book.terms.fee or 0)
    return [result.prices[asset.label] / result.prices[payment.label] / kept**order.sign]


def trade_faults(result: Clearing) -> Iterator[str]:
    """Each trade is at the uniform prices, and settles the cash inside its instrument."""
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
    """The reference asset costs 1, and each price is within what the book states."""
    reference = result.book.terms.reference
    if reference is not None and reference in result.prices:
        unit = result.prices[reference]
        if abs(unit - 1) > DUST:
            yield f"the reference asset's price is {unit}, not 1"

    by_value = result.by_value
    for name, low, high in _stated_bounds(result.book, by_value):
        price = result.prices[name]
        if not _is_within_bounds(price, low, high, by_value):
            yield f"{name} at {price:g} is outside its bounds"


def _stated_bounds(book: Book, by_value: bool) -> Iterator[tuple[str, float | None, float | None]]:
    """Each instrument with its bounds. In a batch, a previous price stands in where it has none."""
    fluctuates = by_value and not book.terms.protocol
    factor = book.terms.fluctuation or 2
    min_price = book.terms.min_price
    for name, listing in book.listings.items():
        low = listing.low
        high = listing.high
        if fluctuates and listing.previous and low is None and high is None:
            low = listing.previous / factor
            high = listing.previous * factor
        if min_price:
            low = max(low or 0, min_price)
        yield name, low, high


def _is_within_bounds(price: float, low: float | None, high: float | None, by_value: bool) -> bool:
    size = max(abs(price), abs(low or 0))
    if high and not by_value:  # a price by units may be near 0, where its error goes by the size of its range
        size = max(size, 0.01 * abs(high))
    slack = 3 * AUDIT_FINE * size
    if low is not None and price < low - slack:
        return False
    return high is None or price <= high + slack


def replica_faults(result: Clearing, atoms: Atoms, ranges: bool = True) -> Iterator[str]:
    """Each price is that of its replica.

    With `ranges`, a price without declared bounds must also be within those of its payoff.
    """
    names = [name for name in atoms.listings if is_number(result.prices.get(name))]
    prices = np.array([result.prices[name] for name in names])
    matrix, cash = _replicas(names, atoms)
    atom_prices = _atom_prices(result, atoms, matrix, prices - cash)
    costs = matrix @ atom_prices + cash
    sizes = np.abs(matrix) @ np.abs(atom_prices) + np.abs(cash)
    slacks = AUDIT_FINE * sizes + 10 * NOISE * np.abs(prices).max(initial=0)

    listings = result.book.listings
    for name, price, cost, slack in zip(names, prices, costs, slacks):
        if abs(price - cost) > slack:
            yield f"{name} is priced {price:.9g}, but its replica costs {cost:.9g}"
        if ranges and name in listings and _is_outside_payoff(price, listings[name], slack):
            yield f"{name} at {price:g} is outside the range of its payoff"


def _replicas(names: list[str], atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The replicas of these instruments: a row of weights on the atoms for each, and the cash in each."""
    columns = [atoms.listings[name].instrument for name in atoms.names]
    rows = []
    cash = []
    for name in names:
        replica = atoms.replicator.replica(((atoms.listings[name].instrument, 1),))
        rows.append([float(replica.get(atom, 0)) for atom in columns])
        cash.append(float(replica.get(Cash(), 0)))
    return np.array(rows).reshape(len(names), len(columns)), np.array(cash)


def _atom_prices(result: Clearing, atoms: Atoms, matrix: np.ndarray, prices_less_cash: np.ndarray) -> np.ndarray:
    """A result from elsewhere may price only the declared instruments. The atoms' prices are then fitted to those."""
    if all(is_number(result.prices.get(name)) for name in atoms.names):
        return np.array([result.prices[name] for name in atoms.names])
    fitted, *_ = np.linalg.lstsq(matrix, prices_less_cash, rcond=None)
    return fitted


def _is_outside_payoff(price: float, listing: Listing, slack: float) -> bool:
    """A declared bound replaces the payoff's. Assets and forwards have none, since their prices may be below 0."""
    if isinstance(listing.instrument, Asset | Forward):
        return False
    low, high = payoff_range(listing.instrument)
    if listing.low is None and low is not None and price < low - slack:
        return True
    return listing.high is None and high is not None and price > high + slack


def arbitrage_faults(result: Clearing) -> Iterator[str]:
    """Along the strikes, call spreads and binaries are chances of ending higher: they start at 1 and fall to 0."""
    calls, binaries = _prices_by_strike(result)
    for family in {*calls, *binaries}:
        strike = _where_chances_rise(_chances(calls[family], binaries[family]))
        if strike is not None:
            underlying, _ = family
            stock, _ = underlying[0]
            yield f"the prices on {stock} leave an arbitrage near the strike {strike:g}"
            return


def _prices_by_strike(result: Clearing) -> tuple[dict[_Family, _ByStrike], dict[_Family, _ByStrike]]:
    """The prices of the calls, and of the binary calls. A forward on one asset gives the call struck at 0."""
    instruments = {name: listing.instrument for name, listing in result.book.listings.items()}
    instruments.update(result.created)

    calls: dict[_Family, _ByStrike] = defaultdict(dict)
    binaries: dict[_Family, _ByStrike] = defaultdict(dict)
    for name, contract in instruments.items():
        if not isinstance(contract, Call | BinaryCall | Forward) or not _is_plain(contract.underlying):
            continue
        family = (contract.underlying, contract.expiry)
        if isinstance(contract, Forward):
            if len(contract.underlying) == 1:
                calls[family][0.0] = result.prices[name] + contract.strike
        elif contract.strike > 0:
            prices = calls if isinstance(contract, Call) else binaries
            prices[family][contract.strike] = result.prices[name]
    return calls, binaries


def _is_plain(underlying: Weights) -> bool:
    """Whether its first weight is 1, and it is short of nothing."""
    _, lead = underlying[0]
    return lead == 1 and all(weight > 0 for _, weight in underlying)


def _chances(calls: _ByStrike, binaries: _ByStrike) -> list[_Chance]:
    sure = (-1.0, -1.0, 1.0, 0.0)  # every price ends above −1
    never = (math.inf, math.inf, 0.0, 0.0)
    chances = [sure, never]
    for strike, price in binaries.items():
        chances.append((strike, strike, price, 0.0))
    for (low, low_price), (high, high_price) in pairwise(sorted(calls.items())):
        chance = (low_price - high_price) / (high - low)
        size = (abs(low_price) + abs(high_price)) / (high - low)
        chances.append((low, high, chance, size))
    return chances


def _where_chances_rise(chances: list[_Chance]) -> float | None:
    """A strike past which the chance of ending higher goes up, if there is one."""
    for _, end, earlier, earlier_size in chances:
        for start, _, later, later_size in chances:
            if end <= start and later > earlier + AUDIT * (1 + earlier_size + later_size):
                return min(max(end, 0), start)
    return None
