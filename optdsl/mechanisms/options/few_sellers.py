"""A safe answer on baskets, when time is short."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.matrix_form import MatrixForm
from optdsl.model.words.run import Attempt
from optdsl.model.words.search import Search
from optdsl.parts.rules.no_loss.rule import NoLoss


class FewSellers(Search):
    """At a time limit with no safe answer, sell only 1, 2, 4, ... basket options: the fewer, the quicker the proof."""

    premises = (NoLoss,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        run = attempt.run
        last = run.log.last
        if last is None or not run.generating:
            return
        fills = run.columns(order.traded for order in run.model.orders.values())
        yield attempt.form.fixing(fills, 0.0)

        variables = []
        for block in run.generating:
            for baskets in getattr(block, "baskets", ()):
                variables += baskets.sellers()
        sales = run.columns(variables)
        takings = np.abs(attempt.objective.cost[sales]) * last.x[sales]
        best_first = sales[np.argsort(-takings, kind="stable")]
        count = 1
        while count <= len(best_first):
            yield attempt.form.fixing(best_first[count:], 0.0)
            count *= 2
