"""Writing a book as JSON or YAML, and the JSON Schema of such files."""

import json
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

from optdsl.io.books.models import VERSION, BookFile, ListingEntry
from optdsl.io.books.values import fold
from optdsl.market.book import Book, Named
from optdsl.market.collateral import Collateral
from optdsl.market.conditions import (
    AllOrNone,
    LeastFill,
    OneCancelsOther,
    PositionLimit,
    WholeLots,
    conditions_from_keys,
)
from optdsl.market.data import thawed
from optdsl.market.instruments import CONTRACTS, Asset, Cash, Contract, Instrument, Legs, Package
from optdsl.market.links import Commitment, JointLimit, Linked
from optdsl.market.listings import Listing
from optdsl.market.orders import Condition, Order
from optdsl.market.piecewise import PiecewiseLinear
from optdsl.plugins.settings import entry_of, mechanism_entry
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, exact, finite, plain
from optdsl.util.output import Json, PathLike, write_whole


def write_book(book: Book, path: PathLike) -> None:
    """Save a book, so that it reads back the same. The file is written whole, or not at all.

    Args:
        book: The book.
        path: A file. It is JSON if the name ends in `.json`, and YAML if it ends in `.yaml` or `.yml`.

    Raises:
        InputError: The book holds something that a file cannot, such as a rule that is no plugin. Or the name has
            another ending, or the file cannot be written.

    Example:
        ```python
        od.write_book(book, "book.yaml")
        ```
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".yaml", ".yml"):
        from optdsl.util.yaml_values import dump  # slow: it loads PyYAML

        write_whole(path, dump(book_document(book)))
    elif suffix == ".json":
        write_whole(path, _json_text(book_document(book)))
    else:
        raise InputError(f"{path}: a book's file name ends in .json, .yaml or .yml")


def book_document(book: Book) -> dict[str, Json]:
    """A book as the plain values of its file."""
    terms = _terms(book)
    balances = _balances(book)
    return _without_none(
        version=VERSION,
        mechanism=mechanism_entry(book.mechanism),
        rules=[_rule(rule) for rule in book.rules] or None,
        **terms,
        instruments=dict(_instruments(book)),
        orders=[_order(order) for order in book.orders.values()],
        conditions=[_condition(condition) for condition in book.conditions] or None,
        balances=balances,
    )


def book_schema() -> dict[str, Json]:
    """The JSON Schema of a book file."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **BookFile.model_json_schema()}


def _json_text(document: dict[str, Json]) -> str:
    """One instrument or order a line."""
    sections = [f" {_one_line(key)}: {_section(value)}" for key, value in document.items()]
    return "{\n" + ",\n".join(sections) + "\n}\n"


def _section(value: Json) -> str:
    if value and isinstance(value, list):
        return "[\n  " + ",\n  ".join(map(_one_line, value)) + "\n ]"
    if value and isinstance(value, dict):
        lines = [f"{_one_line(key)}: {_one_line(inner)}" for key, inner in value.items()]
        return "{\n  " + ",\n  ".join(lines) + "\n }"
    return _one_line(value)


def _one_line(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False)


def _without_none(**values: Json) -> dict[str, Json]:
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


def _terms(book: Book) -> dict[str, Json]:
    terms = book.terms.given()
    for name, value in vars(book.terms).items():
        if isinstance(value, Fraction):
            terms[name] = _number(value)
    return terms


def _balances(book: Book) -> dict[str, Json] | None:
    if book.balances is None:
        return None
    balances: dict[str, Json] = {}
    for account, holdings in book.balances.items():
        balances[account] = {name: _number(amount) for name, amount in holdings.items()}
    return balances


def _rule(rule: Named) -> Json:
    """A rule's entry, or only its type where there is no more to say."""
    entry = entry_of("rule", rule)
    if rule.name != entry["type"]:
        entry["name"] = rule.name
    if len(entry) > 1:
        return entry
    return entry["type"]


def _instruments(book: Book) -> Iterator[tuple[str, dict[str, Json]]]:
    """The listed instruments, and after them those that are only legs of products."""
    named = {name: listing.instrument for name, listing in book.listings.items()}
    queue = list(named.items())
    for name, instrument in queue:
        legs = instrument.legs if isinstance(instrument, Package) else ()
        for leg, _ in legs:
            if leg.label not in named:
                named[leg.label] = leg
                queue.append((leg.label, leg))
            elif named[leg.label] != leg:
                raise InputError(f"the name {leg.label!r} is given to both {named[leg.label]!r} and {leg!r}")
        yield name, _instrument(instrument) | _listing(book.listings.get(name))


