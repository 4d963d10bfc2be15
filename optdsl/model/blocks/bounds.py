"""Reading bounds for a big-M. Each reading is noted, so that the rows can be written again if a bound is widened."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn.standard_repn import generate_standard_repn

from optdsl.model.blocks.expressions import Expression
from optdsl.util.errors import InputError

Seen = tuple[VarData, float, float]


@dataclass
class Reading:
    """The bounds on which a block's rows rest."""

    seen: list[Seen] = field(default_factory=list)
    parameters: list[tuple[ParamData, float]] = field(default_factory=list)
    """The mutable parameters on which a big-M rests, with their values."""
    layout: object = None
    """The batch layout whose caps they used."""


_reading: ContextVar[tuple[Reading, set[int]] | None] = ContextVar("reading", default=None)


@contextmanager
def noting(reading: Reading) -> Iterator[None]:
    now = _reading.get()
    token = _reading.set(now if now and now[0] is reading else (reading, set()))
    try:
        yield
    finally:
        _reading.reset(token)


def note_layout(layout: object) -> bool:
    """Whether a block is being built, which then rests on this layout."""
    now = _reading.get()
    if now:
        now[0].layout = layout
    return now is not None


def note_parameters(expression: Expression) -> None:
    now = _reading.get()
    if now:
        now[0].parameters += [(parameter, parameter.value) for parameter in identify_mutable_parameters(expression)]


def ends(variable: VarData) -> tuple[float, float]:
    low, high = variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


def range_of(variable: VarData) -> tuple[float, float]:
    if variable.fixed and variable.value is not None:
        return (variable.value, variable.value)
    return ends(variable)


def bounds_of(variable: VarData) -> tuple[float, float]:
    low, high = range_of(variable)
    now = _reading.get()
    if now and id(variable) not in now[1]:
        now[1].add(id(variable))
        now[0].seen.append((variable, low, high))
    return low, high


def widened(seen: list[Seen]) -> VarData | None:
    for variable, low, high in seen:
        now = range_of(variable)
        if now[0] < low or now[1] > high:
            return variable
    return None


def span(expression: Expression, what: str) -> tuple[float, float]:
    """The least and the most that an expression can be, which is all that a big-M needs. Either may be infinite."""
    form = generate_standard_repn(expression, quadratic=False)
    if form.nonlinear_expr is not None:
        raise InputError(f"{what} is not linear")
    for variable in identify_variables(expression):  # the fixed ones too, which the form has as constants
        bounds_of(variable)
    parts = [[weight * end for end in range_of(v)] for weight, v in zip(form.linear_coefs, form.linear_vars) if weight]
    return form.constant + sum(map(min, parts)), form.constant + sum(map(max, parts))


def big_m(reach: float, what: str) -> float:
    if not math.isfinite(reach):
        raise InputError(f"{what} needs bounds on every price and variable in it")
    return max(reach, 0.0)
