"""An option chain as books: one for each root, expiry and quote date."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date

from optdsl.io.chains.rows import Market, Quote, quotes, series_names
from optdsl.io.chains.sense import Survey
from optdsl.io.chains.units import Chain, doubt, in_one_money
from optdsl.io.tables.cells import trim
from optdsl.io.tables.choices import Choices
from optdsl.io.tables.grids import Grid
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book, Listing, Origin
from optdsl.market.instruments import CONTRACTS, Cash
from optdsl.market.markets import Markets
from optdsl.market.orders import Order, Side
from optdsl.util.errors import InputError
from optdsl.util.numbers import show
from optdsl.util.tables import some

UNNAMED = "S"
"""The underlying of a chain that names none."""
_NEW_SYMBOLS = date(2010, 2, 12)
"""Until this day a root in the US marked only a range of strikes."""
_ORDER_DEFAULTS = vars(Order("id", "buy", ((Cash(), 1),)))
_SIDES: tuple[tuple[Side, str], ...] = (("buy", "bid"), ("sell", "ask"))


def read_chain(grid: Grid, at: int, choices: Choices, file: str | None) -> Markets:
    if choices.reference is not None:
        raise InputError(f"{grid.source}: this is an option chain, which has no use for --reference")
    sheet, found = _aligned(grid, at, choices)
    if not found:
        reasons = "; ".join(f"{reason} ({place})" for reason, place in sheet.first_skipped.items())
        raise InputError(
            f"{sheet.source}: the option chain holds no options{f'. Skipped: {reasons}' if reasons else ''}"
        )
    chosen = _select(sheet, _on_the_day(sheet, _grouped(_without_old_roots(sheet, found))))
    current = {}
    replaced = {}
    for market, rows in chosen.items():
        before = sheet.skipped.copy()
        current[market] = _current(sheet, rows)
        replaced[market] = sheet.skipped - before
    markets = in_one_money(sheet, current)
    faults = _faults(sheet, markets)
    if len(markets) > 20 and sum(map(len, markets.values())) < 2 * len(markets):
        sheet.notes.append("Most markets have a single option. If that is wrong, give --column underlying= or expiry=.")
    names = series_names(list(markets))
    ordered = sorted(markets, key=lambda m: (m.root or "", m.expiry or date.min, m.quote_date or date.min, m.series))
    books = [_book(sheet, m, names[m], markets[m], replaced[m], file) for m in ordered]
    for market, book in zip(ordered, books):
        if market in faults:
            book.origin = replace(book.origin, notes=(*book.origin.notes, faults[market]))
    return Markets(books, dict(sheet.skipped), [*dict.fromkeys(sheet.notes), *sheet.examples()])


def _faults(sheet: Sheet, markets: Chain) -> dict[Market, str]:
    """A note for each market whose quotes make no sense. One may be stale throughout; many show a misread file."""
    faults = {
        market: f"in {' '.join(str(part) for part in market[:2] if part) or 'the chain'}, {fault}"
        for market, rows in markets.items()
        if (fault := Survey(rows).fault())
    }
    notes = {market: f"Do not rely on this market's profit: {fault}." for market, fault in faults.items()}
    if 10 * len(faults) > len(markets):
        doubt(
            sheet, f"the quotes make no sense in {len(faults)} of {len(markets)} markets: {next(iter(faults.values()))}"
        )
    else:
        sheet.notes += notes.values()
    return notes


def _aligned(grid: Grid, at: int, choices: Choices) -> tuple[Sheet, list[Quote]]:
    """The sheet and its quotes. Where the header may lack its first cell, the reading that makes more sense wins."""
    sheet = Sheet(grid, at, choices)
    below = grid.rows[at + 1 :]
    longer = 2 * sum(len(row) > len(sheet.header) for row in below) > len(below)
    if longer or (sheet.header[0] and not any(map(trim, sheet.columns[0]))):
        written, shifted = (_soundness(Sheet(grid, at, choices, shift)) for shift in (0, 1))
        if shifted > max(written, 0):
            sheet = Sheet(grid, at, choices, shift=1)
            sheet.notes.append("The header lacks its first cell, and is read one column to the right.")
    return sheet, quotes(sheet)


def _soundness(sheet: Sheet) -> int:
    with suppress(InputError):
        return sum(Survey(_current(sheet, rows)).soundness() for rows in _grouped(quotes(sheet)).values())
    return 0


def _grouped(found: list[Quote]) -> dict[Market, list[Quote]]:
    grouped: dict[tuple[object, ...], list[Quote]] = defaultdict(list)
    for quote in found:
        grouped[quote.market].append(quote)
    return {Market(*rows[0].market): rows for rows in grouped.values()}


def _without_old_roots(sheet: Sheet, found: list[Quote]) -> list[Quote]:
    def is_old(quote: Quote) -> bool:
        return (quote.market[2] or quote.market[1] or date.max) < _NEW_SYMBOLS

    old = list(filter(is_old, found))
    roots = {quote.market[0] for quote in old}
    tickers = {quote.ticker for quote in old}
    if len(roots) < 2 or roots == tickers:
        return found
    why = "Before February 2010 a root marked only a range of strikes"
    if tickers == {None} or len(tickers) > len(roots):
        sheet.notes.append(f"{why}. To join the roots, name the ticker's column with --column underlying=HEADER.")
        return found
    sheet.notes.append(f"{why}, so the ticker and the expiry make each market.")
    return [q._replace(market=(q.ticker, *q.market[1:])) if q.ticker and is_old(q) else q for q in found]


def _on_the_day(sheet: Sheet, markets: dict[Market, list[Quote]]) -> dict[Market, list[Quote]]:
    """Apply --quote-date, which supplies the day where the file has none."""
    day = sheet.choices.quote_date
    if day is None:
        return markets
    if all(market.quote_date is None for market in markets):
        return {market._replace(quote_date=day): rows for market, rows in markets.items()}
    kept = {market for market in markets if market.quote_date == day}
    if not kept:
        raise InputError(f"{sheet.source}: no quotes are of {day}; it has {_some(m.quote_date for m in markets)}")
    return _keep(sheet, markets, kept, "quotes of another day")


def _select(sheet: Sheet, markets: dict[Market, list[Quote]]) -> dict[Market, list[Quote]]:
    """Apply the filters. Where the file has no underlying or no expiry, the filter supplies it."""
    underlyings = sheet.choices.underlyings
    expiries = sheet.choices.expiries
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
    left_out = sum(len(rows) for market, rows in markets.items() if market not in kept)
    if left_out:
        sheet.skipped[reason] += left_out
    return {market: rows for market, rows in markets.items() if market in kept}


def _bare(name: str | None) -> str:
    return (name or "").upper().lstrip("^$_")


def _some(values: Iterable[object]) -> str:
    names = sorted({str(value) for value in values if value})
    return some(names, 40) or "none named"


def _order(**fields: object) -> Order:
    """An order from values that are already checked. Checking them again is a third of the time for a large chain."""
    order = object.__new__(Order)
    order.__dict__.update(_ORDER_DEFAULTS, **fields)
    return order


def _current(sheet: Sheet, rows: list[Quote]) -> list[Quote]:
    """The quotes that stand, of an option that has several."""
    if len({(quote.kind, quote.strike) for quote in rows}) == len(rows):
        return rows
    kept: list[Quote] = []
    for listed in _by_option(rows).values():
        latest = max(quote.time for quote in listed)
        distinct = dict[object, Quote]()
        venues = [quote.symbol and quote.symbol.venue for quote in listed]
        composite = not all(venues)
        for quote, venue in zip(listed, venues):
            if composite and venue:
                sheet.skip("one exchange's quote, which the composite quote covers", quote.line)
            elif quote.time < latest:
                sheet.skip("a quote replaced later that day", quote.line)
            elif distinct.setdefault(quote.prices, quote) is not quote:
                sheet.skip("a repeat of an earlier row", quote.line)
        kept += distinct.values()
    return kept


def _by_option(rows: list[Quote]) -> dict[tuple[str, float], list[Quote]]:
    options: dict[tuple[str, float], list[Quote]] = defaultdict(list)
    for quote in rows:
        options[quote.kind, quote.strike].append(quote)
    return options


def _book(
    sheet: Sheet, market: Market, name: str | None, rows: list[Quote], skipped: Counter[str], file: str | None
) -> Book:
    book = Book(sheet.choices.mechanism or "options", quote_date=market.quote_date)
    notes: list[str] = []

    def skip(reason: str, quote: Quote) -> None:
        skipped[reason] += 1
        sheet.skip(reason, quote.line)

    for (kind, strike), listed in sorted(_by_option(rows).items()):
        label = kind[0].upper() + show(strike)
        option = CONTRACTS[kind](market.root or UNNAMED, strike, market.expiry, name=label)
        book.listings[label] = Listing(option)
        if len(listed) > 1 and not notes:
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
