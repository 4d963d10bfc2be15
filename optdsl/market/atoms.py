"""A book in terms of atoms: every instrument that gets a price, and how each follows from the others."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from optdsl.market.book import Book, Listing
from optdsl.market.canonical import CASH, Piece, canonical
from optdsl.market.instruments import Asset, Cash, Instrument
from optdsl.market.orders import Order
from optdsl.market.replication import Replication, Replicator, identity
from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, size


@dataclass(frozen=True)
class Step:
    """`price = cash + Σ weight·price`, by the names of the legs."""

    rule: Replication | None
    cash: Exact
    legs: tuple[tuple[str, Exact], ...]


@dataclass(frozen=True)
class Reduced:
    """What one unit of an order gives its owner: `scale` times `weights`, whose sizes add up to 1, and cash."""

    weights: tuple[tuple[str, Fraction], ...]
    scale: Fraction
    cash: Exact

    @cached_property
    def amounts(self) -> list[tuple[str, float]]:
        """The units of each atom in one unit of the order."""
        return [(name, float(weight * self.scale)) for name, weight in self.weights]

    def limit(self, order: Order, limit: Exact) -> Exact:
        """The l of `w·p ≤ l`."""
        signed = limit if order.sign > 0 else -limit
        if not self.cash and self.scale == 1:  # most are so, and fractions are slow
            return signed
        return (signed - self.cash) / self.scale


class Atoms:
    def __init__(self, book: Book, rules: Iterable[Replication] = ()) -> None:
        self.replicator = Replicator(rules)
        self.listings: dict[str, Listing] = dict(book.listings)
        self.steps: dict[str, Step] = {}
        self._names: dict[object, str] = {}
        self._reduced: dict[object, Reduced] = {}
        for name in sorted(book.listings):
            self.replicator.replica(((instrument := book.listings[name].instrument, 1),))
            self._names.setdefault(identity(instrument), name)
        atoms = []
        queue = sorted(book.listings)
        for name in queue:
            instrument = (listing := self.listings[name]).instrument
            if isinstance(instrument, Cash):
                self.steps[name] = Step(None, 1, ())
            elif (first := self._names[identity(instrument)]) != name:
                self.steps[name] = Step(None, 0, ((first, 1),))
                if self.listings[first].previous is None:
                    self.listings[first] = replace(self.listings[first], previous=listing.previous)
            elif (step := self.replicator.step(instrument)) is None:
                atoms.append(name)
            else:
                legs = tuple((self._name(leg, queue), weight) for leg, weight in step[1] if not isinstance(leg, Cash))
                self.steps[name] = Step(step[0], sum(w for leg, w in step[1] if isinstance(leg, Cash)), legs)
        self.names = sorted(atoms, key=lambda name: repr(self.listings[name].instrument))
        """The atoms, in an order that depends on neither their names nor the book's order."""
        self._rank = {name: k for k, name in enumerate(self.names)}
        self._require_independent()

    def _name(self, instrument: Instrument, queue: list[str]) -> str:
        key = identity(instrument)
        if key not in self._names:
            name = instrument.label
            while name in self.listings:
                name += "'"
            self._names[key] = name
            self.listings[name] = Listing(instrument)
            queue.append(name)
        return self._names[key]

    def _require_independent(self) -> None:
        """Gaussian elimination on the payoffs. A spot asset is delivered, so it is no forward on itself."""
        pivots: dict[Piece, tuple[dict[Piece, Fraction], set[str]]] = {}
        for name in self.names:
            atom = self.listings[name].instrument
            if isinstance(atom, Asset):
                continue
            rest = {p: Fraction(w) for p, w in canonical(((atom, 1),)).items() if p != CASH}
            sources = {name}
            while (piece := next((p for p in rest if p in pivots), None)) is not None:
                row = pivots[piece][0]
                factor = rest[piece] / pivots[piece][0][piece]
                rest = {p: w for p in {**rest, **row} if (w := rest.get(p, 0) - factor * row.get(p, 0))}
                sources |= pivots[piece][1]
            if not rest:
                others = ", ".join(sorted(sources - {name})) or "cash"
                raise InputError(
                    f"the atoms are not independent: {name} can be made from {others}; give it a replication"
                )
            pivots[next(iter(rest))] = rest, sources

    def reduce(self, order: Order) -> Reduced:
        key = (order.sign, order.legs)
        if key not in self._reduced:
            replica = self.replicator.replica(order.legs)
            weights = {self._names[atom]: w for atom, w in replica.items() if not isinstance(atom, Cash)}
            scale = Fraction(sum(map(size, weights.values())) or 1)
            unit = tuple(
                (name, order.sign * weights[name] / scale) for name in sorted(weights, key=self._rank.__getitem__)
            )
            self._reduced[key] = Reduced(unit, scale, order.sign * replica.get(Cash(), 0))
        return self._reduced[key]
