"""The welfare auction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import optdsl as od


@dataclass(frozen=True)
class Welfare(od.Mechanism):
    """The most that traders can gain, with each atom in balance. Without conditions it is one LP.

    Args:
        pricing: Replaces the book's term: "marginal", "uniform", "pay_as_bid" or "vcg".
        replications: Replication rules that are tried before the built-in ones.
        lot: Replaces the book's term: every fill is a whole multiple of this.
        replicate: If false, each instrument balances by itself, and nothing ties its price to another's.

    Raises:
        InputError: There are `replications`, but `replicate` is false.
    """

    pricing: str | None = None
    replications: Sequence[od.Replication] = ()
    lot: float | None = None
    replicate: bool = True

    name = "welfare"
    declares_terms = True

    def __post_init__(self) -> None:
        if not self.replicate:
            if self.replications:
                raise od.InputError("`replications` have no use with replicate=False")
            # Its prices break parity, so a saved result must not pass for the welfare auction's.
            self._set(replications=None, name=f"{self.name}_no_replication")

    def definition(self) -> od.Mechanism:
        balance = od.Balance(of="atoms") if self.replicate else od.Balance(of="instruments")
        return od.Mechanism(
            rules=[
                balance,
                od.ProRataTies(),
                od.Lots(),
                od.Ticks(),
                od.ArbitrageFree(on_request=True),
            ],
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
