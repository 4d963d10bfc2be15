"""An option chain as books: one for each root, expiry and quote date."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date

from optdsl.base.errors import InputError
from optdsl.base.numbers import show
from optdsl.formats.chains.rows import Market, Quote, quotes, series_names
from optdsl.formats.tables.sheets import Sheet
from optdsl.market.book import Book, Listing, Origin
from optdsl.market.instruments import CONTRACTS, Cash
from optdsl.market.markets import Markets
from optdsl.market.orders import Order, Side

UNNAMED = "S"
"""The underlying of a chain that names none."""
_ORDER_DEFAULTS = vars(Order("id", "buy", ((Cash(), 1),)))
_SIDES: tuple[tuple[Side, str], ...] = (("buy", "bid"), ("sell", "ask"))


def read_chain(sheet: Sheet, file: str | None) -> Markets:
    if sheet.choices.reference is not None:
        raise InputError(f"{sheet.source}: this is an option chain, which has no use for --reference")
    grouped: dict[tuple[object, ...], list[Quote]] = defaultdict(list)
    for quote in quotes(sheet):
        grouped[quote.market].append(quote)
    if not grouped:
        reasons = "; ".join(f"{reason} ({place})" for reason, place in sheet.first_skipped.items())
        raise InputError(
            f"{sheet.source}: the option chain holds no options{f'. Skipped: {reasons}' if reasons else ''}"
        )
    markets = _select(sheet, {Market(*rows[0].market): rows for rows in grouped.values()})
    names = series_names(list(markets))
    ordered = sorted(markets, key=lambda m: (m.root or "", m.expiry or date.min, m.quote_date or date.min, m.series))
    books = [_book(sheet, market, names[market], markets[market], file) for market in ordered]
    return Markets(books, dict(sheet.skipped), [*dict.fromkeys(sheet.notes), *sheet.examples()])


def _select(sheet: Sheet, markets: dict[Market, list[Quote]]) -> dict[Market, list[Quote]]:
    """Apply the filters. Where the file has no underlying or no expiry, the filter supplies it."""
    underlyings, expiries = sheet.choices.underlyings, sheet.choices.expiries
    if len(underlyings) == 1 and all(market.root is None for market in markets):
        markets = {market._replace(root=underlyings[0]): rows for market, rows in markets.items()}
    elif underlyings:
        kept: set[Market] = set()
        for name in underlyings:
            wanted = _bare(name)
            by_root = [market for market in markets if _bare(market.root) == wanted]
            matches = by_root or [market for market, rows in markets.items() if _bare(rows[0].ticker) == wanted]
            if not matches:
                raise InputError(f"{sheet.source}: no options on {name!r}; it has {_some(m.root for m in markets)}")
            kept.update(matches)
        markets = _keep(sheet, markets, kept, "options on another underlying")
    if len(expiries) == 1 and all(market.expiry is None for market in markets):
        return {market._replace(expiry=expiries[0]): rows for market, rows in markets.items()}
    for expiry in expiries:
        if all(market.expiry != expiry for market in markets):
            raise InputError(
                f"{sheet.source}: no options expire on {expiry}; it has {_some(m.expiry for m in markets)}"
            )
    kept = {market for market in markets if not expiries or market.expiry in expiries}
    return _keep(sheet, markets, kept, "options with another expiry")


def _keep(
    sheet: Sheet, markets: dict[Market, list[Quote]], kept: set[Market], reason: str
) -> dict[Market, list[Quote]]:
    if left_out := sum(len(rows) for market, rows in markets.items() if market not in kept):
        sheet.skipped[reason] += left_out
    return {market: rows for market, rows in markets.items() if market in kept}


def _bare(name: str | None) -> str:
    return (name or "").upper().lstrip("^$_")


def _some(values: Iterable[object]) -> str:
    names = sorted({str(value) for value in values if value})
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "") or "none named"


def _order(**fields: object) -> Order:
    """An order from values that are already checked. Checking them again is a third of the time for a large chain."""
    order = object.__new__(Order)
    order.__dict__.update(_ORDER_DEFAULTS, **fields)
    return order


def _book(sheet: Sheet, market: Market, name: str | None, rows: list[Quote], file: str | None) -> Book:
    book = Book(sheet.choices.mechanism or "options", quote_date=market.quote_date)
    skipped: Counter[str] = Counter()
    notes: list[str] = []

    def skip(reason: str, quote: Quote) -> None:
        skipped[reason] += 1
        sheet.skip(reason, quote.line)

    options: dict[tuple[str, float], list[Quote]] = defaultdict(list)
    for quote in rows:
        options[quote.kind, quote.strike].append(quote)
    for (kind, strike), listed in sorted(options.items()):
        label = kind[0].upper() + show(strike)
        option = CONTRACTS[kind](market.root or UNNAMED, strike, market.expiry, name=label)
        book.listings[label] = Listing(option)
        if len(listed) > 1:
            latest, distinct = max(quote.time for quote in listed), dict[object, Quote]()
            composite = any(quote.venue is None for quote in listed)
            for quote in listed:
                if composite and quote.venue:
                    skip("one exchange's quote, which the composite quote covers", quote)
                elif quote.time < latest:
                    skip("a quote replaced later that day", quote)
                elif distinct.setdefault(quote.prices, quote) is not quote:
                    skip("a repeat of an earlier row", quote)
            if len(listed := list(distinct.values())) > 1 and not notes:
                notes.append(
                    f"{label} is listed more than once with different quotes, and each is an order. If they are of "
                    "different roots or dates, the profit is false: name that column with --column root= or date=."
                )
        legs = ((option, 1),)
        for n, quote in enumerate(listed, 1):
            for (side, word), price, size in zip(_SIDES, quote.prices, quote.prices[2:]):
                if not price:
                    continue
                if price < 0:
                    skip("a negative bid or ask", quote)
                elif size is not None and size <= 0:
                    skip("a bid or ask with a size of 0 or less", quote)
                else:
                    id = f"{label}:{word}" if n == 1 else f"{label}:{word}#{n}"
                    book.orders[id] = _order(id=id, side=side, legs=legs, quantity=size or 1, limit=float(price))
    styles = {quote.style for quote in rows}
    style = styles.pop() if len(styles) == 1 else None
    book.origin = Origin(file, name, market.expiry, True, style, dict(skipped), tuple(notes))
    if notes and not any("more than once" in note for note in sheet.notes):
        sheet.notes.append(f"{book.title}: {notes[0]}")
    return book
