"""Caps on how many orders trade, and on how little."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from optdsl.audit.flows import amount_faults, is_settled
from optdsl.market.clearing import Clearing
from optdsl.model.blocks.bounds import bounds_of
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.rules.terms import TermRule
from optdsl.util.tolerances import FEASIBLE


class MaxOrders(TermRule):
    """No more than the allowed number of orders trade."""

    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O} z_o \le N"
    term = "max_orders"

    def build(self, block: RuleBlock, model: Model) -> None:
        orders = [own for own in model.orders.values() if bounds_of(own.traded)[1] > 0]
        if len(orders) > (most := float(self.number(model.orders.book))):
            block.rows["all"] = linear((1.0, own.trades) for own in orders) <= most

    def faults(self, result: Clearing) -> Iterator[str]:
        count = sum(map(bool, result.fills.values()))
        most = self.number(result.book)
        if count > most and not is_settled(result):
            yield f"{count} orders trade, and at most {most} may"


class MinAmount(TermRule):
    """An order that trades buys and sells at least the least amount."""

    declares_terms = True
    ties_orders = False
    formula = r"z_o = 1 \Rightarrow |w_{oa}|\, x_o \ge \mu\, u_a & \forall o \in O,\ a \in A : w_{oa} \ne 0"
    term = "min_amount"

    def build(self, block: RuleBlock, model: Model) -> None:
        book = model.orders.book
        orders = model.orders
        least = float(self.number(book))
        for id, own in orders.items():
            cap = bounds_of(own.traded)[1]
            for name, weight in own.weights() if cap and least else ():
                needed = least / abs(weight)
                most = own.unit_range(name)[1]
                # Far below a solver's tolerance the row would be noise; settling in whole units enforces it there.
                if needed * most > FEASIBLE * cap or not book.terms.protocol:
                    block.rows[id, name] = own.traded >= needed * (own.unit(name) - most * (1 - own.trades))

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return amount_faults(result, float(self.number(result.book)))
