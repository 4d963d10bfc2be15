"""A thing's *settings* are the fields of its dataclass. Files and results state a thing by its name and its settings.

A thing is stated so only if reading that back would make the same thing again.
"""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from functools import cache, cached_property
from types import GenericAlias, NoneType, UnionType
from typing import TYPE_CHECKING, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from optdsl.plugins.kinds import Kind, base_of, name_of
from optdsl.plugins.registry import find, known
from optdsl.util.errors import InputError, naming
from optdsl.util.output import Json

if TYPE_CHECKING:
    from pydantic import TypeAdapter

_T = TypeVar("_T")
_PLAIN_TYPES = (NoneType, bool, int, float, Fraction, str)


def kind_of(base: type) -> Kind:
    return cast(Kind, base.__name__.lower())


def make(base: type[_T], name: str, settings: Mapping[str, object] | None = None) -> _T:
    """The mechanism, part, condition or instrument of this name, with these settings."""
    kind = kind_of(base)
    thing = find(kind, name)
    if isinstance(thing, type):
        with naming(f"the {kind} {name}"):
            thing = instance_of(thing, settings or {})
    return cast(_T, thing)


def _fields(cls: type) -> dict[str, dataclasses.Field[object]]:
    """The fields that are settings. `name` is only a label."""
    if not dataclasses.is_dataclass(cls):
        return {}
    return {field.name: field for field in dataclasses.fields(cls) if field.init and field.name != "name"}


def instance_of(cls: type, settings: Mapping[str, object]) -> object:
    """Make a thing from settings as a file gives them. Each is checked against its field's type."""
    fields = _fields(cls)
    values: dict[str, object] = {}
    for key, value in settings.items():
        name = _field_named(key, fields)
        if name in values:
            raise InputError(f"{name!r} is repeated in another spelling")
        values[name] = _validated(cls, name, value)
    for name, field in fields.items():
        is_required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        if is_required and name not in values:
            raise InputError(f"the setting {name!r} is missing")
    try:
        return cls(**values)
    except (TypeError, ValueError, AssertionError) as error:  # the class's own checks
        raise InputError(str(error) or "it refuses these settings") from None


def _field_named(key: str, names: Collection[str]) -> str:
    """A key may differ from its field's name in case, spaces, hyphens and underscores."""
    if key in names:
        return key
    for name in names:
        if _letters_of(name) == _letters_of(key):
            return name
    raise InputError(f"unknown key {key!r:.60}; its settings are {', '.join(names) or 'none'}")


def _letters_of(key: str) -> str:
    return re.sub(r"[ _-]", "", key).lower()


def _declared_type(cls: type, name: str) -> object:
    """One field's annotation, resolved. The others may use names that exist only for a type checker."""
    owner = next(base for base in cls.__mro__ if name in getattr(base, "__annotations__", ()))
    namespace = {"__annotations__": {name: _fields(cls)[name].type}, "__module__": owner.__module__}
    return get_type_hints(type("OneField", (), namespace))[name]


@cache
def _adapter(cls: type, name: str) -> "TypeAdapter[object]":
    from pydantic import ConfigDict, PydanticUserError, TypeAdapter  # slow

    config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True, extra="forbid")
    try:
        # In a tuple, since a dataclass by itself would refuse the configuration.
        in_tuple = GenericAlias(tuple, _declared_type(cls, name))
        return TypeAdapter(cast(type, in_tuple), config=config)
    except (NameError, PydanticUserError):
        raise InputError(f"a file cannot hold {name!r}, whose type is {_fields(cls)[name].type}") from None


def _validated(cls: type, name: str, given: object) -> object:
    from pydantic import ValidationError  # slow

    try:
        (value,) = cast(tuple[object], _adapter(cls, name).validate_python((given,)))
    except ValidationError as error:
        first, *_ = error.errors()
        raise InputError(f"{name!r}: {first['msg'].lower()}, not {given!r:.60}") from None
    if isinstance(given, bool) and not isinstance(value, bool):
        raise InputError(f"{name!r} cannot be true or false")
    return value


