"""The flow of value in a batch, as cycles of assets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import TypedDict

from optdsl.market.swaps.swap import Swap
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import DUST


class Ring(TypedDict):
    assets: list[str]
    value: float


def rings(trades: Iterable[tuple[Swap, float]]) -> list[Ring]:
    """The shortest cycles are taken out first, and the largest are listed first."""
    flow: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for swap, value in trades:
        for sold, share in swap.sold:
            for bought, part in swap.bought:
                flow[sold][bought] += value * share * part / sum(s for _, s in swap.sold)
    dust = DUST * max((x for out in flow.values() for x in out.values()), default=0)
    found = list[Ring]()
    for longest in range(2, len(flow) + 1):
        for start in sorted(flow):
            while cycle := _cycle(flow, start, longest, dust):
                value = min(flow[a][b] for a, b in pairwise([*cycle, start]))
                for a, b in pairwise([*cycle, start]):
                    flow[a][b] -= value
                found.append({"assets": cycle, "value": tidy(value)})
    return sorted(found, key=lambda ring: -ring["value"])


def _cycle(flow: dict[str, dict[str, float]], start: str, longest: int, dust: float) -> list[str] | None:
    paths = [[start]]
    seen = {start}
    for path in paths:
        for asset in sorted(name for name, value in flow.get(path[-1], {}).items() if value > dust):
            if asset == start:
                return path
            if asset not in seen and len(path) < longest:
                seen.add(asset)
                paths.append([*path, asset])
    return None
