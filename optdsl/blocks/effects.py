"""Refusing a user's `build` or `constrain` whose rows never reach the model."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from types import FrameType

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import RelationalExpression

from optdsl.base.errors import InputError
from optdsl.blocks.bounds import range_of


def with_effect(what: str, call: Callable[[], object], scope: Sequence[BlockData]) -> None:
    """Run a method that is to change something in these blocks."""
    before = _state(scope)
    if call() is not None:
        raise InputError(f"{what} must add its rows to `block`: what it returns or yields is not used")
    # It may rightly have nothing to say of this book. It is at fault only if it made a row and lost it.
    if _state(scope) == before and _makes_a_relation(call):
        raise InputError(f"{what} makes a relation, and adds nothing: keep it, as in `block.rows[name] = relation`")


def _state(scope: Sequence[BlockData]) -> object:
    variables = (variable for block in scope for variable in block.component_data_objects(pyo.Var))
    rows = (row for block in scope for row in block.component_data_objects((pyo.Constraint, pyo.Objective)))
    count = sum(len(block.component_map()) for block in (*scope, scope[0].model()))
    return count, [(*range_of(v), v.is_integer()) for v in variables], [(id(row.expr), row.active) for row in rows]


def _makes_a_relation(call: Callable[[], object]) -> bool:
    made, profiler = [], sys.getprofile()

    def watch(frame: FrameType, event: str, value: object) -> None:
        if event == "return" and isinstance(value, RelationalExpression):
            made.append(value)

    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(profiler)
    return bool(made)
