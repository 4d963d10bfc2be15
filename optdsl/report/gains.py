"""Who gains in a result, measured in one way whatever the mechanism."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from optdsl.audit.flows import balance_faults, traded_values
from optdsl.audit.payments import AT_EXPIRY, fixed_costs, offered, paid
from optdsl.market.clearing import Clearing
from optdsl.util.numbers import tidy_money

PARTIES = ("buyers", "sellers", "both sides", "exchange")
FIGURES = ("volume", "welfare", "budget", *PARTIES)

_Gain = tuple[str, str, list[float]]
"""An account, the party that it counts as, and terms that add up to a gain. They are summed last, to lose no digits."""


class Gains(NamedTuple):
    """Who gains what in one result."""

    figures: dict[str, float]
    """Each of FIGURES. The parties' gains add up to the welfare."""
    accounts: dict[str, float]
    """What each account gains."""


def gains(result: Clearing) -> Gains:
    """A trader gains what its fills are worth at its limits, less what it pays and its fixed costs."""
    parties: dict[str, list[float]] = defaultdict(list)
    accounts: dict[str, list[float]] = defaultdict(list)
    traders = _gains_by_value(result) if result.by_value else _gains_in_units(result)
    for account, party, terms in traders:
        parties[party] += terms
        accounts[account] += terms

    takings, owed = _exchange_flows(result)
    parties["exchange"] = [*takings, *(-amount for amount in owed)]
    # An offset is due only at expiry, so it is no part of today's budget.
    budget = takings if "offset" in result.details else parties["exchange"]
    figures = {
        "volume": _volume(result),
        "welfare": _total(chain.from_iterable(parties.values())),
        "budget": _total(budget),
    }
    for party in PARTIES:
        figures[party] = _total(parties[party])
    return Gains(figures, {account: _total(terms) for account, terms in accounts.items()})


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
    return tidy_money(math.fsum(parts), sum(map(abs, parts)))


def _volume(result: Clearing) -> float:
    if result.by_value:
        return _total(traded_values(result).values())
    orders = result.book.orders
    return _total(orders[id].volume * fill for id, fill in result.fills.items())


def _exchange_flows(result: Clearing) -> tuple[list[float], list[float]]:
    """What the exchange takes in today, and what it pays at expiry."""
    if not result.by_value:
        return list(net_payments(result).values()), _owed_at_expiry(result)
    if "fee" in result.details:
        return [result.fee], []
    return [], []


def net_payments(result: Clearing) -> dict[str, float]:
    """What each account pays, less its uplift."""
    if "payments" not in result.details:
        return {account: _total(terms) for account, terms in paid(result).items()}
    payments = result.payments
    uplift = result.uplift if "uplift" in result.details else {}
    accounts = (account for account in {**payments, **uplift} if account != AT_EXPIRY)
    return {account: payments.get(account, 0.0) - uplift.get(account, 0.0) for account in accounts}


def _owed_at_expiry(result: Clearing) -> list[float]:
    """What the exchange pays at expiry: the cash inside the instruments, or an offset at today's value."""
    if "offset" not in result.details:
        orders = result.book.orders
        return [fill * float(result.basis.reduce(orders[id]).cash) for id, fill in result.fills.items()]
    if "profit" not in result.details:
        return [result.offset]
    return [*chain.from_iterable(offered(result).values()), -result.profit]


def _gains_in_units(result: Clearing) -> Iterator[_Gain]:
    """A trade with a price counts for its side. The rest of a bill has a side only if its account trades on one."""
    rest: dict[str, list[float]] = defaultdict(list)
    sides: dict[str, set[str]] = defaultdict(set)
    for trade in result.trades:
        order = result.book.orders[trade.id]
        units = order.sign * trade.fill
        side = f"{order.side}ers"
        if trade.limit is None:  # a market order counts as gaining nothing
            worth = units * (trade.price or 0.0)
        else:
            worth = units * trade.limit
        sides[order.owner].add(side)
        if trade.price is None:
            rest[order.owner].append(worth)
        else:
            rest[order.owner].append(units * trade.price)
            yield order.owner, side, [worth, -units * trade.price]

    for id, cost in fixed_costs(result).items():
        order = result.book.orders[id]
        yield order.owner, f"{order.side}ers", [-cost]

    charges = net_payments(result)
    for account in {**rest, **charges}:
        party = "both sides"
        if len(sides[account]) == 1:
            (party,) = sides[account]
        yield account, party, [*rest[account], -charges.get(account, 0.0)]


def _gains_by_value(result: Clearing) -> Iterator[_Gain]:
    for trade in result.trades:
        order = result.book.orders[trade.id]
        if trade.limit is not None and trade.price is not None:
            currency, _ = order.against[0]
            worth = order.sign * trade.fill * result.prices[currency.label]
            yield order.owner, f"{order.side}ers", [worth * trade.limit, -worth * trade.price]
