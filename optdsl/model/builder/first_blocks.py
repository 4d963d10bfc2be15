"""The blocks on which every rule builds: instruments, orders, and what the parts need beside them."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

from optdsl.market.book import Book
from optdsl.market.extent import require_sizes_in_range
from optdsl.market.groups import Basis
from optdsl.market.ranges import Ranges
from optdsl.market.roles import Need, Role
from optdsl.market.swaps.layout import Layout
from optdsl.model.blocks.instruments import instrument_blocks
from optdsl.model.blocks.intervals import interval_block
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import order_blocks
from optdsl.model.blocks.replications import replication_blocks
from optdsl.model.blocks.value_orders import choice_block, value_order_blocks


def attach_in_value(model: Model, book: Book, needs: Set[Need], guaranteed: Set[Role]) -> None:
    """Orders whose variable is a value. Only what the rules have `guaranteed` may cap them."""
    layout = Layout(book, guaranteed)
    if book.terms.protocol is None:  # a token batch leaves its dust out when it settles
        values = {id: arc.most * layout.value_unit for id, arc in layout.arcs.items() if arc.possible}
        require_sizes_in_range(values, "value")
    listings = {}
    for name, listing in book.listings.items():
        low, high = layout.bounds[name]
        listings[name] = replace(listing, low=low, high=high)
    model.instruments = instrument_blocks(listings, scales=layout.units)
    model.orders = value_order_blocks(layout)
    if Need.DISJUNCTIONS not in needs:
        model.choices = choice_block(book.orders)


def attach_in_units(model: Model, basis: Basis, needs: Set[Need], *, priced: bool, has_intervals: bool) -> None:
    """Orders whose variable is a number of units."""
    assumes_bounds = Need.RANGES in needs and (has_intervals or not _are_all_bounded(basis))
    assumes_epsilon = Need.EPSILON in needs and has_intervals
    ranges = Ranges(basis) if assumes_bounds or assumes_epsilon else None

    bounded = ranges if assumes_bounds else None
    model.instruments = instrument_blocks((bounded or basis).listings, priced=priced)
    model.instruments.ranges = bounded
    if basis.atoms and priced:
        model.replications = replication_blocks(basis.atoms)
    model.orders = order_blocks(basis.book, basis)
    if has_intervals:
        epsilons = _epsilons(basis, ranges if assumes_epsilon else None)
        model.intervals = interval_block(epsilons, paper=Need.TOTALS in needs)


def _are_all_bounded(basis: Basis) -> bool:
    return all(listing.low is not None and listing.high is not None for listing in basis.listings.values())


def _epsilons(basis: Basis, assumed: Ranges | None) -> dict[str, float]:
    """By group: the book's epsilon, or else the one that is assumed, or else 0."""
    epsilon = basis.book.terms.epsilon
    if assumed and not epsilon:
        return assumed.epsilons
    return {group.name: float(epsilon or 0) for group in basis.groups if group.weights}
