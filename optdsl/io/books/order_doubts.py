"""Warnings of what may change the meaning of an order sheet's rows, and is not used."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from optdsl.io.books.order_columns import Columns, candidates, has_remainder
from optdsl.io.books.order_words import TOTALS
from optdsl.io.books.spare_columns import FILLED, MONEY_SIGNS, PERIOD, holds_amounts, spare, varying
from optdsl.io.tables.cells import trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.headers import key, words
from optdsl.io.tables.sheets import Sheet
from optdsl.market.book import Book
from optdsl.market.instruments import Asset

_PLACE = re.compile(r"zone|^zona|area|node|^bus$|location|region|^market$|venue|exchange|currency|^ccy|^unit$|^uom$")
_DAY = re.compile(r"date|datum|fecha|day")
_NAME = re.compile(r"symbol|ticker|isin|cusip")
_TRIGGER = re.compile(
    r"stop|trigger|^aux|block|linked|parent|minq|minimum|minacc|^oco|validuntil|goodtill|expiretime|execinst"
)
_CANCELS = re.compile(r"cancel|delete|withdraw|origclord|amend")
_ENERGY = re.compile(r"([kmg])wh?(?![a-z])", re.I)
_NOTHING = ("0", "00", "000", "false", "no", "n")
_FEWEST_STEPS = 3


def doubts(sheet: Sheet, columns: Columns) -> Iterator[str]:
    unused = spare(sheet, columns)
    yield from _markets_that_meet(sheet, columns, unused)
    yield from _other_meanings(sheet, columns, unused)
    yield from _mixed_units(sheet, columns)
    for line, row in zip(sheet.lines, sheet.rows):
        first = next(filter(trim, row))
        if not TOTALS.isdisjoint(words(first)):
            yield f"The row {first!r:.60} on {sheet.grid.unit} {line} is read as an order, though it may be a total."
            return


def meeting_whatever(sheet: Sheet, column: int) -> str:
    return (
        f"Orders meet whatever their {sheet.name_of(column)}. To give each value a market of its own, give "
        "--column period=HEADER."
    )


def _markets_that_meet(sheet: Sheet, columns: Columns, unused: list[int]) -> Iterator[str]:
    parting = {*varying(sheet, unused, PERIOD), *varying(sheet, unused, _PLACE)}
    for column in varying(sheet, unused, _DAY):
        if len({readings(cell).get("dmy") for cell in sheet.sample(column)} - {None}) > 1:
            parting.add(column)
    for column in sorted(parting):
        if not _is_told_by_the_instrument(sheet, columns, column):
            yield meeting_whatever(sheet, column)

    if "instrument" in columns and "instrument" not in sheet.named:
        spelt_so = {column for column, field in candidates(sheet.written_header) if field == "instrument"}
        for column in sorted(spelt_so.intersection(unused).union(varying(sheet, unused, _NAME))):
            if not _is_told_by_the_instrument(sheet, columns, column):
                yield (
                    f"The instrument is read from {sheet.name_of(columns['instrument'])}, so orders meet whatever "
                    f"their {sheet.name_of(column)}. --column instrument=HEADER chooses."
                )


def _is_told_by_the_instrument(sheet: Sheet, columns: Columns, column: int) -> bool:
    """Whether the instrument already tells this column's value, as H12 does the hour."""
    fields = ("instrument", "period", "expiry", "underlying", "strike", "type")
    instruments = list(zip(*(sheet.columns[columns[field]] for field in fields if field in columns)))
    return bool(instruments) and len(set(zip(instruments, sheet.columns[column]))) == len(set(instruments))


def _other_meanings(sheet: Sheet, columns: Columns, unused: list[int]) -> Iterator[str]:
    for column in unused:
        name = key(sheet.header[column])
        cells = list(map(key, sheet.sample(column)))
        if all(cell in _NOTHING for cell in cells):
            continue
        if FILLED.search(name) and holds_amounts(sheet, column) and not has_remainder(sheet, columns):
            yield f"Each order is read at its whole size, though {sheet.name_of(column)} is not 0."
        elif _TRIGGER.search(name):
            yield f"The column {sheet.name_of(column)} may set a condition, and is not used for that."
        elif "status" not in columns and (_CANCELS.search(name) or any(map(_CANCELS.match, cells))):
            yield f"Every row is read as an open order, though {sheet.name_of(column)} may cancel or change some."


def _mixed_units(sheet: Sheet, columns: Columns) -> Iterator[str]:
    limit = columns["limit"]
    signs = set(MONEY_SIGNS).intersection("".join(map(trim, set(sheet.columns[limit]))))
    if len(signs) > 1:
        yield f"The prices are in {' and '.join(sorted(signs))}, and are read as if in one currency."

    if "quantity" not in columns or sheet.layout.scales:
        return
    quantity = columns["quantity"]
    units = [_ENERGY.search(sheet.header[column]) for column in (quantity, limit)]
    if len({unit[1].lower() for unit in units if unit}) > 1:
        yield (
            f"The columns {sheet.name_of(quantity)}, {sheet.name_of(limit)} are in different units, so sums of money "
            "are not in the price's. A layout's `scales` can convert one."
        )


def has_several_expiries(expiries: list[tuple[Asset, str]]) -> bool:
    """Whether any asset comes with more than one."""
    dated = {(asset, expiry) for asset, expiry in expiries if expiry}
    return len(dated) > len({asset for asset, _ in dated})


def may_be_cumulative(ladder: Book) -> bool:
    """Whether a ladder looks like a textbook's schedule: demand only falls and supply only rises, at shared prices."""
    sizes: dict[str, dict[float, float]] = defaultdict(dict)
    for order in ladder.orders.values():
        if order.limit is not None and order.quantity is not None:
            sizes[order.side][float(order.limit)] = float(order.quantity)
    shared = sorted(sizes["buy"].keys() & sizes["sell"].keys())
    demand = [sizes["buy"][price] for price in shared]
    supply = [sizes["sell"][price] for price in shared]
    return len(shared) >= _FEWEST_STEPS and demand == sorted(demand, reverse=True) and supply == sorted(supply)
