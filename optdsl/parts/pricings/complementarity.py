"""Rows that tie each order to the prices, for a model in which the prices decide the fills.

They need two binaries for each step, so they are written only when cutting off choices of blocks will not do.
"""

from __future__ import annotations

from collections.abc import Hashable

import pyomo.core as pyo

from optdsl.market.links import families_in
from optdsl.market.price_caps import takes_any_price
from optdsl.model.blocks.bounds import span
from optdsl.model.blocks.expressions import Relation, linear
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock


def complementary_rows(block: RuleBlock, model: Model) -> list[tuple[Hashable, Relation]]:
    """An order in no family trades only within its limit, and a divisible one is full if the prices beat it."""
    basis = model.orders.basis
    block.choices = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an interval may trade, or is full")
    in_a_family = {id for family in families_in(basis.book) for id in family}
    divisible = {group.name for group in basis.divisible}
    rows: list[tuple[Hashable, Relation]] = []
    for group in basis.groups:
        price = linear((weight, model.instruments[name].price) for name, weight in group.weights)
        low, high = span(price, f"the limit of order {group.intervals[0].key[1]!r}") if group.weights else (0, 0)
        better_is_full = None
        for interval in group.intervals:
            id = interval.key[1]
            limit = interval.limit
            if interval.market or id in in_a_family:
                continue
            fill = linear(filled(model, interval))
            trades = block.choices[id, "trades"]
            rows.append(((id, "trades"), fill <= interval.size * trades))
            rows.append(((id, "limit met"), price <= limit + max(high - limit, 0) * (1 - trades)))
            if group.name not in divisible:
                continue
            full = block.choices[id, "full"]
            rows.append(((id, "full"), fill >= interval.size * full))
            # An order may be short once its price is at a declared bound.
            reach = min(limit, high) if takes_any_price(basis.book.orders[id], basis.listings) else limit
            rows.append(((id, "limit unbeaten"), price >= reach - max(reach - low, 0) * full))
            rows.append(((id, "full if it trades"), full <= trades))
            if better_is_full is not None:
                rows.append(((id, "in turn"), trades <= better_is_full))
            better_is_full = full
    return rows
