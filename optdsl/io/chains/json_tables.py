"""The table inside a JSON document: a list of rows, a set of columns, or a vendor's nested chain."""

import re
from collections.abc import Iterator, Mapping

from optdsl.io.chains.headings import fields_in, headings, missing
from optdsl.io.chains.symbols import KINDS, parse_symbol
from optdsl.io.tables.cells import is_number
from optdsl.io.tables.dates import readings
from optdsl.io.tables.grids import Grid, check_size, from_records
from optdsl.io.tables.headers import Mapped, key
from optdsl.util import limits
from optdsl.util.errors import InputError

_KINDS_OF_KEYS = {**KINDS, "callexpdatemap": "call", "putexpdatemap": "put"}
_INHERITED = {"strike", "expiry", "date", "underlying", "underlying_price", "type", "symbol", "style"}
"""The fields that hold for every option below the mapping that has them."""

_Record = dict[str, object]
_Node = Mapping[object, object]


def find_table(document: object, source: str, mapped: Mapped) -> Grid | None:
    root = document
    if isinstance(document, Mapping):
        rows = _frame_rows(document)
        if rows is not None:
            return from_records(rows, source)
        # NSE gives all the options under the first key, and some of them again under the second.
        if "records" in document and "filtered" in document:
            root = document["records"]
    options = _OptionSearch(source, mapped).within(root, above={}, depth=0)
    if isinstance(document, list) and (not options or _is_flat(document, options)):
        return from_records(document, source)
    if not options:
        return None
    return from_records(options, source)


def _is_flat(rows: list[object], options: list[_Record]) -> bool:
    """Whether the rows are themselves the options, so that those which are not can be counted."""
    return any(isinstance(row, Mapping) and row.keys() == options[0].keys() for row in rows)


def _frame_rows(document: _Node) -> list[object] | None:
    """The rows of a saved DataFrame: `{columns, data}`, `{column: [values]}` or `{column: {row: value}}`."""
    header = document.get("columns")
    data = document.get("data")
    if isinstance(header, list) and isinstance(data, list):
        return [header, *data]

    columns: dict[object, _Node] = {}
    for name, values in document.items():
        if isinstance(values, Mapping):
            columns[name] = values
        elif isinstance(values, list | tuple):
            columns[name] = dict(enumerate(values))
    if not _are_columns(list(columns.values())):
        return None
    first, *_ = columns.values()
    return [{name: column[row] for name, column in columns.items()} for row in first]


def _are_columns(parts: list[_Node]) -> bool:
    """Whether these are columns of plain values in the same rows, and not options that each have the same keys."""
    if len(parts) < 3:
        return False
    first = parts[0]
    if any(part.keys() != first.keys() for part in parts):
        return False
    if any(isinstance(value, Mapping | list) for value in first.values()):
        return False
    names = [name for name in first if isinstance(name, str)]
    return bool(missing(fields_in(names, {})))


class _OptionSearch:
    """Finds the mappings that hold one option, and flattens each, with what the levels `above` it say."""

    def __init__(self, source: str, mapped: Mapped) -> None:
        self._source = source
        self._mapped = mapped

    def within(self, node: object, above: _Record, depth: int) -> list[_Record]:
        if depth > limits.MAX_NESTING:
            raise InputError(f"{self._source}: it nests deeper than the limit of {limits.MAX_NESTING} levels")
        if isinstance(node, list):
            return self._in_list(node, above, depth)
        if not isinstance(node, Mapping) or not node:
            return []

        found: list[_Record] = []
        children = {str(name): child for name, child in node.items() if isinstance(child, Mapping | list)}
        if children:
            found, are_whole = self._in_children(children, above | _inherited(node, children), depth)
            if are_whole:
                return found
        values = dict(_flattened(node))
        record = above | values
        if self._is_option(values, record):
            return [record]
        return found

    def _in_list(self, items: list[object], above: _Record, depth: int) -> list[_Record]:
        check_size(len(items), 1, self._source)
        options_by_item = [self.within(item, above, depth + 1) for item in items]
        if not any(options_by_item):
            return []
        found = []
        for item, options in zip(items, options_by_item):
            found += options or _stray_record(item)
        return found

    def _in_children(self, children: Mapping[str, object], above: _Record, depth: int) -> tuple[list[_Record], bool]:
        """The options under a mapping's keys, and whether they are whole.

        One option that is found in a part, such as `details`, may have its quotes in another part.
        """
        found: list[_Record] = []
        are_whole = False
        for name, child in children.items():
            told = _told_by(name)
            options = self.within(child, above | told, depth + 1)
            if "option_symbol" in told and isinstance(child, Mapping) and len(options) < 2:
                options = [above | told | dict(_flattened(child))]
            if options:
                found += options
                are_whole = are_whole or bool(told) or is_number(name) or isinstance(child, list)
        return found, are_whole or len(found) > 1

    def _is_option(self, values: _Record, record: _Record) -> bool:
        """A mapping's own `values` give a price or a strike. With those from above, they give a strike or a symbol."""
        if fields_in(list(values), self._mapped).isdisjoint(("bid", "ask", "strike")):
            return False
        if "strike" in fields_in(list(record), self._mapped):
            return True
        return any(parse_symbol(value) for value in record.values() if isinstance(value, str))


def _inherited(node: _Node, children: Mapping[str, object]) -> _Record:
    """The plain values of a mapping that hold for the options below it."""
    values = {}
    for raw_name, value in node.items():
        name = str(raw_name)
        if name not in children and any(heading.field in _INHERITED for heading in headings(name)):
            values[name] = value
    return values


def _flattened(node: _Node, path: str = "") -> Iterator[tuple[str, object]]:
    """The values under their dotted paths, but for those in lists and under keys that hold other options."""
    for name, value in node.items():
        if not isinstance(value, Mapping | list):
            yield f"{path}{name}", value
        elif isinstance(value, Mapping) and not _told_by(str(name)) and not is_number(str(name)):
            yield from _flattened(value, f"{path}{name}.")


def _stray_record(item: object) -> list[_Record]:
    """What stands among options and is none becomes a row too, so that it is counted as skipped."""
    is_empty_group = isinstance(item, Mapping) and [] in item.values()
    if not item or is_empty_group:
        return []
    return [{"not_an_option": "yes"}]


def _told_by(name: str) -> _Record:
    """What a key such as `puts`, `CE`, `2020-01-29:0` or a symbol says of the options under it."""
    kind = _KINDS_OF_KEYS.get(key(name))
    if kind:
        if key(name) in KINDS and name.isalpha():
            return {"option_type": name}  # as it is written, since CE also tells the style
        return {"option_type": kind}
    if parse_symbol(name):
        return {"option_symbol": name}
    day = re.sub(r":-?\d+$", "", name)  # Schwab adds the days to expiry
    if re.fullmatch(r"\d{4}-\d\d-\d\d", day) and readings(day):
        return {"expiry": day}
    return {}
