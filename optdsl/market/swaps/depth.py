"""Supply and demand for one asset of a batch, against assets whose prices are taken as known."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from optdsl.market.swaps.crossings import Offer
from optdsl.util.tolerances import DUST

_ENOUGH = 0.99


class Quote(NamedTuple):
    """A bid or an ask. It is for so many units, or else for so much value."""

    limit: float
    units: float
    value: float
    other: str

    def worth(self, price: float) -> float:
        return self.units * price + self.value


class Depth(NamedTuple):
    bids: list[Quote]
    asks: list[Quote]

    @classmethod
    def of(cls, name: str, offers: Iterable[Offer], known: Mapping[str, float]) -> Depth:
        depth = cls([], [])
        for offer in offers:
            buys = offer.bought == name
            other = offer.sold if buys else offer.bought
            if other in known:
                limit = known[other] * math.exp(offer.rate if buys else -offer.rate)
                units = offer.most.get(name, math.inf)
                value = min(offer.most.get(None, math.inf), offer.most.get(other, math.inf) * known[other])
                size = (
                    (units, 0.0)
                    if (units * limit <= value and buys) or (units < math.inf and not buys)
                    else (0.0, value)
                )
                limit = limit if offer.limited else math.inf if buys else 0.0
                depth[not buys].append(Quote(limit, *size, other))
        return depth

    @property
    def limits(self) -> list[float]:
        return [quote.limit for quote in (*self.bids, *self.asks) if 0 < quote.limit < math.inf]

    def meeting(self, also: Iterable[float] = ()) -> tuple[float, float]:
        """The lowest price at which nearly the most value trades, and that value."""
        if not (self.bids and self.asks and (limits := [*self.limits, *also])):
            return math.nan, 0.0
        steps = math.ceil(2 * math.log2(max(limits) / min(limits))) + 1
        prices = np.union1d(limits, np.geomspace(min(limits), max(limits), steps))
        traded = np.minimum(_offered(self.bids, prices, 1), _offered(self.asks, prices, -1))
        return float(prices[(traded >= _ENOUGH * traded.max()).argmax()]), float(traded.max())

    def usual(self, side: int) -> float | None:
        """The median limit of the bids (0) or the asks (1), by size."""
        quotes = sorted(quote for quote in self[side] if 0 < quote.limit < math.inf)
        sizes = np.cumsum(
            [quote.units + quote.value / quote.limit if side else quote.worth(quote.limit) for quote in quotes]
        )
        if quotes:
            return quotes[int((sizes >= sizes[-1] / 2).argmax())].limit
        return None


def _offered(quotes: list[Quote], prices: np.ndarray, sign: int) -> np.ndarray:
    """The value of the quotes whose limits each price meets."""
    limits, units, values = np.array(sorted((-sign * q.limit, q.units, q.value) for q in quotes)).T
    met = np.searchsorted(limits, -sign * prices + DUST * prices, side="right")
    return np.append(0, np.cumsum(units))[met] * prices + np.append(0, np.cumsum(values))[met]
