"""Fields of a user's own, on an order or an instrument."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from numbers import Real

from optdsl.util.errors import InputError
from optdsl.util.numbers import finite, plain
from optdsl.util.output import Json
from optdsl.util.tables import Table

_DEEPEST = 20
"""How deep lists and mappings may nest."""


class MissingData(InputError, KeyError):
    """A rule has read a field that an order or an instrument lacks. The fault is the book's, so it is an InputError."""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would put it in quotes


class Data(Mapping[str, Json]):
    """A mapping that cannot change, so that its order stays hashable. `data_of` makes one from what a user gives."""

    __slots__ = ("_fields",)

    def __init__(self, fields: dict[str, Json]) -> None:
        self._fields = fields

    def __getitem__(self, name: str) -> Json:
        if name not in self._fields:
            raise MissingData(f"an order or instrument has no {name!r} in its data, which is {self!r:.200}")
        return self._fields[name]

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mapping) and thawed(self) == thawed(other))

    def __hash__(self) -> int:
        return hash(frozenset(self._fields.items()))

    def __reduce__(self) -> tuple[type[Data], tuple[dict[str, Json]]]:
        return Data, (self._fields,)

    def __repr__(self) -> str:
        return repr(self._fields)


NO_DATA = Data({})


def data_of(given: object, what: str = "data", depth: int = 0) -> Data:
    """A user's mapping, checked and frozen. It takes only what a file can hold, so a saved book reads back the same."""
    if given is None or isinstance(given, Data):
        return given or NO_DATA
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError(f"{what} must map names to values, as in {{'hour': 3}}, not {given!r:.60}")
    return Data({name: _frozen(value, f"{what}[{name!r:.60}]", depth + 1) for name, value in given.items()})


def _frozen(value: object, what: str, depth: int) -> Json:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        if not value.isascii() and re.search("[\\ud800-\\udfff]", value):
            raise InputError(f"{what} holds half of a Unicode character")
        return str.__str__(value)  # plain text, even from numpy or an enum
    if isinstance(value, Real | Decimal):
        number = finite(value, what)
        if isinstance(number, Fraction) and plain(number) != number:
            raise InputError(f"{what} is the fraction {number}, which a file cannot hold: give a float, or text")
        return plain(number)
    return _frozen_collection(value, what, depth)


def _frozen_collection(value: object, what: str, depth: int) -> Json:
    if depth > _DEEPEST:
        raise InputError(f"data nests deeper than the limit of {_DEEPEST}")
    if isinstance(value, list | tuple):
        return tuple(_frozen(item, what, depth + 1) for item in value)
    if isinstance(value, Mapping):
        return data_of(value, what, depth)
    raise InputError(f"{what} must be text, a number, a bool, None, or a list or mapping of those, not {value!r:.60}")


def thawed(value: Json) -> Json:
    """As plain dicts and lists, for JSON and YAML."""
    if isinstance(value, Mapping):
        return {name: thawed(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [thawed(item) for item in value]
    return value


def with_data(table: Table, data: Sequence[Data]) -> Table:
    """The table with a column `data.NAME` for each field that any row has."""
    names: dict[str, None] = {}
    for fields in data:
        for name in fields:
            names[name] = None
    if not names:
        return table

    rows = []
    for row, fields in zip(table.rows, data):
        cells = [_cell(fields, name) for name in names]
        rows.append((*row, *cells))
    columns = [*table.columns, *(f"data.{name}" for name in names)]
    return replace(table, columns=columns, rows=rows)


def _cell(fields: Data, name: str) -> Json:
    if name not in fields:
        return None
    value = fields[name]
    if isinstance(value, tuple | Data):
        return json.dumps(thawed(value), ensure_ascii=False)
    return value
