"""YAML as plain values, built from the parser's events so that limits hold before anything expands.

Plain scalars follow JSON rather than YAML 1.1: `1e-6` is a number, and `NO`, `010` and `1:30` are text.
"""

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
    **{sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in (".inf", ".Inf", ".INF")},
    **dict.fromkeys((".nan", ".NaN", ".NAN"), float("nan")),
}
_STANDARD = "tag:yaml.org,2002:"
_TAGS = {None, "!", *(_STANDARD + tag for tag in ("str", "int", "float", "bool", "null", "map", "seq", "timestamp"))}


class _Fault(Exception):
    pass


@dataclass
class _Node:
    value: Json
    spelling: str | None = None
    size: int = 1
    depth: int = 0
    anchor: str | None = None
    key: str | None = None
    merged: dict[str, Json] = field(default_factory=dict)

    def take(self, child: "_Node") -> None:
        self.size += child.size
        self.depth = max(self.depth, child.depth + 1)
        if self.depth > limits.MAX_NESTING:
            raise _Fault(f"it nests deeper than the limit of {limits.MAX_NESTING} levels")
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
            for other in child.value if isinstance(child.value, list) else [child.value]:
                if not isinstance(other, dict):
                    raise _Fault("<< merges only mappings")
                self.merged = other | self.merged
            self.key = None
        else:
            mapping[self.key] = child.value
            self.key = None


def load(text: str, source: str, blank: str | None) -> Json:
    line = 1
    documents: list[Json] = []
    stack = [_Node(documents)]
    anchors: dict[str, _Node] = {}
    copied = 0
    try:
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            line = getattr(event.start_mark, "line", 0) + 1
            tag = getattr(event, "tag", None)
            if tag not in _TAGS:
                raise _Fault(f"the tag {tag} is not supported")
            if isinstance(event, yaml.CollectionStartEvent):
                if len(stack) > limits.MAX_NESTING:
                    raise _Fault(f"it nests deeper than the limit of {limits.MAX_NESTING} levels")
                stack.append(_Node({} if isinstance(event, yaml.MappingStartEvent) else [], anchor=event.anchor))
                continue
            if isinstance(event, yaml.ScalarEvent):
                node = _Node(_scalar(event, blank), event.value, anchor=event.anchor)
            elif isinstance(event, yaml.CollectionEndEvent):
                node = stack.pop()
                if node.merged and isinstance(node.value, dict):
                    node.value = node.merged | node.value
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise _Fault(f"the alias *{event.anchor} has no finished anchor before it")
                node = anchors[event.anchor]
                copied = copied + node.size
                if copied > limits.MAX_ALIAS_VALUES:
                    raise _Fault(f"its aliases expand past the limit of {limits.MAX_ALIAS_VALUES:,} values")
            else:
                continue
            if node.anchor:
                anchors[node.anchor] = node
            if len(stack) > 1 or node.spelling != "":
                stack[-1].take(node)
            if len(documents) > 1:
                raise _Fault("a second document ends here; a file holds one")
    except _Fault as fault:
        raise InputError(f"{source}, line {line}: {fault}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else line
        tabbed = re.match(r" *\t", "".join(text.split("\n")[line - 1 : line]))
        hint = "; indent with spaces, not tabs" if tabbed else ""
        if not tabbed and re.search(r"(?m)(?:^ *|[:-])\xa0", text):
            hint = "; the file has no-break spaces where YAML needs plain ones"
        raise InputError(f"{source}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}, after line {line}: not valid YAML: {str(error).splitlines()[0]}") from None
    if documents:
        return documents[0]
    return None


def _scalar(event: yaml.ScalarEvent, blank: str | None) -> Json:
    text = event.value
    if event.tag in ("!", _STANDARD + "str") or (event.style and event.tag is None):
        return text
    if not text:
        return blank
    if _INTEGER.fullmatch(text):
        if len(text) > 4000:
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
