"""A replication step as a Pyomo block."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block

from optdsl.market.atoms import Atoms, Step
from optdsl.market.book import Book
from optdsl.market.replication import Replication
from optdsl.model.blocks.expressions import linear
from optdsl.util.errors import InputError

ReplicationBlocks: type[pyo.Block]
"""Pyomo's decorator puts the component class here."""


@declare_custom_block(name="ReplicationBlocks")
class ReplicationBlock(BlockData):
    """Owns the row that ties an instrument's price to those of its next step."""

    step: Step

    def build(self, name: str, *, steps: dict[str, Step]) -> None:
        step = steps[name]
        self.step = step
        instruments = self.parent_block().instruments
        for leg, _ in step.legs:
            if leg not in instruments:
                raise InputError(f"{name} is replicated with {leg}, which has no block: declare it in the book")
        legs = [(-float(weight), instruments[leg].price) for leg, weight in step.legs]
        self.replica = pyo.Constraint(
            expr=linear([(1.0, instruments[name].price), *legs]) == float(step.cash),
            doc="an instrument costs what its replica does",
        )


def replication_blocks(book: Book | Atoms, rules: Iterable[Replication] = ()) -> pyo.Block:
    """A block for each instrument that is not an atom, with the row that ties its price to its replica.

    Args:
        book: The book of the instruments.
        rules: Replication rules that are tried before the built-in ones.

    Returns:
        A component to attach as `model.replications`, after `model.instruments`.
    """
    atoms = book if isinstance(book, Atoms) else Atoms(book, rules)
    steps = atoms.steps
    return ReplicationBlocks(list(steps), rule=partial(ReplicationBlock.build, steps=steps))  # noqa: F821
