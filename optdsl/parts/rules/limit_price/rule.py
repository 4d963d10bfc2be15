"""The limit rule."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass

from optdsl.audit.flows import is_settled
from optdsl.audit.limits import limit_faults, swap_faults, was_relaxed
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.intervals import Intervals
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.blocks.value_orders import ValueOrders
from optdsl.model.words.rule import Rule, replacing
from optdsl.model.words.run import Found, Run
from optdsl.parts.rules.limit_price import swaps, units
from optdsl.util.errors import InputError
from optdsl.util.numbers import finite, show, tidy
from optdsl.util.tolerances import TIGHT

FORMULATIONS = ("default", "paper", "hull", "bigm")
_MOST_TENTHS = 8
"""Epsilon is divided by 10 at most so many times, before it is dropped."""


@dataclass(frozen=True)
class LimitPrice(Rule):
    """An order trades only at prices that meet its limit.

    One that is out of the money is so by epsilon or more, and one that is in it fills at least `min_fill`. If price
    bounds leave no clearing, epsilon is relaxed by tenths.

    Args:
        formulation: How the rows are written, which changes no answer: "default", or "paper" as published. In a batch,
            "hull" and "bigm" use Pyomo's transformations of those names.
        merge: In a batch, limits within this fraction of each other get the strictest among them. If any do, the result
            is not proved optimal.

    Raises:
        InputError: There is no such formulation. On clearing, if `merge` is negative or is combined with `min_fill`, or
            a setting that is for a batch is used elsewhere.
    """

    formulation: str = "default"
    merge: float | None = None

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = (
        r"b_i = 1 \Rightarrow w_i \cdot p \le l_i,\quad y_i \ge \phi\, Q_i & \forall i \in I \\"
        r"b_i = 0 \Rightarrow w_i \cdot p \ge l_i + \varepsilon,\quad y_i = 0 & \forall i \in I"
    )
    honours = ("epsilon", "min_fill")
    provides = (Role.LIMITS,)
    essential = True
    relaxations = ("epsilon",)

    def __post_init__(self) -> None:
        if self.formulation not in FORMULATIONS:
            raise InputError(
                f"the limit rule has no formulation {self.formulation!r}; it has {', '.join(FORMULATIONS)}"
            )

    @property
    def needs(self) -> tuple[Need, ...]:
        if self.formulation == "paper":
            return (Need.PRICES, Need.INTERVALS, Need.TOTALS)
        if self.formulation in ("hull", "bigm"):
            return (Need.PRICES, Need.INTERVALS, Need.DISJUNCTIONS)
        return (Need.PRICES, Need.INTERVALS)

    def honoured_in(self, book: Book) -> tuple[str, ...]:
        if any(order.against for order in book.orders.values()):
            return ("min_fill",)
        return self.honours

    def prepared(self, book: Book) -> Book:
        if self.merge is not None and finite(self.merge, "merge") < 0:
            raise InputError("merge is a fraction of 0 or more")
        if self.merge and book.terms.min_fill:
            raise InputError(
                "Merging limits can leave out an order in the money, so it cannot be combined with min_fill"
            )
        return book

    def build(self, block: RuleBlock, model: Model) -> None:
        if isinstance(model.orders, ValueOrders):
            if self.merge:
                model.orders.merge_limits(self.merge)
            swaps.write(block, model, model.orders, self.formulation)
        elif self.merge or self.formulation in ("hull", "bigm"):
            raise InputError("merging limits, and the formulations hull and bigm, are only for a batch")
        elif not getattr(model.component("instruments"), "priced", False):
            raise InputError("LimitPrice needs `model.instruments`, with prices")
        else:
            units.write(block, model, paper=self.formulation == "paper")

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        if model.orders.by_value or not model.intervals.least_epsilon:
            return
        intervals = model.intervals
        shares = _visible_shares(intervals)
        try:
            for share in (*shares, 0.0):
                intervals.epsilon_share = share
                with replacing(block, self):
                    yield "epsilon"
        finally:
            intervals.epsilon_share = 1.0
            refer(intervals, "limits", block)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        orders = run.model.orders
        if not isinstance(orders, ValueOrders):
            return _with_epsilon(result, run.model.intervals, found)
        merged = orders.laid_out.merged
        if not merged:
            return result
        note = f"{merged} limits were merged into stricter ones nearby, so a better clearing may exist."
        return result.but(status="feasible", bound=None).adding(notes=[note])

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        if result.by_value:
            return swap_faults(result)
        return limit_faults(result)


def _visible_shares(intervals: Intervals) -> list[float]:
    """A tenth of epsilon, a hundredth, and so on, while a solver can still see it beside each group's prices."""
    scales = []
    for group in intervals.groups:
        if group.weights:
            scales.append((intervals.epsilon(group), max(map(abs, intervals.reach(group)))))
    shares = []
    for power in range(1, _MOST_TENTHS + 1):
        share = 10.0**-power
        if all(share * epsilon > TIGHT * price for epsilon, price in scales):
            shares.append(share)
    return shares


def _with_epsilon(result: Clearing, intervals: Intervals, found: Found) -> Clearing:
    given = result.book.terms.epsilon
    least = given or intervals.least_epsilon
    most = max(intervals.epsilons.values(), default=0)
    epsilon = tidy(least * intervals.epsilon_share)

    notes = []
    if least and not given:
        amount = show(least)
        if most > least:
            amount += f" to {show(most)}, by the size of each group's prices"
        notes.append(f"The book gives no epsilon, so it is {amount}.")
    warnings = []
    if was_relaxed(result, "epsilon"):
        warnings.append(f"Epsilon gave way, from {show(least)} to {show(epsilon)}.")
    return result.adding(relaxed=list(found.relaxed), epsilon=epsilon, notes=notes, warnings=warnings)
