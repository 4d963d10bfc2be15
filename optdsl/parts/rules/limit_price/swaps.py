"""From each order's disjunction to linear rows: the paper's way, Pyomo's two, and the default."""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.blocks.value_orders import ValueOrderBlock, ValueOrders


def write(block: RuleBlock, model: Model, orders: ValueOrders, formulation: str) -> None:
    min_fill = orders.book.terms.min_fill or 0.0
    if formulation in ("hull", "bigm"):
        _transformed_rows(block, model, orders, min_fill, formulation)
        return

    choices = model.choices
    block.rows.doc = "an order either trades or rests"
    for id in orders:
        block.rows[id] = linear([(1.0, choices.trading[id]), (1.0, choices.resting[id])]) == 1
    block.record.integers += choices.trading.values()
    if formulation == "paper":
        _paper_rows(block, model, orders, min_fill)
    else:
        _default_rows(block, model, orders, min_fill)


def _transformed_rows(block: RuleBlock, model: Model, orders: ValueOrders, min_fill: float, formulation: str) -> None:
    """Fill in each order's disjunction, and have Pyomo turn them into rows."""
    from pyomo.environ import TransformationFactory  # slow: it loads all of Pyomo's plugins

    orders.transformed = True
    for order_block in orders.values():
        _fill_disjunction(order_block, min_fill)

    before = set(model.component_map())
    targets = [order_block.choice for order_block in orders.values()]
    if targets:
        TransformationFactory(f"gdp.{formulation}").apply_to(model, targets=targets)
    added = [model.component(name) for name in model.component_map() if name not in before]
    for component in added:
        block.adopt(component.component_data_objects(pyo.Constraint, active=True))


def _fill_disjunction(order_block: ValueOrderBlock, min_fill: float) -> None:
    trading = order_block.trading
    resting = order_block.resting
    value = order_block.traded
    trading.within_size = pyo.Constraint(expr=value <= order_block.offered, doc="it trades at most what it offers")
    if min_fill:
        trading.least_fill = pyo.Constraint(expr=value >= min_fill * order_block.offered, doc="and at least min_fill")
    resting.no_trade = pyo.Constraint(expr=value <= 0, doc="a resting order does not trade")
    if order_block.arc.excess:
        trading.limit_met = pyo.Constraint(expr=linear(order_block.excess) <= 0, doc="the prices meet its limit")
        resting.limit_unbeaten = pyo.Constraint(expr=linear(order_block.excess) >= 0, doc="they do not beat its limit")
    else:
        trading.indicator_var.fix(True)
    for side in (trading, resting):
        side.transformed_rows = set(side.component_map(pyo.Constraint))


def _paper_rows(block: RuleBlock, model: Model, orders: ValueOrders, min_fill: float) -> None:
    """Rows (3c) to (3l). Each price is split into the part that counts if the order trades, and the rest."""
    layout = orders.layout
    block.price_0 = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="an asset's price if the order rests, else 0")
    block.price_1 = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="an asset's price if the order trades, else 0")
    meanings = {
        "eq_3cd": "(3c), (3d): the resting part of a price is within its bounds times 1 - z",
        "eq_3ef": "(3e), (3f): the trading part of a price is within its bounds times z",
        "eq_3gh": "(3g), (3h): the two parts add up to the price",
        "eq_3i": "(3i): a resting order's limit is not beaten",
        "eq_3j": "(3j): a trading order's limit is met",
        "eq_3k": "(3k): a trading order fills at least min_fill",
        "eq_3l": "(3l): an order trades at most what it offers",
    }
    for name, meaning in meanings.items():
        block.family(name, meaning)
    for id, order_block in orders.items():
        z = order_block.met
        arc = order_block.arc
        for name in order_block.order.instruments:
            p0 = block.price_0[id, name]
            p1 = block.price_1[id, name]
            low = layout.low[name]
            high = layout.high[name]
            block.eq_3cd[id, name, "low"] = linear([(1.0, p0), (low, z)]) >= low
            block.eq_3cd[id, name, "high"] = linear([(1.0, p0), (high, z)]) <= high
            block.eq_3ef[id, name, "low"] = linear([(1.0, p1), (-low, z)]) >= 0
            block.eq_3ef[id, name, "high"] = linear([(1.0, p1), (-high, z)]) <= 0
            block.eq_3gh[id, name] = linear([(1.0, p0), (1.0, p1), (-1.0, model.instruments[name].level)]) == 0
        if arc.excess:
            block.eq_3i[id] = linear((weight, block.price_0[id, name]) for name, weight in arc.excess) >= 0
            block.eq_3j[id] = linear((weight, block.price_1[id, name]) for name, weight in arc.excess) <= 0
        offered = z if arc.instrument is None else block.price_1[id, arc.instrument]
        if min_fill:
            block.eq_3k[id] = linear([(1.0, order_block.traded), (-min_fill * arc.size, offered)]) >= 0
        block.eq_3l[id] = linear([(1.0, order_block.traded), (-arc.size, offered)]) <= 0


def _default_rows(block: RuleBlock, model: Model, orders: ValueOrders, min_fill: float) -> None:
    """Big-M rows, each M taken from the bounds."""
    layout = orders.layout
    limit_met = block.family("limit_met", "a trading order's limit is met")
    no_trade = block.family("no_trade", "a resting order does not trade")
    within_size = block.family("within_size", "an order trades at most what it offers")
    limit_unbeaten = block.family("limit_unbeaten", "a resting order's limit is not beaten")
    least_fill = block.family("least_fill", "a trading order fills at least min_fill")
    decided = block.family("decided", "the bounds on prices decide whether this order's limit is met")
    for id, order_block in orders.items():
        z = model.choices.trading[id]
        arc = layout.arcs[id]
        value = order_block.traded
        if arc.least_excess > 0:
            decided[id] = z <= 0
            if arc.most:  # a rule that only wraps this one has not set the cap to 0
                no_trade[id] = value <= 0
            continue
        if arc.most_excess < 0:
            decided[id] = z >= 1
        else:
            excess = order_block.excess
            limit_met[id] = linear([*excess, (arc.most_excess, z)]) <= arc.most_excess
            limit_unbeaten[id] = linear([*excess, (-arc.least_excess, z)]) >= 0
            no_trade[id] = linear([(1.0, value), (-arc.most, z)]) <= 0

        instrument = arc.instrument
        if instrument is not None:
            # What it offers moves with the price, unless the cap on its value is below even the least of that.
            least_offered = arc.size * layout.low[instrument]
            if least_offered < arc.most:
                price = model.instruments[instrument].level
                within_size[id] = linear([(1.0, value), (-arc.size, price), (-least_offered, z)]) <= -least_offered
        if min_fill and arc.size:
            least_fill[id] = value >= min_fill * (order_block.offered - order_block.most * (1 - z))
