"""The staged auction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import optdsl as od


@dataclass(frozen=True)
class StagedAuction(od.Mechanism):
    """One price for each atom, at which multi-leg orders and products clear together.

    `replications` are tried before the built-in rules. `epsilon`, `lot`, `tick` and `arbitrage_free` replace the
    book's terms.
    """

    formulation: str = "default"
    replications: Sequence[od.Replication] = ()
    epsilon: float | None = None
    lot: float | None = None
    tick: float | None = None
    arbitrage_free: bool | None = None

    name = "auction"
    formulations = ("default", "paper")
    uniform_prices = True

    def definition(self) -> od.Mechanism:
        quick = self.formulation == "default"
        return od.Mechanism(
            rules=[
                od.Balance(of="atoms"),
                od.LimitPrice(self.formulation).named("in_the_money"),
                od.Priority(),
                od.ProRata(),
                od.Lots(),
                od.Ticks(),
                od.ArbitrageFree(on_request=True),
            ],
            stages=[od.MostVolume(), od.LeastSurplus(), od.MostPremium(), od.NearestPrices()],
            pricing=od.Uniform(),
            cuts=[od.ValueCut(), od.NoClash()] if quick else [],
            searches=[od.Pooling(), od.Boxes(), od.Equilibrium()] if quick else [od.Equilibrium()],
        )

    def prepare(self, book: od.Book) -> od.Book:
        return book.copy(epsilon=self.epsilon, lot=self.lot, tick=self.tick, arbitrage_free=self.arbitrage_free)
