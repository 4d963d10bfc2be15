"""A batch's trades as a graph: an arrow runs from the asset sold to the asset bought."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from optdsl.audit.flows import traded_values
from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, GREY, INK, PLAIN, Picture, number, short

_FEW_ASSETS = 12
_FEW_ARROWS = 8
"""Up to this many, and with few assets, each arrow shows its value."""

_Point = tuple[float, float]


class _Style(NamedTuple):
    """The assets lie on a circle of radius 1."""

    inches: tuple[float, float]
    half_width: float
    half_height: float
    dot_size: float
    name_radius: float
    widest_arrow: float
    arrow_gap: float
    """The points between an arrow's end and its asset."""
    bend_side: int


_ROOMY = _Style(
    inches=(6.5, 4.8),
    half_width=1.7,
    half_height=1.25,
    dot_size=90,
    name_radius=1.13,
    widest_arrow=4,
    arrow_gap=10,
    bend_side=1,
)
_CROWDED = _Style(
    inches=(8, 8),
    half_width=1.4,
    half_height=1.4,
    dot_size=25,
    name_radius=1.04,
    widest_arrow=2.5,
    arrow_gap=5,
    bend_side=-1,
)


class _Arrow(NamedTuple):
    in_ring: bool
    """Whether it is in a ring of three or more assets, and not a direct swap."""
    sold: str
    bought: str


def draw(figure: Picture, result: Clearing) -> None:
    if not result.rings:
        return figure.blank(result.book, "no rings trade")
    reference = result.book.origin.denomination(result.reference)
    flows = _flows(result, reference.units)
    angles = _angles(result)
    places = {asset: (math.cos(angle), math.sin(angle)) for asset, angle in angles.items()}

    style = _ROOMY if len(places) <= _FEW_ASSETS else _CROWDED
    figure.set_size_inches(*style.inches)
    share = sum(value for arrow, value in flows.items() if arrow.in_ring) / sum(flows.values())
    total = number(sum(traded_values(result).values()) / reference.units)
    figure.headline(None, f"{total} {short(reference.name, 12)} traded, {share:.0%} of it in rings of three or more")
    axes = figure.add_subplot(aspect="equal", xlim=(-style.half_width, style.half_width))
    axes.set_ylim(-style.half_height, style.half_height)
    axes.set_axis_off()

    _draw_arrows(axes, flows, places, style)
    xs, ys = zip(*places.values())
    axes.scatter(xs, ys, s=style.dot_size, color=INK, zorder=3)
    for asset, angle in angles.items():
        _draw_name(axes, result.book.origin.denomination(asset).name, angle, style)
    _add_legend_lines(axes, flows)
    figure.key()


def _flows(result: Clearing, units: float) -> dict[_Arrow, float]:
    """The value along each arrow, in whole tokens of the reference asset."""
    flows: dict[_Arrow, float] = defaultdict(float)
    for ring in result.rings:
        assets = ring["assets"]
        for sold, bought in pairwise([*assets, assets[0]]):
            flows[_Arrow(len(assets) > 2, sold, bought)] += ring["value"] / units
    return flows


def _angles(result: Clearing) -> dict[str, float]:
    """Clockwise from the top. Direct swaps are placed last, so that rings run round the circle and do not cross it."""
    assets: dict[str, None] = {}
    for ring in sorted(result.rings, key=lambda ring: len(ring["assets"]) == 2):
        assets |= dict.fromkeys(ring["assets"])
    return {asset: math.pi / 2 - 2 * math.pi * k / len(assets) for k, asset in enumerate(assets)}


def _draw_arrows(axes: Axes, flows: dict[_Arrow, float], places: dict[str, _Point], style: _Style) -> None:
    most = max(flows.values())
    for arrow, flow in sorted(flows.items()):
        start = places[arrow.sold]
        end = places[arrow.bought]
        bend = -0.17 if arrow.in_ring else -0.06
        colour = BLUE if arrow.in_ring else GREY
        width = 0.5 + style.widest_arrow * math.sqrt(flow / most)
        patch = FancyArrowPatch(start, end, connectionstyle=f"arc3,rad={style.bend_side * bend}")
        patch.set(arrowstyle="-|>", mutation_scale=7 + 2 * width, lw=width, color=colour, alpha=0.9)
        patch.shrinkA = style.arrow_gap
        patch.shrinkB = style.arrow_gap
        patch.set_joinstyle("miter")
        axes.add_patch(patch)
        if len(flows) <= _FEW_ARROWS and style is _ROOMY:
            x, y = _on_arc(start, end, bend)
            box = {"fc": "white", "ec": "none", "pad": 1.5}
            axes.text(x, y, number(flow), ha="center", va="center", fontsize=8, color=INK, bbox=box)


def _on_arc(start: _Point, end: _Point, bend: float) -> _Point:
    """The point 0.4 of the way along a bent arrow. Off centre, the values of two opposite arrows do not meet."""
    x0, y0 = start
    x1, y1 = end
    sideways = 0.48 * bend  # a quadratic Bézier curve is 2·t·(1 − t) of the way to its control point
    x = 0.6 * x0 + 0.4 * x1 + sideways * (y1 - y0)
    y = 0.6 * y0 + 0.4 * y1 - sideways * (x1 - x0)
    return x, y


def _draw_name(axes: Axes, name: str, angle: float, style: _Style) -> None:
    x = math.cos(angle)
    y = math.sin(angle)
    if style is _ROOMY and abs(x) < 0.1:
        side = "center"
    elif x > 0:
        side = "left"
    else:
        side = "right"
    radius = style.name_radius
    text = axes.text(radius * x, radius * y, short(name, 14), ha=side, va="center", color=INK, fontsize=10, **PLAIN)
    if style is _CROWDED:  # along the radius, where fifty names have room
        rotation = math.degrees(angle)
        if x <= 0:
            rotation += 180  # so that it is not upside down
        text.set(fontsize=8, rotation=rotation, rotation_mode="anchor")


def _add_legend_lines(axes: Axes, flows: dict[_Arrow, float]) -> None:
    if any(arrow.in_ring for arrow in flows):
        axes.plot([], [], color=BLUE, lw=3, label="ring (sold → bought)")
    if not all(arrow.in_ring for arrow in flows):
        axes.plot([], [], color=GREY, lw=3, label="direct swap")
