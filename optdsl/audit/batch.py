"""A batch auction: limits, balance, funds and the least fill hold, and the value is as stated."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from optdsl.audit.common import bound_faults, differs, is_number
from optdsl.base.errors import InputError
from optdsl.market.clearing import Clearing
from optdsl.market.conditions import TOLERANCE
from optdsl.market.swaps import swap_of
from optdsl.protocols.checking import solution_faults
from optdsl.protocols.settlement import Settlement

_FINE = 0.3 * TOLERANCE


def faults(result: Clearing) -> Iterator[str]:
    book, prices = result.book, result.prices
    if missing := [name for name in book.listings if not is_number(prices.get(name)) or prices[name] <= 0]:
        yield f"{missing[0]} has no price above 0"
        return
    if book.listings and abs(prices[book.terms.reference or ""] - 1) > 1e-9:
        yield f"the reference asset's price is {prices[book.terms.reference or '']}, not 1"
    traded = {id: fill for id, fill in result.fills.items() if fill}
    values = {
        id: f * (1 if book.orders[id].by_value else prices[book.orders[id].instruments[0]]) for id, f in traded.items()
    }
    if differs(result.objective, values.values()):
        yield f"the fills are worth {math.fsum(values.values()):.9g}, not {result.objective}"
    else:
        yield from bound_faults(result)
    for trade in result.trades:
        order = book.orders[trade.id]
        rate = prices[order.instruments[0]] / prices[order.instruments[-1]] / (1 - (book.terms.fee or 0)) ** order.sign
        if not order.by_value and differs(trade.price, [rate]):
            yield f"order {trade.id} trades at {trade.price}, which is not the ratio of its prices"
    if book.terms.protocol and "settlement" in result.details:
        yield from _settlement_faults(result)
    else:
        yield from _bound_faults(result)
        yield from _order_faults(result, values)


def _bound_faults(result: Clearing) -> Iterator[str]:
    terms = result.book.terms
    for name, listing in result.book.listings.items():
        previous, price = None if terms.protocol == "cow" else listing.previous, result.prices[name]
        open_ = listing.low is None and listing.high is None
        low, high = (previous / 2, previous * 2) if previous and open_ else (listing.low or 0, listing.high or price)
        if not low * (1 - _FINE) <= price <= high * (1 + _FINE):
            yield f"{name} at {price:g} is outside its bounds"


def _order_faults(result: Clearing, values: dict[str, float]) -> Iterator[str]:
    book, prices, terms = result.book, result.prices, result.book.terms
    flows, spending = defaultdict(list), defaultdict(list)
    for id, order in book.orders.items():
        swap, fill = swap_of(order, book), result.fills[id]
        dear, cheap = (sum(w * prices[name] for name, w in side) for side in (swap.bought_index, swap.sold_index))
        if fill and dear > swap.rate * cheap * (1 + _FINE):
            yield f"order {id} trades past its limit of {float(order.limit or 0):.9g}"
        if dear < swap.rate * cheap * (1 - _FINE) and fill < ((terms.min_fill or 0) - TOLERANCE) * order.size:
            yield f"order {id} is in the money, but below the least fill"
        for name, share in (*swap.bought, *((name, -share) for name, share in swap.sold)) if fill else ():
            flows[name].append(share * values[id])
            spending[order.account or "", name].append(-share * values[id] / prices[name])
            if terms.min_amount and abs(share) * values[id] / prices[name] < terms.min_amount * (1 - TOLERANCE):
                yield f"order {id} trades fewer than {terms.min_amount} units of {name}"
    dust = 1e-12 * sum(values.values())
    for name, parts in flows.items():
        net, slack = math.fsum(parts), _FINE * sum(map(abs, parts)) + dust
        if net > slack or (net < -slack and not (terms.fee and name == terms.reference)):
            yield f"{name} is out of balance by a value of {net:.6g}"
    for (account, name), parts in spending.items() if book.balances is not None else ():
        if math.fsum(parts) > (book.balances or {}).get(account, {}).get(name, 0) + _FINE * sum(map(abs, parts)):
            yield f"account {account} spends {math.fsum(parts):.9g} of {name}, which is more than it holds"
    if terms.max_orders is not None and len(values) > terms.max_orders:
        yield f"{len(values)} orders trade, and at most {terms.max_orders} may"


def _settlement_faults(result: Clearing) -> Iterator[str]:
    try:
        settlement = Settlement.from_dict(result.details["settlement"])
    except InputError as error:
        yield str(error)
        return
    if found := list(solution_faults(result.book, settlement)):
        yield from found
    elif not settlement.prices.keys() <= result.prices.keys():
        yield "the settlement prices a token that is not in the book"
    else:
        prices = settlement.relative_prices(result.book, result.prices)
        for stated, settled in ((result.fills, settlement.fills(result.book)), (result.prices, prices)):
            yield from (
                f"{key}: {stated[key]} is not what is settled"
                for key, x in settled.items()
                if differs(stated[key], [x])
            )
