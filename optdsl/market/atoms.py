"""A book in terms of atoms: every instrument that gets a price, and how each follows from the others.

An atom is an instrument that no replication rule takes apart. Every other price is a sum of the atoms' prices and cash.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from optdsl.market.book import Book
from optdsl.market.canonical import CASH, Piece, canonical
from optdsl.market.instruments import Asset, Cash, Instrument
from optdsl.market.listings import Listing
from optdsl.market.orders import Order
from optdsl.market.replication import Replication, Replicator, identity
from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, magnitude


@dataclass(frozen=True)
class Step:
    """How one price follows from others: `price = cash + Σ weight·price`, by the names of the legs."""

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
        """An order's limit as the l of `w·p ≤ l`, where w is `weights` and p the prices of the atoms."""
        signed = limit if order.sign > 0 else -limit
        if not self.cash and self.scale == 1:  # most are so, and fractions are slow
            return signed
        return (signed - self.cash) / self.scale


class Atoms:
    def __init__(self, book: Book, rules: Iterable[Replication] = ()) -> None:
        self.replicator = Replicator(rules)
        self.listings: dict[str, Listing] = dict(book.listings)
        """The book's instruments, and those that their replication passes through."""
        self.steps: dict[str, Step] = {}
        """The step of each instrument that is not an atom."""
        self._names: dict[object, str] = {}
        """By its identity, the first name of each instrument."""
        self._reduced: dict[object, Reduced] = {}

        for name in sorted(book.listings):
            instrument = book.listings[name].instrument
            self.replicator.replica(((instrument, 1),))  # refuses rules that never come to an end
            self._names.setdefault(identity(instrument), name)
        self._find_steps(sorted(book.listings))

        atoms = [name for name in self._names.values() if name not in self.steps]
        self.names = sorted(atoms, key=lambda name: repr(self.listings[name].instrument))
        """The atoms, in an order that depends on neither their names nor the book's order."""
        self._rank = {name: rank for rank, name in enumerate(self.names)}
        self._require_independent()

    def reduce(self, order: Order) -> Reduced:
        """An order as weights on the atoms, and cash."""
        key = (order.sign, order.legs)
        if key not in self._reduced:
            replica = self.replicator.replica(order.legs)
            amounts = {self._names[atom]: amount for atom, amount in replica.items() if not isinstance(atom, Cash)}
            scale = Fraction(sum(map(magnitude, amounts.values())) or 1)
            names = sorted(amounts, key=self._rank.__getitem__)
            weights = tuple((name, order.sign * amounts[name] / scale) for name in names)
            self._reduced[key] = Reduced(weights, scale, order.sign * replica.get(Cash(), 0))
        return self._reduced[key]

    def _find_steps(self, queue: list[str]) -> None:
        """The queue grows as the steps bring in new instruments."""
        for name in queue:
            listing = self.listings[name]
            instrument = listing.instrument
            if isinstance(instrument, Cash):
                self.steps[name] = Step(None, 1, ())
                continue

            first_name = self._names[identity(instrument)]
            if first_name != name:  # one instrument under two names has one price
                self.steps[name] = Step(None, 0, ((first_name, 1),))
                if self.listings[first_name].previous is None:
                    self.listings[first_name] = replace(self.listings[first_name], previous=listing.previous)
                continue

            step = self.replicator.step(instrument)
            if step is not None:
                rule, legs = step
                cash = sum(weight for leg, weight in legs if isinstance(leg, Cash))
                named = tuple((self._name(leg, queue), weight) for leg, weight in legs if not isinstance(leg, Cash))
                self.steps[name] = Step(rule, cash, named)

    def _name(self, instrument: Instrument, queue: list[str]) -> str:
        """The name of an instrument. A new one is listed, and joins the queue."""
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
        pivots: dict[Piece, _Row] = {}
        for name in self.names:
            atom = self.listings[name].instrument
            if isinstance(atom, Asset):
                continue
            pieces = canonical(((atom, 1),))
            payoff = {piece: Fraction(weight) for piece, weight in pieces.items() if piece != CASH}
            row = _eliminated(_Row(payoff, {name}), pivots)
            if not row.payoff:
                others = ", ".join(sorted(row.atoms - {name})) or "cash"
                raise InputError(
                    f"the atoms are not independent: {name} can be made from {others}; give it a replication"
                )
            first_piece = next(iter(row.payoff))
            pivots[first_piece] = row


class _Row(NamedTuple):
    """A payoff, but for its cash, and the atoms that it is a sum of."""

    payoff: dict[Piece, Fraction]
    atoms: set[str]


def _eliminated(row: _Row, pivots: dict[Piece, _Row]) -> _Row:
    """What is left of a row once it has none of the pieces that have a pivot."""
    while True:
        shared = [piece for piece in row.payoff if piece in pivots]
        if not shared:
            return row
        pivot_piece = shared[0]
        pivot = pivots[pivot_piece]
        factor = row.payoff[pivot_piece] / pivot.payoff[pivot_piece]

        difference = dict(row.payoff)
        for piece, weight in pivot.payoff.items():
            difference[piece] = difference.get(piece, 0) - factor * weight
        payoff = {piece: weight for piece, weight in difference.items() if weight}
        row = _Row(payoff, row.atoms | pivot.atoms)
