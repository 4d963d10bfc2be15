"""Replication: rewriting an instrument, one step at a time, into atoms and cash."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction

from optdsl.market.instruments import (
    MAX_DEPTH,
    Asset,
    BinaryCall,
    BinaryPut,
    Call,
    Cash,
    Contract,
    Forward,
    Instrument,
    Legs,
    Package,
    Put,
    net,
)
from optdsl.util.errors import InputError
from optdsl.util.numbers import Exact, exact

MAX_STEPS = 10_000
"""How many steps users' rules may take in one auction."""

Replica = dict[Instrument, Exact]
"""Atoms and `Cash`, with their weights."""


class Replication:
    """A rule that gives an instrument's next step. What the step holds is replicated in turn.

    `Replication(instrument, replica)` is a rule for one instrument. For a whole kind, subclass it and define `step`.
    A step that gives back the instrument itself makes it an atom. Every step is proved before it is used.

    Args:
        instrument: What is replicated. A subclass with its own `step` needs none.
        replica: What pays the same at every price.

    Raises:
        InputError: The two do not pay the same. The message has prices at which they differ.

    Example:
        ```python
        od.Replication(od.Call("X", 100), od.Put("X", 100) + od.Forward("X", 100))
        od.Replication(od.Put("X", 100), od.Put("X", 100))  # the put is then the atom
        ```
    """

    def __init__(self, instrument: Instrument | None = None, replica: Instrument | None = None) -> None:
        self.instrument = instrument
        self.replica = replica
        if type(self).step is Replication.step:
            if not (isinstance(instrument, Instrument) and isinstance(replica, Instrument)):
                raise InputError("a replication needs an instrument and its replica, or a `step` of its own")
            self.prove(instrument)

    @property
    def name(self) -> str:
        """What an error or an LP file calls it."""
        if type(self) is Replication:
            return f"{self.instrument} = {self.replica}"
        return type(self).__name__

    def step(self, instrument: Instrument) -> Instrument | None:
        """Take an instrument one step apart.

        Args:
            instrument: Any instrument in the book, or in an earlier step.

        Returns:
            Its replica, or `None` if the rule does not apply.
        """
        if instrument == self.instrument:
            return self.replica
        return None

    def prove(self, instrument: Instrument) -> None:
        """Show with sympy that the step pays the same at every price.

        Args:
            instrument: One to which the rule applies.

        Raises:
            InputError: The step is not an instrument, or pays differently. The message has prices at which it does.
        """
        from optdsl.market.equivalence import counterexample  # slow: it loads sympy

        replica = self.step(instrument)
        if not isinstance(replica, Instrument):
            raise InputError(f"the replication {self.name} must give an instrument for {instrument}, not {replica!r}")
        failure = counterexample(instrument, replica)
        if failure:
            raise InputError(f"the replication {self.name} is false: {instrument} is not {replica}: {failure}")


class PutCallParity(Replication):
    """A put is a call, less a forward, plus the strike."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Put):
            return None
        underlying = instrument.underlying
        strike = instrument.strike
        expiry = instrument.expiry
        return Call(underlying, strike, expiry) - Forward(underlying, 0, expiry) + strike


class BinaryParity(Replication):
    """A binary put is 1 less a binary call."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, BinaryPut):
            return None
        return 1 - BinaryCall(instrument.underlying, instrument.strike, instrument.expiry)


class ForwardAtZero(Replication):
    """A forward is a forward struck at 0 on each of its assets, less the strike."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Forward):
            return None
        forwards = Package((Forward(asset, 0, instrument.expiry), weight) for asset, weight in instrument.underlying)
        return forwards - instrument.strike


class AlwaysInTheMoney(Replication):
    """No price is below 0. So a call struck at or below 0 is a forward, and a binary call struck below 0 is cash."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Call | BinaryCall) or any(weight < 0 for _, weight in instrument.underlying):
            return None
        if isinstance(instrument, Call) and instrument.strike <= 0:
            return Forward(instrument.underlying, instrument.strike, instrument.expiry)
        if instrument.strike < 0:
            return Cash()
        return None


