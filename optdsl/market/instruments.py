"""Instruments, their payoffs at expiry, and arithmetic on them."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar, Self

from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, Number, exact, finite, rational, show

if TYPE_CHECKING:
    from sympy import Expr


MAX_DEPTH = 100
"""How deep packages and replication rules may nest."""

Weights = tuple[tuple[str, float], ...]
Legs = tuple[tuple["Instrument", Exact], ...]


@dataclass(frozen=True)
class Instrument:
    """Something that pays an amount at expiry.

    For a new kind, subclass it as a frozen dataclass and give it a `payoff`: a sympy expression in `price_of(...)`,
    piecewise linear in one underlying. The name is a label only: instruments with equal terms are equal.
    """

    name: str | None = field(default=None, kw_only=True, compare=False, repr=False)

    @property
    def payoff(self) -> Expr:
        """What one unit pays, as a sympy expression."""
        raise NotImplementedError(f"{type(self).__name__} must define `payoff`")

    @property
    def label(self) -> str:
        """The instrument's name in a book, a result and an LP file."""
        return self.name or self._spelling()

    def _spelling(self) -> str:
        return repr(self)

    def __str__(self) -> str:
        return self.label

    def named(self, name: str) -> Self:
        """The same instrument under another name. A named package is a product, and trades as one instrument."""
        twin = copy.copy(self)
        object.__setattr__(twin, "name", text(name, "an instrument's name"))
        return twin

    def elements(self) -> Legs:
        """The same payoff from cash, assets, forwards, calls, puts and binaries alone."""
        if "_elements" not in self.__dict__:
            from optdsl.market.derivation import NotPiecewiseLinear, exact_payoff  # slow: it loads sympy

            try:
                self.__dict__["_elements"] = elements_of(exact_payoff(self.payoff, self))
            except NotPiecewiseLinear:
                raise InputError(
                    f"the payoff of {self} is not piecewise linear in one price, or a sum of calls, puts and binaries"
                ) from None
        return self.__dict__["_elements"]

    def pays(self, prices: Mapping[str, float]) -> float:
        """What one unit pays when the underlyings end at `prices`."""
        return sum(float(weight) * element.pays(prices) for element, weight in self.elements())

    def as_legs(self) -> Legs:
        return ((self, 1),)

    def __add__(self, other: Instrument | Number) -> Package:
        return Package(self.as_legs() + _legs_of(other))

    def __radd__(self, other: Number) -> Package:
        return self + other

    def __mul__(self, factor: Number) -> Package:
        scale = exact(finite(factor, f"a multiple of {self}"))
        return Package((leg, weight * scale) for leg, weight in self.as_legs())

    def __rmul__(self, factor: Number) -> Package:
        return self * factor

    def __truediv__(self, divisor: Number) -> Package:
        return self * (Fraction(1) / exact(finite(divisor, f"a divisor of {self}")))

    def __neg__(self) -> Package:
        return self * -1

    def __sub__(self, other: Instrument | Number) -> Package:
        return self + -other

    def __rsub__(self, other: Number) -> Package:
        return -self + other


@dataclass(frozen=True)
class Cash(Instrument):
    """Pays 1, whatever happens. A plain number in a sum of instruments is so much cash."""

    @property
    def payoff(self) -> Expr:
        return rational(1)

    def _spelling(self) -> str:
        return "cash"

    def elements(self) -> Legs:
        return ((self, 1),)

    def pays(self, prices: Mapping[str, float]) -> float:
        return 1.0


@dataclass(frozen=True)
class Asset(Instrument):
    """A stock, currency or token. It is worth its own price.

    Args:
        symbol: What it is called.
        name: A label for books, results and LP files.
    """

    symbol: str

    def __post_init__(self) -> None:
        text(self.symbol, "an asset's name")

    @property
    def payoff(self) -> Expr:
        return price_of(self.symbol)

    def _spelling(self) -> str:
        return self.symbol

    def elements(self) -> Legs:
        return ((self, 1),)

    def pays(self, prices: Mapping[str, float]) -> float:
        return prices[self.symbol]


Underlying = str | Instrument | Mapping[str, Number] | Weights


