"""What every kind of entry in a book file needs on its way into a `Book`."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import NamedTuple, TypeVar

from optdsl.io.books.models import Entry, ListingEntry, NamedEntry
from optdsl.io.books.values import fold
from optdsl.io.tables.dates import lone_date
from optdsl.market.instruments import CONTRACTS
from optdsl.plugins import settings
from optdsl.plugins.registry import is_loaded
from optdsl.util.errors import InputError

_Made = TypeVar("_Made")


class _Keys(NamedTuple):
    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


_KEYS_BY_TYPE = {
    **dict.fromkeys(CONTRACTS, _Keys(("underlying", "strike"), optional=("expiry",))),
    "forward": _Keys(("underlying",), optional=("strike", "expiry")),
    "asset": _Keys(optional=("underlying",)),
    "cash": _Keys(),
    "product": _Keys(("legs",)),
    "piecewise_linear": _Keys(("underlying", "points"), optional=("slope", "expiry")),
    "one_cancels_other": _Keys(("orders",)),
    "linked": _Keys(("parent", "child")),
    "commitment": _Keys(("orders",), optional=("cost",)),
    "joint_limit": _Keys(("orders", "quantity")),
    "position_limit": _Keys(("account", "limit"), optional=("instrument", "held")),
    "collateral": _Keys(("account", "amount")),
    "all_or_none": _Keys(),
    "least_fill": _Keys(("fraction",)),
    "whole_lots": _Keys(("size",)),
}
_COMMON_KEYS = {"type", *ListingEntry.model_fields}


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Say where an error arose, unless it says so itself."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if not message.startswith(place):
            message = f"{place}: {message}"
        raise InputError(message) from None


def check_keys(entry: Entry, kind: str) -> None:
    """One model serves every built-in type, so it cannot tell which keys each type has."""
    keys = _KEYS_BY_TYPE[kind]
    given = {name for name in entry.model_fields_set if getattr(entry, name) is not None}
    for name in keys.needed:
        if name not in given:
            raise InputError(f"{name!r} is missing, which the type {kind} needs")
    extra = given.difference(keys.needed, keys.optional, _COMMON_KEYS)
    if extra:
        raise InputError(f"the type {kind} has no use for {min(extra)!r}")


def made_by_name(base: type[_Made], entry: NamedEntry) -> _Made:
    """The rule, instrument or condition that an entry names. A name is taken as written before it is folded."""
    name = entry.type
    if not is_loaded(settings.kind_of(base), name):
        name = str(fold(name))
    return settings.make(base, name, entry.model_extra)


def optional_date(cell: str | date | None, date_order: str, what: str) -> date | None:
    if cell is None:
        return None
    return lone_date(cell, date_order, what)
