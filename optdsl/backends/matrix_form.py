"""An optimisation problem as arrays: the form in which every solver gets it, and every answer is checked."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from optdsl.backends.light_imports import without_pyomo_hook
from optdsl.backends.nonlinear_terms import NonlinearTerm
from optdsl.util.tolerances import FLOAT, NOISE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array = np.ndarray
Places = Array | Sequence[int] | int
"""Rows or columns, by number or by a mask."""
Status = Literal["optimal", "feasible", "stopped", "infeasible", "unbounded"]
"""`feasible` is a point found before a limit was reached, and `stopped` is a limit reached with no point."""


@dataclass(frozen=True)
class ObjectiveFunction:
    """`constant + cost·x + Σ weight·x[i]·x[j]`, where `square` holds the arrays i, j and weight."""

    cost: Array
    maximise: bool = False
    constant: float = 0.0
    square: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(
        cls, column_count: int, columns: Places, costs: ArrayLike = 1.0, *, maximise: bool = False
    ) -> ObjectiveFunction:
        """A linear objective with costs on these columns alone."""
        cost = np.zeros(column_count)
        cost[columns] = costs
        return cls(cost, maximise)

    @property
    def sign(self) -> float:
        """Multiply a value by this, and more is better."""
        if self.maximise:
            return 1.0
        return -1.0

    def costs(self, column_count: int) -> Array:
        """The costs for a matrix form that may have gained columns since this was made."""
        if len(self.cost) == column_count:
            return self.cost
        return np.pad(self.cost, (0, column_count - len(self.cost)))

    def squared_columns(self) -> Array:
        """The columns in the terms of a quadratic objective, in order."""
        assert self.square
        i, j, _ = self.square
        return np.union1d(i, j)

    def value(self, x: Array) -> float:
        total = self.constant + float(self.cost @ x[: len(self.cost)])
        if self.square:
            i, j, weight = self.square
            total += float(weight @ (x[i] * x[j]))
        return total

    def magnitude(self, x: Array) -> float:
        """The size of the terms that add up to the value, against which rounding is measured."""
        return float(np.abs(self.cost) @ np.abs(x[: len(self.cost)]))

    def typical_term(self, form: MatrixForm) -> float:
        """The median of the most that each costed column adds to the value, or 0."""
        sizes = form.sizes()
        terms = np.abs(self.costs(form.column_count)) * np.where(sizes > 0, sizes, 1)
        if terms.any():
            return float(np.quantile(terms[terms > 0], 0.5, method="lower"))
        return 0.0

    def slope(self, x: Array) -> Array:
        """The gradient at x."""
        slope = self.costs(len(x))
        if self.square:
            i, j, weight = self.square
            slope = slope + np.bincount(i, weight * x[j], len(x)) + np.bincount(j, weight * x[i], len(x))
        return slope

    def from_point(self, origin: Array) -> ObjectiveFunction:
        """How much the value changes, as a function of `x − origin`."""
        return ObjectiveFunction(self.slope(origin), self.maximise, 0.0, self.square)

    def change(self, new: Solution, old: Solution) -> tuple[float, float]:
        """The new value less the old, and the size of the terms that differ. Terms that stay the same cost no digit."""
        new_origin, new_offset = new.parts
        old_origin, old_offset = old.parts
        step = (new_origin - old_origin) + (new_offset - old_offset)
        # For a quadratic, the slope halfway gives the change exactly.
        terms = self.slope((new.x + old.x) / 2) * step
        return math.fsum(terms), float(np.abs(terms).sum())

    def gain(self, new: Solution, old: Solution, precision: float = NOISE) -> float:
        """How much better the new solution is than the old; 0 if that may be rounding, or the solver's `precision`."""
        change, size = self.change(new, old)
        new_origin, new_offset = new.parts
        old_origin, old_offset = old.parts
        moved = (new_origin != old_origin) | (new_offset != old_offset)
        # An origin is exact, so the solver's error is in the offsets alone.
        inexact = (np.abs(new_offset) + np.abs(old_offset)) * moved
        slope = self.slope((new.x + old.x) / 2)
        noise = 8 * FLOAT * size + precision * float(np.abs(slope) @ inexact)
        if abs(change) <= noise:
            return 0.0
        return self.sign * change


