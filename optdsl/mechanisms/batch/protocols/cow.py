"""The rules of CoW Protocol.

The rounding is that of `computeTradeExecution` in cowprotocol/contracts, GPv2Settlement.sol. The rest is from the
driver in cowprotocol/services: `Fulfillment::new` in trade.rs for the fee, and `Trade::score` in scoring.rs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.mechanisms.batch.protocols.contract import WORD_BITS, Breach, Contract
from optdsl.mechanisms.batch.protocols.rows import rows_of
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, signed_amounts, tokens_of
from optdsl.mechanisms.batch.protocols.tokens import buffers, native_prices


def executed(order: Order, amount: int, fee: int, prices: Mapping[str, int]) -> Execution:
    """What changes hands for a trade's one amount. The other is rounded in the trader's favour."""
    sells, buys = tokens_of(order)
    # A missing price is a breach of its own.
    sell_price = prices.get(sells) or 1
    buy_price = prices.get(buys) or 1
    if order.side == "sell":
        return Execution(amount + fee, math.ceil(Fraction(amount * sell_price, buy_price)))
    return Execution(amount * buy_price // sell_price + fee, amount)


def surplus(order: Order, done: Execution) -> int:
    """By how much an order beats its limit, in the token that it buys."""
    offered, asked = signed_amounts(order)
    if order.side == "sell":
        return done.bought - math.ceil(Fraction(done.sold * asked, offered))
    return (done.bought * offered // asked - done.sold) * asked // offered


class Cow(Contract):
    score_unit = 1

    def __init__(self, book: Book) -> None:
        super().__init__(book)
        document = book.origin.document or {"tokens": {}, "orders": []}
        self.native = native_prices(document)
        self.buffers = buffers(document)
        self.classes = {row.id: row.entry.get("class") for row in rows_of(document)}
        self.scored = bool(self.native)

    def takes_fee(self, id: str) -> bool:
        """Whether an order's trade has a fee. A market order's has none."""
        return self.classes.get(id) in (None, "limit")

    def score(self, settlement: Settlement) -> int:
        """The traders' surplus in wei, at the batch's reference prices."""
        total = 0
        for id, done in settlement.executions.items():
            order = self.book.orders[id]
            _, buys = tokens_of(order)
            total += int(surplus(order, done) * self.native.get(buys, 0))
        return total

    def _order_faults(self, settlement: Settlement, order: Order, done: Execution) -> Iterator[str]:
        order_class = self.classes.get(order.id)
        if settlement.fees is not None and order_class:
            has_fee = order.id in settlement.fees
            if has_fee != self.takes_fee(order.id):
                wanted = "no fee" if has_fee else "a fee"
                yield f"is a {order_class} order, so its trade must have {wanted}"

        fee = settlement.fee(order.id)
        amount = done.sold - fee if order.side == "sell" else done.bought
        due = executed(order, amount, fee, settlement.prices)
        if done != due:
            yield f"sells {done.sold} for {done.bought}, but the prices call for {due.sold} for {due.bought}"

        offered, asked = signed_amounts(order)
        capped_token, _ = order.instruments
        products = (amount * settlement.prices[capped_token], offered * done.bought, asked * done.sold)
        if max(products).bit_length() > WORD_BITS:
            yield "has amounts that overflow the contract's integers"

    def _whole_breaches(self, settlement: Settlement, sound: bool) -> Iterator[Breach]:
        for token, units in self.left_over(settlement).items():
            if units >= 0:
                continue
            held = self.buffers.get(token, 0)
            sentence = f"the contract is {-units} units short of {token}, and holds {held}"
            smallest = min(self.traders(settlement, token), key=lambda id: self._value_sold(settlement, id))
            if -units > held:
                yield Breach("balance", [smallest], sentence)
            else:
                yield Breach("buffer", [smallest], sentence)

    def _value_sold(self, settlement: Settlement, id: str) -> int:
        sells, _ = tokens_of(self.book.orders[id])
        return settlement.executions[id].sold * settlement.prices.get(sells, 0)
