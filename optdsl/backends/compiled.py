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
    if rows.local_name != "BIGM_constraint1":
        return
    owner = rows.parent_block()
    if isinstance(owner, PiecewiseData):
        raise InputError(f"{owner.name} has a BIGM `pw_repn`, whose rows Pyomo gets wrong: use any other")


def _is_unread(component: ActiveComponent, covered: Container[int]) -> bool:
    """Whether a component that is not a variable, a row or an objective has something to say that no row says."""
    if component.ctype is pyo.Suffix or not component.active:
        return False
    return any(member.active and id(member) not in covered for member in component.values())


def _fixed_bounds(variable: VarData, low: float, high: float) -> tuple[float, float]:
    """A value outside the variable's bounds gives bounds that cross, which makes the model infeasible."""
    value = variable.value
    if value is None:
        raise InputError(f"{variable.name} is fixed, but has no value")
    return max(low, value), min(high, value)


def _is_integer(variable: VarData) -> bool:
    if not (variable.is_integer() or variable.is_continuous()):
        raise InputError(f"{variable.name} is neither continuous nor an integer")
    return variable.is_integer()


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
        """The variables that stand for nonlinear terms. They are no part of the model."""
        self._nonlinear_terms: dict[tuple[int, str], tuple[int, float]] = {}
        """The column and the unit of each term, by the id of its row or objective and its text."""
        self._columns: dict[int, int] = {}
        """By the id of the variable."""
        self._rows: dict[int, int] = {}
        """By the id of the constraint."""
        self._named: dict[tuple[Named, bytes], int] = {}
        self._stated: tuple[Array, Array] = (np.zeros(0, int), np.zeros(0))
        """The places of the entries that `loosen` changed, and what they were."""

        constraints = self._walk(model, covered)
        self.walked = len(self.variables)
        """Columns past this many were found only through a row or an objective."""
        self.add(constraints)

    def _walk(self, model: BlockData, covered: Container[int]) -> list[ConstraintData]:
        """Note the model's variables and active objectives, and give its active constraints."""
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
            elif isinstance(component, ActiveComponent) and _is_unread(component, covered):
                raise Unread(component)
        return constraints

    def _column(self, variable: VarData) -> int:
        """The variable's column. A new one is numbered at once, and joins the form in `_take_new_columns`."""
        column = self._columns.get(id(variable))
        if column is None:
            column = len(self.variables)
            self._columns[id(variable)] = column
            self.variables.append(variable)
        return column

    def columns(self, variables: Iterable[VarData]) -> Array:
        """The columns of these variables. Any that is new is added."""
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
        is_integer_domain: dict[int, bool] = {}  # asking each variable would be slow
        for variable in new:
            low, high = variable.bounds
            if low is None:
                low = -math.inf
            if high is None:
                high = math.inf
            if variable.fixed:
                low, high = _fixed_bounds(variable, low, high)
            domain = id(variable.domain)
            if domain not in is_integer_domain:
                is_integer_domain[domain] = _is_integer(variable)
            lower.append(low)
            upper.append(high)
            integer.append(is_integer_domain[domain])

        self.form.add_columns(np.array(lower, float), np.array(upper, float), integer)
        broken = np.isnan(self.form.lower) | np.isnan(self.form.upper)
        if broken.any():
            raise InputError(f"a bound of {self.variables[broken.argmax()].name} is not a number")

    def _append_linear(self, expression: NumericValue, col: list[int], entry: list[float]) -> float | None:
        """Append a linear expression's terms, and return its constant; `None` if it is not linear."""
        # Nearly every row is a flat sum of known variables, which is read far quicker here than by Pyomo.
        length_before = len(col)
        constant = 0.0
        known = self._columns
        terms = expression.args if type(expression) is LinearExpression else (expression,)
        try:
            for term in terms:
                if type(term) is MonomialTermExpression:
                    weight, variable = term.args
                    col.append(known[id(variable)])
                    if type(weight) not in _PLAIN:
                        weight = pyo.value(weight)
                    entry.append(weight)
                elif type(term) in _PLAIN:
                    constant += term
                else:
                    col.append(known[id(term)])
                    entry.append(1.0)
            return constant
        except KeyError:  # a new variable, or a term of another kind
            del col[length_before:]
            del entry[length_before:]

        repn = generate_standard_repn(expression, quadratic=False)
        if not repn.is_linear() and not repn.is_constant():
            return None
        col += map(self._column, repn.linear_vars)
        entry += repn.linear_coefs
        return float(repn.constant)

    def _append_nonlinear(self, owner: ConstraintData | ObjectiveData, col: list[int], entry: list[float]) -> float:
        """As `_append_linear`, with a column for the part that is not linear."""
        if owner.ctype is pyo.Constraint:
            _, expression, _ = owner.to_bounded_expression()
            kind = "constraint"
        else:
            expression = owner.expr
            kind = "objective"
        repn = generate_standard_repn(expression, quadratic=False)

        # An objective is read again when its parameters may have changed.
        key = (id(owner), str(repn.nonlinear_expr))
        if key not in self._nonlinear_terms:
            self._nonlinear_terms[key] = self._lift(repn.nonlinear_expr, f"the {kind} {owner.name}")
        column, unit = self._nonlinear_terms[key]
        col += [*map(self._column, repn.linear_vars), column]
        entry += [*repn.linear_coefs, unit]
        return float(repn.constant)

    def _lift(self, expression: NumericValue, what: str) -> tuple[int, float]:
        """A new column that stands for the expression, and the unit in which it counts that."""
        if not self._nonlinear_terms:
            self.lifted.nonlinear = pyo.VarList(doc="the part of a row or an objective that is not linear")
        column = self._column(self.lifted.nonlinear.add())
        variables = list(identify_variables(expression))
        inputs = self.columns(variables)
        term, unit = nonlinear_term_of(expression, variables, self.form, inputs, column, what)
        self.form.nonlinear_terms += (term,)
        return column, unit

    def add(self, constraints: Iterable[ConstraintData]) -> Array:
        """Take in rows that were added to the model, and give the numbers of those that are new."""
        col: list[int] = []
        entry: list[float] = []
        ends = [0]
        lower = []
        upper = []
        for constraint in constraints:
            if id(constraint) in self._rows:
                continue
            low, body, high = constraint.to_bounded_expression()
            constant = self._append_linear(body, col, entry)
            if constant is None:
                constant = self._append_nonlinear(constraint, col, entry)
            if low is None:
                low = -math.inf
            elif type(low) not in _PLAIN:
                low = pyo.value(low)
            if high is None:
                high = math.inf
            elif type(high) not in _PLAIN:
                high = pyo.value(high)
            lower.append(low - constant)
            upper.append(high - constant)
            ends.append(len(col))
            self._rows[id(constraint)] = len(self.constraints)
            self.constraints.append(constraint)

        self._take_new_columns()
        row = np.repeat(np.arange(len(lower)), np.diff(ends))
        return self._add_finite_rows(row, col, np.array(entry, float), np.array(lower, float), np.array(upper, float))

    def _add_finite_rows(self, row: Array, col: list[int], entry: Array, lower: Array, upper: Array) -> Array:
        has_sound_sides = (lower < math.inf) & (upper > -math.inf)  # false of NaN too
        broken = np.append(row[~np.isfinite(entry)], np.flatnonzero(~has_sound_sides))
        if len(broken):
            name = name_of(self.constraints[self.form.row_count + broken[0]])
            raise InputError(f"the constraint {name} holds a number that is not finite")
        return self.form.add_rows(row, col, entry, lower, upper)

    def named(self, name: Named, entries: Array) -> int:
        """A free row that is no part of the model, added on first use. `name` is its family and indices."""
        nonzero = entries[entries != 0]
        key = (name, nonzero.tobytes())
        if key not in self._named:
            self.constraints.append(name)
            self._named[key] = self.form.add_row(np.flatnonzero(entries), nonzero)
        return self._named[key]

    def objective(self, objective: ObjectiveData) -> ObjectiveFunction:
        """Read an objective. A convex quadratic stays one, and any other that is not linear gets a nonlinear term."""
        col: list[int] = []
        entry: list[float] = []
        square = None
        maximise = objective.sense == pyo.maximize
        constant = self._append_linear(objective.expr, col, entry)
        if constant is None:
            constant, square = self._append_quadratic(objective, maximise, col, entry)
        self._take_new_columns()

        cost = np.bincount(np.array(col, np.intp), np.array(entry, float), self.form.column_count).astype(float)
        totals = [cost.sum(), constant]
        if square:
            _, _, weight = square
            totals.append(weight.sum())
        if not np.isfinite(totals).all():
            raise InputError(f"the objective {objective.name} holds a number that is not finite")
        return ObjectiveFunction(cost, maximise, constant, square)

    def _append_quadratic(
        self, objective: ObjectiveData, maximise: bool, col: list[int], entry: list[float]
    ) -> tuple[float, tuple[Array, Array, Array] | None]:
        """Append the linear terms of an objective that has others, and return its constant and its square, if any."""
        repn = generate_standard_repn(objective.expr, quadratic=True)
        linear_columns = list(map(self._column, repn.linear_vars))
        i = self.columns(first for first, _ in repn.quadratic_vars)
        j = self.columns(second for _, second in repn.quadratic_vars)
        weight = np.array(repn.quadratic_coefs, float)
        square = (i, j, weight)

        if np.isfinite(weight).all():  # if not, the caller refuses the objective
            squares_alone = ObjectiveFunction(np.zeros(0), maximise, 0, square)
            if repn.nonlinear_expr is not None or not is_convex(squares_alone):
                return self._append_nonlinear(objective, col, entry), None
        col += linear_columns
        entry += repn.linear_coefs
        return float(repn.constant), square

    def loosen(self, rows: Array, share: float) -> None:
        """Make these one-sided rows easier to meet, by a share of each term. `as_stated` takes it back."""
        form = self.form
        places = np.flatnonzero(np.isin(form.row, rows) & (form.lower >= 0)[form.col])
        # On a column that cannot be negative, a larger entry helps a lower side, and a smaller one an upper side.
        easier = np.isfinite(form.row_lower).astype(float) - np.isfinite(form.row_upper)
        self._stated = (places, form.entry[places])
        entry = form.entry.copy()
        entry[places] += share * np.abs(entry[places]) * easier[form.row[places]]
        self.form = form.but(entry=entry)

    def as_stated(self, form: MatrixForm) -> MatrixForm:
        """A matrix form of this model with each entry as the model has it."""
        places, stated = self._stated
        entry = form.entry.copy()
        entry[places] = stated
        return form.but(entry=entry)

    def part(self, form: MatrixForm, rows: Array, columns: Array) -> Compiled:
        """These rows and columns alone, as the given form has them."""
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
