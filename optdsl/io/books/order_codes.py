"""Columns of codes, which mean something only as a whole, and of words that no order can honour."""

from __future__ import annotations

from collections.abc import Mapping

from optdsl.io.books.order_cells import ORDER_TYPES
from optdsl.io.books.order_columns import Columns, has_remainder
from optdsl.io.books.order_words import (
    AT_MARKET,
    FIX_DURATIONS,
    FIX_ORDER_TYPES,
    FIX_STATUSES,
    SIDE_CODES,
    SIDES,
    STATUSES,
)
from optdsl.io.tables.cells import is_blank, is_number, number, trim
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import Unclear
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError
from optdsl.util.tables import some

_FIX_CODES = {
    "order_type": ("ordtype", FIX_ORDER_TYPES),
    "duration": ("timeinforce", FIX_DURATIONS),
    "status": ("ordstatus", FIX_STATUSES),
}
"""A digit has FIX's meaning only under FIX's own name for the field."""


def decoded(sheet: Sheet, columns: Mapping[str, Row], places: Columns) -> dict[str, Row]:
    """The columns whose codes were put into words. The sheet gets a warning for each word that is not honoured."""
    words = {}
    if "side" in columns:
        words["side"] = _sides(sheet, columns["side"])
    for field, (header, codes) in _FIX_CODES.items():
        if field in columns and key(sheet.header[places[field]]) == header:
            words[field] = [codes.get(trim(cell).lower(), cell) for cell in columns[field]]

    columns = {**columns, **words}
    _warn_of_order_types(sheet, columns)
    if "status" in columns:
        _warn_of_statuses(sheet, columns["status"], has_remainder(sheet, places))
        _refuse_a_log(sheet, columns)
    return words


def _sides(sheet: Sheet, cells: Row) -> Row:
    written = {trim(cell).lower() for cell in cells} - {""}
    if not written or any(key(word) in SIDES for word in written):
        return cells
    for codes in SIDE_CODES:
        if written <= codes.keys():
            meanings = " and ".join(f"{word.upper()} as {codes[word]}" for word in sorted(written))
            sheet.notes.append(f"The sides are read with {meanings}.")
            return [codes.get(trim(cell).lower(), cell) for cell in cells]
    raise Unclear(f"{sheet.place(sheet.lines[0])}: the side must be buy or sell, not {_listed(written)}")


def _warn_of_order_types(sheet: Sheet, columns: Mapping[str, Row]) -> None:
    unknown = {trim(cell) for cell in columns.get("order_type", ()) if key(cell) not in ORDER_TYPES}
    unknown = {word for word in unknown if not is_blank(word)}
    if unknown:
        sheet.warnings.append(f"Orders of the type {_listed(unknown)} are read as plain limit orders.")

    for field in ("order_type", "type"):
        for word, limit in zip(columns.get(field, ()), columns["limit"]):
            if key(word) in AT_MARKET and is_number(limit) and (number(limit) or number(limit, ",")):
                sheet.warnings.append("A market order takes any price, so the price in its row is not used.")
                return


def _warn_of_statuses(sheet: Sheet, cells: Row, is_remainder: bool) -> None:
    written = {trim(cell) for cell in cells if not is_blank(cell)}
    unknown = {word for word in written if key(word) not in STATUSES}
    if unknown:
        sheet.warnings.append(
            f"Orders with the status {_listed(unknown)} are read as open. A layout's `words` can call them closed."
        )
    if not is_remainder and any(STATUSES.get(key(word)) == "partly filled" for word in written):
        sheet.warnings.append("Orders that are partly filled are read at their whole size.")


def _refuse_a_log(sheet: Sheet, columns: Mapping[str, Row]) -> None:
    """A row that closes an order would be skipped, and the row that opened it would still trade."""
    is_closed: dict[str, bool] = {}
    for line, id, status in zip(sheet.lines, map(trim, columns.get("id", ())), columns["status"]):
        closed = STATUSES.get(key(status)) == "closed"
        if id and is_closed.setdefault(id, closed) != closed:
            raise InputError(
                f"{sheet.place(line)}: order {id!r:.60} is open in one row and closed in another. "
                "Keep only the latest row of each order"
            )


def _listed(words: set[str]) -> str:
    return some([f"{word!r:.40}" for word in sorted(words)])
