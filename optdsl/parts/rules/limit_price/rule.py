"""The limit rule."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass

from optdsl.audit.flows import is_settled
from optdsl.audit.limits import limit_faults, swap_faults, was_relaxed
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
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


@dataclass(frozen=True)
class LimitPrice(Rule):
    """An order trades only at prices that meet its limit.

    One that is out of the money is so by epsilon or more, and one that is in it fills at least `min_fill`. If price
    bounds leave no clearing, epsilon gives way by tenths. In a batch, `merge` gives limits within that fraction of each
    other the strictest among them.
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
            units.write(block, model, self.formulation == "paper")

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        if model.orders.by_value or not (shared := model.intervals).least_epsilon:
            return
        sizes = [(shared.epsilon(g), max(map(abs, shared.reach(g)))) for g in shared.groups if g.weights]
        tenths = (10.0**-power for power in range(1, 9))
        try:
            # Down to what a solver can still see, and then none.
            for share in (*(s for s in tenths if all(s * epsilon > TIGHT * size for epsilon, size in sizes)), 0.0):
                shared.epsilon_share = share
                with replacing(block, self):
                    yield "epsilon"
        finally:
            shared.epsilon_share = 1.0
            refer(shared, "limits", block)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        orders = run.model.orders
        if isinstance(orders, ValueOrders):
            merged = orders.laid_out.merged
            if not merged:
                return result
            note = f"{merged} limits were merged into stricter ones nearby, so a better clearing may exist."
            return result.but(status="feasible", bound=None).adding(notes=[note])
        shared = run.model.intervals
        given = result.book.terms.epsilon
        least = given or shared.least_epsilon
        most = max(shared.epsilons.values(), default=0)
        epsilon = tidy(least * shared.epsilon_share)
        notes = []
        warnings = []
        if least and not given:
            span = f" to {show(most)}, by the size of each group's prices" if most > least else ""
            notes.append(f"The book gives no epsilon, so it is {show(least)}{span}.")
        if was_relaxed(result, "epsilon"):
            warnings.append(f"Epsilon gave way, from {show(least)} to {show(epsilon)}.")
        return result.adding(relaxed=list(found.relaxed), epsilon=epsilon, notes=notes, warnings=warnings)

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return (swap_faults if result.by_value else limit_faults)(result)
