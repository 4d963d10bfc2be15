"""Checking a book document's shape, with faults put in the file's own terms."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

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
    fold,
)
from optdsl.util.errors import InputError

_SECTIONS: Mapping[str | int, tuple[str, type[Entry]]] = {
    "instruments": ("instrument", InstrumentEntry),
    "orders": ("order", OrderEntry),
    "conditions": ("condition", ConditionEntry),
    "rules": ("rule", RuleEntry),
}
_SHAPES = {"model_type": "a mapping of keys to values", "dict_type": "a mapping", "list_type": "a list"}
_SHAPES |= {"tuple_type": "a pair", "too_long": "a pair", "int_type": "a whole number"}
_SHAPES |= dict.fromkeys(("bool_type", "bool_parsing"), "true or false")


def checked(document: Mapping[str, object]) -> BookFile:
    # The version comes first: a later format's new keys are not misspellings.
    version = _get(document, "version")
    if version not in (None, "") and str(version) not in (f"{VERSION}", f"{VERSION}.0"):
        raise InputError(
            f"the book has version {version!r:.20}, and this optdsl reads version {VERSION}. "
            "If a later release wrote it, upgrade optdsl"
        )
    try:
        return BookFile.model_validate({key: value for key, value in document.items() if fold(key) != "version"})
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the more useful of the two.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        more = f" (and {len(faults) - 1} more faults)" if len(faults) > 1 else ""
        raise InputError(_describe(faults[0], document) + more) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    spellings = {name.lower(): name for name in known}
    close = get_close_matches(word.lower()[:100], spellings, n=1, cutoff=0.7)
    if close:
        return f"; did you mean {spellings[close[0]]!r}?"
    return ""


def _get(node: object, step: str | int) -> object:
    if isinstance(node, Mapping):
        return node.get(step) or next((value for key, value in node.items() if fold(key) == step), None)
    if isinstance(node, list | tuple) and isinstance(step, int):
        return node[step]
    return None


def _describe(fault: ErrorDetails, document: object) -> str:
    path = [step for step in fault["loc"] if step not in BRANCHES]
    node = document
    owner = ""
    model: type[Entry] = BookFile
    while len(path) > 1 and path[0] in _SECTIONS and _SECTIONS[path[0]][1] is not model:
        (word, model) = _SECTIONS[path[0]]
        node = _get(_get(node, path[0]), path[1])
        name = path[1] if word == "instrument" else _get(node, "id")
        owner += f"{word} number {int(path[1]) + 1}: " if name in (None, "") else f"{word} {name!r:.80}: "
        path = path[2:]
    subject = " ".join(f"item {step + 1}" if isinstance(step, int) else repr(step) for step in path) or "it"
    kind = fault["type"]
    given = f"{fault['input']!r:.60}"
    if kind == "extra_forbidden":
        keys = [field.alias or name for name, field in model.model_fields.items()]
        return f"{owner}unknown key {subject}{suggestion(str(path[-1]), keys) or '; the keys are ' + ', '.join(keys)}"
    if kind == "missing":
        return f"{owner}{subject} is missing"
    if kind == "value_error":
        return f"{owner}{subject} {str(fault['ctx']['error']).strip()}"
    shape = _SHAPES.get(kind) or fault.get("ctx", {}).get("expected")
    if shape:
        return f"{owner}{subject} must be {shape}, not {given}"
    return f"{owner}{subject}: {fault['msg']}, not {given}"
