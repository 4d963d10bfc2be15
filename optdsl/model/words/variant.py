"""The answer to a pricing's own question."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from optdsl.backends.matrix_form import Array
from optdsl.model.blocks.expressions import Expression, Relation
from optdsl.model.blocks.orders import orders_in
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy, tidy_money


class Variant:
    """The solution of a variant of the model, or of a pricing's own model. `Solved.variant` and `solve` give one.

    Attributes:
        value: The optimum, in the book's own units.
        fills: The units filled, by order id. A model of your own has none.
    """

    def __init__(
        self,
        run: Run,
        found: Found,
        added: Sequence[tuple[Relation, ConstraintData]] = (),
        original: BlockData | None = None,
    ) -> None:
        """`original` is the model that questions are put in terms of. The run may be of one that was built again."""
        self._original = None if original is run.model else original
        self._run = run
        self._found = found
        self._added = added
        record = found.records[-1]
        step = run.steps[len(found.records) - 1]
        unit = step.unit(run.model)
        self._unit = unit
        self.value = tidy_money(unit * record.value, unit * step.objective.magnitude(found.x))
        self.fills: dict[str, float] = {}
        if orders_in(run.model) is not None:
            with self._loaded():
                self.fills = {id: tidy(block.filled(), block.order.size) for id, block in run.model.orders.items()}

    def __repr__(self) -> str:
        return f"<Variant: {self.value}>"

    def value_of(self, expression: Expression) -> float:
        """What a variable, or any expression, is in this solution.

        Args:
            expression: Such as `model.instruments["X"].price`.
        """
        if self._original is not None:
            twins = {id(variable): self._twin(variable) for variable in identify_variables(expression)}
            expression = replace_expressions(expression, twins)
        with self._loaded():
            return float(pyo.value(expression))

    def dual(self, row: ConstraintData | Relation) -> float:
        """What a unit more on a row's right-hand side adds to the optimum. Any integers stay as they are.

        Args:
            row: A constraint of the model, or one of the relations that were given as `rows`. Pyomo keeps
                one with variables on both sides as `smaller - larger <= 0`.

        Raises:
            InputError: The row was not in the solve, the model is not linear, or the solver gives no duals.
        """
        for relation, constraint in self._added:
            if relation is row:
                row = constraint
        return self._unit * dual_in(self._run, self._duals, self._twin(row))

    def _twin(self, component: ComponentData) -> ComponentData:
        if self._original is None:
            return component
        twin = self._run.model.find_component(component)
        if twin is None:
            raise InputError(f"{component} is not in the model without those orders")
        return twin

    @cached_property
    def _duals(self) -> Array:
        return self._run.duals(self._found)

    @contextmanager
    def _loaded(self) -> Iterator[None]:
        """Put this solution into the model's variables for a while."""
        before = [(variable, variable.value) for variable in self._run.compiled.variables]
        self._run.compiled.load(self._found.x)
        try:
            yield
        finally:
            for variable, value in before:
                variable.set_value(value, skip_validation=True)


def dual_in(run: Run, duals: Array, row: ConstraintData) -> float:
    """One row's dual, from those of all a run's rows."""
    places = run.compiled.rows([row])
    if not len(places):
        raise InputError(f"{row} is not an active row of the model, so it has no dual")
    return float(duals[places[0]]) + 0.0
