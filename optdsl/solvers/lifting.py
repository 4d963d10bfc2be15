"""From a nonlinear Pyomo expression to a curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions

from optdsl.base.errors import InputError
from optdsl.solvers.curves import Curve
from optdsl.solvers.program import Array, Program


def curve_of(
    expression: NumericValue, variables: Sequence[VarData], program: Program, inputs: Array, column: int, what: str
) -> tuple[Curve, float]:
    """The curve, and the unit in which it counts the expression. `inputs` are the columns of its `variables`."""
    if not _is_finite(expression):
        raise InputError(f"{what} holds a number that is not finite")
    # Without bounds a solver stops far out on a logarithm, and calls that the optimum.
    if (loose := np.isinf(program.upper[inputs] - program.lower[inputs])).any():
        raise InputError(f"{what} is not linear, so it needs bounds on {variables[loose.argmax()].name}")

    def function(values: Sequence[NumericValue | float]) -> NumericValue | float:
        made = replace_expressions(expression, dict(zip(map(id, variables), values)))
        return made if pyo.is_potentially_variable(made) else pyo.value(made)

    curve = Curve(column, inputs, function, what)
    unit = _unit(curve, program)
    return replace(curve, function=lambda values: function(values) / unit), unit


def _unit(curve: Curve, program: Program) -> float:
    """A power of two below 1 for a curve whose values are so small that a solver would take them for 0."""
    low, high = program.lower[curve.inputs], program.upper[curve.inputs]
    x, sizes = np.zeros(program.width), []
    for shares in np.random.default_rng(0).random((5, len(low))):
        x[curve.inputs] = low + shares * (high - low)
        if (size := abs(curve.at(x))) > 0:
            sizes.append(size)
    return min(1.0, 2.0 ** round(math.log2(np.median(sizes)))) if sizes else 1.0


def _is_finite(node: NumericValue | float) -> bool:
    if isinstance(node, float | int):
        return math.isfinite(node)
    return not node.is_expression_type() or all(map(_is_finite, node.args))
