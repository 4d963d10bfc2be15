"""Reading any input, recognised by its content."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Unpack

from optdsl.io import archives as packing
from optdsl.io import recognition
from optdsl.io.books.order_sheets import read_orders
from optdsl.io.chains.json_tables import find_table
from optdsl.io.chains.markets import read_chain
from optdsl.io.tables import grids, spreadsheets
from optdsl.io.tables.choices import (
    Choices,
    Days,
    GivenChoices,
    Names,
    decimal_mark,
    mechanism_name,
    order_of_dates,
    positive,
    several,
)
from optdsl.io.tables.dates import lone_date
from optdsl.io.tables.grids import Grid
from optdsl.io.tables.sheets import Sheet, key, words
from optdsl.market.book import Book
from optdsl.market.instruments import assets_of
from optdsl.market.markets import Markets, by_expiry, expiries
from optdsl.mechanisms.batch.protocols.batches import read_batch
from optdsl.util.collector import collector_paused
from optdsl.util.documents import is_json, parse_json, parse_yaml, texts
from optdsl.util.errors import InputError, naming
from optdsl.util.output import Json
from optdsl.util.text_encoding import decode, read_bytes

_YAML_KEY = re.compile(r"""^[ \t{"'-]*(?:orders|instruments|mechanism|side|bid)["']? *:""", re.I | re.M)
_JSON_LINES = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")


def read(
    source: object,
    *,
    underlying: Names = None,
    expiry: Days = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    snapshot: str | None = None,
    mechanism: str | None = None,
    reference: str | None = None,
    quote_date: str | date | None = None,
    coin_price: float | None = None,
    strike_scale: float | None = None,
    trust_quotes: bool = False,
) -> Markets:
    """The markets in a book, an option chain, an order sheet or a token batch.

    Args:
        source: A path, a DataFrame, rows or a mapping.
        underlying: Keep only the markets of this underlying, or of these.
        expiry: Keep only the markets of this expiry, or of these.
        columns: For each field, the header of its column.
        encoding: The file's encoding.
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        sheet: The sheet of a workbook.
        snapshot: Which snapshot to take from a chain that has several.
        mechanism: Takes the place of the file's own.
        reference: Takes the place of a batch's own reference asset.
        quote_date: Picks one day of a chain, or supplies it.
        coin_price: Converts premiums that are in coin.
        strike_scale: Divides the strikes.
        trust_quotes: Read a chain even if its quotes make no sense.

    Returns:
        A book for each market, with the count of the rows that were skipped, and why.

    Raises:
        InputError: It cannot be read, or leaves something open. The message names the file, the row and the cause.

    Example:
        ```python
        books = od.read("chain.csv", underlying="SPX")
        ```
    """
    order = order_of_dates(date_order)
    choices = Choices(
        underlyings=tuple(str(name).strip() for name in several(underlying)),
        expiries=tuple(lone_date(grids.to_cell(day), order, "--expiry") for day in several(expiry)),
        columns={"_".join(words(field)): str(header) for field, header in (columns or {}).items()},
        encoding=encoding,
        decimal=decimal_mark(decimal),
        date_order=order,
        sheet=sheet,
        snapshot=None if snapshot is None else str(snapshot),
        mechanism=mechanism_name(mechanism),
        reference=reference,
        quote_date=None if quote_date is None else lone_date(grids.to_cell(quote_date), order, "--quote-date"),
        coin_price=positive(coin_price, "--coin-price"),
        strike_scale=positive(strike_scale, "--strike-scale"),
        trust_quotes=trust_quotes,
    )
    with collector_paused():
        return _source(source, choices)


def _source(source: object, choices: Choices) -> Markets:
    if isinstance(source, str | os.PathLike):
        return _file(os.fspath(source), choices)
    if isinstance(source, Mapping):
        return _document(source, "the mapping", None, choices)
    if any(hasattr(source, method) for method in ("itertuples", "to_dicts", "to_pylist")):
        return _table([grids.from_frame(source, "the DataFrame")], None, choices)
    if isinstance(source, Iterable) and not isinstance(source, bytes | Markets) and not hasattr(source, "read"):
        return _document(list(source), "the rows", None, choices)
    raise InputError(f"cannot read a {type(source).__name__}: give a path, a DataFrame, rows or a mapping")


def read_book(source: object, **choices: Unpack[GivenChoices]) -> Book:
    """The one market in a file.

    Args:
        source: As for `read`.
        **choices: Those of `read`.

    Returns:
        The book.

    Raises:
        InputError: It cannot be read, or has several markets.
    """
    markets = read(source, **choices)
    if len(markets) != 1:
        titles = ", ".join(book.title for book in markets.books[:6]) + (", ..." if len(markets) > 6 else "")
        raise InputError(
            f"{markets[0].origin.file or 'the input'} holds {len(markets)} markets ({titles}), not one. "
            "Choose one by underlying and expiry, or use read() for all of them"
        )
    book = markets[0]
    notes = tuple(dict.fromkeys((*book.origin.notes, *markets.notes)))
    book.origin = replace(book.origin, skipped={**book.origin.skipped, **markets.skipped}, notes=notes)
    return book


def _file(path: str, choices: Choices) -> Markets:
    data, name = packing.unpack(read_bytes(path), Path(path).name, path)
    if spreadsheets.is_workbook(data):
        found = spreadsheets.sheets(data, path, choices.sheet)
        return _table([replace(grid, name=f"{name} {grid.name}") for grid in found], path, choices)
    if choices.sheet is not None:
        raise InputError(f"{path}: this is not a spreadsheet, so it has no sheet {choices.sheet!r}")
    if packing.is_parquet(data):
        return _document(packing.parquet_rows(data, path), path, path, choices)
    decoded = decode(data, path, choices.encoding)
    text = decoded.text
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    if text.lstrip()[:1] == "<" and re.match(r"\s*<(?:!doctype|html|\?xml|table)", text, re.I):
        raise InputError(f"{path}: this is a web page or XML. Save the data as CSV, JSON or xlsx")
    if is_json(text):
        document = _json_lines(text, path) if _JSON_LINES.match(text) else parse_json(text, path)
    elif _is_yaml(text, name, choices):
        document = parse_yaml(text, path, blank="")
    else:
        grid = grids.from_text(text, path, lambda row: recognition.score(row, choices.columns))
        return _table([replace(grid, name=name, vouch=decoded.vouch)], path, choices)
    notes = decoded.vouch(texts(document))
    markets = _document(document, path, path, choices)
    return replace(markets, notes=[*notes, *markets.notes])


def _is_yaml(text: str, name: str, choices: Choices) -> bool:
    if not name.lower().endswith((".yaml", ".yml", ".json")) and not _YAML_KEY.search(text[:200_000]):
        return False
    rows = (row for _, row in grids.first_rows(text) if not str(row[0]).lstrip().startswith(("#", "- ")))
    return not any(recognition.kind_of(row, choices.columns) for row in rows)


def _json_lines(text: str, path: str) -> list[Json]:
    lines = enumerate(text.split("\n"), 1)
    return [parse_json(line, f"{path}, record {n}") for n, line in lines if line.strip()]


def _document(document: object, source: str, file: str | None, choices: Choices) -> Markets:
    mapping = document if isinstance(document, Mapping) else {}
    keys = {key(name) for name in mapping if isinstance(name, str)}
    if keys >= {"tokens", "orders"}:
        batch = read_batch(mapping, source)
        if choices.reference is not None:
            batch = batch.copy(reference=choices.reference)
        batch.mechanism = choices.mechanism or batch.mechanism
        return _markets(batch, source, file, choices)
    if keys & {"orders", "instruments", "mechanism"}:
        from optdsl.io.books.reader import parse_book  # slow: it builds pydantic's models

        if choices.columns:
            raise InputError(f"{source}: this is a book, which has no columns to name")
        return _markets(parse_book(mapping, source, choices), source, file, choices)
    grid = find_table(document, source, choices.columns)
    if grid is None:
        has = f"its keys are {', '.join(f'{name!r:.40}' for name in list(mapping)[:12])}" if keys else "it has no keys"
        raise InputError(
            f"{source}: this is not a book, a token batch or an option chain. A book has 'instruments' and 'orders', "
            f"and a chain has options with a strike, a bid and an ask; {has}"
        )
    return _table([replace(grid, name=Path(file or "").name)], file, choices)


def _table(found: list[Grid], file: str | None, choices: Choices) -> Markets:
    tables = [(grid, header) for grid in found if (header := recognition.find_header(grid, choices.columns))]
    if not tables:
        fullest = max(found, key=lambda grid: len(grid.rows), default=Grid(file or "", [], []))
        raise recognition.unrecognised(fullest, choices.columns)
    if len(tables) > 1:
        names = ", ".join(grid.source.removeprefix(f"{file}, sheet ") for grid, _ in tables)
        raise InputError(f"{file}: several sheets hold quotes or orders: {names}. Choose one with --sheet")
    ((grid, (at, kind)),) = tables
    if kind == "chain":
        return read_chain(grid, at, choices, file)
    return _markets(read_orders(Sheet(grid, at, choices)), grid.source, file, choices)


def _markets(book: Book, source: str, file: str | None, choices: Choices) -> Markets:
    """A book as its independent markets. Orders are never filtered out of a market, as that would change it."""
    if choices.coin_price or choices.strike_scale:
        raise InputError(f"{source}: --coin-price and --strike-scale are for option chains, and this is not one")
    if choices.quote_date:
        book = book.copy(quote_date=choices.quote_date)
    book.origin = replace(book.origin, file=file)
    with naming(source):
        books = by_expiry(book) if book.mechanism == "options" else [book]
    if choices.underlyings:
        parts = (part for listed in book.listings.values() for part, _ in listed.instrument.elements())
        assets = {asset for part in parts for asset in assets_of(part)}
        if {asset.upper() for asset in assets} != {name.upper() for name in choices.underlyings}:
            on = ", ".join(sorted(assets)[:20])
            raise InputError(f"{source}: --underlying picks markets from a chain, but this is one book, on {on}")
    skipped = dict(book.origin.skipped)
    if choices.expiries:
        days = [
            {d for listed in part.listings.values() for d in expiries(listed.instrument.as_legs())} for part in books
        ]
        absent = sorted(set(choices.expiries).difference(*days))
        if absent:
            raise InputError(f"{source}: nothing expires on {absent[0]}")
        books = [part for part, own in zip(books, days) if own & set(choices.expiries)]
        left_out = len(book.orders) - sum(len(part.orders) for part in books)
        if left_out:
            skipped["orders with another expiry"] = left_out
    return Markets(books, skipped, book.origin.notes)
