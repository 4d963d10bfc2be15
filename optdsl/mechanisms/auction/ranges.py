"""What an auction assumes where its book is silent: the range of each price, and epsilon."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

from optdsl.base.numbers import show
from optdsl.market.atoms import Atoms
from optdsl.market.book import Book, Listing
from optdsl.market.canonical import payoff_range
from optdsl.market.instruments import Asset, Forward

Weights = Sequence[tuple[str, Fraction]]


def price_scales(atoms: Atoms, limits: Sequence[tuple[Weights, Fraction]]) -> dict[str, float]:
    """For each atom, the largest price that the book speaks of, directly or through the other legs of an order."""
    farthest: dict[Weights, float] = defaultdict(float)
    for weights, limit in limits:
        farthest[weights] = max(farthest[weights], abs(float(limit)))
    scales, caps = {}, {}
    for name in atoms.names:
        listing = atoms.listings[name]
        high = payoff_range(listing.instrument)[1]
        own = (listing.previous, max(listing.low or 0, 0), min(listing.high or 0, 0), high)
        scales[name] = max(abs(x or 0) for x in (*own, None if high else getattr(listing.instrument, "strike", 0)))
        caps[name] = math.inf if high is None else abs(high)
    for weights, reach in farthest.items():
        if len(weights) == 1:
            scales[weights[0][0]] = max(scales[weights[0][0]], reach)

    def through_legs() -> dict[str, float]:
        reach = dict(scales)
        for weights, limit in farthest.items():
            total = limit + sum(abs(float(w)) * scales[name] for name, w in weights)
            for name, w in weights:
                reach[name] = max(reach[name], min(total / abs(float(w)) - scales[name], caps[name]))
        return reach

    # Atoms that only a chain of spreads prices are reached one link at a time.
    while fresh := {name: scale for name, scale in through_legs().items() if scale and not scales[name]}:
        scales.update(fresh)
    return {name: scale or 1.0 for name, scale in through_legs().items()}


def bounded(
    atoms: Atoms, limits: Sequence[tuple[Weights, Fraction]], scales: dict[str, float]
) -> tuple[dict[str, Listing], list[str]]:
    """The listings with their bounds, and the atoms that got one which is neither declared nor the payoff's own."""
    listings, assumed = {}, []
    negative = {weights[0][0] for weights, limit in limits if len(weights) == 1 and limit * weights[0][1] < 0}
    for name, listing in atoms.listings.items():
        low, high = payoff_range(listing.instrument)
        signed = name in negative or min(listing.previous or 0, listing.high or 0) < 0
        if signed and isinstance(listing.instrument, Asset | Forward):
            low = None  # the book itself says that this price can be negative
        low, high = (own if given is None else given for own, given in ((low, listing.low), (high, listing.high)))
        if name in scales:
            # A bound thousands of times past every limit would swamp epsilon, and changes no order's fate.
            wide = 2 * max(scales[name], *(_implied(atoms, name, scales)))
            open_low, open_high = low is None or low < -1e4 * wide, high is None or high > 1e4 * wide
            low, high = -wide if open_low else low, wide if open_high else high
            assumed += [name] * (open_low or open_high)
        listings[name] = replace(listing, low=low, high=high)
    return listings, assumed


def _implied(atoms: Atoms, name: str, scales: dict[str, float]) -> list[float]:
    """What the atom may have to cost for the instruments made from it to reach their own bounds."""
    atom, needs = atoms.listings[name].instrument, [0.0]
    for other in atoms.steps:
        listing = atoms.listings[other]
        replica = atoms.replicator.replica(((listing.instrument, 1),))
        if atom in replica:
            sizes = {atoms.listings[n].instrument: scale for n, scale in scales.items()} if len(replica) > 1 else {}
            rest = sum(abs(float(w)) * sizes.get(part, 1.0) for part, w in replica.items() if part != atom)
            needs.append((rest + max(listing.low or 0, -(listing.high or 0), 0)) / abs(float(replica[atom])) / 2)
    return needs


def finest_step(book: Book, atoms: Atoms) -> float:
    """Half the last decimal place of the limits, in the units of a group."""
    prices = [float(order.limit) for order in book.orders.values() if order.limit]
    digit = min(int(Decimal(show(p)).normalize().as_tuple().exponent) for p in (*prices, book.terms.tick or 1e99))
    return 10.0**digit / 2 / float(max((atoms.reduce(order).scale for order in book.orders.values()), default=1))


def default_epsilon(step: float, scale: float) -> float:
    """A power of ten below the limits' own step, but not so fine beside the group's prices that a solver misses it."""
    return float(f"1e{math.floor(math.log10(min(max(step, 1e-6 * scale), 1e-4 * scale)) + 1e-9)}")
