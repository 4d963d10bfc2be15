"""Reading any input, recognised by its content."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Unpack

from optdsl.io import archives, recognition
from optdsl.io.books.markets import markets_of
from optdsl.io.books.order_sheets import read_orders
from optdsl.io.chains.json_tables import find_table
from optdsl.io.chains.markets import read_chain
from optdsl.io.drafts import with_draft, with_draft_of_document
from optdsl.io.paths import table_at_path, vendors_table
from optdsl.io.tables import grids, spreadsheets
from optdsl.io.tables.choices import Choices, Days, GivenChoices, Names
from optdsl.io.tables.grids import Grid, Row
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import LayoutSource, Unclear
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book
from optdsl.market.markets import Markets
from optdsl.mechanisms.batch.protocols.batches import read_batch
from optdsl.util.collector import collector_paused
from optdsl.util.documents import is_json, parse_json, parse_yaml, texts
from optdsl.util.errors import InputError
from optdsl.util.output import Json
from optdsl.util.text_encoding import Decoded, decode, read_bytes

_YAML_KEY = re.compile(r"""^[ \t{"'-]*(?:orders|instruments|mechanism|side|bid)["']? *:""", re.I | re.M)
_JSON_LINES = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")
_MARKUP = re.compile(r"\s*<(?:!doctype|html|\?xml|table)", re.I)
_FRAME_METHODS = ("itertuples", "to_dicts", "to_pylist")
"""A table from pandas, polars or Arrow has one of these."""
_SHOWN_MARKETS = 6
_SHOWN_KEYS = 12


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
    layout: LayoutSource = None,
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
        layout: A layout file that describes a chain or an order sheet, or a mapping with its content.

    Returns:
        A book for each market, with the count of the rows that were skipped, and why.

    Raises:
        InputError: It cannot be read, or leaves something open. The message names the file, the row and the cause.

    Example:
        ```python
        books = od.read("chain.csv", underlying="SPX")
        ```
    """
    arguments = dict(locals())  # this comes first, while the arguments are the only local names
    del arguments["source"]
    choices = Choices(**arguments)
    with collector_paused(), suppress(MemoryError):
        return _read_source(source, choices)
    name = source if isinstance(source, str | os.PathLike) else "the input"
    raise InputError(f"{name}: there is not enough memory to read it. Split it")


def read_book(source: object, **choices: Unpack[GivenChoices]) -> Book:
    """The one market in a file.

    Args:
        source: As for `read`.
        **choices: Those of `read`.

    Returns:
        The book.

    Raises:
        InputError: It cannot be read, or has several markets.

    Example:
        ```python
        book = od.read_book("chain.csv", underlying="SPX", expiry="2030-01-18")
        ```
    """
    markets = read(source, **choices)
    book = markets[0]
    if len(markets) > 1:
        titles = [market.title for market in markets.books[:_SHOWN_MARKETS]]
        if len(markets) > _SHOWN_MARKETS:
            titles.append("...")
        raise InputError(
            f"{book.origin.file or 'the input'} holds {len(markets)} markets ({', '.join(titles)}), not one. "
            "Choose one by underlying and expiry, or use read() for all of them"
        )
    notes = tuple(dict.fromkeys((*book.origin.notes, *markets.notes)))
    skipped = {**book.origin.skipped, **markets.skipped}
    book.origin = replace(book.origin, skipped=skipped, notes=notes)
    return book


def _read_source(source: object, choices: Choices) -> Markets:
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fspath(source), choices)
    if isinstance(source, Mapping):
        return _read_document(source, "the mapping", None, choices)
    if any(hasattr(source, method) for method in _FRAME_METHODS):
        return _read_table([grids.from_frame(source, "the DataFrame")], None, choices)
    is_open_file = hasattr(source, "read")
    if isinstance(source, Iterable) and not isinstance(source, bytes | Markets) and not is_open_file:
        return _read_document(list(source), "the rows", None, choices)
    raise InputError(f"cannot read a {type(source).__name__}: give a path, a DataFrame, rows or a mapping")


def _read_file(path: str, choices: Choices) -> Markets:
    data, name = archives.unpack(read_bytes(path), Path(path).name, path)
    if spreadsheets.is_workbook(data):
        sheets = spreadsheets.sheets(data, path, choices.sheet)
        return _read_table([replace(grid, name=f"{name} {grid.name}") for grid in sheets], path, choices)
    if choices.sheet is not None:
        raise InputError(f"{path}: this is not a spreadsheet, so it has no sheet {choices.sheet!r}")
    if archives.is_parquet(data):
        return _read_document(archives.parquet_rows(data, path), path, path, choices)
    return _read_text(decode(data, path, choices.encoding), path, name, choices)


def _read_text(decoded: Decoded, path: str, name: str, choices: Choices) -> Markets:
    text = decoded.text
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    if _MARKUP.match(text):
        raise InputError(f"{path}: this is a web page or XML. Save the data as CSV, JSON or xlsx")
    if is_json(text):
        document = _parse_json_or_lines(text, path)
    elif _is_yaml(text, name, choices):
        document = parse_yaml(text, path, blank="")
    else:
        grid = grids.from_text(text, path, lambda row: recognition.score(row, choices.mapped))
        return _read_table([replace(grid, name=name, vouch=decoded.vouch)], path, choices)
    encoding_notes = decoded.vouch(texts(document))
    markets = _read_document(document, path, path, choices)
    return replace(markets, notes=[*encoding_notes, *markets.notes])


def _parse_json_or_lines(text: str, path: str) -> Json:
    if not _JSON_LINES.match(text):
        return parse_json(text, path)
    lines = enumerate(text.split("\n"), 1)
    return [parse_json(line, f"{path}, record {number}") for number, line in lines if line.strip()]


def _is_yaml(text: str, name: str, choices: Choices) -> bool:
    """Whether its name or a key suggests YAML, and no line but a comment or an item is the header of a table."""
    named_as_document = name.lower().endswith((".yaml", ".yml", ".json"))
    if not named_as_document and not _YAML_KEY.search(text[: grids.HEAD_LENGTH]):
        return False
    for _, row in grids.first_rows(text):
        is_comment_or_item = str(row[0]).lstrip().startswith(("#", "- "))
        if not is_comment_or_item and recognition.kind_of(row, choices.mapped):
            return False
    return True


def _read_document(document: object, source: str, file: str | None, choices: Choices) -> Markets:
    """`source` is what a message calls the input, and `file` is its path if it has one."""
    layout = choices.layout
    name = Path(file or "").name
    if layout and layout.rows is not None:
        return _read_table([replace(table_at_path(document, layout, source), name=name)], file, choices)
    if isinstance(document, Mapping):
        book = _book_in(document, source, choices)
        if book is not None:
            return markets_of(book, source, file, choices)
    grid = vendors_table(document, source) or find_table(document, source, choices.mapped)
    if grid is None:
        error = InputError(
            f"{source}: this is not a book, a token batch or an option chain. A book has 'instruments' and 'orders', "
            f"and a chain has options with a strike, a bid and an ask; {_describe_keys(document)}"
        )
        raise with_draft_of_document(error, document)
    return _read_table([replace(grid, name=name)], file, choices)


def _book_in(document: Mapping[str, object], source: str, choices: Choices) -> Book | None:
    """The token batch or the book that a document is, if its keys are those of either."""
    keys = {key(name) for name in document if isinstance(name, str)}
    if keys >= {"tokens", "orders"}:
        batch = read_batch(document, source)
        if choices.reference is not None:
            batch = batch.copy(reference=choices.reference)
        batch.mechanism = choices.mechanism or batch.mechanism
        return batch
    if keys & {"orders", "instruments", "mechanism"}:
        from optdsl.io.books.reader import parse_book  # slow: it builds pydantic's models

        if choices.mapped:
            raise InputError(f"{source}: this is a book, which has no columns to name")
        return parse_book(document, source, choices)
    return None


def _describe_keys(document: object) -> str:
    if not isinstance(document, Mapping) or not any(isinstance(name, str) for name in document):
        return "it has no keys"
    names = [f"{name!r:.40}" for name in list(document)[:_SHOWN_KEYS]]
    return f"its keys are {', '.join(names)}"


def _read_table(candidates: list[Grid], file: str | None, choices: Choices) -> Markets:
    """The markets in the one grid, of a workbook's several, that holds quotes or orders."""
    tables = []
    for candidate in candidates:
        grid = recognition.with_header(candidate, choices)
        header = recognition.find_header(grid, choices.mapped)
        if header:
            tables.append((grid, header))
    if not tables:
        fullest = max(candidates, key=lambda grid: len(grid.rows), default=Grid(file or "", [], []))
        with _offering_a_layout(recognition.likeliest_header(fullest, choices.mapped), choices):
            raise recognition.unrecognised(fullest, choices.mapped)
    if len(tables) > 1:
        names = ", ".join(grid.source.removeprefix(f"{file}, sheet ") for grid, _ in tables)
        raise InputError(f"{file}: several sheets hold quotes or orders: {names}. Choose one with --sheet")

    grid, header = tables[0]
    with _offering_a_layout(grid.rows[header.row], choices):
        if header.kind == "chain":
            return read_chain(grid, header.row, choices, file)
        book = read_orders(Sheet(grid, header.row, choices))
    return markets_of(book, grid.source, file, choices)


@contextmanager
def _offering_a_layout(header: Row, choices: Choices) -> Iterator[None]:
    try:
        yield
    except Unclear as error:
        if choices.layout:
            raise InputError(str(error)) from None
        raise with_draft(error, header, choices.mapped) from None
