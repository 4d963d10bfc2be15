"""What uniform prices add to the result of a batch: its rings of trade, and the bounds that its prices had."""

from __future__ import annotations

from collections.abc import Iterator

from optdsl.audit.flows import traded_values
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.swaps.layout import Layout
from optdsl.market.swaps.rings import Ring, rings
from optdsl.util.tables import Table, cell, some


def with_batch_details(result: Clearing, layout: Layout) -> Clearing:
    found = rings((layout.arcs[id].swap, value) for id, value in traded_values(result).items())
    tables = list(result.tables)
    if found:
        tables.append(_ring_table(result.book, found))
    return result.but(tables=tables).adding(
        reference=result.book.terms.reference,
        rings=found,
        bounds={name: list(bounds) for name, bounds in layout.bounds.items()},
        derived_bounds=layout.ranges.derived,
        unlinked=layout.ranges.unlinked,
        notes=_bound_notes(result.book, layout),
        warnings=layout.ranges.bound_warnings(result.fills),
    )


def _ring_table(book: Book, found: list[Ring]) -> Table:
    token = book.origin.denomination
    reference = token(book.terms.reference or "")
    rows = []
    for ring in found:
        names = [token(asset).name for asset in ring["assets"]]
        rows.append((" -> ".join([*names, names[0]]), ring["value"] / reference.units))
    return Table("Rings (each asset is sold for the next)", ("ring", "value"), rows)


def _bound_notes(book: Book, layout: Layout) -> Iterator[str]:
    token = book.origin.denomination
    reference = token(book.terms.reference or "")
    ranges = layout.ranges
    if ranges.derived:
        spans = []
        for asset in ranges.derived:
            low, high = (cell(end * token(asset).units / reference.units) for end in layout.bounds[asset])
            spans.append(f"{token(asset).name} {low} to {high}")
        yield f"These bounds were derived from the limits: {some(spans)}."
    if ranges.widened:
        names = some([token(asset).name for asset in ranges.widened])
        yield f"The price hints of {names} are far from their orders, so their bounds are wider."
    if ranges.unlinked:
        names = some([token(asset).name for asset in ranges.unlinked])
        yield f"No order links {names} to {reference.name}, so only their bounds set their scale."
