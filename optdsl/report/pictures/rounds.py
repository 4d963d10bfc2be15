"""How the bound falls as rows are generated."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from optdsl.market.clearing import Clearing
from optdsl.market.details import Round
from optdsl.report.pictures.canvas import BLUE, GREEN, GREY, ORANGE, Picture, number

_FEW_ROUNDS = 40
"""Up to this many, each round has room for a full marker."""
_FAR_ABOVE = 30
"""If a bound is this many times the result, the scale is logarithmic."""


def draw(figure: Picture, result: Clearing) -> None:
    rounds = [entry for entry in result.rounds if entry["bound"] is not None]
    if not rounds:
        return figure.blank(result.book, "no round was finished")
    proof = "proved in" if result.status == "optimal" else "not proved optimal after"
    noun = "rounds" if len(result.rounds) > 1 else "round"
    figure.headline(result.book, f"{result.measure} {number(result.objective)}, {proof} {len(result.rounds)} {noun}")

    bounds = figure.panel(121, x="round", y=result.measure, title="Bound")
    _draw_bounds(bounds, rounds, result.objective)
    rows = figure.panel(122, x="round", title="Rows added")
    _draw_rows_added(rows, rounds)
    for axis in (bounds.xaxis, rows.xaxis, rows.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    figure.key()


def _draw_bounds(axes: Axes, rounds: list[Round], objective: float) -> None:
    numbers = [entry["round"] for entry in rounds]
    bounds = [entry["bound"] or 0.0 for entry in rounds]
    marker = "o" if len(rounds) <= _FEW_ROUNDS else None
    axes.plot(numbers, bounds, color=BLUE, lw=2, marker=marker, ms=4, label="upper bound")
    axes.axhline(objective, color=GREEN, ls="--", lw=1.2, label="the result")
    if 0 < _FAR_ABOVE * objective < max(bounds):
        axes.set_yscale("log")


def _draw_rows_added(axes: Axes, rounds: list[Round]) -> None:
    """Each stem has a dot, so that a round which adds no rows, as a proof does, can be seen."""
    dot_size = 4 if len(rounds) <= _FEW_ROUNDS else 2
    for exact, colour, label in ((False, GREY, "quick search"), (True, ORANGE, "exact search")):
        entries = [entry for entry in rounds if entry["exact"] == exact]
        if entries:
            numbers = [entry["round"] for entry in entries]
            added = [entry["rows"] for entry in entries]
            axes.vlines(numbers, 0, added, color=colour, lw=min(120 / len(rounds), 2))
            axes.plot(numbers, added, "o", color=colour, ms=dot_size, label=label)
