"""What orders, families and accounts gain, after their fixed costs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from optdsl.audit.payments import Terms, fixed_costs
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.links import families_in
from optdsl.util.tolerances import AUDIT


def families_of(result: Clearing) -> list[list[str]]:
    """Those that the book's conditions make, with those that the result says a user's rows do."""
    stated = result.details.get("families")
    lists = [ids for ids in stated if isinstance(ids, list)] if isinstance(stated, list) else []
    return families_in(result.book, [[id for id in map(str, ids) if id in result.book.orders] for ids in lists])


def order_gains(result: Clearing) -> Terms:
    """For each order that trades or bears a cost, terms that add up to its gain. A market order gains nothing."""
    terms: Terms = defaultdict(list)
    prices = {trade.id: trade.price for trade in result.trades}
    for id, fill in result.fills.items():
        order = result.book.orders[id]
        if fill and order.limit is not None:
            price = prices.get(id)
            price = math.fsum(price_terms(order, result)) if price is None else price
            terms[id] += [order.sign * fill * float(order.limit), -order.sign * fill * price]
    for id, cost in fixed_costs(result).items():
        terms[id].append(-cost)
    return terms


def losses(result: Clearing) -> Terms:
    """For each account that loses, terms that add up to how much. Within a family, gains first make up for losses."""
    gains = order_gains(result)
    settled: set[str] = set()
    for family in _by_account(families_of(result), result):
        net = {id: math.fsum(gains[id]) for id in family if id in gains and id not in settled}
        gained = math.fsum(gain for gain in net.values() if gain > 0)
        lost = -math.fsum(gain for gain in net.values() if gain < 0)
        shared = min(gained, lost)
        for id, gain in net.items():
            if shared:
                gains[id].append(-gain * shared / (gained if gain > 0 else lost))
            if lost > gained:  # no parent makes up for what is left
                settled.add(id)

    by_account: Terms = defaultdict(list)
    for id, terms in gains.items():
        by_account[result.book.orders[id].owner] += [-term for term in terms]
    return {account: own for account, own in by_account.items() if math.fsum(own) > 0.01 * AUDIT * sum(map(abs, own))}


def _by_account(families: list[list[str]], result: Clearing) -> Iterator[list[str]]:
    """One account's gain does not reach another. A family's orders with no account are taken to have one owner."""
    for family in families:
        members = defaultdict(list)
        for id in family:
            members[result.book.orders[id].account].append(id)
        yield from members.values()
