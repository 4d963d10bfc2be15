"""A batch in the model's own units, in which tokens that are 10^18 apart look alike."""

from __future__ import annotations

import copy
import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.market.roles import Role
from optdsl.market.swaps.price_ranges import AssetRanges
from optdsl.market.swaps.spans import Bounds
from optdsl.market.swaps.swap import Shares, Swap, swap_of
from optdsl.util.numbers import Number
from optdsl.util.tolerances import EXACT

_CAP_ROUNDS = 3
"""A lower cap on one order may lower those of the orders that it trades with. This many steps of that are followed."""
_CAP_MARGIN = 1.001
"""A cap stays just clear of what the rules allow, so that it is they that bind."""

_Holdings = dict[str | None, dict[str, float]]
"""By account, the value of each asset that it holds."""


@dataclass(frozen=True)
class Arc:
    """An order, in scaled prices and values."""

    order: Order
    swap: Swap
    excess: Shares
    """The limit is met when this sum over prices is at most 0. It is empty for an order with no limit."""
    least_excess: float
    most_excess: float
    """The ends of that sum within the bounds on the prices. Both are −1 for an order with no limit."""
    size: float
    """The value offered is this times the instrument's price; for an order by value, this alone."""
    most: float
    """The most value that it can trade."""

    @property
    def instrument(self) -> str | None:
        """The asset in whose units its size is given; `None` for an order by value."""
        if self.order.by_value:
            return None
        asset, _ = self.order.legs[0]
        return asset.label

    @property
    def possible(self) -> bool:
        """Whether it can trade at any prices within the bounds."""
        return self.least_excess <= 0 and self.most > 0


def _unit(size: float) -> float:
    """1 for an everyday size, and otherwise the power of ten nearest to it."""
    if 1e-3 <= size <= 1e6:
        return 1.0
    return float(f"1e{round(math.log10(size))}")


