"""How the bound falls as rows are generated."""

from __future__ import annotations

from matplotlib.ticker import MaxNLocator

from optdsl.market.clearing import Clearing
from optdsl.report.pictures.canvas import BLUE, GREEN, GREY, ORANGE, Picture, number


def draw(figure: Picture, result: Clearing) -> None:
    rounds = [entry for entry in result.rounds if entry["bound"] is not None]
    if not rounds:
        return figure.blank(result.book, "no round was finished")
    proof = "proved in" if result.status == "optimal" else "not proved optimal after"
    count = f"{len(result.rounds)} round{'s' if len(result.rounds) > 1 else ''}"
    figure.headline(result.book, f"{result.measure} {number(result.objective)}, {proof} {count}")
    x = [entry["round"] for entry in rounds]
    bounds = [entry["bound"] or 0.0 for entry in rounds]
    axes = figure.panel(121, x="round", y=result.measure, title="Bound")
    axes.plot(x, bounds, color=BLUE, lw=2, marker="o" if len(x) <= 40 else None, ms=4, label="upper bound")
    axes.axhline(result.objective, color=GREEN, ls="--", lw=1.2, label="the result")
    if 0 < 30 * result.objective < max(bounds):
        axes.set_yscale("log")

    rows = figure.panel(122, x="round", title="Rows added")
    for exact, colour, label in ((False, GREY, "quick search"), (True, ORANGE, "exact search")):
        own = [entry for entry in rounds if entry["exact"] == exact]
        if own:
            at = [entry["round"] for entry in own]
            added = [entry["rows"] for entry in own]
            rows.vlines(at, 0, added, color=colour, lw=min(120 / len(x), 2))
            rows.plot(at, added, "o", color=colour, ms=4 if len(x) <= 40 else 2, label=label)  # a proof adds no rows
    for axis in (axes.xaxis, rows.xaxis, rows.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    figure.key()
