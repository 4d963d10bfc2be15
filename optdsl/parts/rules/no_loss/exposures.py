"""What the exchange owes for each variable, by the groups of stocks that options link."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo.core.base.var import VarData

from optdsl.market.instruments import Asset, Cash, Contract, Forward, Instrument, Legs, assets_of


class Exposure(NamedTuple):
    """For each unit of `variable`, the exchange owes `weight` of `element`."""

    variable: VarData
    weight: float
    element: Instrument


def exposures_of(positions: list[tuple[VarData, int, Legs]]) -> Iterator[Exposure]:
    for variable, sign, legs in positions:
        for leg, weight in legs:
            for element, share in leg.elements():
                owed = sign * float(weight * share)
                if type(element) is Forward and len(element.underlying) > 1:  # it is linear, and links nothing
                    yield Exposure(variable, -owed * element.strike, Cash())
                    yield from (Exposure(variable, owed * w, Asset(asset)) for asset, w in element.underlying)
                else:
                    yield Exposure(variable, owed, element)


def by_stocks(exposures: list[Exposure]) -> dict[tuple[str, ...], list[Exposure]]:
    by_underlying = defaultdict(list)
    for exposure in exposures:
        element = exposure.element
        by_underlying[element.underlying if isinstance(element, Contract) else element].append(exposure)
    linked: dict[str, frozenset[str]] = {}
    for members in by_underlying.values():
        assets = assets_of(members[0].element)
        joined = frozenset(assets).union(*(linked.get(asset, ()) for asset in assets))
        linked.update(dict.fromkeys(joined, joined))
    groups: dict[tuple[str, ...], list[Exposure]] = {g: [] for g in sorted({(*sorted(g),) for g in linked.values()})}
    groups = groups or {("S",): []}
    for members in by_underlying.values():
        assets = assets_of(members[0].element)
        groups[tuple(sorted(linked[assets[0]])) if assets else next(iter(groups))] += members
    return groups
