"""What changes hands: balance, funds and least amounts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from optdsl.market.canonical import CASH
from optdsl.market.clearing import Clearing
from optdsl.market.positions import net_position
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, NOISE

_FINE = 3 * AUDIT_FINE


def is_settled(result: Clearing) -> bool:
    """Whether it is in a protocol's whole units, whose own exact checks then replace those on floats."""
    return bool(result.book.terms.protocol) and "settlement" in result.details


def values(result: Clearing) -> dict[str, float]:
    """What each order of a batch trades, in the reference asset."""
    traded = ((result.book.orders[id], fill) for id, fill in result.fills.items() if fill)
    return {o.id: fill * (1 if o.by_value else result.prices[o.instruments[0]]) for o, fill in traded}


def balance_faults(result: Clearing, atoms: bool) -> Iterator[str]:
    book = result.book
    swaps = result.by_value
    flows: dict[str, list[float]] = defaultdict(list)
    for name, units in _atoms_received(result) if atoms else _instruments_received(result):
        flows[name].append(units * result.prices[name] if swaps else units)
    dust = NOISE * sum((values(result) if swaps else result.fills).values())
    sound = True
    if not swaps:  # a large trade in one instrument excuses nothing in another
        dust = min(dust, AUDIT * min((order.size for order in book.orders.values() if order.quantity), default=0))
    for name, parts in flows.items():
        net = math.fsum(parts)
        slack = _FINE * sum(map(abs, parts)) + dust
        if net > slack or (net < -slack and not (book.terms.fee and name == book.terms.reference)):
            sound = False
            yield f"{name} is out of balance by {'a value of ' * swaps}{net:.6g}"
    # The same by the payoffs themselves, which does not rest on any replication rule.
    for piece, parts in net_position(result, dated=True).items() if atoms and sound else ():
        if piece != CASH and abs(math.fsum(parts)) > AUDIT * sum(map(abs, parts)) + 10 * dust:
            yield f"the exchange is left with a payoff that depends on {piece.weights[0][0]}"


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
    spending = defaultdict(list)
    for id, received in result.outcome().received.items():
        for name, units in received.items():
            spending[result.book.orders[id].account or "", name].append(-units)
    for (account, name), parts in spending.items():
        if math.fsum(parts) > (result.book.balances or {}).get(account, {}).get(name, 0) + _FINE * sum(map(abs, parts)):
            yield f"account {account} spends {math.fsum(parts):.9g} of {name}, which is more than it holds"


def amount_faults(result: Clearing, least: float) -> Iterator[str]:
    for id, received in result.outcome().received.items():
        for name, units in received.items():
            if abs(units) < least * (1 - AUDIT):
                yield f"order {id} trades fewer than {least:g} units of {name}"
