"""What the exchange owes and holds at expiry, before and after netting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from optdsl.market.canonical import Piece
from optdsl.market.clearing import Clearing
from optdsl.market.positions import Position, net_position
from optdsl.report.pictures.canvas import BLUE, GREEN, INK, ORANGE, Array, Picture, number, short
from optdsl.util.tolerances import AUDIT, DUST

Prices = Mapping[str, float | Array]


def draw(figure: Picture, result: Clearing) -> None:
    if not any(result.fills.values()):
        return figure.blank(result.book, "no orders match, so there is no payoff")
    net = net_position(result)
    offset = result.offset if "offset" in result.details else None
    figure.headline(result.book, _finding(result, offset))
    uses = Counter(stock for piece in net for stock, _ in piece.weights)
    stocks = sorted(uses, key=lambda stock: (-uses[stock], stock)) or ["the underlying"]
    if len(stocks) == 1:
        prices = {stocks[0]: _through_strikes(net)}
        _before(figure, result, prices, stocks[0], "Before netting")
        _after(figure, net, offset, prices, stocks[0])
    else:
        centre, reach = _region(net, stocks)
        first, second = stocks[:2]
        others = f"{short(second, 12)} at {number(centre[second])}" if len(stocks) == 2 else "the others fixed"
        line: Prices = {**centre, first: np.linspace(0, reach[first], 600)}
        _before(figure, result, line, first, f"Before netting, with {others}")
        _heat_map(figure, net, offset, centre, {stock: reach[stock] for stock in (first, second)})
    figure.key()


def _finding(result: Clearing, offset: float | None) -> str:
    finding = f"{result.measure} {number(result.objective)}"
    if not offset or "cash" not in result.details:
        return finding
    today = f"{number(abs(result.cash))} {'in' if result.cash >= 0 else 'out'} today"
    later = f"at most {number(offset)} out" if offset > 0 else f"at least {number(-offset)} in"
    return f"{finding} ({today}, {later} at expiry)"


def owed(position: Position, prices: Prices) -> Array:
    """What the exchange owes at these prices, each a number or an array."""
    total = np.zeros(np.broadcast_shapes(*map(np.shape, prices.values())))
    size = total.copy()
    for piece, parts in position.items():
        pays = _pays(piece, prices)
        total += sum(parts) * pays
        size += sum(map(abs, parts)) * np.abs(pays)
    return np.where(abs(total) > DUST * size, total, 0.0)


def _pays(piece: Piece, prices: Prices) -> float | Array:
    y = sum(float(weight) * prices[stock] for stock, weight in piece.weights) - float(piece.strike)
    if piece.kind in ("above", "from"):
        return 1.0 * (y > 0 if piece.kind == "above" else y >= 0)
    if piece.kind == "cash":
        return 1.0
    if piece.kind == "call":
        return np.maximum(y, 0)
    return y


def _through_strikes(net: Position) -> Array:
    """Each strike and both its sides, so that kinks and jumps are exact, with a margin at either end."""
    strikes = np.array(sorted({float(piece.strike) for piece in net if piece.strike}) or [1.0])
    margin = 0.6 * (strikes[-1] - strikes[0]) or 0.5 * strikes[0]
    ends = [max(strikes[0] - margin, 0), strikes[-1] + margin]
    return np.sort(np.concatenate([ends, strikes, np.nextafter(strikes, 0), np.nextafter(strikes, np.inf)]))


def _before(figure: Picture, result: Clearing, prices: Prices, stock: str, title: str) -> None:
    axes = figure.panel(121, x=f"{short(stock)} at expiry", y="payoff", title=title)
    axes.plot(prices[stock], owed(net_position(result, side="buy"), prices), color=ORANGE, lw=3, label="sold")
    axes.plot(prices[stock], -owed(net_position(result, side="sell"), prices), color=BLUE, lw=1.8, label="bought")
    axes.margins(x=0)


def _after(figure: Picture, net: Position, offset: float | None, prices: Prices, stock: str) -> None:
    axes = figure.panel(122, x=f"{short(stock)} at expiry", y="owed by the exchange", title="After netting")
    x = prices[stock]
    y = owed(net, prices)
    axes.plot(x, y, color=GREEN, lw=3, label="sold − bought")
    if offset is not None:
        axes.axhline(offset, color=INK, ls="--", lw=1, label=f"L = {number(offset)}")
        if (offset - y > AUDIT * abs(y).max()).any():
            axes.fill_between(x, y, offset, color=GREEN, alpha=0.15, lw=0, label="surplus at expiry")
    # With 0 in view, a flat line is not magnified into its rounding errors.
    axes.axhline(0, color=INK, lw=0.5)
    axes.margins(x=0, y=0.15)


def _region(net: Position, stocks: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """The prices that come nearest to putting every option at the money, and how far to draw each stock."""
    kinks = [piece for piece in net if piece.strike]
    weights = np.array([[float(dict(piece.weights).get(s, 0)) for s in stocks] for piece in kinks])
    weights = weights.reshape(-1, len(stocks))
    strikes = np.array([float(piece.strike) for piece in kinks])
    nearest = np.linalg.lstsq(weights, strikes, rcond=None)[0].clip(0)
    centre = {}
    reach = {}
    for stock, price, column in zip(stocks, nearest, weights.T):
        alone = abs(strikes[column != 0] / column[column != 0])
        reach[stock] = max(2 * price, 1.2 * float(np.median(alone)) if len(alone) else 1.0)
        centre[stock] = float(f"{price if price > 0.01 * reach[stock] else reach[stock] / 2:.2g}")
    return centre, reach


def _heat_map(
    figure: Picture, net: Position, offset: float | None, centre: dict[str, float], reach: dict[str, float]
) -> None:
    (first, width), (second, height) = reach.items()
    rest = f", {len(centre) - 2} more fixed" if len(centre) > 2 else ""
    axes = figure.panel(
        122, x=f"{short(first)} at expiry", y=f"{short(second)} at expiry", title=f"After netting{rest}"
    )
    x, y = np.meshgrid(np.linspace(0, width, 160), np.linspace(0, height, 160))
    surplus = (offset or 0) - owed(net, {**centre, first: x, second: y})
    low = min(surplus.min(), 0)
    high = max(surplus.max(), 0.001 * abs(offset or 0)) or 1
    image = axes.imshow(
        surplus, origin="lower", extent=(0, width, 0, height), aspect="auto", cmap="Greens", vmin=low, vmax=high
    )
    axes.grid(False)
    axes.axhline(centre[second], color=INK, ls=":", lw=1, label="the slice on the left")
    bar = figure.colorbar(image, ax=axes)
    bar.set_label("bought − sold" + ("" if offset is None else f" + L, with L = {number(offset)}"), fontsize=9)
    bar.ax.tick_params(labelsize=8)
