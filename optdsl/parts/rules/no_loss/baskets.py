"""M.2: the no-loss rows for stocks that baskets link, generated from the states in which the exchange would lose.

A state is a point x = (S / scale, t) on the unit simplex. With t > 0 it stands for the prices S / t, and with t = 0
for a direction in which prices grow without end. Every payoff is then `Σ weight·max(hinge·x, 0) + line·x`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.matrix_form import Array
from optdsl.market.canonical import Piece, canonical
from optdsl.model.blocks.expressions import Rows, linear
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss import climbs, searches, vertices
from optdsl.parts.rules.no_loss.exposures import Exposure
from optdsl.parts.rules.no_loss.vertices import Loss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, EDGE, EXACT, FEASIBLE, FLOAT, TIE, TIGHT

_CUTS = 40
_OF_A_TRADE = 1e-4
"""A loss counts from this share of what the smallest trade pays."""


class Baskets:
    def __init__(self, stocks: tuple[str, ...], exposures: Sequence[Exposure], cap: VarData, paper: bool) -> None:
        self.stocks = stocks
        self.cap = cap
        self.paper = paper
        self.variables = list({id(exposure.variable): exposure.variable for exposure in exposures}.values())
        row = {id(variable): i for i, variable in enumerate(self.variables)}
        column = {stock: k for k, stock in enumerate(stocks)}
        n = len(stocks)
        self.lines = np.zeros((len(row), n + 1))
        kinks: dict[Piece, dict[int, float]] = {}
        for variable, weight, element in exposures:
            i = row[id(variable)]
            for piece, part in canonical([(element, 1)], dated=False).items():
                if piece.kind == "call":
                    holders = kinks.setdefault(piece, {})
                    holders[i] = holders.get(i, 0.0) + weight * float(part)
                elif piece.kind in ("asset", "cash"):
                    self.lines[i, column[piece.weights[0][0]] if piece.weights else n] += weight * float(part)
                else:
                    raise InputError(f"the binary {element} cannot be matched with basket options on the same stocks")
        self.hinges = np.zeros((len(kinks), n + 1))
        self.weights = np.zeros((len(row), len(kinks)))
        for e, piece in enumerate(sorted(kinks)):
            self.hinges[e, [column[stock] for stock, _ in piece.weights]] = [float(w) for _, w in piece.weights]
            self.hinges[e, n] = -float(piece.strike)
            self.weights[list(kinks[piece]), e] = list(kinks[piece].values())
        self.scale = np.append(_typical_prices(self.hinges), 1.0)
        self.lines *= self.scale
        self.hinges *= self.scale
        size = np.abs(self.hinges).max(axis=1, initial=0)
        self.hinges = self.hinges / size[:, None]
        self.weights = self.weights * size
        self.exposures = exposures
        self.states = np.zeros((0, n + 1))
        self._bases: list[Array | None] = []
        self._seen: set[bytes] = set()
        self._random = np.random.default_rng(0)

    def fills(self) -> Array:
        return np.array([variable.value or 0.0 for variable in self.variables])

    def loss(self) -> Loss:
        """The exchange's loss as a function of the state, for the solution that is loaded."""
        fills = self.fills()
        cap = np.eye(len(self.scale))[-1] * (self.cap.value or 0.0)
        gross = np.abs(fills) @ np.abs(self.weights)
        least_share = _least_share(fills)
        cancelled = np.clip(TIE * least_share, 4 * FLOAT, EXACT)
        weights = _clean(fills @ self.weights, gross, cancelled)
        line = fills @ self.lines
        whole = gross @ np.abs(self.hinges) + np.abs(fills) @ np.abs(self.lines)
        size = np.abs(weights) @ np.abs(self.hinges) + np.abs(line) + np.abs(cap) + 1e-3 * whole
        return Loss(self.hinges, weights, _clean(line - cap, whole + np.abs(cap), cancelled), size, least_share)

    def _losing(self, loss: Loss, states: Array) -> Array:
        """The loss in each state, or 0 where it may be rounding. Large trades excuse no loss on a small one."""
        sizes = states @ loss.size
        share = _OF_A_TRADE * loss.least_share
        if share >= TIGHT:
            losses = loss.at(states)
            return np.where(losses > TIGHT * sizes, losses, 0)

        fills = self.fills()
        reach = states @ np.abs(self.hinges).T
        pays = np.maximum(_clean(states @ self.hinges.T, reach), 0)
        losses = pays @ loss.weights + states @ loss.line
        gross = (reach * (pays > 0)) @ (np.abs(fills) @ np.abs(self.weights))
        gross += states @ (np.abs(fills) @ np.abs(self.lines) + np.abs(loss.line))
        typical = share * fills.max() * np.abs(self.weights).max(initial=0) * reach.max(axis=1, initial=0)
        return np.where(losses > np.maximum(8 * FLOAT * gross, np.minimum(typical, TIGHT * sizes)), losses, 0)

    def prices(self, state: Array) -> tuple[dict[str, float], bool]:
        """The prices in a state, and whether they are a direction instead."""
        far = state[-1] == 0
        prices = (state * self.scale)[:-1]
        return dict(zip(self.stocks, (prices / (prices.max() if far else state[-1])).tolist())), bool(far)

    def first_rows(self) -> Rows:
        """The paper starts from S = 0. The default also has each stock alone going to infinity."""
        corners = np.eye(len(self.scale))[::-1]
        return self._rows(corners[:1] if self.paper else corners)

    def _rows(self, states: Array, bases: Array | None = None) -> Rows:
        states = np.where(states > EDGE, states, 0.0)
        self.states = np.vstack([self.states, states])
        self._bases += [None] * len(states) if bases is None else list(bases)
        self._seen.update(map(_key, states))
        pays = np.maximum(states @ self.hinges.T, 0) @ self.weights.T + states @ self.lines.T
        pays = _clean(pays, states @ (np.abs(self.weights) @ np.abs(self.hinges) + np.abs(self.lines)).T)
        rows = []
        for state, payoffs in zip(states, pays):
            prices, far = self.prices(state)
            name = ",".join(f"{stock}={price:.6g}" for stock, price in prices.items() if price) or f"{self.stocks[0]}=0"
            unit = (state * self.scale).max() if far else state[-1]
            owed = [*zip((payoffs / unit).tolist(), self.variables), (0.0 if far else -1.0, self.cap)]
            rows.append((f"toward {name}" if far else name, linear(owed) <= 0))
        return rows

    def _worst(self, loss: Loss, states: Array, bases: Array | None = None) -> Rows:
        """Rows for the states that lose most, and that the model does not have yet."""
        losses = self._losing(loss, states)
        picked: dict[bytes, int] = {}
        for k in sorted(np.flatnonzero(losses).tolist(), key=lambda k: -losses[k]):
            if len(picked) < _CUTS and (key := _key(states[k])) not in self._seen:
                picked.setdefault(key, k)
        chosen = list(picked.values())
        if chosen:
            return self._rows(states[chosen], None if bases is None else bases[chosen])
        return []

    def propose(self, run: Run) -> Rows:
        loss = self.loss()
        if not loss.size.any():
            return []
        if self.paper:
            state = searches.printed_search(run, self.stocks, self.exposures, self.cap.value or 0.0, self.scale)
            if state is None:
                return []
            return self._worst(loss, state[None])
        listed = vertices.all_vertices(loss)
        if listed is not None:
            return self._worst(loss, *listed)
        tightest = np.argsort(-loss.at(self.states), kind="stable")
        if self._by_lp(run):
            return self._climb(run, loss, self.states[tightest[:60]])
        self._bases = [
            vertices.basis_near(self.hinges, x) if b is None else b for x, b in zip(self.states, self._bases)
        ]
        efforts = 1 + int((loss.weights > 0).sum()) // 5  # with few sold, the exact search is quick
        for effort in (1, 3, 6, 12)[:efforts]:
            starts = vertices.starts(loss, np.array(self._bases)[tightest], self._random, effort)
            rows = self._worst(loss, *vertices.climb(loss, starts))
            if rows or run.clock.expired:
                return rows
        return []

    def _by_lp(self, run: Run) -> bool:
        """On many stocks, a walk from vertex to vertex is long, and an LP gets there sooner."""
        return len(self.stocks) > 10 and run.engine.is_warm and not self.paper

    def _climb(self, run: Run, loss: Loss, starts: Array) -> Rows:
        found = []
        patience = min(4 * 1.5 ** (loss.weights > 0).sum(), 800)
        for tries, state in enumerate(climbs.peaks(run.engine, loss, starts)):
            if self._losing(loss, state[None])[0]:
                found.append(state)
            if len(found) > 1.5 * _CUTS or tries > (100 if found else patience):
                break
        if found:
            return self._worst(loss, np.array(found))
        return []

    def search(self, run: Run) -> Rows:
        loss = self.loss()
        if not loss.size.any():
            return []
        # The solver's search cannot see a small trade beside a large one.
        listed = vertices.all_vertices(loss)
        if listed is not None and (rows := self._worst(loss, *listed)):
            return rows
        state, proved = searches.exact_search(run, loss, self.states[loss.at(self.states).argmax()], self.stocks)
        # The solver's point is good to its tolerance. The vertex beside it, and the best one uphill, are exact.
        nearby, bases = vertices.climb(loss, vertices.basis_near(self.hinges, state)[None])
        rows = self._worst(loss, nearby, bases)
        if rows:
            if self._by_lp(run):
                return [*rows, *self._climb(run, loss, state[None])]
            return rows
        if loss.at(state[None])[0] > FEASIBLE * (state @ loss.size):
            rows = self._worst(loss, state[None])
            if rows:
                return rows
            raise SolverError("the solver's match loses in a state that the model already forbids")
        if not proved:
            raise OutOfTime
        return []

    def sellers(self) -> list[VarData]:
        """The variables that make the exchange short of a kink."""
        return [variable for variable, weights in zip(self.variables, self.weights) if (weights > 0).any()]

    def binding(self) -> list[tuple[dict[str, float], bool]]:
        """The generated states in which the exchange just breaks even."""
        loss = self.loss()
        size = self.states @ loss.size
        return [self.prices(state) for state in self.states[(loss.at(self.states) >= -DUST * size) & (size > 0)]]


def _typical_prices(hinges: Array) -> Array:
    """For each stock, the geometric mean of the prices at which it alone reaches a strike."""
    known = (hinges[:, :-1] != 0) & (hinges[:, -1:] != 0)
    logs = np.log2(np.abs(np.divide(hinges[:, -1:], hinges[:, :-1], out=np.ones(known.shape), where=known)))
    count = known.sum(axis=0)
    overall = logs.sum() / max(count.sum(), 1)
    return np.exp2(np.round(np.where(count > 0, logs.sum(axis=0) / np.maximum(count, 1), overall)))


def _least_share(fills: Array) -> float:
    """The smallest trade, as a share of the largest."""
    traded = fills[fills > 0]
    if len(traded):
        return float(traded.min() / traded.max())
    return 1.0


def _clean(values: Array, sizes: Array, share: float = EXACT) -> Array:
    return np.where(np.abs(values) <= share * sizes, 0.0, values)


def _key(state: Array) -> bytes:
    return np.round(np.log(np.maximum(state, EDGE)), 10).tobytes()
