"""The cells into which an auction's limits cut each direction's price. `hull.py` says what they are for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.groups import Group, Interval
from optdsl.model.words.run import Run, atoms_in, groups_in
from optdsl.parts.rules.pro_rata import ProRata
from optdsl.util.tolerances import NOISE, WIDE

Weights = tuple[tuple[str, float], ...]


def negated(weights: Weights) -> Weights:
    return tuple((atom, -weight) for atom, weight in weights)


class Ranges(NamedTuple):
    low: Array
    high: Array


class Side(NamedTuple):
    """What the buyers, or the sellers, can do in each cell."""

    in_money: Array
    """How many of their intervals are in the money."""
    least: Array
    """What fills if the last of those intervals is empty."""
    most: Array
    """What fills if it is as full as it can be."""
    value_at_least: Array
    value_at_most: Array
    """What the side adds to the objective at each of those two fills."""

    def at(self, cells: Array) -> Side:
        return Side(*[array[cells] for array in self])

    @classmethod
    def joined(cls, sides: Sequence[Side]) -> Side:
        return cls(*[np.concatenate(arrays) for arrays in zip(*sides)])


@dataclass(frozen=True)
class Cells:
    """Arrays with an entry for each cell. A direction's cells are together, from the lowest price up."""

    direction: Array
    low: Array
    high: Array
    """The range of the direction's price in the cell."""
    bought: Side
    sold: Side

    weights: Array
    """A row for each direction, and a column for each atom."""
    binaries: list[tuple[Array, Array]]
    """For each direction, the columns of `in_money` of its buyers and of its sellers, from the best limit down."""
    atoms: Ranges
    """The range of each atom's price."""
    constant: float
    """The most that the objective gets from outside the directions."""

    @classmethod
    def of(cls, run: Run, form: MatrixForm, objective: ObjectiveFunction, atoms: Ranges) -> Cells | None:
        """`None` if there is no direction, or the objective has more than fills and what is in the money."""
        groups = groups_in(run)
        costs = objective.sign * objective.costs(run.form.column_count)
        if objective.square or _has_other_costs(run, groups, costs):
            return None
        directions = _directions(groups)
        if not directions:
            return None

        reader = _StateReader(run, form, costs)
        constant = objective.sign * objective.constant
        for group in groups:
            if not group.weights:
                constant += reader.states(group).most_value_at_zero()

        overlaps = []
        binaries = []
        for direction in directions:
            buyers = reader.states(direction.buyers)
            sellers = reader.states(direction.sellers)
            overlaps.append(_overlaps(buyers, sellers))
            binaries.append((buyers.binaries, sellers.binaries))

        lows, highs, bought, sold = zip(*overlaps)
        names = atoms_in(run)
        cells = cls(
            direction=np.repeat(np.arange(len(directions)), [len(low) for low in lows]),
            low=np.concatenate(lows),
            high=np.concatenate(highs),
            bought=Side.joined(bought),
            sold=Side.joined(sold),
            weights=np.array([direction.row(names) for direction in directions]),
            binaries=binaries,
            atoms=atoms,
            constant=constant,
        )
        return cells.within(atoms)

    @property
    def count(self) -> int:
        return len(self.direction)

    @property
    def starts(self) -> Array:
        """Each direction's first cell."""
        return np.flatnonzero(np.diff(self.direction, prepend=-1))

    @property
    def has_every_direction(self) -> bool:
        """If not, no clearing lies in these cells."""
        return len(self.starts) == len(self.weights)

    @property
    def directions(self) -> Ranges:
        """The range of each direction's price, over all its cells."""
        starts = self.starts
        return Ranges(np.minimum.reduceat(self.low, starts), np.maximum.reduceat(self.high, starts))

    @property
    def is_wide(self) -> bool:
        """Whether some cell trades so much more than most intervals that the hull's LP could not be trusted."""
        sizes = np.unique([side.most - side.least for side in (self.bought, self.sold)])
        sizes = sizes[sizes > 0]
        if not len(sizes):
            return True
        largest = max(self.bought.most.max(), self.sold.most.max())
        return bool(largest > WIDE * np.quantile(sizes, 0.25))

    @property
    def grain(self) -> float:
        """The least that filling an interval adds to the objective."""
        gains = np.abs([side.value_at_most - side.value_at_least for side in (self.bought, self.sold)])
        if gains.any():
            return float(gains[gains > 0].min())
        return 0.0

    def restricted_to(self, live: Array) -> Cells:
        kept = np.flatnonzero(live)
        return replace(
            self,
            direction=self.direction[kept],
            low=self.low[kept],
            high=self.high[kept],
            bought=self.bought.at(kept),
            sold=self.sold.at(kept),
        )

    def within(self, atoms: Ranges, directions: Ranges | None = None) -> Cells:
        """Cut to these ranges of the atoms' prices, and of the directions'."""
        at_low = self.weights * atoms.low
        at_high = self.weights * atoms.high
        lowest = np.minimum(at_low, at_high).sum(axis=1)
        highest = np.maximum(at_low, at_high).sum(axis=1)
        if directions is not None:
            lowest = np.maximum(lowest, directions.low)
            highest = np.minimum(highest, directions.high)

        low = np.maximum(self.low, lowest[self.direction])
        high = np.minimum(self.high, highest[self.direction])
        noise = (NOISE * np.abs(self.weights)) @ np.maximum(np.abs(atoms.low), np.abs(atoms.high))
        cut = replace(self, low=low, high=high, atoms=atoms)
        return cut.restricted_to(low <= high + noise[self.direction])

    def deciding(self, form: MatrixForm) -> MatrixForm:
        """The composed model with each binary fixed that is the same in every cell. Each direction must have one."""
        form = form.but(lower=form.lower.copy(), upper=form.upper.copy())
        starts = self.starts
        for side, binaries in zip((self.bought, self.sold), zip(*self.binaries)):
            fewest_in_money = np.minimum.reduceat(side.in_money, starts)
            most_in_money = np.maximum.reduceat(side.in_money, starts)
            for columns, fewest, most in zip(binaries, fewest_in_money, most_in_money, strict=True):
                form.lower[columns[:fewest]] = 1
                form.upper[columns[most:]] = 0
        return form


