"""Reading a Pyomo model, with whatever its user added, into arrays."""

from __future__ import annotations

import copy
import math
from collections.abc import Container, Iterable

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import ActiveComponent, Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn.standard_repn import generate_standard_repn

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.backends.model_walk import WALK
from optdsl.backends.names import Named, name_of
from optdsl.backends.nonlinear_expressions import nonlinear_term_of
from optdsl.backends.quadratic import is_convex
from optdsl.util.errors import InputError

_PLAIN = (float, int)


class Unread(InputError):
    """An active component, such as a disjunction, that no row stands for."""

    def __init__(self, component: Component) -> None:
        super().__init__(f"{component.name} is an active {component.ctype.__name__}, which a solver would ignore")
        self.component = component

    def __reduce__(self) -> tuple[type[InputError], tuple[object, ...]]:
        # The component would take its whole model to another process, and a model may not pickle.
        return InputError, self.args


def require_sound(rows: Component) -> None:
    """Pyomo has deprecated its two big-M forms of `Piecewise`, because their rows can miss the function."""
    if rows.local_name == "BIGM_constraint1" and isinstance(owner := rows.parent_block(), PiecewiseData):
        raise InputError(f"{owner.name} has a BIGM `pw_repn`, whose rows Pyomo gets wrong: use any other")


def _has_active(component: ActiveComponent, covered: Container[int]) -> bool:
    return component.active and any(member.active and id(member) not in covered for member in component.values())


