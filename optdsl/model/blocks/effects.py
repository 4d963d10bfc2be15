"""Noticing a `build` or a `constrain` whose rows never reach the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import RelationalExpression

from optdsl.model.blocks.bounds import range_of
from optdsl.model.blocks.rules import RuleBlock
from optdsl.util.errors import InputError


def with_effect(what: str, call: Callable[[], object], block: RuleBlock, scope: Sequence[BlockData]) -> None:
    """Run a method that is to write a block's rows. If it changes nothing in `scope`, the block's record says so."""
    before = _state(scope)
    if call() is not None:
        raise InputError(f"{what} must add its rows to `block`: what it returns or yields is not used")
    for owner in (block, block.model()):
        for name, value in vars(owner).items():
            if isinstance(value, RelationalExpression):
                raise InputError(f"{what} keeps a bare relation as {name!r}: write `block.rows[name] = relation`")
    # It may rightly have nothing to say of this book, so this is no error.
    if scope and _state(scope) == before:
        block.record.idle = what


def _state(scope: Sequence[BlockData]) -> list[object]:
    """All that a method could change in these blocks, in a form that can be compared."""
    state: list[object] = []
    for block in scope:
        state.append(len(block.component_map()) + len(block.model().component_map()))
        for variable in block.component_data_objects(pyo.Var):
            state.append((*range_of(variable), variable.is_integer()))
        for row in block.component_data_objects((pyo.Constraint, pyo.Objective)):
            state.append((id(row.expr), row.active))
    return state
