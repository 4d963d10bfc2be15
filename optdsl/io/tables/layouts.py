"""A layout: what a small YAML file says of how a table is written. It is data, and nothing in it is run."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import cache, lru_cache
from pathlib import Path
from typing import ClassVar, Literal

from optdsl.io.tables.cells import Cell
from optdsl.io.tables.headers import key
from optdsl.util.documents import parse_yaml, read_document
from optdsl.util.errors import InputError, naming
from optdsl.util.output import Json, PathLike

LayoutSource = PathLike | Mapping[str, object] | None
Word = Literal["call", "put", "buy", "sell", "market", "limit", "open", "closed", "american", "european", "blank"]
Texts = str | int | list[str | int]
"""One, or a list."""

WORDS_OF: Mapping[str, tuple[Word, Word]] = {
    "type": ("call", "put"),
    "side": ("buy", "sell"),
    "order_type": ("market", "limit"),
    "limit": ("market", "limit"),
    "status": ("open", "closed"),
    "style": ("american", "european"),
}
"""The fields that hold words."""

_VENDORS = Path(__file__).parents[1] / "vendors"


class Unclear(InputError):
    """A refusal that a layout could settle. The reader adds one to start from."""


@dataclass(frozen=True)
class Layout:
    """How an option chain or an order sheet is written. What it leaves out is recognised as usual."""

    __pydantic_config__: ClassVar = {"extra": "forbid", "use_attribute_docstrings": True, "allow_inf_nan": False}

    version: Literal[1] = 1
    """The format's version."""
    name: str = ""
    """What messages call it."""
    about: str = ""
    """A remark for its readers."""
    marks: list[list[str]] = field(default_factory=list)
    """Built-in layouts: sets of headers, any one of which tells this vendor's table."""
    rows: str | list[str] | None = None
    """The path to the rows of a JSON document. `{field}` stands for any key, which gives that field, and `*` too."""
    header: str | list[str] | None = None
    """The names of the columns, if the rows are bare lists; or the path to those names."""
    columns: dict[str, Texts] = field(default_factory=dict)
    """For each field its header, its dotted path or its number. Of a list, the first that is there."""
    ignore: Texts = field(default_factory=list)
    """Columns that mean nothing, whatever their headers suggest."""
    parts: dict[str, str | list[str]] = field(default_factory=dict)
    """For a column, regular expressions whose named groups are fields."""
    constants: dict[str, str | int | float] = field(default_factory=dict)
    """Fields that are the same in every row."""
    words: dict[Word, Texts] = field(default_factory=dict)
    """The file's own words for each of these."""
    scales: dict[str, float] = field(default_factory=dict)
    """For a field, the number by which it is divided."""
    dates: dict[Literal["expiry", "date"], str] = field(default_factory=dict)
    """For a field, its spelling, such as `%d.%m.%y`."""
    keep: dict[str, bool | Texts] = field(default_factory=dict)
    """For a column, the values of the rows that are read. The others are skipped and counted."""
    titles: list[str] = field(default_factory=list)
    """Regular expressions for the `root`, `expiry` or `date` in a title, or in the file's name."""
    coin: bool | None = None
    """Whether premiums are in units of the underlying."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The code page, such as cp1251."""
    mechanism: str | None = None
    """The mechanism that clears it."""

    def sources(self) -> dict[str, list[str]]:
        """For each field that it gives, the columns that may hold it. A constant needs none."""
        sources: dict[str, list[str]] = {name: [] for name in self.constants}
        for column, patterns in self.parts.items():
            for pattern in listed(patterns):
                sources |= {name: [column] for name in re.compile(pattern).groupindex}
        return sources | {name: listed(headers) for name, headers in self.columns.items()}


def listed(texts: Texts | Iterable[str]) -> list[str]:
    if isinstance(texts, str | int):
        return [str(texts)]
    return [str(text) for text in texts]


def load_layout(source: PathLike | Mapping[str, object]) -> Layout:
    """A user's layout, from its file or as a mapping with the same content."""
    from pydantic import TypeAdapter, ValidationError  # slow

    document = source if isinstance(source, Mapping) else read_document(source)
    with naming("the layout" if isinstance(source, Mapping) else str(source)):
        if not isinstance(document, Mapping):
            raise InputError("a layout is a mapping, with keys such as `columns`")
        stated = {name: value for name, value in document.items() if value is not None and name != "$schema"}
        _require_known_keys(stated)
        try:
            layout = TypeAdapter(Layout).validate_python(stated)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"][:2]))
            raise InputError(f"{place}: {fault['msg']}, not {fault['input']!r:.60}") from None
        _require_sense(layout)
    return layout


def _require_known_keys(document: Mapping[str, object]) -> None:
    known = [setting.name for setting in fields(Layout)]
    for name in document:
        if name not in known:
            close = get_close_matches(str(name), known, n=1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {name!r:.60}; {advice}")


def _require_sense(layout: Layout) -> None:
    patterns = [pattern for patterns in layout.parts.values() for pattern in listed(patterns)]
    for pattern in (*patterns, *layout.titles):
        try:
            groups = re.compile(pattern).groupindex
        except (re.error, OverflowError, RecursionError) as error:
            raise InputError(f"{pattern!r:.80} is not a regular expression: {error}") from None
        if not groups:
            raise InputError(f"{pattern!r:.80} names no field: write one as (?P<strike>...)")
    for name, scale in layout.scales.items():
        if not scale > 0:
            raise InputError(f"the scale of {name} must be above 0, not {scale:g}")
    for one, other in WORDS_OF.values():
        both = set(listed(layout.words.get(one, []))) & set(listed(layout.words.get(other, [])))
        if both:
            raise InputError(f"the word {min(both)!r} is given for both {one} and {other}")


def layout_schema() -> dict[str, Json]:
    """The JSON Schema of a layout file."""
    from pydantic import TypeAdapter

    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **TypeAdapter(Layout).json_schema()}


@cache
def vendors() -> list[Layout]:
    """The built-in layouts. A test checks them as a user's is checked, so no reader waits for that."""
    make: Callable[..., Layout] = Layout
    layouts = []
    for path in sorted(_VENDORS.glob("*.yaml")):
        document = parse_yaml(path.read_text(encoding="utf-8"), path.name)
        assert isinstance(document, Mapping)
        layouts.append(make(**document))
    return layouts


@lru_cache(maxsize=256)
def vendor_of(header: tuple[Cell, ...]) -> Layout:
    """The built-in layout that has the most marks in this header, or else an empty one."""
    keys = set(map(key, header))
    best = Layout()
    most = 0
    for vendor in vendors():
        for marks in vendor.marks:
            if len(marks) > most and keys.issuperset(map(key, marks)):
                best = vendor
                most = len(marks)
    return best
