"""Telling an option chain from an order sheet, by finding the header.

Throughout, `mapped` has the header that the user names for each field.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Literal, NamedTuple

from optdsl.io.books import order_columns
from optdsl.io.chains import headings
from optdsl.io.chains.symbols import parse_symbol
from optdsl.io.tables.cells import is_number, trim
from optdsl.io.tables.grids import HEADER_ROWS, Grid, Row
from optdsl.io.tables.headers import describe_columns, key
from optdsl.util.errors import InputError

Kind = Literal["chain", "orders"]
_FEWEST_COLUMNS = 3
_FIELD_SCORE = 1000


class Header(NamedTuple):
    row: int
    kind: Kind


def kind_of(row: Row, mapped: Mapping[str, str]) -> Kind | None:
    """What the table is if this row is its header."""
    if len(list(filter(trim, row))) < _FEWEST_COLUMNS:
        return None
    chain_fields = headings.fields_in(row, mapped)
    order_fields = order_columns.fields_in(row, mapped)
    # A title such as `Last,100,Bid,99,Ask,101` has values among its words.
    title_fields = {*mapped, "bid", "ask", "sizes", "quantity"}
    if any(map(is_number, row)) and (chain_fields | order_fields) <= title_fields:
        return None

    may_be_chain = not headings.missing(chain_fields)
    may_be_orders = not order_columns.missing(order_fields)
    # A chain may have a `side` and a `price`, and an order sheet a `bid` and an `ask`, but no chain has a limit.
    if may_be_orders and (not may_be_chain or _has_limit(row, mapped)):
        return "orders"
    if may_be_chain:
        return "chain"
    return None


def _has_limit(row: Row, mapped: Mapping[str, str]) -> bool:
    return "limit" in mapped or any(key(cell).startswith("limit") for cell in row)


def score(row: Row, mapped: Mapping[str, str]) -> float:
    """How much a row looks like a header: first by its known fields, and then by its length."""
    known = max(len(headings.fields_in(row, mapped)), len(order_columns.fields_in(row, mapped)))
    if known >= _FEWEST_COLUMNS and kind_of(row, mapped):
        return math.inf
    return _FIELD_SCORE * known + min(len(row), _FIELD_SCORE - 1)


def find_header(grid: Grid, mapped: Mapping[str, str]) -> Header | None:
    rows = grid.rows[:HEADER_ROWS]
    for index, row in enumerate(rows):
        kind = kind_of(row, mapped)
        if kind:
            return Header(index, kind)
    # Symbols need no header to be known.
    for index, (row, below) in enumerate(pairwise(rows)):
        if {"bid", "ask"} <= headings.fields_in(row, mapped) and any(map(parse_symbol, below)):
            return Header(index, "chain")
    return None


def unrecognised(grid: Grid, mapped: Mapping[str, str]) -> InputError:
    """Say what the row most like a header lacks."""
    row = max(grid.rows[:HEADER_ROWS], key=lambda row: score(row, mapped), default=())
    if not any(map(trim, row)):
        return InputError(f"{grid.source}: it is empty")
    chain_lacks = headings.missing(headings.fields_in(row, mapped))
    orders_lack = order_columns.missing(order_columns.fields_in(row, mapped))
    for field, header in mapped.items():
        if field in chain_lacks or field in orders_lack:
            return InputError(f"{grid.source}: there is no column {header!r}; {describe_columns(row)}")
    return InputError(
        f"{grid.source}: this is not a book, a token batch, an option chain or an order sheet. As a chain it lacks "
        f"{', '.join(chain_lacks) or 'columns'}; as an order sheet it lacks {', '.join(orders_lack) or 'columns'}; "
        f"{describe_columns(row)}. Name columns with --column FIELD=HEADER"
    )
