"""Whether quotes look like a market's. Stale quotes break a few of these laws; a misread file breaks most."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from optdsl.io.chains.rows import Quote

_SHIFTED = "Columns may be shifted or swapped: name them with --column bid=, ask=, strike= and type="
_MIXED = (
    "Several expiries, days or roots may be run together: name the column that parts them with --column expiry=, "
    "date= or root=, and pick a day with --quote-date"
)
_UNITS = (
    "Premiums and strikes may be in different units: --coin-price converts premiums in coin, --strike-scale 1000 "
    "divides the strikes, and --column names a column that was mistaken"
)
_NONE = float("inf")


class Law(NamedTuple):
    breach: str
    cause: str
    fewest: int
    """Fewer breaches than this may be meant, as in a book written by hand."""
    share: float
    """A smaller share of breaches is put down to stale quotes."""


_CROSSED = Law("bids are above their own asks", _SHIFTED, 8, 0.35)
_DEAR = Law("puts are bid above their strikes", _UNITS, 3, 0.35)
_REPEATED = Law("options are listed again, with a bid above an ask", _MIXED, 5, 0.15)
_BACKWARD = Law("spreads between neighbouring strikes cost less than nothing", f"{_SHIFTED}. {_MIXED}", 8, 0.35)
_STEEP = Law("spreads between neighbouring strikes are bid above their width", _UNITS, 8, 0.25)


class Survey:
    """The quotes of one market, against the laws."""

    def __init__(self, quotes: Sequence[Quote]) -> None:
        self.sides: dict[str, dict[float, tuple[float, float]]] = {"call": {}, "put": {}}
        """The best bid and ask at each strike."""
        crossed = []
        repeated = set()
        for quote in quotes:
            bid = quote.prices[0] or 0
            ask = quote.prices[1] or 0
            if ask <= 0:
                ask = _NONE
            elif bid > 0:
                crossed.append(bid > ask)
            side = self.sides[quote.kind]
            earlier = side.get(quote.strike)
            if earlier:
                if bid > earlier[1] or earlier[0] > ask:
                    repeated.add((quote.kind, quote.strike))
                bid = max(bid, earlier[0])
                ask = min(ask, earlier[1])
            side[quote.strike] = bid, ask
        self.tests: dict[Law, list[bool]] = defaultdict(list)
        self.tests[_CROSSED] = crossed
        self.tests[_REPEATED] = [(kind, k) in repeated for kind, side in self.sides.items() for k in side]
        self.tests[_DEAR] = [bid > strike for strike, (bid, _) in self.sides["put"].items() if bid > 0]
        for kind, side in self.sides.items():
            quoted = sorted(
                (item for item in side.items() if item[1][0] > 0 and item[1][1] < _NONE), reverse=kind == "put"
            )
            pairs = list(pairwise(quoted))
            self.tests[_BACKWARD] += [cheap[0] > dear[1] for (_, dear), (_, cheap) in pairs]
            self.tests[_STEEP] += [dear[0] - cheap[1] > abs(a - b) for (a, dear), (b, cheap) in pairs]

    def soundness(self) -> int:
        """More is better. A breach outweighs several laws kept, since nonsense keeps many by chance."""
        return len(self.tests[_CROSSED]) - 4 * sum(map(sum, self.tests.values()))

    def boxes(self) -> Iterator[tuple[float, float]]:
        """The bid and ask of wide boxes, for each unit of their width."""
        calls = self.sides["call"]
        puts = self.sides["put"]
        forwards = [
            (strike, calls[strike][0] - puts[strike][1], calls[strike][1] - puts[strike][0])
            for strike in sorted(calls.keys() & puts.keys())
            if calls[strike][1] + puts[strike][1] < _NONE
        ]
        for (a, a_bid, a_ask), (b, b_bid, b_ask) in zip(forwards, forwards[len(forwards) // 2 or 1 :]):
            yield (a_bid - b_ask) / (b - a), (a_ask - b_bid) / (b - a)

    def fault(self) -> str | None:
        """What is wrong, and its likely cause."""
        for law, tests in self.tests.items():
            breaches = sum(tests)
            if breaches >= law.fewest and breaches > law.share * len(tests):
                return f"{breaches} of {len(tests)} {law.breach}. {law.cause}"
        cost = box_cost(list(self.boxes()))
        if cost not in (None, 1):
            return f"a box costs {cost:.2g} times its width. {_UNITS if cost > 0 else _SHIFTED}"
        return None


def is_flat(quotes: Sequence[Quote]) -> bool:
    """Whether premiums span under a hundredth of what the strikes span, which no chain that reaches the money does."""
    asks = {(quote.kind, quote.strike): ask for quote in quotes if (ask := quote.prices[1])}
    strikes = {strike for _, strike in asks}
    return len(strikes) >= 3 and 0 < 100 * (max(asks.values()) - min(asks.values())) < max(strikes) - min(strikes)


def box_cost(boxes: Sequence[tuple[float, float]]) -> float | None:
    """What a box costs for each unit of width: 1 if interest or spreads may explain it, and None if too few tell."""
    if len(boxes) < 2:
        return None
    bid, ask = map(median, zip(*boxes))
    cost = (bid + ask) / 2
    if len(boxes) >= 5:
        if ask < 0.4 or bid > 1.5:
            return cost
        return 1
    # A few boxes may be mispriced on purpose, even for nothing.
    if cost <= 0:
        return None
    if ask < 0.05 or bid > 20:
        return cost
    return 1
