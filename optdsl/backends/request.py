"""What a solver interface is asked. It always minimises."""

from __future__ import annotations

from dataclasses import dataclass

from optdsl.backends.config import Entry
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.util.clock import Clock

INFINITE = 1e19
"""Solvers write an unknown bound as 1e20 or more."""


@dataclass(frozen=True)
class Request:
    form: MatrixForm
    objective: ObjectiveFunction
    name: str
    entry: Entry
    clock: Clock
    gap: float
    threads: int
    start: Array | None = None
    duals: bool = False
    nodes: int | None = None
    """The solve is a heuristic's, and may stop after this many nodes."""
    polished: bool = False
    """A search has gone before, so the solver's own heuristics would be wasted: it should just branch."""
    careful: bool = False
    """An earlier answer failed its check: use the tightest tolerances."""
