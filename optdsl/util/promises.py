"""What a class declares of itself holds for a subclass only while the subclass behaves as it does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping


def overrides(cls: type, base: type, methods: Iterable[str]) -> bool:
    """Whether a subclass has its own version of any of these methods."""
    return any(getattr(cls, name, None) is not getattr(base, name, None) for name in methods)


def declarer_of(cls: type, attribute: str) -> type:
    """The class in whose body an attribute was set."""
    return next(ancestor for ancestor in cls.__mro__ if attribute in vars(ancestor))


def withdraw(cls: type, root: type, promises: Mapping[str, object], methods: Iterable[str]) -> None:
    """Reset each promise that a class would inherit, if it has overridden a method since the promise was made.

    `promises` gives, for each attribute that is a promise, the value that promises nothing. A mixin that is not a
    subclass of `root` has no methods to compare, and is believed.
    """
    for attribute, nothing in promises.items():
        declarer = declarer_of(cls, attribute)
        if issubclass(declarer, root) and overrides(cls, declarer, methods):
            setattr(cls, attribute, nothing)
