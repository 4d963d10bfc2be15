"""How far the orders of a book could drive the price of each atom.

A price can only be driven up by somebody who buys at it, and down by somebody who sells. An outright order, which is
on one atom alone, goes as far as its limit. An order on a spread goes further, by what its other legs may be worth. So
the size of each price, its scale, is found first from the limits alone, and then again from the other atoms' scales.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set

from optdsl.market.canonical import payoff_range
from optdsl.market.groups import Basis, Group

BUYERS = 1
SELLERS = -1

GroupsOn = dict[str, list[tuple[Group, float]]]
"""For each atom, the groups that trade it, each with the atom's weight in it."""
_Step = tuple[float, float, bool]
"""Of the orders at one limit: how far they go, the units of the atom that they want, and whether they are outright."""


def groups_by_atom(groups: Iterable[Group]) -> GroupsOn:
    groups_on = defaultdict(list)
    for group in groups:
        for name, weight in group.weights:
            groups_on[name].append((group, weight))
    return groups_on


def other_legs_worth(group: Group, name: str, scales: Mapping[str, float]) -> float:
    """The most that a group's legs on other atoms than this one may add to its price."""
    if len(group.weights) == 1:
        return 0
    return sum(abs(weight) * scales[other] for other, weight in group.weights if other != name)


def limit_sizes(group: Group, weight: float) -> list[float]:
    """The size of each of a group's limits that is not 0, for one unit of an atom that has this weight in it."""
    return [abs(interval.limit / weight) for interval in group.intervals if interval.limit and not interval.market]


class Reach:
    """`signed` names the atoms whose prices may be below 0."""

    def __init__(self, basis: Basis, groups_on: GroupsOn, signed: Set[str]) -> None:
        self.groups_on = groups_on
        self._signed = signed
        self._caps: dict[str, float] = {}
        """The most that each atom can pay, in size."""
        declared = {}
        for name in basis.names:
            listing = basis.listings[name]
            _, most = payoff_range(listing.instrument)
            self._caps[name] = math.inf if most is None else abs(most)
            # Without any order, these tell the size of a price. A bound tells it only if it keeps the price from 0.
            hints = (
                listing.previous,
                max(listing.low or 0, 0),
                min(listing.high or 0, 0),
                most or getattr(listing.instrument, "strike", 0),
            )
            declared[name] = max(abs(hint or 0) for hint in hints)
        self.scales = self._find_scales(declared)
        """For each atom, the size of the prices at which it could trade."""

    def steps(self, name: str, side: int, scales: Mapping[str, float]) -> list[_Step]:
        """The limits of an atom's buyers, or the negated limits of its sellers, with other legs at their `scales`."""
        found = []
        for group, weight in self.groups_on[name]:
            if weight * side > 0:
                rest = other_legs_worth(group, name, scales)
                units = abs(weight)
                outright = len(group.weights) == 1
                for interval in group.intervals:
                    found.append(((interval.limit + rest) / units, interval.size * units, outright))
        return found

    def _find_scales(self, declared: dict[str, float]) -> dict[str, float]:
        scales = self._raised(declared, dict.fromkeys(declared, 0.0))
        for name in scales:
            if not scales[name]:  # with no buyer above 0, the nearest limit is all there is to go by
                scales[name] = self._nearest_limit(name)

        # Atoms that only a chain of spreads prices are reached one link at a time.
        while True:
            raised = self._raised(scales, scales)
            fresh = {name: scale for name, scale in raised.items() if scale and not scales[name]}
            if not fresh:
                break
            scales.update(fresh)

        fallback = max(raised.values(), default=0.0) or 1.0
        return {name: scale or fallback for name, scale in raised.items()}

    def _nearest_limit(self, name: str) -> float:
        limits = []
        for group, weight in self.groups_on[name]:
            limits += limit_sizes(group, weight)
        return min(limits, default=0.0)

    def _raised(self, floors: dict[str, float], scales: dict[str, float]) -> dict[str, float]:
        """Each atom's floor, raised to where its orders reach when their other legs are at these `scales`."""
        raised = {}
        for name, floor in floors.items():
            reach = self._reach(name, BUYERS, scales)
            if name in self._signed:
                reach = max(reach, self._reach(name, SELLERS, scales))
            raised[name] = max(floor, min(reach, self._caps[name]))
        return raised

    def _reach(self, name: str, side: int, scales: dict[str, float]) -> float:
        """How far up the buyers can take a price, or how far below 0 the sellers can."""
        steps = self.steps(name, side, scales)
        reach = max((price for price, _, _ in steps if price < math.inf), default=-math.inf)
        wanted = sum(units for price, units, _ in steps if price == math.inf)
        if not wanted:
            return reach

        # Market orders go as far into the other side as it takes to fill them. A spread there may not fill at all.
        other_side = self.steps(name, -side, dict.fromkeys(scales, 0.0))
        for price, units, outright in sorted(other_side, reverse=True):
            if outright:
                reach = max(reach, -price)
                wanted -= units
            else:
                reach = max(reach, -price + max(scales.values()))
            if wanted <= 0:
                break
        return reach
