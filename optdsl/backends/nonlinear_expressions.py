"""From a nonlinear Pyomo expression to a `NonlinearTerm`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions

from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.backends.nonlinear_terms import NonlinearTerm
from optdsl.util.errors import InputError


def nonlinear_term_of(
    expression: NumericValue, variables: Sequence[VarData], form: MatrixForm, inputs: Array, column: int, what: str
) -> tuple[NonlinearTerm, float]:
    """The term, and the unit in which it counts the expression. `inputs` are the columns of its `variables`."""
    if not _is_finite(expression):
        raise InputError(f"{what} holds a number that is not finite")
    # Without bounds a solver stops far out on a logarithm, and calls that the optimum.
    unbounded = np.isinf(form.upper[inputs] - form.lower[inputs])
    if unbounded.any():
        name = variables[unbounded.argmax()].name
        raise InputError(f"{what} is not linear, nor a convex quadratic objective, so it needs bounds on {name}")

    def function(values: Sequence[NumericValue | float]) -> NumericValue | float:
        substituted = replace_expressions(expression, dict(zip(map(id, variables), values)))
        if pyo.is_potentially_variable(substituted):
            return substituted
        return pyo.value(substituted)

    term = NonlinearTerm(column, inputs, function, what)
    unit = _unit(expression, term, form)
    return replace(term, function=lambda values: function(values) / unit), unit


def _unit(expression: NumericValue, term: NonlinearTerm, form: MatrixForm) -> float:
    """1, or a smaller power of two for a term whose values are all so small that a solver would take them for 0."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr  # slow, and few models need it

    try:
        values = list(compute_bounds_on_expr(expression))
    except (PyomoException, ArithmeticError, ValueError):
        return 1.0
    if None in values:  # it is unbounded, as a logarithm is at 0, so a few samples stand in
        low = form.lower[term.inputs]
        high = form.upper[term.inputs]
        x = np.zeros(form.column_count)
        for share in (0.01, 0.5, 1.0):
            x[term.inputs] = low + share * (high - low)
            values.append(term.at(x))
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    size = max(sizes, default=1.0)
    return 2.0 ** round(math.log2(min(size, 1.0)))


def _is_finite(node: NumericValue | float) -> bool:
    if isinstance(node, float | int):
        return math.isfinite(node)
    return not node.is_expression_type() or all(map(_is_finite, node.args))
