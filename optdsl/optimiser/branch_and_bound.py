"""Branch and bound for a stage that is maximised, whatever bounds its nodes.

A node is a part of the space of prices. The tree keeps the open nodes, the best value and the bound, and says when that
is a proof. A subclass solves a node and splits it. It only ever bounds the composed model, which decides every
candidate.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array
from optdsl.util.tolerances import DUST, TIE

Region = TypeVar("Region")

_MOST_LOOSE = 25
"""After so many points that the composed model cannot reach, rules that the tree knows nothing of are what matters."""
_SHARE_OF_AN_ORDER = 0.01


class Branch(NamedTuple):
    """The split that made a node."""

    choice: int
    side: int
    size: float
    """How much was split. The bound should fall in proportion."""
    parent_bound: float


class Node(NamedTuple, Generic[Region]):
    minus_bound: float
    """First, so that the heap gives the node with the highest bound."""
    number: int
    region: Region
    branch: Branch | None = None

    @property
    def bound(self) -> float:
        return -self.minus_bound


class Pseudocosts:
    """For each choice and side: how much splitting has taken off the bound, and on how much it was split."""

    def __init__(self, choice_count: int, prior: float = 0.0) -> None:
        self.bound_lost = np.full((choice_count, 2), prior)
        self.size_split = np.full((choice_count, 2), prior)

    def note(self, branch: Branch | None, reached: float) -> None:
        if branch is not None and branch.parent_bound < math.inf:
            self.bound_lost[branch.choice, branch.side] += branch.parent_bound - reached
            self.size_split[branch.choice, branch.side] += branch.size


class Tree(Generic[Region]):
    """Takes the node with the highest bound first.

    Args:
        root: The whole space.
        engine: Solves the nodes, and has the clock.
        best: The value of the best clearing so far.
        attempt: Tries a point in the composed model, and gives the best value so far.
        grain: The least that one order can add to the objective.
        ties: Whether a node that may hold a point as good as the best is kept, and not only a better.
    """

    def __init__(
        self, root: Region, engine: Engine, best: float, attempt: Callable[[Array], float], grain: float, ties: bool
    ) -> None:
        self.engine = engine
        self.best = best
        self.attempt = attempt
        self.grain = grain
        self.ties = ties
        self.nodes = 0
        self._heap = [Node(-math.inf, 0, root)]
        self._leaves: list[Node[Region]] = []
        """The nodes that cannot be split. Their bounds still count."""
        self._dropped = -math.inf
        """The highest bound among the nodes that were dropped for being within the gap."""

    @property
    def _tie(self) -> float:
        """How far a bound may lie above the best for that to count as proved. It is far less than any one order."""
        gap = self.engine.config.gap
        if self.ties:
            gap = TIE
        elif gap > TIE:
            return gap * abs(self.best)
        allowed = gap * max(abs(self.best), self.grain)
        return min(allowed, max(_SHARE_OF_AN_ORDER * self.grain, DUST * abs(self.best)))

    @property
    def _margin(self) -> float:
        """How far a bound may lie below the best, and its node still hold a point that is as good."""
        return TIE * max(abs(self.best), self.grain)

    @property
    def _highest_open(self) -> float:
        return self._heap[0].bound if self._heap else -math.inf

    @property
    def bound(self) -> float:
        """No clearing is better than this."""
        return max(self.best, self._dropped, self._highest_open, *(leaf.bound for leaf in self._leaves))

    @property
    def proved(self) -> bool:
        return self.bound <= self.best + self._tie

    @property
    def stuck(self) -> bool:
        """Whether to go on would be of no use."""
        enough = self.best + self._tie
        loose = sum(leaf.bound > enough for leaf in self._leaves)
        return loose >= _MOST_LOOSE or self._highest_open <= enough

    def run(self, say: Callable[[float], None]) -> None:
        """Go on until the best is proved, the tree is of no more use, or time is up."""
        while not self.stuck and not self.engine.clock.expired:
            for child in self._visit(heapq.heappop(self._heap)):
                heapq.heappush(self._heap, child)
            say(self.bound)

    def _drops(self, bound: float) -> bool:
        """Whether a region with this bound need not be searched. If so, its bound is noted."""
        least_room = -self._margin if self.ties else self._tie
        if bound - self.best >= least_room:
            return False
        self._dropped = max(self._dropped, bound)
        return True

    def _visit(self, node: Node[Region]) -> list[Node[Region]]:
        """Bound a node, and give the nodes that take its place."""
        raise NotImplementedError
