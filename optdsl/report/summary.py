"""The first lines of a report on many markets: the answer, and what it is made of."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from optdsl.market.clearing import Clearing
from optdsl.report.boxes import box_lines
from optdsl.util.tables import cell
from optdsl.util.tolerances import DUST

_PARTS_OF_PROFIT = {
    "profit_without_offset": "without the offset L, so with no loan",
    "profit_if_american": "without early exercise to fear, with calls and puts apart",
}


def summary(results: Sequence[Clearing]) -> Iterator[str]:
    trusted = [result for result in results if not result.book.origin.is_doubtful]
    trading = [result for result in trusted if result.trades]
    matched = [result for result in trading if result.measure != "profit" or abs(result.objective) >= DUST]
    yield _headline(trusted, matched)
    yield from _profit_lines([result for result in matched if result.measure == "profit" and result.objective > 0])
    if len(trading) > len(matched):
        yield f"In {len(trading) - len(matched)} of the others, orders can trade at no profit."
    if len(trusted) < len(results):
        yield f"These figures leave out {len(results) - len(trusted)} more, whose quotes make no sense."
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
        line = f"Of that, {cell(math.fsum(figure for figure in known if abs(figure) >= DUST))} is left {meaning}"
        if len(known) < len(profitable):
            line += f", in the {len(known)} markets where it is known"
        yield f"{line}."