@dataclass(frozen=True, init=False)
class Contract(Instrument):
    """A payoff that depends on `underlying − strike`, where the underlying is one asset or a weighted sum."""

    underlying: Weights
    strike: float
    expiry: date | None

    kind: ClassVar[str]
    _letter: ClassVar[str]

    def __init__(
        self, underlying: Underlying, strike: Number = 0, expiry: date | str | None = None, *, name: str | None = None
    ) -> None:
        self.__dict__.update(
            underlying=weights_of(underlying), strike=float(finite(strike, "a strike")), expiry=day(expiry), name=name
        )

    def _spelling(self) -> str:
        expiry = f",{self.expiry}" if self.expiry else ""
        return f"{self._letter}({spell(self.underlying)},{show(self.strike)}{expiry})"

    def elements(self) -> Legs:
        return ((self, 1),)

    def _excess(self) -> Expr:
        level = sum(rational(weight) * price_of(asset, self.expiry) for asset, weight in self.underlying)
        return level - rational(self.strike)

    def pays(self, prices: Mapping[str, float]) -> float:
        return float(self.pays_on(sum(weight * prices[asset] for asset, weight in self.underlying) - self.strike))

    @staticmethod
    def pays_on(excess: float) -> float:
        """The payoff at this value of `underlying − strike`."""
        raise NotImplementedError


class Call(Contract):
    """Pays max(S − strike, 0).

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
    """

    kind = "call"
    _letter = "C"

    @property
    def payoff(self) -> Expr:
        import sympy

        return sympy.Max(self._excess(), 0)

    @staticmethod
    def pays_on(excess: float) -> float:
        return (abs(excess) + excess) / 2


class Put(Contract):
    """Pays max(strike − S, 0).

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
    """

    kind = "put"
    _letter = "P"

    @property
    def payoff(self) -> Expr:
        import sympy

        return sympy.Max(-self._excess(), 0)

    @staticmethod
    def pays_on(excess: float) -> float:
        return (abs(excess) - excess) / 2


class Forward(Contract):
    """Pays S − strike.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
    """

    kind = "forward"
    _letter = "F"

    @property
    def payoff(self) -> Expr:
        return self._excess()

    @staticmethod
    def pays_on(excess: float) -> float:
        return excess


class BinaryCall(Contract):
    """Pays 1 if S > strike.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
    """

    kind = "binary_call"
    _letter = "BC"

    @property
    def payoff(self) -> Expr:
        import sympy

        return sympy.Piecewise((1, self._excess() > 0), (0, True))

    @staticmethod
    def pays_on(excess: float) -> float:
        return (excess > 0) * 1.0


class BinaryPut(Contract):
    """Pays 1 if S ≤ strike.

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.
    """

    kind = "binary_put"
    _letter = "BP"

    @property
    def payoff(self) -> Expr:
        import sympy

        return sympy.Piecewise((1, self._excess() <= 0), (0, True))

    @staticmethod
    def pays_on(excess: float) -> float:
        return (excess <= 0) * 1.0


CONTRACTS: dict[str, type[Contract]] = {cls.kind: cls for cls in (Call, Put, Forward, BinaryCall, BinaryPut)}


