"""Instruments, their payoffs at expiry, and arithmetic on them.

Cash, assets and the five kinds of contract are the elements. Every other instrument is a weighted sum of them. The
kinds share a file with their base class because it makes them: a sum is a `Package`, and a payoff is read as contracts.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

from optdsl.market.fields import day, set_fields, text
from optdsl.market.symbols import price_of
from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, Number, exact, finite, rational, show

if TYPE_CHECKING:
    from sympy import Expr


MAX_DEPTH = 100
"""How deep packages and replication rules may nest."""

Weights = tuple[tuple[str, float], ...]
"""An underlying: the names of assets, each with its weight."""
Legs = tuple[tuple["Instrument", Exact], ...]
"""Instruments, each with its weight."""


@dataclass(frozen=True)
class Instrument:
    """Something that pays an amount at expiry.

    Instruments add, subtract and scale into a `Package`, and a plain number in a sum is cash. Weights are exact: 0.1 is
    one tenth.

    For a new kind, subclass it as a frozen dataclass and give it a `payoff`: a sympy expression in `price_of(...)`,
    piecewise linear in one underlying.

    Args:
        name: A label for books, results and LP files. Instruments with equal terms are equal, whatever their names.

    Example:
        ```python
        spread = od.Call("X", 100) - od.Call("X", 110)
        spread.pays({"X": 104})  # 4.0
        ```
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
        """The same instrument under another name. A named package is a product, and trades as one instrument.

        Args:
            name: A label for books, results and LP files.

        Returns:
            A copy, which is equal to this one.

        Raises:
            InputError: The name is empty, or is not text.
        """
        twin = copy.copy(self)
        set_fields(twin, name=text(name, "an instrument's name"))
        return twin

    def elements(self) -> Legs:
        """The same payoff from cash, assets, forwards, calls, puts and binaries alone.

        Returns:
            Pairs of an element and its weight.

        Raises:
            InputError: The payoff cannot be made from them.
        """
        return self._elements

    @cached_property
    def _elements(self) -> Legs:
        from optdsl.market.derivation import NotPiecewiseLinear, exact_payoff  # slow: it loads sympy

        try:
            return elements_of(exact_payoff(self.payoff, self))
        except NotPiecewiseLinear:
            raise InputError(
                f"the payoff of {self} is not piecewise linear in one price, or a sum of calls, puts and binaries"
            ) from None

    def pays(self, prices: Mapping[str, float]) -> float:
        """What one unit pays when the underlyings end at `prices`.

        Args:
            prices: The price at expiry of each asset that it depends on, by name.

        Returns:
            The amount, which is negative if the holder must pay.
        """
        return sum(float(weight) * element.pays(prices) for element, weight in self.elements())

    def as_legs(self) -> Legs:
        """What an order on it trades: itself, or the legs of a package that has no name."""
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
    """Its type, as files spell it."""
    _letter: ClassVar[str]
    """How its label starts."""

    def __init__(
        self, underlying: Underlying, strike: Number = 0, expiry: date | str | None = None, *, name: str | None = None
    ) -> None:
        # A chain makes one for each quote, and this is quicker than `set_fields`.
        self.__dict__.update(
            underlying=weights_of(underlying), strike=float(finite(strike, "a strike")), expiry=day(expiry), name=name
        )

    def _spelling(self) -> str:
        expiry = f",{self.expiry}" if self.expiry else ""
        return f"{self._letter}({spell(self.underlying)},{show(self.strike)}{expiry})"

    def elements(self) -> Legs:
        return ((self, 1),)

    def _excess(self) -> Expr:
        """`underlying − strike`, in sympy."""
        level = sum(rational(weight) * price_of(asset, self.expiry) for asset, weight in self.underlying)
        return level - rational(self.strike)

    def pays(self, prices: Mapping[str, float]) -> float:
        level = sum(weight * prices[asset] for asset, weight in self.underlying)
        return float(self.pays_on(level - self.strike))

    @staticmethod
    def pays_on(excess: float) -> float:
        """The payoff at this value of `underlying − strike`. The formulas hold for an array of values too."""
        raise NotImplementedError


