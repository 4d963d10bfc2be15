"""What a model's cuts do to its matrix."""

from __future__ import annotations

from optdsl.backends.compiled import Compiled
from optdsl.backends.matrix_form import Array
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.words.rule import Cut
from optdsl.util.tolerances import EDGE


def apply_cuts(model: Model, compiled: Compiled, plain: bool) -> Array:
    """Give the rows of the model's cuts. If `plain` they are freed, and otherwise they get room for rounding."""
    constraints = []
    for block in rule_blocks(model):
        if isinstance(block.source, Cut):
            constraints += [row for row, _ in block.record.rows]
    rows = compiled.rows(constraints)
    if plain:
        compiled.form = compiled.form.without(rows)
    elif len(rows):
        # A cut holds in exact arithmetic, and often with nothing to spare. Rounding must not cut off a clearing.
        form = compiled.form
        has_continuous = form.by_row(~form.integer[form.col]) > 0
        compiled.loosen(rows[has_continuous[rows]], EDGE)
    return rows
