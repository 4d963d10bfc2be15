"""A comparison: the volume, the welfare, the budget, who gains, and the prices."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from optdsl.market.book import Book
from optdsl.report.canvas import BLUE, GREEN, GREY, INK, ORANGE, PLAIN, Picture, number, short
from optdsl.report.gains import PARTIES
from optdsl.report.scorecard import Mean, Scorecard

_MOST_PRICES = 3


def draw(figure: Picture, card: Scorecard) -> None:
    if not card.figures:
        return figure.blank(Book(), "no book was cleared by every mechanism")
    labels, figures = list(card.results), card.figures
    figure.set_size_inches(10, 2.4 + 0.75 * len(labels))
    over = f": means over {card.books} books, ± the standard deviation" if card.books > 1 else ""
    figure.headline(None, f"volume, welfare and who gains{over}")
    names = [short(x, 28) + {"feasible": " (not proved)", "error": " (failed)"}.get(card.status(x), "") for x in labels]
    prices = sorted(card.priced, key=lambda name: -_range(card, name))[:_MOST_PRICES]
    grid = figure.add_gridspec(2, 4, height_ratios=(2, 3))

    def panel(row: int, column: int, title: str, last: int | None = None) -> Axes:
        axes = figure.panel(grid[row, column : last or column + 1], title=title)
        axes.set_yticks(range(len(labels)), names if column == 0 else [""] * len(names), **PLAIN)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(False, axis="y")
        return axes

    for column, name in enumerate(("volume", "welfare", "budget")):
        axes = panel(0, column, name.capitalize(), 4 if column == 2 and not prices else None)
        _bars(axes, {labels.index(x): own[name] for x, own in figures.items()}, GREY, 0.7)

    axes = panel(1, 0, "Who gains", 3 if prices else 4)
    parties = [pair for pair in zip(PARTIES, (BLUE, ORANGE, GREY, GREEN)) if pair[0] in next(iter(figures.values()))]
    for k, (party, colour) in enumerate(parties):
        height = 0.84 / len(parties)
        shift = (k + 0.5) * height - 0.42
        _bars(axes, {labels.index(x) + shift: own[party] for x, own in figures.items()}, colour, height, party)

    rows = grid[:, 3].subgridspec(len(prices) or 1, 1)
    for row, name in enumerate(prices):
        axes = figure.panel(rows[row], title=f"Price of {short(name, 18)}")
        means = {label: own[name] for label, own in card.prices.items() if name in own}
        values, spreads = [mean.value for mean in means.values()], [mean.spread or 0 for mean in means.values()]
        axes.errorbar(values, range(len(means)), xerr=spreads, fmt="o", color=INK, ms=5, elinewidth=0.8)
        axes.set_yticks(range(len(means)), [short(label, 28) for label in means], **PLAIN)
        axes.set_ylim(len(means) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=3)
    figure.key()


def _range(card: Scorecard, name: str) -> float:
    """The prices that are drawn are those on which the mechanisms differ most."""
    return float(np.ptp([own[name].value for own in card.prices.values() if name in own]))


def _bars(axes: Axes, means: dict[float, Mean], colour: str, height: float, label: str | None = None) -> None:
    values, spreads = [mean.value for mean in means.values()], [mean.spread or 0 for mean in means.values()]
    errors = spreads if any(spreads) else None
    bars = axes.barh(list(means), values, height, xerr=errors, color=colour, label=label, error_kw={"lw": 0.8})
    axes.bar_label(bars, [*map(number, values)], padding=3, fontsize=8, color=INK)
    axes.axvline(0, color=INK, lw=0.8)
    axes.margins(x=0.35 if label is None else 0.12)