def _has_other_costs(run: Run, groups: list[Group], costs: Array) -> bool:
    """Whether some column has a cost that is neither a fill nor an interval's binary."""
    model = run.model
    intervals: list[Interval] = []
    for group in groups:
        intervals += group.intervals
    others = costs != 0
    others[run.columns(model.orders[id].fill for id in run.order_ids)] = False
    others[run.columns(model.intervals.in_money[interval.key] for interval in intervals)] = False
    return bool(others.any())


@dataclass
class _Direction:
    weights: dict[str, float]
    buyers: Group | None = None
    sellers: Group | None = None

    def row(self, atoms: list[str]) -> list[float]:
        return [self.weights.get(atom, 0.0) for atom in atoms]

    def has_room(self, sells: bool) -> bool:
        if sells:
            return self.sellers is None
        return self.buyers is None


def _directions(groups: list[Group]) -> list[_Direction]:
    """Pair each group with its opposite. Of the two, the buyers are those whose first weight is above 0."""
    directions = []
    latest: dict[tuple[Weights, str], _Direction] = {}
    for group in groups:
        if not group.weights:
            continue
        _, first_weight = group.weights[0]
        sells = first_weight < 0
        weights = negated(group.weights) if sells else group.weights
        key = (weights, "")
        if group.conditional:
            key = (weights, group.name)

        direction = latest.get(key)
        # Groups are exact, so two can have the same weights as floats. Each then has a direction of its own.
        if direction is None or not direction.has_room(sells):
            direction = _Direction(dict(weights))
            latest[key] = direction
            directions.append(direction)
        if sells:
            direction.sellers = group
        else:
            direction.buyers = group
    return directions


