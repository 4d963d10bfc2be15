"""The batch auction."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import optdsl as od


@dataclass(frozen=True)
class BatchAuction(od.Mechanism):
    """Orders between any two assets clear together, so rings trade that no single pair could.

    Args:
        formulation: "default", "paper", "hull" or "bigm".
        reference: Replaces the book's term: the asset whose price is 1.
        min_fill: Replaces the book's term: the least filled fraction of an order in the money.
        max_orders: Replaces the book's term: the most orders that may trade.
        min_amount: Replaces the book's term: the fewest units that an order which trades may buy, and sell.
        merge: Limits within this fraction of each other get the strictest among them.
        free: If it is given, the only assets whose prices move.
        prices: Where the others stay. By default they stay at their previous prices.
        fluctuation: Replaces the book's term: the factor by which a price without bounds may move.
        objective: "value", or in a token batch its protocol's "score".
    """

    formulation: str = "default"
    reference: str | None = None
    min_fill: float | None = None
    max_orders: int | None = None
    min_amount: int | None = None
    merge: float | None = None
    free: Collection[str] | None = None
    prices: Mapping[str, float] | None = None
    fluctuation: float | None = None
    objective: str = "value"

    name = "batch"
    declares_terms = True
    formulations = ("default", "paper", "hull", "bigm")
    uniform_prices = True

    def definition(self) -> od.Mechanism:
        rules = [
            od.Balance(),
            od.LimitPrice(self.formulation, self.merge).named("limit_or_rest"),
            od.WholeUnits(),
            od.Fee(),
            od.Funds(),
            od.MaxOrders(),
            od.MinAmount(),
        ]
        if self.free is not None:
            rules.append(od.HeldPrices(list(self.free), self.prices))

        stages = [od.MostValue(), od.MostScore()]
        if self.objective == "score":
            stages = [od.MostScore(required=True)]

        cuts: list[od.Cut] = []
        searches: list[od.Search] = [od.FirstClearing()]
        if self.formulation == "default":
            cuts = [od.Ladder()]
            searches = [od.RatioCells(), od.Annealing(), od.FirstClearing(), od.Contenders()]

        return od.Mechanism(rules=rules, stages=stages, pricing=od.Uniform(), cuts=cuts, searches=searches)

    def prepare(self, book: od.Book) -> od.Book:
        if self.objective not in ("value", "score"):
            raise od.InputError(f"the objective must be 'value' or 'score', not {self.objective!r}")
        if self.free is None and self.prices is not None:
            raise od.InputError("`prices` holds the assets that are not `free`, so give `free` too")
        return book.copy(
            reference=self.reference,
            min_fill=self.min_fill,
            max_orders=self.max_orders,
            min_amount=self.min_amount,
            fluctuation=self.fluctuation,
        )
