"""The options match."""

from __future__ import annotations

from dataclasses import dataclass

import optdsl as od


@dataclass(frozen=True)
class OptionsMatch(od.Mechanism):
    """Maximise `bids·γ − asks·δ − L`, where the exchange never owes more than L at expiry, and then the volume.

    On one stock this is M.1, and on baskets M.2.

    Args:
        formulation: "default" or "paper".
        offset: Replaces the book's term: "free", or "zero" to hold L at 0.
        rate: Replaces the book's term: the continuous yearly interest at which L is discounted.
        years: Replaces the book's term: the time to expiry.
        lot: Replaces the book's term: every fill is a whole multiple of this.
        return_surplus: Whether the certain profit goes back to the traders as better prices.
        exercise: Replaces the book's term: "european" or "american".
    """

    formulation: str = "default"
    offset: str | None = None
    rate: float | None = None
    years: float | None = None
    lot: float | None = None
    return_surplus: bool = False
    exercise: str | None = None

    name = "options"
    declares_terms = True
    formulations = ("default", "paper")

    def definition(self) -> od.Mechanism:
        searches: list[od.Search] = [od.FewSellers()]
        if self.formulation == "default":
            searches = [od.Screening(), od.FewSellers()]

        return od.Mechanism(
            rules=[od.NoLoss(self.formulation), od.Lots(), od.ProRataTies()],
            stages=[od.MostProfit(), od.MostVolume()],
            pricing=od.OwnLimit(self.return_surplus),
            searches=searches,
        )

    def prepare(self, book: od.Book) -> od.Book:
        return book.copy(offset=self.offset, rate=self.rate, years=self.years, lot=self.lot, exercise=self.exercise)
