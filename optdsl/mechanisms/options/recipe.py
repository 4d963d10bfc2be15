"""The options match: the most profit that carries no risk, and then the most volume."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from optdsl.audit import options as audit
from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError
from optdsl.base.numbers import tidy
from optdsl.blocks.conditions import LotSize
from optdsl.blocks.expressions import linear
from optdsl.blocks.rules import Rule
from optdsl.builder.recipe import Mechanism, Stage
from optdsl.builder.result import Result
from optdsl.builder.run import Infeasible, Run
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.markets import discount, expiries
from optdsl.mechanisms.options import summary
from optdsl.mechanisms.options.no_loss import NoLoss, offset_variable
from optdsl.mechanisms.options.screening import no_match_prices


@dataclass(frozen=True)
class OptionsMatch(Mechanism):
    """Maximise `bids·γ − asks·δ − L`, where the exchange never owes more than L at expiry.

    On one stock this is M.1, and on baskets M.2. `offset`, `rate`, `years` and `lot` replace the book's terms.
    With `return_surplus`, the certain profit goes back to the traders as better prices.
    """

    formulation: str = "default"
    offset: str | None = None
    rate: float | None = None
    years: float | None = None
    lot: float | None = None
    return_surplus: bool = False

    name = "options"
    formulations = ("default", "paper")

    def prepare(self, book: Book) -> Book:
        book = book.copy(offset=self.offset, rate=self.rate, years=self.years, lot=self.lot)
        book.refuse_unused(self.name)
        for order in book.orders.values():
            if order.limit is None:
                raise InputError(f"order {order.id!r} needs a limit: in an options match, orders trade at their limits")
        alike = len({getattr(listing.instrument, "expiry", name) for name, listing in book.listings.items()}) == 1
        if not alike and len({day for order in book.orders.values() for day in expiries(order.legs)}) > 1:
            raise InputError("the book has several expiries, each a market of its own: use clear_all(book)")
        discount(book)
        return book

    def idle(self, book: Book) -> Mapping[str, Any] | None:
        if type(self) is not OptionsMatch or self.formulation != "default" or not (prices := no_match_prices(book)):
            return None
        return {"state_prices": [{"state": s if s < np.inf else "slope", "price": tidy(p)} for s, p in prices.items()]}

    def blocks(self, model: Any, book: Book) -> None:
        super().blocks(model, book)
        model.offset = offset_variable(free=book.terms.offset != "zero")

    def rules(self, book: Book) -> Sequence[Rule]:
        return [NoLoss(self.formulation), *([LotSize()] if book.terms.lot else [])]

    def stages(self, book: Book) -> Sequence[Stage]:
        def profit(model: Any) -> pyo.Expression:
            cash = [(own.order.sign * float(own.order.limit), own.fill) for own in model.orders.values()]
            return linear([*cash, (-discount(book), model.offset)])

        def volume(model: Any) -> pyo.Expression:
            return linear((own.order.volume, own.fill) for own in model.orders.values())

        return [Stage("profit", profit), Stage("volume", volume)]

    def fallback(self, run: Run) -> Iterable[Any]:
        """The empty match, then matches that sell 1, 2, 4, ... basket options: the fewer, the quicker the proof."""
        last = run.first
        yield from super().fallback(run)
        sold = run.columns(
            v for block in run.searchers for part in getattr(block, "baskets", ()) for v in part.sellers()
        )
        if last is not None:
            sold = sold[np.argsort(-np.abs(run.stages[0][2].cost[sold]) * last.x[sold], kind="stable")]
            for count in (2**k for k in range(len(sold).bit_length())):
                yield run.program.fixing(sold[count:], 0.0)

    def allocate(self, run: Run) -> None:
        """A MILP's tie stage can spend its tolerance on dust. With the integers fixed, the stages are exact LPs."""
        first, x, whole = run.first, run.x, run.program.integer
        if x is not None and run.program.is_discrete and not run.searchers:
            try:
                with run.clock.grace(1.0), run.narrowed(run.program.fixing(whole, x[whole])):
                    run.optimise()
            except (Infeasible, OutOfTime):
                run.x = x
            run.first = first

    def conclude(self, run: Run, result: Result) -> Result:
        return summary.conclude(run, result, self.return_surplus)

    def faults(self, result: Clearing) -> Iterable[str]:
        return audit.faults(result)
