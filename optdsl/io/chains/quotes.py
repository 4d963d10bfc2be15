"""The quotes of an option chain, and the markets that they fall into."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

from optdsl.io.chains.symbols import Symbol

Amount = int | float | None
SERIES_LABELS = {"contract_size": "size", "settlement": "AM", "deliverable": "non-standard", "series": "series"}
"""The fields that make up `Market.series`, in order, and what a market's name calls each."""


class Market(NamedTuple):
    """What options must share to be cleared together."""

    root: str | None
    expiry: date | None
    quote_date: date | None
    series: tuple[str, ...]
    """What else keeps contracts apart: their size, settlement, deliverable and series."""


class Quote(NamedTuple):
    """One option in one row."""

    market: Market
    kind: str
    strike: float
    bid: Amount
    ask: Amount
    bid_size: Amount
    ask_size: Amount
    ticker: str | None
    style: str | None
    symbol: Symbol | None
    spot: Amount
    """The price of the underlying."""
    time: float
    """Puts the quotes of one day in order."""
    line: int


Chain = Mapping[Market, list[Quote]]
Options = Mapping[tuple[str, float], list[Quote]]
"""The quotes of one market, by kind and strike."""


def by_market(quotes: Iterable[Quote]) -> Chain:
    markets: dict[Market, list[Quote]] = defaultdict(list)
    for quote in quotes:
        markets[quote.market].append(quote)
    return dict(markets)


def by_option(quotes: Iterable[Quote]) -> Options:
    options: dict[tuple[str, float], list[Quote]] = defaultdict(list)
    for quote in quotes:
        options[quote.kind, quote.strike].append(quote)
    return options


def all_quotes(markets: Chain) -> list[Quote]:
    found = []
    for quotes in markets.values():
        found += quotes
    return found


def series_names(markets: Iterable[Market]) -> Mapping[Market, str | None]:
    """Each market's underlying, with what sets it apart where a root has several series on one day."""
    groups: dict[tuple[object, ...], list[Market]] = defaultdict(list)
    for market in markets:
        groups[market.root, market.expiry, market.quote_date].append(market)
    names = {}
    for group in groups.values():
        for market in group:
            names[market] = _series_name(market, group)
    return names


def _series_name(market: Market, group: Sequence[Market]) -> str | None:
    differences = []
    for position, label in enumerate(SERIES_LABELS.values()):
        value = market.series[position]
        if any(other.series[position] != value for other in group):
            differences.append(f"{label} {value or '?'}")
    if not differences:
        return market.root
    return f"{market.root or ''} ({', '.join(differences)})".strip()
