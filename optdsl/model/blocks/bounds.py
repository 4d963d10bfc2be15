"""Reading bounds for a big-M. Each reading is noted, so that the rows can be written again if a bound is widened."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn.standard_repn import generate_standard_repn

from optdsl.model.blocks.expressions import Expression
from optdsl.util.errors import InputError

Seen = tuple[VarData, float, float]
"""A variable, and its range at the time."""


@dataclass
class Reading:
    """The bounds on which a block's rows rest."""

    seen: list[Seen] = field(default_factory=list)
    parameters: list[tuple[ParamData, float]] = field(default_factory=list)
    """The mutable parameters on which a big-M rests, with their values."""
    layout: object = None
    """The batch layout whose caps they used."""


class _Noting(NamedTuple):
    reading: Reading
    ids: set[int]
    """Of the variables that are in the reading already."""


_noting: ContextVar[_Noting | None] = ContextVar("reading", default=None)


@contextmanager
def noting(reading: Reading) -> Iterator[None]:
    """Add each bound that is read meanwhile to this reading."""
    current = _noting.get()
    if current is None or current.reading is not reading:
        current = _Noting(reading, set())
    token = _noting.set(current)
    try:
        yield
    finally:
        _noting.reset(token)


def note_layout(layout: object) -> bool:
    """Whether a block is being built, which then rests on this layout."""
    current = _noting.get()
    if current:
        current.reading.layout = layout
    return current is not None


def note_parameters(expression: Expression) -> None:
    current = _noting.get()
    if current:
        for parameter in identify_mutable_parameters(expression):
            current.reading.parameters.append((parameter, parameter.value))


def with_infinities(low: float | None, high: float | None) -> tuple[float, float]:
    if low is None:
        low = -math.inf
    if high is None:
        high = math.inf
    return low, high


def ends(variable: VarData) -> tuple[float, float]:
    """A variable's bounds, with infinity for none."""
    return with_infinities(*variable.bounds)


def range_of(variable: VarData) -> tuple[float, float]:
    """Its bounds, or twice its value if it is fixed."""
    if variable.fixed and variable.value is not None:
        return variable.value, variable.value
    return with_infinities(*variable.bounds)


def bounds_of(variable: VarData) -> tuple[float, float]:
    """Its range, noted as one on which the rows that are being written rest."""
    low, high = range_of(variable)
    current = _noting.get()
    if current and id(variable) not in current.ids:
        current.ids.add(id(variable))
        current.reading.seen.append((variable, low, high))
    return low, high


def widened(seen: list[Seen]) -> VarData | None:
    """The first variable whose range is now wider than it was."""
    for variable, low, high in seen:
        low_now, high_now = range_of(variable)
        if low_now < low or high_now > high:
            return variable
    return None


def span_of_terms(terms: Iterable[tuple[float, VarData]]) -> tuple[float, float]:
    """The least and the most that Σ weight·variable can be. Either may be infinite."""
    least = 0.0
    most = 0.0
    for weight, variable in terms:
        if weight:
            low, high = bounds_of(variable)
            least += min(weight * low, weight * high)
            most += max(weight * low, weight * high)
    return least, most


def span(expression: Expression, what: str) -> tuple[float, float]:
    """The least and the most that a linear expression can be, which is all that a big-M needs."""
    repn = generate_standard_repn(expression, quadratic=False)
    if repn.nonlinear_expr is not None:
        raise InputError(f"{what} is not linear")
    for variable in identify_variables(expression):  # the fixed ones too, which are in the constant
        bounds_of(variable)
    least, most = span_of_terms(zip(repn.linear_coefs, repn.linear_vars))
    return repn.constant + least, repn.constant + most


def big_m(reach: float, what: str) -> float:
    """The big-M for a row that can be broken by this much."""
    if not math.isfinite(reach):
        raise InputError(f"{what} needs bounds on every price and variable in it")
    return max(reach, 0.0)
