"""What a part is given while a model is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from optdsl.backends.compiled import Compiled
from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.market.clearing import StageRecord
from optdsl.market.details import Round
from optdsl.market.groups import Group
from optdsl.market.roles import Role
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.util.clock import Clock


class Infeasible(Exception):
    """The model, as it was narrowed, has no solution."""


@dataclass
class Log:
    """What outlives a solve that time cut short."""

    bound: float | None = None
    """The best bound on the first stage."""
    last: Solution | None = None
    """The first stage's latest solution, which may break rows that are yet to be generated."""
    rounds: list[Round] = field(default_factory=list)
    repeats: int = 0
    """How many rounds in a row have added only rows that already held."""


@dataclass(frozen=True)
class Found:
    """A solution of the model, and how each stage ended.

    Attributes:
        x: The value of each column. `run.columns(variables)` gives their places.
        records: The value and the bound of each stage.
        first: The first stage's own solution, with its duals if it is an LP.
        relaxed: What had to be relaxed for it.
        warnings: For the result.
        is_only_choice: Whether it is known that no other values of the binaries are as good.
    """

    x: Array
    records: list[StageRecord]
    first: Solution | None = None
    relaxed: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_only_choice: bool = False


class ObjectiveFacts(Protocol):
    """What a run knows of an objective."""

    @property
    def name(self) -> str: ...
    @property
    def provides(self) -> Collection[Role]: ...
    @property
    def money(self) -> bool | None: ...
    @property
    def solver(self) -> str | None: ...
    def unit(self, model: Model) -> float: ...


@dataclass(frozen=True)
class Step:
    """A stage as the model has it now. `source` is its `Objective`, unless a user has edited or added it."""

    name: str
    component: ObjectiveData
    objective: ObjectiveFunction
    source: ObjectiveFacts | None = None

    @property
    def preliminary(self) -> bool:
        return self.provides(Role.PRELIMINARY)

    @property
    def solver(self) -> str | None:
        """The entry of solvers.yaml that its objective asks for."""
        if self.source is None:
            return None
        return self.source.solver

    def unit(self, model: Model) -> float:
        """What 1 of its expression is in the book's own units."""
        if self.source is None:
            return 1.0
        return self.source.unit(model)

    def provides(self, role: Role) -> bool:
        return self.source is not None and role in self.source.provides


def leading(steps: Sequence[Step]) -> int:
    """The place of the stage that a result reports, and that prices rest on."""
    for place, step in enumerate(steps):
        if not step.preliminary:
            return place
    return 0


class Run(Protocol):
    """One solve of one model. `model` has the current solution loaded.

    Attributes:
        model: The Pyomo model.
        compiled: The model as arrays, with the variable behind each column.
        steps: The stages, in order.
        engine: The configured solver.
        clock: The time that is left.
        say: Shows a line of progress.
        log: The best bound so far, and the rounds.
        generating: The blocks of the rules that generate their rows.
        is_whole: If not, the run is of one of several markets that no row links, and has only that one's rows and
            columns.
    """

    model: Model
    compiled: Compiled
    steps: list[Step]
    engine: Engine
    clock: Clock
    say: Callable[[str], None]
    log: Log
    generating: list[RuleBlock]
    is_whole: bool

    @property
    def order_ids(self) -> Sequence[str]:
        """The orders in this run."""

    @property
    def priced_names(self) -> Sequence[str]:
        """The instruments whose prices are in this run."""

    @property
    def form(self) -> MatrixForm:
        """The model as arrays, with the rows that have been generated so far."""

    def columns(self, variables: Iterable[VarData]) -> Array:
        """The place of each of these variables in `form`, and in a solution's `x`."""

    def standing(self, kind: type) -> list[RuleBlock]:
        """The blocks of the rules of this kind whose rows all bind."""

    def solve(self, model: BlockData, name: str = "search", *, start: bool = False) -> Solution:
        """Solve a Pyomo model of your own on the configured solver, and load its solution.

        Args:
            model: A model with one active objective.
            name: What its LP file is called, if the run writes a folder of them.
            start: Whether the values of its integer variables are those of a good solution.

        Returns:
            The solution. Its `status` says whether the model was infeasible or unbounded.
        """

    def optimise(self, within: MatrixForm | None = None, count: int | None = None) -> Found:
        """Solve the first `count` stages again, in the tighter bounds of `within`."""

    def reopened(self, model: Model | None = None, source: ObjectiveFacts | None = None, *, plain: bool = False) -> Run:
        """Another run: of this model while some of it is changed, or of one whose objective is that of `source`.

        A `plain` run does without the cuts and the searches.
        """

    def without_orders(self, ids: Iterable[str]) -> Run:
        """A run of a new model, by the same parts and with the same edits, in which these orders have the size 0."""

    def duals(self, found: Found) -> Array:
        """For each row, what a unit more on its right-hand side adds to the leading stage. Integers stay as found."""

    def optimal_face(self, found: Found) -> MatrixForm:
        """The model, with rows by which each stage is as good as in this solution."""

    def stages_within(self, within: MatrixForm) -> Array:
        """The solution of all the stages in the tighter bounds of `within`, with no further rows generated."""

    def moved(self, found: Found, columns: Array, wanted: Array) -> Found:
        """A solution that is as good in every stage, with these columns as in `wanted`; or else `found`."""


@dataclass(frozen=True)
class Attempt:
    """One stage, as arrays, for a search or an objective with a method of its own.

    Attributes:
        run: The solve that it is part of.
        step: The stage.
        form: The model, with the rows that keep the earlier stages' optima.
        engine: The solver that is configured for this stage: `engine.solve(form, objective)` gives a `Solution`.
        start: The solution of the stage before.
        last: Whether no stage comes after it.
        memo: What one stage leaves for the next. Under `bounds` it has a form whose bounds hold every later answer.
    """

    run: Run
    step: Step
    form: MatrixForm
    engine: Engine
    start: Array | None = None
    last: bool = True
    memo: dict[str, object] = field(default_factory=dict)

    @property
    def objective(self) -> ObjectiveFunction:
        """The stage's expression, as arrays."""
        return self.step.objective

    def set_objective(self, objective: ObjectiveFunction) -> None:
        """Say what the stage came to optimise, for a method that has set parameters of its expression."""
        steps = self.run.steps
        for place, step in enumerate(steps):
            if step.component is self.step.component:
                steps[place] = replace(self.step, objective=objective)

    @property
    def narrowed(self) -> MatrixForm:
        """The form within the bounds that earlier stages have shown, or left, to hold the answer."""
        known = self.memo.get("bounds")
        if not isinstance(known, MatrixForm):
            return self.form
        form = self.form
        return form.but(lower=np.maximum(form.lower, known.lower), upper=np.minimum(form.upper, known.upper))


def atoms_in(run: Run) -> list[str]:
    """The atoms whose prices are in a run."""
    basis = run.model.orders.basis
    if run.is_whole:
        return list(basis.names)
    replicated = basis.atoms.steps if basis.atoms else {}
    return [name for name in run.priced_names if name not in replicated]


def groups_in(run: Run) -> list[Group]:
    """The groups whose intervals are in a run."""
    ids = set(run.order_ids)
    groups = []
    for group in run.model.intervals.groups:
        any_member = group.intervals[0].members[0]  # a group is all in one market
        if any_member.order.id in ids:
            groups.append(group)
    return groups


def progress(name: str, value: float, bound: float | None) -> str:
    """A line for `Run.say`."""
    line = f"{name} {value:.8g}"
    if bound is not None and value and math.isfinite(bound):
        line += f", gap {abs(bound - value) / abs(value):.2%}"
    return line
