"""An option chain as books: one for each root, expiry and quote date."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import date

from optdsl.io.chains.filters import filtered
from optdsl.io.chains.headings import SIDED_FIELDS
from optdsl.io.chains.orders import book_of
from optdsl.io.chains.quotes import Chain, Market, Quote, all_quotes, by_market, by_option, series_names
from optdsl.io.chains.rows import read_quotes
from optdsl.io.chains.sense import Survey, refuse_unless_trusted
from optdsl.io.chains.units import in_one_money
from optdsl.io.tables.cells import trim
from optdsl.io.tables.choices import Choices
from optdsl.io.tables.derived import lay_out
from optdsl.io.tables.grids import Grid
from optdsl.io.tables.layouts import Unclear, vendor_of
from optdsl.io.tables.sheets import Sheet
from optdsl.market.markets import Markets
from optdsl.util.errors import InputError

_NEW_SYMBOLS = date(2010, 2, 12)
"""Until this day a root in the US marked only a range of strikes."""
_SEVERAL_MARKETS = 4
"""So many markets, of which most have one or two options, show that the wrong column parts them."""


def read_chain(grid: Grid, header_row: int, choices: Choices, file: str | None) -> Markets:
    if choices.reference is not None:
        raise InputError(f"{grid.source}: this is an option chain, which has no use for --reference")
    sheet = _aligned_sheet(grid, header_row, choices)
    quotes, column_names = read_quotes(sheet)
    if not quotes:
        raise _no_options(sheet)
    chosen = filtered(sheet, by_market(_without_old_roots(sheet, quotes)))

    standing = {}
    superseded: dict[Market, Counter[str]] = {}
    for market, market_quotes in chosen.items():
        before = sheet.skipped.copy()
        standing[market] = _standing_quotes(sheet, market_quotes)
        superseded[market] = sheet.skipped - before
    markets = in_one_money(sheet, standing)
    warnings = _nonsense_warnings(sheet, markets)
    _require_whole_markets(sheet, markets, column_names)

    names = series_names(markets)
    books = []
    for market in sorted(markets, key=_sort_key):
        book = book_of(sheet, market, names[market], markets[market], superseded[market], file)
        book.origin = replace(book.origin, columns=column_names)
        if market in warnings:
            notes_on_market = (*book.origin.notes, warnings[market])
            book.origin = replace(book.origin, notes=notes_on_market, is_doubtful=not choices.trust_quotes)
        books.append(book)
    if not any(book.orders for book in books):
        sheet.warnings.append("The chain has no quotes: every bid and ask is empty or 0.")
    if sheet.warnings:
        for book in books:
            book.origin = replace(book.origin, warnings=tuple(sheet.warnings))
    notes = [*dict.fromkeys(sheet.notes), *sheet.skip_notes()]
    return Markets(books, dict(sheet.skipped), notes)


def _require_whole_markets(sheet: Sheet, markets: Chain, column_names: Mapping[str, str]) -> None:
    """An option's code taken for its underlying, or its day of listing for the quote date, leaves it nearly alone."""
    parting = ("root", "underlying", "expiry", "date", "series")
    parted_by = ", ".join(f"the {field} from {column_names[field]}" for field in parting if field in column_names)
    advice = "Name the right column with --column, or leave the wrong one out with a layout's `ignore`"
    tiny = sum(len(by_option(quotes)) <= 2 for quotes in markets.values() if len(quotes) <= 10)
    if len(markets) >= _SEVERAL_MARKETS and 2 * tiny > len(markets) and len(by_option(all_quotes(markets))) > 2:
        fault = f"{tiny} of {len(markets)} markets have only one or two options"
        refuse_unless_trusted(sheet, f"{fault}, with {parted_by or 'only the symbols to part them'}. {advice}")
        return

    days = {market.quote_date for market in markets}
    if len(days) > 2 and len({(market.root, market.expiry) for market in markets}) < len(markets):
        options = [(market.root, market.expiry, *option) for market in markets for option in by_option(markets[market])]
        if len(set(options)) == len(options):
            sheet.warnings.append(
                f"No option is quoted on two of the {len(days)} days in {column_names.get('date')}, so that may not "
                f"be the quote date. {advice}."
            )


def _sort_key(market: Market) -> tuple[str, date, date, tuple[str, ...]]:
    return market.root or "", market.expiry or date.min, market.quote_date or date.min, market.series


def _no_options(sheet: Sheet) -> InputError:
    message = f"{sheet.source}: the option chain holds no options"
    if sheet.first_skipped:
        reasons = "; ".join(f"{reason} ({place})" for reason, place in sheet.first_skipped.items())
        message += f". Skipped: {reasons}"
    return Unclear(message)


