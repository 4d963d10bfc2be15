"""Rows that hold only while a binary is 1, and users' disjunctions as such rows."""

from __future__ import annotations

from collections.abc import Iterator

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from optdsl.base.errors import InputError
from optdsl.blocks.bounds import big_m, span
from optdsl.blocks.expressions import Expression, Relation


def conditional(on: Expression, row: ConstraintData, what: str) -> Iterator[tuple[str, Relation]]:
    """Each side of a row, by name, as it is while `on` is 1, and out of the way otherwise."""
    low, high = span(row.body, what)
    if row.has_ub():
        yield "high", row.body <= row.ub + big_m(high - row.ub, what) * (1 - on)
    if row.has_lb():
        yield "low", row.body >= row.lb - big_m(row.lb - low, what) * (1 - on)


def write_disjunctions(model: BlockData) -> set[int]:
    """Put the rows in `model.disjunctions`, and give the ids of the components that they stand for.

    The disjunctions stay as they are, so that each solve takes its big-Ms from the bounds of the day.
    """
    from pyomo.gdp import Disjunct, Disjunction  # slow, and most models never need it

    model.disjunctions = block = pyo.Block()
    block.generated = True
    block.rows = pyo.Constraint(pyo.Any, doc="a row of a disjunction holds if its side is chosen")
    covered: set[int] = set()
    for disjunction in list(model.component_data_objects(Disjunction, active=True)):
        chosen = sum(side.binary_indicator_var for side in disjunction.disjuncts)
        block.rows[disjunction.name] = chosen == 1 if disjunction.xor else chosen >= 1
        covered.update(map(id, (disjunction, *disjunction.disjuncts)))
        for k, side in enumerate(disjunction.disjuncts):
            kinds = (Disjunct, Disjunction, pyo.LogicalConstraint, pyo.SOSConstraint)
            if (inner := next(side.component_data_objects(kinds, active=True), None)) is not None:
                raise InputError(f"{inner.name} is inside a disjunct: apply one of Pyomo's GDP transformations first")
            for n, row in enumerate(side.component_data_objects(pyo.Constraint, active=True)):
                for end, relation in conditional(side.binary_indicator_var, row, row.name):
                    block.rows[disjunction.name, k, n, end] = relation
    return covered
