"""The epsilon that is assumed where a book gives none: how far out of the money an excluded order must be.

It must be less than the steps between the limits where orders meet, or it would shut out a price between two of them.
It must not be much finer than the prices, or a solver would miss it. Each is a power of ten.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise

from optdsl.market.groups import Group
from optdsl.market.listings import Listing
from optdsl.market.reach import BUYERS, SELLERS, Reach, limit_sizes
from optdsl.util.numbers import Number, show
from optdsl.util.tolerances import DUST, TIGHT

NEAR = 100.0
"""A limit up to this many times the prices that could trade is still of their size."""
VAST = 1e4
"""A price more than this many times another would swamp an epsilon that is made for the other."""
_MEETING = 0.01
"""A limit within this share of the prices at which it could trade counts towards epsilon."""
_FINEST = 100 * TIGHT
"""However many decimal places the limits have, they take epsilon no lower than this share of the prices."""

_Direction = tuple[tuple[str, float], ...]


def epsilons_in(
    groups: list[Group], reach: Reach, listings: Mapping[str, Listing], tick: Number | None
) -> dict[str, float]:
    """The epsilon of each group of one market, by name. `listings` have the ranges of the prices."""
    names: set[str] = set()
    for group in groups:
        names.update(name for name, _ in group.weights)
    usual_prices = {name: _usual_price(name, listings[name], reach) for name in names}
    best_prices = _best_prices(names, reach)

    sizes = {}
    meeting: dict[_Direction, list[float]] = defaultdict(list)
    finest_step = float(tick) / 2 if tick else math.inf
    for group in groups:
        size = sum(abs(weight) * usual_prices[name] for name, weight in group.weights) or 1.0
        sizes[group.name] = size
        cost = sum(abs(weight) * best_prices[name, weight > 0] for name, weight in group.weights)
        finest_step = min(finest_step, _add_limits(group, cost - _MEETING * size, meeting))

    return {group.name: _epsilon(group, sizes[group.name], finest_step, meeting) for group in groups}


def _usual_price(name: str, listing: Listing, reach: Reach) -> float:
    """The size of an atom's price, whatever a few orders that take almost any price would pay."""
    widest = max(abs(listing.low or 0), abs(listing.high or 0))
    size = min(reach.scales[name], widest)
    limits = []
    for group, weight in reach.groups_on[name]:
        if len(group.weights) == 1:
            limits += limit_sizes(group, weight)
    if not limits:
        return size
    return min(size, NEAR * max(statistics.median_high(limits), abs(listing.previous or 0)))


def _best_prices(names: set[str], reach: Reach) -> dict[tuple[str, bool], float]:
    """By an atom and whether it is bought, the least that a unit costs. To sell one costs minus the best bid."""
    costs = {}
    for name in names:
        scale = reach.scales[name]
        for buys, other_side in ((True, SELLERS), (False, BUYERS)):
            steps = reach.steps(name, other_side, reach.scales)
            cost = -max((price for price, _, _ in steps), default=-math.inf)
            costs[name, buys] = max(min(cost, scale), -scale)
    return costs


def _direction(group: Group) -> tuple[int, _Direction]:
    """A sign, and the weights times it. Buyers and sellers of the same thing then have the same weights."""
    _, lead = group.weights[0]
    if lead > 0:
        return 1, group.weights
    return -1, tuple((name, -weight) for name, weight in group.weights)


def _add_limits(group: Group, least: float, meeting: dict[_Direction, list[float]]) -> float:
    """Add a group's limits from `least` up to `meeting`. Return half the last decimal place that any is written to."""
    sign, direction = _direction(group)
    finest_step = math.inf
    for interval in group.intervals:
        if least <= interval.limit < math.inf:
            meeting[direction].append(sign * interval.limit)
            written = {(member.order.limit, member.scale) for member in interval.members}
            for limit, scale in written:
                if limit:
                    finest_step = min(finest_step, _last_place(float(limit)) / 2 / scale)
    return finest_step


def _epsilon(group: Group, size: float, finest_step: float, meeting: dict[_Direction, list[float]]) -> float:
    _, direction = _direction(group)
    limits = sorted(set(meeting[direction]))
    gaps = (high - low for low, high in pairwise(limits) if high - low > DUST * size)
    half_gap = min(gaps, default=math.inf) / 2

    epsilon = max(finest_step, _FINEST * size)
    epsilon = min(epsilon, size / VAST, half_gap)
    epsilon = max(epsilon, DUST * size)
    exponent = math.floor(math.log10(epsilon) + DUST)
    return float(f"1e{exponent}")


@lru_cache(maxsize=1 << 14)
def _last_place(limit: float) -> float:
    """0.01 for 7.25, and 100 for 300."""
    return 10.0 ** int(Decimal(show(limit)).normalize().as_tuple().exponent)
