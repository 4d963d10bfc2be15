"""What changes hands: balance, funds and least amounts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from optdsl.audit.common import filled_orders
from optdsl.market.canonical import CASH
from optdsl.market.clearing import Clearing
from optdsl.market.positions import net_position
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, NOISE

_FINE = 3 * AUDIT_FINE
"""An amount in a swap is worked out from a fill and two prices, and each may be off."""


def is_settled(result: Clearing) -> bool:
    """Whether it is in a protocol's whole units, whose own exact checks then replace those on floats."""
    return bool(result.book.terms.protocol) and "settlement" in result.details


def traded_values(result: Clearing) -> dict[str, float]:
    """What each order of a batch trades, in the reference asset."""
    traded = {}
    for order, fill in filled_orders(result):
        if order.by_value:
            traded[order.id] = fill
        else:
            asset, _ = order.legs[0]
            traded[order.id] = fill * result.prices[asset.label]
    return traded


def balance_faults(result: Clearing, atoms: bool) -> Iterator[str]:
    """As much of each instrument is bought as is sold; or with `atoms`, of each atom."""
    by_value = result.by_value
    received = _atoms_received(result) if atoms else _instruments_received(result)
    flows: dict[str, list[float]] = defaultdict(list)
    for name, amount in received:
        if by_value:
            amount *= result.prices[name]
        flows[name].append(amount)

    dust = _dust(result, by_value)
    unbalanced = _unbalanced(result, flows, dust)
    measure = "a value of " if by_value else ""
    for name, net in unbalanced.items():
        yield f"{name} is out of balance by {measure}{net:.6g}"
    if atoms and not unbalanced:
        yield from _payoff_faults(result, dust)


def _dust(result: Clearing, by_value: bool) -> float:
    """What rounding in the whole market may leave over in one instrument."""
    if by_value:
        return NOISE * sum(traded_values(result).values())
    # A large trade in one instrument excuses nothing in another.
    smallest = min((order.size for order in result.book.orders.values() if order.quantity), default=0)
    return min(NOISE * sum(result.fills.values()), AUDIT * smallest)


def _unbalanced(result: Clearing, flows: dict[str, list[float]], dust: float) -> dict[str, float]:
    """The net amount that traders receive of each instrument, where that is not 0."""
    terms = result.book.terms
    unbalanced = {}
    for name, amounts in flows.items():
        net = math.fsum(amounts)
        slack = _FINE * sum(map(abs, amounts)) + dust
        if net < 0 and terms.fee and name == terms.reference:  # the exchange keeps its fees
            continue
        if abs(net) > slack:
            unbalanced[name] = net
    return unbalanced


def _payoff_faults(result: Clearing, dust: float) -> Iterator[str]:
    """Balance by the payoffs themselves, which does not rest on any replication rule."""
    for piece, amounts in net_position(result, dated=True).items():
        slack = AUDIT * sum(map(abs, amounts)) + 10 * dust
        if piece != CASH and abs(math.fsum(amounts)) > slack:
            stock, _ = piece.weights[0]
            yield f"the exchange is left with a payoff that depends on {stock}"


def _atoms_received(result: Clearing) -> Iterator[tuple[str, float]]:
    basis = result.basis
    for id, fill in result.fills.items():
        if fill:
            for atom, units in basis.reduce(result.book.orders[id]).amounts:
                yield atom, units * fill


def _instruments_received(result: Clearing) -> Iterator[tuple[str, float]]:
    for received in result.outcome().received.values():
        yield from received.items()


def funds_faults(result: Clearing) -> Iterator[str]:
    """No account gives more of an instrument than it holds and gets."""
    spending = defaultdict(list)
    for id, received in result.outcome().received.items():
        account = result.book.orders[id].account or ""
        for name, units in received.items():
            spending[account, name].append(-units)

    balances = result.book.balances or {}
    for (account, name), amounts in spending.items():
        spent = math.fsum(amounts)
        held = balances.get(account, {}).get(name, 0)
        if spent > held + _FINE * sum(map(abs, amounts)):
            yield f"account {account} spends {spent:.9g} of {name}, which is more than it holds"


def amount_faults(result: Clearing, least: float) -> Iterator[str]:
    """An order that trades gets, and gives, at least `least` units of each of its instruments."""
    for id, received in result.outcome().received.items():
        for name, units in received.items():
            if abs(units) < least * (1 - AUDIT):
                yield f"order {id} trades fewer than {least:g} units of {name}"
