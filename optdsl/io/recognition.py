"""Telling an option chain from an order sheet, by finding the header."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Literal

from optdsl.io.books import order_columns
from optdsl.io.chains import columns as chain_columns
from optdsl.io.chains.symbols import parse_symbol
from optdsl.io.tables.cells import is_number, trim
from optdsl.io.tables.grids import HEADER_ROWS, Grid, Row
from optdsl.io.tables.sheets import key, listing
from optdsl.util.errors import InputError

Kind = Literal["chain", "orders"]


def kind_of(row: Row, mapped: Mapping[str, str]) -> Kind | None:
    """What the table is if this row is its header."""
    if sum(1 for cell in row if trim(cell)) < 3:
        return None
    chain = chain_columns.fields_in(row, mapped)
    orders = order_columns.fields_in(row, mapped)
    # A title such as `Last,100,Bid,99,Ask,101` has values among its words.
    if any(map(is_number, row)) and (chain | orders) <= {*mapped, "bid", "ask", "sizes", "quantity"}:
        return None
    # A chain may have a `side` and a `price`, and an order sheet a `bid` and an `ask`, but no chain has a limit.
    has_limit = "limit" in mapped or any(key(cell).startswith("limit") for cell in row)
    if not order_columns.missing(orders) and (has_limit or chain_columns.missing(chain)):
        return "orders"
    if chain_columns.missing(chain):
        return None
    return "chain"


def score(row: Row, mapped: Mapping[str, str]) -> float:
    """How much a row looks like a header."""
    known = max(len(chain_columns.fields_in(row, mapped)), len(order_columns.fields_in(row, mapped)))
    if known > 2 and kind_of(row, mapped):
        return math.inf
    return 1000 * known + min(len(row), 999)


def find_header(grid: Grid, mapped: Mapping[str, str]) -> tuple[int, Kind] | None:
    rows = grid.rows[:HEADER_ROWS]
    for n, row in enumerate(rows):
        kind = kind_of(row, mapped)
        if kind:
            return n, kind
    # Symbols need no header to be known.
    for n, (row, below) in enumerate(pairwise(rows)):
        if {"bid", "ask"} <= chain_columns.fields_in(row, mapped) and any(map(parse_symbol, below)):
            return n, "chain"
    return None


def unrecognised(grid: Grid, mapped: Mapping[str, str]) -> InputError:
    """Say what the row most like a header lacks."""
    row = max(grid.rows[:HEADER_ROWS], key=lambda row: score(row, mapped), default=())
    if not any(map(trim, row)):
        return InputError(f"{grid.source}: it is empty")
    chain = chain_columns.missing(chain_columns.fields_in(row, mapped))
    orders = order_columns.missing(order_columns.fields_in(row, mapped))
    for field, header in mapped.items():
        if field in (*chain, *orders):
            return InputError(f"{grid.source}: there is no column {header!r}; {listing(row)}")
    return InputError(
        f"{grid.source}: this is not a book, a token batch, an option chain or an order sheet. As a chain it lacks "
        f"{', '.join(chain) or 'columns'}; as an order sheet it lacks {', '.join(orders) or 'columns'}; "
        f"{listing(row)}. Name columns with --column FIELD=HEADER"
    )
