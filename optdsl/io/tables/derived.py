"""What a layout does to a sheet: the rows that it keeps, the columns that it names or makes, and their words.

A user's own layout must fit the file. A built-in one was only recognised by its marks, and people trim and convert
their downloads, so whatever of it does not fit is left out.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import date, datetime

from optdsl.io.tables.cells import Cell, is_blank, number, plain_text, trim
from optdsl.io.tables.headers import describe_columns
from optdsl.io.tables.layouts import WORDS_OF, Layout, listed
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError

_LONGEST_CELL = 1000
"""Only so much of a cell is searched for its parts."""


def lay_out(sheet: Sheet, layout: Layout, fields: Collection[str], kind: str) -> None:
    """Fill in `sheet.named` from the layout and from `--column`. `fields` are those that this `kind` of table has."""
    sheet.layout = layout
    for name in (*sheet.choices.mapped, *layout.scales):
        if name not in fields:
            plain = [field for field in fields if not field.startswith(("call_", "put_"))]
            raise InputError(f"{sheet.source}: {kind} has no field {name!r}; its fields are {', '.join(plain)}")

    for header, values in layout.keep.items():
        wanted = {plain_text(value).casefold() for value in listed(values)}
        for column in _columns(sheet, [header]):
            is_kept = [plain_text(cell).casefold() in wanted for cell in sheet.columns[column]]
            described = " or ".join(listed(values))
            if any(is_kept):
                sheet.keep(is_kept, f"a row whose {header} is not {described}")
            elif sheet.has_own_layout and sheet.rows:
                raise InputError(f"{sheet.source}: the layout keeps no row, as no {header!r} is {described}")
    for header in listed(layout.ignore):
        sheet.ignored.update(_columns(sheet, [header]))
    for name, value in layout.constants.items():
        sheet.named[name] = [sheet.add_column("the layout", [value] * len(sheet.rows))]
    for header, patterns in layout.parts.items():
        for column in _columns(sheet, [header])[:1]:
            for pattern in listed(patterns):
                _add_parts(sheet, column, re.compile(pattern))
    if sheet.has_own_layout:  # a built-in one's columns are weighed with the usual headers
        for name, headers in layout.columns.items():
            if name not in sheet.choices.columns:
                sheet.named[name] = _columns(sheet, listed(headers))
    for name, header in sheet.choices.columns.items():
        sheet.named[name] = sheet.columns_named(header) or _refuse_absent(sheet, header)


def _columns(sheet: Sheet, headers: Sequence[str]) -> list[int]:
    """The columns under the first of these headers that is there."""
    for header in headers:
        columns = sheet.columns_named(header)
        if columns:
            return columns
    if sheet.has_own_layout:
        return _refuse_absent(sheet, " or ".join(headers))
    return []


def _refuse_absent(sheet: Sheet, header: str) -> list[int]:
    raise InputError(f"{sheet.source}: there is no column {header!r}; {describe_columns(sheet.written_header)}")


def _add_parts(sheet: Sheet, column: int, pattern: re.Pattern[str]) -> None:
    cells = sheet.columns[column]
    matches = {cell: pattern.search(trim(cell)[:_LONGEST_CELL]) for cell in set(cells)}
    if not any(matches.values()):
        if sheet.has_own_layout and sheet.rows:
            raise InputError(
                f"{sheet.source}: the layout's pattern {pattern.pattern!r:.200} fits no cell of "
                f"{sheet.header[column]!r}, such as {cells[0]!r:.200}"
            )
        return
    if sheet.has_own_layout:  # the layout has said what is in it
        sheet.ignored.add(column)
    for name in pattern.groupindex:
        parts = {cell: match[name] or "" for cell, match in matches.items() if match}
        made = sheet.add_column(f"part of {sheet.header[column]!r}", [parts.get(cell, "") for cell in cells])
        sheet.named[name] = [made]


def in_usual_words(sheet: Sheet, field: str, cells: Sequence[Cell]) -> Sequence[Cell]:
    """A field's cells, with the layout's own words and dates as the readers know them."""
    layout = sheet.layout
    usual = {word.casefold(): "" for word in listed(layout.words.get("blank", []))}
    for meaning in WORDS_OF.get(field, ()):
        usual |= {word.casefold(): meaning for word in listed(layout.words.get(meaning, []))}
    spelling = next((spelling for name, spelling in layout.dates.items() if name == field), None)
    if not usual and not spelling:
        return cells

    translated: dict[Cell, Cell] = {}
    for cell in set(cells):
        translated[cell] = usual.get(trim(cell).casefold(), cell)
        if spelling and not is_blank(translated[cell]):
            translated[cell] = _dated(cell, spelling)
    return [translated[cell] for cell in cells]


def _dated(cell: Cell, spelling: str) -> Cell:
    if isinstance(cell, date):
        return cell
    try:
        return datetime.strptime(trim(cell), spelling)
    except (ValueError, re.error):
        return f"{trim(cell)}, which is not spelt as {spelling}"  # no reader takes this for a date in another way


def scale_of(sheet: Sheet, field: str, cells: Sequence[Cell]) -> float:
    """What a field is divided by. A vendor's fixed-point numbers are whole and large, unless they were converted."""
    scale = sheet.layout.scales.get(field, 1)
    if scale == 1 or sheet.has_own_layout:
        return scale
    values = [number(cell) or 0 for cell in set(cells)]
    if any(value % 1 for value in values) or max(values, default=0) < scale / 1000:
        return 1
    sheet.notes.append(f"Each {field} is divided by {scale:,.0f}, as {sheet.layout.name} writes it so.")
    return scale
