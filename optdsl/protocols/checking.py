"""A settlement in whole units, checked in integer arithmetic with no tolerance."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from optdsl.base.numbers import exact
from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill
from optdsl.market.orders import Order
from optdsl.protocols.settlement import FEE_TOKEN_PRICE, Execution, Settlement, gnosis_sold, tokens_of


class Breach(NamedTuple):
    rule: Literal["size", "price", "funds", "balance"]
    orders: Sequence[str]
    sentence: str


def solution_faults(book: Book, settlement: Settlement) -> Iterator[str]:
    return (breach.sentence for breach in breaches(book, settlement))


def breaches(book: Book, settlement: Settlement) -> Iterator[Breach]:
    terms, executions = book.terms, {id: done for id, done in settlement.executions.items() if any(done)}
    left, spent = Counter[str](), Counter[tuple[str, str]]()
    traders: dict[object, list[str]] = defaultdict(list)
    for id, done in executions.items():
        if id not in book.orders:
            yield Breach("size", [id], f"order {id} is executed, but is not among those that can trade")
            continue
        order = book.orders[id]
        if min(done) < (least := max(terms.min_amount or 0, 1)):
            yield Breach(
                "size", [id], f"order {id} sells {done.sold} for {done.bought}, and the least amount is {least}"
            )
        yield from (
            Breach("price", [id], f"order {id} {fault}") for fault in _order_faults(book, settlement, order, done)
        )
        for token, amount in zip(tokens_of(order), (done.sold, -done.bought)):
            left[token] += amount
            spent[order.account or "", token] += amount
            traders[token].append(id)
        traders[order.account or "", tokens_of(order)[0]].append(id)
    for token, amount in left.items():
        if amount < 0 or (amount and not (terms.protocol == "gnosis" and token == terms.reference)):
            yield Breach("balance", traders[token], f"{token} is out of balance by {amount} units")
    for (account, token), amount in spent.items() if book.balances is not None else ():
        if amount > (held := (book.balances or {}).get(account, {}).get(token, 0)):
            yield Breach(
                "funds", traders[account, token], f"account {account} spends {amount} of {token}, and holds {held}"
            )
    if terms.protocol == "gnosis" and executions and settlement.prices.get(terms.reference or "") != FEE_TOKEN_PRICE:
        yield Breach("price", [], "the fee token's price is not 10^18")
    if terms.max_orders is not None and len(executions) > terms.max_orders:
        yield Breach("size", [], f"{len(executions)} orders are executed, and at most {terms.max_orders} may be")


def _order_faults(book: Book, settlement: Settlement, order: Order, done: Execution) -> Iterator[str]:
    sell_price, buy_price = (settlement.prices.get(token, 0) for token in tokens_of(order))
    if sell_price <= 0 or buy_price <= 0:
        yield "trades a token that has no price"
        return
    capped, other = done if order.side == "sell" else done[::-1]
    if capped > exact(order.quantity):
        yield f"trades {capped} units, past its cap of {order.quantity}"
    if any(isinstance(c, LeastFill) and capped < exact(c.fraction) * exact(order.quantity) for c in order.conditions):
        yield f"trades {capped} units, but needs {order.quantity} or nothing"
    if order.limit is not None and order.sign * (other - exact(order.limit) * capped) > 0:
        yield f"sells {done.sold} for {done.bought}, which is past its limit"
    if book.terms.protocol == "gnosis":
        if done.sold != (due := gnosis_sold(book, done.bought, buy_price, sell_price)):
            yield f"sells {done.sold}, but the prices call for {due}"
        return
    own_price, other_price = (sell_price, buy_price) if order.side == "sell" else (buy_price, sell_price)
    if abs(other * other_price - capped * own_price) >= own_price + other_price:
        yield f"sells {done.sold} for {done.bought}, which is further from the prices than a unit of each token"
    if order.limit is not None and order.sign * (own_price - exact(order.limit) * other_price) > 0:
        yield "has a limit that the prices do not meet"
