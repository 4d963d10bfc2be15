"""The flow of value in a batch, as cycles of assets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import TypedDict

from optdsl.market.swaps.swap import Swap
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import DUST

_Flows = dict[str, dict[str, float]]
"""The value that is traded, by the asset sold and then by the asset bought."""


class Ring(TypedDict):
    """Each asset is sold for the next, and the last for the first, to this value."""

    assets: list[str]
    value: float


def rings(trades: Iterable[tuple[Swap, float]]) -> list[Ring]:
    """Split trades, each with its value, into rings. The shortest are taken out first, and the largest listed first."""
    flows = _flows(trades)
    largest = max((max(outgoing.values()) for outgoing in flows.values()), default=0)
    dust = DUST * largest

    found: list[Ring] = []
    for longest in range(2, len(flows) + 1):
        for start in sorted(flows):
            cycle = _shortest_cycle(flows, start, longest, dust)
            while cycle:
                found.append(_take_out(cycle, flows))
                cycle = _shortest_cycle(flows, start, longest, dust)
    return sorted(found, key=lambda ring: -ring["value"])


def _flows(trades: Iterable[tuple[Swap, float]]) -> _Flows:
    flows: _Flows = defaultdict(lambda: defaultdict(float))
    for swap, value in trades:
        total_sold = sum(share for _, share in swap.sold)
        for sold, sold_share in swap.sold:
            for bought, bought_share in swap.bought:
                flows[sold][bought] += value * sold_share * bought_share / total_sold
    return flows


def _shortest_cycle(flows: _Flows, start: str, longest: int, dust: float) -> list[str] | None:
    """A breadth-first search from an asset back to itself, through at most `longest` assets."""
    paths = [[start]]
    seen = {start}
    for path in paths:
        outgoing = flows.get(path[-1], {})
        for asset in sorted(name for name, value in outgoing.items() if value > dust):
            if asset == start:
                return path
            if asset not in seen and len(path) < longest:
                seen.add(asset)
                paths.append([*path, asset])
    return None


def _take_out(cycle: list[str], flows: _Flows) -> Ring:
    """Take as much value round a cycle as its thinnest flow allows."""
    pairs = list(pairwise([*cycle, cycle[0]]))
    value = min(flows[sold][bought] for sold, bought in pairs)
    for sold, bought in pairs:
        flows[sold][bought] -= value
    return {"assets": cycle, "value": tidy(value)}
