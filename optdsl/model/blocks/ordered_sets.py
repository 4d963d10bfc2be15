"""Special ordered sets as rows: a binary picks the run of neighbours that may differ from 0."""

from __future__ import annotations

import math

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.repn.standard_repn import generate_standard_repn

from optdsl.model.blocks.bounds import range_of, span
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.standins import StandIns
from optdsl.util.errors import InputError


def write_ordered_set(out: StandIns, sos: SOSConstraintData, on: Expression) -> None:
    items = sorted(sos.get_items(), key=lambda item: item[1])
    level = sos.level
    if len(items) <= level:
        return
    if level > 1 and len({weight for _, weight in items}) < len(items):
        raise InputError(f"{sos.name} gives two variables the same weight, so they have no order")
    labels = [variable.name for variable, _ in items]
    runs = [out.binary(sos, label) for label in labels[: len(items) - level + 1]]
    out.row(sos, sum(runs) == on)
    # The rows of a disjunct bound nothing while it is off.
    implied = isinstance(on, int) and any(range_of(variable)[1] == math.inf for variable, _ in items)
    ceilings = _ceilings(sos.parent_block()) if implied else {}
    for k, (variable, _) in enumerate(items):
        low, high = range_of(variable)
        high = min(high, ceilings.get(id(variable), math.inf))
        if not math.isfinite(high - low):
            raise InputError(f"{sos.name} needs bounds on {variable.name}")
        free = sum(runs[max(k - level + 1, 0) : k + 1]) + 1 - on
        out.row(sos, variable <= max(high, 0) * free, labels[k], "high")
        if low < 0:
            out.row(sos, variable >= low * free, labels[k], "low")


def _ceilings(block: BlockData) -> dict[int, float]:
    """Upper bounds that the block's own rows imply, as when the weights of a `Piecewise` add up to 1."""
    found: dict[int, float] = {}
    for row in block.component_data_objects(pyo.Constraint, active=True, descend_into=False):
        form = generate_standard_repn(row.body, quadratic=False)
        if row.has_ub() and form.is_linear() and math.isfinite(room := row.ub - span(row.body, row.name)[0]):
            for weight, variable in zip(form.linear_coefs, form.linear_vars):
                if weight > 0:
                    found[id(variable)] = min(found.get(id(variable), math.inf), range_of(variable)[0] + room / weight)
    return found
