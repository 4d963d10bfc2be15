"""The quotes of one market as a book: each bid is an order to buy, and each ask an order to sell."""

from collections import Counter

from optdsl.io.chains.quotes import Market, Options, Quote, by_option
from optdsl.io.chains.symbols import UNNAMED
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book
from optdsl.market.instruments import CONTRACTS, Cash
from optdsl.market.listings import Listing, Origin
from optdsl.market.orders import Order
from optdsl.util.numbers import show

_LETTERS = {"call": "C", "put": "P"}
_ORDER_DEFAULTS = vars(Order("id", "buy", ((Cash(), 1),)))


def book_of(
    sheet: Sheet, market: Market, name: str | None, quotes: list[Quote], skipped: Counter[str], file: str | None
) -> Book:
    """`skipped` counts the rows of this market that have been left out so far."""
    book = Book(sheet.choices.mechanism or "options", quote_date=market.quote_date)
    options = by_option(quotes)
    for reason, line in _add_options(book, market, options):
        skipped[reason] += 1
        sheet.skip(reason, line)

    notes: tuple[str, ...] = ()
    if len(options) < len(quotes):
        notes = (_repeat_note(options),)
    book.origin = Origin(
        file, name, market.expiry, chain=True, style=_common_style(quotes), skipped=dict(skipped), notes=notes
    )
    if notes and not any("more than once" in note for note in sheet.notes):
        sheet.notes.append(f"{book.title}: {notes[0]}")
    return book


def _add_options(book: Book, market: Market, options: Options) -> list[tuple[str, int]]:
    """List each option and add its orders. Give the reason and the line of each bid or ask that cannot be one."""
    underlying = market.root or UNNAMED
    refused = []
    for (kind, strike), quotes in sorted(options.items()):
        label = _LETTERS[kind] + show(strike)
        option = CONTRACTS[kind](underlying, strike, market.expiry, name=label)
        book.listings[label] = Listing(option)
        legs = ((option, 1),)
        for number, quote in enumerate(quotes, 1):
            for side, word, price, size in (
                ("buy", "bid", quote.bid, quote.bid_size),
                ("sell", "ask", quote.ask, quote.ask_size),
            ):
                if not price:
                    continue
                if price < 0:
                    refused.append(("a negative bid or ask", quote.line))
                elif size is not None and size <= 0:
                    refused.append(("a bid or ask with a size of 0 or less", quote.line))
                else:
                    id = f"{label}:{word}"
                    if number > 1:
                        id += f"#{number}"
                    book.orders[id] = _unchecked_order(
                        id=id, side=side, legs=legs, quantity=size or 1, limit=float(price)
                    )
    return refused


def _unchecked_order(**fields: object) -> Order:
    """An order from values that are already checked. Checking them again is a third of the time for a large chain."""
    order = object.__new__(Order)
    order.__dict__.update(_ORDER_DEFAULTS, **fields)
    return order


def _repeat_note(options: Options) -> str:
    kind, strike = min(option for option, quotes in options.items() if len(quotes) > 1)
    label = _LETTERS[kind] + show(strike)
    return (
        f"{label} is listed more than once with different quotes, and each is an order. If they are of "
        "different roots or dates, the profit is false: name that column with --column root= or date=."
    )


def _common_style(quotes: list[Quote]) -> str | None:
    styles = {quote.style for quote in quotes}
    if len(styles) == 1:
        return styles.pop()
    return None
