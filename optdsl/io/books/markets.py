"""A book as its independent markets. Orders are never filtered out of a market, as that would change it."""

from dataclasses import replace
from datetime import date

from optdsl.io.tables.choices import Choices
from optdsl.market.book import Book
from optdsl.market.instruments import assets_of
from optdsl.market.markets import Markets, by_expiry, expiries
from optdsl.util.errors import InputError, naming

_SHOWN_ASSETS = 20


def markets_of(book: Book, source: str, file: str | None, choices: Choices) -> Markets:
    if choices.coin_price or choices.strike_scale:
        raise InputError(f"{source}: --coin-price and --strike-scale are for option chains, and this is not one")
    if choices.quote_date:
        book = book.copy(quote_date=choices.quote_date)
    book.origin = replace(book.origin, file=file)

    markets = [book]
    if book.mechanism == "options":
        with naming(source):
            markets = by_expiry(book)
    if choices.underlyings:
        _require_underlyings(book, choices.underlyings, source)
    skipped = dict(book.origin.skipped)
    if choices.expiries:
        markets = _expiring_on(set(choices.expiries), markets, source)
        left_out = len(book.orders) - sum(len(market.orders) for market in markets)
        if left_out:
            skipped["orders with another expiry"] = left_out
    return Markets(markets, skipped, book.origin.notes)


def underlyings_of(book: Book) -> set[str]:
    """The assets on which the book's instruments depend."""
    assets: set[str] = set()
    for listing in book.listings.values():
        for element, _ in listing.instrument.elements():
            assets.update(assets_of(element))
    return assets


def _require_underlyings(book: Book, names: tuple[str, ...], source: str) -> None:
    assets = underlyings_of(book)
    if {asset.upper() for asset in assets} != {name.upper() for name in names}:
        shown = ", ".join(sorted(assets)[:_SHOWN_ASSETS])
        raise InputError(f"{source}: --underlying picks markets from a chain, but this is one book, on {shown}")


def _expiring_on(wanted: set[date], markets: list[Book], source: str) -> list[Book]:
    kept = []
    absent = set(wanted)
    for market in markets:
        days: set[date | None] = set()
        for listing in market.listings.values():
            days |= expiries(listing.instrument.as_legs())
        if days & wanted:
            kept.append(market)
            absent -= days
    if absent:
        raise InputError(f"{source}: nothing expires on {min(absent)}")
    return kept
