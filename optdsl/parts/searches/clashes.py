"""Limits that cannot all be met at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

MOST_ROWS = 3000
"""Past this many, rows on three limits slow a solver more than they help it."""


def first_clashes(ladders: Sequence[Sequence[float]], noise: float) -> Iterator[tuple[int, ...]]:
    """Each choice of one rung from each of two or three falling ladders that sums to below 0, while no higher does.

    The ladders fall, so a choice that clashes still does with any rung lower. For each choice on the other ladders
    there is thus a first rung of the last ladder that clashes, and it only moves up as those move down. A choice is
    new if that rung is higher than it was one rung up on either of the others.
    """
    *leading, middle, last = ladders
    first_ladder = leading[0] if leading else [0.0]
    clash_one_up = [len(last)] * len(middle)  # at the rung before on the first ladder
    for i, first_rung in enumerate(first_ladder):
        clash = len(last)
        for j, middle_rung in enumerate(middle):
            implied = min(clash, clash_one_up[j])
            while clash and first_rung + middle_rung + last[clash - 1] < -noise:
                clash -= 1
            if clash < implied:
                if leading:
                    yield i, j, clash
                else:
                    yield j, clash
            clash_one_up[j] = clash
