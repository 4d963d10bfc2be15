"""Notes on the columns that look like a size, a ticker or a date, where a chain was read without one."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from optdsl.io.chains.columns import Columns
from optdsl.io.tables.cells import Cell, is_number, trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.headers import key
from optdsl.io.tables.sheets import Sheet

_SHOWN_COLUMNS = 6


class _Lookalike(NamedTuple):
    """What a column may look like."""

    description: str
    fields: tuple[str, ...]
    """The fields that would take such a column."""
    stand_ins: str
    """The fields that tell the same."""
    pattern: str
    """Its telltale words."""
    is_date: bool

    def is_in(self, places: Columns) -> bool:
        return any(field in places for field in self.stand_ins.split()) or all(field in places for field in self.fields)


_SIZE_WORDS = r"(?<!contract)size|qty|quantit|amount|sz|(bid|ask)vol(ume)?$"
_LOOKALIKES = (
    _Lookalike("a size", ("bid_size", "ask_size"), "sizes", _SIZE_WORDS, is_date=False),
    _Lookalike("a ticker", ("underlying",), "root symbol", r"(sym|symbol|ticker|root)$", is_date=False),
    _Lookalike("an expiry", ("expiry",), "symbol series", r"^exp|expir|matur|dte|tenor", is_date=True),
    _Lookalike("a quote date", ("date",), "updated", r"(?<!up)date|timestamp|asof|^day$", is_date=True),
)


def unused_column_notes(sheet: Sheet, sides: Collection[Columns]) -> Iterator[str]:
    free = set(range(len(sheet.written_header))) - sheet.ignored
    for places in sides:
        free -= set(places.values())
    for lookalike in _LOOKALIKES:
        alike = [column for column in sorted(free) if re.search(lookalike.pattern, key(sheet.header[column]))]
        free -= set(alike)
        if all(map(lookalike.is_in, sides)):
            continue
        if lookalike.is_date:
            alike += [column for column in sorted(free) if all(map(_is_day, sheet.sample(column)))]
        filled = list(filter(sheet.sample, alike))
        if filled:
            yield _note(sheet, lookalike, filled)


def _note(sheet: Sheet, lookalike: _Lookalike, columns: list[int]) -> str:
    names = [sheet.header[column] or column + 1 for column in columns[:_SHOWN_COLUMNS]]
    shown = ", ".join(f"{name!r:.50}" for name in names)
    flags = " and ".join(f"--column {field}=HEADER" for field in lookalike.fields)
    return f"Not used, though it looks like {lookalike.description}: {shown}. To use it, give {flags}."


def _is_day(cell: Cell) -> bool:
    """A count may be a spreadsheet's date too, so only numbers like 20300118 pass."""
    if is_number(cell) and not re.fullmatch(r"(19|20)\d{6}", trim(cell)):
        return False
    return bool(readings(cell))
