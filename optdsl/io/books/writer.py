"""Writing a book as JSON or YAML, and the JSON Schema of such files."""

import json
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from optdsl.io.books.models import VERSION, BookFile, ListingEntry, fold
from optdsl.market.book import Book, Named
from optdsl.market.collateral import Collateral
from optdsl.market.conditions import (
    AllOrNone,
    Condition,
    LeastFill,
    OneCancelsOther,
    PositionLimit,
    WholeLots,
    own_conditions,
)
from optdsl.market.data import thawed
from optdsl.market.instruments import CONTRACTS, Asset, Cash, Contract, Instrument, Legs, Package
from optdsl.market.links import Commitment, JointLimit, Linked
from optdsl.market.orders import Order
from optdsl.market.piecewise import PiecewiseLinear
from optdsl.plugins.settings import entry_of, mechanism_entry
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, exact, finite, plain
from optdsl.util.output import Json, PathLike, write_whole


def write_book(book: Book, path: PathLike) -> None:
    """Save a book, so that it reads back the same. The file is written whole, or not at all.

    Args:
        book: The book.
        path: A file. It is YAML if the name ends in `.yaml` or `.yml`, and otherwise JSON.

    Raises:
        InputError: The book holds something that a file cannot, such as a rule that is no plugin.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".yaml", ".yml"):
        from optdsl.util.yaml_values import dump  # slow: it loads PyYAML

        write_whole(path, dump(book_document(book)))
    elif suffix == ".json":
        write_whole(path, _json(book_document(book)))
    else:
        raise InputError(f"{path}: a book's file name ends in .json, .yaml or .yml")


def book_document(book: Book) -> dict[str, Json]:
    """A book as the plain values of its file."""
    terms = book.terms.given()
    terms |= {name: _number(value) for name, value in vars(book.terms).items() if isinstance(value, Fraction)}
    balances = {
        account: {name: _number(amount) for name, amount in held.items()}
        for account, held in (book.balances or {}).items()
    }
    return _present(
        version=VERSION,
        mechanism=mechanism_entry(book.mechanism),
        rules=[_rule(rule) for rule in book.rules] or None,
        **terms,
        instruments=dict(_instruments(book)),
        orders=[_order(order) for order in book.orders.values()],
        conditions=[_condition(condition) for condition in book.conditions] or None,
        balances=None if book.balances is None else balances,
    )


def book_schema() -> dict[str, Json]:
    """The JSON Schema of a book file."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **BookFile.model_json_schema()}


def _json(document: dict[str, Json]) -> str:
    """One instrument or order a line."""

    def flat(value: Json) -> str:
        return json.dumps(value, ensure_ascii=False)

    def section(value: Json) -> str:
        if not value or not isinstance(value, dict | list):
            return flat(value)
        if isinstance(value, list):
            return "[\n  " + ",\n  ".join(map(flat, value)) + "\n ]"
        return "{\n  " + ",\n  ".join(f"{flat(key)}: {flat(inner)}" for key, inner in value.items()) + "\n }"

    return "{\n" + ",\n".join(f" {flat(key)}: {section(value)}" for key, value in document.items()) + "\n}\n"


def _present(**values: Json) -> dict[str, Json]:
    return {key: value for key, value in values.items() if value is not None}


def _number(value: Number) -> int | float | str:
    """A fraction that no float equals is written as text, like "1/3"."""
    value = finite(value, "a number in the book")
    if plain(value) != value:
        return str(value)
    return plain(value)


def _weight(value: Number) -> int | float | str:
    """Weights are made exact when they are read, so 0.1 will do for one tenth."""
    if exact(plain(value)) == value:
        return plain(value)
    return str(value)


def _weights(legs: Legs) -> dict[str, Json]:
    return {leg.label: _weight(weight) for leg, weight in legs}


def _instruments(book: Book) -> Iterator[tuple[str, dict[str, Json]]]:
    named = {name: listing.instrument for name, listing in book.listings.items()}
    queue = list(named.items())
    for name, instrument in queue:
        for leg, _ in instrument.legs if isinstance(instrument, Package) else ():
            if leg.label not in named:
                named[leg.label] = leg
                queue.append((leg.label, leg))
            elif named[leg.label] != leg:
                raise InputError(f"the name {leg.label!r} is given to both {named[leg.label]!r} and {leg!r}")
        listing = book.listings.get(name)
        if listing:
            bounds = None if listing.low is None and listing.high is None else [listing.low, listing.high]
            own = _present(bounds=bounds, previous=listing.previous, data=thawed(listing.data) or None)
            yield name, _instrument(instrument) | own
        else:
            yield name, _instrument(instrument) | {"listed": False}


