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
    """No more than the allowed number of orders trade.

    Args:
        value: The most orders that may trade. By default it is the book's term `max_orders`.

    Raises:
        InputError: The value is not one that the term may have.
    """

    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O} z_o \le N"
    term = "max_orders"

    def build(self, block: RuleBlock, model: Model) -> None:
        can_trade = [order_block for order_block in model.orders.values() if bounds_of(order_block.traded)[1] > 0]
        most = float(self.number(model.orders.book))
        if len(can_trade) > most:
            block.rows["all"] = linear((1.0, order_block.trades) for order_block in can_trade) <= most

    def faults(self, result: Clearing) -> Iterator[str]:
        count = sum(map(bool, result.fills.values()))
        most = self.number(result.book)
        if count > most and not is_settled(result):
            yield f"{count} orders trade, and at most {most} may"


class MinAmount(TermRule):
    """An order that trades buys and sells at least the least amount.

    Args:
        value: The least amount, in units of each instrument. By default it is the book's term `min_amount`.

    Raises:
        InputError: The value is not one that the term may have.
    """

    declares_terms = True
    ties_orders = False
    formula = r"z_o = 1 \Rightarrow |w_{oa}|\, x_o \ge \mu\, u_a & \forall o \in O,\ a \in A : w_{oa} \ne 0"
    term = "min_amount"

    def build(self, block: RuleBlock, model: Model) -> None:
        book = model.orders.book
        least = float(self.number(book))
        for id, order_block in model.orders.items():
            _, cap = bounds_of(order_block.traded)
            if not cap or not least:
                continue
            for name, weight in order_block.weights():
                needed = least / abs(weight)
                _, largest_unit = order_block.unit_range(name)
                # Far below a solver's tolerance the row would be noise; settling in whole units enforces it there.
                if needed * largest_unit > FEASIBLE * cap or not book.terms.protocol:
                    unit_if_trading = order_block.unit(name) - largest_unit * (1 - order_block.trades)
                    block.rows[id, name] = order_block.traded >= needed * unit_if_trading

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return amount_faults(result, float(self.number(result.book)))