@dataclass(frozen=True, init=False)
class Package(Instrument):
    """A weighted sum of instruments. Sums, differences and multiples of instruments are packages.

    Args:
        legs: Pairs of an instrument and its weight.
        name: A label for books, results and LP files.
    """

    legs: Legs

    def __init__(
        self, legs: Mapping[Instrument, Number] | Iterable[tuple[Instrument, Number]], *, name: str | None = None
    ) -> None:
        netted = net(legs.items() if isinstance(legs, Mapping) else legs)
        depth = 1 + max((leg.__dict__.get("_depth", 0) for leg, _ in netted), default=0)
        if depth > MAX_DEPTH:
            raise InputError(f"package {name or ''} nests more than {MAX_DEPTH} packages deep")
        # Flattening and hashing once keeps a tower of shared packages from costing 2^depth.
        elements = net((part, weight * share) for leg, weight in netted for part, share in _shallow(leg))
        self.__dict__.update(legs=netted, name=name, _depth=depth, _parts=elements)

    def __hash__(self) -> int:
        return hash(frozenset(self.__dict__["_parts"]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Package) and dict(self.__dict__["_parts"]) == dict(other.__dict__["_parts"])

    def __repr__(self) -> str:
        return f"Package({self._spelling()})"

    @property
    def payoff(self) -> Expr:
        return sum((rational(weight) * part.payoff for part, weight in _shallow(self)), rational(0))

    def _spelling(self) -> str:
        return spell((leg.label, weight) for leg, weight in self.legs) or "nothing"

    def elements(self) -> Legs:
        return net((element, weight * share) for part, weight in _shallow(self) for element, share in part.elements())

    def as_legs(self) -> Legs:
        if self.name:
            return ((self, 1),)
        return self.legs


class Basket(Package):
    """A weighted sum of assets: `Basket({"AAPL": 1, "MSFT": 2})` is `Asset("AAPL") + 2 * Asset("MSFT")`.

    Args:
        weights: The units of each asset, by name.
        name: A label for books, results and LP files.
    """

    def __init__(self, weights: Mapping[str, Number], *, name: str | None = None) -> None:
        super().__init__(((Asset(asset), weight) for asset, weight in weights.items()), name=name)


def _shallow(instrument: Instrument) -> Legs:
    if isinstance(instrument, Package):
        return instrument.__dict__["_parts"]
    return ((instrument, 1),)


def _legs_of(term: Instrument | Number) -> Legs:
    if isinstance(term, Instrument):
        return term.as_legs()
    return ((Cash(), exact(finite(term, "an amount of cash"))),)


def net(legs: Iterable[tuple[Instrument, Number]]) -> Legs:
    """Add up the weights of equal instruments, exactly, and drop those that cancel."""
    total: dict[Instrument, Exact] = {}
    for leg, weight in legs:
        if not isinstance(leg, Instrument):
            raise InputError(f"a leg must be an instrument, not {leg!r}")
        total[leg] = total.get(leg, 0) + (weight if type(weight) is int else exact(finite(weight, "a leg's weight")))
    return tuple((leg, exact(weight)) for leg, weight in total.items() if weight)


def weights_of(underlying: Underlying) -> Weights:
    """An underlying as (asset, weight) pairs in alphabetical order."""
    if isinstance(underlying, str):
        return ((text(underlying, "an underlying"), 1.0),)
    pairs: dict[str, Number] = {}
    if isinstance(underlying, Instrument):
        for element, share in underlying.elements():
            if not isinstance(element, Asset):
                raise InputError(f"an underlying is a weighted sum of assets, but {underlying} holds {element}")
            pairs[element.symbol] = share
    elif isinstance(underlying, Mapping | tuple):
        pairs = dict(underlying)
    else:
        raise InputError(f"an underlying is a name, a sum of assets or {{name: weight}}, not {underlying!r}")
    weights = [(text(asset, "an underlying"), float(finite(w, f"the weight of {asset}"))) for asset, w in pairs.items()]
    if not any(weight for _, weight in weights):
        raise InputError("an underlying needs an asset with a weight other than 0")
    return tuple(sorted(pair for pair in weights if pair[1]))


def assets_of(element: Instrument) -> tuple[str, ...]:
    """The assets on which an elementary instrument depends."""
    if isinstance(element, Contract):
        return tuple(asset for asset, _ in element.underlying)
    if isinstance(element, Asset):
        return (element.symbol,)
    return ()


def spell(terms: Iterable[tuple[str, Number]]) -> str:
    """A weighted sum as text, like `AAPL+2*MSFT`."""
    parts = (f"{'-' if w < 0 else '+'}{'' if abs(w) == 1 else show(abs(float(w))) + '*'}{name}" for name, w in terms)
    return "".join(parts).removeprefix("+")


def text(value: object, what: str) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{what} must be text that is not empty, not {value!r}")
    return value


def day(value: date | str | None) -> date | None:
    if value is None or type(value) is date:
        return value
    if isinstance(value, datetime):
        return value.date()
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"{value!r} is not a date: write it as YYYY-MM-DD") from None


def price_of(asset: str, expiry: date | str | None = None) -> Expr:
    """The sympy symbol for an asset's price at an expiry. The name is never parsed.

    Args:
        asset: The name of the asset.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A symbol for an instrument's `payoff`.
    """
    import sympy

    escaped = asset.replace("@", "@@")
    return sympy.Symbol(f"{escaped} @ {day(expiry)}" if expiry else escaped, nonnegative=True)


def elements_of(payoff: Expr) -> Legs:
    """An exact sympy payoff as cash, forwards, calls and binaries."""
    from optdsl.market.derivation import terms_of  # slow: it loads sympy

    return net((CONTRACTS[term[0]](*term[1:]) if term else Cash(), weight) for term, weight in terms_of(payoff))