@dataclass
class Solution:
    """How a solve ended. The point and its value mean something only if one was `found`.

    Attributes:
        status: "optimal", "feasible", "stopped" (at a limit, with no point), "infeasible" or "unbounded".
        x: The value of each column.
        value: The objective's value.
        bound: A value that no point is better than.
        duals: For each row, the change in the value for a unit more on its right-hand side.
        solver: The entry of solvers.yaml that found it.
        split: For a wide problem: x as an origin, and the offset from it that the solver found. Their sum has lost
            digits.
    """

    status: Status
    x: Array = field(default_factory=lambda: np.zeros(0))
    value: float = float("nan")
    bound: float | None = None
    duals: Array | None = None
    solver: str = ""
    split: tuple[Array, Array] | None = None

    @property
    def parts(self) -> tuple[Array, Array]:
        """x as an origin and an offset, whether or not it was found that way."""
        return self.split or (np.zeros(len(self.x)), self.x)

    def cut_to(self, column_count: int) -> Solution:
        """Without the columns that were added to the matrix form for this solve."""
        origin, offset = self.parts
        return replace(self, x=self.x[:column_count], split=(origin[:column_count], offset[:column_count]))

    @property
    def found(self) -> bool:
        """Whether there is a point."""
        return self.status in ("optimal", "feasible")


def best_of(objective: ObjectiveFunction, parts: Sequence[Solution]) -> Solution:
    """The solution of a problem, from those of parts that together cover it."""
    proved = all(part.status in ("optimal", "infeasible") for part in parts)
    found = [part for part in parts if part.found]
    if not found:
        if proved:
            return Solution("infeasible")
        return Solution("stopped")

    best = found[0]
    for part in found[1:]:
        change, _ = objective.change(part, best)
        if objective.sign * change > 0:
            best = part
    if not proved:
        return replace(best, status="feasible", bound=None, duals=None)
    return replace(best, bound=_weakest_bound(objective, found), duals=None)


def _weakest_bound(objective: ObjectiveFunction, optima: Sequence[Solution]) -> float:
    bounds = []
    for optimum in optima:
        bound = optimum.value if optimum.bound is None else optimum.bound
        bounds.append(objective.sign * bound)
    return objective.sign * max(bounds)


@dataclass(frozen=True)
class Anchor:
    """Rows whose sides are their own values at a solution. A float holds such a side only roughly."""

    rows: Array
    solution: Solution


def largest_by(group: Array, values: Array, count: int) -> Array:
    """The largest value in each of `count` groups, or 0."""
    largest = np.zeros(count)
    np.maximum.at(largest, group, values)
    return largest


def smallest_by(group: Array, values: Array, count: int) -> Array:
    """The smallest value in each of `count` groups, or infinity."""
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, group, values)
    return smallest


