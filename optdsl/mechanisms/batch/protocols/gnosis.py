"""The rules of Gnosis Protocol v1.

The source is gnosis/dex-contracts, contracts/BatchExchange.sol: `submitSolution` for the rules,
`getExecutedSellAmount` for the rounding, and `evaluateUtility` and `evaluateDisregardedUtility` for the objective.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.mechanisms.batch.protocols.contract import WORD_BITS, Breach, Contract
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, signed_amounts, tokens_of
from optdsl.util.numbers import exact

FEE_TOKEN_PRICE = 10**18
MOST_ORDERS = 30
LEAST = 10**4
"""The least amount, and the least price."""
_LARGEST = 2**128 - 1
"""The largest amount or price. In an order it means that there is no cap."""


class _Disregarded(NamedTuple):
    """What an executed order would have gained from the rest that it could sell, as a fraction."""

    id: str
    numerator: int
    denominator: int


class Gnosis(Contract):
    score_unit = FEE_TOKEN_PRICE

    def __init__(self, book: Book) -> None:
        super().__init__(book)
        self.fee_token = book.terms.reference or ""
        self.kept = 1 - Fraction(exact(book.terms.fee or 0))
        """The share of what is sold that is left after the fee."""

    def sold(self, bought: int, buy_price: int, sell_price: int) -> int:
        """What the contract takes for an amount bought. It rounds down twice."""
        return bought * buy_price // self.kept.numerator * self.kept.denominator // sell_price

    def score(self, settlement: Settlement) -> int:
        """The traders' utility and the half of the fee that is burnt, less the utility that was disregarded."""
        burnt = self.left_over(settlement)[self.fee_token] // 2
        utility = 0
        for id, done in settlement.executions.items():
            order = self.book.orders[id]
            offered, asked = signed_amounts(order)
            _, buys = tokens_of(order)
            price = settlement.prices[buys]
            utility += done.bought * price - done.sold * asked * price // offered
        disregarded = sum(lost.numerator // lost.denominator for lost in self._disregarded(settlement))
        return utility + burnt - disregarded

    def _disregarded(self, settlement: Settlement) -> Iterator[_Disregarded]:
        holdings = self.holdings(settlement)
        for id, done in settlement.executions.items():
            order = self.book.orders[id]
            offered, asked = signed_amounts(order)
            sells, buys = tokens_of(order)
            unsold = offered
            if _LARGEST not in (offered, asked):
                unsold -= done.sold
            if self.book.balances is not None:
                unsold = min(unsold, holdings[order.account or "", sells])
            inside_limit = offered * settlement.prices[sells] - math.floor(asked * settlement.prices[buys] / self.kept)
            yield _Disregarded(id, unsold * max(inside_limit, 0), offered)

    def _order_faults(self, settlement: Settlement, order: Order, done: Execution) -> Iterator[str]:
        sells, buys = tokens_of(order)
        buy_price = settlement.prices[buys]
        due = self.sold(done.bought, buy_price, settlement.prices[sells])
        if done.sold != due:
            yield f"sells {done.sold}, but the prices call for {due}"
        _, asked = signed_amounts(order)
        product = asked * buy_price * self.kept.denominator
        if max(done) > _LARGEST or product.bit_length() > WORD_BITS:
            yield "has amounts that overflow the contract's integers"

    def _whole_breaches(self, settlement: Settlement, sound: bool) -> Iterator[Breach]:
        yield from self._price_breaches(settlement)
        yield from self._balance_breaches(settlement)
        if sound:
            yield from self._score_breaches(settlement)

    def _price_breaches(self, settlement: Settlement) -> Iterator[Breach]:
        if settlement.prices.get(self.fee_token) != FEE_TOKEN_PRICE:
            yield Breach("price", [], "the fee token's price is not 10^18")
        least = round(exact(self.book.terms.min_price or 0) * FEE_TOKEN_PRICE)
        for token, price in settlement.prices.items():
            if not least <= price <= _LARGEST:
                sentence = f"the price of {token} is {price}, and must be from {least} to 2^128 - 1"
                yield Breach("size", self.traders(settlement, token), sentence)

    def _balance_breaches(self, settlement: Settlement) -> Iterator[Breach]:
        left = self.left_over(settlement)
        for token, units in left.items():
            if units < 0 or (units and token != self.fee_token):
                yield Breach("balance", self.traders(settlement, token), f"{token} is out of balance by {units} units")
        if self.book.terms.fee and not left[self.fee_token]:
            yield Breach("balance", list(settlement.executions), "no fee is left in the fee token")

    def _score_breaches(self, settlement: Settlement) -> Iterator[Breach]:
        for id, numerator, _ in self._disregarded(settlement):
            if numerator.bit_length() > WORD_BITS:
                yield Breach("size", [id], f"the disregarded utility of order {id} overflows the contract's integers")
        score = self.score(settlement)
        if score <= 0:
            yield Breach("score", [], f"the contract's objective is {score}, and it reverts unless that is above 0")
