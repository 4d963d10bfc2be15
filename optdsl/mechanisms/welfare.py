"""The welfare auction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import optdsl as od


@dataclass(frozen=True)
class Welfare(od.Mechanism):
    """The most that traders can gain, with each atom in balance. Without conditions it is one LP.

    `pricing` and `lot` replace the book's terms, and `replications` are tried before the built-in rules.
    """

    pricing: str | None = None
    replications: Sequence[od.Replication] = ()
    lot: float | None = None

    name = "welfare"

    def definition(self) -> od.Mechanism:
        return od.Mechanism(
            rules=[od.Balance(of="atoms"), od.ProRataTies(), od.Lots(), od.Ticks(), od.ArbitrageFree(on_request=True)],
            stages=[od.MarketOrdersFirst(), od.MostWelfare(), od.MostVolume()],
            pricing=od.Marginal(),
            cuts=[od.Duality()],
            searches=[od.Pooling()],
        )

    def prepare(self, book: od.Book) -> od.Book:
        book = book.copy(pricing=self.pricing, lot=self.lot)
        if book.terms.epsilon:  # so that an auction's book can be cleared as it is
            note = "Epsilon has no part in this mechanism: an order exactly at its limit may be left out."
            book.terms = replace(book.terms, epsilon=None)
            book.origin = replace(book.origin, notes=(*book.origin.notes, note))
        return book
