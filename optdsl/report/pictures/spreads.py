"""Listed spreads against those that the whole book supports."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from optdsl.market.clearing import Clearing
from optdsl.market.details import Quote
from optdsl.report.pictures.canvas import BLUE, GREY, INK, ORANGE, PLAIN, Array, Picture, number, short
from optdsl.util.tolerances import DUST

_MOST_LABELS = 40
_FEW = 4
"""Up to this many instruments, each label has room for the best quotes too."""


class _Spreads(NamedTuple):
    """Prices differ far more than spreads do, so each is measured from its instrument's middle. NaN is no quote."""

    middle: Array
    bid: Array
    ask: Array
    best_bid: Array
    best_ask: Array

    @classmethod
    def of(cls, quotes: list[Quote]) -> _Spreads:
        middle = np.array([_middle(quote) for quote in quotes])
        return cls(
            middle,
            bid=np.array([quote["bid"] for quote in quotes], float) - middle,
            ask=np.array([quote["ask"] for quote in quotes], float) - middle,
            best_bid=np.array([quote["best_bid"] for quote in quotes], float) - middle,
            best_ask=np.array([quote["best_ask"] for quote in quotes], float) - middle,
        )


def draw(figure: Picture, result: Clearing) -> None:
    quotes = sorted(result.quotes, key=lambda quote: (quote["type"], quote["underlying"] or "", quote["strike"] or 0))
    if not quotes:
        return figure.blank(result.book, "there are no quotes")
    spreads = _Spreads.of(quotes)
    figure.headline(result.book, _finding(spreads.ask - spreads.bid, spreads.best_ask - spreads.best_bid))
    axes = figure.panel(y="price, less the mid")
    _draw_spreads(axes, spreads)
    _label_instruments(axes, quotes)
    figure.key()


def _draw_spreads(axes: Axes, spreads: _Spreads) -> None:
    middle, bid, ask, best_bid, best_ask = spreads
    x = np.arange(len(middle))
    width = min(380 / len(middle), 30)
    axes.vlines(x, bid, ask, color=GREY, lw=width)
    axes.vlines(x, best_bid, best_ask, color=BLUE, lw=0.55 * width)
    # These empty lines stand for the bars in the legend, at a width that fits there.
    if np.isfinite(bid + ask).any():
        axes.plot([], [], color=GREY, lw=6, label="listed bid to ask")
    axes.plot([], [], color=BLUE, lw=6, label="best bid to best ask")

    # Where a bar has no length, a marker takes its place.
    size = min(max(width, 2), 7)
    one_sided = np.isnan(bid) != np.isnan(ask)
    if one_sided.any():
        axes.plot(x[one_sided], np.fmax(bid, ask)[one_sided], "_", color=INK, ms=width, label="listed on one side")
    uncovered = np.isnan(best_ask)
    if uncovered.any():
        axes.plot(x[uncovered], best_bid[uncovered], "^", color=ORANGE, ms=size, label="no best ask")
    closed = abs(best_ask - best_bid) <= DUST * abs(middle)
    if closed.any():
        axes.plot(x[closed], best_bid[closed], "D", color=BLUE, ms=0.6 * size, label="no spread left")


def _label_instruments(axes: Axes, quotes: list[Quote]) -> None:
    step = math.ceil(len(quotes) / _MOST_LABELS)
    places = np.arange(0, len(quotes), step)
    names = [short(quote["instrument"]) for quote in quotes[::step]]
    rotation = 90
    if len(quotes) <= _FEW:
        rotation = 0
        for k, quote in enumerate(quotes):
            names[k] += f"\n{_price_text(quote['best_bid'])} to {_price_text(quote['best_ask'])}"
    axes.set_xticks(places, names, rotation=rotation, **PLAIN)
    axes.set_xlim(-0.7, len(quotes) - 0.3)
    axes.grid(False, axis="x")


def _price_text(price: float | None) -> str:
    if price is None or math.isnan(price):
        return "none"
    return number(price)


def _middle(quote: Quote) -> float:
    """The mean of the listed quotes if there are two, and otherwise of the best quotes that there are."""
    listed = np.array([quote["bid"], quote["ask"]], float)
    if np.isfinite(listed).all():
        return float(listed.mean())
    best = np.array([quote["best_bid"], quote["best_ask"]], float)
    known = best[np.isfinite(best)]
    if len(known):
        return float(known.mean())
    return 0.0


def _finding(listed: Array, best: Array) -> str:
    both = np.isfinite(listed + best)
    if not both.any():
        return "the best bids and asks"
    return f"mean spread {listed[both].mean():.3g} as listed, {best[both].mean():.3g} at best"
