"""Branch and bound on whether each order's limit is met, with the bounds of `circulation.py`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.batch.circulation import Bounds, Circulation, narrowed
from optdsl.optimiser.branch_and_bound import Branch, Node, Pseudocosts, Tree
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import DUST

_ROUND_EVERY = 10
"""Every so many nodes, the LP's solution is rounded to a clearing."""
_LEAST_PROMISE = 3e-3
"""A share of the bound that each side is taken to lose at least, so that one good side still counts."""
_MOST_BYTES = 400 * 2**20
"""For the regions of the open nodes."""


class _Flow(NamedTuple):
    """A solution of the circulation, and the bound that its duals give."""

    values: Array
    rents: Array
    bound: float


class LimitTree(Tree[Array]):
    """`attempt` is given log prices, of the circulation's assets."""

    def __init__(
        self, circulation: Circulation, engine: Engine, best: float, attempt: Callable[[Array], float]
    ) -> None:
        super().__init__(circulation.whole, engine, best, attempt, circulation.grain, ties=False)
        self.circulation = circulation
        self._pseudocosts = Pseudocosts(len(circulation.arcs))

    @property
    def stuck(self) -> bool:
        return super().stuck or len(self._heap) * self.circulation.whole.nbytes > _MOST_BYTES

    def _visit(self, node: Node[Array]) -> list[Node[Array]]:
        if self._drops(node.bound):
            return []
        self.nodes += 1
        circulation = self.circulation
        region: Array | None = node.region
        branch = node.branch
        # Each turn either splits the region, or rules out a side of some orders and bounds what is left.
        while region is not None:
            caps = circulation.caps(region)
            flow = self._solve(caps)
            if flow is None:
                return self._unsolved(node)
            self._pseudocosts.note(branch, max(flow.bound, self.best))
            if self._drops(flow.bound):
                return []

            trades = flow.values > DUST * caps
            is_leaf = circulation.are_met(region[:, -1])[trades].all()
            if is_leaf:
                self.best = self.attempt(region[:, -1])
                if not self._drops(flow.bound):
                    self._leaves.append(Node(-flow.bound, self.nodes, region))
                return []
            if region is node.region and self.nodes % _ROUND_EVERY == 1:
                self._round(region, flow.values)

            orders = np.flatnonzero(trades & circulation.are_open(region))
            sides = circulation.sides(orders)
            bounds = circulation.bounds_on(sides, region, caps, flow.rents)
            ruled_out = np.flatnonzero(bounds < self.best + self._tie)
            if not len(ruled_out):
                return self._split(region, flow, orders, sides, bounds)
            self._drops(bounds[ruled_out].max())
            other_sides = (ruled_out + len(orders)) % len(bounds)
            region = _within(region, sides, other_sides)
            branch = None
        return []

    def _solve(self, caps: Array) -> _Flow | None:
        circulation = self.circulation
        try:
            found = self.engine.solve(circulation.form.but(upper=caps), circulation.objective, duals=True)
        except SolverError:
            return None
        if found.duals is None:
            return None
        rents = circulation.rents(found.duals)
        return _Flow(np.minimum(found.x, caps), rents, float(rents @ caps))

    def _unsolved(self, node: Node[Array]) -> list[Node[Array]]:
        """The node keeps its bound: to be tried again if time ran out, and otherwise for good."""
        if self.engine.clock.expired:
            return [node]
        self._leaves.append(node)
        return []

    def _round(self, region: Array, values: Array) -> None:
        """Meet the limits of the orders that trade most, as far as they agree, and try the highest prices."""
        circulation = self.circulation
        largest_first = np.argsort(-values)[: np.count_nonzero(values)]
        for order in largest_first[circulation.are_open(region)[largest_first]].tolist():
            met = narrowed(region, circulation.bought[order], circulation.sold[order], circulation.limit[order])
            if met is not None:
                region = met
        flow = self._solve(circulation.caps_at(region[:, -1]))
        if flow is not None and flow.bound > self.best + self._tie:
            self.best = self.attempt(region[:, -1])

    def _split(self, region: Array, flow: _Flow, orders: Array, sides: Bounds, bounds: Array) -> list[Node[Array]]:
        """Split on the order whose two sides should lose most: by the duals, and by what they have lost before."""
        sure_loss = np.maximum(flow.bound - bounds, 0).reshape(2, -1).T
        # To miss a limit costs in proportion to what the order trades. To meet it does not.
        sizes = np.ones((len(orders), 2))
        sizes[:, 1] = flow.values[orders]
        split_before = self._pseudocosts.size_split[orders]
        likely_loss = sure_loss + sizes[:, 1:]
        np.divide(self._pseudocosts.bound_lost[orders] * sizes, split_before, out=likely_loss, where=split_before > 0)
        chosen = int((sure_loss + likely_loss + _LEAST_PROMISE * flow.bound).prod(axis=1).argmax())

        children = []
        for side, place in enumerate((chosen, chosen + len(orders))):
            half = _within(region, sides, np.array([place]))
            if half is not None:
                branch = Branch(int(orders[chosen]), side, sizes[chosen, side], flow.bound)
                children.append(Node(-float(bounds[place]), 2 * self.nodes + side, half, branch))
        return children


def _within(region: Array, bounds: Bounds, places: Array) -> Array | None:
    """The region with some of these bounds too."""
    for place in places.tolist():
        rest = narrowed(region, bounds.first[place], bounds.second[place], bounds.most[place])
        if rest is None:
            return None
        region = rest
    return region
