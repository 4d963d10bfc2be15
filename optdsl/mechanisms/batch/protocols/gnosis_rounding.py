"""Whole units by the arithmetic of Gnosis Protocol v1: the amount bought is chosen, and the amount sold follows."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from optdsl.mechanisms.batch.protocols.gnosis import FEE_TOKEN_PRICE, Gnosis
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, tokens_of
from optdsl.util.tolerances import AUDIT

_SHRINK = 1 - AUDIT
"""Every amount shrinks by this, to leave room for the corrections that make each token balance."""
_DUST_UNITS = 1.1
"""A trade worth no more than so many units of either token is left out. The corrections make up for it."""


def whole_units(contract: Gnosis, prices: Mapping[str, float], values: Mapping[str, float]) -> Settlement:
    """A settlement near these prices and orders' values, for the audit to pass or not.

    Each token has one order that buys whatever is left of it. Those orders form a tree from the fee token, which
    absorbs the rest. So correcting from the leaves inward balances every other token exactly.
    """
    whole_prices = {name: max(round(Fraction(price) * FEE_TOKEN_PRICE), 1) for name, price in prices.items()}
    trades = _trades(contract, prices, values)
    sellers = defaultdict(list)
    buyers = defaultdict(list)
    for trade in trades.values():
        sellers[trade.sells].append(trade)
        buyers[trade.buys].append(trade)

    def sold(trade: _Trade) -> int:
        return contract.sold(trade.bought, whole_prices[trade.buys], whole_prices[trade.sells])

    tree = _widest_tree(contract.fee_token, sellers)
    for trade in trades.values():
        if trade.sells != contract.fee_token and trade.sells not in tree:
            trade.bought = 0  # a trade that no fee reaches is the solver's noise
    for token, id in reversed(tree.items()):
        supply = sum(map(sold, sellers[token]))
        trades[id].bought = supply - sum(trade.bought for trade in buyers[token] if trade.id != id)

    executions = {}
    traded = {contract.fee_token}
    for trade in trades.values():
        if trade.bought:
            executions[trade.id] = Execution(sold(trade), trade.bought)
            traded.update((trade.sells, trade.buys))
    return Settlement({name: price for name, price in whole_prices.items() if name in traded}, executions)


@dataclass
class _Trade:
    id: str
    sells: str
    buys: str
    value: float
    bought: int


def _trades(contract: Gnosis, prices: Mapping[str, float], values: Mapping[str, float]) -> dict[str, _Trade]:
    """Each order that trades more than dust, with a first whole amount bought."""
    book = contract.book
    kept = 1 - (book.terms.fee or 0)
    trades = {}
    for id, value in values.items():
        sells, buys = tokens_of(book.orders[id])
        if value > _DUST_UNITS * max(prices[sells], prices[buys]):
            trades[id] = _Trade(id, sells, buys, value, bought=int(value * kept * _SHRINK / prices[buys]))
    return trades


def _widest_tree(root: str, sellers: Mapping[str, list[_Trade]]) -> dict[str, str]:
    """For each other token that trades reach from the root, the order that buys it. The largest trades go first."""
    tree: dict[str, str] = {}
    frontier = [(-trade.value, trade.buys, trade.id) for trade in sellers.get(root, [])]
    heapq.heapify(frontier)
    while frontier:
        _, token, id = heapq.heappop(frontier)
        if token == root or token in tree:
            continue
        tree[token] = id
        for trade in sellers.get(token, []):
            heapq.heappush(frontier, (-trade.value, trade.buys, trade.id))
    return tree
