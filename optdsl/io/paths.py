"""The rows of a JSON document, at the path that a layout gives.

Each step of a path is a key. `*` is any key, and so is `{field}`, which also makes the key a column of that name.
Lists are entered without a step. A row has its own values, and those of each mapping above it, under dotted names.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from optdsl.io.books.order_words import SIDES
from optdsl.io.chains.symbols import KINDS
from optdsl.io.tables.grids import Grid, check_size, from_records
from optdsl.io.tables.headers import key
from optdsl.io.tables.layouts import WORDS_OF, Layout, listed, vendor_of, vendors
from optdsl.util.errors import InputError

Record = dict[str, object]

_ITEMS = 12
"""Of a list inside a row, so many items become columns: `bids.0`, `bids.1` and so on."""
_DEEPEST = 6
"""How many levels inside a row become columns."""
_USUAL_WORDS = {"type": KINDS, "side": SIDES}


def table_at_path(document: object, layout: Layout, source: str) -> Grid:
    """The table that a user's layout points to."""
    records = list(_Walk(document, layout, source).records())
    if not records:
        raise InputError(f"{source}: there are no rows at the layout's path {layout.rows!r}")
    return from_records(records, source)


def vendors_table(document: object, source: str) -> Grid | None:
    """The table at the path of a built-in layout, if it has that layout's marks."""
    for vendor in vendors():
        if vendor.rows:
            records = _Walk(document, vendor, source).records()
            first = next(records, None)
            if first and vendor_of(tuple(first)) is vendor:
                return from_records([first, *records], source)
    return None


def steps_of(path: str | Sequence[str] | None) -> list[str]:
    if isinstance(path, str):
        return [step for step in path.split(".") if step]
    return list(path or ())


class _Walk:
    def __init__(self, document: object, layout: Layout, source: str) -> None:
        self.document = document
        self.layout = layout
        self.source = source
        self.names = self._column_names()

    def _column_names(self) -> list[str]:
        header = self.layout.header
        if not isinstance(header, str):
            return header or []
        node = self.document
        for step in steps_of(header):
            node = node.get(step) if isinstance(node, Mapping) else None
        if isinstance(node, list):
            return [str(name) for name in node]
        return []

    def records(self) -> Iterator[Record]:
        for count, record in enumerate(self._below(self.document, steps_of(self.layout.rows), {}), 1):
            check_size(count, len(record), self.source)
            yield record

    def _below(self, node: object, steps: list[str], above: Record) -> Iterator[Record]:
        if isinstance(node, list):
            if not steps and node and not isinstance(node[0], Mapping | list):
                yield above | self._named(node)
                return
            for item in node:
                yield from self._below(item, steps, above)
        elif isinstance(node, Mapping) and not steps:
            yield above | dict(flattened(node, lists=True))
        elif isinstance(node, Mapping):
            step, *rest = steps
            chosen = {name: child for name, child in node.items() if self._fits(step, str(name), child)}
            beside = {name: child for name, child in node.items() if name not in chosen}
            inherited = above | dict(flattened(beside, lists=False))
            for name, child in chosen.items():
                told = {step[1:-1]: name} if step.startswith("{") else {}
                yield from self._below(child, rest, inherited | told)

    def _named(self, values: list[object]) -> Record:
        """A bare list is a row. Its cells take the layout's names, or else their places from 0."""
        names = [*self.names, *map(str, range(len(self.names), len(values)))]
        return dict(zip(names, values))

    def _fits(self, step: str, name: str, child: object) -> bool:
        if step != "*" and not step.startswith("{"):
            return name == step
        if not isinstance(child, Mapping | list):
            return False
        field = step[1:-1]
        if field not in _USUAL_WORDS:
            return True
        # Other keys, such as `greeks`, may stand beside the calls and the puts.
        own = [word for meaning in WORDS_OF[field] for word in listed(self.layout.words.get(meaning, []))]
        return key(name) in _USUAL_WORDS[field] or name.casefold() in map(str.casefold, own)


def flattened(node: Mapping[object, object], lists: bool, path: str = "") -> Iterator[tuple[str, object]]:
    """The plain values under their dotted paths."""
    for name, value in node.items():
        if isinstance(value, list):
            value = dict(enumerate(value[:_ITEMS] if lists else []))
        if not isinstance(value, Mapping):
            yield f"{path}{name}", value
        elif path.count(".") < _DEEPEST and (lists or len(value) <= _ITEMS * _ITEMS):
            yield from flattened(value, lists, f"{path}{name}.")
