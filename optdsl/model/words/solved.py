"""The questions that a pricing may ask of a solved model."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, Solution
from optdsl.market.clearing import Clearing
from optdsl.model.blocks.model import Model
from optdsl.model.words.run import Found, Infeasible, Run, leading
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
        places = self.run.compiled.rows([row])
        if not len(places):
            raise InputError(f"{row.name} is not an active row of the model, so it has no dual")
        return float(self._duals[places[0]]) + 0.0

    def optimum(self, without: Iterable[str] = (), fixed: Iterable[tuple[VarData, float]] = ()) -> float:
        """The stage's optimum in a variant of the model as it is now, with any edit that has been made to it.

        Args:
            without: The ids of orders that do not trade.
            fixed: Pairs of a variable and its value.

        Raises:
            InputError: The variant has no solution, or time ran out.
        """
        return self._variant(self.run.reopened(), without, fixed).value

    def _added_by(self, ids: Iterable[str]) -> tuple[float, float]:
        """How much better these orders make the stage, in the book's units, and the size of the terms they change."""
        place = leading(self.run.steps)
        best = self.found.first
        if best is None or best.status != "optimal" or place > 0:
            best = Solution("feasible", self.found.x)
        without_them = self._variant(self.run, ids, ())
        step = self.run.steps[place]
        change, size = step.objective.change(best, without_them)
        unit = step.unit(self.model)
        return unit * step.objective.sign * change, unit * size

    def _variant(self, run: Run, without: Iterable[str], fixed: Iterable[tuple[VarData, float]]) -> Solution:
        pairs = [(self.model.orders[id].traded, 0.0) for id in without]
        pairs += fixed
        columns = run.columns(variable for variable, _ in pairs)
        form = run.form.fixing(columns, [value for _, value in pairs])
        place = leading(run.steps)
        grace = GRACE
        if form.is_discrete and run.clock.left < math.inf:
            grace = _GRACE_FOR_A_MILP
        try:
            with run.clock.grace(grace):
                found = run.optimise(form, place + 1)
        except Infeasible:
            raise InputError("the pricing asks for a variant of the model that has no solution") from None
        except OutOfTime:
            raise InputError("time ran out before the pricing's own solves were done") from None
        first = found.first
        assert first
        is_cut_short = place > 0 and run.clock.expired
        self.exact = self.exact and first.status == "optimal" and not is_cut_short
        if place == 0:
            return first
        return Solution(first.status, found.x, found.records[place].value)
