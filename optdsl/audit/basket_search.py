"""The audit's own search for prices at which basket options lose. It shares nothing with the mechanism's search.

What the exchange owes is `Σ net·max(row·x, 0)`, where x is the prices with a 1 added, and each row is an option's
weights and its negated strike. That scales with x, so it is enough to search the simplex of (S / scale, t). A point
with t > 0 stands for the prices S / t, and one with t = 0 for a direction to infinity.

The exchange holds the options whose `net` is negative. Between their kinks the loss is convex, so it peaks at a vertex,
where kinks and faces of the simplex meet. The vertices are listed if they are few. If not, a MILP finds the worst.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from optdsl.market.canonical import Piece
from optdsl.util.clock import Clock
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import AUDIT_FINE, DUST, NOISE, ROUNDING, SINGULAR, TIGHT

_Numbers = Sequence[float] | np.ndarray
_Axes = tuple[int, ...]
"""The coordinates that some options depend on: their stocks, and t."""

_MOST_VERTICES = 300_000
_BATCH_SHARE = 50
"""A batch of options in the MILP has at most one in this many of the vertices that could be listed."""
_POINTS_AT_ONCE = 5000
"""So that the table of points by options stays small."""
_LEAST_SECONDS = 0.5
_TOTAL = 100.0
"""The simplex is stretched to this size, so that the solver's tolerances count for less."""
_HAS_SOLUTION = 2
"""HiGHS's `primal_solution_status` for a feasible point."""
_OPTIONS = {
    "output_flag": False,
    "objective_bound": 0.0,
    "mip_abs_gap": TIGHT,
    "small_matrix_value": ROUNDING,
    "mip_feasibility_tolerance": TIGHT,
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 2,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}


class _Excess(NamedTuple):
    """What is owed beyond what is allowed, on the simplex. `line` takes off the allowance, and room for rounding."""

    rows: np.ndarray
    net: np.ndarray
    line: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(points @ self.rows.T, 0) @ self.net + points @ self.line


def find_loss(pieces: Mapping[Piece, tuple[float, float]], allowed: float) -> tuple[float, dict[str, float]] | None:
    """A loss and its prices, if what is owed ever passes `allowed`. Each piece has its weight and its size."""
    stocks, rows = _rows_of(list(pieces))
    net, gross = np.array(list(pieces.values())).T
    scale = _scale_of(rows)
    rows *= scale
    line = -AUDIT_FINE * gross @ np.abs(rows)
    line[-1] -= allowed
    excess = _Excess(rows, net, line)

    point = _worst_point(excess)
    if excess.at(point) <= 0:
        return None
    if point[-1] < ROUNDING:
        point = _back_from_infinity(point, excess)

    point = point / point[-1]
    loss = float(np.maximum(rows @ point, 0) @ net - allowed)
    prices = (point * scale)[:-1].tolist()
    return loss, dict(zip(stocks, prices))


def _rows_of(pieces: list[Piece]) -> tuple[list[str], np.ndarray]:
    """The stocks, and for each piece its weight on each stock and then its negated strike."""
    weights = [dict(piece.weights) for piece in pieces]
    stocks = sorted(set().union(*weights))
    rows = []
    for piece, weight_of in zip(pieces, weights):
        rows.append([*(weight_of.get(stock, 0) for stock in stocks), -piece.strike])
    return stocks, np.array(rows, float)


def _scale_of(rows: np.ndarray) -> np.ndarray:
    """For each stock, the geometric mean of the prices at which it alone would reach a strike. For t, 1."""
    has_strike = rows[:, -1] != 0
    scale = np.ones(rows.shape[1])
    for stock in range(len(scale) - 1):
        struck = rows[(rows[:, stock] != 0) & has_strike]
        if struck.size:
            prices = np.abs(struck[:, -1] / struck[:, stock])
            scale[stock] = np.exp(np.log(prices).mean())
    return scale


def _worst_point(excess: _Excess) -> np.ndarray:
    axis_count = len(excess.line)
    stock_count = axis_count - 1
    planes = np.vstack([excess.rows[excess.net < 0], np.eye(axis_count)])
    work_per_vertex = max(stock_count / 4, 1) ** 2  # each is a linear system, which is dearer with more stocks
    if math.comb(len(planes), stock_count) * work_per_vertex <= _MOST_VERTICES:
        points = _vertices(planes)
    else:
        points = _Milp(excess).candidates()

    chunks = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    values = np.concatenate([excess.at(chunk) for chunk in chunks])
    return points[values.argmax()]


def _back_from_infinity(direction: np.ndarray, excess: _Excess) -> np.ndarray:
    """A point with t > 0 that still loses, as far in from a losing direction as can be found."""
    along_t = np.eye(len(direction))[-1]
    nudge = 0.1
    while True:
        nearer = direction + nudge * along_t
        if excess.at(nearer) > 0 or nudge < NOISE:
            return nearer
        nudge /= 10


def _vertices(planes: np.ndarray) -> np.ndarray:
    """The points of the simplex at which enough of these planes through 0 meet to fix them."""
    axis_count = planes.shape[1]
    planes = planes / np.abs(planes).max(axis=1, keepdims=True)
    choices = np.array(list(itertools.combinations(range(len(planes)), axis_count - 1)))
    # Each system says that a point is on the chosen planes and that it sums to 1, so the right side is (0, ..., 0, 1).
    sums_to_one = np.ones((len(choices), 1, axis_count))
    systems = np.concatenate([planes[choices], sums_to_one], axis=1)
    solvable = systems[np.abs(np.linalg.det(systems)) > SINGULAR]
    points = np.linalg.inv(solvable)[:, :, -1]

    is_on_simplex = points.min(axis=1) > -DUST
    points = np.maximum(points[is_on_simplex], 0)
    return points / points.sum(axis=1, keepdims=True)


