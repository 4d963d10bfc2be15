"""A book as the auction sees it: bounded prices, and groups of intervals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from optdsl.base.numbers import exact
from optdsl.market.atoms import Atoms
from optdsl.market.book import Book
from optdsl.market.instruments import spell
from optdsl.market.orders import Order
from optdsl.market.replication import Replication
from optdsl.mechanisms.auction.ranges import bounded, default_epsilon, finest_step, price_scales


@dataclass(frozen=True)
class Member:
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
    """For market orders, the most that the group can cost."""
    market: bool
    members: tuple[Member, ...]

    @property
    def size(self) -> float:
        return sum(member.scale * member.cap for member in self.members)

    @property
    def volume(self) -> float:
        return sum(member.order.volume * member.order.size for member in self.members)


@dataclass(frozen=True)
class Group:
    """Orders with the same weights w, from the highest limit down. `w·p` lies between `low` and `high`."""

    name: str
    weights: tuple[tuple[str, float], ...]
    intervals: tuple[Interval, ...]
    low: float
    high: float
    epsilon: float


class Layout:
    def __init__(self, book: Book, replications: Iterable[Replication] = ()) -> None:
        self.atoms = atoms = Atoms(book, replications)
        alone = {order.id for _, _, orders in book.all_conditions() for order in orders}
        ladders: dict[Any, dict[Fraction | None, list[Order]]] = defaultdict(lambda: defaultdict(list))
        for order in sorted(book.orders.values(), key=lambda order: order.id):
            if order.quantity:
                reduced = atoms.reduce(order)
                limit = None if order.limit is None else reduced.limit(order, exact(order.limit))
                ladders[reduced.weights, order.id if order.id in alone else ""][limit].append(order)
        limits = [(weights, limit) for (weights, _), ladder in ladders.items() for limit in ladder if limit is not None]
        self._scales, self._step = price_scales(atoms, limits), finest_step(book, atoms)
        self.listings, self.assumed = bounded(atoms, limits, self._scales)
        self.groups = [self._group(weights, own, ladders[weights, own], book) for weights, own in sorted(ladders)]
        self.epsilon = min((g.epsilon for g in self.groups if g.weights), default=float(book.terms.epsilon or 1e-4))
        """The least of the groups' own, which differ only if the book gives none."""
        self.intervals = [interval for group in self.groups for interval in group.intervals]

    def __deepcopy__(self, memo: Any) -> Layout:
        return self

    def _group(self, weights: Any, own: str, ladder: dict[Fraction | None, list[Order]], book: Book) -> Group:
        lead = min((abs(w) for _, w in weights), default=1)
        flipped = bool(weights) and weights[0][1] < 0
        legs = spell((atom, (-w if flipped else w) / lead) for atom, w in weights).replace("-", " less ") or "cash"
        name = f"order {own}" if own else f"{'sell' if flipped else 'buy'} {legs}"
        ends = [[float(w) * x for x in (self.listings[a].low, self.listings[a].high)] for a, w in weights]  # type: ignore[operator]
        low, high = sum(map(min, ends)), sum(map(max, ends))
        limits = sorted((limit for limit in ladder if limit is not None), reverse=True)
        lot, intervals = book.terms.lot and exact(book.terms.lot), []
        for limit in [None] * (None in ladder) + limits:
            members = tuple(
                Member(o, float(self.atoms.reduce(o).scale), float(exact(o.quantity) // lot * lot) if lot else o.size)
                for o in ladder[limit]
            )
            value = float(max([high, *limits[:1]]) if limit is None else limit)
            intervals.append(Interval((name, members[0].order.id), value, limit is None, members))
        scale = min(sum(abs(float(w)) * self._scales[atom] for atom, w in weights), max(-low, high)) or 1.0
        epsilon = float(book.terms.epsilon or default_epsilon(self._step, scale))
        return Group(name, tuple((atom, float(w)) for atom, w in weights), tuple(intervals), low, high, epsilon)
