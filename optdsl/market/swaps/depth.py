"""Supply and demand for one asset of a batch, against assets whose prices are taken as known."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from optdsl.market.swaps.crossings import Offer
from optdsl.util.tolerances import DUST

_ENOUGH = 0.99
"""A price at which this share of the most value trades is as good as the best."""


class Quote(NamedTuple):
    """A bid or an ask. It is for so many units, or else for so much value."""

    limit: float
    units: float
    value: float
    other: str
    """The asset that it is paid in."""

    def worth(self, price: float) -> float:
        return self.units * price + self.value


class Meeting(NamedTuple):
    """The lowest price at which nearly the most value trades, and the most. If that is 0, ignore the price."""

    price: float
    value: float


class Depth(NamedTuple):
    bids: list[Quote]
    asks: list[Quote]

    @classmethod
    def of(cls, name: str, offers: Iterable[Offer], known: Mapping[str, float]) -> Depth:
        """The offers on an asset as quotes in the reference asset. Those against no `known` price are left out."""
        bids = []
        asks = []
        for offer in offers:
            buys = offer.bought == name
            other = offer.sold if buys else offer.bought
            if other not in known:
                continue

            # An offer may be capped both in units and in value, and a quote keeps only one of the two.
            units = offer.most.get(name, math.inf)
            value = min(offer.most.get(None, math.inf), offer.most.get(other, math.inf) * known[other])
            if buys:
                limit = known[other] * math.exp(offer.rate)
                in_units = units * limit <= value
            else:
                limit = known[other] * math.exp(-offer.rate)
                in_units = units < math.inf
            if in_units:
                value = 0.0
            else:
                units = 0.0

            if not offer.limited:
                limit = math.inf if buys else 0.0
            if buys:
                bids.append(Quote(limit, units, value, other))
            else:
                asks.append(Quote(limit, units, value, other))
        return cls(bids, asks)

    @property
    def limits(self) -> list[float]:
        """The limits of the quotes that have one."""
        return [quote.limit for quote in (*self.bids, *self.asks) if 0 < quote.limit < math.inf]

    def reaching(self, low: float, high: float) -> Depth:
        """The quotes that could trade at some price from `low` to `high`."""
        bids = [quote for quote in self.bids if quote.limit >= low]
        asks = [quote for quote in self.asks if quote.limit <= high]
        return Depth(bids, asks)

    def meeting(self, also: Iterable[float] = ()) -> Meeting:
        """Where the bids meet the asks. It tries the limits, the prices in `also`, and a grid between them."""
        if not self.bids or not self.asks:
            return Meeting(math.nan, 0.0)
        limits = [*self.limits, *also]
        if not limits:
            return Meeting(math.nan, 0.0)

        lowest = min(limits)
        highest = max(limits)
        grid_size = math.ceil(2 * math.log2(highest / lowest)) + 1  # two prices to each doubling
        prices = np.union1d(limits, np.geomspace(lowest, highest, grid_size))
        traded = np.minimum(_offered(self.bids, prices, 1), _offered(self.asks, prices, -1))
        most = traded.max()
        first_good = (traded >= _ENOUGH * most).argmax()
        return Meeting(float(prices[first_good]), float(most))

    def usual_bid(self) -> float | None:
        """The median limit of the bids, by value."""
        bids = _by_limit(self.bids)
        return _median_limit(bids, [quote.worth(quote.limit) for quote in bids])

    def usual_ask(self) -> float | None:
        """The median limit of the asks, by units."""
        asks = _by_limit(self.asks)
        return _median_limit(asks, [quote.units + quote.value / quote.limit for quote in asks])


def _by_limit(quotes: list[Quote]) -> list[Quote]:
    """Those that have a limit, from the lowest up."""
    return sorted(quote for quote in quotes if 0 < quote.limit < math.inf)


def _median_limit(quotes: list[Quote], sizes: list[float]) -> float | None:
    if not quotes:
        return None
    totals = np.cumsum(sizes)
    middle = int((totals >= totals[-1] / 2).argmax())
    return quotes[middle].limit


def _offered(quotes: list[Quote], prices: np.ndarray, sign: int) -> np.ndarray:
    """The value of the quotes whose limits each price meets. `sign` is 1 for bids, and −1 for asks."""
    most_generous_first = sorted((-sign * quote.limit, quote.units, quote.value) for quote in quotes)
    limits, units, values = np.array(most_generous_first).T
    met_count = np.searchsorted(limits, -sign * prices + DUST * prices, side="right")
    total_units = np.append(0, np.cumsum(units))
    total_values = np.append(0, np.cumsum(values))
    return total_units[met_count] * prices + total_values[met_count]
