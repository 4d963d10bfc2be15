"""Branch and bound over cells of prices.

Limits cut each direction's price into cells, and within a cell the same orders may trade. A hull is an LP that mixes
the cells of each direction. It only ever bounds the composed model, which decides every candidate.

A node is a set of cells that are still live. Its LP either lies in one cell of each direction, and is then tried as a
clearing, or mixes some, and then one direction's cells are split into the cheaper and the dearer. Which direction is
chosen by pseudocosts, and cells are ruled out on the way by their reduced costs.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST, TIE

_MOST_LOOSE = 25
"""After so many points that the composed model cannot reach, rules that the hull knows nothing of are what matters."""
_MOST_FAILURES = 4
_SHARE_OF_AN_ORDER = 0.01
_DIVE = 25
"""Every so many nodes, the prices of the LP are tried as a candidate."""
_FIRST_PSEUDOCOST = 1e-3


class Hull:
    """The LP that bounds a first stage. Its last columns are the weights on the cells' corners."""

    form: MatrixForm
    objective: ObjectiveFunction
    direction: Array
    """The direction of each cell, in order."""
    cell: Array
    """The cell of each corner, in order."""
    grain: float
    """The least that one order can add to the objective."""

    @cached_property
    def starts(self) -> Array:
        """The first cell of each direction."""
        return np.flatnonzero(np.diff(self.direction, prepend=-1))

    def only(self, live: Array) -> MatrixForm:
        """The LP with no weight on any cell that is not live."""
        upper = self.form.upper.copy()
        corners = upper[len(upper) - len(self.cell) :]  # a view
        corners[~live[self.cell]] = 0
        return self.form.but(upper=upper)

    def weights(self, x: Array) -> Array:
        """The weight that x puts on each cell."""
        on_corners = x[len(x) - len(self.cell) :]
        return np.bincount(self.cell, on_corners, len(self.direction))

    def costs(self, duals: Array) -> Array:
        """For each cell, the least that a unit of weight on it takes off the bound."""
        form = self.form
        reduced_costs = form.by_column(form.entry * duals[form.row]) - self.objective.cost
        of_corners = reduced_costs[form.column_count - len(self.cell) :]
        first_corners = np.flatnonzero(np.diff(self.cell, prepend=-1))
        return np.minimum.reduceat(of_corners, first_corners)

    def narrowed(self, live: Array) -> tuple[Array, Array | float] | None:
        """The cells that the others leave possible, and the least weight that each has if it is the one."""
        each_direction_has_one = np.logical_or.reduceat(live, self.starts).all()
        if each_direction_has_one:
            return live, 1.0
        return None

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        """For each direction: how far x is from a true clearing there, and after which cell to split."""
        raise NotImplementedError


class _Branch(NamedTuple):
    """The split that made a node."""

    direction: int
    side: int
    fractionality: float


class _Node(NamedTuple):
    minus_bound: float
    """First, so that the heap gives the node with the highest bound."""
    number: int
    live: Array
    branch: _Branch | None = None
    resume: Callable[[], None] = lambda: None
    """Puts the LP back at its parent's basis."""
    failures: int = 0

    @property
    def bound(self) -> float:
        return -self.minus_bound