class _Milp:
    """The most excess on the simplex.

    Options on the same stocks are taken together. The point is a mix of their vertices, and their payoff is the same
    mix of the payoffs there. That is exact if the mix stays on one side of each option that is sold, which takes a
    binary for each. An option that is held needs none.
    """

    def __init__(self, excess: _Excess) -> None:
        self.highs = highspy.Highs()
        # Inside a run with a time limit this is a second opinion: the mechanism's exact search has already passed.
        seconds = max(Clock.current().left, _LEAST_SECONDS)
        for setting, value in {**_OPTIONS, "time_limit": seconds}.items():
            self.highs.setOptionValue(setting, value)

        lengths = np.abs(excess.rows).max(axis=1)
        unit = np.abs(excess.net) @ lengths / len(excess.net) or 1.0
        self.rows = excess.rows / lengths[:, None]
        self.net = excess.net * lengths / unit

        self.x = self._add_columns(excess.line / unit)
        self._add_row(_TOTAL, self.x, np.ones(len(self.x)), _TOTAL)
        loners, families = self._families()
        for option in loners:
            self._add_held_option(option)
        for axes, options in families.items():
            for batch in _batches(options, len(axes)):
                self._add_mix(axes, batch)

    def candidates(self) -> np.ndarray:
        """The corners of the simplex, and the worst point if one that loses is found."""
        highs = self.highs
        highs.run()
        status = highs.getModelStatus()
        statuses = highspy.HighsModelStatus
        if status not in (statuses.kOptimal, statuses.kTimeLimit, statuses.kInfeasible, statuses.kObjectiveBound):
            raise SolverError(f"the audit's search ended with the status {highs.modelStatusToString(status)!r}")

        corners = np.eye(len(self.x))
        if highs.getInfo().primal_solution_status != _HAS_SOLUTION:
            return corners
        found = highs.getSolution().col_value[: len(self.x)]
        return np.vstack([corners, np.maximum(found, 0) / _TOTAL])

    def _families(self) -> tuple[list[int], dict[_Axes, list[int]]]:
        """The held options that join no family, and the rest by axes. Those on most stocks start the families."""
        weights = self.rows[:, :-1]
        t_axis = len(self.x) - 1
        options = np.flatnonzero(self.net).tolist()
        options.sort(key=lambda option: (-np.count_nonzero(weights[option]), -self.net[option]))

        loners = []
        families: dict[_Axes, list[int]] = {}
        for option in options:
            axes = (*np.flatnonzero(weights[option]).tolist(), t_axis)
            for family_axes, members in families.items():
                if set(axes) <= set(family_axes):
                    members.append(option)
                    break
            else:
                if self.net[option] < 0:
                    loners.append(option)
                else:
                    families[axes] = [option]
        return loners, families

    def _add_held_option(self, option: int) -> None:
        """Its payoff lowers the excess, so it is enough that the payoff is at least 0 and at least `row·x`."""
        (payoff,) = self._add_columns([self.net[option]])
        self._add_row(0, [payoff, *self.x], [1, *-self.rows[option]], np.inf)

    def _add_mix(self, axes: _Axes, options: list[int]) -> None:
        rows = self.rows[np.ix_(options, axes)]
        net = self.net[options]
        vertices = _vertices(np.vstack([rows, np.eye(len(axes))]))
        levels = vertices @ rows.T
        mix = self._add_columns(np.maximum(levels, 0) @ net)
        for axis, coordinates in zip(axes, vertices.T):
            self._add_row(0, [self.x[axis], *mix], [-1, *coordinates], 0)

        for level in levels.T[net > 0]:
            (in_the_money,) = self._add_columns([0], upper=1).tolist()
            self.highs.changeColIntegrality(in_the_money, highspy.HighsVarType.kInteger)
            self._add_row(-np.inf, [in_the_money, *mix], [-_TOTAL, *(level > ROUNDING)], 0)
            self._add_row(-np.inf, [in_the_money, *mix], [_TOTAL, *(level < -ROUNDING)], _TOTAL)

    def _add_columns(self, gains: _Numbers, upper: float = _TOTAL) -> np.ndarray:
        first = self.highs.getNumCol()
        count = len(gains)
        costs = -np.asarray(gains, float)
        self.highs.addCols(count, costs, np.zeros(count), np.full(count, upper), 0, [], [], [])
        return np.arange(first, first + count)

    def _add_row(self, low: float, columns: _Numbers, entries: _Numbers, high: float) -> None:
        self.highs.addRow(low, high, len(columns), np.array(columns, np.int32), np.array(entries, float))


def _batches(options: list[int], axis_count: int) -> list[list[int]]:
    """A family, cut into batches that each have few enough vertices."""
    batches: list[list[int]] = []
    for option in options:
        if batches and _has_room(batches[-1], axis_count):
            batches[-1].append(option)
        else:
            batches.append([option])
    return batches


def _has_room(batch: list[int], axis_count: int) -> bool:
    plane_count = len(batch) + 1 + axis_count
    return math.comb(plane_count, axis_count - 1) <= _MOST_VERTICES / _BATCH_SHARE
