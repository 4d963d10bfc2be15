"""The instruments of a book file, made from their entries."""

from collections.abc import Mapping

from optdsl.io.books.entries import blame, check_keys, made_by_name, optional_date
from optdsl.io.books.faults import suggestion
from optdsl.io.books.models import AnyInstrument, InstrumentEntry, NamedEntry
from optdsl.market.instruments import CONTRACTS, MAX_DEPTH, Asset, Cash, Instrument, Package
from optdsl.market.piecewise import PiecewiseLinear
from optdsl.util.errors import InputError


def make_instruments(entries: Mapping[str, AnyInstrument], date_order: str) -> dict[str, Instrument]:
    """Products may name instruments that come later in the file, so each is made after its legs."""
    made: dict[str, Instrument] = {}

    def make(name: str, enclosing: tuple[str, ...]) -> None:
        if name in made:
            return
        if name in enclosing:
            cycle = (*enclosing[enclosing.index(name) :], name)
            raise InputError(f"product {name!r} contains itself, in a cycle: {' -> '.join(cycle)}")
        if len(enclosing) > MAX_DEPTH:
            raise InputError(f"product {enclosing[0]!r} nests deeper than the limit of {MAX_DEPTH} products")
        entry = entries[name]
        if isinstance(entry, InstrumentEntry) and entry.legs:
            for leg in entry.legs:
                if leg not in entries:
                    raise InputError(f"instrument {name!r}: its leg {leg!r} is not declared{suggestion(leg, entries)}")
                make(leg, (*enclosing, name))
        with blame(f"instrument {name!r}"):
            if not entry.listed:
                _check_unlisted(entry)
            if isinstance(entry, NamedEntry):
                made[name] = made_by_name(Instrument, entry).named(name)
            else:
                made[name] = _built_in(name, entry, made, date_order)

    for name in entries:
        make(name, ())
    return made


def _check_unlisted(entry: AnyInstrument) -> None:
    if entry.bounds or entry.previous is not None:
        raise InputError("an instrument that is not listed has no price, so no bounds and no previous price")
    if entry.data:
        raise InputError("an instrument that is not listed has no data")


def _built_in(name: str, entry: InstrumentEntry, made: Mapping[str, Instrument], date_order: str) -> Instrument:
    check_keys(entry, entry.type)
    if entry.type == "cash":
        return Cash(name=name)
    if entry.type == "product":
        return _product(name, entry, made)

    underlying = name if entry.underlying is None else entry.underlying
    expiry = optional_date(entry.expiry, date_order, "expiry")
    if entry.type in CONTRACTS:
        return CONTRACTS[entry.type](underlying, entry.strike or 0, expiry, name=name)
    if not isinstance(underlying, str):
        raise InputError(f"the underlying of the type {entry.type} is one name, not a basket")
    if entry.type == "asset":
        return Asset(underlying, name=name)
    return PiecewiseLinear(underlying, entry.points or (), entry.slope or 0, expiry, name=name)


def _product(name: str, entry: InstrumentEntry, made: Mapping[str, Instrument]) -> Package:
    weights = entry.legs or {}
    product = Package(((made[leg], weight) for leg, weight in weights.items()), name=name)
    if not product.legs:
        raise InputError("it has no legs, or they cancel out")
    return product
