"""A comparison: the volume, the welfare, the budget, who gains, and the prices."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec

from optdsl.market.book import Book
from optdsl.report.gains import PARTIES
from optdsl.report.pictures.canvas import BLUE, GREEN, GREY, INK, ORANGE, PLAIN, Picture, number, short
from optdsl.report.scorecard import Mean, Scorecard

_MOST_PRICES = 3
_TITLES = {"volume": "Volume", "welfare": "Welfare", "budget": "Budget"}


def draw(figure: Picture, card: Scorecard) -> None:
    if not card.figures:
        return figure.blank(Book(), "no book was cleared by every mechanism")
    labels = list(card.results)
    figures = card.figures
    over = f": means over {card.books} books, ± the standard deviation" if card.books > 1 else ""
    figure.headline(None, f"volume, welfare and who gains{over}")
    names = [short(x, 28) + {"feasible": " (not proved)", "error": " (failed)"}.get(card.status(x), "") for x in labels]
    prices = sorted(card.priced, key=lambda name: -_range(card, name))[:_MOST_PRICES]
    heights = [1, 2, *[1] * bool(prices)]
    figure.set_size_inches(9, 1 + sum(0.5 + 0.22 * height * len(labels) for height in heights))
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)

    def panel(place: SubplotSpec, title: str) -> Axes:
        axes = figure.panel(place, title=title)
        axes.set_yticks(range(len(labels)), names if place.is_first_col() else [""] * len(names), **PLAIN)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(False, axis="y")
        return axes

    for column, (name, title) in enumerate(_TITLES.items()):
        _bars(panel(grid[0, column], title), {labels.index(x): own[name] for x, own in figures.items()}, GREY, 0.7)

    axes = panel(grid[1, :], "Who gains")
    parties = [pair for pair in zip(PARTIES, (BLUE, ORANGE, GREY, GREEN)) if pair[0] in next(iter(figures.values()))]
    for k, (party, colour) in enumerate(parties):
        height = 0.84 / len(parties)
        shift = (k + 0.5) * height - 0.42
        _bars(axes, {labels.index(x) + shift: own[party] for x, own in figures.items()}, colour, height, party)

    for column, name in enumerate(prices):
        means = {labels.index(label): own[name] for label, own in card.prices.items() if name in own}
        values = [mean.value for mean in means.values()]
        spreads = [mean.spread or 0 for mean in means.values()]
        axes = panel(grid[2, column], f"Price of {short(name, 18)}")
        axes.errorbar(values, list(means), xerr=spreads, fmt="o", color=INK, ms=5, elinewidth=0.8)
        axes.margins(x=0.15)
    figure.key()


def _range(card: Scorecard, name: str) -> float:
    """The prices that are drawn are those on which the mechanisms differ most."""
    return float(np.ptp([own[name].value for own in card.prices.values() if name in own]))


def _bars(axes: Axes, means: dict[float, Mean], colour: str, height: float, label: str | None = None) -> None:
    values = [mean.value for mean in means.values()]
    spreads = [mean.spread or 0 for mean in means.values()]
    errors = spreads if any(spreads) else None
    bars = axes.barh(list(means), values, height, xerr=errors, color=colour, label=label, error_kw={"lw": 0.8})
    axes.bar_label(bars, [*map(number, values)], padding=3, fontsize=7.5, color=INK)
    axes.axvline(0, color=INK, lw=0.8)
    axes.margins(x=0.35 if label is None else 0.12)
