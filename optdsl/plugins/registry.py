"""What the loaded plugins define. A name is only ever looked up here: it is never imported."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from types import ModuleType

from optdsl.plugins.kinds import ALIASES, Kind, built_in, defined_in
from optdsl.plugins.modules import Address, address_of, imported
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike

HOW = "give --plugin MODULE_OR_FILE, or call od.load_plugin"

_defined: dict[tuple[Kind, str], object] = {}
_addresses: dict[Address, set[tuple[Kind, str]]] = {}
"""The names that each plugin gave."""
_YIELDING = {("condition", "linked"), ("condition", "commitment"), ("condition", "joint_limit")}
"""Built-in names that a plugin may have taken before they were built in. The plugin's then stands."""


def load_plugin(source: PathLike | ModuleType) -> ModuleType:
    """Let flags, books and results name what a module defines.

    Its mechanisms, rules, objectives, pricings, conditions and instruments are taken, but not those whose variable
    begins with an underscore.

    Args:
        source: The module, its name, or a `.py` file.

    Returns:
        The module.

    Raises:
        InputError: It cannot be imported, or one of its names is taken.
    """
    address = address_of(source)
    if isinstance(source, ModuleType):
        return _register(address, source)
    return _load(address)


def _load(address: Address) -> ModuleType:
    return _register(address, imported(address))


def _register(address: Address, module: ModuleType) -> ModuleType:
    """Take all of the module's names, or none if any clashes."""
    definitions = list(defined_in(module))
    earlier_names = _addresses.get(address, set())
    # A notebook defines its classes again, and they do not clash with their old selves.
    found = {key: thing for key, thing in _defined.items() if key not in earlier_names}
    for kind, name, thing in definitions:
        if _is_built_in(kind, name):
            raise _clash(address, kind, name, "a built-in one")
        if found.setdefault((kind, name), thing) is not thing:
            raise _clash(address, kind, name, "another that is loaded")
    _defined.update(found)
    _addresses[address] = earlier_names | {(kind, name) for kind, name, _ in definitions}
    return module


def _is_built_in(kind: Kind, name: str) -> bool:
    """Files may spell a built-in name loosely, so its other spellings are taken too."""
    spelling = name.strip().lower().rstrip(".")
    return ALIASES.get(spelling, spelling) in built_in(kind) and (kind, name) not in _YIELDING


def _clash(address: Address, kind: Kind, name: str, other: str) -> InputError:
    module_name, file = address
    return InputError(
        f"plugin {file or module_name}: the name of its {kind} {name!r} clashes with {other}. Give it "
        "another, as a class's `name` or with `.named(...)`, or begin its variable with an underscore"
    )


@cache
def load_installed() -> None:
    """Load every plugin that an installed package offers, whatever name is wanted."""
    from importlib.metadata import entry_points  # slow

    for entry in entry_points(group="optdsl.plugins"):
        _load((entry.module, None))


def loaded(kind: Kind) -> dict[str, object]:
    """What the plugins define of this kind, by name."""
    load_installed()
    return {name: thing for (its_kind, name), thing in _defined.items() if its_kind == kind}


def is_loaded(kind: Kind, name: str) -> bool:
    """Whether a plugin has this name by now. Unlike `loaded`, it imports nothing."""
    return (kind, name) in _defined


def known(kind: Kind, name: str) -> object:
    """The class of this name, or the mechanism, whether built in or a plugin's; `None` if there is none."""
    return built_in(kind).get(name) or loaded(kind).get(name)


def find(kind: Kind, name: str) -> object:
    """As `known`, but an unknown name is an error."""
    thing = known(kind, name)
    if thing is not None:
        return thing
    names = [*built_in(kind), *loaded(kind)]
    close = get_close_matches(name[:100], names, n=1, cutoff=0.7)
    if close:
        advice = f"did you mean {close[0]!r}?"
    else:
        advice = f"choose {', '.join(names)}."
    raise InputError(f"there is no {kind} {name!r:.80}; {advice} If it is a plugin's, it is not loaded: {HOW}")


class Loaded:
    """Stands for the plugins of this process. A process that unpickles it loads them."""

    def __reduce__(self) -> tuple[Callable[[Iterable[Address]], Loaded], tuple[list[Address]]]:
        return _load_all, (list(_addresses),)


def _load_all(addresses: Iterable[Address]) -> Loaded:
    for address in addresses:
        if address not in _addresses:
            with suppress(InputError):  # only a job that names what is missing should fail
                _load(address)
    return Loaded()
