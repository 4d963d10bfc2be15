"""The kinds of thing that have names, those that are built in, and those that a module defines."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Literal, get_args

import optdsl

Kind = Literal["mechanism", "rule", "objective", "pricing", "condition", "instrument"]
KINDS: tuple[Kind, ...] = get_args(Kind)

MECHANISMS = {"options": "OptionsMatch", "auction": "StagedAuction", "batch": "BatchAuction", "welfare": "Welfare"}
ALIASES = {"in_the_money": "limit_price", "limit_or_rest": "limit_price"}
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
    if kind in ("condition", "instrument"):
        return dict.fromkeys(get_args(ConditionType if kind == "condition" else InstrumentType))
    words = (getattr(optdsl, name) for name in optdsl._VOCABULARY)
    return {name_of(kind, cls): cls for cls in words if issubclass(cls, base_of(kind))}


def name_of(kind: Kind, thing: object) -> str:
    """What a mechanism, or any instance of a class, calls itself. An instrument's `name` is only a label."""
    attribute = "kind" if kind == "condition" else "name"
    if not isinstance(thing, type):
        return getattr(thing, attribute)
    makers: tuple[Callable[[], object], ...] = (thing, lambda: object.__new__(thing))
    for make in () if kind == "instrument" else makers:
        with suppress(Exception):  # it may need settings
            return str(getattr(make(), attribute))
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", thing.__name__).lower()


def defined_in(module: ModuleType) -> Iterator[tuple[Kind, str, object]]:
    """Its public mechanisms and classes. A class that it only imports is not its own, unless `__all__` lists it."""
    listed = getattr(module, "__all__", None)
    public = [x for name, x in vars(module).items() if (name[0] != "_" if listed is None else name in listed)]
    values = [thing for thing in public if isinstance(thing, base_of("mechanism"))]
    yield from (("mechanism", name_of("mechanism", value), value) for value in values)
    taken = {(type(value), name_of("mechanism", value)) for value in values}
    for cls in (thing for thing in public if isinstance(thing, type) and not inspect.isabstract(thing)):
        own = f"{cls.__module__}.".startswith(f"{module.__name__}.")
        if own or (listed and not cls.__module__.startswith("optdsl.")):
            for kind in (kind for kind in KINDS if issubclass(cls, base_of(kind))):
                if (cls, name := name_of(kind, cls)) not in taken:
                    yield kind, name, cls
