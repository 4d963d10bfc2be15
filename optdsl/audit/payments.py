"""Who pays what."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from optdsl.audit.common import differs, filled_orders, is_number
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.links import commitment_costs
from optdsl.market.orders import Order
from optdsl.util.tolerances import AUDIT, DUST

Addends = dict[str, list[float]]
"""By account or by order, numbers that add up to an amount. Their sizes set its tolerance."""
Deal = tuple[Order, float, float | None, float | None]
"""An order with its fill, its price and its cash leg."""
AT_EXPIRY = "(cash at expiry)"
"""The entry of `payments` that the exchange sets aside, at face value, for the cash inside the instruments."""


def set_aside(result: Clearing) -> Addends:
    """The strikes of the puts that the exchange buys, and the like, less those of the ones that it sells."""
    basis = result.basis
    if basis.atoms is None or not basis.atoms.steps:
        return {}
    legs = [-fill * float(basis.reduce(order).cash) for order, fill in filled_orders(result)]
    if abs(math.fsum(legs)) > DUST * sum(map(abs, legs)):
        return {AT_EXPIRY: legs}
    return {}


def paid(result: Clearing) -> Addends:
    """For each account, the price times the fill of each of its trades."""
    terms = defaultdict(list)
    for trade in result.trades:
        if trade.price is not None:
            order = result.book.orders[trade.id]
            terms[order.owner].append(order.sign * trade.price * trade.fill)
    return terms


def offered(result: Clearing) -> Addends:
    """For each account, what its fills are worth at their limits, less its fixed costs.

    A market order is worth what it paid.
    """
    terms = defaultdict(list)
    prices = {trade.id: trade.price for trade in result.trades}
    for order, fill in filled_orders(result):
        limit = order.limit
        if limit is None:
            limit = prices.get(order.id)
        terms[order.owner].append(order.sign * float(limit or 0) * fill)
    for id, cost in fixed_costs(result).items():
        terms[result.book.orders[id].owner].append(-cost)
    return terms


def fixed_costs(result: Clearing) -> dict[str, float]:
    """By order id, the costs of the commitments that are on, and those that the result says a user's objective has."""
    costs = defaultdict(float, commitment_costs(result.book, result.fills))
    stated_costs = stated_amounts(result, "costs") or {}
    for id, cost in stated_costs.items():
        if id in result.book.orders:
            costs[id] += cost
    return costs


def stated_amounts(result: Clearing, key: str) -> Mapping[str, float] | None:
    """A detail that maps names to amounts. It is empty if the result lacks it, and `None` if it is something else."""
    amounts = result.details.get(key, {})
    if isinstance(amounts, Mapping) and all(map(is_number, amounts.values())):
        return amounts
    return None


def account_faults(result: Clearing, key: str, right: Addends) -> Iterator[str]:
    """Each account's amount in the detail `key`, if the result has it, against the `right` terms."""
    if key not in result.details:
        return
    amounts = stated_amounts(result, key) or {}
    for account in {**right, **amounts}:
        terms = right.get(account, [])
        if differs(amounts.get(account, 0.0), terms):
            yield f"account {account} has {amounts.get(account, 0)} under {key}, not {math.fsum(terms):.9g}"


def expiry_faults(result: Clearing) -> Iterator[str]:
    """The cash at expiry follows from the fills, whatever the accounts pay."""
    payments = stated_amounts(result, "payments") or {}
    amount = payments.get(AT_EXPIRY, 0.0)
    terms = set_aside(result).get(AT_EXPIRY, [])
    if "payments" in result.details and differs(amount, terms):
        yield f"the payments have {amount} as {AT_EXPIRY}, not {math.fsum(terms):.9g}"


def price_faults(trades: Sequence[Trade], deals: Iterable[Deal]) -> Iterator[str]:
    """Each trade against what the pricing makes of its fill."""
    by_id = {trade.id: trade for trade in trades}
    for order, _, price, cash_leg in deals:
        trade = by_id[order.id]
        if trade.price == price and trade.cash_leg == cash_leg:
            continue
        if price is None:
            same_price = trade.price is None
        else:
            same_price = trade.price is not None and abs(trade.price - price) <= AUDIT * abs(price)
        if not same_price:
            yield f"order {trade.id} trades at {trade.price}, and the pricing gives {price}"
        elif differs(trade.cash_leg or 0.0, [cash_leg or 0.0]):
            yield f"the cash leg of order {trade.id} is not {trade.cash_leg}"


def budget_faults(result: Clearing) -> Iterator[str]:
    """The budget is the payments less the uplifts."""
    payments = stated_amounts(result, "payments")
    uplift = stated_amounts(result, "uplift")
    if payments is None or uplift is None:
        yield "payments and uplift must map accounts to numbers"
        return
    if "budget" not in result.details:
        return
    terms = [*payments.values(), *(-amount for amount in uplift.values())]
    if differs(result.budget, terms):
        kept = sum(payments.values()) - sum(uplift.values())
        yield f"the payments less the uplifts are {kept:.9g}, not {result.budget}"
