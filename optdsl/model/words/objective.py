"""Objectives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import pyomo.core as pyo

from optdsl.audit.common import differs, is_number
from optdsl.backends.matrix_form import Solution
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.market.fields import text
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.model import Model
from optdsl.model.words.part import Part
from optdsl.model.words.run import Attempt, Found, Run
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.promises import overrides
from optdsl.util.tolerances import AUDIT, DUST


class Objective(Part):
    """What is best. Each is a stage, which keeps the optima of those before it.

    Define `objective`, and `terms` so that the audit can check its value. For a plain function, `Stage` is shorter.

    Attributes:
        sense: Whether more is better, or less.
        money: Whether it is what traders gain, less any costs. If it does not say, its weights on the fills decide.
        solver: An entry of solvers.yaml for this stage.

    Example:
        ```python
        class FewestOrders(od.Objective):
            sense = "min"

            def objective(self, model):
                return sum(order.trades for order in model.orders.values())
        ```
    """

    _is_a_kind = True

    sense: Literal["max", "min"] = "max"
    money: bool | None = None
    solver: str | None = None

    def __post_init__(self) -> None:
        # In a dataclass the field's default would hide the solver that a subclass names in its body.
        named_by_class = type(self).solver
        if self.solver is None and isinstance(named_by_class, str):
            object.__setattr__(self, "solver", named_by_class)

    def objective(self, model: Model) -> Expression:
        """The expression to optimise."""
        raise InputError(f"{type(self).__name__} must define `objective`")

    def _require_well_formed(self) -> None:
        super()._require_well_formed()
        if self.sense not in ("max", "min"):
            raise InputError(f"stage {self.name}: the sense must be 'max' or 'min', not {self.sense!r}")

    def terms(self, result: Clearing) -> Iterable[float] | None:
        """Numbers that add up to its value in a result, found without the model. The audit checks the value by them."""
        return None

    def unit(self, model: Model) -> float:
        """What 1 of the expression is in the book's own units."""
        return 1.0

    def solve(self, attempt: Attempt) -> Solution | None:
        """The stage's solution, if the expression alone does not settle it. `None` leaves it to the solver."""
        return None

    @property
    def separable(self) -> bool:
        """Whether `solve` works on a run that has only one of the model's markets."""
        return not self._has_own_method

    @property
    def _has_own_method(self) -> bool:
        return overrides(type(self), Objective, ["solve"])


@dataclass(frozen=True)
class Stage(Objective):
    """An objective from a function that takes the model.

    Args:
        name: What the stage is called in results and LP files.
        objective: A function that takes the model, and gives the expression to optimise.
        sense: "max" or "min".
        solver: An entry of solvers.yaml for this stage alone.
        money: Whether it is what traders gain, less any costs. `Uniform` then finds prices that support it.

    Raises:
        InputError: The sense is neither, or the objective is not a function.

    Example:
        ```python
        od.Stage("sold", lambda model: model.orders["s"].fill)
        ```
    """

    _is_a_kind = True

    name: str = field()
    objective: Callable[..., Expression] = field()
    sense: Literal["max", "min"] = "max"
    solver: str | None = None
    money: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        text(self.name, "a stage's name")
        self._require_well_formed()
        if not callable(self.objective) or hasattr(self.objective, "is_expression_type"):
            raise InputError(f"stage {self.name}: the objective must be a function that takes the model")


@dataclass(frozen=True)
class Figure(Objective):
    """An objective whose value is a detail of every result, under its name, even if it is not among the stages.

    The value comes from `terms`, and the audit checks it by them. Without `terms` it is that of the expression, and
    `check` names it as unchecked.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    _is_a_kind = True

    solver: str | None = field(default=None, kw_only=True, repr=False, compare=False)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        stated_terms = self.terms(result)
        if stated_terms is None:
            stated_terms = [self.unit(run.model) * pyo.value(self.objective(run.model))]
        terms = list(stated_terms)
        return result.with_details({self.name: tidy(math.fsum(terms), sum(map(abs, terms)))})

    def faults(self, result: Clearing) -> Iterator[str]:
        stated_terms = self.terms(result) if self.name in result.details else None
        if stated_terms is None:
            return
        terms = list(stated_terms)
        total = math.fsum(terms)
        stated = result.details[self.name]
        if differs(stated, terms):
            yield f"the {self.name} at these fills and prices is {total:.9g}, not {stated}"
            return
        stage = self._stage_in(result)
        slack = AUDIT * sum(map(abs, terms)) + DUST
        if stage and not (is_number(stage.value) and abs(stage.value - total) <= slack):
            yield f"the stage {self.name} has the value {total:.9g}, not {stage.value}"

    def audited(self, result: Clearing) -> Iterator[str]:
        if self.name in result.details and self.terms(result) is not None:
            yield self.name
            if self._stage_in(result):
                yield f"stages[{self.name}].value"

    def _is_stage_value(self, result: Clearing) -> bool:
        """Whether in this result the figure is just what its stage optimised."""
        return True

    def _stage_in(self, result: Clearing) -> StageRecord | None:
        for stage in result.stages:
            if stage.name == self.name and self._is_stage_value(result):
                return stage
        return None
