"""What a result says of the parts that it was cleared under, and making them again from that."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

from optdsl.io.results import MarketEntry
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.objective import Objective, Stage
from optdsl.model.words.part import Part
from optdsl.model.words.rule import Rule
from optdsl.parts.pricings.supported import NearestSupport, Supported
from optdsl.plugins.kinds import Kind, built_in, name_of
from optdsl.plugins.registry import loaded
from optdsl.plugins.settings import instance_of, settings_of
from optdsl.util.errors import naming
from optdsl.util.output import Json


@dataclass(frozen=True)
class Record:
    """One entry of a result's `parts`."""

    kind: Kind
    name: str
    type: str
    settings: Mapping[str, object] | None
    """`None` if its fields would not make the same part again."""
    custom: bool
    """Whether it is a user's own."""
    python_class: str | None = None
    """For a user's objective, the module and the name of its class."""
    money: bool | None = None
    """For a user's objective, what it declares."""

    def part(self) -> Part | None:
        """The part again, if its class is at hand. None is ever made with settings that are guessed."""
        classes = loaded(self.kind) if self.custom else built_in(self.kind)
        cls = classes.get(self.type) or self._defined_here()
        if self.settings is None or not isinstance(cls, type):
            return None
        with naming("the result"), naming(f"the {self.kind} {self.type}"):
            part = cast(Part, instance_of(cls, self.settings))
        return part.named(self.name)

    def _defined_here(self) -> object:
        """The objective's class, if this program has defined just one of that name. Nothing is imported."""
        classes = [Objective]
        for cls in classes:  # the list grows as it is read, to take in every descendant
            classes += cls.__subclasses__()
        found = {cls for cls in classes if _full_name(cls) == self.python_class}
        if len(found) == 1 and self.kind == "objective":
            return found.pop()
        return None


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def recorded(recipe: Recipe) -> dict[str, object]:
    """The fields of a result that say how it was cleared."""
    added = {type(rule) for rule in (*recipe.book.rules, *recipe.added_rules)}
    parts = []
    custom = []
    settings = {}
    for part in (*recipe.rules, *recipe.stages, recipe.pricing):
        if type(part) in (Supported, NearestSupport):  # the pricing brings them
            continue
        entry = _entry(part)
        parts.append(entry)
        if isinstance(part, Objective):
            continue
        # `custom` and `settings` repeat some of `parts`, since programs written for earlier releases read them.
        is_custom = entry.get("custom")
        if is_custom:
            custom.append(part.name)
        fields = entry["settings"]
        if (is_custom or type(part) in added) and isinstance(fields, dict):
            settings[part.name] = {"type": entry["type"], **fields}
    return {"parts": parts, "custom": custom, "settings": settings}


def _kind_of(part: Part) -> Kind:
    if isinstance(part, Rule):
        return "rule"
    if isinstance(part, Objective):
        return "objective"
    return "pricing"


def _entry(part: Part) -> dict[str, Json]:
    kind = _kind_of(part)
    cls = type(part)
    entry: dict[str, Json] = {"kind": kind, "name": part.name}
    for name, known in built_in(kind).items():
        if known is cls:
            return {**entry, "type": name, "settings": settings_of(part)}

    if isinstance(part, Objective) and part.money is not None:
        entry["money"] = part.money
    if cls is Stage:  # a function has no settings
        return {**entry, "type": "stage", "settings": None, "custom": True}
    entry |= {"type": name_of(kind, cls), "settings": settings_of(part), "custom": True}
    if isinstance(part, Objective):
        entry["class"] = _full_name(cls)
    return entry


def records_in(entry: MarketEntry) -> dict[tuple[Kind, str], Record]:
    """By kind and name. A result of an earlier release has only its `settings`, for some rules and the pricing."""
    records = [*_from_parts(entry), *_from_settings(entry)]
    return {(record.kind, record.name): record for record in records}


def _from_parts(entry: MarketEntry) -> Iterator[Record]:
    for part in entry.get("parts") or ():
        if not isinstance(part, Mapping) or part.get("kind") not in ("rule", "objective", "pricing"):
            continue
        settings = part.get("settings")
        yield Record(
            kind=part["kind"],
            name=str(part.get("name")),
            type=str(part.get("type")),
            settings=settings if isinstance(settings, Mapping) else None,
            custom=bool(part.get("custom")),
            python_class=str(part["class"]) if "class" in part else None,
            money=bool(part["money"]) if "money" in part else None,
        )


def _from_settings(entry: MarketEntry) -> Iterator[Record]:
    custom = entry.get("custom") or ()
    for name, fields in (entry.get("settings") or {}).items():
        if isinstance(fields, Mapping):
            kind: Kind = "pricing" if name == entry.get("pricing") else "rule"
            settings = {str(key): value for key, value in fields.items() if key != "type"}
            yield Record(kind, name, str(fields.get("type")), settings, custom=name in custom)
