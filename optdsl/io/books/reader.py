"""From a book document to a `Book`."""

from collections.abc import Mapping

import optdsl
from optdsl.io.books.entries import blame, check_keys, made_by_name, optional_date
from optdsl.io.books.faults import checked, suggestion
from optdsl.io.books.instruments import make_instruments
from optdsl.io.books.models import AnyCondition, BookFile, ConditionEntry, InstrumentEntry, NamedEntry, OrderEntry
from optdsl.io.tables.choices import Choices, mechanism_name
from optdsl.io.tables.dates import find_order
from optdsl.market.book import Book, OrderKeywords
from optdsl.market.collateral import Collateral
from optdsl.market.conditions import OneCancelsOther, PositionLimit, conditions_from_keys
from optdsl.market.instruments import Instrument, Package
from optdsl.market.links import Commitment, JointLimit, Linked
from optdsl.market.orders import Condition
from optdsl.market.terms import TERMS
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number


def parse_book(document: Mapping[str, object], source: str, choices: Choices) -> Book:
    with blame(source):
        file = checked(document)
        date_order = choices.date_order or _date_order(file, source)
        book = _empty_book(file, choices, date_order)
        _add_rules(book, file)
        _declare_instruments(book, file, date_order)
        for entry in file.orders or ():
            with blame(f"order {entry.id!r}"):
                _place_order(book, entry)
        _add_conditions(book, file)
        if book.terms.reference is not None:
            with blame("reference"):
                _declared(book, book.terms.reference)
        _add_balances(book, file)
        return book


def _date_order(file: BookFile, source: str) -> str:
    days = [file.quote_date]
    if file.instruments:
        days += [entry.expiry for entry in file.instruments.values() if isinstance(entry, InstrumentEntry)]
    return find_order(dict.fromkeys(days), lambda _: source)


def _empty_book(file: BookFile, choices: Choices, date_order: str) -> Book:
    terms = {name: getattr(file, name) for name in TERMS}
    terms["quote_date"] = optional_date(file.quote_date, date_order, "quote_date")
    terms["reference"] = choices.reference or file.reference
    return Book(mechanism_name(choices.mechanism or file.mechanism), **terms)


def _add_rules(book: Book, file: BookFile) -> None:
    for number, entry in enumerate(file.rules or (), 1):
        with blame(f"rule number {number}"):
            rule = made_by_name(optdsl.Rule, entry)
            if entry.name:
                rule = rule.named(entry.name)
            book.rules.append(rule)


def _declare_instruments(book: Book, file: BookFile, date_order: str) -> None:
    entries = file.instruments or {}
    instruments = make_instruments(entries, date_order)
    for name, entry in entries.items():
        if entry.listed:
            book.declare(instruments[name], bounds=entry.bounds, previous=entry.previous, data=entry.data)


def _add_conditions(book: Book, file: BookFile) -> None:
    for number, entry in enumerate(file.conditions or (), 1):
        with blame(f"condition number {number}"):
            condition = _condition(book, entry)
            if isinstance(condition, OneCancelsOther | Linked | Commitment | JointLimit):
                condition.select(book.orders)  # refuses an id that no order has
            book.require(condition)


def _add_balances(book: Book, file: BookFile) -> None:
    for account, holdings in (file.balances or {}).items():
        with blame(f"the balance of {account!r}"):
            for name, amount in holdings.items():
                _declared(book, name)
                if amount < 0:
                    raise InputError(f"{name} is negative")
    book.balances = file.balances


def _declared(book: Book, name: str) -> Instrument:
    """The instrument of this name, which the file must have declared."""
    if name not in book.listings:
        raise InputError(f"the instrument {name!r} is not declared{suggestion(name, book.listings)}")
    return book.listings[name].instrument


def _tradable(book: Book, name_or_weights: str | Mapping[str, Number]) -> Instrument:
    if isinstance(name_or_weights, str):
        return _declared(book, name_or_weights)
    return Package((_declared(book, name), weight) for name, weight in name_or_weights.items())


def _place_order(book: Book, entry: OrderEntry) -> None:
    if entry.instrument is not None and entry.legs is None:
        instrument = _declared(book, entry.instrument)
    elif entry.legs is not None and entry.instrument is None:
        instrument = _tradable(book, entry.legs)
    else:
        raise InputError("give either 'instrument' or 'legs'")
    details = _details(book, entry)
    if entry.ladder is not None:
        book.ladder(entry.side, instrument, _ladder_steps(entry, entry.ladder), id=entry.id, **details)
        return

    # A key that is null differs from one that is absent.
    stated = entry.model_fields_set
    if "limit" not in stated:
        raise InputError("'limit' is missing or empty. For a market order, write null")
    if entry.quantity is None and "quantity" in stated and entry.value is None:
        raise InputError("'quantity' is null. Give a number, or leave it out for 1")
    book.place(
        entry.side, instrument, limit=entry.limit, quantity=entry.quantity, value=entry.value, id=entry.id, **details
    )


def _details(book: Book, entry: OrderEntry) -> OrderKeywords:
    against = None
    if entry.against is not None:
        against = _tradable(book, entry.against)
        if not against.as_legs():
            raise InputError("'against' has no assets, or they cancel out")
    conditions = conditions_from_keys(entry.all_or_none, entry.min_fill, entry.lot)
    for condition in entry.conditions or ():
        conditions.append(_condition(book, condition))
    return {
        "against": against,
        "account": entry.account,
        "conditions": conditions,
        "duration": entry.duration or "good_till_cancel",
        "data": entry.data,
    }


def _ladder_steps(entry: OrderEntry, pairs: list[tuple[Number, Number]]) -> dict[Number, Number]:
    clashing = entry.model_fields_set & {"limit", "quantity", "value"}
    if clashing:
        raise InputError(f"a ladder has its own limits and quantities, so leave out {min(clashing)!r}")
    steps = dict(pairs)
    if len(steps) < len(pairs):
        raise InputError("a limit is repeated in the ladder")
    return steps


def _condition(book: Book, entry: AnyCondition) -> Condition:
    if isinstance(entry, NamedEntry):
        return made_by_name(Condition, entry)
    # After this no key that the type needs is None. The defaults for such keys below only tell the type checker so.
    check_keys(entry, entry.type)
    if entry.type in ("all_or_none", "least_fill", "whole_lots"):
        (condition,) = conditions_from_keys(entry.type == "all_or_none", entry.fraction, entry.size)
        return condition
    if entry.type in ("collateral", "position_limit"):
        return _condition_on_account(book, entry)
    return _condition_on_orders(entry)


def _condition_on_account(book: Book, entry: ConditionEntry) -> Condition:
    account = entry.account or ""
    if entry.type == "collateral":
        return Collateral(account, entry.amount or 0)
    if entry.instrument is not None:
        _declared(book, entry.instrument)
    return PositionLimit(account, entry.limit or 0, entry.instrument, entry.held or {})


def _condition_on_orders(entry: ConditionEntry) -> Condition:
    if entry.type == "linked":
        return Linked(entry.parent or "", entry.child or "")
    ids = entry.orders or ()
    if entry.type == "one_cancels_other":
        return OneCancelsOther(*ids)
    if entry.type == "commitment":
        return Commitment(*ids, cost=entry.cost or 0)
    return JointLimit(*ids, quantity=entry.quantity or 0)
