"""The table inside a JSON document: a list of rows, a set of columns, or a vendor's nested chain."""

import re
from collections.abc import Iterator, Mapping

from optdsl.io.chains.columns import fields_in, headings, missing
from optdsl.io.chains.symbols import KINDS, parse_symbol
from optdsl.io.tables.cells import is_number
from optdsl.io.tables.dates import readings
from optdsl.io.tables.grids import Grid, from_records
from optdsl.io.tables.sheets import key
from optdsl.util import limits
from optdsl.util.errors import InputError

_SIDES = {**KINDS, "callexpdatemap": "call", "putexpdatemap": "put"}
_INHERITED = {"strike", "expiry", "date", "underlying", "underlying_price", "type", "symbol", "style"}


def find_table(document: object, source: str, mapped: Mapping[str, str]) -> Grid | None:
    if isinstance(document, Mapping):
        if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
            return from_records([document["columns"], *document["data"]], source)
        rows = _by_columns(document)
        if rows is not None:
            return from_records(rows, source)
    root = document["records"] if isinstance(document, Mapping) and {"records", "filtered"} <= {*document} else document
    options = _options(root, {}, mapped, source, 0)
    if not options or (isinstance(document, list) and _is_flat(document, options)):
        if isinstance(document, list):
            return from_records(document, source)
        return None
    return from_records(options, source)


def _is_flat(rows: list[object], options: list[dict[str, object]]) -> bool:
    """Whether the rows are themselves the options, so that those which are not can be counted."""
    return any(isinstance(row, Mapping) and row.keys() == options[0].keys() for row in rows)


def _by_columns(document: Mapping[object, object]) -> list[dict[object, object]] | None:
    """Rows from `{column: [values]}` or `{column: {row: value}}`."""
    columns = {
        name: values if isinstance(values, Mapping) else dict(enumerate(values))
        for name, values in document.items()
        if isinstance(values, Mapping | list | tuple)
    }
    first = next(iter(columns.values()), {})
    if len(columns) < 3 or any(column.keys() != first.keys() for column in columns.values()):
        return None
    if any(isinstance(value, Mapping | list) for value in first.values()) or not missing(fields_in(list(first), {})):
        return None
    return [{name: column[row] for name, column in columns.items()} for row in first]


def _options(
    node: object, above: Mapping[str, object], mapped: Mapping[str, str], source: str, depth: int
) -> list[dict[str, object]]:
    """The mappings that hold one option, flattened, each with what the levels above it say."""
    if depth > limits.MAX_NESTING:
        raise InputError(f"{source}: it nests deeper than the limit of {limits.MAX_NESTING} levels")
    if isinstance(node, list):
        inside = [_options(child, above, mapped, source, depth + 1) for child in node]
        if any(inside):
            return [row for child, rows in zip(node, inside) for row in rows or _stray(child)]
        return []
    if not isinstance(node, Mapping):
        return []
    nested = {str(name): child for name, child in node.items() if isinstance(child, Mapping | list)}
    found: list[dict[str, object]] = []
    if nested:
        own = ((str(name), value) for name, value in node.items() if str(name) not in nested)
        passed = {**above, **{name: value for name, value in own if any(h.field in _INHERITED for h in headings(name))}}
        apart = False
        for name, child in nested.items():
            told = _told_by(name)
            rows = _options(child, passed | told, mapped, source, depth + 1)
            if "option_symbol" in told and isinstance(child, Mapping) and len(rows) < 2:
                rows = [passed | told | dict(_flat(child))]
            found += rows
            apart |= bool(rows) and (bool(told) or is_number(name) or isinstance(child, list))
        # One option found in a part, such as `details`, may have its quotes in another part.
        if apart or len(found) > 1:
            return found
    flat = dict(_flat(node))
    row = {**above, **flat}
    stated = fields_in(list(flat), mapped)
    fields = fields_in(list(row), mapped)
    symbols = (parse_symbol(value) for value in row.values() if isinstance(value, str))
    if stated & {"bid", "ask", "strike"} and ("strike" in fields or any(symbols)):
        return [row]
    return found


def _flat(node: Mapping[object, object], path: str = "") -> Iterator[tuple[str, object]]:
    """The values under their dotted paths, but for those in lists and under keys that hold other options."""
    for name, value in node.items():
        if not isinstance(value, Mapping | list):
            yield f"{path}{name}", value
        elif isinstance(value, Mapping) and not _told_by(str(name)) and not is_number(str(name)):
            yield from _flat(value, f"{path}{name}.")


def _stray(node: object) -> list[dict[str, object]]:
    """What stands among options and is none becomes a row too, so that it is counted as skipped."""
    if node and not (isinstance(node, Mapping) and [] in node.values()):
        return [{"not_an_option": "yes"}]
    return []


def _told_by(name: str) -> dict[str, str]:
    """What a key such as `puts`, `CE`, `2020-01-29:0` or a symbol says of the options under it."""
    kind = _SIDES.get(key(name))
    if kind:
        return {"option_type": name if key(name) in KINDS and name.isalpha() else kind}
    if parse_symbol(name):
        return {"option_symbol": name}
    day = re.sub(r":-?\d+$", "", name)
    if re.fullmatch(r"\d{4}-\d\d-\d\d", day) and readings(day):
        return {"expiry": day}
    return {}
