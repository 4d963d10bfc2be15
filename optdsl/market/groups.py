"""A book's orders by what they are made of: groups of one direction, and in each the intervals of one limit."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from optdsl.market.atoms import Atoms, Reduced
from optdsl.market.book import Book
from optdsl.market.instruments import spell
from optdsl.market.orders import Order
from optdsl.market.replication import Replication
from optdsl.util.numbers import Exact, Number, exact, size

_Weights = tuple[tuple[str, Fraction], ...]
_Ladder = dict[Exact | None, list["Member"]]


class Member(NamedTuple):
    order: Order
    scale: float
    """Units of the group in one unit of the order."""
    cap: float
    """The order's quantity, less any part of a lot."""


@dataclass(frozen=True)
class Interval:
    """The orders of one group that share a limit."""

    key: tuple[str, str]
    limit: float
    """The l of `w·p ≤ l`. For market orders it is infinite."""
    members: tuple[Member, ...]

    @property
    def market(self) -> bool:
        return self.limit == math.inf

    @cached_property
    def size(self) -> float:
        return math.fsum(member.scale * member.cap for member in self.members)

    @cached_property
    def volume(self) -> float:
        return math.fsum(member.order.volume * member.order.size for member in self.members)


@dataclass(frozen=True)
class Group:
    """Orders with the same weights w, from the highest limit down. An order with a condition is a group of its own."""

    name: str
    weights: tuple[tuple[str, float], ...]
    intervals: tuple[Interval, ...]
    conditional: bool


class Basis:
    """What the orders are weights on: atoms if there are `replications`, and otherwise the instruments themselves."""

    def __init__(
        self, book: Book, replications: Iterable[Replication] | None = None, stands_for: Basis | None = None
    ) -> None:
        self.stands_for = stands_for
        """If the book is a shortlist, the basis of the whole."""
        self.book = book
        self.replications = None if replications is None else tuple(replications)
        self.atoms = None if self.replications is None else Atoms(book, self.replications)
        self.listings = self.atoms.listings if self.atoms else book.listings
        self.names = self.atoms.names if self.atoms else list(book.listings)
        self._reduced: dict[object, Reduced] = {}
        self._alike: dict[object, tuple[Order, Reduced]] = {}
        self._by_id: dict[str, tuple[Order, Reduced]] = {}

    def __deepcopy__(self, memo: object) -> Basis:
        return self

    def reduce(self, order: Order) -> Reduced:
        seen = self._by_id.get(order.id)
        if seen is not None and seen[0] is order:
            return seen[1]
        # Hashing an order's legs is slow, and the same instruments are in many orders.
        key = (order.side, order.by_value, *[(id(leg), weight) for leg, weight in order.legs + order.against])
        if key not in self._alike:
            self._alike[key] = order, self._reduce(order)  # the order keeps its legs' ids in use
        reduced = self._alike[key][1]
        self._by_id[order.id] = order, reduced
        return reduced

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_alike": {}, "_by_id": {}}

    def _reduce(self, order: Order) -> Reduced:
        if self.atoms:
            return self.atoms.reduce(order)
        key = (order.sign, order.legs, order.against, order.by_value)
        if key not in self._reduced:
            legs = [(leg.label, weight) for leg, weight in order.legs]
            if order.against:  # its price is a ratio, so it is like only the orders on the same pair
                legs = [(order.what + " by value" * order.by_value, 1)]
            scale = Fraction(sum(size(weight) for _, weight in legs))
            self._reduced[key] = Reduced(tuple((name, order.sign * w / scale) for name, w in sorted(legs)), scale, 0)
        return self._reduced[key]

    @cached_property
    def groups(self) -> list[Group]:
        book = self.book
        lot = self.book.terms.lot and exact(self.book.terms.lot)
        alone = book.conditioned_ids()
        # Exact arithmetic is slow, so orders that are alike as written are gathered first.
        alike: dict[tuple[int, str], tuple[Reduced, dict[Number | None, list[Order]]]] = {}
        for order in book.orders.values():
            if order.quantity:
                key = id(reduced := self.reduce(order)), order.id if order.id in alone else ""
                alike.setdefault(key, (reduced, defaultdict(list)))[1][order.limit].append(order)
        ladders: dict[tuple[_Weights, str], _Ladder] = defaultdict(lambda: defaultdict(list))
        for (_, own), (reduced, by_limit) in alike.items():
            ladder = ladders[reduced.weights, own]
            scale = float(reduced.scale)
            for limit, orders in by_limit.items():
                ladder[None if limit is None else reduced.limit(orders[0], exact(limit))] += (
                    Member(o, scale, float(exact(o.quantity) // lot * lot) if lot else o.size) for o in orders
                )
        groups = []
        spelt: Counter[str] = Counter()
        for weights, own in sorted(ladders):
            name = f"order {own}" if own else _direction(weights)
            spelt[name] += 1
            if spelt[name] > 1:  # an instrument may be named like a spread
                name += f" ({spelt[name]})"
            groups.append(_group(name, weights, bool(own), ladders[weights, own]))
        return groups

    @cached_property
    def markets(self) -> dict[str, list[Group]]:
        """The groups that share atoms, directly or through others, under the first of their atoms."""
        groups = [group for group in self.groups if group.weights]
        leads = {name: name for group in groups for name, _ in group.weights}

        def lead_of(name: str) -> str:
            while leads[name] != name:
                name = leads[name]
            return name

        for group in groups:
            linked = [lead_of(name) for name, _ in group.weights]
            leads.update(dict.fromkeys(linked, min(linked)))
        markets = defaultdict(list)
        for group in groups:
            markets[lead_of(group.weights[0][0])].append(group)
        return dict(markets)

    @property
    def divisible(self) -> list[Group]:
        """The groups whose orders can fill by any amount, whatever the others do."""
        if self.book.terms.lot:
            return []
        return [group for group in self.groups if not group.conditional]

    @property
    def intervals(self) -> list[Interval]:
        return [interval for group in self.groups for interval in group.intervals]


def _direction(weights: _Weights) -> str:
    """What orders with these weights do, such as `buy DE less FR`."""
    lead = min((abs(weight) for _, weight in weights), default=1)
    side = "sell" if weights and weights[0][1] < 0 else "buy"
    sign = 1 if side == "buy" else -1
    legs = spell((atom, sign * weight / lead) for atom, weight in weights)
    return f"{side} {legs.replace('-', ' less ') or 'cash'}"


def _group(name: str, weights: _Weights, conditional: bool, ladder: _Ladder) -> Group:
    intervals = []
    for limit, members in ladder.items():
        members.sort(key=lambda member: member.order.id)
        intervals.append(
            Interval((name, members[0].order.id), math.inf if limit is None else float(limit), (*members,))
        )
    intervals.sort(key=lambda interval: -interval.limit)
    return Group(name, tuple((atom, float(w)) for atom, w in weights), tuple(intervals), conditional)
