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
        yield attempt.form.fixing(run.columns(own.traded for own in run.model.orders.values()), 0.0)
        parts = (part for block in run.generating for part in getattr(block, "baskets", ()))
        sold = run.columns(variable for part in parts for variable in part.sellers())
        sold = sold[np.argsort(-np.abs(attempt.objective.cost[sold]) * last.x[sold], kind="stable")]
        for count in (2**k for k in range(len(sold).bit_length())):
            yield attempt.form.fixing(sold[count:], 0.0)
