"""Special ordered sets as rows: a binary picks the run of neighbours that may differ from 0."""

from __future__ import annotations

import math

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.repn.standard_repn import generate_standard_repn

from optdsl.model.blocks.bounds import range_of, span
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.standins import StandIns
from optdsl.util.errors import InputError


def write_ordered_set(out: StandIns, sos: SOSConstraintData, on: Expression) -> None:
    variables = _in_order(sos)
    level = sos.level
    if len(variables) <= level:
        return
    # A run of neighbours is named by its first.
    runs = [out.binary(sos, variable.name) for variable in variables[: len(variables) - level + 1]]
    out.row(sos, sum(runs) == on)

    ceilings = {}
    always_holds = isinstance(on, int)  # the rows of a disjunct bound nothing while it is off
    if always_holds and any(range_of(variable)[1] == math.inf for variable in variables):
        ceilings = _ceilings(sos.parent_block())
    for place, variable in enumerate(variables):
        low, high = range_of(variable)
        high = min(high, ceilings.get(id(variable), math.inf))
        if not math.isfinite(high - low):
            raise InputError(f"{sos.name} needs bounds on {variable.name}")
        runs_with_it = runs[max(place - level + 1, 0) : place + 1]
        is_free = sum(runs_with_it) + 1 - on
        out.row(sos, variable <= max(high, 0) * is_free, variable.name, "high")
        if low < 0:
            out.row(sos, variable >= low * is_free, variable.name, "low")


def _in_order(sos: SOSConstraintData) -> list[VarData]:
    items = sorted(sos.get_items(), key=lambda item: item[1])
    order_matters = 1 < sos.level < len(items)
    if order_matters and len({weight for _, weight in items}) < len(items):
        raise InputError(f"{sos.name} gives two variables the same weight, so they have no order")
    return [variable for variable, _ in items]


def _ceilings(block: BlockData) -> dict[int, float]:
    """Upper bounds that the block's own rows imply, as when the weights of a `Piecewise` add up to 1."""
    ceilings: dict[int, float] = {}
    for row in block.component_data_objects(pyo.Constraint, active=True, descend_into=False):
        repn = generate_standard_repn(row.body, quadratic=False)
        if not row.has_ub() or not repn.is_linear():
            continue
        least, _ = span(row.body, row.name)
        room = row.ub - least
        for weight, variable in zip(repn.linear_coefs, repn.linear_vars):
            if weight > 0 and math.isfinite(room):
                low, _ = range_of(variable)
                ceilings[id(variable)] = min(ceilings.get(id(variable), math.inf), low + room / weight)
    return ceilings
