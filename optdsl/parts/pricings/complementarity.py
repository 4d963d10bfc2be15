"""Rows that tie each order to the prices, for a model in which the prices decide the fills.

They need two binaries for each step, so they are written only when cutting off choices of blocks will not do.
"""

from __future__ import annotations

from collections.abc import Hashable

import pyomo.core as pyo

from optdsl.market.groups import Group
from optdsl.market.links import families_in
from optdsl.market.price_caps import takes_any_price
from optdsl.model.blocks.bounds import span
from optdsl.model.blocks.expressions import Relation, Rows, linear
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.pricings.anatomy import ids_in


def complementary_rows(block: RuleBlock, model: Model) -> Rows:
    """An order in no family trades only within its limit, and a divisible one is full if the prices beat it."""
    basis = model.orders.basis
    block.choices = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an interval may trade, or is full")
    in_a_family = ids_in(families_in(basis.book))
    divisible = {group.name for group in basis.divisible}
    rows: list[tuple[Hashable, Relation]] = []
    for group in basis.groups:
        rows += _group_rows(block, model, group, in_a_family, is_divisible=group.name in divisible)
    return rows


def _group_rows(block: RuleBlock, model: Model, group: Group, in_a_family: set[str], is_divisible: bool) -> Rows:
    basis = model.orders.basis
    price = linear((weight, model.instruments[name].price) for name, weight in group.weights)
    low: float = 0
    high: float = 0
    if group.weights:
        _, first_id = group.intervals[0].key
        low, high = span(price, f"the limit of order {first_id!r}")

    rows: list[tuple[Hashable, Relation]] = []
    better_is_full = None
    for interval in group.intervals:
        _, id = interval.key
        limit = interval.limit
        if interval.market or id in in_a_family:
            continue

        fill = linear(filled(model, interval))
        trades = block.choices[id, "trades"]
        rows.append(((id, "trades"), fill <= interval.size * trades))
        rows.append(((id, "limit met"), price <= limit + max(high - limit, 0) * (1 - trades)))
        if not is_divisible:
            continue

        short_from = limit
        if takes_any_price(basis.book.orders[id], basis.listings):
            short_from = min(limit, high)  # it may be short once its price is at a declared bound
        full = block.choices[id, "full"]
        rows.append(((id, "full"), fill >= interval.size * full))
        rows.append(((id, "limit unbeaten"), price >= short_from - max(short_from - low, 0) * full))
        rows.append(((id, "full if it trades"), full <= trades))
        if better_is_full is not None:
            rows.append(((id, "in turn"), trades <= better_is_full))
        better_is_full = full
    return rows