class _States(NamedTuple):
    """A group's states: an entry for each number of its intervals that can be in the money, from the fewest up."""

    low: Array
    high: Array
    """The range of the group's own w·p in the state."""
    side: Side
    binaries: Array
    """The columns of `in_money` of all its intervals."""

    def most_value_at_zero(self) -> float:
        """The most that a group can add to the objective if it is only cash, so that its w·p is 0."""
        side = self.side.at((self.low <= 0) & (self.high >= 0))
        return np.maximum(side.value_at_least, side.value_at_most).max(initial=0)


_NO_GROUP = _States(
    low=np.array([-math.inf]),
    high=np.array([math.inf]),
    side=Side(np.zeros(1, int), np.zeros(1), np.zeros(1), np.zeros(1), np.zeros(1)),
    binaries=np.zeros(0, int),
)
"""A side with no orders trades nothing, at any price."""


class _StateReader:
    """Reads groups' states from the composed model, within the bounds of its columns."""

    def __init__(self, run: Run, form: MatrixForm, costs: Array) -> None:
        self.run = run
        self.form = form
        self.costs = costs
        self.is_pro_rata = bool(run.standing(ProRata)) and not run.model.orders.book.terms.lot

    def states(self, group: Group | None) -> _States:
        if group is None:
            return _NO_GROUP
        intervals = self.run.model.intervals
        binaries = self.run.columns(intervals.in_money[interval.key] for interval in group.intervals)
        limits = [interval.limit for interval in group.intervals]
        low = np.array([*limits, -math.inf]) + intervals.epsilon(group)
        high = np.array([math.inf, *limits])

        amounts = [(0.0, 0.0, 0.0, 0.0)]
        ahead = 0.0
        value_ahead = 0.0
        for interval, binary in zip(group.intervals, binaries):
            value, share = self._value_and_share(interval)
            value_ahead += self.costs[binary]
            amounts.append((ahead, ahead + share * interval.size, value_ahead, value_ahead + share * value))
            ahead += interval.size
            value_ahead += value

        fewest = int(np.flatnonzero(self.form.lower[binaries] > 0).max(initial=-1)) + 1
        most = int(np.flatnonzero(self.form.upper[binaries] < 1).min(initial=len(binaries)))
        in_money = np.arange(fewest, most + 1)
        side = Side(in_money, *np.array(amounts)[in_money].T)
        return _States(low[in_money], high[in_money], side, binaries)

    def _value_and_share(self, interval: Interval) -> tuple[float, float]:
        """The most that an interval adds to the objective when full, and the share of it that the bounds let fill."""
        orders = self.run.model.orders
        fills = self.run.columns(orders[member.order.id].fill for member in interval.members)
        scales, caps = np.array([(member.scale, member.cap) for member in interval.members]).T
        if self.is_pro_rata:
            value = float(self.costs[fills] @ caps)
        else:
            # Any of its orders may be the one that fills, so each unit counts at the best rate among them.
            value = float((self.costs[fills] / scales).max() * interval.size)
        if not interval.size:
            return value, 1.0
        return value, min(float(scales @ self.form.upper[fills]) / interval.size, 1.0)


def _overlaps(buyers: _States, sellers: _States) -> tuple[Array, Array, Side, Side]:
    """One direction's cells, from the lowest price up: their low and high ends, and their two sides."""
    # At the lowest price the most buyers are in the money, so their states are taken from the last.
    # The sellers' own w·p is minus the direction's price.
    low = np.maximum(buyers.low[::-1, None], -sellers.high)
    high = np.minimum(buyers.high[::-1, None], -sellers.low)
    with np.errstate(invalid="ignore"):
        overlap = low <= high + NOISE * np.minimum(abs(low), abs(high))
    i, j = np.nonzero(overlap & (low < math.inf) & (high > -math.inf))
    last = len(buyers.low) - 1
    return low[i, j], high[i, j], buyers.side.at(last - i), sellers.side.at(j)
