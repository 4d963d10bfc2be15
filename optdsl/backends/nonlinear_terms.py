"""The nonlinear part of a row or an objective. A column stands for it, so that both stay linear."""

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
    """The row or the objective that it is in, as an error message names it."""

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
        """The same term, between columns that are counted in these units."""
        input_units = units[self.inputs].tolist()
        output_unit = float(units[self.column])

        def function(values: Sequence[NumericValue | float]) -> NumericValue | float:
            unscaled = [unit * value for unit, value in zip(input_units, values)]
            return self.function(unscaled) / output_unit

        return replace(self, function=function)
