"""What caps the value that an order on a pair can trade."""

from __future__ import annotations

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.market.roles import Role
from optdsl.market.swaps.layout import Arc, Layout


class Sizes:
    """Caps on the value that orders trade, each as a size times the price of one asset."""

    def __init__(self, layout: Layout, arcs: list[Arc], low: Array, high: Array) -> None:
        self.layout = layout
        self.low = dict(zip(layout.names, low.tolist()))
        self.middle = dict(zip(layout.names, np.sqrt(low * high).tolist()))
        self.balances = layout.book.balances if Role.FUNDS in layout.implied else None
        self.incoming = set()
        """Each account, with an asset that it may buy. It can then sell more of that than it holds."""
        for arc in arcs:
            bought, _ = arc.swap.bought[0]
            self.incoming.add((arc.order.account, bought))

    def tightest(self, arc: Arc) -> tuple[float, str]:
        """The size and the asset of the cap that is tightest in the middle of the ranges."""
        return min(self.caps(arc), key=lambda cap: cap[0] * self.middle[cap[1]])

    def caps(self, arc: Arc) -> list[tuple[float, str]]:
        """Sizes, each with its asset. There is at least one for each of the order's two."""
        bought, _ = arc.swap.bought[0]
        sold, sold_share = arc.swap.sold[0]
        account = arc.order.account
        caps = [(arc.most / self.low[bought], bought), (arc.most / self.low[sold], sold)]
        instrument = arc.instrument
        if instrument:
            caps.append((arc.size, instrument))
        if self.balances is not None and (account, sold) not in self.incoming:
            held = float(self.balances.get(account or "", {}).get(sold, 0))
            caps.append((held * self.layout.units[sold] / self.layout.value_unit / sold_share, sold))
        return caps
