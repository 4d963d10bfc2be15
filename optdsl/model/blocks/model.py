"""The typed model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import pyomo.core as pyo
from pyomo.core.base.component import Component, ComponentData

from optdsl.market.book import Book
from optdsl.model.blocks.edits import busy, refresh
from optdsl.model.blocks.instruments import Instruments
from optdsl.model.blocks.intervals import Intervals
from optdsl.model.blocks.orders import Orders
from optdsl.model.blocks.rules import rule_blocks


class IncompleteModelWarning(UserWarning):
    """A model whose rows are generated while it solves is being read by something other than optdsl."""


class Model(pyo.ConcreteModel):
    """A Pyomo model of a market. Beside these it has a block for each rule and cut, under the part's name.

    Attributes:
        book: The book being cleared, as the parts have prepared it.
        orders: A block for each order, by id.
        instruments: A block for each instrument, by name. It has a `price` if prices are uniform.
        replications: A block for each instrument that is not an atom, if instruments are replicated and priced.
        conditions: A block for each condition in the book.
        intervals: Which limits the prices meet, if the mechanism has a limit rule.
        objective: Each stage's objective, by name. The first is active.
    """

    book: Book
    orders: Orders
    instruments: Instruments
    replications: pyo.Block
    conditions: pyo.Block
    intervals: Intervals
    objective: pyo.Objective

    def __repr__(self) -> str:
        return f"<Model: {self.name}>"

    # Pyomo's solvers and writers begin with one of these three, so that is where a model leaves optdsl.
    def collect_ctypes(self, active: bool | None = None, *rest: object, **options: object) -> set[type]:
        self._before_reading(pyo.Objective, active)
        return super().collect_ctypes(active, *rest, **options)

    def component_objects(
        self, ctype: object = None, active: bool | None = None, *rest: object, **options: object
    ) -> Iterator[Component]:
        self._before_reading(ctype, active)
        return super().component_objects(ctype, active, *rest, **options)

    def component_data_objects(
        self, ctype: object = None, active: bool | None = None, *rest: object, **options: object
    ) -> Iterator[ComponentData]:
        self._before_reading(ctype, active)
        return super().component_data_objects(ctype, active, *rest, **options)

    def _before_reading(self, ctype: object, active: bool | None) -> None:
        """Whoever else asks for the active rows or objectives gets them up to date."""
        is_wanted = ctype is pyo.Objective or ctype is pyo.Constraint
        if not active or not is_wanted or busy.get():
            return
        refresh(self)
        caveat = incompleteness(self)
        if caveat and ctype is pyo.Objective:
            warnings.warn(f"{caveat} Solve it with optdsl.solve.", IncompleteModelWarning, stacklevel=3)


def incompleteness(model: Model) -> str | None:
    """What anyone must be told who gets a model whose rows are generated."""
    names = [block.local_name for block in rule_blocks(model) if block.active and block.record.generates]
    if names:
        return (
            f"This model is incomplete: the rows of {' and '.join(names)} are generated while it solves, and it has "
            "only those found so far. Its own optimum may break the missing ones."
        )
    return None