def _instrument(instrument: Instrument) -> dict[str, Json]:
    if type(instrument) is Asset:
        return _present(type="asset", underlying=None if instrument.symbol == instrument.label else instrument.symbol)
    if type(instrument) is Cash:
        return {"type": "cash"}
    if isinstance(instrument, Package):
        return {"type": "product", "legs": _weights(instrument.legs)}
    if isinstance(instrument, Contract) and type(instrument) in CONTRACTS.values():
        (asset, weight), *others = instrument.underlying
        return _present(
            type=instrument.kind,
            underlying=dict(instrument.underlying) if others or weight != 1 else asset,
            strike=int(instrument.strike) if instrument.strike.is_integer() else instrument.strike,
            expiry=str(instrument.expiry) if instrument.expiry else None,
        )
    if type(instrument) is PiecewiseLinear:
        return _present(
            type="piecewise_linear",
            underlying=instrument.underlying,
            points=[[_weight(price), _weight(payoff)] for price, payoff in instrument.points],
            slope=_weight(instrument.slope),
            expiry=str(instrument.expiry) if instrument.expiry else None,
        )
    try:
        entry = entry_of("instrument", instrument)
    except InputError as error:
        raise InputError(f"{error}. Package(instrument.elements()) has the same payoff, and can be saved") from None
    taken = [key for key in entry if fold(key) in ListingEntry.model_fields]
    if taken:
        raise InputError(f"a book file cannot hold {instrument.label}: any instrument has the key {taken[0]!r}")
    return entry


def _rule(rule: Named) -> Json:
    entry = entry_of("rule", rule)
    entry |= {} if rule.name == entry["type"] else {"name": rule.name}
    if len(entry) > 1:
        return entry
    return entry["type"]


def _single(legs: Legs) -> str | None:
    if len(legs) == 1 and legs[0][1] == 1:
        return legs[0][0].label
    return None


def _order(order: Order) -> dict[str, Json]:
    single = _single(order.legs)
    entry = _present(id=order.id, side=order.side, instrument=single, legs=None if single else _weights(order.legs))
    if order.against:
        entry["against"] = _single(order.against) or _weights(order.against)
    entry["value" if order.by_value else "quantity"] = _number(order.quantity)
    entry["limit"] = None if order.limit is None else _number(order.limit)
    stated = [_condition(condition) for condition in order.conditions]
    whole = any(type(condition) is AllOrNone for condition in order.conditions)
    least = next((condition.fraction for condition in order.conditions if type(condition) is LeastFill), None)
    lot = next((condition.size for condition in order.conditions if type(condition) is WholeLots), None)
    if tuple(own_conditions(whole, least, lot)) == order.conditions:
        entry |= _present(
            all_or_none=whole or None,
            min_fill=None if least is None else _number(least),
            lot=_number(lot) if lot else None,
        )
    else:
        entry["conditions"] = stated
    return entry | _present(
        account=order.account,
        duration=None if order.duration == "good_till_cancel" else order.duration,
        data=thawed(order.data) if order.data else None,
    )


def _condition(condition: Condition) -> dict[str, Json]:
    entry: dict[str, Json] = {"type": condition.kind}
    if type(condition) is AllOrNone:
        return entry
    if type(condition) is LeastFill:
        return entry | {"fraction": _number(condition.fraction)}
    if type(condition) is WholeLots:
        return entry | {"size": _number(condition.size)}
    if type(condition) is OneCancelsOther:
        return entry | {"orders": list(condition.ids)}
    if type(condition) is Linked:
        return entry | {"parent": condition.parent, "child": condition.child}
    if type(condition) is Commitment:
        return entry | {"orders": list(condition.ids), "cost": _number(condition.cost)}
    if type(condition) is JointLimit:
        return entry | {"orders": list(condition.ids), "quantity": _number(condition.quantity)}
    if type(condition) is Collateral:
        return entry | {"account": condition.account, "amount": _number(condition.amount)}
    if type(condition) is PositionLimit:
        held = {name: _number(units) for name, units in condition.held.items()} or None
        limit = _number(condition.limit)
        name = None if condition.instrument is None else str(condition.instrument)
        return entry | _present(account=condition.account, limit=limit, instrument=name, held=held)
    return entry_of("condition", condition)
