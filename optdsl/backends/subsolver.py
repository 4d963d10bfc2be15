"""What a numerical method may ask of the engine, which solves the easier problems that the method makes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from optdsl.backends.config import Config
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.util.clock import Clock


@dataclass
class Detours:
    """How many more times a stage may work round an optimum that did not survive rounding."""

    left: int = 40


class Subsolver(Protocol):
    """`Engine` describes each member. The methods cannot name that class, since it imports them."""

    clock: Clock
    config: Config
    detours: Detours

    def precision(self, name: str) -> float: ...

    def solve(self, form: MatrixForm, objective: ObjectiveFunction) -> Solution: ...

    def solve_rest(self, form: MatrixForm, objective: ObjectiveFunction) -> Solution: ...

    def solve_once(
        self,
        form: MatrixForm,
        objective: ObjectiveFunction,
        *,
        start: Array | None = None,
        duals: bool = False,
        nodes: int | None = None,
        coarse: bool = False,
    ) -> Solution: ...
