"""The convex hull of each direction's supply and demand, tied together by the payments, which net to zero.

A direction is a group and its opposite. A corner of a cell has a price, and each side's last interval empty or full.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.groups import Group
from optdsl.model.words.run import Run, atoms_in, groups_in
from optdsl.optimiser.branch_and_bound import Hull
from optdsl.parts.rules.pro_rata import ProRata
from optdsl.util.tolerances import FEASIBLE, NOISE, WIDE

_CORNERS = np.arange(8)
_Weights = tuple[tuple[str, float], ...]


class _Direction(NamedTuple):
    weights: dict[str, float]
    sides: list[Group | None]
    """The group that buys it, and the group that sells it."""


@dataclass(frozen=True)
class Cells:
    """Each row of `table` is a cell: its direction and range; then for each side how many intervals are in the money,
    the least and the most that fills, and the objective at each. `binaries` has each side's columns."""

    weights: Array
    table: Array
    binaries: list[tuple[Array, Array]]
    constant: float
    low: Array
    high: Array

    @classmethod
    def of(cls, run: Run, form: MatrixForm, objective: ObjectiveFunction, low: Array, high: Array) -> Cells | None:
        """`None` if the objective speaks of more than fills and what is in the money."""
        model = run.model
        groups = groups_in(run)
        names = atoms_in(run)
        costs = objective.sign * objective.costs(run.form.column_count)
        unused = costs != 0
        unused[run.columns(model.orders[id].fill for id in run.order_ids)] = False
        unused[run.columns(model.intervals.in_money[i.key] for group in groups for i in group.intervals)] = False
        if unused.any() or objective.square:
            return None

        constant = objective.sign * objective.constant
        evenly = bool(run.standing(ProRata)) and not model.orders.book.terms.lot
        directions: list[_Direction] = []
        by_weights: dict[tuple[_Weights, str], _Direction] = {}
        for group in groups:
            if not group.weights:
                table = _states(run, form, costs, group, evenly)[0]
                constant += table[(table[:, 0] <= 0) & (table[:, 1] >= 0), 5:].max(initial=0)
                continue
            flipped = group.weights[0][1] < 0
            weights = tuple((atom, -w if flipped else w) for atom, w in group.weights)
            key = weights, group.name if group.conditional else ""
            # Groups are exact, so two can have the same weights as floats. Each then has a direction of its own.
            if key not in by_weights or by_weights[key].sides[flipped] is not None:
                by_weights[key] = _Direction(dict(weights), [None, None])
                directions.append(by_weights[key])
            by_weights[key].sides[flipped] = group
        if not directions:
            return None

        matrix = np.array([[direction.weights.get(name, 0.0) for name in names] for direction in directions])
        tables = []
        binaries = []
        for k, direction in enumerate(directions):
            buy, sell = (_states(run, form, costs, group, evenly) for group in direction.sides)
            tables.append(_overlaps(k, buy[0], sell[0]))
            binaries.append((buy[1], sell[1]))
        return cls(matrix, np.vstack(tables), binaries, constant, low, high).within(low, high)

    @property
    def amounts(self) -> Array:
        """For each interval, the most that it can fill."""
        amounts = np.unique(self.table[:, [5, 10]] - self.table[:, [4, 9]])
        return amounts[amounts > 0]

    @property
    def is_wide(self) -> bool:
        """Whether some cell trades so much more than most intervals that the hull's LP could not be trusted."""
        amounts = self.amounts
        return not len(amounts) or bool(self.table[:, [5, 10]].max() > WIDE * np.quantile(amounts, 0.25))

    @property
    def grain(self) -> float:
        """The least that filling an interval adds to the objective."""
        gains = np.abs(self.table[:, [7, 12]] - self.table[:, [6, 11]])
        if gains.any():
            return float(gains[gains > 0].min())
        return 0.0

    def within(self, low: Array, high: Array, ends: Array | None = None) -> Cells:
        """Cut to these ranges of the atoms' prices, and of the directions'."""
        reach = np.sort([self.weights * low, self.weights * high], axis=0).sum(axis=2)
        if ends is not None:
            reach = np.array([np.maximum(reach[0], ends[0]), np.minimum(reach[1], ends[1])])
        table = self.table.copy()
        direction = self.table[:, 0].astype(int)
        table[:, 1], table[:, 2] = (
            np.maximum(table[:, 1], reach[0, direction]),
            np.minimum(table[:, 2], reach[1, direction]),
        )
        noise = NOISE * np.abs(self.weights) @ np.maximum(np.abs(low), np.abs(high))
        return replace(self, table=table[table[:, 1] <= table[:, 2] + noise[direction]], low=low, high=high)

    def restricted_to(self, live: Array) -> Cells:
        return replace(self, table=self.table[live])

    @property
    def whole(self) -> bool:
        """Whether every direction still has a cell."""
        return len(np.unique(self.table[:, 0])) == len(self.weights)

    @property
    def ends(self) -> Array:
        starts = np.flatnonzero(np.diff(self.table[:, 0], prepend=-1))
        return np.array([np.minimum.reduceat(self.table[:, 1], starts), np.maximum.reduceat(self.table[:, 2], starts)])

    def deciding(self, form: MatrixForm) -> MatrixForm:
        """The composed model with each binary fixed that is the same in every cell."""
        form = form.but(lower=form.lower.copy(), upper=form.upper.copy())
        for k, sides in enumerate(self.binaries):
            for columns, counts in zip(sides, self.table[self.table[:, 0] == k][:, [3, 8]].T.astype(int)):
                form.lower[columns[: counts.min()]] = 1
                form.upper[columns[counts.max() :]] = 0
        return form