class Compiled:
    """A model as a `MatrixForm`, with the Pyomo variable behind each column and the constraint behind each row."""

    def __init__(self, model: BlockData, covered: Container[int] = ()) -> None:
        """`covered` has the ids of components, such as disjunctions, that other rows stand for."""
        self.form = MatrixForm()
        self.variables: list[VarData] = []
        self.constraints: list[ConstraintData | Named] = []
        self.objectives: list[ObjectiveData] = []
        self.booleans: list[tuple[BooleanVarData, VarData]] = []
        """Each Boolean that takes its value from a binary."""
        self.lifted = pyo.Block(concrete=True)
        """The variables that stand for curves. They are no part of the model."""
        self._nonlinear_terms: dict[tuple[int, str], tuple[int, float]] = {}
        self._columns: dict[int, int] = {}
        self._rows: dict[int, int] = {}
        self._named: dict[tuple[Named, bytes], int] = {}
        self._stated: tuple[Array, Array] = np.zeros(0, int), np.zeros(0)
        constraints: list[ConstraintData] = []
        for component in WALK.active_components(model):
            kind = component.ctype
            if kind is pyo.Var:
                for variable in WALK.members(component):
                    self._column(variable)
            elif kind is pyo.Constraint:
                require_sound(component)
                constraints += [row for row in component.values() if row.active]
            elif kind is pyo.Objective:
                self.objectives += [objective for objective in component.values() if objective.active]
            elif kind is not pyo.Suffix and isinstance(component, ActiveComponent) and _has_active(component, covered):
                raise Unread(component)
        self.walked = len(self.variables)
        """Columns past this many were found only through a row or an objective."""
        self.add(constraints)

    def _column(self, variable: VarData) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def columns(self, variables: Iterable[VarData]) -> Array:
        found = np.array([self._column(variable) for variable in variables], np.intp)
        self._take_new_columns()
        return found

    def rows(self, constraints: Iterable[ConstraintData]) -> Array:
        """The rows of those of these constraints that are active."""
        return np.array([self._rows[id(row)] for row in constraints if id(row) in self._rows], np.intp)

    def _take_new_columns(self) -> None:
        new = self.variables[self.form.column_count :]
        if not new:
            return
        lower = []
        upper = []
        integer = []
        whole = {}
        for variable in new:
            low, high = variable.bounds
            low = -math.inf if low is None else low
            high = math.inf if high is None else high
            if variable.fixed:
                if variable.value is None:
                    raise InputError(f"{variable.name} is fixed, but has no value")
                low = max(low, variable.value)
                high = min(high, variable.value)
            domain = id(variable.domain)
            if domain not in whole:
                if not (variable.is_integer() or variable.is_continuous()):
                    raise InputError(f"{variable.name} is neither continuous nor an integer")
                whole[domain] = variable.is_integer()
            lower.append(low)
            upper.append(high)
            integer.append(whole[domain])
        self.form.add_columns(np.array(lower, float), np.array(upper, float), integer)
        broken = np.isnan(self.form.lower) | np.isnan(self.form.upper)
        if broken.any():
            raise InputError(f"a bound of {self.variables[broken.argmax()].name} is not a number")

    def _terms(self, expression: NumericValue, col: list[int], entry: list[float]) -> float | None:
        """Append a linear expression's terms, and return its constant; `None` if it is not linear."""
        mark = len(col)
        constant = 0.0
        known = self._columns
        try:
            for term in expression.args if type(expression) is LinearExpression else (expression,):
                if type(term) is MonomialTermExpression:
                    weight, variable = term.args
                    col.append(known[id(variable)])
                    entry.append(weight if type(weight) in _PLAIN else pyo.value(weight))
                elif type(term) in _PLAIN:
                    constant += term
                else:
                    col.append(known[id(term)])
                    entry.append(1.0)
            return constant
        except KeyError:
            del col[mark:], entry[mark:]
        repn = generate_standard_repn(expression, quadratic=False)
        if not repn.is_linear() and not repn.is_constant():
            return None
        col += map(self._column, repn.linear_vars)
        entry += repn.linear_coefs
        return float(repn.constant)

    def _nonlinear_entries(self, owner: ConstraintData | ObjectiveData, col: list[int], entry: list[float]) -> float:
        """As `_terms`, with a column for the part that is not linear."""
        is_row = owner.ctype is pyo.Constraint
        repn = generate_standard_repn(owner.to_bounded_expression()[1] if is_row else owner.expr, quadratic=False)
        # An objective is read again when its parameters may have changed.
        key = (id(owner), str(repn.nonlinear_expr))
        if key not in self._nonlinear_terms:
            what = f"the {'constraint' if is_row else 'objective'} {owner.name}"
            self._nonlinear_terms[key] = self._lift(repn.nonlinear_expr, what)
        column, unit = self._nonlinear_terms[key]
        col += [*map(self._column, repn.linear_vars), column]
        entry += [*repn.linear_coefs, unit]
        return float(repn.constant)

    def _lift(self, expression: NumericValue, what: str) -> tuple[int, float]:
        if not self._nonlinear_terms:
            self.lifted.nonlinear = pyo.VarList(doc="the part of a row or an objective that is not linear")
        column = self._column(self.lifted.nonlinear.add())
        variables = list(identify_variables(expression))
        nonlinear_term, unit = nonlinear_term_of(
            expression, variables, self.form, self.columns(variables), column, what
        )
        self.form.nonlinear_terms += (nonlinear_term,)
        return column, unit

    def add(self, constraints: Iterable[ConstraintData]) -> Array:
        """Take in rows that were added to the model."""
        col: list[int] = []
        entry: list[float] = []
        ends = [0]
        lower = []
        upper = []
        for constraint in constraints:
            if id(constraint) in self._rows:
                continue
            low, body, high = constraint.to_bounded_expression()
            constant = self._terms(body, col, entry)
            if constant is None:
                constant = self._nonlinear_entries(constraint, col, entry)
            lower.append((-math.inf if low is None else low if type(low) in _PLAIN else pyo.value(low)) - constant)
            upper.append((math.inf if high is None else high if type(high) in _PLAIN else pyo.value(high)) - constant)
            ends.append(len(col))
            self._rows[id(constraint)] = len(self.constraints)
            self.constraints.append(constraint)
        self._take_new_columns()
        row = np.repeat(np.arange(len(lower)), np.diff(ends))
        entries = np.array(entry, float)
        low = np.array(lower, float)
        high = np.array(upper, float)
        broken = np.append(row[~np.isfinite(entries)], np.flatnonzero(~(low < math.inf) | ~(high > -math.inf)))
        if len(broken):
            name = name_of(self.constraints[self.form.row_count + broken[0]])
            raise InputError(f"the constraint {name} holds a number that is not finite")
        return self.form.add_rows(row, col, entries, low, high)

    def named(self, name: Named, entries: Array) -> int:
        """A free row that is no part of the model, added on first use. `name` is its family and indices."""
        key = (name, entries[entries != 0].tobytes())
        if key not in self._named:
            self.constraints.append(name)
            self._named[key] = self.form.add_row(np.flatnonzero(entries), entries[entries != 0])
        return self._named[key]

    def objective(self, objective: ObjectiveData) -> ObjectiveFunction:
        col: list[int] = []
        entry: list[float] = []
        square = None
        maximise = objective.sense == pyo.maximize
        constant = self._terms(objective.expr, col, entry)
        if constant is None:
            repn = generate_standard_repn(objective.expr, quadratic=True)
            col = list(map(self._column, repn.linear_vars))
            entry = repn.linear_coefs
            constant = float(repn.constant)
            first, second = (self.columns(pair[side] for pair in repn.quadratic_vars) for side in (0, 1))
            square = (first, second, np.array(repn.quadratic_coefs, float))
            finite = np.isfinite(square[2]).all()
            if finite and (
                repn.nonlinear_expr is not None or not is_convex(ObjectiveFunction(np.zeros(0), maximise, 0, square))
            ):
                col = []
                entry = []
                square = None
                constant = self._nonlinear_entries(objective, col, entry)
        self._take_new_columns()
        cost = np.bincount(np.array(col, np.intp), np.array(entry, float), self.form.column_count).astype(float)
        if not np.isfinite([cost.sum(), constant, square[2].sum() if square else 0]).all():
            raise InputError(f"the objective {objective.name} holds a number that is not finite")
        return ObjectiveFunction(cost, maximise, constant, square)

    def loosen(self, rows: Array, share: float) -> None:
        """Make these one-sided rows easier to meet, by a share of each term. `as_stated` takes it back."""
        form = self.form
        places = np.flatnonzero(np.isin(form.row, rows) & (form.lower >= 0)[form.col])
        easier = np.isfinite(form.row_lower) * 1.0 - np.isfinite(form.row_upper)
        self._stated = places, form.entry[places]
        entry = form.entry.copy()
        entry[places] += share * np.abs(entry[places]) * easier[form.row[places]]
        self.form = form.but(entry=entry)

    def as_stated(self, form: MatrixForm) -> MatrixForm:
        """A program of this model with each entry as the model has it."""
        places, stated = self._stated
        entry = form.entry.copy()
        entry[places] = stated
        return form.but(entry=entry)

    def part(self, form: MatrixForm, rows: Array, columns: Array) -> Compiled:
        """These rows and columns alone, as the given program has them."""
        part = copy.copy(self)
        part.form = form
        part.variables = [self.variables[column] for column in columns.tolist()]
        part.constraints = [self.constraints[row] for row in rows.tolist()]
        part._columns = {id(variable): column for column, variable in enumerate(part.variables)}
        part._rows = {id(constraint): row for row, constraint in enumerate(part.constraints)}
        part._named = {}
        return part

    def has(self, variable: VarData) -> bool:
        return id(variable) in self._columns

    def load(self, x: Array) -> None:
        """Give every variable its value, those that are in no row too."""
        for variable, value in zip(self.variables, x.tolist()):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for boolean, binary in self.booleans:
            if not boolean.fixed and binary.value is not None:
                boolean.set_value(binary.value > 0.5)
