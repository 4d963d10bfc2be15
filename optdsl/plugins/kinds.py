"""The kinds of thing that have names, those that are built in, and those that a module defines."""

import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Literal, get_args

import optdsl

Kind = Literal["mechanism", "rule", "objective", "pricing", "condition", "instrument"]
KINDS: tuple[Kind, ...] = get_args(Kind)

MECHANISMS = {"options": "OptionsMatch", "auction": "StagedAuction", "batch": "BatchAuction", "welfare": "Welfare"}
ALIASES = {"in_the_money": "limit_price", "limit_or_rest": "limit_price"}
"""Other names that a file may use for a built-in part."""
InstrumentType = Literal[
    "asset", "cash", "call", "put", "forward", "binary_call", "binary_put", "piecewise_linear", "product"
]
ConditionType = Literal[
    "one_cancels_other",
    "position_limit",
    "collateral",
    "linked",
    "commitment",
    "joint_limit",
    "all_or_none",
    "least_fill",
    "whole_lots",
]


def base_of(kind: Kind) -> type:
    return getattr(optdsl, kind.title())


@cache
def built_in(kind: Kind) -> dict[str, type | None]:
    """The class of each name. A book file has its own way to make each built-in condition and instrument."""
    if kind == "mechanism":
        return {name: getattr(optdsl, cls) for name, cls in MECHANISMS.items()}
    if kind == "condition":
        return dict.fromkeys(get_args(ConditionType))
    if kind == "instrument":
        return dict.fromkeys(get_args(InstrumentType))
    parts = [getattr(optdsl, name) for name in optdsl._VOCABULARY]
    return {name_of(kind, cls): cls for cls in parts if issubclass(cls, base_of(kind))}


def name_of(kind: Kind, thing: object) -> str:
    """What a mechanism, or any instance of a class, calls itself. An instrument's `name` is only a label."""
    attribute = "kind" if kind == "condition" else "name"
    if not isinstance(thing, type):
        return getattr(thing, attribute)
    if kind != "instrument":
        with suppress(Exception):
            return str(getattr(thing(), attribute))
        with suppress(Exception):  # the class needs settings, but its name may not
            return str(getattr(object.__new__(thing), attribute))
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", thing.__name__).lower()


def defined_in(module: ModuleType) -> Iterator[tuple[Kind, str, object]]:
    """The kind and the name of each of a module's public mechanisms and classes, with the thing itself."""
    public = _public_values(module)
    mechanisms = set()
    for value in public:
        if isinstance(value, base_of("mechanism")):
            name = name_of("mechanism", value)
            mechanisms.add((type(value), name))
            yield "mechanism", name, value

    for cls in public:
        if not isinstance(cls, type) or not _is_offered_by(module, cls):
            continue
        for kind in KINDS:
            if issubclass(cls, base_of(kind)):
                name = name_of(kind, cls)
                if (cls, name) not in mechanisms:  # an instance keeps the name that its class would share
                    yield kind, name, cls


def _public_values(module: ModuleType) -> list[object]:
    listed = getattr(module, "__all__", None)
    if listed is None:
        return [value for name, value in vars(module).items() if not name.startswith("_")]
    return [value for name, value in vars(module).items() if name in listed]


def _is_offered_by(module: ModuleType, cls: type) -> bool:
    """A public class that the module only imports is not its own, unless `__all__` lists it."""
    if inspect.isabstract(cls):
        return False
    if f"{cls.__module__}.".startswith(f"{module.__name__}."):
        return True
    return bool(getattr(module, "__all__", None)) and not cls.__module__.startswith("optdsl.")
