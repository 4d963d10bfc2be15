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
_PARTY_COLOURS = dict(zip(PARTIES, (BLUE, ORANGE, GREY, GREEN)))
_STATUS_MARKS = {"feasible": " (not proved)", "error": " (failed)"}
_GROUP_HEIGHT = 0.84
"""The share of a mechanism's row that the bars of its parties fill."""


def draw(figure: Picture, card: Scorecard) -> None:
    if not card.figures:
        return figure.blank(Book(), "no book was cleared by every mechanism")
    finding = "volume, welfare and who gains"
    if card.books > 1:
        finding += f": means over {card.books} books, ± the standard deviation"
    figure.headline(None, finding)

    instruments = sorted(card.priced, key=lambda name: -_price_range(card, name))[:_MOST_PRICES]
    heights = [1, 2]
    if instruments:
        heights.append(1)
    inches = [0.5 + 0.22 * height * len(card.results) for height in heights]
    figure.set_size_inches(9, 1 + sum(inches))
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)

    for column, (name, title) in enumerate(_TITLES.items()):
        axes = _panel(figure, card, grid[0, column], title)
        _draw_bars(axes, _by_row(card, card.figures, name), GREY, 0.7)
    _draw_gains(_panel(figure, card, grid[1, :], "Who gains"), card)
    for column, name in enumerate(instruments):
        axes = _panel(figure, card, grid[2, column], f"Price of {short(name, 18)}")
        _draw_prices(axes, _by_row(card, card.prices, name))
    figure.key()


def _price_range(card: Scorecard, name: str) -> float:
    """The prices that are drawn are those on which the mechanisms differ most."""
    return float(np.ptp([prices[name].value for prices in card.prices.values() if name in prices]))


def _panel(figure: Picture, card: Scorecard, place: SubplotSpec, title: str) -> Axes:
    """Axes with a row for each mechanism. Only the panels on the left name them."""
    row_count = len(card.results)
    names = [""] * row_count
    if place.is_first_col():
        names = [short(label, 28) + _STATUS_MARKS.get(card.status(label), "") for label in card.results]
    axes = figure.panel(place, title=title)
    axes.set_yticks(range(row_count), names, **PLAIN)
    axes.set_ylim(row_count - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    axes.grid(False, axis="y")
    return axes


def _by_row(card: Scorecard, means: dict[str, dict[str, Mean]], name: str) -> dict[float, Mean]:
    """One figure or price, by the row of each mechanism that has it."""
    by_row: dict[float, Mean] = {}
    for row, label in enumerate(card.results):
        if name in means.get(label, {}):
            by_row[row] = means[label][name]
    return by_row


def _draw_gains(axes: Axes, card: Scorecard) -> None:
    parties = [party for party in PARTIES if _by_row(card, card.figures, party)]
    height = _GROUP_HEIGHT / len(parties)
    for k, party in enumerate(parties):
        shift = (k + 0.5) * height - _GROUP_HEIGHT / 2
        means = {row + shift: mean for row, mean in _by_row(card, card.figures, party).items()}
        _draw_bars(axes, means, _PARTY_COLOURS[party], height, party)


def _draw_prices(axes: Axes, means: dict[float, Mean]) -> None:
    values = [mean.value for mean in means.values()]
    spreads = [mean.spread or 0 for mean in means.values()]
    axes.errorbar(values, list(means), xerr=spreads, fmt="o", color=INK, ms=5, elinewidth=0.8)
    axes.margins(x=0.15)


def _draw_bars(axes: Axes, means: dict[float, Mean], colour: str, height: float, label: str | None = None) -> None:
    values = [mean.value for mean in means.values()]
    spreads = [mean.spread or 0 for mean in means.values()]
    errors = spreads if any(spreads) else None
    bars = axes.barh(list(means), values, height, xerr=errors, color=colour, label=label, error_kw={"lw": 0.8})
    axes.bar_label(bars, [*map(number, values)], padding=3, fontsize=7.5, color=INK)
    axes.axvline(0, color=INK, lw=0.8)
    room_for_numbers = 0.35 if label is None else 0.12  # the panel with labels is three times as wide
    axes.margins(x=room_for_numbers)
