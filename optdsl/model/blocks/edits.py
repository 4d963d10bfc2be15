"""Bringing a model up to date with its user's edits, before it is solved, written or handed to Pyomo."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

from pyomo.core.base.block import BlockData

from optdsl.model.blocks.bounds import widened
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.util.collector import collector_paused
from optdsl.util.errors import InputError

busy: ContextVar[bool] = ContextVar("busy", default=False)
"""Whether optdsl itself is at work on a model."""


@contextlib.contextmanager
def working() -> Iterator[None]:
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
        with collector_paused(), working():
            yield
    finally:
        logger.removeFilter(unless_echo)


def refresh(model: BlockData) -> None:
    """Write big-M rows again where a bound was widened, and set aside each cut whose premise has gone."""
    with building():
        blocks = rule_blocks(model)
        orders = model.component("orders")
        rules = [block for block in blocks if block.record.premises is None]
        if getattr(orders, "by_value", False):
            orders.catch_up({role for block in rules if block.stands for role in block.source._guarantees()})
        conditions = model.component("conditions")
        for block in (*(conditions.values() if conditions is not None else ()), *rules):
            if isinstance(block, RuleBlock) and block.active:
                _catch_up(block, orders)
        for block in blocks:
            record = block.record
            if record.premises is not None and (block.active or record.aside):
                record.aside = not all(premise.stands for premise in record.premises)
                if record.aside == block.active:
                    block.deactivate() if record.aside else block.activate()
                if block.active:
                    _catch_up(block, orders)


def _catch_up(block: RuleBlock, orders: BlockData) -> None:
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
    elif reading.layout is not None and reading.layout is not orders.laid_out:
        block.rewrite("the orders' caps have changed with the bounds or the rules")
    block.source.refresh(block, block.parent_block())
