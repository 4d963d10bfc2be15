"""What a solver interface is asked. It always minimises."""

from __future__ import annotations

from dataclasses import dataclass

from optdsl.backends.config import Entry
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.util.clock import Clock

INFINITE = 1e19
"""Solvers write an unknown bound as 1e20 or more."""


@dataclass(frozen=True)
class Request:
    """One problem for one solver, with the settings for this solve."""

    form: MatrixForm
    objective: ObjectiveFunction
    name: str
    """The solver's name in the configuration."""
    entry: Entry
    clock: Clock
    gap: float
    threads: int
    start: Array | None = None
    """A known solution of a MILP."""
    duals: bool = False
    nodes: int | None = None
    """The solve is a heuristic's, and may stop after this many nodes."""
    polished: bool = False
    """A search has gone before, so the solver's own heuristics would be wasted: it should just branch."""
    careful: bool = False
    """An earlier answer failed its check: use the tightest tolerances."""
    may_detour: bool = False
    """If its point does not survive rounding, branch around that, as a careful attempt does."""
    basic: Array | None = None
    """The columns of a feasible basis, for an LP to start from."""


def with_value(solution: Solution, request: Request) -> Solution:
    """Fill in the solver's name, the value at the point, and a bound that the value does not pass."""
    solution.solver = request.name
    if not solution.found:
        return solution
    solution.value = request.objective.value(solution.x)
    if solution.bound is not None:
        sign = request.objective.sign
        solution.bound = sign * max(sign * solution.bound, sign * solution.value)
    elif solution.status == "optimal":
        solution.bound = solution.value
    return solution
