"""An instrument given only by the graph of its payoff."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from itertools import pairwise
from typing import TYPE_CHECKING

from optdsl.market.fields import day, set_fields, text
from optdsl.market.instruments import BinaryCall, Call, Cash, Forward, Instrument, Legs, net
from optdsl.market.symbols import price_of
from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, Number, exact, finite, rational, show

if TYPE_CHECKING:
    from sympy import Expr


@dataclass(frozen=True, init=False)
class PiecewiseLinear(Instrument):
    """Pays along straight lines through `points`, each a (price, payoff).

    The payoff is flat before the first point and has `slope` after the last. Two points at one price are a jump:
    the first holds at that price, and the second just above it.

    Args:
        underlying: The name of an asset.
        points: Pairs of a price and a payoff, from the lowest price up.
        slope: The slope of the payoff past the last point.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.

    Raises:
        InputError: There is no point, a price is below 0 or below the one before, or three points share a price.

    Example:
        ```python
        tent = od.PiecewiseLinear("X", [(90, 0), (100, 10), (110, 0)])
        tent.pays({"X": 104})  # 6.0
        ```
    """

    underlying: str
    points: tuple[tuple[Exact, Exact], ...]
    slope: Exact
    expiry: date | None

    def __init__(
        self,
        underlying: str,
        points: Iterable[tuple[Number, Number]],
        slope: Number = 0,
        expiry: date | str | None = None,
        *,
        name: str | None = None,
    ) -> None:
        graph = tuple((exact(finite(price, "a price")), exact(finite(pay, "a payoff"))) for price, pay in points)
        prices = [price for price, _ in graph]
        has_three_at_one_price = any(first == third for first, third in zip(prices, prices[2:]))
        if not prices or prices != sorted(prices) or prices[0] < 0 or has_three_at_one_price:
            raise InputError("a payoff's points need prices that rise from 0 or more, with at most two at one price")
        set_fields(
            self,
            underlying=text(underlying, "an underlying"),
            points=graph,
            slope=exact(finite(slope, "a slope")),
            expiry=day(expiry),
            name=name,
        )

    def _spelling(self) -> str:
        graph = ",".join(f"{show(price)}:{show(pay)}" for price, pay in self.points)
        expiry = f",{self.expiry}" if self.expiry else ""
        return f"PL({self.underlying},{graph},{show(self.slope)}{expiry})"

    @property
    def payoff(self) -> Expr:
        import sympy

        symbol = price_of(self.underlying, self.expiry)
        graph = [(rational(price), rational(pay)) for price, pay in self.points]
        first_price, first_pay = graph[0]
        last_price, last_pay = graph[-1]

        pieces = [(first_pay, symbol <= first_price)]
        for (start, start_pay), (end, end_pay) in pairwise(graph):
            if end > start:
                slope = (end_pay - start_pay) / (end - start)
                pieces.append((start_pay + slope * (symbol - start), symbol <= end))
        pieces.append((last_pay + rational(self.slope) * (symbol - last_price), True))
        return sympy.Piecewise(*pieces)

    def elements(self) -> Legs:
        """Cash for the first point, a binary for each jump, and a call spread for each line between two points."""
        _, first_pay = self.points[0]
        last_price, _ = self.points[-1]
        legs: list[tuple[Instrument, Number]] = [(Cash(), first_pay), (self._ramp(last_price), self.slope)]
        for (start, start_pay), (end, end_pay) in pairwise(self.points):
            rise = end_pay - start_pay
            if end == start:
                legs.append((BinaryCall(self.underlying, start, self.expiry), rise))
            else:
                slope = Fraction(rise) / (end - start)
                legs += [(self._ramp(start), slope), (self._ramp(end), -slope)]
        return net(legs)

    def _ramp(self, start: Exact) -> Instrument:
        """Pays max(S − start, 0). No price is below 0, so from there it is a forward."""
        if start:
            return Call(self.underlying, start, self.expiry)
        return Forward(self.underlying, start, self.expiry)
