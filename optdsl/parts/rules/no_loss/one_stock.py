"""M.1: the no-loss rows for options on one stock.

The payoff is piecewise linear. So it is enough to hold it at S = 0, on each side of each strike, and in its last slope.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.market.instruments import Asset, BinaryCall, Call, Contract, Forward, Instrument, Put
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.rules.no_loss.exposures import Exposure
from optdsl.util.numbers import exact, show

BELOW = -1
AT = 0
ABOVE = 1
_SUFFIX = {BELOW: "_below", AT: "", ABOVE: "_above"}


class Shape(NamedTuple):
    """A payoff by its value and slope at S = 0, and by what changes at its kink."""

    value: float = 0.0
    slope: float = 0.0
    kink: float = 0.0
    bend: float = 0.0
    jump_at: float = 0.0
    jump_above: float = 0.0


def shape_of(element: Instrument) -> Shape:
    if not isinstance(element, Contract):
        if isinstance(element, Asset):
            return Shape(slope=1.0)
        return Shape(value=1.0)
    weight = element.underlying[0][1]
    strike = element.strike
    if isinstance(element, Forward):
        return Shape(-strike, weight)
    kink = strike if weight == 1 else float(Fraction(exact(strike)) / exact(weight))
    if isinstance(element, Call | Put):
        if isinstance(element, Put):
            weight = -weight
            strike = -strike
        line = (-strike, weight) if (kink > 0) == (weight < 0) else (0.0, 0.0)
        if kink > 0:
            return Shape(*line, kink, abs(weight))
        return Shape(*line)
    pays, start = (1.0, 0.0) if isinstance(element, BinaryCall) else (-1.0, 1.0)
    if weight > 0:
        if kink < 0:
            return Shape(start + pays)
        return Shape(start, kink=kink, jump_above=pays)
    if kink > 0:
        return Shape(start + pays, kink=kink, jump_at=-pays)
    return Shape(start)


def _add(block: RuleBlock, stock: str, price: float, side: int, terms: Terms) -> None:
    index = f"{stock}_{'infinity' if price == math.inf else show(price)}{_SUFFIX[side]}"
    block.rows[index] = linear(terms) <= 0
    block.states[index] = (stock, price, side)


def sparse_rows(block: RuleBlock, stock: str, exposures: Sequence[Exposure], cap: VarData) -> None:
    """The value owed and its slope are variables, carried from strike to strike. An order is in at most three rows."""
    values: dict[float, Terms] = defaultdict(list, {0.0: []})
    bends, jumps_at, jumps_above = (defaultdict[float, Terms](list) for _ in range(3))
    shapes: dict[int, Shape] = {}
    for variable, weight, element in exposures:
        shape = shapes.get(id(element))
        if shape is None:
            shape = shapes[id(element)] = shape_of(element)
        value, slope, kink, bend, jump_at, jump_above = shape
        if value:
            values[0.0].append((weight * value, variable))
        if slope:
            bends[0.0].append((weight * slope, variable))
        if bend:
            bends[kink].append((weight * bend, variable))
        elif jump_at or jump_above:
            (jumps_at if jump_at else jumps_above)[kink].append((weight * (jump_at or jump_above), variable))
    if block.component("owed") is None:
        block.owed = pyo.Var(pyo.Any, dense=False, doc="the net payoff that the exchange owes at this price")
        block.slope = pyo.Var(pyo.Any, dense=False, doc="the slope of that payoff just above this price")
        block.carry_owed = pyo.Constraint(pyo.Any, doc="what is owed follows from the strike before, and its slope")
        block.carry_slope = pyo.Constraint(pyo.Any, doc="the slope changes by the options struck here")
    carried = values[0.0]
    last = 0.0
    before: Terms = []
    for price in sorted({0.0, *bends, *jumps_at, *jumps_above}):
        name = f"{stock}_{show(price)}"
        owed = block.owed[name]
        slope = block.slope[name]
        at = jumps_at.get(price, [])
        above = jumps_above.get(price, [])
        rise = [(price - last, previous) for _, previous in before]
        block.carry_owed[name] = linear([*carried, *rise, *at, (-1.0, owed)]) == 0
        block.carry_slope[name] = linear([*before, *bends.get(price, ()), (-1.0, slope)]) == 0
        excess = [(1.0, owed), (-1.0, cap)]
        if at:
            _add(block, stock, price, BELOW, [*excess, *((-jump, variable) for jump, variable in at)])
        _add(block, stock, price, AT, excess)
        if above:
            _add(block, stock, price, ABOVE, excess + above)
        carried = [(1.0, owed), *above]
        last = price
        before = [(1.0, slope)]
    _add(block, stock, math.inf, AT, before)


def paper_rows(block: RuleBlock, stock: str, exposures: Sequence[Exposure], cap: VarData) -> None:
    """As published: one row for each state, with every order's payoff there."""
    variables = [exposure.variable for exposure in exposures]
    weight = np.array([exposure.weight for exposure in exposures])
    shapes = np.array([shape_of(exposure.element) for exposure in exposures]).reshape(-1, len(Shape._fields))
    value, slope, kink, bend, jump_at, jump_above = shapes.T
    last_slope = slope + bend
    for price in sorted({0.0, *kink.tolist()}):
        # Past its kink a call or put is a line through the kink, which keeps a put that is worthless at exactly 0.
        smooth = np.where((bend > 0) & (price >= kink), last_slope * (price - kink), value + slope * price)
        here = kink == price
        for side in (*([BELOW] if jump_at[here].any() else []), AT, *([ABOVE] if jump_above[here].any() else [])):
            passed = price > kink
            pays = smooth + jump_at * (passed | here & (side >= AT)) + jump_above * (passed | here & (side == ABOVE))
            _add(block, stock, price, side, [*zip((weight * pays).tolist(), variables), (-1.0, cap)])
    _add(block, stock, math.inf, AT, list(zip((weight * last_slope).tolist(), variables)))
