"""Binaries that a cut makes it needless to branch on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock, rule_blocks
from optdsl.solvers.compiling import Compiled
from optdsl.words.rule import Cut
from optdsl.words.run import Step


def relax_decided(model: Model, compiled: Compiled, steps: Sequence[Step]) -> None:
    """They stay whole if anything but the cut's premises speaks of them."""
    for block in rule_blocks(model):
        if not (isinstance(block.source, Cut) and (variables := list(block.source.decides(block, model)))):
            continue
        columns, program = compiled.columns(variables), compiled.program
        premises = (own for own in block.record.premises or () if isinstance(own, RuleBlock))
        others = np.ones(program.height, bool)
        others[compiled.rows(row for own in premises for row, _ in own.record.rows)] = False
        spoken = program.by_column(others[program.row]) + sum(np.abs(s.goal.costs(program.width)) for s in steps)
        free = (program.lower[columns] < program.upper[columns]).all()
        if block.stands and free and not spoken[columns].any() and not program.curves:
            compiled.program = program.but(integer=program.integer & ~np.isin(np.arange(program.width), columns))
