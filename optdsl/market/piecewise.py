"""An instrument given only by the graph of its payoff."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from itertools import pairwise
from typing import TYPE_CHECKING

from optdsl.market.instruments import (
    BinaryCall,
    Call,
    Cash,
    Forward,
    Instrument,
    Legs,
    day,
    net,
    price_of,
    text,
)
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
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        points: Pairs of a price and a payoff, from the lowest price up.
        slope: Of the payoff past the last point.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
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
        graph = tuple((exact(finite(s, "a price")), exact(finite(pay, "a payoff"))) for s, pay in points)
        prices = [s for s, _ in graph]
        if not prices or prices != sorted(prices) or prices[0] < 0 or any(a == b for a, b in zip(prices, prices[2:])):
            raise InputError("a payoff's points need prices that rise from 0 or more, with at most two at one price")
        self.__dict__.update(
            underlying=text(underlying, "an underlying"),
            points=graph,
            slope=exact(finite(slope, "a slope")),
            expiry=day(expiry),
            name=name,
        )

    def _spelling(self) -> str:
        graph = ",".join(f"{show(s)}:{show(pay)}" for s, pay in self.points)
        return f"PL({self.underlying},{graph},{show(self.slope)}{f',{self.expiry}' if self.expiry else ''})"

    @property
    def payoff(self) -> Expr:
        import sympy

        s = price_of(self.underlying, self.expiry)
        graph = [(rational(x), rational(y)) for x, y in self.points]
        pieces = [(graph[0][1], s <= graph[0][0])]
        pieces += [(y + (v - y) / (u - x) * (s - x), s <= u) for (x, y), (u, v) in pairwise(graph) if u > x]
        return sympy.Piecewise(*pieces, (graph[-1][1] + rational(self.slope) * (s - graph[-1][0]), True))

    def elements(self) -> Legs:
        def ramp(start: Exact) -> Instrument:
            return (Call if start else Forward)(self.underlying, start, self.expiry)

        legs: list[tuple[Instrument, Number]] = [(Cash(), self.points[0][1]), (ramp(self.points[-1][0]), self.slope)]
        for (x, y), (u, v) in pairwise(self.points):
            if u == x:
                legs.append((BinaryCall(self.underlying, x, self.expiry), v - y))
            else:
                slope = Fraction(v - y) / (u - x)
                legs += [(ramp(x), slope), (ramp(u), -slope)]
        return net(legs)
