"""YAML as plain values, built from the parser's events so that limits hold before anything expands.

Plain scalars follow JSON rather than YAML 1.1: `1e-6` is a number, and `NO`, `010` and `1:30` are text.
"""

import math
import re
from dataclasses import dataclass, field

import yaml

from optdsl.util import limits
from optdsl.util.errors import InputError
from optdsl.util.output import Json

_INTEGER = re.compile(r"[-+]?(?:0|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORDS: dict[str, Json] = {
    "~": None,
    **dict.fromkeys(("null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **dict.fromkeys((".inf", ".Inf", ".INF", "+.inf", "+.Inf", "+.INF"), math.inf),
    **dict.fromkeys(("-.inf", "-.Inf", "-.INF"), -math.inf),
    **dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan),
}
_STANDARD = "tag:yaml.org,2002:"
_TAGS = {None, "!", *(_STANDARD + tag for tag in ("str", "int", "float", "bool", "null", "map", "seq", "timestamp"))}
_MOST_DIGITS = 4000
"""Python refuses to read an integer that is much longer."""


class _Fault(Exception):
    """What is wrong with the document. `load` adds the file and the line."""


def _too_deep() -> _Fault:
    return _Fault(f"it nests deeper than the limit of {limits.MAX_NESTING} levels")


@dataclass
class _Node:
    """A value that is being built."""

    value: Json
    spelling: str | None = None
    """A scalar as it was written, which is what it is as a key."""
    size: int = 1
    """How many values it holds, once its aliases are written out."""
    depth: int = 0
    anchor: str | None = None
    key: str | None = None
    """In a mapping, the key that waits for its value."""
    merged: dict[str, Json] = field(default_factory=dict)
    """In a mapping, what `<<` has brought in. Its own keys take precedence."""

    def take(self, child: "_Node") -> None:
        self.size += child.size
        self.depth = max(self.depth, child.depth + 1)
        if self.depth > limits.MAX_NESTING:
            raise _too_deep()
        if isinstance(self.value, list):
            self.value.append(child.value)
        elif isinstance(self.value, dict):
            self._take_key_or_value(self.value, child)

    def _take_key_or_value(self, mapping: dict[str, Json], child: "_Node") -> None:
        if self.key is None:
            if child.spelling is None:
                raise _Fault("a key must be text, not a list or a mapping")
            if child.spelling in mapping:
                raise _Fault(f"the key {child.spelling!r} is repeated")
            self.key = child.spelling
        elif self.key == "<<":
            self._merge(child.value)
            self.key = None
        else:
            mapping[self.key] = child.value
            self.key = None

    def _merge(self, value: Json) -> None:
        mappings = value if isinstance(value, list) else [value]
        for mapping in mappings:
            if not isinstance(mapping, dict):
                raise _Fault("<< merges only mappings")
            self.merged = mapping | self.merged


class _Reader:
    """Builds a document from the parser's events."""

    def __init__(self, blank: str | None) -> None:
        self.blank = blank
        self.line = 1
        self.anchors: dict[str, _Node] = {}
        self.aliased_count = 0

    def read(self, text: str) -> Json:
        documents: list[Json] = []
        stack = [_Node(documents)]
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            self.line = getattr(event.start_mark, "line", 0) + 1
            tag = getattr(event, "tag", None)
            if tag not in _TAGS:
                raise _Fault(f"the tag {tag} is not supported")

            if isinstance(event, yaml.ScalarEvent):
                node = _Node(_scalar(event, self.blank), event.value, anchor=event.anchor)
            elif isinstance(event, yaml.CollectionStartEvent):
                if len(stack) > limits.MAX_NESTING:
                    raise _too_deep()
                empty: Json = {} if isinstance(event, yaml.MappingStartEvent) else []
                stack.append(_Node(empty, anchor=event.anchor))
                continue
            elif isinstance(event, yaml.CollectionEndEvent):
                node = stack.pop()
                if node.merged and isinstance(node.value, dict):
                    node.value = node.merged | node.value
            elif isinstance(event, yaml.AliasEvent):
                node = self._aliased(event)
            else:
                continue

            if node.anchor:
                self.anchors[node.anchor] = node
            if len(stack) > 1 or node.spelling != "":  # an empty document does not count
                stack[-1].take(node)
            if len(documents) > 1:
                raise _Fault("a second document ends here; a file holds one")
        if documents:
            return documents[0]
        return None

    def _aliased(self, event: yaml.AliasEvent) -> _Node:
        if event.anchor not in self.anchors:
            raise _Fault(f"the alias *{event.anchor} has no finished anchor before it")
        node = self.anchors[event.anchor]
        self.aliased_count += node.size
        if self.aliased_count > limits.MAX_ALIAS_VALUES:
            raise _Fault(f"its aliases expand past the limit of {limits.MAX_ALIAS_VALUES:,} values")
        return node


def load(text: str, source: str, blank: str | None) -> Json:
    """The one document in the text. A key with nothing after it has the value `blank`."""
    reader = _Reader(blank)
    try:
        return reader.read(text)
    except _Fault as fault:
        raise InputError(f"{source}, line {reader.line}: {fault}") from None
    except yaml.MarkedYAMLError as error:
        line = reader.line
        if error.problem_mark:
            line = error.problem_mark.line + 1
        raise InputError(f"{source}, line {line}: not valid YAML: {error.problem}{_hint(text, line)}") from None
    except yaml.YAMLError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{source}, after line {reader.line}: not valid YAML: {cause}") from None


def _hint(text: str, line: int) -> str:
    """The usual causes of a syntax error that cannot be seen in an editor."""
    lines = text.split("\n")
    if line <= len(lines) and re.match(r" *\t", lines[line - 1]):
        return "; indent with spaces, not tabs"
    if re.search(r"(?m)(?:^ *|[:-])\xa0", text):
        return "; the file has no-break spaces where YAML needs plain ones"
    return ""


def _scalar(event: yaml.ScalarEvent, blank: str | None) -> Json:
    text = event.value
    if event.tag in ("!", _STANDARD + "str") or (event.style and event.tag is None):
        return text
    if not text:
        return blank
    if _INTEGER.fullmatch(text):
        if len(text) > _MOST_DIGITS:
            raise _Fault("a number has too many digits")
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text, text)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


# Text that `load` would take for a number, such as 1e5, has to be written in quotes.
_Dumper.add_implicit_resolver(_STANDARD + "float", re.compile(_FLOAT.pattern + "$"), list("-+.0123456789"))


def dump(value: Json) -> str:
    """YAML that `load` reads back as `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
