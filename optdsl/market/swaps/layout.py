"""A batch in the model's own units, in which tokens that are 10^18 apart look alike."""

from __future__ import annotations

import copy
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.market.roles import Role
from optdsl.market.swaps.price_ranges import AssetRanges, Bounds
from optdsl.market.swaps.swap import Shares, Swap, swap_of
from optdsl.util.tolerances import EXACT


@dataclass(frozen=True)
class Arc:
    """An order, in scaled prices and values."""

    order: Order
    swap: Swap
    excess: Shares
    """The limit is met when this sum over prices is at most 0. It is empty for an order with no limit."""
    least_excess: float
    most_excess: float
    size: float
    """The value offered is this times the instrument's price; for an order by value, this alone."""
    most: float
    """The most value that it can trade."""

    @property
    def instrument(self) -> str | None:
        if self.order.by_value:
            return None
        return self.order.legs[0][0].label

    @property
    def possible(self) -> bool:
        return self.least_excess <= 0 and self.most > 0


def _unit(size: float) -> float:
    """1 for an everyday size, and otherwise the power of ten nearest to it."""
    if 1e-3 <= size <= 1e6:
        return 1.0
    return float(f"1e{round(math.log10(size))}")


class Layout:
    """`implied` says which of `balance`, `limit` and `funds` are sure to hold. Only those may cap an order."""

    def __init__(self, book: Book, implied: Set[Role], ranges: AssetRanges | None = None) -> None:
        self.book = book
        self.implied = implied
        self.names = list(book.listings)
        self.ranges = ranges or AssetRanges(book)
        self.bounds = self.ranges.bounds
        self.units = {name: _unit(math.sqrt(low * high)) for name, (low, high) in self.bounds.items()}
        self._swaps = {id: swap_of(order, book) for id, order in book.orders.items()}
        self.merged = 0
        """How many limits were merged into stricter ones."""
        caps = self._caps(book, self._swaps)
        self.value_unit = _unit(statistics.median_low([cap for cap in caps.values() if cap > 0] or [1.0]))
        self._lay_out(caps)

    def _lay_out(self, caps: dict[str, float]) -> None:
        self.low = {name: low / self.units[name] for name, (low, _) in self.bounds.items()}
        self.high = {name: high / self.units[name] for name, (_, high) in self.bounds.items()}
        self.arcs = {id: self._arc(order, self._swaps[id], caps[id]) for id, order in self.book.orders.items()}

    def merge_limits(self, gap: float) -> None:
        """Give limits within this fraction of each other the strictest among them. No order's cap rises by it."""
        if not self.merged:
            self._swaps = dict(self._swaps)  # another layout may share them
            self.merged = _merge(self._swaps, gap)
            self._lay_out(self._caps(self.book, self._swaps))

    def within(self, bounds: Bounds, implied: Set[Role]) -> Layout:
        """The same units, with other bounds and premises."""
        twin = copy.copy(self)
        twin.bounds = bounds
        twin.implied = implied
        twin._lay_out(twin._caps(self.book, self._swaps))
        return twin

    def only(self, ids: Sequence[str], names: Sequence[str]) -> Layout:
        """The same, with only these orders and assets."""
        twin = copy.copy(self)
        twin.arcs = {id: self.arcs[id] for id in ids}
        twin.names = list(names)
        return twin

    def __deepcopy__(self, memo: object) -> Layout:
        return self

    def _caps(self, book: Book, swaps: dict[str, Swap]) -> dict[str, float]:
        """The most value that each order can trade. An amount of 2^128 must not become a coefficient."""
        high = {name: bounds[1] for name, bounds in self.bounds.items()}
        caps = {id: o.size * (1 if o.by_value else high[o.legs[0][0].label]) for id, o in book.orders.items()}
        funds = book.balances if Role.FUNDS in self.implied else None
        fee = book.terms.fee
        for _ in range(3):
            supply = defaultdict[str, float](float)
            demand = defaultdict[str, float](float)
            incoming = defaultdict[object, float](float)
            for id, swap in swaps.items():
                for name, share in swap.sold:
                    supply[name] += share * caps[id]
                for name, share in swap.bought:
                    demand[name] += share * caps[id]
                    incoming[book.orders[id].account, name] += share * caps[id]
            for id, swap in swaps.items():
                limits = [supply[name] / share for name, share in swap.bought]
                limits += [
                    demand[name] / share for name, share in swap.sold if not (fee and name == book.terms.reference)
                ]
                limits = limits if Role.BALANCE in self.implied else [math.inf]
                if funds is not None:
                    account = book.orders[id].account
                    held = {
                        name: float(units) * high.get(name, 0) for name, units in funds.get(account or "", {}).items()
                    }
                    limits += [(held.get(name, 0) + incoming[account, name]) / share for name, share in swap.sold]
                    limits += [sum(held.values()) / fee] if fee else []  # every trade costs its account the fee
                # A cap that only just binds would gain nothing, and would blur the order's own size.
                caps[id] = caps[id] if min(limits) > caps[id] / 2 else min(limits) * 1.001
        return caps

    def _arc(self, order: Order, swap: Swap, cap: float) -> Arc:
        excess: list[tuple[str, float]] = []
        if swap.rate < math.inf:
            excess = [(name, weight * self.units[name]) for name, weight in swap.bought_index]
            excess += [(name, -swap.rate * weight * self.units[name]) for name, weight in swap.sold_index]
            # As the user wrote it: the instrument's price against the limit times the other's.
            lead = abs(excess[0 if order.side == "buy" else -1][1])
            excess = [(name, weight / lead) for name, weight in excess]
        ends = [(weight * self.low[name], weight * self.high[name]) for name, weight in excess]
        least = sum(map(min, ends))
        most = sum(map(max, ends))
        noise = EXACT * sum(abs(end) for end, _ in ends)
        least, most = (0.0 if abs(end) <= noise else end for end in (least, most))
        size = order.size * (1 if order.by_value else self.units[order.legs[0][0].label]) / self.value_unit
        cap = 0.0 if least > 0 and Role.LIMITS in self.implied else cap / self.value_unit
        return Arc(order, swap, tuple(excess), least if excess else -1, most if excess else -1, size, cap)

    def ladders(self) -> dict[tuple[str, str], list[Arc]]:
        """The orders that can trade on each pair, in one direction, from the most generous limit down."""
        ladders = defaultdict(list)
        for arc in sorted(self.arcs.values(), key=lambda arc: (-arc.swap.rate, arc.order.id)):
            if arc.swap.pair and arc.possible:
                ladders[arc.swap.pair].append(arc)
        return dict(sorted(ladders.items()))

    def scaled_rate(self, arc: Arc) -> float:
        """The highest ratio of scaled prices at which a pair's order trades, within the bounds."""
        assert arc.swap.pair
        bought, sold = arc.swap.pair
        return min(arc.swap.rate * self.units[sold] / self.units[bought], self.high[bought] / self.low[sold])


def _merge(swaps: dict[str, Swap], gap: float) -> int:
    """Give nearby limits on a pair the strictest among them. No order can then trade past its own."""
    strictest: dict[tuple[str, str], float] = {}
    merged = 0
    for id, swap in sorted(swaps.items(), key=lambda item: item[1].rate):
        if swap.pair and swap.rate < math.inf:
            if swap.rate > strictest.get(swap.pair, -1) * (1 + gap):
                strictest[swap.pair] = swap.rate
            merged += swap.rate != strictest[swap.pair]
            swaps[id] = replace(swap, rate=strictest[swap.pair])
    return merged