@dataclass
class Branching:
    """A best-first search of a hull, for a stage that is maximised."""

    hull: Hull
    engine: Engine
    best: float
    attempt: Callable[[Array], float]
    """Tries the prices of an LP's point in the composed model, and gives the best value so far."""
    ties: bool = False
    """Whether `kept` has every cell in which a point may be as good as the best, and not only better."""
    nodes: int = 0
    _leaves: list[_Node] = field(default_factory=list)
    """The nodes that cannot be split. Their bounds still count."""
    _dropped: float = -math.inf
    """The highest bound among the nodes that were dropped for being within the gap."""

    def __post_init__(self) -> None:
        root = _Node(-math.inf, 0, np.ones(len(self.hull.direction), bool))
        self._heap = [root]
        # For each direction and side: how much splitting has taken off the bound, and for how much fractionality.
        shape = (len(self.hull.starts), 2)
        self._bound_lost = np.full(shape, _FIRST_PSEUDOCOST)
        self._fractionality_split = np.full(shape, _FIRST_PSEUDOCOST)

    @property
    def _tie(self) -> float:
        """How far a bound may lie above the best for that to count as proved. It is far less than any one order."""
        gap = self.engine.config.gap
        grain = self.hull.grain
        if self.ties:
            gap = TIE
        elif gap > TIE:
            return gap * abs(self.best)
        allowed = gap * max(abs(self.best), grain)
        return min(allowed, max(_SHARE_OF_AN_ORDER * grain, DUST * abs(self.best)))

    @property
    def _margin(self) -> float:
        """How far a bound may lie below the best, and its node still hold a point that is as good."""
        return TIE * max(abs(self.best), self.hull.grain)

    @property
    def bound(self) -> float:
        """No clearing is better than this."""
        bounds = [node.bound for node in self._leaves + self._heap[:1]]
        return max(self.best, self._dropped, *bounds)

    @property
    def proved(self) -> bool:
        return self.bound <= self.best + self._tie

    @property
    def stuck(self) -> bool:
        """Whether to go on would be of no use."""
        enough = self.best + self._tie
        loose = sum(leaf.bound > enough for leaf in self._leaves)
        return loose >= _MOST_LOOSE or not self._heap or self._heap[0].bound <= enough

    @property
    def kept(self) -> Array:
        """A mask of the cells that have not been ruled out."""
        kept = np.zeros(len(self.hull.direction), bool)
        least = self.best - self._margin
        for node in self._leaves + self._heap:
            if node.bound >= least:
                kept |= node.live
        return kept

    def run(self, say: Callable[[float], None]) -> None:
        """Go on until the best is proved, the hull is of no more use, or time is up."""
        while not self.stuck and not self.engine.clock.expired:
            for node in self._visit(heapq.heappop(self._heap)):
                heapq.heappush(self._heap, node)
            say(self.bound)

    def _visit(self, node: _Node) -> list[_Node]:
        """Solve a node's LP, and give the nodes that take its place."""
        possible = self.hull.narrowed(node.live)
        if possible is None:
            return []
        live, least_weight = possible
        relaxed = self._solve(node, live)
        if relaxed.status not in ("optimal", "infeasible"):
            if self.engine.clock.expired:
                return [node]
            return self._halved(node, live)

        self._note_pseudocost(node, relaxed)
        if not relaxed.found:
            return []
        room = relaxed.value - self.best
        least_room = -self._margin if self.ties else self._tie
        if room < least_room:
            self._dropped = max(self._dropped, relaxed.value)
            return []
        if relaxed.duals is not None:
            loss = self.hull.costs(relaxed.duals) * least_weight
            live = live & (loss <= room + self._margin + TIE * abs(relaxed.value))
        return self._split(live, relaxed)

    def _solve(self, node: _Node, live: Array) -> Solution:
        self.nodes += 1
        node.resume()
        try:
            return self.engine.solve(self.hull.only(live), self.hull.objective, duals=True)
        except SolverError:
            return Solution("stopped")

    def _note_pseudocost(self, node: _Node, relaxed: Solution) -> None:
        if node.branch is None or node.bound == math.inf:
            return
        direction, side, fractionality = node.branch
        reached = max(relaxed.value, self.best) if relaxed.found else self.best
        self._bound_lost[direction, side] += node.bound - reached
        self._fractionality_split[direction, side] += fractionality

    def _split(self, live: Array, relaxed: Solution) -> list[_Node]:
        """Two nodes that each leave out the LP's point; or none, if that already lies in one cell of each direction."""
        fractionality, split_after = self.hull.fractionality(relaxed.x)
        resume = self.engine.bookmark()
        is_leaf = not fractionality.any()
        if is_leaf or self.nodes % _DIVE == 1:
            self.best = self.attempt(relaxed.x)
        if is_leaf:
            self._leaves.append(_Node(-relaxed.value, self.nodes, live))
            return []

        pseudocosts = np.maximum(self._bound_lost / self._fractionality_split, TIE)
        promise = fractionality * np.sqrt(pseudocosts.prod(axis=1))
        direction = int(promise.argmax())
        is_lower = np.arange(len(live)) <= split_after[direction]
        is_elsewhere = self.hull.direction != direction
        children = []
        for side, half in enumerate((is_lower, ~is_lower)):
            branch = _Branch(direction, side, float(fractionality[direction]))
            children.append(_Node(-relaxed.value, 2 * self.nodes + side, live & (half | is_elsewhere), branch, resume))
        return children

    def _halved(self, node: _Node, live: Array) -> list[_Node]:
        """The solver could not tell, so the widest direction is split in the middle, and the halves keep the bound."""
        counts = np.bincount(self.hull.direction, live)
        if counts.max() < 2 or node.failures >= _MOST_FAILURES:
            self._leaves.append(node._replace(live=live))
            return []
        cells = np.flatnonzero(live & (self.hull.direction == counts.argmax()))
        children = []
        for side, left_out in enumerate(np.array_split(cells, 2)):
            half = live.copy()
            half[left_out] = False
            children.append(_Node(node.minus_bound, 2 * self.nodes + side, half, None, node.resume, node.failures + 1))
        return children
