"""A picture of a result, or of a comparison."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Instrument
from optdsl.report.scorecard import Scorecard
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("payoff", "spreads", "prices", "depth", "rings", "rounds")
FORMATS = ("png", "svg", "pdf")
_MANY = 8
"""With more instruments than this, the supply and demand of one say little of the market."""


def plot(
    result: Clearing | Scorecard,
    kind: str | None = None,
    *,
    instrument: Instrument | str | tuple[str, str] | None = None,
    path: PathLike | None = None,
) -> Figure:
    """Draw a result, and write it to `path` (.png, .svg or .pdf) if one is given.

    - `payoff`: what the exchange owes and holds after an options match, before and after netting.
    - `spreads`: listed against best quotes, from the result of `quote`.
    - `prices`: each instrument's price and volume.
    - `depth`: supply and demand, with what other instruments imply at the clearing prices. `instrument` picks one,
      or in a batch a pair such as `("ETH", "USD")`; the default is the one that traded most.
    - `rings`: a batch's trades as a graph.
    - `rounds`: the bound by round, where rows were generated.

    The default is the first that suits the result of spreads, rings, depth and payoff; with over eight instruments,
    prices takes the place of depth. A comparison has one picture.

    Args:
        result: One market's result, or a comparison.
        kind: One of the kinds above.
        instrument: For `depth`, the instrument or the pair.
        path: A file to write.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: The kind does not suit the result, or matplotlib is not installed.
    """
    if not isinstance(result, Scorecard):
        kind = _chosen_kind(result, kind, instrument)
    elif kind is not None or instrument is not None:
        raise InputError("a comparison has one picture, so it takes no `kind` or `instrument`")
    file_format = "png" if path is None else Path(path).suffix[1:].lower()
    if file_format not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    try:
        from optdsl.report.pictures.canvas import Picture
    except ImportError:
        raise InputError("a picture needs matplotlib, the extra `plot`: pip install matplotlib") from None
    from optdsl.report.pictures import bars, depth, payoff, prices, rings, rounds, spreads  # these need matplotlib too

    figure = Picture(figsize=(8, 3.8), dpi=110, facecolor="white")
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    if isinstance(result, Scorecard):
        bars.draw(figure, result)
    elif kind == "depth":
        depth.draw(figure, result, instrument)
    else:
        pictures = {"payoff": payoff, "spreads": spreads, "prices": prices, "rings": rings, "rounds": rounds}
        pictures[str(kind)].draw(figure, result)
    if path is not None:
        write_whole(path, figure.encoded(file_format))
    return figure


def _chosen_kind(result: Clearing, kind: str | None, instrument: object) -> str:
    if not isinstance(result, Clearing):
        raise InputError(f"a picture is of one market's result, not of a {type(result).__name__}")
    if kind is not None and kind not in KINDS:
        raise InputError(f"there is no picture {kind!r}; choose {', '.join(KINDS)}")
    offered = _kinds_that_suit(result)
    if kind is None:
        kind = _default_kind(result, offered, instrument)
    if kind not in offered:
        raise InputError(f"this result has no {kind} picture; it has {' and '.join(offered)}")
    if instrument is not None and kind != "depth":
        raise InputError(f"`instrument` is only for the depth picture, not for {kind}")
    return kind


def _kinds_that_suit(result: Clearing) -> list[str]:
    """In order of preference."""
    priced = bool(result.prices) or result.mechanism in ("auction", "batch")
    has_depth = priced or ("payments" in result.details and "offset" not in result.details)
    suits = {
        "spreads": "quotes" in result.details,
        "rings": "rings" in result.details,
        "depth": has_depth,
        "prices": has_depth and not result.by_value,
        "payoff": not priced,
        "rounds": "rounds" in result.details,
    }
    return [kind for kind, fits in suits.items() if fits]


def _default_kind(result: Clearing, offered: list[str], instrument: object) -> str:
    if instrument is not None:
        return "depth"
    if offered[0] == "depth" and "prices" in offered and len(result.book.listings) > _MANY:
        return "prices"
    return offered[0]
