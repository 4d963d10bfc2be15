"""Bringing a model up to date with its user's edits, before it is solved, written or handed to Pyomo."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

from pyomo.core.base.block import BlockData

from optdsl.market.roles import Role
from optdsl.model.blocks.bounds import widened
from optdsl.model.blocks.orders import orders_in
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.util.collector import collector_paused
from optdsl.util.errors import InputError

busy: ContextVar[bool] = ContextVar("busy", default=False)
"""Whether optdsl itself is at work on a model."""


@contextlib.contextmanager
def inside_optdsl() -> Iterator[None]:
    """Meanwhile, whoever reads the model is optdsl, and not one of Pyomo's solvers or writers."""
    token = busy.set(True)
    try:
        yield
    finally:
        busy.reset(token)


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector, which halves the speed of building, and Pyomo's echo of each error that we raise."""
    logger = logging.getLogger("pyomo.core")

    def unless_echo(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("Constructing component")

    logger.addFilter(unless_echo)
    try:
        with collector_paused(), inside_optdsl():
            yield
    finally:
        logger.removeFilter(unless_echo)


def refresh(model: BlockData) -> None:
    """Write big-M rows again where a bound was widened, and set aside each cut whose premise has gone."""
    with building():
        blocks = rule_blocks(model)
        rules = [block for block in blocks if not block.is_cut]
        orders = orders_in(model)
        if orders is not None and orders.by_value:
            orders.catch_up(_guaranteed_by(rules))
        for block in (*_condition_blocks(model), *rules):
            if block.active:
                _catch_up(block)
        for block in blocks:
            if block.is_cut:
                _follow_premises(block)


def _guaranteed_by(rules: list[RuleBlock]) -> set[Role]:
    roles = set()
    for block in rules:
        if block.stands:
            roles |= block.source._guarantees()
    return roles


def _condition_blocks(model: BlockData) -> list[RuleBlock]:
    conditions = model.component("conditions")
    if conditions is None:
        return []
    return [block for block in conditions.values() if isinstance(block, RuleBlock)]


def _follow_premises(cut: RuleBlock) -> None:
    """A cut steps aside while a premise does not stand, and then comes back, unless a user has switched it off."""
    record = cut.record
    if not cut.active and not record.aside:
        return
    record.aside = not all(premise.stands for premise in record.premises or ())
    if record.aside:
        cut.deactivate()
        return
    if not cut.active:
        cut.activate()
    _catch_up(cut)


def _catch_up(block: RuleBlock) -> None:
    model = block.parent_block()
    reading = block.record.reading
    for parameter, value in reading.parameters:
        if parameter.value != value:
            raise InputError(
                f"{parameter.name} has changed, and a big-M of {block.name} rests on it. In `when`, only a parameter "
                "that is the bound of the relation may change"
            )
    variable = widened(reading.seen)
    if variable is not None:
        block.rewrite(f"the bounds of {variable.name} were widened")
    elif reading.layout is not None and reading.layout is not model.orders.laid_out:
        block.rewrite("the orders' caps have changed with the bounds or the rules")
    block.source.refresh(block, model)
