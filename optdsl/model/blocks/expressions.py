"""Sums, built the quick way."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TypeAlias

from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

Expression: TypeAlias = NumericValue | float
Relation: TypeAlias = RelationalExpression | tuple[float | None, Expression, float | None] | bool
Terms: TypeAlias = list[tuple[float, VarData]]
"""Pairs of a weight and a variable."""
Rows: TypeAlias = Iterable[tuple[Hashable, Relation]]
"""Pairs of an index and a Pyomo relation."""


def linear(terms: Iterable[tuple[float, VarData]]) -> LinearExpression:
    """Σ weight·variable. It is a Pyomo expression even when it has no terms."""
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def times(factor: float, terms: Terms) -> Terms:
    return [(factor * weight, variable) for weight, variable in terms]
