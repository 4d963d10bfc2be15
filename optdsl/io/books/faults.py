"""Checking a book document's shape, with faults put in the file's own terms."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from optdsl.io.books.models import (
    BRANCHES,
    VERSION,
    BookFile,
    ConditionEntry,
    Entry,
    InstrumentEntry,
    OrderEntry,
    RuleEntry,
    value_under,
)
from optdsl.io.books.values import fold
from optdsl.util.errors import InputError

_Step = str | int
"""A key, or a place in a list."""

# What a message calls one entry of each section, and its model.
_SECTIONS: Mapping[_Step, tuple[str, type[Entry]]] = {
    "instruments": ("instrument", InstrumentEntry),
    "orders": ("order", OrderEntry),
    "conditions": ("condition", ConditionEntry),
    "rules": ("rule", RuleEntry),
}
# What a value should have been, by pydantic's type of error.
_SHAPES = {
    "model_type": "a mapping of keys to values",
    "dict_type": "a mapping",
    "list_type": "a list",
    "tuple_type": "a pair",
    "too_long": "a pair",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}
_UNKNOWN_KEY = "extra_forbidden"


class _Place(NamedTuple):
    """Where a fault is."""

    owner: str
    """The entries around it, as the start of a message: `order 'a': condition number 2: `."""
    model: type[Entry]
    """The model of the innermost entry."""
    path: list[_Step]
    """The way from that entry to the value."""


def checked(document: Mapping[str, object]) -> BookFile:
    # The version comes first: a later format's new keys are not misspellings.
    version = _child(document, "version")
    if version not in (None, "") and str(version) not in (f"{VERSION}", f"{VERSION}.0"):
        raise InputError(
            f"the book has version {version!r:.20}, and this optdsl reads version {VERSION}. "
            "If a later release wrote it, upgrade optdsl"
        )
    try:
        return BookFile.model_validate({key: value for key, value in document.items() if fold(key) != "version"})
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the more useful of the two.
        first, *others = sorted(error.errors(), key=lambda fault: fault["type"] != _UNKNOWN_KEY)
        place = _place_of(first, document)
        message = place.owner + _describe(first, place)
        if others:
            message += f" (and {len(others)} more faults)"
        raise InputError(message) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message that offers the known word most like this one, if any is near."""
    spellings = {name.lower(): name for name in known}
    close = get_close_matches(word.lower()[:100], spellings, n=1, cutoff=0.7)
    if close:
        return f"; did you mean {spellings[close[0]]!r}?"
    return ""


def _child(node: object, step: _Step) -> object:
    if isinstance(node, Mapping):
        return node.get(step) or value_under(node, step)
    if isinstance(node, list | tuple) and isinstance(step, int):
        return node[step]
    return None


def _place_of(fault: ErrorDetails, document: object) -> _Place:
    path = [step for step in fault["loc"] if step not in BRANCHES]
    node = document
    owner = ""
    model: type[Entry] = BookFile
    while len(path) > 1 and path[0] in _SECTIONS:
        section, position, *rest = path
        word, entry_model = _SECTIONS[section]
        if entry_model is model:  # an entry holds none of its own kind
            break
        node = _child(_child(node, section), position)
        name = position if word == "instrument" else _child(node, "id")
        if name in (None, ""):
            owner += f"{word} number {int(position) + 1}: "
        else:
            owner += f"{word} {name!r:.80}: "
        model = entry_model
        path = rest
    return _Place(owner, model, path)


def _describe(fault: ErrorDetails, place: _Place) -> str:
    subject = " ".join(map(_step_name, place.path)) or "it"
    kind = fault["type"]
    if kind == _UNKNOWN_KEY:
        keys = [field.alias or name for name, field in place.model.model_fields.items()]
        advice = suggestion(str(place.path[-1]), keys) or f"; the keys are {', '.join(keys)}"
        return f"unknown key {subject}{advice}"
    if kind == "missing":
        return f"{subject} is missing"
    if kind == "value_error":
        return f"{subject} {str(fault['ctx']['error']).strip()}"
    given = f"{fault['input']!r:.60}"
    shape = _SHAPES.get(kind) or fault.get("ctx", {}).get("expected")
    if shape:
        return f"{subject} must be {shape}, not {given}"
    return f"{subject}: {fault['msg']}, not {given}"


def _step_name(step: _Step) -> str:
    if isinstance(step, int):
        return f"item {step + 1}"
    return repr(step)
