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
from optdsl.util.numbers import Exact, exact, size

MAX_STEPS = 10_000
"""How many steps users' rules may take in one auction."""

Replica = dict[Instrument, Exact]


class Replication:
    """A rule that gives an instrument's next step. What the step holds is replicated in turn.

    `Replication(instrument, replica)` is a rule for one instrument. For a whole kind, subclass it and define `step`.
    A step that gives back the instrument itself makes it an atom.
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
        if type(self) is Replication:
            return f"{self.instrument} = {self.replica}"
        return type(self).__name__

    def step(self, instrument: Instrument) -> Instrument | None:
        """The replica, or `None` if the rule does not apply."""
        if instrument == self.instrument:
            return self.replica
        return None

    def prove(self, instrument: Instrument) -> None:
        """Show with sympy that the step pays the same at every price, or refuse it with one at which it does not."""
        from optdsl.market.equivalence import counterexample  # slow: it loads sympy

        replica = self.step(instrument)
        if not isinstance(replica, Instrument):
            raise InputError(f"the replication {self.name} must give an instrument for {instrument}, not {replica!r}")
        failure = counterexample(instrument, replica)
        if failure:
            raise InputError(f"the replication {self.name} is false: {instrument} is not {replica}: {failure}")


class PutCallParity(Replication):
    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Put):
            return None
        underlying = instrument.underlying
        strike = instrument.strike
        expiry = instrument.expiry
        return Call(underlying, strike, expiry) - Forward(underlying, 0, expiry) + strike


class BinaryParity(Replication):
    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, BinaryPut):
            return None
        return 1 - BinaryCall(instrument.underlying, instrument.strike, instrument.expiry)


class ForwardAtZero(Replication):
    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Forward):
            return None
        forwards = Package((Forward(asset, 0, instrument.expiry), weight) for asset, weight in instrument.underlying)
        return forwards - instrument.strike


class AlwaysInTheMoney(Replication):
    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Call | BinaryCall) or any(weight < 0 for _, weight in instrument.underlying):
            return None
        if isinstance(instrument, Call):
            if instrument.strike <= 0:
                return Forward(instrument.underlying, instrument.strike, instrument.expiry)
            return None
        if instrument.strike < 0:
            return Cash()
        return None


class UnitWeight(Replication):
    """A call on 2·S is two calls on S at half the strike, and a call on −S is a put."""

    def step(self, instrument: Instrument) -> Instrument | None:
        if not isinstance(instrument, Call | BinaryCall):
            return None
        lead = exact(instrument.underlying[0][1])
        factor = Fraction(lead if isinstance(instrument, Call) else size(lead))
        weights = {asset: exact(weight) / factor for asset, weight in instrument.underlying}
        strike = exact(instrument.strike) / factor
        if factor == 1 or any(exact(float(number)) != number for number in (strike, *weights.values())):
            return None
        if isinstance(instrument, BinaryCall):
            return BinaryCall(weights, strike, instrument.expiry)
        return abs(factor) * (Call if factor > 0 else Put)(weights, strike, instrument.expiry)


class Legwise(Replication):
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
        stranger = next((rule for rule in self.rules if not isinstance(rule, Replication)), None)
        if stranger:
            raise InputError(f"{stranger!r} is not a Replication")
        self._steps: dict[object, tuple[Replication, Legs] | None] = {}
        self._replicas: dict[object, Replica] = {}
        self._taken = 0

    def step(self, instrument: Instrument) -> tuple[Replication, Legs] | None:
        """The rule that applies and its legs; `None` for an atom, or cash."""
        key = identity(instrument)
        if key not in self._steps:
            self._steps[key] = None if isinstance(instrument, Cash) else self._first_step(instrument)
        return self._steps[key]

    def _first_step(self, instrument: Instrument) -> tuple[Replication, Legs] | None:
        for rule in (*self.rules, *BUILT_IN):
            replica = rule.step(instrument)
            if replica is None:
                continue
            if rule in self.rules:
                taken = self._taken + 1
                if taken > MAX_STEPS:
                    raise InputError(f"replication takes more than {MAX_STEPS:,} steps, the last by {rule.name}")
                self._taken = taken
                rule.prove(instrument)
            legs = replica.as_legs()
            if len(legs) == 1 and legs[0][1] == 1 and identity(legs[0][0]) == identity(instrument):
                if isinstance(instrument, Package):
                    continue
                return None
            return rule, legs
        return None

    def replica(self, legs: Legs, path: tuple[Instrument, ...] = ()) -> Replica:
        """The atoms, and the `Cash`, that pay the same as these legs."""
        if len(legs) == 1 and legs[0][1] == 1:
            return self._expand(legs[0][0], path)
        return dict(net((atom, w * share) for leg, w in legs for atom, share in self._expand(leg, path).items()))

    def _expand(self, instrument: Instrument, path: tuple[Instrument, ...]) -> Replica:
        key = identity(instrument)
        if key not in self._replicas:
            if key in (keys := [identity(earlier) for earlier in path]):
                cycle = " -> ".join(map(str, (*path[keys.index(key) :], instrument)))
                raise InputError(f"the replication rules form a cycle: {cycle}")
            if len(path) > MAX_DEPTH + len(BUILT_IN):
                raise InputError(f"the replication of {path[0]} is more than {MAX_DEPTH} steps deep")
            step = self.step(instrument)
            self._replicas[key] = {instrument: 1} if step is None else self.replica(step[1], (*path, instrument))
        return self._replicas[key]


def identity(instrument: Instrument) -> object:
    """A product and a product that only wraps it are equal, but are two steps."""
    if isinstance(instrument, Package):
        return (instrument, instrument.label)
    return instrument
