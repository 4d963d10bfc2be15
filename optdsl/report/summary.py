"""The first lines of a report on many markets: the answer, and what it is made of."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from optdsl.market.clearing import Clearing
from optdsl.report.boxes import box_lines
from optdsl.util.tables import cell

_PARTS = {
    "profit_without_offset": "without the offset L, so with no loan",
    "profit_if_american": "without early exercise to fear, with calls and puts apart",
}


def summary(results: Sequence[Clearing]) -> Iterator[str]:
    matched = [result for result in results if result.trades]
    line = f"{len(matched)} of {len(results)} markets {'has' if len(matched) == 1 else 'have'} a match"
    if matched and len({result.measure for result in matched}) == 1:
        line += f", with a {matched[0].measure} of {cell(math.fsum(result.objective for result in matched))} in all"
    unproved = sum(result.status != "optimal" for result in results)
    yield line + f"; {unproved} not proved optimal" * bool(unproved) + "."
    gaining = [result for result in matched if result.measure == "profit" and result.objective > 0]
    for key, meaning in _PARTS.items():
        known = [figure for result in gaining if isinstance(figure := result.details.get(key), float | int)]
        if known:
            partly = f", in the {len(known)} markets where it is known" * (len(known) < len(gaining))
            yield f"Of that, {cell(math.fsum(known))} is left {meaning}{partly}."
    yield from box_lines(result.book for result in results)
