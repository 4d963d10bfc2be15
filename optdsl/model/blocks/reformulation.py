"""Users' disjunctions, logic and special ordered sets, as exact rows.

The components stay as they are, so that each solve takes its big-Ms from the bounds of the day.
"""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentData

from optdsl.model.blocks.disjunctions import conditional
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.logic import write_logic
from optdsl.model.blocks.ordered_sets import write_ordered_set
from optdsl.model.blocks.standins import StandIns
from optdsl.util.errors import InputError


def reformulate(model: BlockData) -> StandIns:
    out = StandIns(model)
    _write_block(out, model, 1)
    return out


def _write_block(out: StandIns, block: BlockData, on: Expression) -> None:
    """What is in the block holds while `on` is 1. That is the number 1 for the model, and a binary for a disjunct."""
    inside = not isinstance(on, int)
    sides = list[BlockData]()
    for component in list(block.component_objects(active=True)):
        kind = component.ctype
        plain = kind in (pyo.Block, pyo.Suffix) or (kind in (pyo.Constraint, pyo.Objective) and not inside)
        if plain or not isinstance(component, ActiveComponent):
            continue
        for member in (member for member in component.values() if member.active):
            if kind.__name__ == "Disjunct":
                sides.append(member)
            elif kind.__name__ == "Disjunction":
                _write_disjunction(out, member, on)
            elif kind is pyo.LogicalConstraint:
                write_logic(out, member, on)
            elif kind is pyo.SOSConstraint:
                write_ordered_set(out, member, on)
            elif kind is pyo.Constraint:
                for end, relation in conditional(on, member, member.name):
                    out.row(member, relation, end)
            else:
                raise InputError(f"{member.name} is an active {kind.__name__}, which a solver would ignore")
            if kind.__name__ != "Disjunct":
                out.covered[id(member)] = member
    stray = [side for side in sides if id(side) not in out.covered]
    if stray:
        raise InputError(f"{stray[0].name} is an active Disjunct of no active Disjunction, which a solver would ignore")


def _write_disjunction(out: StandIns, disjunction: ComponentData, on: Expression) -> None:
    chosen = sum(side.binary_indicator_var for side in disjunction.disjuncts)
    out.row(disjunction, chosen == on if disjunction.xor else chosen >= on)
    for side in disjunction.disjuncts:
        binary = side.binary_indicator_var
        if not disjunction.xor and not isinstance(on, int):
            out.row(side, binary <= on, "nested")
        if id(side) in out.covered:
            continue
        out.covered[id(side)] = side
        if side.active:
            _write_block(out, side, binary)
        else:
            for own in side.block_data_objects(descend_into=(pyo.Block, side.ctype)):
                if own.ctype is side.ctype:
                    out.row(own, own.binary_indicator_var == 0, "deactivated")
