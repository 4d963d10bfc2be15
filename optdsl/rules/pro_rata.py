"""Sharing among orders with one limit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyomo.core as pyo

from optdsl.audit.limits import pro_rata_faults
from optdsl.base.tolerances import DUST
from optdsl.blocks.expressions import linear
from optdsl.blocks.intervals import filled
from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock
from optdsl.market.clearing import Clearing
from optdsl.market.orders import Order
from optdsl.words.rule import Rule
from optdsl.words.run import Found, Run

_TRIES = 30
"""If not every group can be shared, so many are tried one by one."""


@dataclass(frozen=True)
class ProRata(Rule):
    """The orders of an interval fill in proportion to their size; with lots, to within less than one lot.

    Whole lots go by largest remainder, where the other rules allow it.
    """

    poolable = True
    formula = r"x_o / q_o = y_i / Q_i & \forall i \in I,\ o \in i"

    def build(self, block: RuleBlock, model: Model) -> None:
        lot, orders = float(model.orders.book.terms.lot or 0), model.orders
        for interval in orders.basis.intervals:
            if len(members := [member for member in interval.members if member.cap]) < 2:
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
        model, lot, wanted = run.model, float(run.model.orders.book.terms.lot or 0), found.x.copy()
        for interval in model.orders.basis.intervals if lot else ():
            for kind in {(member.scale, member.order.volume) for member in interval.members}:
                alike = [m for m in interval.members if (m.scale, m.order.volume) == kind and m.cap]
                columns = run.columns(model.orders[member.order.id].fill for member in alike)
                lots = largest_remainder(round(found.x[columns].sum() / lot), [round(m.cap / lot) for m in alike])
                wanted[columns] = np.array(lots) * lot
        if np.abs(wanted - found.x).max(initial=0) <= lot / 2:
            return found
        return run.moved(found, run.columns(own.fill for own in model.orders.values()), wanted)

    def faults(self, result: Clearing) -> Iterable[str]:
        return pro_rata_faults(result)


@dataclass(frozen=True)
class ProRataTies(Rule):
    """Orders that differ only in size share their fill pro rata, wherever every other rule allows it.

    Unlike `ProRata` it adds no row, so a constraint on one order never holds the others back.
    """

    poolable = True
    formula = r"x_o / q_o = y_i / Q_i & \forall i \in I,\ o \in i \text{, where that costs nothing}"
    needs = ("units",)

    def allocate(self, run: Run, found: Found) -> Found:
        book, alike = run.model.orders.book, defaultdict[object, list[Order]](list)
        alone = {order.id for _, _, orders in book.all_conditions() for order in orders}
        for order in book.orders.values():
            if order.quantity and order.id not in alone:
                alike[order.side, order.limit, order.legs].append(order)
        lot, moves = float(book.terms.lot or 0), []
        for orders in (own for own in alike.values() if own[1:]):
            columns, sizes = (
                run.columns(run.model.orders[o.id].fill for o in orders),
                np.array([o.size for o in orders]),
            )
            free = (run.program.lower[columns] == 0) & (run.program.upper[columns] == sizes)
            columns, sizes = columns[free], sizes[free]
            if total := found.x[columns].sum():
                lots = [int(size / lot + DUST) for size in sizes] if lot else []
                fair = (
                    np.array(largest_remainder(round(total / lot), lots)) * lot if lot else total * sizes / sizes.sum()
                )
                if (np.abs(fair - found.x[columns]) > DUST * np.minimum(sizes, total)).any():
                    moves.append((columns, fair))
        fills = run.columns(own.fill for own in run.model.orders.values()) if moves else np.zeros(0, int)
        for some in (moves, *([move] for move in moves[:_TRIES])) if moves else ():
            wanted = found.x.copy()
            for columns, fair in some:
                wanted[columns] = fair
            if (found := run.moved(before := found, fills, wanted)) is not before and some is moves:
                break
        return found


def largest_remainder(lots: int, sizes: list[int]) -> list[int]:
    """Share whole lots in proportion to sizes. Equal remainders go to the larger order, then to the earlier."""
    quotas = [Fraction(lots * size, sum(sizes)) for size in sizes]
    shares = [math.floor(quota) for quota in quotas]
    for k in sorted(range(len(sizes)), key=lambda k: (shares[k] - quotas[k], -sizes[k]))[: lots - sum(shares)]:
        shares[k] += 1
    return shares
