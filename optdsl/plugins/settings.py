"""Making a thing from its name and its dataclass's fields, and stating it so."""

import dataclasses
import math
import re
from collections.abc import Mapping
from functools import cache, cached_property
from types import GenericAlias
from typing import TYPE_CHECKING, TypeVar, cast, get_type_hints

from optdsl.plugins.kinds import Kind, base_of, built_in, name_of
from optdsl.plugins.registry import find, loaded
from optdsl.util.errors import InputError, naming
from optdsl.util.output import Json

if TYPE_CHECKING:
    from pydantic import TypeAdapter

_T = TypeVar("_T")


def kind_of(base: type) -> Kind:
    return cast(Kind, base.__name__.lower())


def made(base: type[_T], name: str, settings: Mapping[str, object] | None = None) -> _T:
    """The mechanism, part, condition or instrument of this name, with these settings."""
    kind = kind_of(base)
    thing = find(kind, name)
    with naming(f"the {kind} {name}"):
        return cast(_T, instance_of(thing, settings or {}) if isinstance(thing, type) else thing)


def _fields(cls: type) -> dict[str, dataclasses.Field[object]]:
    own = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {field.name: field for field in own if field.init and field.name != "name"}


def _loose(key: str) -> str:
    return re.sub(r"[ _-]", "", key).lower()


def instance_of(cls: type, settings: Mapping[str, object]) -> object:
    fields = _fields(cls)
    values = dict[str, object]()
    for key, value in settings.items():
        name = key if key in fields else next((name for name in fields if _loose(name) == _loose(key)), None)
        if name is None:
            raise InputError(f"unknown key {key!r:.60}; its settings are {', '.join(fields) or 'none'}")
        if name in values:
            raise InputError(f"{name!r} is repeated in another spelling")
        values[name] = _checked(cls, name, value)
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"the setting {name!r} is missing")
    try:
        return cls(**values)
    except (TypeError, ValueError, AssertionError) as error:  # the class's own checks
        raise InputError(str(error) or "it refuses these settings") from None


@cache
def _adapter(cls: type, name: str) -> "TypeAdapter[object]":
    from pydantic import ConfigDict, PydanticUserError, TypeAdapter  # slow

    # One annotation alone: the others may use names that exist only for a type checker.
    owner = next(own for own in cls.__mro__ if name in getattr(own, "__annotations__", ()))
    alone = type("Alone", (), {"__annotations__": {name: _fields(cls)[name].type}, "__module__": owner.__module__})
    try:
        config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True, extra="forbid")
        # In a tuple, since a dataclass by itself would refuse the configuration.
        return TypeAdapter(cast(type, GenericAlias(tuple, get_type_hints(alone)[name])), config=config)
    except (NameError, PydanticUserError):
        raise InputError(f"a file cannot hold {name!r}, whose type is {_fields(cls)[name].type}") from None


def _checked(cls: type, name: str, given: object) -> object:
    from pydantic import ValidationError  # slow

    try:
        (value,) = cast(tuple[object], _adapter(cls, name).validate_python((given,)))
    except ValidationError as error:
        raise InputError(f"{name!r}: {error.errors()[0]['msg'].lower()}, not {given!r:.60}") from None
    if isinstance(given, bool) and not isinstance(value, bool):
        raise InputError(f"{name!r} cannot be true or false")
    return value


def _state(thing: object) -> dict[str, object]:
    """All that it holds, but for its label and what it has only worked out."""
    cls = type(thing)
    held = {**getattr(thing, "__dict__", {}), **{name: getattr(thing, name) for name in _fields(cls)}}
    cached = {key for key in held if isinstance(getattr(cls, key, None), cached_property)}
    return {key: value for key, value in held.items() if key not in {"name", "_elements", *cached}}


def _is_open(value: object, field: dataclasses.Field[object]) -> bool:
    """Whether a field is left at infinity, which JSON lacks, or at no items, whose type need not be plain."""
    is_infinite = isinstance(value, float) and math.isinf(value)
    is_empty = isinstance(value, tuple) and not value
    return (is_infinite or is_empty) and value == field.default


def settings_of(thing: object) -> dict[str, Json] | None:
    """Its fields as JSON, if they would make the same thing again."""
    try:
        return _checked_settings(thing)
    except Exception:  # a user's class may hold anything, and that must not cost them a result
        return None


def _stated(thing: object) -> dict[str, object]:
    """Its fields, but for a default that JSON has no word for."""
    fields = _fields(type(thing))
    return {name: getattr(thing, name) for name, field in fields.items() if not _is_open(getattr(thing, name), field)}


def _checked_settings(thing: object) -> dict[str, Json] | None:
    stated = _stated(thing)
    if "type" in stated:
        return None
    if all(value is None or isinstance(value, bool | str) for value in stated.values()):
        # The usual case needs no pydantic, which is slow to load.
        same = _state(type(thing)(**stated)) == _state(thing)
        if same:
            return cast(dict[str, Json], stated)
        return None
    from pydantic_core import to_jsonable_python

    settings = {name: to_jsonable_python(value) for name, value in stated.items()}
    if _state(instance_of(type(thing), settings)) == _state(thing):
        return settings
    return None


def entry_of(kind: Kind, thing: object) -> dict[str, Json]:
    """What a book file says for a rule, or for a plugin's condition or instrument."""
    cls = type(thing)
    name = name_of(kind, cls)
    what = f"a book file cannot hold the {kind} {cls.__name__}"
    if (built_in(kind).get(name) or loaded(kind).get(name)) is not cls:
        raise InputError(f"{what}, which is defined in Python: put it in a module, and give that to od.load_plugin")
    settings = settings_of(thing)
    if settings is None:
        raise InputError(
            f"{what}, as it would not read back the same: make it a dataclass whose fields hold plain values of their "
            "declared types, with none called `type`"
        )
    return {"type": name, **settings}


def mechanism_entry(mechanism: object) -> str | None:
    """The name that gives this very mechanism. A changed one keeps its name, so the name alone proves nothing."""
    if mechanism is None or isinstance(mechanism, str):
        return mechanism
    own = instance_of(mechanism, {}) if isinstance(mechanism, type) else mechanism
    if not isinstance(own, base_of("mechanism")):
        raise InputError(f"{mechanism!r:.80} is not a mechanism")
    name = name_of("mechanism", own)
    known = built_in("mechanism").get(name) or loaded("mechanism").get(name)
    if known is own or (known is type(own) and _state(made(base_of("mechanism"), name)) == _state(own)):
        return name
    raise InputError(
        f"a book file cannot hold its mechanism, as the name {name!r} would not give the same one. Define it under a "
        "name of its own in a module, and give that to od.load_plugin; or state the changes in the book's terms "
        "and rules"
    )
