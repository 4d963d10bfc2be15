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

# A state is just below a price, at it, or just above it. These differ only where a binary option jumps.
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
    """The rise in its slope."""
    jump_at: float = 0.0
    """The rise in its value as the price reaches the kink."""
    jump_above: float = 0.0
    """The rise in its value as the price passes the kink."""


class _Changes(NamedTuple):
    """The shapes of all that is owed, as terms in the variables. The last three are by the price at which they act."""

    value_at_zero: Terms
    bends: dict[float, Terms]
    jumps_at: dict[float, Terms]
    jumps_above: dict[float, Terms]


def shape_of(element: Instrument) -> Shape:
    if not isinstance(element, Contract):
        if isinstance(element, Asset):
            return Shape(slope=1.0)
        return Shape(value=1.0)

    _, weight = element.underlying[0]
    strike = element.strike
    if isinstance(element, Forward):
        return Shape(-strike, weight)
    kink = strike
    if weight != 1:
        kink = float(Fraction(exact(strike)) / exact(weight))
    if not isinstance(element, Call | Put):
        return _binary_shape(element, weight, kink)

    # It pays max(weight·S − strike, 0), once a put's signs are turned.
    if isinstance(element, Put):
        weight = -weight
        strike = -strike
    if kink > 0:
        if weight < 0:
            return Shape(-strike, weight, kink, abs(weight))
        return Shape(0.0, 0.0, kink, abs(weight))
    if weight < 0:
        return Shape()  # it never pays
    return Shape(-strike, weight)  # it always pays


def _binary_shape(element: Contract, weight: float, kink: float) -> Shape:
    """It pays `base`, and `step` more where weight·S is above the strike."""
    if isinstance(element, BinaryCall):
        base = 0.0
        step = 1.0
    else:
        base = 1.0
        step = -1.0
    if weight > 0:
        if kink < 0:
            return Shape(base + step)
        return Shape(base, kink=kink, jump_above=step)
    if kink > 0:
        return Shape(base + step, kink=kink, jump_at=-step)
    return Shape(base)


def _add_state(block: RuleBlock, stock: str, price: float, side: int, excess: Terms) -> None:
    """The row of one state. An infinite price stands for the last slope."""
    where = "infinity" if price == math.inf else show(price)
    index = f"{stock}_{where}{_SUFFIX[side]}"
    block.rows[index] = linear(excess) <= 0
    block.states[index] = (stock, price, side)


def sparse_rows(block: RuleBlock, stock: str, exposures: Sequence[Exposure], cap: VarData) -> None:
    """The value owed and its slope are variables, carried from strike to strike. An order is in at most three rows."""
    value_at_zero, bends, jumps_at, jumps_above = _changes(exposures)
    if block.component("owed") is None:
        block.owed = pyo.Var(pyo.Any, dense=False, doc="the net payoff that the exchange owes at this price")
        block.slope = pyo.Var(pyo.Any, dense=False, doc="the slope of that payoff just above this price")
        block.carry_owed = pyo.Constraint(pyo.Any, doc="what is owed follows from the strike before, and its slope")
        block.carry_slope = pyo.Constraint(pyo.Any, doc="the slope changes by the options struck here")

    last_price = 0.0
    last_value = value_at_zero
    last_slope: Terms = []
    for price in sorted({0.0, *bends, *jumps_at, *jumps_above}):
        name = f"{stock}_{show(price)}"
        owed = block.owed[name]
        slope = block.slope[name]
        at = jumps_at.get(price, [])
        above = jumps_above.get(price, [])
        rise = [(price - last_price, variable) for _, variable in last_slope]
        block.carry_owed[name] = linear([*last_value, *rise, *at, (-1.0, owed)]) == 0
        block.carry_slope[name] = linear([*last_slope, *bends.get(price, ()), (-1.0, slope)]) == 0

        excess = [(1.0, owed), (-1.0, cap)]
        if at:
            _add_state(block, stock, price, BELOW, excess + [(-jump, variable) for jump, variable in at])
        _add_state(block, stock, price, AT, excess)
        if above:
            _add_state(block, stock, price, ABOVE, excess + above)

        last_price = price
        last_value = [(1.0, owed), *above]
        last_slope = [(1.0, slope)]
    _add_state(block, stock, math.inf, AT, last_slope)


def _changes(exposures: Sequence[Exposure]) -> _Changes:
    value_at_zero: Terms = []
    bends: dict[float, Terms] = defaultdict(list)
    jumps_at: dict[float, Terms] = defaultdict(list)
    jumps_above: dict[float, Terms] = defaultdict(list)
    shapes: dict[int, Shape] = {}
    for variable, weight, element in exposures:
        shape = shapes.get(id(element))
        if shape is None:
            shape = shapes[id(element)] = shape_of(element)
        value, slope, kink, bend, jump_at, jump_above = shape
        if value:
            value_at_zero.append((weight * value, variable))
        if slope:
            bends[0.0].append((weight * slope, variable))
        if bend:
            bends[kink].append((weight * bend, variable))
        elif jump_at:
            jumps_at[kink].append((weight * jump_at, variable))
        elif jump_above:
            jumps_above[kink].append((weight * jump_above, variable))
    return _Changes(value_at_zero, bends, jumps_at, jumps_above)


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
        passed = price > kink
        sides = [AT]
        if jump_at[here].any():
            sides.insert(0, BELOW)
        if jump_above[here].any():
            sides.append(ABOVE)
        for side in sides:
            is_reached = passed | (here & (side >= AT))
            is_passed = passed | (here & (side == ABOVE))
            pays = smooth + jump_at * is_reached + jump_above * is_passed
            _add_state(block, stock, price, side, [*zip((weight * pays).tolist(), variables), (-1.0, cap)])
    _add_state(block, stock, math.inf, AT, list(zip((weight * last_slope).tolist(), variables)))
