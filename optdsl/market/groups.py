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
from optdsl.util.numbers import Exact, Number, exact, magnitude

_Weights = tuple[tuple[str, Fraction], ...]
_Ladder = dict[Exact | None, list["Member"]]
"""The members of a group by limit. Market orders are under `None`."""
_ByLimit = dict[Number | None, list[Order]]
_SHARED = ""
"""Where a key has the id of an order that stands alone, this is for the orders that may share a group."""


class Member(NamedTuple):
    """An order in its group."""

    order: Order
    scale: float
    """Units of the group in one unit of the order."""
    cap: float
    """The order's quantity, less any part of a lot."""


@dataclass(frozen=True)
class Interval:
    """The orders of one group that share a limit."""

    key: tuple[str, str]
    """The name of its group, and the id of its first order."""
    limit: float
    """The l of `w·p ≤ l`. For market orders it is infinite."""
    members: tuple[Member, ...]

    @property
    def market(self) -> bool:
        return self.limit == math.inf

    @cached_property
    def size(self) -> float:
        """The most units of the group that its orders can fill."""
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
        self.replications: tuple[Replication, ...] | None = None
        self.atoms: Atoms | None = None
        self.listings = book.listings
        self.names = list(book.listings)
        if replications is not None:
            self.replications = tuple(replications)
            self.atoms = Atoms(book, self.replications)
            self.listings = self.atoms.listings
            self.names = self.atoms.names

        # What `reduce` has found: by the value of the legs, by their addresses, and by the order's id.
        self._reduced: dict[object, Reduced] = {}
        self._alike: dict[object, tuple[Order, Reduced]] = {}
        self._by_id: dict[str, tuple[Order, Reduced]] = {}

    def __deepcopy__(self, memo: object) -> Basis:
        return self

    def __getstate__(self) -> dict[str, object]:
        """The addresses of objects mean nothing in another process."""
        return {**self.__dict__, "_alike": {}, "_by_id": {}}

    def reduce(self, order: Order) -> Reduced:
        """An order as weights on the basis. Orders on the same legs and side get the same object."""
        seen = self._by_id.get(order.id)
        if seen is not None:
            seen_order, reduced = seen
            if seen_order is order:
                return reduced

        # Hashing an order's legs is slow, and the same instruments are in many orders.
        key = (order.side, order.by_value, *[(id(leg), weight) for leg, weight in order.legs + order.against])
        if key not in self._alike:
            self._alike[key] = order, self._reduce(order)  # the order keeps its legs' addresses in use
        _, reduced = self._alike[key]
        self._by_id[order.id] = order, reduced
        return reduced

    def _reduce(self, order: Order) -> Reduced:
        if self.atoms:
            return self.atoms.reduce(order)
        key = (order.sign, order.legs, order.against, order.by_value)
        if key not in self._reduced:
            legs = [(leg.label, weight) for leg, weight in order.legs]
            if order.against:  # its price is a ratio, so it is like only the orders on the same pair
                pair = f"{order.what} by value" if order.by_value else order.what
                legs = [(pair, 1)]
            scale = Fraction(sum(magnitude(weight) for _, weight in legs))
            weights = tuple((name, order.sign * weight / scale) for name, weight in sorted(legs))
            self._reduced[key] = Reduced(weights, scale, 0)
        return self._reduced[key]

    @cached_property
    def groups(self) -> list[Group]:
        """Every order with a quantity is in one. They are sorted by their weights."""
        ladders = self._ladders()
        groups = []
        seen: Counter[str] = Counter()
        for weights, lone_id in sorted(ladders):
            is_conditional = lone_id != _SHARED
            name = f"order {lone_id}" if is_conditional else _direction(weights)
            seen[name] += 1
            if seen[name] > 1:  # an instrument may be named like a spread
                name += f" ({seen[name]})"
            groups.append(_group(name, weights, is_conditional, ladders[weights, lone_id]))
        return groups

    def _ladders(self) -> dict[tuple[_Weights, str], _Ladder]:
        """The members of each group, by its weights and the id of an order that stands alone."""
        lot = exact(self.book.terms.lot or 0)
        ladders: dict[tuple[_Weights, str], _Ladder] = defaultdict(lambda: defaultdict(list))
        for (_, lone_id), (reduced, by_limit) in self._alike_as_written().items():
            ladder = ladders[reduced.weights, lone_id]
            scale = float(reduced.scale)
            for written, orders in by_limit.items():
                limit = None
                if written is not None:
                    limit = reduced.limit(orders[0], exact(written))
                members = ladder[limit]
                for order in orders:
                    cap = float(exact(order.quantity) // lot * lot) if lot else order.size
                    members.append(Member(order, scale, cap))
        return ladders

    def _alike_as_written(self) -> dict[tuple[int, str], tuple[Reduced, _ByLimit]]:
        """Exact arithmetic is slow, so orders with the same legs, side and limit are gathered before it is done."""
        conditioned = self.book.conditioned_ids()
        alike: dict[tuple[int, str], tuple[Reduced, _ByLimit]] = {}
        for order in self.book.orders.values():
            if not order.quantity:
                continue
            reduced = self.reduce(order)
            lone_id = order.id if order.id in conditioned else _SHARED
            key = (id(reduced), lone_id)
            if key not in alike:
                alike[key] = reduced, defaultdict(list)
            _, by_limit = alike[key]
            by_limit[order.limit].append(order)
        return alike

    @cached_property
    def markets(self) -> dict[str, list[Group]]:
        """The groups that share atoms, directly or through others, under the first of their atoms."""
        groups = [group for group in self.groups if group.weights]
        # Each atom points to an earlier one of its market, or to itself if it is the first.
        earlier: dict[str, str] = {}
        for group in groups:
            for name, _ in group.weights:
                earlier[name] = name

        def first_in_market(name: str) -> str:
            while earlier[name] != name:
                name = earlier[name]
            return name

        for group in groups:
            linked = [first_in_market(name) for name, _ in group.weights]
            earlier.update(dict.fromkeys(linked, min(linked)))

        markets = defaultdict(list)
        for group in groups:
            name, _ = group.weights[0]
            markets[first_in_market(name)].append(group)
        return dict(markets)

    @property
    def divisible(self) -> list[Group]:
        """The groups whose orders can fill by any amount, whatever the others do."""
        if self.book.terms.lot:
            return []
        return [group for group in self.groups if not group.conditional]

    @property
    def intervals(self) -> list[Interval]:
        intervals: list[Interval] = []
        for group in self.groups:
            intervals += group.intervals
        return intervals


def _direction(weights: _Weights) -> str:
    """What orders with these weights do, such as `buy DE less FR`."""
    if not weights:
        return "buy cash"
    _, lead = weights[0]
    unit = min(abs(weight) for _, weight in weights)
    side = "buy"
    if lead < 0:
        side = "sell"
        unit = -unit
    legs = spell((atom, weight / unit) for atom, weight in weights)
    return f"{side} {legs.replace('-', ' less ')}"


def _group(name: str, weights: _Weights, conditional: bool, ladder: _Ladder) -> Group:
    intervals = []
    for exact_limit, members in ladder.items():
        members.sort(key=lambda member: member.order.id)
        key = (name, members[0].order.id)
        limit = math.inf if exact_limit is None else float(exact_limit)
        intervals.append(Interval(key, limit, (*members,)))
    intervals.sort(key=lambda interval: -interval.limit)
    float_weights = tuple((atom, float(weight)) for atom, weight in weights)
    return Group(name, float_weights, tuple(intervals), conditional)
