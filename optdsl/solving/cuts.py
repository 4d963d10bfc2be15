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
    spare = [np.zeros(0, int)]
    cuts = [block for block in rule_blocks(model) if isinstance(block.source, Cut)]
    wide = bool(cuts) and compiled.program.is_discrete and wide_grains(compiled.program, steps[0].goal) is not None
    for block in cuts:
        rows = compiled.rows(row for row, _ in block.record.rows)
        if plain:
            compiled.program = compiled.program.without(rows)
        elif wide:
            _loosen(compiled, rows)
        elif _relax_decided(model, block, compiled, steps):
            continue
        spare.append(rows)
    return np.concatenate(spare)


def _loosen(compiled: Compiled, rows: Array) -> None:
    """A cut holds in exact arithmetic. Rounding in its largest terms must not cut off a clearing of small orders."""
    program = compiled.program.without([])
    continuous = program.by_row(~program.integer[program.col]) > 0
    noise = EDGE * program.by_row(np.abs(program.entry) * program.sizes()[program.col]) * continuous
    program.row_lower[rows] -= noise[rows]
    program.row_upper[rows] += noise[rows]
    compiled.program = program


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
    compiled.program = program.but(integer=program.integer & ~np.isin(np.arange(program.width), columns))
    return True
