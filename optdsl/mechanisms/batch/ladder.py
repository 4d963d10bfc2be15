"""Rows that every clearing meets, and that most fractional points do not. They shorten the proof."""

from __future__ import annotations

import math
from itertools import groupby, pairwise

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.market.roles import Need
from optdsl.market.swaps.layout import Arc
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Cut
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.searches.clashes import MOST_ROWS, first_clashes
from optdsl.util.tolerances import DUST, NOISE

Ladders = dict[tuple[str, str], list[Arc]]


class Ladder(Cut):
    """On one pair, an order trades only if those with more generous limits may."""

    formula = r"b_{i+1} \le b_i & \forall i \in I"
    premises = (Balance, LimitPrice)
    needs = (Need.VALUES,)

    def build(self, block: RuleBlock, model: Model) -> None:
        layout = model.orders.layout
        ladders = layout.ladders()
        z = {id: own.met for id, own in model.orders.items()}
        block.same_limit = pyo.Constraint(pyo.Any, doc="orders with one limit are in the money together")
        rungs: Ladders = {}
        for pair, ladder in ladders.items():
            levels = [list(arcs) for _, arcs in groupby(ladder, key=lambda arc: arc.swap.rate)]
            rungs[pair] = [level[0] for level in levels]
            for better, level in pairwise(levels):
                for arc in level:
                    block.rows[arc.order.id] = linear([(1.0, z[arc.order.id]), (-1.0, z[better[0].order.id])]) <= 0
            # With a least fill, an order exactly at its limit may have to rest while its twin trades.
            for first, *twins in () if layout.book.terms.min_fill else levels:
                for arc in twins:
                    block.same_limit[arc.order.id] = linear([(1.0, z[arc.order.id]), (-1.0, z[first.order.id])]) == 0
        _rings(block, rungs, z)
        if not layout.book.terms.fee and all(arc.swap.pair for arc in layout.arcs.values()):
            _value_cut(block, model, ladders)

    def refresh(self, block: RuleBlock, model: Model) -> None:
        # A user's row on one order's choice can part it from its twins, when they are exactly at their limit.
        block.excuse(block.same_limit, bool(model.orders.chosen))


def _rings(block: RuleBlock, rungs: Ladders, z: dict[str, VarData]) -> None:
    """Round a ring of two or three assets the prices cancel, so the limits that are met multiply to at least 1."""
    block.no_ring = pyo.Constraint(pyo.Any, doc="orders round a ring whose limits do not overlap cannot all trade")
    onward: dict[str, list[str]] = {}
    for bought, sold in rungs:
        onward.setdefault(bought, []).append(sold)
    pairs = [(a, b) for a, b in rungs if a < b and (b, a) in rungs]
    triples = [(a, b, c) for a, b in rungs for c in onward.get(b, ()) if a < min(b, c) and (c, a) in rungs]
    for ring in (*pairs, *triples):
        ladders = [rungs[pair] for pair in pairwise((*ring, ring[0]))]
        if len(ring) == 2 or len(block.no_ring) + len(ladders[0]) * len(ladders[1]) <= MOST_ROWS:
            for choice in first_clashes([[math.log(arc.swap.rate) for arc in ladder] for ladder in ladders], DUST):
                ids = tuple(ladder[k].order.id for ladder, k in zip(ladders, choice))
                block.no_ring[ids] = linear((1.0, z[id]) for id in ids) <= len(ids) - 1


def _value_cut(block: RuleBlock, model: Model, ladders: Ladders) -> None:
    layout = model.orders.layout
    middle = {name: math.sqrt(layout.low[name] * layout.high[name]) for name in layout.low}
    terms = [
        (
            math.log(layout.scaled_rate(arc) * middle[sold] / middle[bought]) + 10 * NOISE,
            model.orders[arc.order.id].traded,
        )
        for (bought, sold), ladder in ladders.items()
        for arc in ladder
    ]
    if terms:
        block.value_cut = pyo.Constraint(
            expr=linear(terms) >= 0, doc="value goes round in rings, so on average the limits must overlap"
        )
