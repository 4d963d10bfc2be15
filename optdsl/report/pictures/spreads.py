"""Listed spreads against those that the whole book supports."""

from __future__ import annotations

import math

import numpy as np

from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, GREY, INK, ORANGE, PLAIN, Array, Picture, number, short
from optdsl.util.tolerances import DUST

_LABELS = 40


def draw(figure: Picture, result: Clearing) -> None:
    quotes = sorted(result.quotes, key=lambda q: (q["type"], q["underlying"] or "", q["strike"] or 0))
    if not quotes:
        return figure.blank(result.book, "there are no quotes")
    table = np.array([[q[side] for side in ("bid", "ask", "best_bid", "best_ask")] for q in quotes], dtype=float)
    # Prices differ far more than spreads do, so each is drawn from its own middle.
    middles = np.array([_middle(row) for row in table])
    bid, ask, best_bid, best_ask = (table - middles[:, None]).T
    figure.headline(result.book, _finding(ask - bid, best_ask - best_bid))

    axes = figure.panel(y="price, less the mid")
    x = np.arange(len(quotes))
    width = min(380 / len(quotes), 30)
    axes.vlines(x, bid, ask, color=GREY, lw=width)
    axes.vlines(x, best_bid, best_ask, color=BLUE, lw=0.55 * width)
    if np.isfinite(bid + ask).any():
        axes.plot([], [], color=GREY, lw=6, label="listed bid to ask")
    axes.plot([], [], color=BLUE, lw=6, label="best bid to best ask")
    size = min(max(width, 2), 7)
    lone = np.isnan(bid) != np.isnan(ask)
    if lone.any():
        axes.plot(x[lone], np.fmax(bid, ask)[lone], "_", color=INK, ms=width, label="listed on one side")
    uncovered = np.isnan(best_ask)
    if uncovered.any():
        axes.plot(x[uncovered], best_bid[uncovered], "^", color=ORANGE, ms=size, label="no best ask")
    closed = abs(best_ask - best_bid) <= DUST * abs(middles)
    if closed.any():
        axes.plot(x[closed], best_bid[closed], "D", color=BLUE, ms=0.6 * size, label="no spread left")

    shown = x[:: math.ceil(len(x) / _LABELS)]
    few = len(x) <= 4
    names = [short(quotes[k]["instrument"]) for k in shown]
    if few:
        ends = [["none" if math.isnan(price) else number(price) for price in row[2:]] for row in table]
        names = [f"{name}\n{low} to {high}" for name, (low, high) in zip(names, ends)]
    axes.set_xticks(shown, names, rotation=0 if few else 90, **PLAIN)
    axes.set_xlim(-0.7, len(x) - 0.3)
    axes.grid(False, axis="x")
    figure.key()


def _middle(row: Array) -> float:
    """Of the listed quotes if there are two, and otherwise of the best."""
    known = row[:2] if np.isfinite(row[:2]).all() else row[2:][np.isfinite(row[2:])]
    if len(known):
        return float(known.mean())
    return 0.0


def _finding(listed: Array, best: Array) -> str:
    both = np.isfinite(listed + best)
    if not both.any():
        return "the best bids and asks"
    return f"mean spread {listed[both].mean():.3g} as listed, {best[both].mean():.3g} at best"
