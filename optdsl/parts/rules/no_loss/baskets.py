"""M.2: the no-loss rows for stocks that baskets link, generated from the states in which the exchange would lose.

There is a row for every vector of prices S ≥ 0, which is too many to list. So the model has a few, and after each solve
a search looks for a state in which its match loses. That state's row is added, until there is none.

The states. Prices have no upper bound, but every payoff is made of lines and kinks, so it scales. Multiply the strikes
and the cap L by a further coordinate t, and the loss keeps its sign along any ray from 0. It is then enough to search
the unit simplex of x = (S / scale, t). A point with t > 0 stands for the prices S / t, and one with t = 0 for a
direction in which prices grow without end. A kink, max(w·S − strike, 0), becomes max(hinge·x, 0), and

    loss(x) = Σ weight·max(hinge·x, 0) + line·x.

A weight is what the exchange owes of a kink, net. It has sold the kink if that is above 0, and holds it if below.

Where the loss peaks. The planes hinge·x = 0 of the held kinks cut the simplex into cells. In one cell each held kink is
linear and each sold one is convex, so the loss is convex, and is greatest at a vertex of the cell. The worst state is
therefore a point where n planes meet, of held kinks and of the simplex's faces, for n stocks.

The searches. `propose` is quick, and may miss a loss. It lists those vertices if they are few. If not, it walks uphill
from one to the next (`vertices.py`), or on many stocks climbs by LPs (`climbs.py`). `search` runs when that finds
nothing, and solves a MILP (`searches.py`). Only its word counts as proof that there is no loss.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.matrix_form import Array
from optdsl.market.canonical import Piece, canonical
from optdsl.model.blocks.expressions import Rows, linear
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss import climbs, searches, vertices
from optdsl.parts.rules.no_loss.exposures import Exposure, Stocks
from optdsl.parts.rules.no_loss.vertices import Loss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, EDGE, EXACT, FEASIBLE, FLOAT, TIE, TIGHT

_ROWS_A_ROUND = 40
"""The most rows that one search adds."""
_OF_A_TRADE = 1e-4
"""A loss counts from this share of what the smallest trade pays."""
_OF_THE_GROSS = 1e-3
"""Payoffs that cancel each other still count towards the size of a state, by this share."""
_EFFORTS = (1, 3, 6, 12)
"""Of the walks that are tried in turn."""
_SOLD_FOR_AN_EFFORT = 5
"""A further walk is tried for each so many kinks that are sold. With few, the exact search is quick."""
_MOST_STOCKS_TO_WALK = 10
"""On more stocks a walk from vertex to vertex is long, and an LP gets there sooner."""
_CLIMB_STARTS = 60
"""The LPs start from so many of the states that come nearest to a loss."""
_LPS_AFTER_A_LOSS = 100
"""A climb stops after about so many LPs if it has found a loss."""
_MOST_LPS = 800
"""It stops after about so many if it has found none."""


class Baskets:
    """The rows of one group of linked stocks, and the search for more.

    A unit of the i-th variable owes `Σ weights[i, e]·max(hinges[e]·x, 0) + lines[i]·x` in the state x.
    """

    def __init__(self, stocks: Stocks, exposures: Sequence[Exposure], cap: VarData, paper: bool) -> None:
        self.stocks = stocks
        self.exposures = exposures
        self.cap = cap
        self.paper = paper
        self.variables = list({id(exposure.variable): exposure.variable for exposure in exposures}.values())

        # Each stock is measured in its typical price, and the largest entry of each hinge is 1.
        lines, hinges, weights = _payoffs(stocks, exposures, self.variables)
        self.scale = np.append(_typical_prices(hinges), 1.0)
        hinges *= self.scale
        largest = np.abs(hinges).max(axis=1, initial=0)
        self.lines = lines * self.scale
        self.hinges = hinges / largest[:, None]
        self.weights = weights * largest

        self.states = np.zeros((0, len(self.scale)))
        """Those that have a row in the model."""
        self._bases: list[Array | None] = []
        """For each of those, the planes that meet at it or near it, if they are known."""
        self._seen: set[bytes] = set()
        self._random = np.random.default_rng(0)

    def first_rows(self) -> Rows:
        """The paper starts from S = 0. The default also has each stock alone going to infinity."""
        corners = np.eye(len(self.scale))[::-1]
        if self.paper:
            return self._new_rows(corners[:1])
        return self._new_rows(corners)

    def propose(self, run: Run) -> Rows:
        """Rows for states in which the loaded solution loses. It may miss them all."""
        loss = self.loss()
        if not loss.size.any():
            return []
        if self.paper:
            state = searches.paper_search(run, self.stocks, self.exposures, self.cap.value or 0.0, self.scale)
            if state is None:
                return []
            return self._rows_for_worst(loss, state[None])

        listed = vertices.all_vertices(loss)
        if listed is not None:
            return self._rows_for_worst(loss, *listed)
        tightest_first = np.argsort(-loss.at(self.states), kind="stable")
        if self._climbs_by_lp(run):
            return self._climb(run, loss, self.states[tightest_first[:_CLIMB_STARTS]])
        return self._walk(run, loss, tightest_first)

    def search(self, run: Run) -> Rows:
        """Rows for states in which the loaded solution loses. If it gives none, there are none."""
        loss = self.loss()
        if not loss.size.any():
            return []
        # The solver's search cannot see a small trade beside a large one.
        listed = vertices.all_vertices(loss)
        if listed is not None:
            rows = self._rows_for_worst(loss, *listed)
            if rows:
                return rows

        tightest = self.states[loss.at(self.states).argmax()]
        state, proved = searches.exact_search(run, loss, tightest, self.stocks)
        rows = self._rows_near(run, loss, state)
        if not rows and not proved:
            raise OutOfTime
        return rows

    def sellers(self) -> list[VarData]:
        """The variables that make the exchange short of a kink."""
        return [variable for variable, weights in zip(self.variables, self.weights) if (weights > 0).any()]

    def binding(self) -> list[tuple[dict[str, float], bool]]:
        """The `prices` of the generated states in which the exchange just breaks even."""
        loss = self.loss()
        sizes = self.states @ loss.size
        binds = (loss.at(self.states) >= -DUST * sizes) & (sizes > 0)
        return [self.prices(state) for state in self.states[binds]]

    def prices(self, state: Array) -> tuple[dict[str, float], bool]:
        """The prices in a state, and whether they are a direction instead. The largest of a direction is 1."""
        t = state[-1]
        prices = (state * self.scale)[:-1]
        unit = prices.max() if t == 0 else t
        return dict(zip(self.stocks, (prices / unit).tolist())), bool(t == 0)

    def fills(self) -> Array:
        return np.array([variable.value or 0.0 for variable in self.variables])

    def loss(self) -> Loss:
        """The exchange's loss as a function of the state, for the solution that is loaded."""
        fills = self.fills()
        cap = np.eye(len(self.scale))[-1] * (self.cap.value or 0.0)  # L·t
        least_share = _least_share(fills)
        # Amounts that cancel to this share of their sizes count as 0. The smallest trade must stay well above that.
        noise = np.clip(TIE * least_share, 4 * FLOAT, EXACT)

        gross_weights = np.abs(fills) @ np.abs(self.weights)
        weights = _without_noise(fills @ self.weights, gross_weights, noise)
        line = fills @ self.lines
        gross = gross_weights @ np.abs(self.hinges) + np.abs(fills) @ np.abs(self.lines)
        size = np.abs(weights) @ np.abs(self.hinges) + np.abs(line) + np.abs(cap) + _OF_THE_GROSS * gross
        line_less_cap = _without_noise(line - cap, gross + np.abs(cap), noise)
        return Loss(self.hinges, weights, line_less_cap, size, least_share)

    def _real_losses(self, loss: Loss, states: Array) -> Array:
        """The loss in each state, or 0 where it may be rounding. Large trades excuse no loss on a small one."""
        sizes = states @ loss.size
        share = _OF_A_TRADE * loss.least_share
        if share >= TIGHT:
            losses = loss.at(states)
            return np.where(losses > TIGHT * sizes, losses, 0)

        # The usual tolerance would hide the smallest trade. So it comes down, as far as the floats allow.
        fills = self.fills()
        hinge_sizes = states @ np.abs(self.hinges).T
        pays = np.maximum(_without_noise(states @ self.hinges.T, hinge_sizes), 0)
        losses = pays @ loss.weights + states @ loss.line
        gross = (hinge_sizes * (pays > 0)) @ (np.abs(fills) @ np.abs(self.weights))
        gross += states @ (np.abs(fills) @ np.abs(self.lines) + np.abs(loss.line))
        of_smallest = share * fills.max() * np.abs(self.weights).max(initial=0) * hinge_sizes.max(axis=1, initial=0)
        tolerance = np.maximum(8 * FLOAT * gross, np.minimum(of_smallest, TIGHT * sizes))
        return np.where(losses > tolerance, losses, 0)

    def _new_rows(self, states: Array, bases: Array | None = None) -> Rows:
        """A row for each of these states, which from now on count as in the model."""
        states = np.where(states > EDGE, states, 0.0)
        self.states = np.vstack([self.states, states])
        if bases is None:
            self._bases += [None] * len(states)
        else:
            self._bases += list(bases)
        self._seen.update(map(_state_key, states))

        pays = np.maximum(states @ self.hinges.T, 0) @ self.weights.T + states @ self.lines.T
        sizes = states @ (np.abs(self.weights) @ np.abs(self.hinges) + np.abs(self.lines)).T
        rows = []
        for state, payoffs in zip(states, _without_noise(pays, sizes)):
            prices, is_direction = self.prices(state)
            name = ",".join(f"{stock}={price:.6g}" for stock, price in prices.items() if price) or f"{self.stocks[0]}=0"
            if is_direction:  # no cap can cover a loss that grows without end
                slopes = payoffs / (state * self.scale).max()
                rows.append((f"toward {name}", linear(zip(slopes.tolist(), self.variables)) <= 0))
            else:
                owed = payoffs / state[-1]
                rows.append((name, linear([*zip(owed.tolist(), self.variables), (-1.0, self.cap)]) <= 0))
        return rows

    def _rows_for_worst(self, loss: Loss, states: Array, bases: Array | None = None) -> Rows:
        """Rows for the states that lose most, and that the model does not have yet."""
        losses = self._real_losses(loss, states)
        picked: dict[bytes, int] = {}
        for place in sorted(np.flatnonzero(losses).tolist(), key=lambda place: -losses[place]):
            key = _state_key(states[place])
            if key not in self._seen:
                picked.setdefault(key, place)
            if len(picked) == _ROWS_A_ROUND:
                break

        places = list(picked.values())
        if not places:
            return []
        if bases is None:
            return self._new_rows(states[places])
        return self._new_rows(states[places], bases[places])

    def _rows_near(self, run: Run, loss: Loss, state: Array) -> Rows:
        """Rows from the exact search's worst state, if it loses."""
        # The solver's point is good to its tolerance. The vertex beside it, and the best one uphill, are exact.
        nearby, bases = vertices.climb(loss, vertices.basis_near(self.hinges, state)[None])
        rows = self._rows_for_worst(loss, nearby, bases)
        if rows:
            if self._climbs_by_lp(run):
                return [*rows, *self._climb(run, loss, state[None])]
            return rows

        if loss.at(state[None])[0] > FEASIBLE * (state @ loss.size):
            rows = self._rows_for_worst(loss, state[None])
            if not rows:
                raise SolverError("the solver's match loses in a state that the model already forbids")
        return rows

    def _walk(self, run: Run, loss: Loss, tightest_first: Array) -> Rows:
        """Walk uphill from the model's states, with more effort each time that it finds no loss."""
        for place, basis in enumerate(self._bases):
            if basis is None:
                self._bases[place] = vertices.basis_near(self.hinges, self.states[place])
        bases = np.array(self._bases)[tightest_first]
        sold = int((loss.weights > 0).sum())
        for effort in _EFFORTS[: 1 + sold // _SOLD_FOR_AN_EFFORT]:
            starts = vertices.starts(loss, bases, self._random, effort)
            rows = self._rows_for_worst(loss, *vertices.climb(loss, starts))
            if rows or run.clock.expired:
                return rows
        return []

    def _climbs_by_lp(self, run: Run) -> bool:
        return len(self.stocks) > _MOST_STOCKS_TO_WALK and run.engine.is_warm and not self.paper

    def _climb(self, run: Run, loss: Loss, starts: Array) -> Rows:
        # The exact search takes longer with each kink that is sold, so more LPs are worth trying before it.
        sold = (loss.weights > 0).sum()
        patience = min(4 * 1.5**sold, _MOST_LPS)
        losing = []
        for tries, state in enumerate(climbs.peaks(run.engine, loss, starts)):
            if self._real_losses(loss, state[None])[0]:
                losing.append(state)
                patience = _LPS_AFTER_A_LOSS
            has_enough = len(losing) > 1.5 * _ROWS_A_ROUND  # some will be repeats
            if has_enough or tries > patience:
                break
        if losing:
            return self._rows_for_worst(loss, np.array(losing))
        return []


class _Payoffs(NamedTuple):
    lines: Array
    """By variable and coordinate."""
    hinges: Array
    """By kink and coordinate."""
    weights: Array
    """By variable and kink."""


def _payoffs(stocks: Stocks, exposures: Sequence[Exposure], variables: list[VarData]) -> _Payoffs:
    """What each variable owes, in the coordinates (S, t). A put is a call and a line, so both have one kink."""
    row_of = {id(variable): row for row, variable in enumerate(variables)}
    axis_of = {stock: axis for axis, stock in enumerate(stocks)}
    t = len(stocks)
    lines = np.zeros((len(variables), t + 1))
    kinks: dict[Piece, dict[int, float]] = {}
    for variable, weight, element in exposures:
        row = row_of[id(variable)]
        for piece, part in canonical([(element, 1)], dated=False).items():
            owed = weight * float(part)
            if piece.kind == "call":
                by_row = kinks.setdefault(piece, {})
                by_row[row] = by_row.get(row, 0.0) + owed
            elif piece.kind == "asset":
                stock, _ = piece.weights[0]
                lines[row, axis_of[stock]] += owed
            elif piece.kind == "cash":
                lines[row, t] += owed
            else:
                raise InputError(f"the binary {element} cannot be matched with basket options on the same stocks")

    hinges = np.zeros((len(kinks), t + 1))
    weights = np.zeros((len(variables), len(kinks)))
    for kink, piece in enumerate(sorted(kinks)):
        for stock, units in piece.weights:
            hinges[kink, axis_of[stock]] = float(units)
        hinges[kink, t] = -float(piece.strike)
        weights[list(kinks[piece]), kink] = list(kinks[piece].values())
    return _Payoffs(lines, hinges, weights)


def _typical_prices(hinges: Array) -> Array:
    """For each stock, the geometric mean of the prices at which it alone reaches a strike, as a power of 2."""
    units = hinges[:, :-1]
    strikes = hinges[:, -1:]
    known = (units != 0) & (strikes != 0)
    logs = np.log2(np.abs(np.divide(strikes, units, out=np.ones(known.shape), where=known)))
    count = known.sum(axis=0)
    by_stock = logs.sum(axis=0) / np.maximum(count, 1)
    overall = logs.sum() / max(count.sum(), 1)
    return np.exp2(np.round(np.where(count > 0, by_stock, overall)))


def _least_share(fills: Array) -> float:
    """The smallest trade, as a share of the largest."""
    traded = fills[fills > 0]
    if len(traded):
        return float(traded.min() / traded.max())
    return 1.0


def _without_noise(values: Array, sizes: Array, share: float = EXACT) -> Array:
    return np.where(np.abs(values) <= share * sizes, 0.0, values)


def _state_key(state: Array) -> bytes:
    """The same for states that agree to ten digits in every coordinate."""
    return np.round(np.log(np.maximum(state, EDGE)), 10).tobytes()
