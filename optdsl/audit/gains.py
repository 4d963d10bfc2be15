"""What orders, families and accounts gain, after their fixed costs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from optdsl.audit.common import filled_orders
from optdsl.audit.payments import Addends, fixed_costs
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.links import families_in
from optdsl.util.tolerances import AUDIT

_LEAST_LOSS = 0.01 * AUDIT
"""A loss below this share of the amounts that it comes from is rounding."""


def families_of(result: Clearing) -> list[list[str]]:
    """The families that the book's conditions make, with those that the result says a user's rows do."""
    stated = result.details.get("families")
    tied = []
    if isinstance(stated, list):
        for ids in stated:
            if isinstance(ids, list):
                tied.append([id for id in map(str, ids) if id in result.book.orders])
    return families_in(result.book, tied)


def order_gains(result: Clearing) -> Addends:
    """For each order that trades or bears a cost, terms that add up to its gain. A market order gains nothing."""
    terms: Addends = defaultdict(list)
    prices = {trade.id: trade.price for trade in result.trades}
    for order, fill in filled_orders(result):
        if order.limit is None:
            continue
        price = prices.get(order.id)
        if price is None:
            price = math.fsum(price_terms(order, result))
        bought = order.sign * fill
        terms[order.id] += [bought * float(order.limit), -bought * price]
    for id, cost in fixed_costs(result).items():
        terms[id].append(-cost)
    return terms


def account_losses(result: Clearing) -> Addends:
    """For each account that loses, terms that add up to how much. Within a family, gains first make up for losses."""
    gains = order_gains(result)
    settled: set[str] = set()
    for family in _by_account(families_of(result), result):
        members = [id for id in family if id in gains and id not in settled]
        still_loses = _share_gains(members, gains)
        if still_loses:  # no parent makes up for what is left
            settled.update(members)

    by_account: Addends = defaultdict(list)
    for id, terms in gains.items():
        by_account[result.book.orders[id].owner] += [-term for term in terms]
    return {
        account: terms for account, terms in by_account.items() if math.fsum(terms) > _LEAST_LOSS * sum(map(abs, terms))
    }


def _share_gains(ids: list[str], gains: Addends) -> bool:
    """Add terms that move these orders' gains to their losses, in proportion. Return whether a loss is left."""
    net = {id: math.fsum(gains[id]) for id in ids}
    gained = math.fsum(gain for gain in net.values() if gain > 0)
    lost = -math.fsum(gain for gain in net.values() if gain < 0)
    shared = min(gained, lost)
    if shared:
        for id, gain in net.items():
            side_total = gained if gain > 0 else lost
            gains[id].append(-gain * shared / side_total)
    return lost > gained


def _by_account(families: list[list[str]], result: Clearing) -> Iterator[list[str]]:
    """One account's gain does not reach another. A family's orders with no account are taken to have one owner."""
    for family in families:
        members = defaultdict(list)
        for id in family:
            members[result.book.orders[id].account].append(id)
        yield from members.values()
