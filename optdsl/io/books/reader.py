"""From a book document to a `Book`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from typing import TypeVar

import optdsl
from optdsl.io.books.faults import checked, suggestion
from optdsl.io.books.models import (
    AnyCondition,
    AnyInstrument,
    Entry,
    InstrumentEntry,
    NamedEntry,
    OrderEntry,
    fold,
)
from optdsl.io.tables.choices import Choices, mechanism_name
from optdsl.io.tables.dates import find_order, lone_date
from optdsl.market.book import Book, Details
from optdsl.market.collateral import Collateral
from optdsl.market.conditions import (
    Condition,
    OneCancelsOther,
    PositionLimit,
    own_conditions,
)
from optdsl.market.instruments import CONTRACTS, MAX_DEPTH, Asset, Cash, Instrument, Package
from optdsl.market.links import Commitment, JointLimit, Linked
from optdsl.market.piecewise import PiecewiseLinear
from optdsl.market.terms import TERMS
from optdsl.plugins import settings
from optdsl.plugins.registry import is_loaded
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_T = TypeVar("_T")

# For each type, the keys that it needs and those that it may have.
_KEYS = {
    **dict.fromkeys(CONTRACTS, ("underlying strike", "expiry")),
    "forward": ("underlying", "strike expiry"),
    "asset": ("", "underlying"),
    "cash": ("", ""),
    "product": ("legs", ""),
    "piecewise_linear": ("underlying points", "slope expiry"),
    "one_cancels_other": ("orders", ""),
    "linked": ("parent child", ""),
    "commitment": ("orders", "cost"),
    "joint_limit": ("orders quantity", ""),
    "position_limit": ("account limit", "instrument held"),
    "collateral": ("account amount", ""),
    "all_or_none": ("", ""),
    "least_fill": ("fraction", ""),
    "whole_lots": ("size", ""),
}


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Say where an error arose, unless it says so itself."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(place) else f"{place}: {error}") from None


def parse_book(document: Mapping[str, object], source: str, choices: Choices) -> Book:
    with blame(source):
        file = checked(document)
        entries = file.instruments or {}
        days = dict.fromkeys([file.quote_date, *(e.expiry for e in entries.values() if isinstance(e, InstrumentEntry))])
        order = choices.date_order or find_order(days, lambda _: source)
        terms = {name: getattr(file, name) for name in TERMS}
        terms["quote_date"] = _day(file.quote_date, order, "quote_date")
        terms["reference"] = choices.reference or file.reference
        book = Book(mechanism_name(choices.mechanism or file.mechanism), **terms)
        for n, wanted in enumerate(file.rules or (), 1):
            with blame(f"rule number {n}"):
                rule = _named(optdsl.Rule, wanted)
                book.rules.append(rule.named(wanted.name) if wanted.name else rule)
        made = _instruments(entries, order)
        for name, entry in entries.items():
            if entry.listed:
                book.declare(made[name], bounds=entry.bounds, previous=entry.previous, data=entry.data)
        for offer in file.orders or ():
            with blame(f"order {offer.id!r}"):
                _place(book, offer)
        for n, stated in enumerate(file.conditions or (), 1):
            with blame(f"condition number {n}"):
                condition = _condition(book, stated)
                if isinstance(condition, OneCancelsOther | Linked | Commitment | JointLimit):
                    condition.select(book.orders)
                book.require(condition)
        if book.terms.reference is not None:
            with blame("reference"):
                _listed(book, book.terms.reference)
        for account, holdings in (file.balances or {}).items():
            with blame(f"the balance of {account!r}"):
                for name, amount in holdings.items():
                    _listed(book, name)
                    if amount < 0:
                        raise InputError(f"{name} is negative")
        book.balances = file.balances
        return book


def _day(cell: str | date | None, order: str, what: str) -> date | None:
    if cell is None:
        return None
    return lone_date(cell, order, what)


def _named(base: type[_T], entry: NamedEntry) -> _T:
    name = entry.type if is_loaded(settings.kind_of(base), entry.type) else str(fold(entry.type))
    return settings.made(base, name, entry.model_extra)


def _check_keys(entry: Entry, kind: str) -> None:
    needed, allowed = (keys.split() for keys in _KEYS[kind])
    given = {name for name in entry.model_fields_set if getattr(entry, name) is not None}
    absent = [name for name in needed if name not in given]
    if absent:
        raise InputError(f"{absent[0]!r} is missing, which the type {kind} needs")
    extra = sorted(given - {*needed, *allowed, "type", "bounds", "previous", "listed", "data"})
    if extra:
        raise InputError(f"the type {kind} has no use for {extra[0]!r}")


def _instruments(entries: Mapping[str, AnyInstrument], order: str) -> dict[str, Instrument]:
    """Products may name instruments that come later in the file."""
    made: dict[str, Instrument] = {}

    def make(name: str, path: tuple[str, ...]) -> None:
        if name in made:
            return
        if name in path:
            raise InputError(
                f"product {name!r} contains itself, in a cycle: {' -> '.join((*path[path.index(name) :], name))}"
            )
        if len(path) > MAX_DEPTH:
            raise InputError(f"product {path[0]!r} nests deeper than the limit of {MAX_DEPTH} products")
        entry = entries[name]
        for leg in entry.legs or () if isinstance(entry, InstrumentEntry) else ():
            if leg not in entries:
                raise InputError(f"instrument {name!r}: its leg {leg!r} is not declared{suggestion(leg, entries)}")
            make(leg, (*path, name))
        with blame(f"instrument {name!r}"):
            made[name] = _instrument(name, entry, made, order)

    for name in entries:
        make(name, ())
    return made


def _instrument(name: str, entry: AnyInstrument, made: Mapping[str, Instrument], order: str) -> Instrument:
    if not entry.listed and (entry.bounds or entry.previous is not None):
        raise InputError("an instrument that is not listed has no price, so no bounds and no previous price")
    if not entry.listed and entry.data:
        raise InputError("an instrument that is not listed has no data")
    if isinstance(entry, NamedEntry):
        return _named(Instrument, entry).named(name)
    _check_keys(entry, entry.type)
    underlying = name if entry.underlying is None else entry.underlying
    expiry = _day(entry.expiry, order, "expiry")
    if entry.type in CONTRACTS:
        return CONTRACTS[entry.type](underlying, entry.strike or 0, expiry, name=name)
    if entry.type == "cash":
        return Cash(name=name)
    if entry.type == "product":
        product = Package(((made[leg], weight) for leg, weight in (entry.legs or {}).items()), name=name)
        if not product.legs:
            raise InputError("it has no legs, or they cancel out")
        return product
    if not isinstance(underlying, str):
        raise InputError(f"the underlying of the type {entry.type} is one name, not a basket")
    if entry.type == "asset":
        return Asset(underlying, name=name)
    return PiecewiseLinear(underlying, entry.points or (), entry.slope or 0, expiry, name=name)


def _listed(book: Book, name: str) -> Instrument:
    if name not in book.listings:
        raise InputError(f"the instrument {name!r} is not declared{suggestion(name, book.listings)}")
    return book.listings[name].instrument


def _tradable(book: Book, what: str | Mapping[str, Number]) -> Instrument:
    if isinstance(what, str):
        return _listed(book, what)
    return Package((_listed(book, name), weight) for name, weight in what.items())


def _place(book: Book, entry: OrderEntry) -> None:
    if (entry.instrument is None) == (entry.legs is None):
        raise InputError("give either 'instrument' or 'legs'")
    what = _tradable(book, entry.instrument or entry.legs or {})
    against = None if entry.against is None else _tradable(book, entry.against)
    if against is not None and not against.as_legs():
        raise InputError("'against' has no assets, or they cancel out")
    conditions = own_conditions(entry.all_or_none, entry.min_fill, entry.lot)
    details: Details = {
        "against": against,
        "account": entry.account,
        "conditions": conditions + [_condition(book, stated) for stated in entry.conditions or ()],
        "duration": entry.duration or "good_till_cancel",
        "data": entry.data,
    }
    if entry.ladder is not None:
        clash = sorted(entry.model_fields_set & {"limit", "quantity", "value"})
        if clash:
            raise InputError(f"a ladder has its own limits and quantities, so leave out {clash[0]!r}")
        steps = dict(entry.ladder)
        if len(steps) < len(entry.ladder):
            raise InputError("a limit is repeated in the ladder")
        book.ladder(entry.side, what, steps, id=entry.id, **details)
    elif "limit" not in entry.model_fields_set:
        raise InputError("'limit' is missing or empty. For a market order, write null")
    elif entry.quantity is None and "quantity" in entry.model_fields_set and entry.value is None:
        raise InputError("'quantity' is null. Give a number, or leave it out for 1")
    else:
        book.place(
            entry.side, what, limit=entry.limit, quantity=entry.quantity, value=entry.value, id=entry.id, **details
        )


def _condition(book: Book, entry: AnyCondition) -> Condition:
    if isinstance(entry, NamedEntry):
        return _named(Condition, entry)
    _check_keys(entry, entry.type)
    if entry.type == "one_cancels_other":
        return OneCancelsOther(*entry.orders or ())
    if entry.type == "linked":
        return Linked(entry.parent or "", entry.child or "")
    if entry.type == "commitment":
        return Commitment(*entry.orders or (), cost=entry.cost or 0)
    if entry.type == "joint_limit":
        return JointLimit(*entry.orders or (), quantity=entry.quantity or 0)
    if entry.type == "collateral":
        return Collateral(entry.account or "", entry.amount or 0)
    if entry.type != "position_limit":
        return own_conditions(entry.type == "all_or_none", entry.fraction, entry.size)[0]
    if entry.instrument is not None:
        _listed(book, entry.instrument)
    return PositionLimit(entry.account or "", entry.limit or 0, entry.instrument, entry.held or {})
