"""Rows that every clearing meets, and that most fractional points do not. They shorten the proof.

An order buys the asset a with the asset c, and trades the value v. Its binary b is 1 only if p_a / p_c is at most its
rate. A ladder is the orders that buy one asset with one other, from the highest rate down.

ladder
    Prices that meet a rate beat every higher one, so those orders cannot rest: b_(i+1) ≤ b_i.

same_limit
    Orders with one rate share their b. Exactly at its limit an order may have either value, but to take 1 costs it
    nothing unless there is a least fill, or a user's row on its choice.

no_ring
    Round a ring of assets the ratios of prices multiply to 1. So orders on a ring whose rates multiply to less than 1
    cannot all have b = 1.

value_cut
    By Balance, as much value is bought of each asset as is sold, so Σ v (log p_a − log p_c) = 0. Where v is above 0,
    that difference is at most log(rate). So Σ v log(rate) ≥ 0. Each price is taken as a multiple of the middle of its
    range, which by Balance again changes nothing, and keeps the coefficients small.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.market.roles import Need
from optdsl.market.swaps.layout import Arc
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Cut
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.searches.clashes import MOST_ROWS, first_clashes
from optdsl.util.tolerances import DUST, NOISE

_Ladders = dict[tuple[str, str], list[Arc]]
"""By the asset bought and the asset sold."""


class Ladder(Cut):
    """On one pair, an order trades only if those with more generous limits may."""

    formula = r"b_{i+1} \le b_i & \forall i \in I"
    premises = (Balance, LimitPrice)
    needs = (Need.VALUES,)

    def build(self, block: RuleBlock, model: Model) -> None:
        layout = model.orders.layout
        terms = layout.book.terms
        ladders = layout.ladders()
        met = {id: order.met for id, order in model.orders.items()}
        block.same_limit = pyo.Constraint(pyo.Any, doc="orders with one limit are in the money together")

        rungs: _Ladders = {}
        for pair, ladder in ladders.items():
            levels = [list(arcs) for _, arcs in groupby(ladder, key=lambda arc: arc.swap.rate)]
            rungs[pair] = [level[0] for level in levels]
            _add_better_first(block, levels, met)
            # With a least fill, an order exactly at its limit may have to rest while its twin trades.
            if not terms.min_fill:
                _add_same_limit(block, levels, met)
        _add_no_ring(block, rungs, met)
        if not terms.fee and all(arc.swap.pair for arc in layout.arcs.values()):
            _add_value_cut(block, model, ladders)

    def refresh(self, block: RuleBlock, model: Model) -> None:
        # A user's row on one order's choice can part it from its twins, when they are exactly at their limit.
        block.excuse(block.same_limit, bool(model.orders.chosen))


def _add_better_first(block: RuleBlock, levels: list[list[Arc]], met: dict[str, VarData]) -> None:
    for better, level in pairwise(levels):
        better_met = met[better[0].order.id]
        for arc in level:
            id = arc.order.id
            block.rows[id] = linear([(1.0, met[id]), (-1.0, better_met)]) <= 0


def _add_same_limit(block: RuleBlock, levels: list[list[Arc]], met: dict[str, VarData]) -> None:
    for first, *twins in levels:
        for arc in twins:
            id = arc.order.id
            block.same_limit[id] = linear([(1.0, met[id]), (-1.0, met[first.order.id])]) == 0


def _add_no_ring(block: RuleBlock, rungs: _Ladders, met: dict[str, VarData]) -> None:
    """`rungs` has one order for each rate."""
    block.no_ring = pyo.Constraint(pyo.Any, doc="orders round a ring whose limits do not overlap cannot all trade")
    for ring in _rings(rungs):
        ladders = [rungs[pair] for pair in pairwise((*ring, ring[0]))]
        if len(ring) > 2 and len(block.no_ring) + len(ladders[0]) * len(ladders[1]) > MOST_ROWS:
            continue
        log_rates = []
        for ladder in ladders:
            log_rates.append([math.log(arc.swap.rate) for arc in ladder])
        for choice in first_clashes(log_rates, DUST):
            ids = tuple(ladder[k].order.id for ladder, k in zip(ladders, choice))
            block.no_ring[ids] = linear((1.0, met[id]) for id in ids) <= len(ids) - 1


def _rings(ladders: _Ladders) -> Iterator[tuple[str, ...]]:
    """Each ring of two assets, and then each of three. A ring comes once, from its first asset by name."""
    onward = defaultdict(list)
    for bought, sold in ladders:
        onward[bought].append(sold)
    for first, second in ladders:
        if first < second and (second, first) in ladders:
            yield first, second
    for first, second in ladders:
        for third in onward[second]:
            if first < min(second, third) and (third, first) in ladders:
                yield first, second, third


def _add_value_cut(block: RuleBlock, model: Model, ladders: _Ladders) -> None:
    layout = model.orders.layout
    middle = {name: math.sqrt(layout.low[name] * layout.high[name]) for name in layout.low}
    terms: Terms = []
    for (bought, sold), ladder in ladders.items():
        for arc in ladder:
            log_rate = math.log(layout.scaled_rate(arc) * middle[sold] / middle[bought])
            terms.append((log_rate + 10 * NOISE, model.orders[arc.order.id].traded))
    if terms:
        meaning = "value goes round in rings, so on average the limits must overlap"
        block.value_cut = pyo.Constraint(expr=linear(terms) >= 0, doc=meaning)