def _states(run: Run, form: MatrixForm, costs: Array, group: Group | None, evenly: bool) -> tuple[Array, Array]:
    """For each count of intervals in the money: the range of w·p, the count, the fills, and the objective.

    A count that the program's bounds rule out is left out, and an interval fills no more than they allow.
    The group's binaries come second. `evenly` says that an interval's orders fill pro rata.
    """
    if group is None:
        return np.array([[-math.inf, math.inf, 0, 0, 0, 0, 0]]), np.zeros(0, int)
    model = run.model
    binaries = run.columns(model.intervals.in_money[interval.key] for interval in group.intervals)
    limits = [*(interval.limit for interval in group.intervals), -math.inf]
    epsilon = model.intervals.epsilon(group)

    rows = [(limits[0] + epsilon, math.inf, 0, 0.0, 0.0, 0.0, 0.0)]
    ahead = 0.0
    value_ahead = 0.0
    for count, interval in enumerate(group.intervals, 1):
        fills = run.columns(model.orders[member.order.id].fill for member in interval.members)
        scales, caps = np.array([(member.scale, member.cap) for member in interval.members]).T
        value = float(costs[fills] @ caps if evenly else (costs[fills] / scales).max() * interval.size)
        share = min(float(scales @ form.upper[fills]) / interval.size, 1.0) if interval.size else 1.0
        value_ahead += costs[binaries[count - 1]]
        filled = (ahead, ahead + share * interval.size, value_ahead, value_ahead + share * value)
        rows.append((limits[count] + epsilon, limits[count - 1], count, *filled))
        ahead += interval.size
        value_ahead += value

    fewest = int(np.flatnonzero(form.lower[binaries] > 0).max(initial=-1)) + 1
    most = int(np.flatnonzero(form.upper[binaries] < 1).min(initial=len(binaries)))
    return np.array(rows, float)[fewest : most + 1], binaries


