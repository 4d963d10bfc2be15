"""Reading text, JSON and YAML strictly, with errors that name the file, the line and the cause."""

import json
import re
from collections.abc import Iterator

from optdsl.util import limits
from optdsl.util.errors import InputError
from optdsl.util.output import Json, PathLike
from optdsl.util.text_encoding import decode, read_bytes

_JSON_START = re.compile(r'\s*(?:/[/*]|(?:\[\s*)*(?:\{\s*["}/]|\[\s*["\]\d]))')
"""A comment, or a bracket followed by what JSON would have there."""
_JSON_TOKEN = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[{}\[\]]')
"""A string, with its colon if it is a key, or a bracket."""


class _RepeatedKey(Exception):
    pass


def read_document(path: PathLike, encoding: str | None = None) -> Json:
    """A JSON or YAML file, told apart by content. An uncertain code page is no error if only comments have it."""
    decoded = decode(read_bytes(path), str(path), encoding)
    parse = parse_json if is_json(decoded.text) else parse_yaml
    document = parse(decoded.text, str(path))
    decoded.vouch(texts(document))
    return document


def is_json(text: str) -> bool:
    """Whether the text sets out as JSON. Broken JSON is not retried as YAML, which would accept some of its slips."""
    return _JSON_START.match(text) is not None


def parse_json(text: str, source: str) -> Json:
    """JSON, with repeated keys refused."""
    # Each value follows a comma or a bracket. A few more of those may lie inside texts.
    containers = text.count("[") + text.count("{")
    if containers + text.count(",") > limits.MAX_CELLS:
        raise InputError(f"{source}: the file has more than the limit of {limits.MAX_CELLS:,} values. Split it")
    if containers > limits.MAX_CONTAINERS:
        raise InputError(f"{source}: the file has over the limit of {limits.MAX_CONTAINERS:,} objects and lists")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise _syntax_fault(text, source, error) from None
    except (_RepeatedKey, RecursionError):
        raise _structure_fault(text, source) from None
    except ValueError:
        raise InputError(f"{source}: a number has too many digits") from None
    if _nests_too_deeply(document):
        raise _structure_fault(text, source)
    return document


def parse_yaml(text: str, source: str, *, blank: str | None = None) -> Json:
    """YAML, with repeated keys refused. Keys and dates stay text. A key with nothing after it has the value `blank`."""
    from optdsl.util.yaml_values import load  # slow: it loads PyYAML

    if len(text) > limits.MAX_YAML_BYTES:
        limit = limits.megabytes(limits.MAX_YAML_BYTES)
        raise InputError(f"{source}: the file is larger than the limit of {limit} for YAML; use JSON")
    return load(text, source, blank)


def texts(document: object) -> Iterator[str]:
    """Every key and text value in a document."""
    if isinstance(document, str):
        yield document
    elif isinstance(document, dict):
        for child in (*document, *document.values()):
            yield from texts(child)
    elif isinstance(document, list):
        for child in document:
            yield from texts(child)


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _RepeatedKey
    return mapping


def _nests_too_deeply(document: object) -> bool:
    if not isinstance(document, dict | list):
        return False
    level = [document]
    for _ in range(limits.MAX_NESTING):
        next_level = []
        for container in level:
            children = container.values() if type(container) is dict else container
            for child in children:
                if type(child) is dict or type(child) is list:
                    next_level.append(child)
        if not next_level:
            return False
        level = next_level
    return True


def _syntax_fault(text: str, source: str, error: json.JSONDecodeError) -> InputError:
    before = text[: error.pos]
    after = text[error.pos :]
    excerpt, _, _ = after[:20].partition("\n")
    if not after.strip():
        hint = "; the file ends too soon"
    elif excerpt.startswith(("}", "]")) and before.rstrip().endswith(","):
        hint = "; remove the comma after the last item"
    elif excerpt.startswith(("//", "/*", "#")):
        hint = "; JSON has no comments"
    else:
        hint = f", at {excerpt!r}"
    place = f"{source}, line {error.lineno}, column {error.colno}"
    return InputError(f"{place}: not valid JSON: {error.msg.removesuffix(' at')}{hint}")


def _structure_fault(text: str, source: str) -> InputError:
    """Find the repeated key or the excess nesting, for which the JSON parser gives no position."""
    keys: list[set[str]] = []  # for each bracket that is open, the keys seen in it
    cause = "it nests too deeply"
    position = 0
    for token in _JSON_TOKEN.finditer(text):
        position = token.start()
        string, colon = token.groups()
        if token[0] in "{[":
            keys.append(set())
            if len(keys) > limits.MAX_NESTING:
                cause = f"it nests deeper than the limit of {limits.MAX_NESTING} levels"
                break
        elif token[0] in "}]":
            keys.pop()
        elif colon:
            key = json.loads(string)
            if key in keys[-1]:
                cause = f"the key {key!r} is repeated"
                break
            keys[-1].add(key)
    line = text.count("\n", 0, position) + 1
    return InputError(f"{source}, line {line}: {cause}")
