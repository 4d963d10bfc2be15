"""Who gains in a result, measured in one way whatever the mechanism."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from optdsl.audit.flows import balance_faults, values
from optdsl.audit.payments import AT_EXPIRY, fixed_costs, offered, paid
from optdsl.market.clearing import Clearing
from optdsl.util.numbers import tidy

PARTIES = ("buyers", "sellers", "both sides", "exchange")
FIGURES = ("volume", "welfare", "budget", *PARTIES)


class Gains(NamedTuple):
    figures: dict[str, float]
    """Each of FIGURES. The parties' gains add up to the welfare."""
    accounts: dict[str, float]


def gains(result: Clearing) -> Gains:
    """A trader gains what its fills are worth at its limits, less what it pays and its fixed costs."""
    orders = result.book.orders
    parties = defaultdict[str, list[float]](list)
    accounts = defaultdict[str, list[float]](list)
    for account, party, terms in _swaps(result) if result.by_value else _purchases(result):
        parties[party] += terms
        accounts[account] += terms
    if result.by_value:
        volume = _total(values(result).values())
        kept = [result.fee] if "fee" in result.details else []
        owed = []
    else:
        volume = _total(orders[id].volume * fill for id, fill in result.fills.items())
        kept = [*_charges(result).values()]
        owed = _owed(result)
    parties["exchange"] = [*kept, *(-amount for amount in owed)]
    welfare = _total(term for terms in parties.values() for term in terms)
    figures = {
        "volume": volume,
        "welfare": welfare,
        "budget": _total(kept if "offset" in result.details else parties["exchange"]),
    }
    return Gains(
        figures | {party: _total(parties[party]) for party in PARTIES},
        {account: _total(terms) for account, terms in accounts.items()},
    )


def caveats(result: Clearing) -> Iterator[str]:
    """What the figures leave out."""
    if any(fill and result.book.orders[id].limit is None for id, fill in result.fills.items()):
        yield "a market order counts as gaining nothing, so the welfare depends on the prices"
    if result.by_value:
        yield "the volume and the gains are values in the reference asset, at its own prices"
    elif "offset" in result.details:
        yield "the exchange's gain is the certain part; it may get more at expiry"
    elif any(balance_faults(result, result.replications is not None)):
        yield "the exchange is left with a position, which the welfare does not count"


def _total(terms: Iterable[float]) -> float:
    parts = list(terms)
    return tidy(math.fsum(parts), sum(map(abs, parts)))


def _charges(result: Clearing) -> dict[str, float]:
    """What each account pays, less its uplift."""
    if "payments" not in result.details:
        return {account: _total(terms) for account, terms in paid(result).items()}
    payments = result.payments
    uplift = result.uplift if "uplift" in result.details else {}
    accounts = (account for account in {**payments, **uplift} if account != AT_EXPIRY)
    return {account: payments.get(account, 0.0) - uplift.get(account, 0.0) for account in accounts}


def _owed(result: Clearing) -> list[float]:
    """What the exchange pays at expiry: the cash inside the instruments, or an offset at today's value."""
    if "offset" not in result.details:
        return [fill * float(result.basis.reduce(result.book.orders[id]).cash) for id, fill in result.fills.items()]
    if "profit" not in result.details:
        return [result.offset]
    return [*(term for terms in offered(result).values() for term in terms), -result.profit]


def _purchases(result: Clearing) -> Iterator[tuple[str, str, list[float]]]:
    """A trade with a price is its own side's. The rest of an account's bill has a side only if the account has one."""
    rest = defaultdict[str, list[float]](list)
    sides = defaultdict[str, set[str]](set)
    for trade in result.trades:
        order = result.book.orders[trade.id]
        units = order.sign * trade.fill
        side = f"{order.side}ers"
        worth = units * ((trade.price or 0.0) if trade.limit is None else trade.limit)
        sides[order.owner].add(side)
        if trade.price is None:
            rest[order.owner].append(worth)
        else:
            rest[order.owner].append(units * trade.price)
            yield order.owner, side, [worth, -units * trade.price]
    for id, cost in fixed_costs(result).items():
        order = result.book.orders[id]
        yield order.owner, f"{order.side}ers", [-cost]
    charges = _charges(result)
    for account in {**rest, **charges}:
        party = min(sides[account]) if len(sides[account]) == 1 else "both sides"
        yield account, party, [*rest[account], -charges.get(account, 0.0)]


def _swaps(result: Clearing) -> Iterator[tuple[str, str, list[float]]]:
    for trade in result.trades:
        order = result.book.orders[trade.id]
        if trade.limit is not None and trade.price is not None:
            worth = order.sign * trade.fill * result.prices[order.against[0][0].label]
            yield order.owner, f"{order.side}ers", [worth * trade.limit, -worth * trade.price]