def _overlaps(direction: int, buy: Array, sell: Array) -> Array:
    """The cells of one direction, from the lowest price up."""
    buy = buy[::-1]
    low = np.maximum(buy[:, None, 0], -sell[:, 1])
    high = np.minimum(buy[:, None, 1], -sell[:, 0])
    with np.errstate(invalid="ignore"):
        i, j = np.nonzero(
            (low <= high + NOISE * np.minimum(abs(low), abs(high))) & (low < math.inf) & (high > -math.inf)
        )
    return np.column_stack([np.full(len(i), direction), low[i, j], high[i, j], buy[i, 2:], sell[j, 2:]])


class AuctionHull(Hull):
    """The columns are the atoms' prices, each direction's net flow, and the corners."""

    def __init__(self, cells: Cells) -> None:
        table = cells.table
        weights = cells.weights
        (count, atoms) = weights.shape
        self.direction = table[:, 0].astype(int)
        price = table[:, 1 + _CORNERS % 2]
        bought = 4 + _CORNERS // 2 % 2
        sold = 9 + _CORNERS // 4
        flow = table[:, bought] - table[:, sold]
        value = table[:, bought + 2] + table[:, sold + 2]
        differs = table[:, [2, 5, 10]] > table[:, [1, 4, 9]]
        distinct = (differs[:, None, :] | (_CORNERS[:, None] >> np.arange(3) & 1 == 0)).all(axis=2)
        self.cell = np.nonzero(distinct)[0]
        price = price[distinct]
        flow = flow[distinct]
        value = value[distinct]
        own = self.direction[self.cell]
        each = np.arange(count)
        middle = (cells.low + cells.high) / 2
        # Prices are taken from the middle of their ranges, which keeps the payments small. Balance makes that free.
        price = price - (weights @ middle)[own]
        # No bound here can bind, but with them a solver is surer of an LP that has no solution.
        most = np.full(count, 2 * np.abs(flow).max() + 1)
        self.form = lp = MatrixForm()
        self.prices = lp.add_columns(cells.low - middle, cells.high - middle)
        self.middle = middle
        flows = lp.add_columns(-most, most)
        corners = lp.add_columns(np.zeros(len(own)), 2.0)
        k, atom = np.nonzero(weights)
        zeros = np.zeros(count)
        entries = weights[k, atom]
        lp.add_rows(atom, flows[k], entries, np.zeros(atoms), 0)
        lp.add_row(corners, price * flow, 0, 0)
        lp.add_rows(own, corners, np.ones(len(own)), zeros + 1, 1)
        lp.add_rows(np.r_[own, k], np.r_[corners, self.prices[atom]], np.r_[price, -entries], zeros, 0)
        lp.add_rows(np.r_[own, each], np.r_[corners, flows], np.r_[flow, zeros - 1], zeros, 0)
        self.objective = replace(
            ObjectiveFunction.of(lp.column_count, corners, value, maximise=True), constant=cells.constant
        )
        self._floor = lp.add_row(corners, value)
        self.grain = cells.grain

    def reaching(self, value: float) -> MatrixForm:
        form = self.form.without([])
        form.row_lower[self._floor] = value - self.objective.constant
        return form

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        below = np.cumsum(self.weights(x)) - self.direction  # the weight on this cell and those under it
        split = np.minimum(below, 1 - below)
        split[split < FEASIBLE] = 0
        fractionalities = np.add.reduceat(split, self.starts)
        passed = np.cumsum(split)
        return fractionalities, np.searchsorted(
            passed, np.cumsum(fractionalities) - fractionalities / 2 * (1 + FEASIBLE)
        )

    def likeliest(self, x: Array, cells: Cells) -> Array:
        """In each direction, the cell nearest to the LP's price."""
        price = (cells.weights @ (x[self.prices] + self.middle))[self.direction]
        miss = np.maximum(np.maximum(cells.table[:, 1] - price, price - cells.table[:, 2]), 0)
        order = np.lexsort((-self.weights(x), np.where(miss <= FEASIBLE * np.abs(price), 0, miss), self.direction))
        live = np.zeros(len(price), bool)
        live[order[self.starts]] = True
        return live