class Call(Contract):
    """Pays max(S − strike, 0).

    Args:
        underlying: The name of an asset, or `{name: weight}` for a basket. Its price at expiry is S.
        strike: The strike price.
        expiry: A date, or text such as "2026-12-18".
        name: A label for books, results and LP files.

    Raises:
        InputError: The underlying, the strike or the expiry is not valid.

    Example:
        ```python
        od.Call("X", 100, "2026-12-18")
        od.Call({"AAPL": 1, "MSFT": 2}, 300)  # on a basket
        ```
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

    Raises:
        InputError: The underlying, the strike or the expiry is not valid.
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

    Raises:
        InputError: The underlying, the strike or the expiry is not valid.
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

    Raises:
        InputError: The underlying, the strike or the expiry is not valid.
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

    Raises:
        InputError: The underlying, the strike or the expiry is not valid.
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

    An order on a package with no name has several legs. With a name it is a product, and trades as one instrument.

    Args:
        legs: `{instrument: weight}`, or pairs of the two. Equal instruments are added up.
        name: A label for books, results and LP files.

    Raises:
        InputError: A leg is not an instrument, a weight is not a finite number, or packages nest too deep.

    Example:
        ```python
        od.Package({od.Call("X", 100): 1, od.Call("X", 110): -1}, name="bull")
        ```
    """

    legs: Legs

    def __init__(
        self, legs: Mapping[Instrument, Number] | Iterable[tuple[Instrument, Number]], *, name: str | None = None
    ) -> None:
        self._depth: int
        self._parts: Legs
        """Its legs, with every inner package opened. Keeping them stops a tower of packages from costing 2^depth."""

        if isinstance(legs, Mapping):
            legs = legs.items()
        netted = net(legs)

        depth = 1
        parts: list[tuple[Instrument, Exact]] = []
        for leg, weight in netted:
            if isinstance(leg, Package):
                depth = max(depth, leg._depth + 1)
                parts += [(part, weight * share) for part, share in leg._parts]
            else:
                parts.append((leg, weight))
        if depth > MAX_DEPTH:
            raise InputError(f"package {name or ''} nests more than {MAX_DEPTH} packages deep")
        set_fields(self, legs=netted, name=name, _depth=depth, _parts=net(parts))

    def __hash__(self) -> int:
        return hash(frozenset(self._parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Package) and dict(self._parts) == dict(other._parts)

    def __repr__(self) -> str:
        return f"Package({self._spelling()})"

    @property
    def payoff(self) -> Expr:
        return sum((rational(weight) * part.payoff for part, weight in self._parts), rational(0))

    def _spelling(self) -> str:
        return spell((leg.label, weight) for leg, weight in self.legs) or "nothing"

    def elements(self) -> Legs:
        legs = []
        for part, weight in self._parts:
            for element, share in part.elements():
                legs.append((element, weight * share))
        return net(legs)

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
        if type(weight) is not int:
            weight = exact(finite(weight, "a leg's weight"))
        total[leg] = total.get(leg, 0) + weight
    return tuple((leg, exact(weight)) for leg, weight in total.items() if weight)


def weights_of(underlying: Underlying) -> Weights:
    """An underlying as (asset, weight) pairs in alphabetical order."""
    if isinstance(underlying, str):
        return ((text(underlying, "an underlying"), 1.0),)

    given: dict[str, Number]
    if isinstance(underlying, Instrument):
        given = _assets_in(underlying)
    elif isinstance(underlying, Mapping | tuple):
        given = dict(underlying)
    else:
        raise InputError(f"an underlying is a name, a sum of assets or {{name: weight}}, not {underlying!r}")

    weights = []
    for asset, number in given.items():
        text(asset, "an underlying")
        weight = float(finite(number, f"the weight of {asset}"))
        if weight:
            weights.append((asset, weight))
    if not weights:
        raise InputError("an underlying needs an asset with a weight other than 0")
    return tuple(sorted(weights))


def _assets_in(underlying: Instrument) -> dict[str, Number]:
    weights: dict[str, Number] = {}
    for element, weight in underlying.elements():
        if not isinstance(element, Asset):
            raise InputError(f"an underlying is a weighted sum of assets, but {underlying} holds {element}")
        weights[element.symbol] = weight
    return weights


def assets_of(element: Instrument) -> tuple[str, ...]:
    """The assets on which an elementary instrument depends."""
    if isinstance(element, Contract):
        return tuple(asset for asset, _ in element.underlying)
    if isinstance(element, Asset):
        return (element.symbol,)
    return ()


def spell(terms: Iterable[tuple[str, Number]]) -> str:
    """A weighted sum as text, like `AAPL+2*MSFT`."""
    parts = []
    for name, weight in terms:
        sign = "-" if weight < 0 else "+"
        if abs(weight) == 1:
            parts.append(f"{sign}{name}")
        else:
            parts.append(f"{sign}{show(abs(float(weight)))}*{name}")
    return "".join(parts).removeprefix("+")


def elements_of(payoff: Expr) -> Legs:
    """An exact sympy payoff as cash, forwards, calls and binaries."""
    from optdsl.market.derivation import terms_of  # slow: it loads sympy

    legs: list[tuple[Instrument, Number]] = []
    for term, weight in terms_of(payoff):
        if term is None:
            legs.append((Cash(), weight))
        else:
            contract = CONTRACTS[term.kind](term.underlying, term.strike, term.expiry)
            legs.append((contract, weight))
    return net(legs)
