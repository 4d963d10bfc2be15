"""Reading text, JSON and YAML strictly, with errors that name the file, the line and the cause."""

import json
import re
from collections.abc import Iterator

from optdsl.util import limits
from optdsl.util.errors import InputError
from optdsl.util.output import Json, PathLike
from optdsl.util.text_encoding import decode, read_bytes

_JSON_START = re.compile(r'\s*(?:/[/*]|(?:\[\s*)*(?:\{\s*["}/]|\[\s*["\]\d]))')
_JSON_TOKEN = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[{}\[\]]')


def read_document(path: PathLike, encoding: str | None = None) -> Json:
    """A JSON or YAML file, told apart by content. An uncertain code page is no error if only comments have it."""
    decoded = decode(read_bytes(path), str(path), encoding)
    document = (parse_json if is_json(decoded.text) else parse_yaml)(decoded.text, str(path))
    decoded.vouch(texts(document))
    return document


def is_json(text: str) -> bool:
    """Whether the text sets out as JSON. Broken JSON is not retried as YAML, which would accept some of its slips."""
    return _JSON_START.match(text) is not None


def parse_json(text: str, source: str) -> Json:
    """JSON, with repeated keys refused."""
    try:
        document = json.loads(text, object_pairs_hook=_mapping)
    except json.JSONDecodeError as error:
        rest = text[error.pos : error.pos + 20].partition("\n")[0]
        if not text[error.pos :].strip():
            hint = "; the file ends too soon"
        elif rest.startswith(("}", "]")) and text[: error.pos].rstrip().endswith(","):
            hint = "; remove the comma after the last item"
        else:
            hint = "; JSON has no comments" if rest.startswith(("//", "/*", "#")) else f", at {rest!r}"
        place = f"{source}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not valid JSON: {error.msg.removesuffix(' at')}{hint}") from None
    except (KeyError, RecursionError):
        raise _structure_fault(text, source) from None
    except ValueError:
        raise InputError(f"{source}: a number has too many digits") from None
    level = [document]
    for _ in range(limits.MAX_NESTING):
        inner = (value.values() if type(value) is dict else value for value in level if type(value) in (dict, list))
        level = [child for children in inner for child in children if type(child) in (dict, list)]
    if level:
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
    elif isinstance(document, dict | list):
        for child in (*document, *document.values()) if isinstance(document, dict) else document:
            yield from texts(child)


def _mapping(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise KeyError
    return mapping


def _structure_fault(text: str, source: str) -> InputError:
    """Find the repeated key or the excess nesting, for which the JSON parser gives no position."""
    keys: list[set[str]] = []
    cause = "it nests too deeply"
    position = 0
    for token in _JSON_TOKEN.finditer(text):
        position = token.start()
        if token[0] in "{[":
            keys.append(set())
            if len(keys) > limits.MAX_NESTING:
                cause = f"it nests deeper than the limit of {limits.MAX_NESTING} levels"
                break
        elif token[0] in "}]":
            keys.pop()
        elif token[2]:
            key = json.loads(token[1])
            if key in keys[-1]:
                cause = f"the key {key!r} is repeated"
                break
            keys[-1].add(key)
    line = text.count("\n", 0, position) + 1
    return InputError(f"{source}, line {line}: {cause}")
