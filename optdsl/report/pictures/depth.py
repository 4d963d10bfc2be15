"""Supply and demand for one instrument, or one pair of assets, with the clearing price."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, INK, ORANGE, Array, Picture, number, short
from optdsl.report.pictures.offers import Depth, Offer, Wanted, depth_of
from optdsl.util.tolerances import FEASIBLE


class _Side(NamedTuple):
    """How one side of the market is drawn. The marks of the two differ, so that both show where they coincide."""

    buys: bool
    colour: str
    curve: str
    verb: str
    line_style: str
    dot_size: float
    dot_fill: str


_DEMAND = _Side(True, BLUE, "demand", "bought", line_style="--", dot_size=10, dot_fill="white")
_SUPPLY = _Side(False, ORANGE, "supply", "sold", line_style=":", dot_size=5, dot_fill=ORANGE)


def draw(figure: Picture, result: Clearing, wanted: Wanted) -> None:
    depth = depth_of(result, wanted)
    if depth is None:
        return figure.blank(result.book, "there are no orders to draw")
    if depth.currency is None:
        name = short(depth.name, 36)
        in_currency = ""
    else:
        name = short(depth.name, 16)
        in_currency = f" in {short(depth.currency, 16)}"

    has_implied = any(offer.implied for offer in depth.offers)
    finding = f"supply and demand for {name}{in_currency}"
    if has_implied:
        finding += ", with what other instruments imply"
    if depth.price is None and len(result.book.listings) > 1:
        finding += ", from outright orders only"
    figure.headline(None, finding)

    axes = figure.panel(x=f"price{in_currency}", y=f"units of {name}")
    low, high = _window(depth)
    for side in (_DEMAND, _SUPPLY):
        offers = [offer for offer in depth.offers if offer.buys == side.buys]
        _draw_curve(axes, side, offers, low, high)
        _draw_fill(axes, side, offers, depth.price)
    if depth.price is not None:
        axes.axvline(depth.price, color=INK, ls="--", lw=1, label=f"clears at {number(depth.price)}")
    axes.set_xlim(low, high)
    legend_columns = 4 if has_implied else 5
    figure.key(legend_columns)


def _draw_curve(axes: Axes, side: _Side, offers: list[Offer], low: float, high: float) -> None:
    edges, units = _steps(offers, side.buys, low, high)
    axes.stairs(units, edges, color=side.colour, alpha=0.1, fill=True)
    axes.stairs(units, edges, color=side.colour, lw=2, baseline=None, label=side.curve)
    outright = [offer for offer in offers if not offer.implied]
    if len(outright) < len(offers):
        edges, units = _steps(outright, side.buys, low, high)
        axes.stairs(units, edges, color=side.colour, lw=1.2, ls=":", baseline=None, label=f"outright {side.curve}")


def _draw_fill(axes: Axes, side: _Side, offers: list[Offer], price: float | None) -> None:
    """The two sides' fills differ where the rest trades round a ring, or with no price to imply it by."""
    filled = sum(offer.fill for offer in offers)
    label = f"{side.verb} {number(filled)}"
    if price is None:
        axes.axhline(filled, color=side.colour, ls=side.line_style, lw=1.2, label=label)
    else:
        (dot,) = axes.plot(price, filled, "o", color=side.colour, label=label, zorder=4, clip_on=False)
        dot.set(markersize=side.dot_size, markerfacecolor=side.dot_fill)


def _steps(offers: list[Offer], buys: bool, low: float, high: float) -> tuple[Array, Array]:
    """The prices at which a curve steps, and the units on offer between each two of them."""
    limits = np.clip([offer.limit for offer in offers], low, high)
    edges = np.unique([low, *limits, high])
    sizes = [offer.size for offer in offers]
    at_edge = np.bincount(np.searchsorted(edges, limits), sizes, len(edges)).astype(float)
    if buys:
        at_or_above = np.cumsum(at_edge[::-1])[::-1]
        return edges, at_or_above[1:]
    at_or_below = np.cumsum(at_edge)
    return edges, at_or_below[:-1]


def _window(depth: Depth) -> tuple[float, float]:
    """The prices to show. Real books hold absurdly far limits, which count, but do not set the scale."""
    limits = [offer.limit for offer in depth.offers if math.isfinite(offer.limit)]
    centre = depth.price
    if centre is None:
        centre = float(np.median(limits or [0]))
    if depth.currency:  # a rate between two assets is above 0
        reach = centre
        floor = 0.0
    else:
        distances = [abs(limit - centre) for limit in limits]
        reach = max(6 * float(np.median(distances or [0])), 0.5 * abs(centre))
        floor = -math.inf

    near = [centre, *(limit for limit in limits if abs(limit - centre) <= reach)]
    margin = 0.1 * (max(near) - min(near))
    if margin <= FEASIBLE * abs(centre):
        margin = 0.05 * abs(centre) or 1.0
    return max(min(near) - margin, floor), max(near) + margin
