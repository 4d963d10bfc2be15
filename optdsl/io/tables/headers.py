"""Headers, compared by their words alone: `Bid Size`, `bidSize` and `BID_SIZE` are the same."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from optdsl.io.tables.cells import Cell, trim

Mapped = Mapping[str, Sequence[str]]
"""For each field that a user names, by a flag or a layout, the headers that may hold it. A constant has none."""

_REPEAT_SUFFIX = r"(?<=[a-z])\.\d$"
# Brackets that tell calls from puts, or a size from a price, hold no unit.
_UNIT = r"(?<=\S)\s*[(\[](?!calls?|puts?|[cp]e?\W|size|qty|quantity)[^()\[\]]{1,24}[)\]]$"
_ASIDE = re.compile(f"{_REPEAT_SUFFIX}|{_UNIT}", re.I)
_LONGEST_HEADER = 200
_SHOWN_HEADERS = 30


@lru_cache(maxsize=4096, typed=True)
def words(cell: Cell) -> tuple[str, ...]:
    """A header as lower-case words, without a unit in brackets or the `.1` that pandas gives a repeated name."""
    text = unicodedata.normalize("NFKC", trim(cell)[:_LONGEST_HEADER])
    text = _ASIDE.sub("", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return tuple(re.findall(r"[^\W_]+", text.lower()))


def key(cell: Cell) -> str:
    """A header's words run together, as vocabularies spell them."""
    return "".join(words(cell))


def ranks(vocabulary: Mapping[str, str]) -> dict[str, dict[str, int]]:
    """For each spelling of a header, the fields that it may be, and how far down each field's list it comes."""
    found: dict[str, dict[str, int]] = {}
    for field, spellings in vocabulary.items():
        for rank, spelling in enumerate(spellings.split()):
            found.setdefault(spelling, {})[field] = rank
    return found


def named_fields(row: Sequence[Cell], mapped: Mapped) -> set[str]:
    """The fields that the user names, and that this row would give as a header. Any row has a numbered column."""
    keys = {key(cell) for cell in row if isinstance(cell, str)}

    def is_there(header: str) -> bool:
        return key(header) in keys or (header.isdecimal() and int(header) <= len(row))

    return {field for field, headers in mapped.items() if not headers or any(map(is_there, headers))}


def describe_columns(header: Sequence[Cell]) -> str:
    """The end of a message about a column that is missing."""
    names = [f"{trim(cell)!r:.50}" for cell in header if trim(cell)]
    if len(names) > _SHOWN_HEADERS:
        names = [*names[:_SHOWN_HEADERS], "..."]
    return f"the columns are {', '.join(names)}"