def _aligned_sheet(grid: Grid, header_row: int, choices: Choices) -> Sheet:
    """Where the header may lack its first cell, the reading that makes more sense wins."""
    sheet = _sheet(grid, header_row, choices)
    below = grid.rows[header_row + 1 :]
    most_rows_are_longer = sum(len(row) > len(sheet.written_header) for row in below) > len(below) / 2
    if not most_rows_are_longer and not _first_column_is_only_a_header(sheet):
        return sheet
    # Reading a sheet leaves notes and counts on it, so each trial has its own.
    as_written = _soundness(_sheet(grid, header_row, choices))
    shifted = _soundness(_sheet(grid, header_row, choices, shift=1))
    if shifted > max(as_written, 0):
        sheet = _sheet(grid, header_row, choices, shift=1)
        sheet.notes.append("The header lacks its first cell, and is read one column to the right.")
    return sheet


def _sheet(grid: Grid, header_row: int, choices: Choices, shift: int = 0) -> Sheet:
    sheet = Sheet(grid, header_row, choices, shift)
    lay_out(sheet, choices.layout or vendor_of(tuple(sheet.header)), SIDED_FIELDS, "a chain")
    return sheet


def _first_column_is_only_a_header(sheet: Sheet) -> bool:
    return bool(sheet.header[0]) and not any(map(trim, sheet.columns[0]))


def _soundness(sheet: Sheet) -> int:
    try:
        quotes, _ = read_quotes(sheet)
    except InputError:
        return 0
    markets = by_market(quotes)
    return sum(Survey(_standing_quotes(sheet, of_one)).soundness() for of_one in markets.values())


def _has_old_root(quote: Quote) -> bool:
    day = quote.market.quote_date or quote.market.expiry
    return day is not None and day < _NEW_SYMBOLS


def _without_old_roots(sheet: Sheet, quotes: list[Quote]) -> list[Quote]:
    """Put the ticker in place of each root that marked only a range of strikes."""
    old = list(filter(_has_old_root, quotes))
    roots = {quote.market.root for quote in old}
    tickers = {quote.ticker for quote in old}
    if len(roots) < 2 or roots == tickers:
        return quotes
    why = "Before February 2010 a root marked only a range of strikes"
    if tickers == {None} or len(tickers) > len(roots):
        sheet.notes.append(f"{why}. To join the roots, name the ticker's column with --column underlying=HEADER.")
        return quotes
    sheet.notes.append(f"{why}, so the ticker and the expiry make each market.")
    return [_under_its_ticker(quote) for quote in quotes]


def _under_its_ticker(quote: Quote) -> Quote:
    if not quote.ticker or not _has_old_root(quote):
        return quote
    _, expiry, quote_date, series = quote.market
    return quote._replace(market=Market(quote.ticker, expiry, quote_date, series))


def _standing_quotes(sheet: Sheet, quotes: list[Quote]) -> list[Quote]:
    """The quotes of a market, without those that another row repeats, replaces or covers."""
    if len({(quote.kind, quote.strike) for quote in quotes}) == len(quotes):
        return quotes
    standing: list[Quote] = []
    for rivals in by_option(quotes).values():
        if len(rivals) > 1:
            rivals = _standing_for_one_option(sheet, rivals)
        standing += rivals
    return standing


def _standing_for_one_option(sheet: Sheet, quotes: list[Quote]) -> list[Quote]:
    latest = max(quote.time for quote in quotes)
    venues = [quote.symbol and quote.symbol.venue for quote in quotes]
    has_composite = not all(venues)
    distinct = {}
    for quote, venue in zip(quotes, venues):
        prices = (quote.bid, quote.ask, quote.bid_size, quote.ask_size)
        if has_composite and venue:
            sheet.skip("one exchange's quote, which the composite quote covers", quote.line)
        elif quote.time < latest:
            sheet.skip("a quote replaced later that day", quote.line)
        elif prices in distinct:
            sheet.skip("a repeat of an earlier row", quote.line)
        else:
            distinct[prices] = quote
    return list(distinct.values())


def _nonsense_warnings(sheet: Sheet, markets: Chain) -> dict[Market, str]:
    """A note for each market whose quotes make no sense. One may be stale throughout; many show a misread file."""
    faults = {}
    for market, quotes in markets.items():
        fault = Survey(quotes).fault()
        if fault:
            name = " ".join(str(part) for part in (market.root, market.expiry) if part)
            faults[market] = f"in {name or 'the chain'}, {fault}"
    warnings = {market: f"Do not rely on this market's profit: {fault}." for market, fault in faults.items()}
    if len(faults) > len(markets) / 10:
        first_fault, *_ = faults.values()
        refuse_unless_trusted(
            sheet, f"the quotes make no sense in {len(faults)} of {len(markets)} markets: {first_fault}"
        )
    else:
        sheet.notes += warnings.values()
    return warnings
