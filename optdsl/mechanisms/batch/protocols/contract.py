"""What both protocols ask of a settlement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill
from optdsl.market.orders import Order
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, tokens_of
from optdsl.util.numbers import exact


class Breach(NamedTuple):
    rule: Literal["size", "price", "funds", "balance", "buffer", "score"]
    """The protocol allows a breach of `buffer`, but our own settlements have none."""
    orders: Sequence[str]
    sentence: str


class Contract(ABC):
    """A protocol's judgement of the settlements of one book."""

    score_unit: int
    """The protocol's own figure for a score of one unit of the token that scores are in."""
    scored = True
    """Whether the book has what a score needs."""

    def __init__(self, book: Book) -> None:
        self.book = book

    @abstractmethod
    def score(self, settlement: Settlement) -> int:
        """The protocol's own figure, for a settlement whose orders are sound."""

    @abstractmethod
    def _order_faults(self, settlement: Settlement, order: Order, done: Execution) -> Iterator[str]:
        """How an order's amounts differ from those that the contract works out."""

    @abstractmethod
    def _whole_breaches(self, settlement: Settlement, sound: bool) -> Iterator[Breach]:
        """What is wrong with the settlement as a whole. It is `sound` if the rules on orders and accounts hold."""

    def breaches(self, settlement: Settlement) -> Iterator[Breach]:
        executions = settlement.executions
        most = self.book.terms.max_orders
        unknown = [id for id in executions if id not in self.book.orders]
        if unknown:
            for id in unknown:
                yield Breach("size", [id], f"order {id} is executed, but is not among those that can trade")
            return
        found = [breach for id in executions for breach in self._order_breaches(settlement, self.book.orders[id])]
        found += self._overdrafts(settlement)
        yield from found
        if most is not None and len(executions) > most:
            yield Breach("size", [], f"{len(executions)} orders are executed, and at most {most} may be")
        if executions:
            yield from self._whole_breaches(settlement, not found)

    def _order_breaches(self, settlement: Settlement, order: Order) -> Iterator[Breach]:
        id = order.id
        done = settlement.executions[order.id]
        if min(done) < (least := max(self.book.terms.min_amount or 0, 1)):
            sentence = f"order {id} sells {done.sold} for {done.bought}, and the least amount is {least}"
            yield Breach("size", [id], sentence)
        if not all(settlement.prices.get(token) for token in tokens_of(order)):
            yield Breach("price", [id], f"order {id} trades a token that has no price")
            return
        for fault in (*_limit_faults(order, done), *self._order_faults(settlement, order, done)):
            yield Breach("price", [id], f"order {id} {fault}")

    def _overdrafts(self, settlement: Settlement) -> Iterator[Breach]:
        for (account, token), units in self.holdings(settlement).items() if self.book.balances is not None else ():
            if units < 0:
                orders = map(self.book.orders.__getitem__, settlement.executions)
                sellers = [o.id for o in orders if (o.account or "", tokens_of(o)[0]) == (account, token)]
                yield Breach("funds", sellers, f"account {account} spends {-units} more of {token} than it holds")

    def holdings(self, settlement: Settlement) -> dict[tuple[str, str], int]:
        """What each account is left with, of the tokens that it trades."""
        balances = self.book.balances or {}
        after = dict[tuple[str, str], int]()
        for id, done in settlement.executions.items():
            order = self.book.orders[id]
            for token, change in zip(tokens_of(order), (-done.sold, done.bought)):
                account = order.account or ""
                after[account, token] = (
                    after.get((account, token), int(balances.get(account, {}).get(token, 0))) + change
                )
        return after

    def left_over(self, settlement: Settlement) -> Counter[str]:
        """What the contract takes in of each token, less what it pays out."""
        left = Counter[str]()
        for id, done in settlement.executions.items():
            sells, buys = tokens_of(self.book.orders[id])
            left[sells] += done.sold
            left[buys] -= done.bought
        return left

    def traders(self, settlement: Settlement, token: str) -> list[str]:
        return [id for id in settlement.executions if token in self.book.orders[id].instruments]


def _limit_faults(order: Order, done: Execution) -> Iterator[str]:
    capped, other = done if order.side == "sell" else done[::-1]
    if capped > exact(order.quantity):
        yield f"trades {capped} units, past its cap of {order.quantity}"
    if any(isinstance(c, LeastFill) and capped < exact(c.fraction) * exact(order.quantity) for c in order.conditions):
        yield f"trades {capped} units, but needs {order.quantity} or nothing"
    if order.limit is not None and order.sign * (other - exact(order.limit) * capped) > 0:
        yield f"sells {done.sold} for {done.bought}, which is past its limit"
