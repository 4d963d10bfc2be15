"""Users' disjunctions, logic and special ordered sets, as exact rows.

The components stay as they are, so that each solve takes its big-Ms from the bounds of the day.
"""

from __future__ import annotations

from collections.abc import Iterator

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
    disjuncts = []
    for member in _members_to_write(block, is_disjunct=not isinstance(on, int)):
        # By name, since importing pyomo.gdp is slow.
        if member.ctype.__name__ == "Disjunct":
            disjuncts.append(member)
        else:
            _write_member(out, member, on)
            out.covered[id(member)] = member
    for disjunct in disjuncts:
        if id(disjunct) not in out.covered:
            raise InputError(
                f"{disjunct.name} is an active Disjunct of no active Disjunction, which a solver would ignore"
            )


def _members_to_write(block: BlockData, is_disjunct: bool) -> Iterator[ComponentData]:
    """All that is active in a block and its sub-blocks, and that the matrix form cannot take as it is."""
    plain = [pyo.Block, pyo.Suffix]
    if not is_disjunct:
        plain += [pyo.Constraint, pyo.Objective]
    for component in list(block.component_objects(active=True)):
        if component.ctype not in plain and isinstance(component, ActiveComponent):
            yield from (member for member in component.values() if member.active)


def _write_member(out: StandIns, member: ComponentData, on: Expression) -> None:
    kind = member.ctype
    if kind.__name__ == "Disjunction":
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


def _write_disjunction(out: StandIns, disjunction: ComponentData, on: Expression) -> None:
    chosen = sum(disjunct.binary_indicator_var for disjunct in disjunction.disjuncts)
    if disjunction.xor:
        out.row(disjunction, chosen == on)
    else:
        out.row(disjunction, chosen >= on)
    for disjunct in disjunction.disjuncts:
        if not disjunction.xor and not isinstance(on, int):
            out.row(disjunct, disjunct.binary_indicator_var <= on, "nested")
        if id(disjunct) not in out.covered:
            out.covered[id(disjunct)] = disjunct
            _write_disjunct(out, disjunct)


def _write_disjunct(out: StandIns, disjunct: BlockData) -> None:
    if disjunct.active:
        _write_block(out, disjunct, disjunct.binary_indicator_var)
        return
    for nested in disjunct.block_data_objects(descend_into=(pyo.Block, disjunct.ctype)):
        if nested.ctype is disjunct.ctype:
            out.row(nested, nested.binary_indicator_var == 0, "deactivated")
