"""The first lines of a report on many markets: the answer, and what it is made of."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from optdsl.market.clearing import Clearing
from optdsl.report.boxes import box_lines
from optdsl.util.tables import cell

_PARTS_OF_PROFIT = {
    "profit_without_offset": "without the offset L, so with no loan",
    "profit_if_american": "without early exercise to fear, with calls and puts apart",
}


def summary(results: Sequence[Clearing]) -> Iterator[str]:
    matched = [result for result in results if result.trades]
    yield _headline(results, matched)
    yield from _profit_lines([result for result in matched if result.measure == "profit" and result.objective > 0])
    yield from box_lines(result.book for result in results)


def _headline(results: Sequence[Clearing], matched: Sequence[Clearing]) -> str:
    verb = "has" if len(matched) == 1 else "have"
    line = f"{len(matched)} of {len(results)} markets {verb} a match"
    measures = {result.measure for result in matched}
    if len(measures) == 1:
        total = math.fsum(result.objective for result in matched)
        line += f", with a {measures.pop()} of {cell(total)} in all"
    unproved = sum(result.status != "optimal" for result in results)
    if unproved:
        line += f"; {unproved} not proved optimal"
    return f"{line}."


def _profit_lines(profitable: Sequence[Clearing]) -> Iterator[str]:
    """How much of the profit would be left under stricter terms."""
    for key, meaning in _PARTS_OF_PROFIT.items():
        figures = [result.details.get(key) for result in profitable]
        known = [figure for figure in figures if isinstance(figure, float | int)]
        if not known:
            continue
        line = f"Of that, {cell(math.fsum(known))} is left {meaning}"
        if len(known) < len(profitable):
            line += f", in the {len(known)} markets where it is known"
        yield f"{line}."
