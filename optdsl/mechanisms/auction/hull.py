"""An LP that bounds an auction: the convex hull of each direction's supply and demand.

Notation
    p is the atoms' prices. A direction d is a group of buyers with the weights w_d, and the group of sellers with the
    weights −w_d; either may be missing. Its price is t_d = w_d·p. Its buyers fill x_d and its sellers y_d, so its net
    flow is f_d = x_d − y_d.

Cells
    Let a group's intervals have the limits l_1 > l_2 > ... and the sizes Q_1, Q_2, ... If just the first k are in the
    money, then

        l_(k+1) + ε ≤ w·p ≤ l_k                              by LimitPrice
        Q_1 + ... + Q_(k−1) ≤ its fill ≤ Q_1 + ... + Q_k     by Priority

    A cell is a k for the buyers and a k for the sellers whose two ranges of t_d overlap. So in any valid clearing each
    direction is in one of its cells, and there (t_d, x_d, y_d) lies in a box:

        low ≤ t_d ≤ high,    bought.least ≤ x_d ≤ bought.most,    sold.least ≤ y_d ≤ sold.most

    Only one interval on each side can vary in the box. So what the direction adds to the objective is at most a
    function v_d that is affine in x_d and y_d, and is just that where an interval's orders fill pro rata.

Corners
    Write each of t_d, x_d and y_d as a mix of the two ends of its range, and give each of the box's eight corners the
    product of its three shares. Those weights are at least 0 and add up to 1. They reproduce every function that is
    affine in each coordinate by itself: t_d, f_d and v_d, and also the payment t_d·f_d, which is not linear.

    That matters because Balance says Σ_d f_d w_d = 0, and so the payments net to zero: Σ_d t_d f_d = p·0 = 0. Without
    this row, a direction could mix its buyers at a low price with its sellers at a high one, and trade both.

The LP
    It has a weight λ_c ≥ 0 for each corner c of each cell. Write t_c, f_c and v_c for the values there.

        maximise    Σ_c v_c λ_c + constant
        balance     Σ_d w_da f_d = 0                for each atom a
        payments    Σ_c t_c f_c λ_c = 0
        mix         Σ_(c of d) λ_c = 1              for each direction d
        price       Σ_(c of d) t_c λ_c = w_d·p      for each direction d
        flow        Σ_(c of d) f_c λ_c = f_d        for each direction d

    with p within its ranges. Prices are measured from the middle m of those, which keeps the payments small: p stands
    for p − m, and t_c for t_c − w_d·m. The payments still net to zero, since (p − m)·0 = 0 too.

Why it is a bound
    Take a solution of the composed model. In each direction, put the weights above on the corners of its cell, and 0
    on the other cells. Every row holds, and the LP's objective is at least the solution's. Only Balance, LimitPrice
    and Priority were used, and any other row can only take solutions away. So the LP's optimum is at least the
    model's; and with some cells' weights held at 0, it is at least that of each solution that is in none of them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.auction.cells import Cells, Side
from optdsl.optimiser.hulls import Hull
from optdsl.util.tolerances import FEASIBLE

# The eight corners of a cell.
_AT_HIGH_PRICE = np.array([0, 1, 0, 1, 0, 1, 0, 1], bool)
_AT_MOST_BOUGHT = np.array([0, 0, 1, 1, 0, 0, 1, 1], bool)
_AT_MOST_SOLD = np.array([0, 0, 0, 0, 1, 1, 1, 1], bool)


class _Corners(NamedTuple):
    """Arrays with an entry for each corner."""

    cell: Array
    price: Array
    flow: Array
    value: Array


def _corners(cells: Cells) -> _Corners:
    """The distinct corners. Where a range is a single point, its upper end is left out."""
    distinct = (cells.high > cells.low)[:, None] | ~_AT_HIGH_PRICE
    distinct &= (cells.bought.most > cells.bought.least)[:, None] | ~_AT_MOST_BOUGHT
    distinct &= (cells.sold.most > cells.sold.least)[:, None] | ~_AT_MOST_SOLD
    cell, corner = np.nonzero(distinct)

    price = np.where(_AT_HIGH_PRICE[corner], cells.high[cell], cells.low[cell])
    bought, bought_value = _fill_and_value(cells.bought, cell, _AT_MOST_BOUGHT[corner])
    sold, sold_value = _fill_and_value(cells.sold, cell, _AT_MOST_SOLD[corner])
    return _Corners(cell, price, flow=bought - sold, value=bought_value + sold_value)


def _fill_and_value(side: Side, cell: Array, at_most: Array) -> tuple[Array, Array]:
    fill = np.where(at_most, side.most[cell], side.least[cell])
    value = np.where(at_most, side.value_at_most[cell], side.value_at_least[cell])
    return fill, value


class AuctionHull(Hull):
    """The LP above. Its columns are the atoms' `prices` less their `middle`, the flows, and the corners' weights."""

    def __init__(self, cells: Cells) -> None:
        corners = _corners(cells)
        self.cells = cells
        self.direction = cells.direction
        self.cell = corners.cell
        self.grain = cells.grain
        self.middle = (cells.atoms.low + cells.atoms.high) / 2

        direction_count, atom_count = cells.weights.shape
        corner_direction = cells.direction[corners.cell]
        corner_price = corners.price - (cells.weights @ self.middle)[corner_direction]
        leg_direction, leg_atom = np.nonzero(cells.weights)
        leg_weight = cells.weights[leg_direction, leg_atom]
        zeros = np.zeros(direction_count)
        ones = np.ones(direction_count)

        form = MatrixForm()
        self.prices = form.add_columns(cells.atoms.low - self.middle, cells.atoms.high - self.middle)
        # Neither the flows' bounds nor the 2 can bind, but with them a solver is surer of an LP that has no solution.
        most_flow = np.full(direction_count, 2 * np.abs(corners.flow).max() + 1)
        flows = form.add_columns(-most_flow, most_flow)
        mix = form.add_columns(np.zeros(len(corners.cell)), 2.0)

        # balance
        form.add_rows(leg_atom, flows[leg_direction], leg_weight, np.zeros(atom_count), 0)
        # payments
        form.add_row(mix, corner_price * corners.flow, 0, 0)
        # mix
        form.add_rows(corner_direction, mix, np.ones(len(mix)), ones, 1)
        # price
        form.add_rows(
            row=np.append(corner_direction, leg_direction),
            col=np.append(mix, self.prices[leg_atom]),
            entry=np.append(corner_price, -leg_weight),
            lower=zeros,
            upper=0,
        )
        # flow
        form.add_rows(
            row=np.append(corner_direction, np.arange(direction_count)),
            col=np.append(mix, flows),
            entry=np.append(corners.flow, -ones),
            lower=zeros,
            upper=0,
        )
        # The objective, as a row that is free until `reaching` gives it a side.
        self._value_row = form.add_row(mix, corners.value)

        self.form = form
        objective = ObjectiveFunction.of(form.column_count, mix, corners.value, maximise=True)
        self.objective = replace(objective, constant=cells.constant)

    def reaching(self, value: float) -> MatrixForm:
        """The LP's points that are worth this value or more."""
        form = self.form.but(row_lower=self.form.row_lower.copy())
        form.row_lower[self._value_row] = value - self.objective.constant
        return form

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        """How far each direction's weight is spread over its cells, and the cell in the middle of that spread."""
        # Each earlier direction has a weight of 1, so this is the weight on a cell and on those under it.
        below = np.cumsum(self.weights(x)) - self.direction
        lighter_half = np.minimum(below, 1 - below)
        lighter_half[lighter_half < FEASIBLE] = 0
        fractionalities = np.add.reduceat(lighter_half, self.starts)
        halfway = np.cumsum(fractionalities) - fractionalities / 2 * (1 + FEASIBLE)
        return fractionalities, np.searchsorted(np.cumsum(lighter_half), halfway)

    def likeliest(self, x: Array) -> Cells:
        """In each direction, the cell nearest to the LP's price. Of several, it is the one with the most weight."""
        cells = self.cells
        price = (cells.weights @ (x[self.prices] + self.middle))[self.direction]
        distance = np.maximum(cells.low - price, price - cells.high)
        distance[distance <= FEASIBLE * np.abs(price)] = 0
        ranked = np.lexsort((-self.weights(x), distance, self.direction))
        live = np.zeros(cells.count, bool)
        live[ranked[self.starts]] = True
        return cells.restricted_to(live)
