"""Limits that cannot all be met at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

MOST_ROWS = 3000
"""Past this many, rows on three limits slow a solver more than they help it."""


def first_clashes(ladders: Sequence[Sequence[float]], noise: float) -> Iterator[tuple[int, ...]]:
    """Each choice of one rung from each of two or three falling ladders that sums to below 0, while no higher does."""
    *leading, middle, last = ladders
    above = [len(last)] * len(middle)
    for i, lead in enumerate(leading[0] if leading else [0.0]):
        clash = len(last)
        for j, rung in enumerate(middle):
            known = min(clash, above[j])
            while clash and lead + rung + last[clash - 1] < -noise:
                clash -= 1
            if clash < known:
                yield (i, j, clash) if leading else (j, clash)
            above[j] = clash