class UnitWeight(Replication):
    """A call on 2·S is two calls on S at half the strike, and a call on −S is a put."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Call | BinaryCall):
            return None
        _, lead = instrument.underlying[0]
        factor = Fraction(exact(lead))
        if isinstance(instrument, BinaryCall):  # dividing by a negative number would turn > into <, which no binary is
            factor = abs(factor)
        if factor == 1:
            return None

        weights = {asset: exact(weight) / factor for asset, weight in instrument.underlying}
        strike = exact(instrument.strike) / factor
        if any(exact(float(number)) != number for number in (strike, *weights.values())):
            return None  # a contract holds floats, so the step would not be exact

        if isinstance(instrument, BinaryCall):
            return BinaryCall(weights, strike, instrument.expiry)
        if factor > 0:
            return factor * Call(weights, strike, instrument.expiry)
        return -factor * Put(weights, strike, instrument.expiry)


class Legwise(Replication):
    """A product is its legs."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if isinstance(instrument, Package):
            return Package(instrument.legs)
        return None


class Derived(Replication):
    """Any other piecewise-linear payoff, read off its graph."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if isinstance(instrument, Contract | Asset | Cash):
            return None
        return Package(instrument.elements())


BUILT_IN = (Legwise(), PutCallParity(), BinaryParity(), ForwardAtZero(), AlwaysInTheMoney(), UnitWeight(), Derived())
"""These are proved by the tests, so that a plain auction does not wait for sympy."""


class Replicator:
    """Users' rules are tried first, and each of their steps is proved when it is taken."""

    def __init__(self, rules: Iterable[Replication] = ()) -> None:
        self.rules = tuple(rules)
        for rule in self.rules:
            if not isinstance(rule, Replication):
                raise InputError(f"{rule!r} is not a Replication")
        self._steps: dict[object, tuple[Replication, Legs] | None] = {}
        self._replicas: dict[object, Replica] = {}
        self._proved_count = 0

    def step(self, instrument: Instrument) -> tuple[Replication, Legs] | None:
        """The rule that applies and its legs; `None` for an atom, or cash."""
        key = identity(instrument)
        if key not in self._steps:
            self._steps[key] = self._first_step(instrument)
        return self._steps[key]

    def _first_step(self, instrument: Instrument) -> tuple[Replication, Legs] | None:
        if isinstance(instrument, Cash):
            return None
        for rule in (*self.rules, *BUILT_IN):
            replica = rule.step(instrument)
            if replica is None:
                continue
            if rule in self.rules:
                self._prove(rule, instrument)
            legs = replica.as_legs()
            if not _is_itself(instrument, legs):
                return rule, legs
            if not isinstance(instrument, Package):  # a package is never an atom, so it tries the next rule
                return None
        return None

    def _prove(self, rule: Replication, instrument: Instrument) -> None:
        if self._proved_count >= MAX_STEPS:
            raise InputError(f"replication takes more than {MAX_STEPS:,} steps, the last by {rule.name}")
        self._proved_count += 1
        rule.prove(instrument)

    def replica(self, legs: Legs, path: tuple[Instrument, ...] = ()) -> Replica:
        """The atoms, and the `Cash`, that pay the same as these legs. `path` has the steps that led to them."""
        if len(legs) == 1:
            leg, weight = legs[0]
            if weight == 1:
                return self._expand(leg, path)

        atoms = []
        for leg, weight in legs:
            for atom, share in self._expand(leg, path).items():
                atoms.append((atom, weight * share))
        return dict(net(atoms))

    def _expand(self, instrument: Instrument, path: tuple[Instrument, ...]) -> Replica:
        key = identity(instrument)
        if key not in self._replicas:
            earlier_keys = [identity(earlier) for earlier in path]
            if key in earlier_keys:
                cycle = (*path[earlier_keys.index(key) :], instrument)
                raise InputError(f"the replication rules form a cycle: {' -> '.join(map(str, cycle))}")
            if len(path) > MAX_DEPTH + len(BUILT_IN):
                raise InputError(f"the replication of {path[0]} is more than {MAX_DEPTH} steps deep")

            step = self.step(instrument)
            if step is None:
                self._replicas[key] = {instrument: 1}
            else:
                _, legs = step
                self._replicas[key] = self.replica(legs, (*path, instrument))
        return self._replicas[key]


def _is_itself(instrument: Instrument, legs: Legs) -> bool:
    """Whether a step gives back just the instrument that it was given."""
    if len(legs) != 1:
        return False
    leg, weight = legs[0]
    return weight == 1 and identity(leg) == identity(instrument)


def identity(instrument: Instrument) -> object:
    """What tells instruments apart here. A product and one that only wraps it are equal, but are two steps."""
    if isinstance(instrument, Package):
        return (instrument, instrument.label)
    return instrument
