"""The staged auction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import optdsl as od


@dataclass(frozen=True)
class StagedAuction(od.Mechanism):
    """One price for each atom, at which multi-leg orders and products clear together.

    Args:
        formulation: "default" or "paper".
        replications: Replication rules that are tried before the built-in ones.
        epsilon: Replaces the book's term: how far out of the money an excluded order must be.
        lot: Replaces the book's term: every fill is a whole multiple of this.
        tick: Replaces the book's term: every atom's price is a whole multiple of this.
        arbitrage_free: Replaces the book's term: whether prices must leave no arbitrage across strikes.
        replicate: If false, each instrument balances by itself, and nothing ties its price to another's.

    Raises:
        InputError: There are `replications`, but `replicate` is false.
    """

    formulation: str = "default"
    replications: Sequence[od.Replication] = ()
    epsilon: float | None = None
    lot: float | None = None
    tick: float | None = None
    arbitrage_free: bool | None = None
    replicate: bool = True

    name = "auction"
    declares_terms = True
    formulations = ("default", "paper")
    uniform_prices = True

    def __post_init__(self) -> None:
        if not self.replicate:
            if self.replications:
                raise od.InputError("`replications` have no use with replicate=False")
            # Its prices break parity, so a saved result must not pass for the auction's.
            self._set(replications=None, name=f"{self.name}_no_replication")

    def definition(self) -> od.Mechanism:
        balance = od.Balance(of="atoms") if self.replicate else od.Balance(of="instruments")
        cuts: list[od.Cut] = []
        searches: list[od.Search] = [od.Equilibrium()]
        if self.formulation == "default":
            cuts = [od.ValueCut(), od.NoClash()]
            searches = [od.Pooling(), od.PriceCells(), od.Boxes(), od.Equilibrium()]

        return od.Mechanism(
            rules=[
                balance,
                od.LimitPrice(self.formulation).named("in_the_money"),
                od.Priority(),
                od.ProRata(),
                od.Lots(),
                od.Ticks(),
                od.ArbitrageFree(on_request=True),
            ],
            stages=[od.MostVolume(), od.LeastSurplus(), od.MostPremium(), od.NearestPrices()],
            pricing=od.Uniform(),
            cuts=cuts,
            searches=searches,
        )

    def prepare(self, book: od.Book) -> od.Book:
        return book.copy(epsilon=self.epsilon, lot=self.lot, tick=self.tick, arbitrage_free=self.arbitrage_free)
