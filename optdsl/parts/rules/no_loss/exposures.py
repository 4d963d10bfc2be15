"""What the exchange owes for each variable, by the groups of stocks that options link."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import NamedTuple

from pyomo.core.base.var import VarData

from optdsl.market.instruments import Asset, Cash, Contract, Forward, Instrument, Legs, assets_of
from optdsl.market.markets import expiries
from optdsl.market.orders import Order

Stocks = tuple[str, ...]
"""The names of a group of stocks, in order."""


class Exposure(NamedTuple):
    """For each unit of `variable`, the exchange owes `weight` of `element`."""

    variable: VarData
    weight: float
    element: Instrument


def exposures_of(positions: list[tuple[VarData, int, Legs]]) -> Iterator[Exposure]:
    """Each position is a variable, 1 if the exchange owes its legs or −1 if it holds them, and those legs."""
    for variable, sign, legs in positions:
        for leg, weight in legs:
            for element, share in leg.elements():
                owed = sign * float(weight * share)
                if type(element) is Forward and len(element.underlying) > 1:  # it is linear, and links nothing
                    yield Exposure(variable, -owed * element.strike, Cash())
                    for stock, units in element.underlying:
                        yield Exposure(variable, owed * units, Asset(stock))
                else:
                    yield Exposure(variable, owed, element)


def expiries_of(orders: Iterable[Order]) -> set[date | None]:
    days: set[date | None] = set()
    for order in orders:
        days.update(expiries(order.legs))
    return days


def by_stocks(exposures: list[Exposure]) -> dict[Stocks, list[Exposure]]:
    """The exposures of each group of linked stocks. Cash goes with the first group, and there is always one."""
    by_underlying = defaultdict(list)
    for exposure in exposures:
        element = exposure.element
        underlying = element.underlying if isinstance(element, Contract) else element
        by_underlying[underlying].append(exposure)

    batches = list(by_underlying.values())
    underlyings = [assets_of(batch[0].element) for batch in batches]
    group_of = _linked_groups(underlyings)
    names = sorted(set(group_of.values())) or [("S",)]
    groups: dict[Stocks, list[Exposure]] = {stocks: [] for stocks in names}
    for stocks, batch in zip(underlyings, batches):
        group = group_of[stocks[0]] if stocks else names[0]
        groups[group] += batch
    return groups


def _linked_groups(underlyings: Iterable[Iterable[str]]) -> dict[str, Stocks]:
    """For each stock, all those that share an underlying with it, directly or through others."""
    linked: dict[str, frozenset[str]] = {}
    for stocks in underlyings:
        joined = frozenset(stocks).union(*(linked.get(stock, ()) for stock in stocks))
        linked.update(dict.fromkeys(joined, joined))
    return {stock: tuple(sorted(group)) for stock, group in linked.items()}
