"""The rows on prices by which a family of orders does not trade at a loss.

With its fills known, a family's gain is linear in the prices: what the fills are worth at their limits, less its fixed
costs, less the price of what it buys. Each row is divided by the family's total fill, so that it is in units of price.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.market.links import commitment_costs, families_in
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.costs import users_costs
from optdsl.parts.pricings.dual_face import Range, Terms, tightest
from optdsl.parts.pricings.first_stage import is_linear_welfare
from optdsl.util.tolerances import DUST, NOISE

_MANY_WITHOUT_SWITCH = 100
"""With so many more rows than switches, most are of single orders in lots, and differ only in their limits."""


class FamilyRow(NamedTuple):
    fills: list[int]
    """The columns of the family's orders that trade."""
    no_loss: Range


def held_order_rows(anatomy: Anatomy, x: Array, held: Array) -> list[FamilyRow]:
    """The rows by which no order in the mask `held` loses, each on its own."""
    trading = x[anatomy.fills] > 0
    return _no_loss_rows(anatomy, x, _each_alone(held & trading), {})


def family_rows(anatomy: Anatomy, x: Array, held: Array) -> list[FamilyRow]:
    """A row for each family that could lose."""
    trading = x[anatomy.fills] > 0
    families, costs = families_and_costs(anatomy, x, trading, held)
    return _no_loss_rows(anatomy, x, families, costs)


def families_and_costs(
    anatomy: Anatomy, x: Array, among: Array, held: Array | bool = False
) -> tuple[list[list[int]], dict[int, float]]:
    """The families that have an order in the mask `among`, and the fixed costs at x. Both go by the orders' places.

    A lone order is a family if it has a switch or a cost, or is `held`.
    """
    place_of = {order.id: place for place, order in enumerate(anatomy.orders)}
    families = []
    in_a_family = np.zeros(len(place_of), bool)
    for ids in families_in(anatomy.basis.book, anatomy.tied):
        family = [place_of[id] for id in ids]
        families.append(family)
        in_a_family[family] = True
    families += _each_alone((anatomy.has_switch | held) & among & ~in_a_family)
    # A market order has no gain with which to make up the loss of an order that makes room for it.
    families += [[place] for place in anatomy.room_makers]
    families += _joined_to_switches(anatomy, among)

    costs = {place_of[id]: cost for id, cost in _fixed_costs(anatomy, x).items()}
    families += [[place] for place in costs if not in_a_family[place]]
    return [family for family in families if among[family].any()], costs


def _each_alone(orders: Array) -> list[list[int]]:
    return [[place] for place in np.flatnonzero(orders).tolist()]


def _joined_to_switches(anatomy: Anatomy, among: Array) -> list[list[int]]:
    """A block can force a loss on another order that a limit ties it to. So they must not lose together."""
    labels = anatomy.linked_by(anatomy.side_rows & ~anatomy.price_rows)
    order_labels = labels[anatomy.fills]
    families = []
    for label in np.unique(labels[anatomy.switches]):
        members = np.flatnonzero((order_labels == label) & among)
        if len(members) > 1:
            families.append(members.tolist())
    return families


def _fixed_costs(anatomy: Anatomy, x: Array) -> dict[str, float]:
    """By order id: the costs of commitments, and those in a user's objective."""
    fills = {order.id: x[column] for order, column in zip(anatomy.orders, anatomy.fills)}
    costs = defaultdict(float, commitment_costs(anatomy.basis.book, fills))
    if is_linear_welfare(anatomy):
        for id, cost in users_costs(anatomy, x).items():
            costs[id] += cost
    return costs


def _no_loss_rows(anatomy: Anatomy, x: Array, families: list[list[int]], costs: dict[int, float]) -> list[FamilyRow]:
    """`families` and `costs` go by the orders' places. A family with a market order has no gain that can be known."""
    by_columns = {}
    for family in families:
        members = [place for place in family if x[anatomy.fills[place]] > 0]
        if not members or any(anatomy.orders[place].limit is None for place in members):
            continue
        columns = anatomy.fills[members]
        fills = x[columns]
        total = float(fills.sum())

        worths = list(anatomy.facts.gains[members] * fills)
        worths += [-costs.get(place, 0.0) for place in family]
        slack = 0.0
        if len(family) > 1:  # the rounding of a sum must not count as a loss
            slack = NOISE * sum(map(abs, worths))
        worth = (math.fsum(worths) + slack) / total

        key = tuple(columns.tolist())
        by_columns[key] = Range(_net_purchases(anatomy, members, fills, total), -np.inf, worth, key[0])
    return _without_redundant(anatomy, by_columns)


def _net_purchases(anatomy: Anatomy, members: list[int], fills: Array, total: float) -> Terms:
    """What these orders buy of each instrument, less what they sell, for each unit of their total fill."""
    of = anatomy.balanced
    flows: dict[int, list[float]] = defaultdict(list)
    for member, fill in zip(members, fills.tolist()):
        for name, weight in anatomy.blocks[member].weights(of):
            flows[anatomy.listing_places[name]].append(weight * fill / total)

    terms = []
    for listing, parts in flows.items():
        net = math.fsum(parts)
        if abs(net) > DUST * sum(map(abs, parts)):  # round a loop of lines, they cancel
            terms.append((listing, net))
    return tuple(terms)


def _without_redundant(anatomy: Anatomy, by_columns: dict[tuple[int, ...], Range]) -> list[FamilyRow]:
    if len(by_columns) > len(anatomy.switches) + _MANY_WITHOUT_SWITCH:
        merged = tightest([row for row in by_columns.values() if row.terms])
        return [FamilyRow([row.column], row) for row in merged]
    return [FamilyRow(list(columns), row) for columns, row in by_columns.items()]
