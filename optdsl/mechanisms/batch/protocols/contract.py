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

WORD_BITS = 256
"""The size of the contracts' integers. A product that needs more makes a settlement revert."""


class Breach(NamedTuple):
    rule: Literal["size", "price", "funds", "balance", "buffer", "score"]
    """The protocol allows a breach of `buffer`, but our own settlements have none."""
    orders: Sequence[str]
    """The orders that are to blame."""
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
        unknown = [id for id in executions if id not in self.book.orders]
        for id in unknown:
            yield Breach("size", [id], f"order {id} is executed, but is not among those that can trade")
        if unknown:
            return

        found: list[Breach] = []
        for id in executions:
            found += self._order_breaches(settlement, self.book.orders[id])
        found += self._overdrafts(settlement)
        yield from found

        most = self.book.terms.max_orders
        if most is not None and len(executions) > most:
            yield Breach("size", [], f"{len(executions)} orders are executed, and at most {most} may be")
        if executions:
            yield from self._whole_breaches(settlement, sound=not found)

    def _order_breaches(self, settlement: Settlement, order: Order) -> Iterator[Breach]:
        id = order.id
        done = settlement.executions[id]
        least = max(self.book.terms.min_amount or 0, 1)
        if min(done) < least:
            sentence = f"order {id} sells {done.sold} for {done.bought}, and the least amount is {least}"
            yield Breach("size", [id], sentence)
        if not all(settlement.prices.get(token) for token in tokens_of(order)):
            yield Breach("price", [id], f"order {id} trades a token that has no price")
            return
        for fault in (*_limit_faults(order, done), *self._order_faults(settlement, order, done)):
            yield Breach("price", [id], f"order {id} {fault}")

    def _overdrafts(self, settlement: Settlement) -> Iterator[Breach]:
        if self.book.balances is None:
            return
        for (account, token), units in self.holdings(settlement).items():
            if units >= 0:
                continue
            sellers = []
            for id in settlement.executions:
                order = self.book.orders[id]
                sells, _ = tokens_of(order)
                if sells == token and (order.account or "") == account:
                    sellers.append(id)
            yield Breach("funds", sellers, f"account {account} spends {-units} more of {token} than it holds")

    def holdings(self, settlement: Settlement) -> dict[tuple[str, str], int]:
        """What each account is left with, of the tokens that it trades."""
        balances = self.book.balances or {}
        holdings: dict[tuple[str, str], int] = {}
        for id, done in settlement.executions.items():
            order = self.book.orders[id]
            account = order.account or ""
            sells, buys = tokens_of(order)
            for token in (sells, buys):
                holdings.setdefault((account, token), int(balances.get(account, {}).get(token, 0)))
            holdings[account, sells] -= done.sold
            holdings[account, buys] += done.bought
        return holdings

    def left_over(self, settlement: Settlement) -> Counter[str]:
        """What the contract takes in of each token, less what it pays out."""
        left = Counter[str]()
        for id, done in settlement.executions.items():
            sells, buys = tokens_of(self.book.orders[id])
            left[sells] += done.sold
            left[buys] -= done.bought
        return left

    def traders(self, settlement: Settlement, token: str) -> list[str]:
        """The executed orders that buy or sell a token."""
        return [id for id in settlement.executions if token in self.book.orders[id].instruments]


def _limit_faults(order: Order, done: Execution) -> Iterator[str]:
    """How an order's amounts break its own size, least fill or limit."""
    quantity = exact(order.quantity)
    capped = done.capped(order)
    other = done.bought if order.side == "sell" else done.sold
    if capped > quantity:
        yield f"trades {capped} units, past its cap of {order.quantity}"
    fractions = [exact(condition.fraction) for condition in order.conditions if isinstance(condition, LeastFill)]
    if fractions and capped < max(fractions) * quantity:
        yield f"trades {capped} units, but needs {order.quantity} or nothing"
    if order.limit is not None and order.sign * (other - exact(order.limit) * capped) > 0:
        yield f"sells {done.sold} for {done.bought}, which is past its limit"
