"""The table inside a JSON document: a list of rows, a set of columns, or a vendor's nested chain."""

import re
from collections.abc import Iterator, Mapping

from optdsl.base import limits
from optdsl.base.errors import InputError
from optdsl.formats.chains.columns import fields_in, headings, missing
from optdsl.formats.chains.symbols import KINDS, parse_symbol
from optdsl.formats.tables.dates import readings
from optdsl.formats.tables.grids import Grid, from_records
from optdsl.formats.tables.sheets import key

_SIDES = {**KINDS, "callexpdatemap": "call", "putexpdatemap": "put"}
_INHERITED = {"strike", "expiry", "date", "underlying", "underlying_price", "type", "symbol"}


def find_table(document: object, source: str, mapped: Mapping[str, str]) -> Grid | None:
    if isinstance(document, Mapping):
        if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
            return from_records([document["columns"], *document["data"]], source)
        if (rows := _by_columns(document)) is not None:
            return from_records(rows, source)
    root = document["records"] if isinstance(document, Mapping) and {"records", "filtered"} <= {*document} else document
    options = list(_options(root, {}, mapped, source, 0))
    if not options or (isinstance(document, list) and _is_flat(document, options)):
        return from_records(document, source) if isinstance(document, list) else None
    # Schwab stamps each option with its own last update, but the file is one snapshot.
    if stamps := [stamp for row in options if isinstance(stamp := row.get("quoteTimeInLong"), int) and stamp > 0]:
        new_york = max(stamps) - 5 * 3_600_000
        options = [{**row, "quote_date": new_york} for row in options]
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
) -> Iterator[dict[str, object]]:
    """The innermost mappings that quote an option, each with what the levels above it say."""
    if depth > limits.MAX_NESTING:
        raise InputError(f"{source}: it nests deeper than the limit of {limits.MAX_NESTING} levels")
    if isinstance(node, list):
        for child in node:
            yield from _options(child, above, mapped, source, depth + 1)
    if not isinstance(node, Mapping):
        return
    own = {str(name): value for name, value in node.items() if not isinstance(value, Mapping | list)}
    if len(own) < len(node):
        passed = {name: value for name, value in own.items() if any(h.field in _INHERITED for h in headings(name))}
        found = False
        for name, child in node.items():
            if isinstance(child, Mapping | list):
                for row in _options(child, {**above, **passed, **_told_by(str(name))}, mapped, source, depth + 1):
                    found = True
                    yield row
        if found:
            return
    row = {**above, **own}
    stated, fields = fields_in(list(own), mapped), fields_in(list(row), mapped)
    symbols = (parse_symbol(value) for value in row.values() if isinstance(value, str))
    if stated & {"bid", "ask", "strike"} and ("strike" in fields or any(symbols)):
        yield row


def _told_by(name: str) -> dict[str, str]:
    """What a key such as `puts`, `CE` or `2020-01-29:0` says of the options under it."""
    if kind := _SIDES.get(key(name)):
        return {"option_type": kind}
    day = re.sub(r":-?\d+$", "", name)
    return {"expiry": day} if re.fullmatch(r"\d{4}-\d\d-\d\d", day) and readings(day) else {}
