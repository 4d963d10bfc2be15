"""Rows that hold only while a binary is 1, by a big-M that comes from the bounds."""

from __future__ import annotations

from collections.abc import Iterator

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import is_constant, polynomial_degree
from pyomo.core.expr.visitor import identify_variables

from optdsl.model.blocks.bounds import big_m, bounds_of, note_parameters, span, with_infinities
from optdsl.model.blocks.expressions import Expression, Relation


def conditional(on: Expression, row: ConstraintData, what: str) -> Iterator[tuple[str, Relation]]:
    """Each side of a row, by name, as it is while `on` is 1, and out of the way otherwise."""
    low, high = _reach(row.body, what)
    note_parameters(row.body)
    if row.has_ub():
        yield "high", row.body <= row.upper + _slack(high - row.upper, what) * (1 - on)
    if row.has_lb():
        yield "low", row.body >= row.lower - _slack(row.lower - low, what) * (1 - on)


def _slack(reach: Expression, what: str) -> Expression:
    """A big-M. One that holds a mutable parameter follows it, and is right even below 0."""
    most = big_m(pyo.value(reach), what)
    if is_constant(reach):
        return most
    return reach


def _reach(body: Expression, what: str) -> tuple[float, float]:
    """The least and the most that a row's body can be.

    A root or a logarithm is refused: it would restrict its argument even while its row is off.
    """
    if polynomial_degree(body) in (0, 1, None):
        return span(body, f"{what}, which holds only sometimes and is no polynomial,")
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr  # slow, and few models need it

    for variable in identify_variables(body):
        bounds_of(variable)
    low, high = compute_bounds_on_expr(body)
    return with_infinities(low, high)
