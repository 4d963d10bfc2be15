"""Sharing among orders with one limit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from optdsl.audit.limits import pro_rata_faults
from optdsl.market.clearing import Clearing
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
        orders = model.orders
        for interval in orders.basis.intervals:
            members = [member for member in interval.members if member.cap]
            if len(members) < 2:
                continue
            first = max(members, key=lambda member: member.cap)
            if not lot:
                lead = orders[first.order.id].traded
                for order, _, cap in members:
                    if order is not first.order:
                        block.rows[order.id] = linear([(1.0, orders[order.id].traded), (-cap / first.cap, lead)]) == 0
                continue

            # In units, as the fills are. A fraction of a vast interval could not tell one lot from the next.
            if block.component("share") is None:
                block.share = pyo.Var(pyo.Any, dense=False, doc="the exact share of an interval's largest order")
            share = block.share[interval.key]
            share.bounds = (0, first.cap)
            leeway = lot * (1 - 0.5 / len(members))
            share_of = block.family("share_of", "the shares add up to what an interval trades")
            share_of[interval.key] = linear([*filled(model, interval), (-interval.size / first.cap, share)]) == 0
            for order, _, cap in members:
                excess = linear([(1.0, orders[order.id].fill), (-cap / first.cap, share)])
                block.rows[order.id] = (-leeway, excess, leeway)

    def allocate(self, run: Run, found: Found) -> Found:
        model = run.model
        lot = float(run.model.orders.book.terms.lot or 0)
        wanted = found.x.copy()
        for interval in model.orders.basis.intervals if lot else ():
            for kind in {(member.scale, member.order.volume) for member in interval.members}:
                alike = [m for m in interval.members if (m.scale, m.order.volume) == kind and m.cap]
                columns = run.columns(model.orders[member.order.id].fill for member in alike)
                lots = largest_remainder(round(found.x[columns].sum() / lot), [round(m.cap / lot) for m in alike])
                wanted[columns] = np.array(lots) * lot
        if np.abs(wanted - found.x).max(initial=0) > lot / 2:
            found = run.moved(found, run.columns(own.fill for own in model.orders.values()), wanted)
        if model.orders.by_value or not model.orders.book.conditioned_ids():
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
