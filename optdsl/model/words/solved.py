"""The questions that a pricing may ask of a solved model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Role
from optdsl.model.blocks.expressions import Expression, Relation
from optdsl.model.blocks.model import Model
from optdsl.model.words.rule import providing
from optdsl.model.words.run import Found, Infeasible, Run, Step, leading
from optdsl.model.words.variant import Variant, dual_in
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError

_GRACE_FOR_A_MILP = 0.5
"""Seconds past the limit. A pricing may ask for as many variants as there are accounts."""


@dataclass
class Solved:
    """A model with its solution loaded, of which a pricing may ask questions. `result` has the fills.

    Each question is about the stage that a result reports, and not one before it that only fills market orders.

    Attributes:
        run: The solve.
        found: Its solution.
        result: The clearing so far.
        exact: Whether every variant that was asked for was proved.
    """

    run: Run
    found: Found
    result: Clearing
    exact: bool = field(default=True, init=False)
    _duals: Array | None = field(default=None, init=False)

    @property
    def model(self) -> Model:
        """The Pyomo model, with the solution in its variables."""
        return self.run.model

    def dual(self, row: ConstraintData) -> float:
        """What a unit more on a row's right-hand side adds to the stage.

        The integers, and the fills of market orders, stay as they are.

        Args:
            row: A constraint of `model`, such as `model.balance.rows["X"]`.

        Raises:
            InputError: The row was not in the solve, the model is not linear, or the solver gives no duals.
        """
        if self._duals is None:
            self._duals = self.run.duals(self.found)
        return dual_in(self.run, self._duals, row)

    def variant(
        self,
        *,
        objective: Expression | None = None,
        sense: Literal["max", "min"] | None = None,
        rows: Iterable[Relation] = (),
        without: Iterable[str] = (),
        without_accounts: Iterable[str] = (),
        fixed: Iterable[tuple[VarData, float]] = (),
        relaxed: bool = False,
    ) -> Variant:
        """Solve a variant of the model. The model, and the solution that is loaded in it, stay as they are.

        Only the stage that a result reports is solved, so the later ones break no ties.

        Args:
            objective: An expression on `model`, in place of the stage's.
            sense: "max", the default, or "min", for that expression.
            rows: Relations on `model` that must hold too.
            without: The ids of orders that are left out.
            without_accounts: Accounts whose orders are left out.
            fixed: Pairs of a variable and its value.
            relaxed: Whether integers may take fractions.

        Returns:
            Its optimum, fills and duals.

        Raises:
            InputError: An order or an account is not in the book, the variant has no solution, or time ran out.

        Example:
            ```python
            def prices(self, solved):
                relaxed = solved.variant(relaxed=True)
                return {name: relaxed.dual(row) for name, row in solved.model.balance.rows.items()}
            ```
        """
        if sense not in (None, "max", "min"):
            raise InputError(f"the sense of a variant must be 'max' or 'min', not {sense!r}")
        if sense and objective is None:
            raise InputError("a variant takes a `sense` only with an `objective`")
        ids = [*_names(without), *self._orders_of(_names(without_accounts))]
        relations = [*rows, *(variable == value for variable, value in fixed)]
        # A cut may rest on the objective, and one that holds for integers would change what the relaxation is.
        run = self.run.reopened(plain=relaxed or objective is not None)
        if ids and self._rations:
            if relations or objective is not None:
                raise InputError(
                    "under priority, pro rata or a least fill, the rows depend on which orders there are. So a variant "
                    "that leaves some out is built again, and can take no rows, fixed variables or objective"
                )
            run = run.without_orders(ids)
            ids = []

        extra = pyo.ConcreteModel()
        extra.rows = pyo.Constraint(range(len(relations)), rule=lambda _, k: _as_row(relations[k]))
        run.compiled.add(extra.rows.values())
        if objective is not None:
            extra.objective = pyo.Objective(expr=objective, sense=pyo.minimize if sense == "min" else pyo.maximize)
            run.steps[leading(run.steps)] = Step("variant", extra.objective, run.compiled.objective(extra.objective))

        form = self._fixing(run, ids, ())
        run.compiled.form = form.relaxed() if relaxed else form
        with self._solution_kept(), self._in_time(run, "a variant of the model"):
            found = run.optimise(count=leading(run.steps) + 1)
        self.exact = self.exact and all(record.proved for record in found.records)
        return Variant(run, found, [(relations[k], row) for k, row in extra.rows.items()], self.model)

    def solve(self, model: BlockData) -> Variant:
        """Solve a Pyomo model of your own on the configured solver, and load its solution.

        Args:
            model: A model with one active objective. It may be changed and solved again.

        Returns:
            Its optimum and duals.

        Raises:
            InputError: It has no solution or no optimum, or time ran out.

        Example:
            ```python
            bills = pyo.ConcreteModel()
            bills.pays = pyo.Var(["a", "b"], bounds=(0, 8))
            bills.enough = pyo.Constraint(expr=sum(bills.pays.values()) >= 10)
            bills.even = pyo.Objective(expr=sum(pays**2 for pays in bills.pays.values()))
            solved.solve(bills)
            ```
        """
        if model is self.model:
            raise InputError("`solve` is for a model of your own: for the market's, use `variant`")
        run = self.run.reopened(model)
        with self._in_time(run, "a model of its own"):
            found = run.optimise()
        self.exact = self.exact and all(record.proved for record in found.records)
        run.compiled.load(found.x)
        return Variant(run, found)

    def optimum(self, without: Iterable[str] = (), fixed: Iterable[tuple[VarData, float]] = ()) -> float:
        """The optimum of a `variant` alone, as the stage's expression has it.

        Args:
            without: The ids of orders that do not trade.
            fixed: Pairs of a variable and its value.

        Raises:
            InputError: The variant has no solution, or time ran out.
        """
        ids = _names(without)
        if ids and self._rations:
            unit = self.run.steps[leading(self.run.steps)].unit(self.model)
            return self.variant(without=ids, fixed=fixed).value / unit
        return self._best(self.run.reopened(), ids, fixed).value

    def _added_by(self, ids: Iterable[str]) -> tuple[float, float]:
        """How much better these orders make the stage, in the book's units, and the size of the terms they change."""
        place = leading(self.run.steps)
        step = self.run.steps[place]
        unit = step.unit(self.model)
        if self._rations:
            added = unit * step.objective.value(self.found.x) - self.variant(without=ids).value
            return step.objective.sign * added, unit * step.objective.magnitude(self.found.x)

        best = self.found.first
        if best is None or best.status != "optimal" or place > 0:
            best = Solution("feasible", self.found.x)
        without_them = self._best(self.run, ids, ())
        change, size = step.objective.change(best, without_them)
        return unit * step.objective.sign * change, unit * size

    def _best(self, run: Run, without: Iterable[str], fixed: Iterable[tuple[VarData, float]]) -> Solution:
        """The stage's solution in narrower bounds. The run is not changed, so it can serve for many."""
        form = self._fixing(run, without, fixed)
        place = leading(run.steps)
        with self._in_time(run, "a variant of the model"):
            found = run.optimise(form, place + 1)

        first = found.first
        assert first
        is_cut_short = place > 0 and run.clock.expired
        self.exact = self.exact and first.status == "optimal" and not is_cut_short
        if place == 0:
            return first
        return Solution(first.status, found.x, found.records[place].value)

    @cached_property
    def _rations(self) -> bool:
        """Whether an order that is only held at 0 would still hold others back."""
        by_rows = [block for role in (Role.PRIORITY, Role.PRO_RATA) for block in providing(self.model, role)]
        return bool(self.result.book.terms.min_fill) or any(block.record.rows for block in by_rows)

    def _orders_of(self, accounts: list[str]) -> list[str]:
        orders = self.result.book.orders.values()
        owners = {order.owner for order in orders}
        for account in accounts:
            if account not in owners:
                raise InputError(f"a variant leaves out the account {account!r}, which has no order in the book")
        return [order.id for order in orders if order.owner in accounts]

    def _fixing(self, run: Run, without: Iterable[str], fixed: Iterable[tuple[VarData, float]]) -> MatrixForm:
        pairs = list(fixed)
        for order in map(self.result.book.order, without):
            pairs.append((self.model.orders[order.id].traded, 0.0))
        columns = run.columns(variable for variable, _ in pairs)
        return run.form.fixing(columns, [value for _, value in pairs])

    @contextmanager
    def _solution_kept(self) -> Iterator[None]:
        """A rule that generates its rows loads each point that it is to search."""
        try:
            yield
        finally:
            self.run.compiled.load(self.found.x)

    @contextmanager
    def _in_time(self, run: Run, what: str) -> Iterator[None]:
        """There is no result without the pricing, so its solves get some time even past the limit."""
        grace = GRACE
        if run.form.is_discrete and run.clock.left < math.inf:
            grace = _GRACE_FOR_A_MILP
        try:
            with run.clock.grace(grace):
                yield
        except Infeasible:
            raise InputError(f"the pricing asks for {what} that has no solution") from None
        except OutOfTime:
            raise InputError("time ran out before the pricing's own solves were done") from None


def _names(given: Iterable[str]) -> list[str]:
    """One name alone stands for a list of one, and not for its letters."""
    if isinstance(given, str):
        return [given]
    return list(given)


def _as_row(relation: Relation) -> Relation:
    """A sum over no orders makes a relation that is just true, or false."""
    if relation is True:
        return pyo.Constraint.Skip
    if relation is False:
        raise InputError("the pricing asks for a variant of the model with a row that is always false")
    return relation
