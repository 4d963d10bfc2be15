"""A matrix form as a flat Pyomo model, for a solver that is reached through Pyomo."""

from __future__ import annotations

import math

import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions

from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction

_Substitutes = dict[int, NumericValue | float]
"""The expression that each nonlinear term's variable stands for, by the variable's id."""


def flat_model(form: MatrixForm, objective: ObjectiveFunction) -> pyo.ConcreteModel:
    """`model.x[j]` is column j, and `model.rows[i]` is row i. A row that is free or empty is left out."""
    model = pyo.ConcreteModel()
    x = _add_variables(model, form)
    substitutes = _add_nonlinear_terms(model, form, x)
    _add_rows(model, form, x, substitutes)

    # Some solvers fail on a model with no row, or with no term in its objective.
    model.spare = pyo.Var(bounds=(0, 1))
    model.spare_row = pyo.Constraint(expr=model.spare <= 1)
    terms = [MonomialTermExpression((cost, variable)) for cost, variable in zip(objective.cost.tolist(), x) if cost]
    total = _sum_of([model.spare, *terms], substitutes)
    if objective.square:
        total = total + sum(float(weight) * x[i] * x[j] for i, j, weight in zip(*objective.square))
    model.objective = pyo.Objective(expr=total)
    return model


def _add_variables(model: pyo.ConcreteModel, form: MatrixForm) -> list[VarData]:
    model.x = pyo.Var(range(form.column_count))
    x = list(model.x.values())
    for variable, low, high, is_integer in zip(x, form.lower.tolist(), form.upper.tolist(), form.integer.tolist()):
        variable.domain = pyo.Integers if is_integer else pyo.Reals
        if low > -math.inf:
            variable.setlb(low)
        if high < math.inf:
            variable.setub(high)
    return x


def _add_nonlinear_terms(model: pyo.ConcreteModel, form: MatrixForm, x: list[VarData]) -> _Substitutes:
    """Each term will take the place of its variable, so the variable's bounds become a row.

    A solver sees convexity in the rows as they were written, and would not in an equation for each term.
    """
    substitutes = {}
    model.nonlinear_terms = pyo.ConstraintList()
    for term in form.nonlinear_terms:
        variable = x[term.column]
        expression = term.function([x[j] for j in term.inputs])
        substitutes[id(variable)] = expression
        if variable.has_lb() or variable.has_ub():
            model.nonlinear_terms.add((variable.lb, expression, variable.ub))
    return substitutes


def _add_rows(model: pyo.ConcreteModel, form: MatrixForm, x: list[VarData], substitutes: _Substitutes) -> None:
    terms = [MonomialTermExpression((entry, x[j])) for entry, j in zip(form.entry.tolist(), form.col.tolist())]
    starts = form.starts().tolist()
    model.rows = pyo.Constraint(pyo.Any)
    for i, (low, high) in enumerate(zip(form.row_lower.tolist(), form.row_upper.tolist())):
        lower = low if low > -math.inf else None
        upper = high if high < math.inf else None
        if starts[i] == starts[i + 1] or (lower is None and upper is None):
            continue
        body = _sum_of(terms[starts[i] : starts[i + 1]], substitutes)
        if low == high:
            model.rows[i] = body == low
        else:
            model.rows[i] = (lower, body, upper)


def _sum_of(terms: list[NumericValue], substitutes: _Substitutes) -> NumericValue:
    if substitutes:
        return replace_expressions(LinearExpression(terms), substitutes)
    return LinearExpression(terms)