class Layout:
    """The orders of a batch as arcs, with a unit for each price and one for value.

    `implied` has the roles that are sure to hold. Only by those may balance, limits or funds cap an order.
    """

    def __init__(self, book: Book, implied: Set[Role], ranges: AssetRanges | None = None) -> None:
        self.book = book
        self.implied = implied
        self.names = list(book.listings)
        self.ranges = ranges or AssetRanges(book)
        self.bounds = self.ranges.bounds
        self.units = {name: _unit(math.sqrt(low * high)) for name, (low, high) in self.bounds.items()}
        """For each asset, the price that is 1 in the model."""
        self._swaps = {id: swap_of(order, book) for id, order in book.orders.items()}
        self.merged = 0
        """How many limits were merged into stricter ones."""

        caps = self._caps()
        positive_caps = [cap for cap in caps.values() if cap > 0]
        self.value_unit = _unit(statistics.median_low(positive_caps or [1.0]))
        """The value that is 1 in the model."""
        self._lay_out(caps)

    def _lay_out(self, caps: dict[str, float]) -> None:
        self.low = {name: low / self.units[name] for name, (low, _) in self.bounds.items()}
        self.high = {name: high / self.units[name] for name, (_, high) in self.bounds.items()}
        self.arcs = {id: self._arc(order, self._swaps[id], caps[id]) for id, order in self.book.orders.items()}

    def merge_limits(self, gap: float) -> None:
        """Give limits within this fraction of each other the strictest among them. No order's cap rises by it."""
        if not self.merged:
            self._swaps = dict(self._swaps)  # another layout may share them
            self.merged = _merge_rates(self._swaps, gap)
            self._lay_out(self._caps())

    def within(self, bounds: Bounds, implied: Set[Role]) -> Layout:
        """The same units, with other bounds and premises."""
        twin = copy.copy(self)
        twin.bounds = bounds
        twin.implied = implied
        twin._lay_out(twin._caps())
        return twin

    def only(self, ids: Sequence[str], names: Sequence[str]) -> Layout:
        """The same, with only these orders and assets."""
        twin = copy.copy(self)
        twin.arcs = {id: self.arcs[id] for id in ids}
        twin.names = list(names)
        return twin

    def __deepcopy__(self, memo: object) -> Layout:
        return self

    def _caps(self) -> dict[str, float]:
        """The most value that each order can trade. An amount of 2^128 must not become a coefficient."""
        highest = {name: high for name, (_, high) in self.bounds.items()}
        caps = _values_offered(self.book, highest)
        worth = None
        if Role.FUNDS in self.implied and self.book.balances is not None:
            worth = _holdings(self.book, self.book.balances, highest)

        for _ in range(_CAP_ROUNDS):
            allowed = dict.fromkeys(caps, math.inf)
            if Role.BALANCE in self.implied:
                self._lower_by_balance(allowed, caps)
            if worth is not None:
                self._lower_by_funds(allowed, caps, worth)
            for id, most in allowed.items():
                # A cap that only just binds would gain nothing, and would blur the order's own size.
                if most <= caps[id] / 2:
                    caps[id] = most * _CAP_MARGIN
        return caps

    def _lower_by_balance(self, allowed: dict[str, float], caps: dict[str, float]) -> None:
        """An order buys no more of an asset than all can sell, and sells no more than all can buy."""
        supply: dict[str, float] = defaultdict(float)
        demand: dict[str, float] = defaultdict(float)
        for id, swap in self._swaps.items():
            for name, share in swap.sold:
                supply[name] += share * caps[id]
            for name, share in swap.bought:
                demand[name] += share * caps[id]
        if self.book.terms.fee:  # fees are collected in the reference asset, so any amount of it can be sold
            demand[self.ranges.reference] = math.inf

        for id, swap in self._swaps.items():
            for name, share in swap.bought:
                allowed[id] = min(allowed[id], supply[name] / share)
            for name, share in swap.sold:
                allowed[id] = min(allowed[id], demand[name] / share)

    def _lower_by_funds(self, allowed: dict[str, float], caps: dict[str, float], worth: _Holdings) -> None:
        """An order sells no more than its account holds and can buy."""
        orders = self.book.orders
        fee = self.book.terms.fee
        incoming: dict[tuple[str | None, str], float] = defaultdict(float)
        for id, swap in self._swaps.items():
            for name, share in swap.bought:
                incoming[orders[id].account, name] += share * caps[id]

        for id, swap in self._swaps.items():
            account = orders[id].account
            held = worth[account]
            for name, share in swap.sold:
                allowed[id] = min(allowed[id], (held.get(name, 0) + incoming[account, name]) / share)
            if fee:  # every trade costs its account the fee
                allowed[id] = min(allowed[id], sum(held.values()) / fee)

    def _arc(self, order: Order, swap: Swap, cap: float) -> Arc:
        size = order.size
        if not order.by_value:
            asset, _ = order.legs[0]
            size *= self.units[asset.label]
        size /= self.value_unit
        cap /= self.value_unit
        if swap.rate == math.inf:
            return Arc(order, swap, (), -1, -1, size, cap)

        excess = self._excess(order, swap)
        ends = [(weight * self.low[name], weight * self.high[name]) for name, weight in excess]
        least = sum(map(min, ends))
        most = sum(map(max, ends))
        noise = EXACT * sum(abs(at_low) for at_low, _ in ends)
        if abs(least) <= noise:
            least = 0.0
        if abs(most) <= noise:
            most = 0.0
        if least > 0 and Role.LIMITS in self.implied:
            cap = 0.0
        return Arc(order, swap, excess, least, most, size, cap)

    def _excess(self, order: Order, swap: Swap) -> Shares:
        terms = [(name, weight * self.units[name]) for name, weight in swap.bought_index]
        terms += [(name, -swap.rate * weight * self.units[name]) for name, weight in swap.sold_index]
        # As the user wrote it: the instrument's price against the limit times the other's.
        _, lead = terms[0] if order.side == "buy" else terms[-1]
        return tuple([(name, weight / abs(lead)) for name, weight in terms])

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
        by_limit = arc.swap.rate * self.units[sold] / self.units[bought]
        by_bounds = self.high[bought] / self.low[sold]
        return min(by_limit, by_bounds)


def _values_offered(book: Book, prices: Mapping[str, float]) -> dict[str, float]:
    """The value of each order's whole size, at these prices."""
    values = {}
    for id, order in book.orders.items():
        if order.by_value:
            values[id] = order.size
        else:
            asset, _ = order.legs[0]
            values[id] = order.size * prices[asset.label]
    return values


def _holdings(book: Book, balances: Mapping[str, Mapping[str, Number]], prices: Mapping[str, float]) -> _Holdings:
    """What each account that has an order holds, at these prices."""
    worth = {}
    for account in {order.account for order in book.orders.values()}:
        held = balances.get(account or "", {})
        worth[account] = {name: float(units) * prices.get(name, 0) for name, units in held.items()}
    return worth


def _merge_rates(swaps: dict[str, Swap], gap: float) -> int:
    """Give nearby limits on a pair the strictest among them, so that none is passed. Return how many changed."""
    strictest: dict[tuple[str, str], float] = {}
    merged = 0
    for id in sorted(swaps, key=lambda id: swaps[id].rate):
        swap = swaps[id]
        pair = swap.pair
        if not pair or swap.rate == math.inf:
            continue
        if pair not in strictest or swap.rate > strictest[pair] * (1 + gap):
            strictest[pair] = swap.rate
        elif swap.rate != strictest[pair]:
            swaps[id] = replace(swap, rate=strictest[pair])
            merged += 1
    return merged
