"""Whole units by the arithmetic of Gnosis Protocol v1: the amount bought is chosen, and the amount sold follows."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction

from optdsl.mechanisms.batch.protocols.gnosis import FEE_TOKEN_PRICE, Gnosis
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, tokens_of
from optdsl.util.tolerances import AUDIT

_SHRINK = 1 - AUDIT
"""Every amount shrinks by this, to leave room for the corrections that make each token balance."""


def whole_units(contract: Gnosis, prices: Mapping[str, float], values: Mapping[str, float]) -> Iterator[Settlement]:
    """A settlement, for the audit to pass or not.

    Each token has one order that buys whatever is left of it. Those orders form a tree from the fee token, which
    absorbs the rest. So correcting from the leaves inward balances every other token exactly.
    """
    book = contract.book
    reference = book.terms.reference or ""
    kept = 1 - (book.terms.fee or 0)
    whole = {name: max(round(Fraction(price) * FEE_TOKEN_PRICE), 1) for name, price in prices.items()}
    pairs = {id: tokens_of(book.orders[id]) for id in values}
    # Less than a unit of either token is dust. The corrections below make up for leaving it out.
    values = {id: value for id, value in values.items() if value > 1.1 * max(prices[token] for token in pairs[id])}
    pairs = {id: pairs[id] for id in values}
    bought = {id: int(value * kept * _SHRINK / prices[pairs[id][1]]) for id, value in values.items()}
    sellers = defaultdict(list)
    buyers = defaultdict(list)
    for id, (sells, buys) in pairs.items():
        sellers[sells].append(id)
        buyers[buys].append(id)

    def sold(id: str) -> int:
        return contract.sold(bought[id], whole[pairs[id][1]], whole[pairs[id][0]])

    tree: dict[str, str | None] = {}
    widest: list[tuple[float, str, str | None]] = [(0.0, reference, None)]
    while widest:
        _, token, via = heapq.heappop(widest)
        if token not in tree:
            tree[token] = via
            for id in sellers[token]:
                heapq.heappush(widest, (-values[id], pairs[id][1], id))
    # A trade that no fee reaches is the solver's noise.
    bought.update((id, 0) for id, (sells, _) in pairs.items() if sells not in tree)
    for token, via in reversed(tree.items()):
        if via is not None:
            bought[via] = sum(map(sold, sellers[token])) - sum(bought[id] for id in buyers[token] if id != via)
    executions = {id: Execution(sold(id), amount) for id, amount in bought.items() if amount}
    traded = {token for id in executions for token in pairs[id]} | {reference}
    yield Settlement({name: price for name, price in whole.items() if name in traded}, executions)
