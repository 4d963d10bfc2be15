"""Finding losing states by LP. It proposes rows, and proves nothing.

A pattern says which of the kinks that the exchange has sold are in the money. Count each of those at its hinge, and the
others at 0. The loss is then concave, so an LP finds its peak, and it is nowhere more than the true loss. The pattern
that really holds at that peak is at least as good, and is tried next.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.parts.rules.no_loss.vertices import Loss


def peaks(engine: Engine, loss: Loss, starts: Array) -> Iterator[Array]:
    """The peak for the pattern of each start, and of each peak found. Then for patterns one flip from the highest."""
    held = loss.weights < 0
    sold = loss.weights > 0
    dimension = len(loss.line)
    lp = _held_payoffs_lp(loss.hinges[held])
    engine = engine.apart().rough()
    sold_hinges = loss.hinges[sold]
    owed = loss.weights[sold, None] * sold_hinges

    # Each entry is a priority, a number that breaks ties, and a pattern. The least goes first.
    queue = [(-np.inf, number, pattern) for number, pattern in enumerate(starts @ sold_hinges.T > 0)]
    numbers = itertools.count(len(queue) + 1)
    seen = set()
    while queue:
        _, _, pattern = heapq.heappop(queue)
        key = pattern.tobytes()
        if key in seen:
            continue
        seen.add(key)

        costs = np.append(loss.line + pattern @ owed, loss.weights[held])
        peak = engine.solve(lp, ObjectiveFunction(costs, maximise=True))
        if not peak.found:
            return
        state = peak.x[:dimension]
        yield state

        levels = owed @ state
        heapq.heappush(queue, (-np.inf, -next(numbers), levels > 0))  # before all others
        for kink, cost in enumerate(np.abs(levels).tolist()):
            flipped = pattern.copy()
            flipped[kink] ^= True
            heapq.heappush(queue, (cost - peak.value, next(numbers), flipped))


def _held_payoffs_lp(hinges: Array) -> MatrixForm:
    """Its columns are a state on the simplex, and then for each hinge a payoff that is at least it, and at least 0."""
    count, dimension = hinges.shape
    lp = MatrixForm()
    state = lp.add_columns(np.zeros(dimension), 1.0)
    payoffs = lp.add_columns(np.zeros(count), np.inf)
    lp.add_row(state, np.ones(dimension), 1, 1)
    kinks, axes = np.nonzero(hinges)
    rows = np.append(kinks, np.arange(count))
    columns = np.append(axes, payoffs)
    entries = np.append(-hinges[kinks, axes], np.ones(count))
    lp.add_rows(rows, columns, entries, np.zeros(count), np.inf)
    return lp
