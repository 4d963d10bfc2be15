"""The audit's own search for prices at which basket options lose. It shares nothing with the mechanism's search."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import highspy
import numpy as np

from optdsl.market.canonical import Piece
from optdsl.util.clock import Clock
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import AUDIT_FINE, DUST, NOISE, ROUNDING, SINGULAR, TIGHT

_Numbers = Sequence[float] | np.ndarray
_MOST_VERTICES = 300_000
_TOTAL = 100.0
"""The simplex is stretched to this size, so that the solver's tolerances count for less."""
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
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}


def find_loss(pieces: Mapping[Piece, tuple[float, float]], allowed: float) -> tuple[float, dict[str, float]] | None:
    """A loss and its prices, if what is owed ever passes `allowed`. Each piece has its weight and its size."""
    stocks = sorted({stock for piece in pieces for stock, _ in piece.weights})
    rows = np.array([[*(dict(piece.weights).get(s, 0) for s in stocks), -piece.strike] for piece in pieces], float)
    net, gross = np.array(list(pieces.values())).T
    # On the simplex of (S / scale, t), the points with t = 0 are the directions to infinity.
    scale = np.ones(len(stocks) + 1)
    for k in range(len(stocks)):
        struck = rows[(rows[:, k] != 0) & (rows[:, -1] != 0)]
        if struck.size:
            scale[k] = np.exp(np.log(np.abs(struck[:, -1] / struck[:, k])).mean())
    rows *= scale
    line = -AUDIT_FINE * gross @ np.abs(rows)
    line[-1] -= allowed

    def beyond(points: np.ndarray) -> np.ndarray:
        return np.maximum(points @ rows.T, 0) @ net + points @ line

    planes = np.vstack([rows[net < 0], np.eye(len(scale))])
    listable = math.comb(len(planes), len(stocks)) * max(len(stocks) / 4, 1) ** 2 <= _MOST_VERTICES
    points = _vertices(planes) if listable else _worst_by_milp(rows, net, line)
    point = points[np.concatenate([beyond(part) for part in np.array_split(points, 1 + len(points) // 5000)]).argmax()]
    if beyond(point) <= 0:
        return None
    nudge = 0.1
    while point[-1] < ROUNDING:  # step back from infinity to prices that still lose
        nearer = point + nudge * np.eye(len(scale))[-1]
        point, nudge = (nearer, 0) if beyond(nearer) > 0 or nudge < NOISE else (point, nudge / 10)
    point = point / point[-1]
    return float(np.maximum(rows @ point, 0) @ net - allowed), dict(zip(stocks, (point * scale)[:-1].tolist()))


def _vertices(planes: np.ndarray) -> np.ndarray:
    """Between the kinks of the options that are held, the loss is convex. So it peaks where they meet."""
    size = planes.shape[1]
    planes = planes / np.abs(planes).max(axis=1, keepdims=True)
    chosen = planes[np.array(list(itertools.combinations(range(len(planes)), size - 1)))]
    systems = np.concatenate([chosen, np.ones((len(chosen), 1, size))], axis=1)
    points = np.linalg.inv(systems[np.abs(np.linalg.det(systems)) > SINGULAR])[:, :, -1]
    points = np.maximum(points[points.min(axis=1) > -DUST], 0)
    return points / points.sum(axis=1, keepdims=True)


def _worst_by_milp(rows: np.ndarray, net: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Options on the same stocks are taken together, as a mix of their vertices on one side of each that is sold."""
    highs = highspy.Highs()
    # Inside a run with a time limit this is a second opinion: the mechanism's exact search has already passed.
    for option, value in {**_OPTIONS, "time_limit": max(Clock.current().left, 0.5)}.items():
        highs.setOptionValue(option, value)
    lengths = np.abs(rows).max(axis=1)
    unit = np.abs(net) @ lengths / len(net) or 1.0
    rows = rows / lengths[:, None]
    net = net * lengths / unit

    def columns(gains: _Numbers, upper: float = _TOTAL) -> np.ndarray:
        first = highs.getNumCol()
        count = len(gains)
        highs.addCols(count, -np.asarray(gains, float), np.zeros(count), np.full(count, upper), 0, [], [], [])
        return np.arange(first, first + count)

    def require(low: float, at: _Numbers, entries: _Numbers, high: float) -> None:
        highs.addRow(low, high, len(at), np.array(at, np.int32), np.array(entries, float))

    x = columns(line / unit)
    require(_TOTAL, x, np.ones(len(x)), _TOTAL)
    families: dict[tuple[int, ...], list[list[int]]] = {}
    for e in sorted(np.flatnonzero(net).tolist(), key=lambda e: (-np.count_nonzero(rows[e, :-1]), -net[e])):
        own = (*np.flatnonzero(rows[e, :-1]), len(x) - 1)
        home = next((axes for axes in families if set(own) <= set(axes)), own)
        if net[e] < 0 and home not in families:
            require(0, [*columns([net[e]]), *x], [1, *-rows[e]], np.inf)
            continue
        batches = families.setdefault(home, [[]])
        if math.comb(len(batches[-1]) + 1 + len(home), len(home) - 1) > _MOST_VERTICES / 50:
            batches.append([])
        batches[-1].append(e)
    for axes, members in ((axes, batch) for axes, batches in families.items() for batch in batches if batch):
        own_rows = rows[np.ix_(members, axes)]
        points = _vertices(np.vstack([own_rows, np.eye(len(axes))]))
        levels = points @ own_rows.T
        mix = columns(np.maximum(levels, 0) @ net[members])
        for axis, coordinates in zip(axes, points.T):
            require(0, [x[axis], *mix], [-1, *coordinates], 0)
        for level in levels.T[net[members] > 0]:
            highs.changeColIntegrality(side := int(columns([0], 1)[0]), highspy.HighsVarType.kInteger)
            require(-np.inf, [side, *mix], [-_TOTAL, *(level > ROUNDING)], 0)
            require(-np.inf, [side, *mix], [_TOTAL, *(level < -ROUNDING)], _TOTAL)
    highs.run()
    status = highs.getModelStatus()
    done = highspy.HighsModelStatus
    if status not in (done.kOptimal, done.kTimeLimit, done.kInfeasible, done.kObjectiveBound):
        raise SolverError(f"the audit's search ended with the status {highs.modelStatusToString(status)!r}")
    if highs.getInfo().primal_solution_status != 2:
        return np.eye(len(x))
    return np.vstack([np.eye(len(x)), np.maximum(highs.getSolution().col_value[: len(x)], 0) / _TOTAL])