def _state(thing: object) -> dict[str, object]:
    """All that it holds, but for its label and what it has only worked out."""
    cls = type(thing)
    held = dict(getattr(thing, "__dict__", {}))
    for name in _fields(cls):
        held[name] = getattr(thing, name)
    state = {}
    for key, value in held.items():
        if key not in ("name", "_elements") and not isinstance(getattr(cls, key, None), cached_property):
            state[key] = value
    return state


def settings_of(thing: object) -> dict[str, Json] | None:
    """Its fields as JSON, if they would make the same thing again."""
    try:
        return _settings_that_read_back(thing)
    except Exception:  # a user's class may hold anything, and that must not cost them a result
        return None


def _settings_that_read_back(thing: object) -> dict[str, Json] | None:
    cls = type(thing)
    stated = _stated_fields(thing)
    if "type" in stated:  # that key holds the thing's name
        return None

    if all(_reads_back_as_it_is(cls, name, value) for name, value in stated.items()):
        # The usual case needs no pydantic, whose checks are slow to build.
        settings = cast(dict[str, Json], stated)
        remade = cls(**stated)
    else:
        from pydantic_core import to_jsonable_python

        settings = {name: to_jsonable_python(value) for name, value in stated.items()}
        remade = instance_of(cls, settings)

    if _state(remade) == _state(thing):
        return settings
    return None


def _reads_back_as_it_is(cls: type, name: str, value: object) -> bool:
    """Whether it is text, a boolean or `None` that its field is sure to accept. If not, only a trial can tell."""
    if type(value) not in (NoneType, bool, str):
        return False
    accepted = _plainly_accepted(cls, name)
    return type(value) in accepted or (type(value) is str and value in accepted)


@cache
def _plainly_accepted(cls: type, name: str) -> tuple[object, ...]:
    """The types, or the literal words, that a field's annotation lists; none unless all of it is plain."""
    declared = _declared_type(cls, name)
    if not _is_plain(declared):
        return ()
    if get_origin(declared) in (Union, UnionType, Literal):
        return get_args(declared)
    return (declared,)


def _is_plain(annotation: object) -> bool:
    """A file cannot give even `None` for a field whose other choices pydantic does not know."""
    origin = get_origin(annotation)
    if origin in (Union, UnionType, Mapping, Sequence):
        return all(map(_is_plain, get_args(annotation)))
    return origin is Literal or annotation in _PLAIN_TYPES


def _stated_fields(thing: object) -> dict[str, object]:
    """Its fields, less a default of infinity, which JSON lacks, or of no items, whose type may not be plain."""
    stated = {}
    for name, field in _fields(type(thing)).items():
        value = getattr(thing, name)
        is_infinite = isinstance(value, float) and math.isinf(value)
        is_empty = isinstance(value, tuple) and not value
        if (is_infinite or is_empty) and value == field.default:
            continue
        stated[name] = value
    return stated


def entry_of(kind: Kind, thing: object) -> dict[str, Json]:
    """What a book file says for a rule, or for a plugin's condition or instrument."""
    cls = type(thing)
    name = name_of(kind, cls)
    what = f"a book file cannot hold the {kind} {cls.__name__}"
    if known(kind, name) is not cls:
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
    instance = instance_of(mechanism, {}) if isinstance(mechanism, type) else mechanism
    if not isinstance(instance, base_of("mechanism")):
        raise InputError(f"{mechanism!r:.80} is not a mechanism")

    name = name_of("mechanism", instance)
    registered = known("mechanism", name)
    if registered is instance:
        return name
    if registered is type(instance) and _state(make(base_of("mechanism"), name)) == _state(instance):
        return name
    raise InputError(
        f"a book file cannot hold its mechanism, as the name {name!r} would not give the same one. Define it under a "
        "name of its own in a module, and give that to od.load_plugin; or state the changes in the book's terms "
        "and rules"
    )
