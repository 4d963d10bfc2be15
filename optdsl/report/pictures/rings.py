"""A batch's trades as a graph: an arrow runs from the asset sold to the asset bought."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise

from matplotlib.patches import FancyArrowPatch

from optdsl.audit.flows import values
from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, GREY, INK, PLAIN, Picture, number, short

_FEW_ASSETS = 12
_FEW_ARROWS = 8


def draw(figure: Picture, result: Clearing) -> None:
    if not result.rings:
        return figure.blank(result.book, "no rings trade")
    token = result.book.origin.denomination
    per = token(result.reference)
    flows: dict[tuple[bool, str, str], float] = defaultdict(float)
    for ring in result.rings:
        for sold, bought in pairwise([*ring["assets"], ring["assets"][0]]):
            flows[len(ring["assets"]) > 2, sold, bought] += ring["value"] / per.units
    # Longer rings are placed first, so that they run round the circle and do not cross it.
    longest_first = sorted(result.rings, key=lambda ring: len(ring["assets"]) == 2)
    assets = list(dict.fromkeys(asset for ring in longest_first for asset in ring["assets"]))
    angles = {asset: math.pi / 2 - 2 * math.pi * k / len(assets) for k, asset in enumerate(assets)}
    places = {asset: (math.cos(angle), math.sin(angle)) for asset, angle in angles.items()}

    few = len(assets) <= _FEW_ASSETS
    figure.set_size_inches(*((6.5, 4.8) if few else (8, 8)))
    share = sum(value for (long, _, _), value in flows.items() if long) / sum(flows.values())
    value = f"{number(sum(values(result).values()) / per.units)} {short(per.name, 12)}"
    figure.headline(None, f"{value} traded, {share:.0%} of it in rings of three or more")
    axes = figure.add_subplot(aspect="equal", xlim=(-1.7, 1.7) if few else (-1.4, 1.4))
    axes.set_ylim(*((-1.25, 1.25) if few else (-1.4, 1.4)))
    axes.set_axis_off()

    most = max(flows.values())
    for (long, sold, bought), flow in sorted(flows.items()):
        bend = -0.17 if long else -0.06
        width = 0.5 + (4 if few else 2.5) * math.sqrt(flow / most)
        arrow = FancyArrowPatch(places[sold], places[bought], connectionstyle=f"arc3,rad={bend if few else -bend}")
        arrow.set(arrowstyle="-|>", mutation_scale=7 + 2 * width, lw=width, color=BLUE if long else GREY, alpha=0.9)
        arrow.shrinkA = arrow.shrinkB = 10 if few else 5
        arrow.set_joinstyle("miter")
        axes.add_patch(arrow)
        if len(flows) <= _FEW_ARROWS and few:
            (x0, y0) = places[sold]
            (x1, y1) = places[bought]
            x = 0.6 * x0 + 0.4 * x1 + 0.48 * bend * (y1 - y0)
            y = 0.6 * y0 + 0.4 * y1 - 0.48 * bend * (x1 - x0)
            box = {"fc": "white", "ec": "none", "pad": 1.5}
            axes.text(x, y, number(flow), ha="center", va="center", fontsize=8, color=INK, bbox=box)

    axes.scatter(
        [x for x, _ in places.values()], [y for _, y in places.values()], s=90 if few else 25, color=INK, zorder=3
    )
    for asset, (x, y) in places.items():
        radius = 1.13 if few else 1.04
        side = "center" if few and abs(x) < 0.1 else "left" if x > 0 else "right"
        name = axes.text(
            radius * x, radius * y, short(token(asset).name, 14), ha=side, va="center", color=INK, fontsize=10, **PLAIN
        )
        if not few:  # along the radius, where fifty names have room
            name.set(fontsize=8, rotation=math.degrees(angles[asset]) + (0 if x > 0 else 180), rotation_mode="anchor")
    for long, colour, label in ((True, BLUE, "ring (sold → bought)"), (False, GREY, "direct swap")):
        if any(key[0] == long for key in flows):
            axes.plot([], [], color=colour, lw=3, label=label)
    figure.key()
