"""Whether quotes look like a market's. Stale quotes break a few of these laws; a misread file breaks most.

A call is worth less the higher its strike, and a put the lower, but by no more than the strikes differ. A call less a
put at one strike is a forward. A forward bought at one strike and sold at a higher one is a box, which pays the
difference of the strikes whatever happens. So a box costs about its width, if premiums and strikes are in one money.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from optdsl.io.chains.quotes import Quote
from optdsl.io.tables.layouts import Unclear
from optdsl.io.tables.sheets import Sheet

_SHIFTED = "Columns may be shifted or swapped: name them with --column bid=, ask=, strike= and type="
_MIXED = (
    "Several expiries, days or roots may be run together: name the column that parts them with --column expiry=, "
    "date= or root=, and pick a day with --quote-date"
)
_UNITS = (
    "Premiums and strikes may be in different units: --coin-price converts premiums in coin, --strike-scale 1000 "
    "divides the strikes, and --column names a column that was mistaken"
)
_NO_ASK = math.inf
_BREACH_WEIGHT = 4
"""A breach outweighs several laws kept, since nonsense keeps many by chance."""
_MANY_BOXES = 5

BidAndAsk = tuple[float, float]


class Law(NamedTuple):
    """Something that sound quotes obey, and when its breaches show a misread file."""

    breach: str
    cause: str
    fewest: int
    """Fewer breaches than this may be meant, as in a book written by hand."""
    share: float
    """A smaller share of breaches is put down to stale quotes."""


_CROSSED = Law("bids are above their own asks", _SHIFTED, fewest=8, share=0.35)
_DEAR = Law("puts are bid above their strikes", _UNITS, fewest=3, share=0.35)
_REPEATED = Law("options are listed again, with a bid above an ask", _MIXED, fewest=5, share=0.15)
_BACKWARD = Law(
    "spreads between neighbouring strikes cost less than nothing", f"{_SHIFTED}. {_MIXED}", fewest=8, share=0.35
)
_STEEP = Law("spreads between neighbouring strikes are bid above their width", _UNITS, fewest=8, share=0.25)
# These two need no boxes, and only a few quotes: nobody misprices by so much on purpose.
_SHEER = Law("spreads between neighbouring strikes are bid at many times their width", _UNITS, fewest=3, share=0.5)
_ABOVE_STRIKES = Law("options are bid at many times the highest strike", _UNITS, fewest=1, share=0.5)
_TIMES_THE_WIDTH = 5
_TIMES_THE_STRIKES = 50
_LAWS = (_CROSSED, _REPEATED, _DEAR, _BACKWARD, _STEEP, _SHEER, _ABOVE_STRIKES)


class Survey:
    """The quotes of one market, against the laws."""

    def __init__(self, quotes: Sequence[Quote]) -> None:
        self._best: dict[str, dict[float, BidAndAsk]] = {"call": {}, "put": {}}
        """The best bid and ask of each kind at each strike."""
        self._breaches: dict[Law, list[bool]] = {law: [] for law in _LAWS}
        """For each test of a law, whether it was broken."""
        self._steepness: list[float] = []
        """The bid for each spread between neighbouring strikes, over its width."""
        self._take_quotes(quotes)
        self._breaches[_DEAR] = [bid > strike for strike, (bid, _) in self._best["put"].items() if bid > 0]
        for kind in self._best:
            self._test_spreads(kind)
        self._breaches[_STEEP] = [steepness > 1 for steepness in self._steepness]

    def _take_quotes(self, quotes: Sequence[Quote]) -> None:
        crossed = self._breaches[_CROSSED]
        repeated = set()
        for quote in quotes:
            bid = quote.bid or 0
            ask = quote.ask or 0
            if ask <= 0:
                ask = _NO_ASK
            elif bid > 0:
                crossed.append(bid > ask)
            best = self._best[quote.kind]
            earlier = best.get(quote.strike)
            if earlier:
                earlier_bid, earlier_ask = earlier
                if bid > earlier_ask or earlier_bid > ask:
                    repeated.add((quote.kind, quote.strike))
                bid = max(bid, earlier_bid)
                ask = min(ask, earlier_ask)
            best[quote.strike] = (bid, ask)
        for kind, best in self._best.items():
            self._breaches[_REPEATED] += [(kind, strike) in repeated for strike in best]

    def _test_spreads(self, kind: str) -> None:
        two_sided = [(strike, bid, ask) for strike, (bid, ask) in self._best[kind].items() if bid > 0 and ask < _NO_ASK]
        dearest_first = sorted(two_sided, reverse=kind == "put")
        backward = self._breaches[_BACKWARD]
        for (dear_strike, dear_bid, dear_ask), (cheap_strike, cheap_bid, cheap_ask) in pairwise(dearest_first):
            backward.append(cheap_bid > dear_ask)
            self._steepness.append((dear_bid - cheap_ask) / abs(dear_strike - cheap_strike))

    def _test_units(self) -> None:
        bids = [(strike, bid) for best in self._best.values() for strike, (bid, _) in best.items() if bid > 0]
        far = _TIMES_THE_STRIKES * max((strike for strike, _ in bids), default=0)
        self._breaches[_ABOVE_STRIKES] = [bid > far > 0 for _, bid in bids]
        self._breaches[_SHEER] = [steepness > _TIMES_THE_WIDTH for steepness in self._steepness]

    def soundness(self) -> int:
        """More is better: the quotes that have both a bid and an ask, less the breaches."""
        two_sided = len(self._breaches[_CROSSED])
        breaches = sum(map(sum, self._breaches.values()))
        return two_sided - _BREACH_WEIGHT * breaches

    def boxes(self) -> Iterator[BidAndAsk]:
        """The bid and ask of wide boxes, for each unit of their width."""
        calls = self._best["call"]
        puts = self._best["put"]
        forwards = []
        for strike in sorted(calls.keys() & puts.keys()):
            call_bid, call_ask = calls[strike]
            put_bid, put_ask = puts[strike]
            if call_ask + put_ask < _NO_ASK:
                forwards.append((strike, call_bid - put_ask, call_ask - put_bid))
        # Strikes that lie half the chain apart make boxes so wide that the spreads matter little.
        apart = max(len(forwards) // 2, 1)
        for (low_strike, low_bid, low_ask), (high_strike, high_bid, high_ask) in zip(forwards, forwards[apart:]):
            width = high_strike - low_strike
            yield (low_bid - high_ask) / width, (low_ask - high_bid) / width

    def fault(self) -> str | None:
        """What is wrong, and its likely cause."""
        boxes = list(self.boxes())
        if not boxes:
            self._test_units()
        for law, tests in self._breaches.items():
            breaches = sum(tests)
            if breaches >= law.fewest and breaches > law.share * len(tests):
                return f"{breaches} of {len(tests)} {law.breach}. {law.cause}"
        cost = box_cost(boxes)
        if cost is None or cost == 1:
            return None
        cause = _UNITS if cost > 0 else _SHIFTED
        return f"a box costs {cost:.2g} times its width. {cause}"


def is_flat(quotes: Sequence[Quote]) -> bool:
    """Whether premiums span under a hundredth of what the strikes span, which no chain that reaches the money does."""
    asks = {(quote.kind, quote.strike): quote.ask for quote in quotes if quote.ask}
    strikes = {strike for _, strike in asks}
    if len(strikes) < 3:
        return False
    premium_span = max(asks.values()) - min(asks.values())
    strike_span = max(strikes) - min(strikes)
    return 0 < 100 * premium_span < strike_span


def box_cost(boxes: Sequence[BidAndAsk]) -> float | None:
    """What a box costs for each unit of width: 1 if interest or spreads may explain it, and None if too few tell."""
    if len(boxes) < 2:
        return None
    bids, asks = zip(*boxes)
    bid = median(bids)
    ask = median(asks)
    cost = (bid + ask) / 2
    if len(boxes) >= _MANY_BOXES:
        is_off = ask < 0.4 or bid > 1.5
    elif cost <= 0:
        # A few boxes may be mispriced on purpose, even for nothing. So only a factor of 20 tells against them.
        return None
    else:
        is_off = ask < 0.05 or bid > 20
    return cost if is_off else 1


def refuse_unless_trusted(sheet: Sheet, fault: str) -> None:
    """Refuse the file, unless the user vouches for it."""
    if not sheet.choices.trust_quotes:
        raise Unclear(f"{sheet.source}: {fault}. --trust-quotes reads the quotes as they are")
    sheet.notes.append(f"The quotes are taken on trust, though {fault}.")