def _listing(listing: Listing | None) -> dict[str, Json]:
    if listing is None:
        return {"listed": False}
    entry: dict[str, Json] = {}
    if listing.low is not None or listing.high is not None:
        entry["bounds"] = [listing.low, listing.high]
    if listing.previous is not None:
        entry["previous"] = listing.previous
    if listing.data:
        entry["data"] = thawed(listing.data)
    return entry


def _instrument(instrument: Instrument) -> dict[str, Json]:
    """A subclass of a built-in instrument may pay something else, so it is saved as a plugin's."""
    if type(instrument) is Asset:
        if instrument.symbol == instrument.label:
            return {"type": "asset"}
        return {"type": "asset", "underlying": instrument.symbol}
    if type(instrument) is Cash:
        return {"type": "cash"}
    if isinstance(instrument, Package):
        return {"type": "product", "legs": _weights(instrument.legs)}
    if isinstance(instrument, Contract) and type(instrument) in CONTRACTS.values():
        return _contract(instrument)
    if type(instrument) is PiecewiseLinear:
        return _piecewise_linear(instrument)
    return _plugin_instrument(instrument)


def _contract(contract: Contract) -> dict[str, Json]:
    entry: dict[str, Json] = {"type": contract.kind}
    asset, weight = contract.underlying[0]
    is_basket = len(contract.underlying) > 1 or weight != 1
    entry["underlying"] = dict(contract.underlying) if is_basket else asset
    strike = contract.strike
    entry["strike"] = int(strike) if strike.is_integer() else strike
    if contract.expiry:
        entry["expiry"] = str(contract.expiry)
    return entry


def _piecewise_linear(instrument: PiecewiseLinear) -> dict[str, Json]:
    entry: dict[str, Json] = {
        "type": "piecewise_linear",
        "underlying": instrument.underlying,
        "points": [[_weight(price), _weight(payoff)] for price, payoff in instrument.points],
        "slope": _weight(instrument.slope),
    }
    if instrument.expiry:
        entry["expiry"] = str(instrument.expiry)
    return entry


def _plugin_instrument(instrument: Instrument) -> dict[str, Json]:
    try:
        entry = entry_of("instrument", instrument)
    except InputError as error:
        raise InputError(f"{error}. Package(instrument.elements()) has the same payoff, and can be saved") from None
    for key in entry:
        if fold(key) in ListingEntry.model_fields:
            raise InputError(f"a book file cannot hold {instrument.label}: any instrument has the key {key!r}")
    return entry


def _sole_label(legs: Legs) -> str | None:
    """The name of the instrument, if the legs are just one of it."""
    if len(legs) != 1:
        return None
    instrument, weight = legs[0]
    return instrument.label if weight == 1 else None


def _order(order: Order) -> dict[str, Json]:
    entry: dict[str, Json] = {"id": order.id, "side": order.side}
    label = _sole_label(order.legs)
    if label:
        entry["instrument"] = label
    else:
        entry["legs"] = _weights(order.legs)
    if order.against:
        entry["against"] = _sole_label(order.against) or _weights(order.against)
    size_key = "value" if order.by_value else "quantity"
    entry[size_key] = _number(order.quantity)
    entry["limit"] = None if order.limit is None else _number(order.limit)
    if order.conditions:
        entry |= _order_conditions(order.conditions)
    if order.account is not None:
        entry["account"] = order.account
    if order.duration != "good_till_cancel":
        entry["duration"] = order.duration
    if order.data:
        entry["data"] = thawed(order.data)
    return entry


def _order_conditions(conditions: Sequence[Condition]) -> dict[str, Json]:
    """The keys `all_or_none`, `min_fill` and `lot`, if they read back as just these conditions; or else a list."""
    all_or_none = False
    min_fill = None
    lot = None
    keys: dict[str, Json] = {}
    for condition in conditions:
        if type(condition) is AllOrNone:
            all_or_none = True
            keys["all_or_none"] = True
        elif type(condition) is LeastFill:
            min_fill = condition.fraction
            keys["min_fill"] = _number(min_fill)
        elif type(condition) is WholeLots:
            lot = condition.size
            keys["lot"] = _number(lot)
    if conditions_from_keys(all_or_none, min_fill, lot) == list(conditions):
        return keys
    return {"conditions": [_condition(condition) for condition in conditions]}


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
        return entry | _position_limit(condition)
    return entry_of("condition", condition)


def _position_limit(condition: PositionLimit) -> dict[str, Json]:
    entry: dict[str, Json] = {"account": condition.account, "limit": _number(condition.limit)}
    if condition.instrument is not None:
        entry["instrument"] = str(condition.instrument)
    if condition.held:
        entry["held"] = {name: _number(units) for name, units in condition.held.items()}
    return entry
