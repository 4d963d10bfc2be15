"""Finding losing states by LP. It proposes rows, and proves nothing.

Once it is decided which of the sold kinks pay, the loss is concave, and an LP finds its peak.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.parts.rules.no_loss.vertices import Loss


def peaks(engine: Engine, loss: Loss, starts: Array) -> Iterator[Array]:
    """The peak for the pattern of each start, and of each peak found. Then for patterns one flip from the highest."""
    held = loss.weights < 0
    sold = loss.weights > 0
    size = len(loss.line)
    lp = MatrixForm()
    x = lp.add_columns(np.zeros(size), 1.0)
    payoffs = lp.add_columns(np.zeros(held.sum()), np.inf)
    lp.add_row(x, np.ones(size), 1, 1)
    e, k = np.nonzero(loss.hinges[held])
    each = np.arange(len(payoffs))
    entries = np.append(-loss.hinges[held][e, k], np.ones(len(payoffs)))
    lp.add_rows(np.append(e, each), np.append(k, payoffs), entries, np.zeros(len(payoffs)), np.inf)
    engine = engine.apart().rough()
    hinges = loss.hinges[sold]
    gains = loss.weights[sold, None] * hinges
    queue = [(-np.inf, n, pattern) for n, pattern in enumerate(starts @ hinges.T > 0)]
    seen = set()
    count = len(queue)
    while queue:
        key = (pattern := heapq.heappop(queue)[2]).tobytes()
        if key in seen:
            continue
        seen.add(key)
        peak = engine.solve(lp, ObjectiveFunction(np.append(loss.line + pattern @ gains, loss.weights[held]), True))
        if not peak.found:
            return
        yield (state := peak.x[:size])
        levels = gains @ state
        heapq.heappush(queue, (-np.inf, -(count := count + 1), levels > 0))
        for flip, cost in enumerate(np.abs(levels).tolist()):
            other = pattern.copy()
            other[flip] ^= True
            heapq.heappush(queue, (cost - peak.value, count := count + 1, other))
