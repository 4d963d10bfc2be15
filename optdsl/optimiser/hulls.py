"""Branch and bound over cells of prices.

Limits cut each direction's price into cells, and within a cell the same orders may trade. A hull is an LP that mixes
the cells of each direction. It only ever bounds the composed model, which decides every candidate.

A node is a set of cells that are still live. Its LP either lies in one cell of each direction, and is then tried as a
clearing, or mixes some, and then one direction's cells are split into the cheaper and the dearer. Which direction is
chosen by pseudocosts, and cells are ruled out on the way by their reduced costs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.optimiser.branch_and_bound import Branch, Node, Pseudocosts, Tree
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import TIE

_MOST_FAILURES = 4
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


class _Cells(NamedTuple):
    live: Array
    resume: Callable[[], None] = lambda: None
    """Puts the LP back at its parent's basis."""
    failures: int = 0


_Node = Node[_Cells]


class Branching(Tree[_Cells]):
    """The search of a hull. `attempt` is given the points of its LP."""

    def __init__(
        self, hull: Hull, engine: Engine, best: float, attempt: Callable[[Array], float], ties: bool = False
    ) -> None:
        super().__init__(_Cells(np.ones(len(hull.direction), bool)), engine, best, attempt, hull.grain, ties)
        self.hull = hull
        self._pseudocosts = Pseudocosts(len(hull.starts), _FIRST_PSEUDOCOST)

    @property
    def kept(self) -> Array:
        """A mask of the cells that have not been ruled out."""
        kept = np.zeros(len(self.hull.direction), bool)
        least = self.best - self._margin
        for node in self._leaves + self._heap:
            if node.bound >= least:
                kept |= node.region.live
        return kept

    def _visit(self, node: _Node) -> list[_Node]:
        """Solve a node's LP, and give the nodes that take its place."""
        possible = self.hull.narrowed(node.region.live)
        if possible is None:
            return []
        live, least_weight = possible
        relaxed = self._solve(node, live)
        if relaxed.status not in ("optimal", "infeasible"):
            if self.engine.clock.expired:
                return [node]
            return self._halved(node, live)

        self._pseudocosts.note(node.branch, max(relaxed.value, self.best) if relaxed.found else self.best)
        if not relaxed.found:
            return []
        if self._drops(relaxed.value):
            return []
        room = relaxed.value - self.best
        if relaxed.duals is not None:
            loss = self.hull.costs(relaxed.duals) * least_weight
            live = live & (loss <= room + self._margin + TIE * abs(relaxed.value))
        return self._split(live, relaxed)

    def _solve(self, node: _Node, live: Array) -> Solution:
        self.nodes += 1
        node.region.resume()
        try:
            return self.engine.solve(self.hull.only(live), self.hull.objective, duals=True)
        except SolverError:
            return Solution("stopped")

    def _split(self, live: Array, relaxed: Solution) -> list[_Node]:
        """Two nodes that each leave out the LP's point; or none, if that already lies in one cell of each direction."""
        fractionality, split_after = self.hull.fractionality(relaxed.x)
        resume = self.engine.bookmark()
        is_leaf = not fractionality.any()
        if is_leaf or self.nodes % _DIVE == 1:
            self.best = self.attempt(relaxed.x)
        if is_leaf:
            self._leaves.append(Node(-relaxed.value, self.nodes, _Cells(live)))
            return []

        pseudocosts = np.maximum(self._pseudocosts.bound_lost / self._pseudocosts.size_split, TIE)
        promise = fractionality * np.sqrt(pseudocosts.prod(axis=1))
        direction = int(promise.argmax())
        is_lower = np.arange(len(live)) <= split_after[direction]
        is_elsewhere = self.hull.direction != direction
        children = []
        for side, half in enumerate((is_lower, ~is_lower)):
            branch = Branch(direction, side, float(fractionality[direction]), relaxed.value)
            cells = _Cells(live & (half | is_elsewhere), resume)
            children.append(Node(-relaxed.value, 2 * self.nodes + side, cells, branch))
        return children

    def _halved(self, node: _Node, live: Array) -> list[_Node]:
        """The solver could not tell, so the widest direction is split in the middle, and the halves keep the bound."""
        counts = np.bincount(self.hull.direction, live)
        if counts.max() < 2 or node.region.failures >= _MOST_FAILURES:
            self._leaves.append(node._replace(region=_Cells(live)))
            return []
        cells = np.flatnonzero(live & (self.hull.direction == counts.argmax()))
        children = []
        for side, left_out in enumerate(np.array_split(cells, 2)):
            half = live.copy()
            half[left_out] = False
            region = _Cells(half, node.region.resume, node.region.failures + 1)
            children.append(Node(node.minus_bound, 2 * self.nodes + side, region))
        return children
