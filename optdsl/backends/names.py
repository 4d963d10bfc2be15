"""Names for rows and columns that every LP reader accepts, and that still say what they are."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pyomo.core.base.component import ComponentData
from pyomo.core.base.piecewise import PiecewiseData

Named = tuple[str, Sequence[object]]
"""The family and indices of a row that is no part of the model."""

_LONGEST = 80
_RESERVED = re.compile(
    r"(max|min)(imi[sz]e|imum)?$|(st|s\.t\.|st\.|subject|such|to|bounds?|free|end|sos|rhs|marker)$"
    r"|(bin|binary|binaries|gen|generals?|integers?|int|semis?)$|inf|nan|e$|e[\de]|[^a-z]",
    re.IGNORECASE,
)
"""What a reader would take for a keyword or a number, or refuse as the start of a name."""
_NAMELESS = ("rows", "binary_indicator_var")
"""Components whose names say nothing, and which go by the name of their block."""


def path_of(member: ComponentData | Named) -> Named:
    """The family of a variable or row, and its indices from the outermost block inward.

    A component called `rows` takes the name of its block, so `no_loss.rows["S_110"]` is `no_loss(S_110)`.
    """
    if isinstance(member, tuple):
        return member
    family = ""
    indices: list[object] = []
    component = member.parent_component()
    block = component.parent_block()
    while block is not None:
        if not family and component.local_name not in _NAMELESS:
            family = component.local_name
        elif isinstance(member, PiecewiseData):  # Pyomo gives the parts of every Piecewise the same names
            family = f"{component.local_name}.{family}"
        index = member.index()
        if isinstance(index, tuple):
            indices[:0] = index
        elif index is not None:
            indices.insert(0, index)
        member = block
        component = member.parent_component()
        block = component.parent_block()

    # The block of an order's condition is `kind:id`, and its rows repeat the id.
    if len(indices) > 1 and str(indices[0]).endswith(f":{indices[1]}"):
        del indices[0]
    return family or "rows", indices


def meaning_of(member: ComponentData | Named) -> str:
    """What a variable or row is for, from the `doc` of its component."""
    if isinstance(member, tuple):
        return "an earlier stage keeps its optimum"
    if member.parent_component().local_name == "binary_indicator_var":
        member = member.parent_block()  # the disjunct
    return member.parent_component().doc or ""


def name_of(member: ComponentData | Named) -> str:
    if isinstance(member, tuple):
        family, indices = member
        return f"{family}[{indices[0]}]"
    return member.name


def describe(member: ComponentData | Named) -> str:
    """A variable or row as a user reaches it in the model, with what it means."""
    name = name_of(member)
    meaning = meaning_of(member)
    if meaning:
        return f"{name} ({meaning})"
    return name


def _ascii(text: str) -> str:
    if not text.isascii():
        text = "".join(map(_ascii_letter, unicodedata.normalize("NFKD", text)))
    return re.sub(r"[^A-Za-z0-9_.]+", "_", text).strip("_") or "_"


def _ascii_letter(character: str) -> str:
    """An accent is dropped, and any other foreign character is spelt by its code."""
    if character.isascii():
        return character
    if unicodedata.combining(character):
        return ""
    return f"u{ord(character):x}"


class Labeler:
    """Gives each name once: ASCII, short, and starting with a letter. A clash gets `#2`, `#3`, ..."""

    def __init__(self) -> None:
        self._taken: dict[str, int] = {}

    def plain(self, family: str, indices: Sequence[object] | None = None) -> str:
        name = _ascii(family)[: _LONGEST // 2]
        if indices:
            listed = ",".join([_ascii(str(index)) for index in indices])
            room = _LONGEST - len(name) - len("()")
            name += f"({listed[:room]})"
        if _RESERVED.match(name):
            name = f"x_{name}"
        count = self._taken.get(name, 0) + 1
        self._taken[name] = count
        if count == 1:
            return name
        return f"{name}#{count}"

    def __call__(self, member: ComponentData | Named) -> str:
        return self.plain(*path_of(member))
