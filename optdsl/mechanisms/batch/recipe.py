"""The batch auction: one price for each asset, and the most value traded."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from optdsl.audit import batch as audit
from optdsl.base.errors import InputError
from optdsl.base.numbers import finite, positive
from optdsl.blocks.expressions import linear
from optdsl.blocks.rules import Rule
from optdsl.builder.recipe import Mechanism, Stage
from optdsl.builder.result import Result
from optdsl.builder.run import Run
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Asset
from optdsl.mechanisms.batch import search, summary
from optdsl.mechanisms.batch.blocks import asset_blocks, value_order_blocks
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.formulations import LimitOrRest
from optdsl.mechanisms.batch.ladder import Ladder
from optdsl.mechanisms.batch.layout import Layout
from optdsl.mechanisms.batch.rules import Fee, Funds, MaxOrders, MinAmount, ValueBalance
from optdsl.solvers.program import Goal, Solution


@dataclass(frozen=True)
class BatchAuction(Mechanism):
    """Orders between any two assets clear together, so rings trade that no single pair could.

    `reference`, `min_fill`, `max_orders` and `min_amount` replace the book's terms. `merge` gives limits within that
    fraction of each other the strictest among them. With `free`, only those assets' prices move, and the others stay
    at `prices`, or else at their previous prices.
    """

    formulation: str = "default"
    reference: str | None = None
    min_fill: float | None = None
    max_orders: int | None = None
    min_amount: int | None = None
    merge: float | None = None
    free: Collection[str] | None = None
    prices: Mapping[str, float] | None = None

    name = "batch"
    formulations = ("default", "paper", "hull", "bigm")
    uniform_prices = True

    def prepare(self, book: Book) -> Book:
        book = book.copy(
            reference=self.reference, min_fill=self.min_fill, max_orders=self.max_orders, min_amount=self.min_amount
        )
        book.refuse_unused(self.name)
        terms = book.terms
        if book.listings and terms.reference not in book.listings:
            problem = (
                "no reference"
                if terms.reference is None
                else f"the reference {terms.reference!r}, which it does not list"
            )
            raise InputError(f"a batch needs a reference asset, whose price is 1, and this book has {problem}")
        if other := next(
            (n for n, listing in book.listings.items() if not isinstance(listing.instrument, Asset)), None
        ):
            raise InputError(f"a batch trades only assets, and {other} is not one")
        if self.merge is not None and finite(self.merge, "merge") < 0:
            raise InputError("merge is a fraction of 0 or more")
        if terms.min_fill and (self.merge or terms.protocol):
            what = "Merging limits" if self.merge else "Settling in whole units"
            raise InputError(f"{what} can leave out an order in the money, so it cannot be combined with min_fill")
        if self.free is not None:
            self._hold_prices(book)
        elif self.prices is not None:
            raise InputError("`prices` holds the assets that are not `free`, so give `free` too")
        return book

    def _hold_prices(self, book: Book) -> None:
        assert self.free is not None
        if unknown := sorted(set(self.free) - set(book.listings)):
            raise InputError(f"there is no asset {unknown[0]!r} in the book to set free")
        for name, listing in book.listings.items():
            if name not in self.free and name != book.terms.reference:
                price = float(
                    positive((self.prices or {}).get(name, listing.previous), f"the price at which to hold {name}")
                )
                if not (listing.low or 0) * (1 - 1e-9) <= price <= (listing.high or price) * (1 + 1e-9):
                    raise InputError(f"{name} cannot be held at {price:g}, which is outside its bounds")
                book.listings[name] = replace(listing, low=price, high=price)

    def blocks(self, model: Any, book: Book) -> None:
        model.layout = layout = Layout(book, self.merge)
        model.instruments = asset_blocks(book, layout)
        model.orders = value_order_blocks(book, layout)

    def rules(self, book: Book) -> Sequence[Rule]:
        terms = book.terms
        wanted = {
            Fee: terms.fee,
            Funds: book.balances is not None,
            MaxOrders: terms.max_orders is not None,
            MinAmount: terms.min_amount,
            Ladder: self.formulation == "default",
        }
        return [ValueBalance(), LimitOrRest(self.formulation), *(rule() for rule, on in wanted.items() if on)]

    def stages(self, book: Book) -> Sequence[Stage]:
        return [Stage("value", lambda model: linear((1.0, own.traded) for own in model.orders.values()))]

    def optimise(self, run: Run, goal: Goal) -> Solution:
        return search.solve_stage(run, goal) if self.formulation == "default" else super().optimise(run, goal)

    def fallback(self, run: Run) -> Iterable[Any]:
        choices = Choices(run, run.stages[0][2])
        if (first := search.first_clearing(choices)).found:
            whole = run.program.integer
            yield run.program.fixing(whole, first.x[whole])
        yield from super().fallback(run)

    def conclude(self, run: Run, result: Result) -> Result:
        return summary.conclude(run, result)

    def faults(self, result: Clearing) -> Iterable[str]:
        return audit.faults(result)
