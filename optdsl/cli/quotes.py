"""`quote --option`: quoting the options that a user spells out, from all the files together."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date

import optdsl as od
from optdsl.cli.flags import Solving, Writing
from optdsl.cli.inputs import Inputs
from optdsl.cli.outputs import require_one_market
from optdsl.io.books.markets import underlyings_of
from optdsl.market.book import Book
from optdsl.market.instruments import CONTRACTS, Contract, assets_of
from optdsl.report.results import Results
from optdsl.util.errors import InputError

_SHARE = re.compile(r"(?P<sign>[+-]?)(?:(?P<weight>[\d.]+)\*)?(?P<stock>[^*+-]+)")


def quote_together(inputs: Inputs, options: Sequence[str], solving: Solving, writing: Writing) -> Results[od.Result]:
    """Quote these options in each expiry that has all their stocks, from those stocks' books together."""
    stocks: set[str] = set()
    for text in options:
        stocks.update(assets_of(_parse_option(text, None)))
    groups = _books_by_expiry(inputs, stocks)
    if not groups:
        raise InputError(f"no expiry in these files has options on all of {', '.join(sorted(stocks))}")
    books = {expiry: _combined(group) for expiry, group in groups.items()}
    require_one_market(books.values(), plot=writing.plot, lp=writing.lp)

    quotes = []
    for expiry, book in books.items():
        contracts = [_parse_option(text, expiry) for text in options]
        quotes.append(od.quote(book, *contracts, lp=writing.lp, **solving.settings()))

    skipped = dict(inputs.skipped)
    unused = len(list(inputs)) - sum(map(len, groups.values()))
    if unused:
        skipped["markets that cannot price the option"] = unused
    return Results([*quotes, *inputs.failures], skipped, inputs.notes)


def _books_by_expiry(books: Iterable[Book], stocks: set[str]) -> dict[date | None, list[Book]]:
    """The books on any of these stocks, in each expiry that has books on all of them."""
    groups: dict[date | None, list[Book]] = defaultdict(list)
    covered: dict[date | None, set[str]] = defaultdict(set)
    for book in books:
        its_stocks = stocks & underlyings_of(book)
        if its_stocks:
            expiry = _first_expiry(book)
            groups[expiry].append(book)
            covered[expiry] |= its_stocks
    return {expiry: group for expiry, group in groups.items() if covered[expiry] == stocks}


def _first_expiry(book: Book) -> date | None:
    for listing in book.listings.values():
        for element, _ in listing.instrument.elements():
            if isinstance(element, Contract):
                return element.expiry
    return None


def _combined(books: list[Book]) -> Book:
    if len(books) == 1:
        return books[0]
    return od.combine(*books)


def _parse_option(text: str, expiry: date | None) -> Contract:
    """`call AAPL+2*MSFT 300` as an instrument."""
    # Whichever part is wrong or missing, the example helps most.
    with suppress(KeyError, ValueError):
        kind, *basket, strike = text.split()
        weights = _parse_basket("".join(basket))
        if weights:
            return CONTRACTS[kind.lower()](weights, float(strike), expiry)
    raise InputError(f"--option takes a type, an underlying and a strike, like 'call AAPL+2*MSFT 300', not {text!r}")


def _parse_basket(text: str) -> dict[str, float] | None:
    """`AAPL+2*MSFT` as weights, unless a term is malformed or names a stock again."""
    weights = {}
    for term in re.findall(r"[+-]?[^+-]+", text):
        share = _SHARE.fullmatch(term)
        if not share or share["stock"] in weights:
            return None
        weights[share["stock"]] = float(share["sign"] + (share["weight"] or "1"))
    return weights
