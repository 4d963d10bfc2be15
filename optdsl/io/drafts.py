"""A layout to start from, for a file that was refused. It is filled in as far as the headers go."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice

from optdsl.io import recognition
from optdsl.io.books import order_columns
from optdsl.io.books.order_words import SIDES
from optdsl.io.chains import headings
from optdsl.io.chains.symbols import KINDS
from optdsl.io.paths import flattened
from optdsl.io.tables.cells import is_number, trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import Mapped, describe_columns, key
from optdsl.util.errors import InputError

_CHAIN_FIELDS = ("underlying", "expiry", "type", "strike", "bid", "ask", "bid_size", "ask_size", "date")
_ORDER_FIELDS = ("id", "instrument", "side", "limit", "quantity", "account")
_LOOKED_AT = 200
"""Of a list or a mapping, so many items tell the path to its rows."""
_DEEPEST = 8


def with_draft(error: InputError, header: Row, mapped: Mapped, path: str | None = None) -> InputError:
    lines = ["", "", "A layout can describe this file. Save these lines, complete them, and give --layout FILE:", ""]
    if path is not None:
        lines.append(f"rows: {_quoted(path)}")
    lines += _column_lines(header, mapped)
    return InputError(str(error) + "\n".join(lines))


def with_draft_of_document(error: InputError, document: object) -> InputError:
    """The rows are taken to be at the path with the most mappings that hold several numbers."""
    counts: Counter[tuple[str, ...]] = Counter()
    examples: dict[tuple[str, ...], Mapping[object, object]] = {}
    for steps, row in _rows_within(document, ()):
        counts[steps] += 1
        examples.setdefault(steps, row)
    if not counts:
        return error
    best = max(counts, key=lambda steps: (counts[steps], -len(steps)))
    keys = [step[1:-1] for step in best if step.startswith("{")]
    header = [*keys, *(name for name, _ in flattened(examples[best], lists=True))]
    return with_draft(error, header, {}, ".".join(best))


def _rows_within(node: object, steps: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Mapping[object, object]]]:
    if isinstance(node, list):
        for item in node[:_LOOKED_AT]:
            if isinstance(item, Mapping):
                yield from _rows_within(item, steps)
    elif isinstance(node, Mapping) and len(steps) < _DEEPEST:
        if sum(is_number(value) for value in node.values() if isinstance(value, str | int | float)) >= 2:
            yield steps, node
        for name, child in islice(node.items(), _LOOKED_AT):
            yield from _rows_within(child, (*steps, _step_for(str(name))))


def _step_for(name: str) -> str:
    if key(name) in KINDS:
        return "{type}"
    if key(name) in SIDES and key(name) not in ("bid", "ask"):
        return "{side}"
    if not name.isdecimal() and readings(name):
        return "{expiry}"
    if is_number(name):
        return "{strike}"
    return name


def _column_lines(header: Row, mapped: Mapped) -> Iterator[str]:
    as_chain = _chain_columns(header)
    as_orders = order_columns.best_headers(header)
    kind = recognition.kind_of(header, mapped)
    if kind is None:
        is_chain = len(as_chain) >= len(as_orders) or not as_chain.keys().isdisjoint(("strike", "bid"))
        kind = "chain" if is_chain else "orders"
    found = as_chain if kind == "chain" else as_orders
    if kind == "orders":  # these may well be the limit and the side
        found.pop("value", None)
        found.pop("type", None)
    found |= {field: headers[0] for field, headers in mapped.items() if headers}

    if any(map(is_number, header)):
        yield "# header: [NAME, NAME, NAME]  # if the file has none"
    yield f"columns:  # {describe_columns(header)}"
    for field, name in found.items():
        yield f"  {field}: {_quoted(name)}"
    for field in _CHAIN_FIELDS if kind == "chain" else _ORDER_FIELDS:
        if field not in found and f"call_{field}" not in found:
            yield f"  # {field}: HEADER"
    if kind == "chain":
        yield f"# If it is an order sheet, the fields are {', '.join(_ORDER_FIELDS)}."
        yield "# constants: {underlying: XYZ, expiry: 2030-01-18, type: call}"
        yield "# parts: {HEADER: '(?P<root>[A-Z]+)(?P<expiry>\\d{6})(?P<type>[CP])(?P<strike>\\d+)'}"
        yield "# words: {call: [C], put: [P]}"
        yield "# dates: {expiry: '%y%m%d'}"
        yield "# scales: {strike: 1000}"
    else:
        yield "# constants: {instrument: XYZ, quantity: 1}"
        yield "# words: {buy: [B], sell: [S], market: [MKT], closed: [cancelled]}"
        yield "# scales: {limit: 100}"


def _chain_columns(header: Row) -> dict[str, str]:
    """Each header goes to one field. Calls and puts that stand under the same headers are parted by the reader."""
    found: dict[str, str] = {}
    candidates = sorted(headings.candidates_in(tuple(header)), key=lambda candidate: candidate.heading.rank)
    if all(heading.field != "strike" for _, heading in candidates):  # then `Symbol` must be the option's
        candidates.sort(key=lambda candidate: candidate.heading.field != "symbol")
    for column, heading in candidates:
        field = f"{heading.kind}_{heading.field}" if heading.kind else heading.field
        name = trim(header[column])
        if field not in found and name not in found.values() and field != "sizes":
            found[field] = name
    return found


def _quoted(text: str) -> str:
    """JSON's strings are YAML's too, so no header can add a key."""
    return json.dumps(text, ensure_ascii=not text.isprintable())
