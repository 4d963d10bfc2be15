"""Branch and bound over cells of prices.

Limits cut each direction's price into cells, and within a cell the same orders may trade. A hull is an LP that mixes
the cells of each direction. It only ever bounds the composed model, which decides every candidate.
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
_OF_AN_ORDER = 0.01
_DIVE = 25
"""Every so many nodes, the prices of the LP are tried as a candidate."""


class Hull:
    """`direction` has the direction of each cell, in order. The last columns are corners, of the cells `cell`."""

    form: MatrixForm
    objective: ObjectiveFunction
    direction: Array
    cell: Array
    grain: float
    """The least that one order can add to the objective."""

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.direction, prepend=-1))

    def only(self, live: Array) -> MatrixForm:
        upper = self.form.upper.copy()
        upper[len(upper) - len(self.cell) :][~live[self.cell]] = 0
        return self.form.but(upper=upper)

    def weights(self, x: Array) -> Array:
        return np.bincount(self.cell, x[len(x) - len(self.cell) :], len(self.direction))

    def costs(self, duals: Array) -> Array:
        """For each cell, the least that a unit of weight on it takes off the bound."""
        form = self.form
        reduced = form.by_column(form.entry * duals[form.row]) - self.objective.cost
        return np.minimum.reduceat(
            reduced[form.column_count - len(self.cell) :], np.flatnonzero(np.diff(self.cell, prepend=-1))
        )

    def narrowed(self, live: Array) -> tuple[Array, Array | float] | None:
        """The cells that the others leave possible, and the least weight that each has if it is the one."""
        if np.logical_or.reduceat(live, self.starts).all():
            return (live, 1.0)
        return None

    def fractionality(self, x: Array) -> tuple[Array, Array]:
        """For each direction: how far x is from a true clearing there, and after which cell to split."""
        raise NotImplementedError


class _Node(NamedTuple):
    key: float
    number: int
    live: Array
    branch: tuple[int, int, float] | None = None
    resume: Callable[[], None] = lambda: None
    """Puts the LP back at its parent's basis."""
    failures: int = 0


@dataclass
class Branching:
    """`attempt` tries the prices of an LP's point in the composed model, and gives the best value so far.

    With `ties`, `kept` has every cell in which a point may be as good as the best, and otherwise better.
    """

    hull: Hull
    engine: Engine
    best: float
    attempt: Callable[[Array], float]
    ties: bool = False
    nodes: int = 0
    _aside: list[tuple[float, Array]] = field(default_factory=list)
    _dropped: float = -math.inf
    """The highest bound among the nodes that were dropped for being within the gap."""

    def __post_init__(self) -> None:
        self._heap = [_Node(-math.inf, 0, np.ones(len(self.hull.direction), bool))]
        self._gains = np.full((len(self.hull.starts), 2, 2), 1e-3)
        """For each direction and side: how much splitting has taken off the bound, and for how much strain."""

    @property
    def _tie(self) -> float:
        """How far a bound may lie above the best for that to count as proved. It is far less than any one order."""
        gap = self.engine.config.gap
        grain = self.hull.grain
        if gap > TIE and not self.ties:
            return gap * abs(self.best)
        allowed = (TIE if self.ties else gap) * max(abs(self.best), grain)
        return min(allowed, max(_OF_AN_ORDER * grain, DUST * abs(self.best)))

    @property
    def _margin(self) -> float:
        """How far a bound may lie below the best, and its node still hold a point that is as good."""
        return TIE * max(abs(self.best), self.hull.grain)

    @property
    def _loose(self) -> list[float]:
        return [bound for bound, _ in self._aside if bound > self.best + self._tie]

    @property
    def bound(self) -> float:
        return max(
            [self.best, self._dropped, *(bound for bound, _ in self._aside), *(-node.key for node in self._heap[:1])]
        )

    @property
    def proved(self) -> bool:
        return self.bound <= self.best + self._tie

    @property
    def stuck(self) -> bool:
        return len(self._loose) >= _MOST_LOOSE or not self._heap or -self._heap[0].key <= self.best + self._tie

    @property
    def kept(self) -> Array:
        nodes = [*self._aside, *((-node.key, node.live) for node in self._heap)]
        none = np.zeros(len(self.hull.direction), bool)
        return np.any([none, *(live for bound, live in nodes if bound >= self.best - self._margin)], 0)

    def run(self, say: Callable[[float], None]) -> None:
        """Go on until the best is proved, the hull is of no more use, or time is up."""
        while not self.stuck and not self.engine.clock.expired:
            for node in self._visit(heapq.heappop(self._heap)):
                heapq.heappush(self._heap, node)
            say(self.bound)

    def _visit(self, node: _Node) -> list[_Node]:
        hull = self.hull
        possible = hull.narrowed(node.live)
        if possible is None:
            return []
        (live, least) = possible
        self.nodes = self.nodes + 1
        node.resume()
        try:
            found = self.engine.solve(hull.only(live), hull.objective, duals=True)
        except SolverError:
            found = Solution("stopped")
        if found.status not in ("optimal", "infeasible"):
            if self.engine.clock.expired:
                return [node]
            return self._halved(node, live)
        if node.branch and node.key > -math.inf:
            direction, side, fractionality = node.branch
            self._gains[direction, side] += (
                -node.key - max(found.value if found.found else -math.inf, self.best),
                fractionality,
            )
        if not found.found:
            return []
        room = found.value - self.best
        if room < (-self._margin if self.ties else self._tie):
            self._dropped = max(self._dropped, found.value)
            return []
        if found.duals is not None:
            live = live & (hull.costs(found.duals) * least <= room + self._margin + TIE * abs(found.value))
        (fractionalities, cuts) = hull.fractionality(found.x)
        here = self.engine.bookmark()
        if not fractionalities.any() or self.nodes % _DIVE == 1:
            self.best = self.attempt(found.x)
        if not fractionalities.any():
            self._aside.append((found.value, live))
            return []
        rates = np.maximum(self._gains[:, :, 0] / self._gains[:, :, 1], TIE).prod(axis=1)
        direction = int((fractionalities * np.sqrt(rates)).argmax())
        lower = np.arange(len(live)) <= cuts[direction]
        other = hull.direction != direction
        halves = enumerate((live & (lower | other), live & (~lower | other)))
        fractionality = float(fractionalities[direction])
        return [
            _Node(-found.value, 2 * self.nodes + side, own, (direction, side, fractionality), here)
            for side, own in halves
        ]

    def _halved(self, node: _Node, live: Array) -> list[_Node]:
        """The solver could not tell, so the widest direction is split in the middle, and the halves keep the bound."""
        counts = np.bincount(self.hull.direction, live)
        if counts.max() < 2 or node.failures >= _MOST_FAILURES:
            self._aside.append((-node.key, live))
            return []
        cells = np.flatnonzero(live & (self.hull.direction == counts.argmax()))
        halves = (live & ~np.isin(np.arange(len(live)), gone) for gone in np.array_split(cells, 2))
        return [
            _Node(node.key, 2 * self.nodes + k, own, None, node.resume, node.failures + 1)
            for k, own in enumerate(halves)
        ]