class MatrixForm:
    """`row_lower ≤ A·x ≤ row_upper` and `lower ≤ x ≤ upper`.

    A is held as its nonzero entries, in the order of rows: `A[row[k], col[k]] = entry[k]`. A column is *open* if its
    bounds differ, and *fixed* if they do not. A row is *free* if neither of its sides is finite.
    """

    def __init__(self) -> None:
        self.lower = np.zeros(0)
        self.upper = np.zeros(0)
        self.integer = np.zeros(0, bool)
        self.row_lower = np.zeros(0)
        self.row_upper = np.zeros(0)
        self.row = np.zeros(0, np.intp)
        self.col = np.zeros(0, np.intp)
        self.entry = np.zeros(0)
        self.nonlinear_terms: tuple[NonlinearTerm, ...] = ()
        """Columns that are nonlinear functions of others. Without them, the problem is a relaxation."""
        self.anchor: Anchor | None = None
        self._matrix: tuple[csr_array, tuple[Array, ...]] | None = None

    @property
    def column_count(self) -> int:
        return len(self.lower)

    @property
    def row_count(self) -> int:
        return len(self.row_lower)

    @property
    def matrix(self) -> csr_array:
        """A, built on first use. Copies of the form share it, so do not write into it.

        The first use in a process imports scipy.sparse, at 0.15 s and 13 MB, which is why no LP or MILP needs it.
        """
        parts = (self.row, self.col, self.entry)
        shape = (self.row_count, self.column_count)
        if self._matrix:
            matrix, built_from = self._matrix
            if matrix.shape == shape and all(map(operator.is_, parts, built_from)):
                return matrix
        with without_pyomo_hook():
            from scipy.sparse import csr_array
        matrix = csr_array((self.entry, self.col, self.starts()), shape, copy=True)
        self._matrix = (matrix, parts)
        return matrix

    def dense(self) -> Array:
        """A, with its zeros."""
        matrix = np.zeros((self.row_count, self.column_count))
        matrix[self.row, self.col] = self.entry
        return matrix

    def but(self, **arrays: Array | tuple[NonlinearTerm, ...] | Anchor | None) -> MatrixForm:
        """A copy with some arrays replaced. The rest are shared, so replace them rather than write into them."""
        twin = object.__new__(MatrixForm)  # searches make thousands, and this is quicker than `copy`
        twin.__dict__.update(self.__dict__, **arrays)
        return twin

    def add_columns(self, lower: ArrayLike, upper: ArrayLike, integer: ArrayLike = False) -> Array:
        """Add a column for each of `lower` and `upper`, and give their numbers."""
        lower, upper, integer = np.broadcast_arrays(np.atleast_1d(lower), upper, integer)
        self.lower = np.append(self.lower, lower)
        self.upper = np.append(self.upper, upper)
        self.integer = np.append(self.integer, integer.astype(bool))
        return np.arange(self.column_count - len(lower), self.column_count)

    def add_rows(self, row: ArrayLike, col: ArrayLike, entry: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
        """Add a row for each of `lower` and `upper`. `row` counts from 0, and repeated entries add up."""
        lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
        entry = np.asarray(entry, float)
        # One number for each cell of the matrix puts the entries in order, and brings repeats together.
        stride = max(self.column_count, 1)
        cell = np.asarray(row, np.intp) * stride + np.asarray(col, np.intp)
        if len(cell):
            order = np.argsort(cell, kind="stable")
            cell = cell[order]
            first = np.flatnonzero(np.append(True, cell[1:] != cell[:-1]))
            entry = np.add.reduceat(entry[order], first)
            nonzero = entry != 0
            cell = cell[first][nonzero]
            entry = entry[nonzero]

        self.row = np.append(self.row, cell // stride + self.row_count)
        self.col = np.append(self.col, cell % stride)
        self.entry = np.append(self.entry, entry)
        self.row_lower = np.append(self.row_lower, lower)
        self.row_upper = np.append(self.row_upper, upper)
        return np.arange(self.row_count - len(lower), self.row_count)

    def add_row(
        self, col: Array | Sequence[int], entry: ArrayLike, lower: float = -np.inf, upper: float = np.inf
    ) -> int:
        """Add the row `lower ≤ Σ entry·x[col] ≤ upper`, and give its number."""
        return int(self.add_rows(np.zeros(len(col)), col, entry, lower, upper)[0])

    def by_row(self, terms: Array) -> Array:
        """The sum in each row, of a term for each entry."""
        return np.bincount(self.row, terms, self.row_count)

    def by_column(self, terms: Array) -> Array:
        """The sum in each column, of a term for each entry."""
        return np.bincount(self.col, terms, self.column_count)

    def starts(self) -> Array:
        """Where each row begins among the entries, and where the last one ends."""
        return np.searchsorted(self.row, np.arange(self.row_count + 1))

    def excess(self, x: Array) -> tuple[Array, Array]:
        """By how much each row is broken at x, and the size of its terms there."""
        terms = self.entry * x[self.col]
        activity = self.by_row(terms)
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        return excess, self.by_row(np.abs(terms))

    def has_side(self) -> Array:
        """A mask of the rows that are not free."""
        return np.isfinite(self.row_lower) | np.isfinite(self.row_upper)

    def sizes(self) -> Array:
        """The size of each column's larger finite bound, or 0."""
        lower = np.abs(self.lower)
        upper = np.abs(self.upper)
        lower[lower == np.inf] = 0
        upper[upper == np.inf] = 0
        return np.maximum(lower, upper, out=lower)

    def activity_range(self) -> tuple[Array, Array]:
        """The least and the most that each row can be, by the bounds alone."""
        at_lower = self.entry * self.lower[self.col]
        at_upper = self.entry * self.upper[self.col]
        return self.by_row(np.minimum(at_lower, at_upper)), self.by_row(np.maximum(at_lower, at_upper))

    def nonlinear_terms_in(self, objective: ObjectiveFunction) -> tuple[NonlinearTerm, ...]:
        """The nonlinear terms that matter: those in the objective, in a row that has a side, or with bounds."""
        if not self.nonlinear_terms:
            return ()
        binding = self.has_side()
        used = (objective.costs(self.column_count) != 0) | np.isfinite(self.lower) | np.isfinite(self.upper)
        used[self.col[binding[self.row]]] = True
        return tuple(term for term in self.nonlinear_terms if used[term.column])

    def completed(self, x: Array) -> Array:
        """The point with each nonlinear term's column at its value, or at 0 where it has none."""
        x = x.copy()
        for term in self.nonlinear_terms:
            x[term.column] = np.nan_to_num(term.at(x))
        return x

    def part(self, rows: Array, columns: Array) -> MatrixForm:
        """The rows and columns that two masks pick. The nonlinear terms go if any column does."""
        kept = rows[self.row] & columns[self.col]
        nonlinear_terms = self.nonlinear_terms if columns.all() else ()
        return self.but(
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=self.integer[columns],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            row=(np.cumsum(rows) - 1)[self.row[kept]],
            col=(np.cumsum(columns) - 1)[self.col[kept]],
            entry=self.entry[kept],
            nonlinear_terms=nonlinear_terms,
            anchor=None,
        )

    def fixing(self, columns: Array, values: ArrayLike) -> MatrixForm:
        """A copy with these columns fixed at these values."""
        return self.bounding(columns, values, values)

    def bounding(self, columns: Places, lower: ArrayLike, upper: ArrayLike) -> MatrixForm:
        """A copy with new bounds on these columns."""
        twin = self.but(lower=self.lower.copy(), upper=self.upper.copy())
        twin.lower[columns] = lower
        twin.upper[columns] = upper
        return twin

    def without(self, rows: Places) -> MatrixForm:
        """The same matrix, with these rows free to take any value."""
        twin = self.but(row_lower=self.row_lower.copy(), row_upper=self.row_upper.copy())
        twin.row_lower[rows] = -np.inf
        twin.row_upper[rows] = np.inf
        return twin

    def excluding(self, columns: Array, values: Array) -> MatrixForm:
        """A copy without the points at which these bounded integers all have these values.

        A new row asks that they move by at least 1 in all. One that is at a bound can move only one way, so its move
        is linear. Any other gets two binaries, as the last columns: one puts it below its value, and one above.
        """
        rest = self.but()
        at_lower = values <= self.lower[columns]
        at_upper = values >= self.upper[columns]
        at_bound = at_lower | at_upper
        signs = at_lower[at_bound].astype(float) - at_upper[at_bound]
        moves = []
        for column, value in zip(columns[~at_bound], values[~at_bound]):
            lower = self.lower[column]
            upper = self.upper[column]
            below, above = rest.add_columns(np.zeros(2), 1, True)
            rest.add_row([column, below], [1, upper - value + 1], upper=upper)
            rest.add_row([column, above], [1, lower - value - 1], lower=lower)
            moves += [below, above]
        entries = [*signs, *np.ones(len(moves))]
        rest.add_row([*columns[at_bound], *moves], entries, lower=1 + signs @ values[at_bound])
        return rest

    def relaxed(self) -> MatrixForm:
        """A copy in which every column is continuous."""
        return self.but(integer=np.zeros(self.column_count, bool))

    @property
    def is_discrete(self) -> bool:
        """Whether any integer is still open."""
        return bool((self.integer & (self.lower < self.upper)).any())
