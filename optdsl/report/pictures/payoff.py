"""What the exchange owes and holds at expiry, before and after netting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optdsl.market.canonical import Piece
from optdsl.market.clearing import Clearing
from optdsl.market.positions import Position, net_position
from optdsl.report.pictures.canvas import BLUE, GREEN, INK, ORANGE, Array, Picture, number, short
from optdsl.util.tolerances import AUDIT, DUST

Prices = Mapping[str, float | Array]


class _Region(NamedTuple):
    """Where to look, among the prices of several stocks."""

    centre: dict[str, float]
    """Where each stock is held while another moves."""
    reach: dict[str, float]
    """How far from 0 each is drawn."""


def draw(figure: Picture, result: Clearing) -> None:
    if not any(result.fills.values()):
        return figure.blank(result.book, "no orders match, so there is no payoff")
    net = net_position(result)
    offset = result.offset if "offset" in result.details else None
    figure.headline(result.book, _finding(result, offset))

    first, *others = _stocks_by_use(net) or ["the underlying"]
    if not others:
        prices = {first: _through_strikes(net)}
        _draw_before_netting(figure, result, prices, first, "Before netting")
        _draw_after_netting(figure, net, offset, prices, first)
    else:
        second = others[0]
        region = _region(net, [first, *others])
        fixed = "the others fixed"
        if len(others) == 1:
            fixed = f"{short(second, 12)} at {number(region.centre[second])}"
        along_first: Prices = {**region.centre, first: np.linspace(0, region.reach[first], 600)}
        _draw_before_netting(figure, result, along_first, first, f"Before netting, with {fixed}")
        _draw_heat_map(figure, net, offset, region, (first, second))
    figure.key()


def _stocks_by_use(net: Position) -> list[str]:
    """Those in the most pieces come first."""
    uses: Counter[str] = Counter()
    for piece in net:
        uses.update(stock for stock, _ in piece.weights)
    return sorted(uses, key=lambda stock: (-uses[stock], stock))


def _finding(result: Clearing, offset: float | None) -> str:
    finding = f"{result.measure} {number(result.objective)}"
    if not offset or "cash" not in result.details:
        return finding
    direction = "in" if result.cash >= 0 else "out"
    if offset > 0:
        later = f"at most {number(offset)} out"
    else:
        later = f"at least {number(-offset)} in"
    return f"{finding} ({number(abs(result.cash))} {direction} today, {later} at expiry)"


def owed(position: Position, prices: Prices) -> Array:
    """What the exchange owes at these prices, each a number or an array."""
    total = np.zeros(np.broadcast_shapes(*map(np.shape, prices.values())))
    size = total.copy()
    for piece, amounts in position.items():
        pays = _pays(piece, prices)
        total += sum(amounts) * pays
        size += sum(map(abs, amounts)) * np.abs(pays)
    return np.where(abs(total) > DUST * size, total, 0.0)


def _pays(piece: Piece, prices: Prices) -> float | Array:
    """What one unit of a piece pays."""
    if piece.kind == "cash":
        return 1.0
    basket = sum(float(weight) * prices[stock] for stock, weight in piece.weights)
    above_strike = basket - float(piece.strike)
    if piece.kind == "above":
        return np.where(above_strike > 0, 1.0, 0.0)
    if piece.kind == "from":
        return np.where(above_strike >= 0, 1.0, 0.0)
    if piece.kind == "call":
        return np.maximum(above_strike, 0)
    return above_strike


def _through_strikes(net: Position) -> Array:
    """Each strike and both its sides, so that kinks and jumps are exact, with a margin at either end."""
    strikes = np.array(sorted({float(piece.strike) for piece in net if piece.strike}) or [1.0])
    margin = 0.6 * (strikes[-1] - strikes[0]) or 0.5 * strikes[0]
    ends = [max(strikes[0] - margin, 0), strikes[-1] + margin]
    return np.sort(np.concatenate([ends, strikes, np.nextafter(strikes, 0), np.nextafter(strikes, np.inf)]))


def _draw_before_netting(figure: Picture, result: Clearing, prices: Prices, stock: str, title: str) -> None:
    axes = figure.panel(121, x=f"{short(stock)} at expiry", y="payoff", title=title)
    # The exchange sells to the orders that buy.
    sold = owed(net_position(result, side="buy"), prices)
    bought = -owed(net_position(result, side="sell"), prices)
    axes.plot(prices[stock], sold, color=ORANGE, lw=3, label="sold")
    axes.plot(prices[stock], bought, color=BLUE, lw=1.8, label="bought")
    axes.margins(x=0)


def _draw_after_netting(figure: Picture, net: Position, offset: float | None, prices: Prices, stock: str) -> None:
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


def _region(net: Position, stocks: list[str]) -> _Region:
    """Around the prices that come nearest to putting every option at the money, by least squares."""
    kinks = [piece for piece in net if piece.strike]
    strikes = np.array([float(piece.strike) for piece in kinks])
    weights = np.zeros((len(kinks), len(stocks)))
    for row, piece in enumerate(kinks):
        for stock, weight in piece.weights:
            weights[row, stocks.index(stock)] = float(weight)
    at_the_money, *_ = np.linalg.lstsq(weights, strikes, rcond=None)

    region = _Region({}, {})
    for stock, price, column in zip(stocks, at_the_money.clip(0), weights.T):
        # The view takes in most of the prices at which this stock alone would reach a strike.
        kink_prices = abs(strikes[column != 0] / column[column != 0])
        past_kinks = 1.2 * float(np.median(kink_prices)) if len(kink_prices) else 1.0
        reach = max(2 * price, past_kinks)
        centre = price if price > 0.01 * reach else reach / 2
        region.reach[stock] = reach
        region.centre[stock] = float(f"{centre:.2g}")
    return region


def _draw_heat_map(
    figure: Picture, net: Position, offset: float | None, region: _Region, pair: tuple[str, str]
) -> None:
    """The exchange's surplus over the prices of two stocks."""
    first, second = pair
    title = "After netting"
    if len(region.centre) > 2:
        title += f", {len(region.centre) - 2} more fixed"
    axes = figure.panel(122, x=f"{short(first)} at expiry", y=f"{short(second)} at expiry", title=title)

    width = region.reach[first]
    height = region.reach[second]
    x, y = np.meshgrid(np.linspace(0, width, 160), np.linspace(0, height, 160))
    surplus = (offset or 0) - owed(net, {**region.centre, first: x, second: y})
    low = min(surplus.min(), 0)
    high = max(surplus.max(), 0.001 * abs(offset or 0)) or 1  # so that rounding errors do not fill the scale
    image = axes.imshow(
        surplus, origin="lower", extent=(0, width, 0, height), aspect="auto", cmap="Greens", vmin=low, vmax=high
    )
    axes.grid(False)
    axes.axhline(region.centre[second], color=INK, ls=":", lw=1, label="the slice on the left")

    label = "bought − sold"
    if offset is not None:
        label += f" + L, with L = {number(offset)}"
    bar = figure.colorbar(image, ax=axes)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
