"""A design in which somebody trades past their limit says so."""

from __future__ import annotations

from collections.abc import Iterator

from optdsl.audit.gains import families_of
from optdsl.market.clearing import Clearing
from optdsl.parts.pricings.anatomy import ids_in
from optdsl.util.tables import some
from optdsl.util.tolerances import AUDIT


def ids_past_limits(result: Clearing) -> list[str]:
    ids = []
    for trade in result.trades:
        if trade.limit is None or trade.price is None:
            continue
        overpaid = result.book.orders[trade.id].sign * (trade.price - trade.limit)
        if overpaid > AUDIT * max(abs(trade.price), abs(trade.limit)):
            ids.append(trade.id)
    return ids


def held_past_limits(result: Clearing) -> Iterator[str]:
    """A warning for the orders that a user's rows or costs hold past their limits, with nothing to make up for it."""
    held = set(result.constrained)
    if not held or result.details.get("rounded"):  # an uplift then makes up for every loss
        return
    held -= ids_in(families_of(result))
    yield from past_limits_warning([id for id in ids_past_limits(result) if id in held])


def past_limits_warning(ids: list[str]) -> Iterator[str]:
    if ids:
        yield f"These orders trade past their limits: {some(ids)}."
