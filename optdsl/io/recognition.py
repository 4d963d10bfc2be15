"""Telling an option chain from an order sheet, by finding the header.

Throughout, `mapped` has the headers that the user names for each field.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import Literal, NamedTuple

from optdsl.io.books import order_columns
from optdsl.io.books.order_words import SIDES
from optdsl.io.chains import headings
from optdsl.io.chains.symbols import parse_symbol
from optdsl.io.tables.cells import is_number, trim
from optdsl.io.tables.choices import Choices
from optdsl.io.tables.grids import HEADER_ROWS, Grid, Row
from optdsl.io.tables.headers import Mapped, describe_columns, key, named_fields
from optdsl.io.tables.layouts import Unclear
from optdsl.util.errors import InputError

Kind = Literal["chain", "orders"]
_FEWEST_COLUMNS = 3
_FIELD_SCORE = 1000
_AMOUNTS = ("limit", "quantity", "strike", "bid", "ask", "size")


class Header(NamedTuple):
    row: int
    kind: Kind


def kind_of(row: Row, mapped: Mapped) -> Kind | None:
    """What the table is if this row is its header."""
    if len(list(filter(trim, row))) < _FEWEST_COLUMNS:
        return None
    chain_fields = headings.fields_in(row, mapped)
    order_fields = order_columns.fields_in(row, mapped)
    # A title such as `Last,100,Bid,99,Ask,101` has values among its words.
    title_fields = {*mapped, "bid", "ask", "sizes", "quantity"}
    if any(map(is_number, row)) and (chain_fields | order_fields) <= title_fields and not _has_tags(row, mapped):
        return None

    may_be_chain = not headings.missing(chain_fields)
    may_be_orders = not order_columns.missing(order_fields)
    if {"sell_limit", "sell_quantity"} <= order_fields and "side" not in order_fields and "limit" not in mapped:
        # With any other column, a bid and an ask to a row may be the quotes of one option to a row.
        may_be_orders &= all(order_columns.fields_in([cell], {}) or key(cell) in ("", "level") for cell in row)
    # A chain may have a `side` and a `price`, and an order sheet a `bid` and an `ask`, but no chain has a limit.
    if may_be_orders and (not may_be_chain or _has_limit(row, mapped)):
        return "orders"
    if may_be_chain:
        return "chain"
    return None


def _has_tags(row: Row, mapped: Mapped) -> bool:
    """Whether the user names a header that is a number, as FIX's tags are, and too large to be a column's."""
    cells = set(map(trim, row))
    return any(name in cells and name.isdecimal() and int(name) > len(row) for name in chain(*mapped.values()))


def _has_limit(row: Row, mapped: Mapped) -> bool:
    return "limit" in mapped or any(key(cell).startswith("limit") for cell in row)


def score(row: Row, mapped: Mapped) -> float:
    """How much a row looks like a header: first by its known fields, and then by its length."""
    known = max(len(headings.fields_in(row, mapped)), len(order_columns.fields_in(row, mapped)))
    if known >= _FEWEST_COLUMNS and kind_of(row, mapped):
        return math.inf
    return _FIELD_SCORE * known + min(len(row), _FIELD_SCORE - 1)


def find_header(grid: Grid, mapped: Mapped) -> Header | None:
    rows = grid.rows[:HEADER_ROWS]
    for index, row in enumerate(rows):
        kind = kind_of(row, mapped)
        if kind and not _is_title_or_data(row, rows[index + 1 : index + 2], mapped):
            return Header(index, kind)

    # Symbols and sides need no header to be known.
    for index, (row, below) in enumerate(pairwise(rows)):
        chain_fields = headings.fields_in(row, mapped)
        if {"bid", "ask"} <= chain_fields and any(map(parse_symbol, below)):
            return Header(index, "chain")
        if headings.has_either_quote(row) and ("strike" in chain_fields or any(map(parse_symbol, below))):
            return Header(index, "chain")
        if "limit" in order_columns.fields_in(row, mapped) and any(key(cell) in SIDES for cell in below):
            return Header(index, "orders")
    return None


def _numbered_amounts(mapped: Mapped) -> list[int]:
    """The places of the prices and sizes that the user names by number."""
    places = []
    for field, headers in mapped.items():
        if field.endswith(_AMOUNTS) and headers and headers[0].isdecimal():
            places.append(int(headers[0]) - 1)
    return places


def _has_amounts(row: Row, places: list[int]) -> bool:
    return any(is_number(row[place]) for place in places if 0 <= place < len(row))


def _is_title_or_data(row: Row, below: Sequence[Row], mapped: Mapped) -> bool:
    """Any row has a column of a given number. The header is the last above the amounts."""
    places = _numbered_amounts(mapped)
    if not places:
        return False
    return _has_amounts(row, places) or any(
        not _has_amounts(other, places) and kind_of(other, mapped) for other in below
    )


def with_header(grid: Grid, choices: Choices) -> Grid:
    """A table that starts with its data gets a header: the layout's, or the columns' numbers."""
    names = choices.layout and choices.layout.header
    if isinstance(names, list) and grid.rows and list(grid.rows[0][: len(names)]) != names:
        width = max(map(len, grid.rows[:HEADER_ROWS]))
        header = [*names, *[""] * (width - len(names))]
    elif grid.rows and all(_has_amounts(row, _numbered_amounts(choices.mapped)) for row in grid.rows[:3]):
        header = [f"column {number}" for number, _ in enumerate(grid.rows[0], 1)]
    else:
        return grid
    return replace(grid, rows=[header, *grid.rows], lines=[0, *grid.lines])


def likeliest_header(grid: Grid, mapped: Mapped) -> Row:
    return max(grid.rows[:HEADER_ROWS], key=lambda row: score(row, mapped), default=())


def unrecognised(grid: Grid, mapped: Mapped) -> InputError:
    """Say what the row most like a header lacks."""
    row = likeliest_header(grid, mapped)
    if not any(map(trim, row)):
        return InputError(f"{grid.source}: it is empty")

    chain_lacks = headings.missing(headings.fields_in(row, mapped))
    orders_lack = order_columns.missing(order_columns.fields_in(row, mapped))
    absent = sorted(mapped.keys() - named_fields(row, mapped))
    if absent:
        return InputError(f"{grid.source}: there is no column {mapped[absent[0]][0]!r}; {describe_columns(row)}")
    return Unclear(
        f"{grid.source}: this is not a book, a token batch, an option chain or an order sheet. As a chain it lacks "
        f"{', '.join(chain_lacks) or 'columns'}; as an order sheet it lacks {', '.join(orders_lack) or 'columns'}; "
        f"{describe_columns(row)}. Name columns with --column FIELD=HEADER"
    )
