"""What a model's cuts do to its matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdsl.base.tolerances import EDGE
from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock, rule_blocks
from optdsl.solvers.compiling import Compiled
from optdsl.solvers.magnitudes import wide_grains
from optdsl.solvers.program import Array
from optdsl.words.rule import Cut
from optdsl.words.run import Step


def apply_cuts(model: Model, compiled: Compiled, steps: Sequence[Step], plain: bool) -> Array:
    """Relax the binaries that a cut decides, or if `plain` free the cuts' rows. Give the rows that could be spared."""
    cuts = [block for block in rule_blocks(model) if isinstance(block.source, Cut)]
    spare = [np.zeros(0, int)]
    for block in cuts:
        rows = compiled.rows(row for row, _ in block.record.rows)
        if plain:
            compiled.program = compiled.program.without(rows)
        elif _relax_decided(model, block, compiled, steps):
            continue
        spare.append(rows)
    rows = np.concatenate(spare)
    if len(rows) and not plain:
        # A cut holds in exact arithmetic, and often with nothing to spare. Rounding must not cut off a clearing.
        program = compiled.program
        has_continuous = program.by_row(~program.integer[program.col]) > 0
        compiled.loosen(rows[has_continuous[rows]], EDGE)
    return rows


def _relax_decided(model: Model, block: RuleBlock, compiled: Compiled, steps: Sequence[Step]) -> bool:
    """Whether it was done. The binaries stay whole if anything but the cut's premises speaks of them."""
    assert isinstance(block.source, Cut)
    variables = list(block.source.decides(block, model))
    if not variables:
        return False
    columns, program = compiled.columns(variables), compiled.program
    premises = (own for own in block.record.premises or () if isinstance(own, RuleBlock))
    others = np.ones(program.height, bool)
    others[compiled.rows(row for own in premises for row, _ in own.record.rows)] = False
    spoken = program.by_column(others[program.row]) + sum(np.abs(s.goal.costs(program.width)) for s in steps)
    free = (program.lower[columns] < program.upper[columns]).all()
    if not block.stands or not free or spoken[columns].any() or program.curves:
        return False
    if wide_grains(program, steps[0].goal):  # its one row cannot see the smallest orders
        return False
    compiled.program = program.but(integer=program.integer & ~np.isin(np.arange(program.width), columns))
    return True
