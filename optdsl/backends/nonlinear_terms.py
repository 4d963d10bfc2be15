"""The nonlinear part of a row or an objective. A column stands for it, so that every row and goal stays linear."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pyomo.core.expr.numvalue import NumericValue


@dataclass(frozen=True)
class NonlinearTerm:
    """`x[column] = function(x[inputs])`. The function takes numbers, or the variables of a solver's model."""

    column: int
    inputs: np.ndarray
    function: Callable[[Sequence[NumericValue | float]], NumericValue | float]
    what: str

    def at(self, x: np.ndarray) -> float:
        """NaN where it is not defined."""
        try:
            value = float(self.function(x[self.inputs].tolist()))
        except (ArithmeticError, ValueError, TypeError):  # the last is for a complex root
            return math.nan
        if math.isfinite(value):
            return value
        return math.nan

    def scaled(self, units: np.ndarray) -> NonlinearTerm:
        """The same curve, between columns that are counted in these units."""
        inner = units[self.inputs].tolist()
        outer = float(units[self.column])
        return replace(self, function=lambda own: self.function([unit * x for unit, x in zip(inner, own)]) / outer)
