"""The columns of an order sheet that no field took. A default must not stand in for one of them in silence."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

from optdsl.io.books.data_columns import DATA_PREFIX
from optdsl.io.books.order_columns import CURRENCIES, Columns, candidates, has_remainder
from optdsl.io.books.order_words import ALL_OR_NONE, AT_LIMIT, AT_MARKET, DURATIONS, STATUSES
from optdsl.io.tables.cells import Cell, is_blank, is_number, number, trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import Unclear
from optdsl.io.tables.sheets import Sheet

_LIKE_A_SIZE = re.compile(
    r"qty|qnt|quant|vol(?!at)|size|shares|units|contracts|pieces|pcs|amt|amount|lots|^count$|^q$|^sz$|wh$"
)
_NO_SIZE = re.compile(r"min|max|tick|display|visible|peak|impl|^iv|fee|cost")
FILLED = re.compile(r"filled|executed|^cum|^exec|exec$|traded|matched|^done")
PERIOD = re.compile(
    r"hour|^h$|^he$|^sp$|period|deliver|interval|slot|^mtu|^(trading|market)?(day|week|quarter)$|month|tenor|"
    r"^(start|begin)|stunde|liefer|heure|^hora|^ora$|^uur|timme|час|период|时段|時間帯|コマ"
)
_LIKE_AN_ORDER_TYPE = re.compile("limit|market|stop")
MONEY_SIGNS = "$€£¥₹"
_ROWS_OF_EVIDENCE = 200


def settle_spare_columns(sheet: Sheet, columns: Columns) -> None:
    """Take a spare column for a field that needs one, or ask if that is not clear."""
    _find_words(sheet, columns)
    if "buy_quantity" not in columns:
        _settle_quantity(sheet, columns)
    if columns.keys().isdisjoint({"instrument", "legs", "underlying", "strike"}):
        _settle_instrument(sheet, columns)


def spare(sheet: Sheet, columns: Columns) -> list[int]:
    """The columns that hold something, but for those that the user has marked as data or as nothing."""
    found = []
    for column, header in enumerate(sheet.written_header):
        is_free = column not in columns.values() and column not in sheet.ignored
        if is_free and not DATA_PREFIX.match(header) and sheet.sample(column):
            found.append(column)
    return found


def _names(sheet: Sheet, chosen: Iterable[int]) -> str:
    return ", ".join(map(sheet.name_of, chosen))


def _find_words(sheet: Sheet, columns: Columns) -> None:
    """Cells such as MARKET, Cancelled or FOK tell their column under any header."""
    types = sheet.sample(columns["type"]) if "type" in columns and "type" not in sheet.named else []
    if types and "order_type" not in columns and all(_LIKE_AN_ORDER_TYPE.search(key(cell)) for cell in types):
        columns["order_type"] = columns.pop("type")
    telling = {
        "order_type": (AT_MARKET | AT_LIMIT, AT_MARKET),
        "status": (set(STATUSES), {word for word, status in STATUSES.items() if status == "closed"}),
        "duration": (set(DURATIONS), ALL_OR_NONE | {"ioc"}),
    }
    for column in spare(sheet, columns):
        found = set(map(key, sheet.sample(column)))
        for field, (known, matter) in telling.items():
            if field not in columns and found <= known and found & matter:
                columns[field] = column


def _settle_quantity(sheet: Sheet, columns: Columns) -> None:
    if "quantity" in sheet.named:
        return
    numeric = [column for column in spare(sheet, columns) if holds_amounts(sheet, column)]
    if "quantity" in columns:
        _weigh_rivals(sheet, columns, numeric)
        return
    if "value" in columns:
        return

    alike = [column for column in numeric if _is_like_a_size(sheet.header[column])]
    has_lots = "lot" in columns and not any(map(is_blank, sheet.columns[columns["lot"]]))
    if not alike and has_lots and "lot" not in sheet.named:
        alike = [columns["lot"]]  # an order for 1 could never trade in such lots
    if len(alike) > 1 or any(_is_money(sheet, column) for column in alike):
        raise Unclear(
            f"{sheet.source}: it is not clear which column is the quantity, if any: {_names(sheet, alike)}. "
            "Name it with --column quantity=HEADER"
        )
    if alike:
        (columns["quantity"],) = alike
        if columns.get("lot") == columns["quantity"]:
            del columns["lot"]
        sheet.warnings.append(f"The column {_names(sheet, alike)} is read as the quantity, as no other is.")
    elif numeric:
        sheet.warnings.append(
            f"The sheet has no quantity, so each order is for 1. If the quantity is in {_names(sheet, numeric)}, "
            "give --column quantity=HEADER."
        )


def _weigh_rivals(sheet: Sheet, columns: Columns, numeric: list[int]) -> None:
    """A column that is the price times another is money, and the other is then the quantity."""
    chosen = columns["quantity"]
    if has_remainder(sheet, columns):
        return
    for column in numeric:
        if _is_worth_of(sheet, chosen, column, columns["limit"]):
            columns["quantity"] = column
            sheet.warnings.append(
                f"The column {sheet.name_of(chosen)} is the price times {sheet.name_of(column)}, so that is read as "
                "the quantity."
            )
            return
    if _is_money(sheet, chosen):
        raise Unclear(
            f"{sheet.source}: the column {sheet.name_of(chosen)} seems to be money, and not a quantity. Name the one "
            "that holds units with --column quantity=HEADER"
        )

    spelt_so = {column for column, field in candidates(sheet.written_header) if field == "quantity"}
    rivals = []
    for column in spelt_so.intersection(numeric):
        is_the_same = sheet.columns[column] == sheet.columns[chosen]
        if not is_the_same and not _is_worth_of(sheet, column, chosen, columns["limit"]):
            rivals.append(column)
    if rivals:
        sheet.warnings.append(
            f"The quantity is read from {sheet.name_of(chosen)}, and not from {_names(sheet, sorted(rivals))}. "
            "--column quantity=HEADER chooses."
        )


def holds_amounts(sheet: Sheet, column: int) -> bool:
    sample = sheet.sample(column)
    return 2 * sum(map(is_number, sample)) > len(sample)


def _is_like_a_size(header: str) -> bool:
    name = key(header)
    return bool(_LIKE_A_SIZE.search(name)) and not _NO_SIZE.search(name) and not FILLED.search(name)


def _is_money(sheet: Sheet, column: int) -> bool:
    """Whether its header or its cells name a currency. In a batch a currency is an asset like any other."""
    header = sheet.header[column].lower()
    texts = header + "".join(map(trim, sheet.sample(column)))
    has_currency = any(sign in texts for sign in MONEY_SIGNS) or CURRENCIES.intersection(re.findall("[a-z]+", header))
    return bool(has_currency) and "against" not in map(key, sheet.header)


def _is_worth_of(sheet: Sheet, worth: int, quantity: int, limit: int) -> bool:
    """Whether one column is the limit times another, in every row that has all three, with either decimal mark."""
    rows = list(zip(*(sheet.columns[column][:_ROWS_OF_EVIDENCE] for column in (worth, quantity, limit))))
    for mark in ".,":
        fits = []
        for row in rows:
            total, size, price = (number(cell, mark) for cell in row)
            if total and size and price and price != 1:
                fits.append(abs(abs(total) - abs(size * price)) <= 0.005 * abs(total))
        if fits and all(fits):
            return True
    return False


def _settle_instrument(sheet: Sheet, columns: Columns) -> None:
    """With no instrument the orders are on one good, or on one for each period."""
    periods = varying(sheet, spare(sheet, columns), PERIOD)
    if len(periods) == 1 and "period" not in columns:
        (columns["period"],) = periods

    texts = [column for column in spare(sheet, columns) if _holds_names(sheet, column)]
    sides = sheet.columns[columns["side"]] if "side" in columns else range(len(sheet.rows))
    for column in texts:
        sides_of: dict[Cell, set[object]] = defaultdict(set)
        for name, side in zip(sheet.columns[column], sides):
            sides_of[name].add(side)
        on_both_sides = [name for name, found in sides_of.items() if len(found) > 1 and not is_blank(name)]
        if len(on_both_sides) > 1:
            raise Unclear(
                f"{sheet.source}: the order sheet has no instrument column, but {sheet.name_of(column)} could be it. "
                "Name it with --column instrument=HEADER, or with --column account=HEADER if it holds the traders"
            )
    if texts:
        sheet.warnings.append(
            f"The sheet has no instrument, so all its orders meet. If {_names(sheet, texts)} tells what they are for, "
            "give --column instrument=HEADER."
        )


def _holds_names(sheet: Sheet, column: int) -> bool:
    """Whether it has several values that could be codes of goods: not amounts, dates or times."""
    sample = sheet.sample(column)
    is_a_code = [not is_number(cell) or re.fullmatch(r"\d{4,}", trim(cell)) for cell in sample]
    return len(sample) > 1 and all(is_a_code) and not any(readings(cell) or ":" in trim(cell) for cell in sample[:1])


def varying(sheet: Sheet, among: list[int], pattern: re.Pattern[str]) -> list[int]:
    return [column for column in among if pattern.search(key(sheet.header[column])) and len(sheet.sample(column)) > 1]
