"""Each instrument's price and volume, for a market with too many to draw the depth of each."""

from __future__ import annotations

import math

from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, GREY, PLAIN, Picture, short

_MOST_LABELS = 48


def draw(figure: Picture, result: Clearing) -> None:
    volumes = result.volumes
    names = list(result.book.listings)
    places = range(len(names))
    figure.headline(result.book, f"price and volume of {len(names)} instruments")
    figure.set_size_inches(9, 5)
    panel_count = 2 if result.prices else 1
    grid = figure.add_gridspec(panel_count, 1)

    if result.prices:
        axes = figure.panel(grid[0], y="price")
        axes.plot(places, [result.prices[name] for name in names], "o", color=BLUE, ms=4)
        axes.set_xlim(-1, len(names))
        axes.set_xticks([])

    axes = figure.panel(grid[-1], y="volume")
    axes.bar(places, [volumes.get(name, 0.0) for name in names], color=GREY)
    axes.set_xlim(-1, len(names))
    step = math.ceil(len(names) / _MOST_LABELS) or 1
    axes.set_xticks(places[::step], [short(name, 14) for name in names[::step]], rotation=90, **PLAIN)
    axes.grid(False, axis="x")
