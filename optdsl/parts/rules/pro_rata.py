"""Sharing among orders with one limit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from optdsl.audit.limits import pro_rata_faults
from optdsl.market.clearing import Clearing
from optdsl.market.groups import Interval, Member
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Found, Run
from optdsl.parts.rules.ties import largest_remainder, share_ties


@dataclass(frozen=True)
class ProRata(Rule):
    """The orders of an interval fill in proportion to their size; with lots, to within less than one lot.

    Whole lots go by largest remainder, where the other rules allow it.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"x_o / q_o = y_i / Q_i & \forall i \in I,\ o \in i"
    provides = (Role.PRO_RATA,)

    def build(self, block: RuleBlock, model: Model) -> None:
        lot = float(model.orders.book.terms.lot or 0)
        for interval in model.orders.basis.intervals:
            members = [member for member in interval.members if member.cap]
            if len(members) < 2:
                continue
            if lot:
                _add_rows_in_lots(block, model, interval, members, lot)
            else:
                _add_exact_rows(block, model, members)

    def allocate(self, run: Run, found: Found) -> Found:
        orders = run.model.orders
        lot = float(orders.book.terms.lot or 0)
        if lot:
            found = _by_largest_remainder(run, found, lot)
        if orders.by_value or not orders.book.conditioned_ids():
            return found
        return share_ties(run, found)  # an order with a condition is in an interval of its own

    def faults(self, result: Clearing) -> Iterable[str]:
        return pro_rata_faults(result)


@dataclass(frozen=True)
class ProRataTies(Rule):
    """Orders that differ only in size share their fill pro rata, wherever every other rule allows it.

    Unlike `ProRata` it adds no row, so a constraint on one order never holds the others back. An order that meets
    its cap keeps the cap, and the others share the rest by size.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"x_o / q_o = y_i / Q_i & \forall i \in I,\ o \in i \text{, where that costs nothing}"
    provides = (Role.PRO_RATA,)
    needs = (Need.UNITS,)

    def allocate(self, run: Run, found: Found) -> Found:
        return share_ties(run, found)


def _add_exact_rows(block: RuleBlock, model: Model, members: list[Member]) -> None:
    """Each order fills the same share of its size as the largest does."""
    orders = model.orders
    largest = max(members, key=lambda member: member.cap)
    lead = orders[largest.order.id].traded
    for order, _, cap in members:
        if order is not largest.order:
            block.rows[order.id] = linear([(1.0, orders[order.id].traded), (-cap / largest.cap, lead)]) == 0


def _add_rows_in_lots(block: RuleBlock, model: Model, interval: Interval, members: list[Member], lot: float) -> None:
    """Each order is less than a lot from its exact share."""
    # The share is in units, as the fills are. A fraction of a vast interval could not tell one lot from the next.
    if block.component("share") is None:
        block.share = pyo.Var(pyo.Any, dense=False, doc="the exact share of an interval's largest order")
    largest_cap = max(member.cap for member in members)
    share = block.share[interval.key]
    share.bounds = (0, largest_cap)
    share_of = block.family("share_of", "the shares add up to what an interval trades")
    share_of[interval.key] = linear([*filled(model, interval), (-interval.size / largest_cap, share)]) == 0

    # Largest remainder leaves each of n orders within 1 − 1/n lots of its share. This is halfway from that to 1.
    leeway = lot * (1 - 0.5 / len(members))
    orders = model.orders
    for order, _, cap in members:
        excess = linear([(1.0, orders[order.id].fill), (-cap / largest_cap, share)])
        block.rows[order.id] = (-leeway, excess, leeway)


def _by_largest_remainder(run: Run, found: Found, lot: float) -> Found:
    """The solution with each interval's lots shared again, among orders for which a lot counts the same."""
    orders = run.model.orders
    wanted = found.x.copy()
    for interval in orders.basis.intervals:
        by_kind = defaultdict(list)
        for member in interval.members:
            if member.cap:
                by_kind[member.scale, member.order.volume].append(member)
        for alike in by_kind.values():
            columns = run.columns(orders[member.order.id].fill for member in alike)
            total = round(found.x[columns].sum() / lot)
            sizes = [round(member.cap / lot) for member in alike]
            wanted[columns] = np.array(largest_remainder(total, sizes)) * lot

    if np.abs(wanted - found.x).max(initial=0) > lot / 2:
        return run.moved(found, run.columns(order_block.fill for order_block in orders.values()), wanted)
    return found
