"""The objectives of a model's stages, and what a user has done to them."""

from __future__ import annotations

from dataclasses import dataclass

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from optdsl.model.blocks.expressions import Expression
from optdsl.util.errors import InputError


class _NotingObjective(ObjectiveData):
    """A later stage is inactive from the start, so only a note can tell that a user has deactivated it."""

    __slots__ = ()

    def deactivate(self) -> None:
        self.parent_component().dropped.add(self.index())
        super().deactivate()

    def activate(self) -> None:
        self.parent_component().dropped.discard(self.index())
        super().activate()


@dataclass
class Entry:
    """A stage's objective as it was built."""

    name: str
    data: ObjectiveData
    expression: Expression
    sense: int

    @property
    def kept(self) -> bool:
        """Whether it has been neither deleted nor deactivated."""
        family = self.data.parent_component()
        return family is not None and family.parent_block() is not None and self.name not in family.dropped

    @property
    def edited(self) -> bool:
        return self.data.expr is not self.expression or self.data.sense != self.sense


def add_stage(model: BlockData, name: str, expression: Expression, maximise: bool) -> None:
    """Add a member to `model.objective`. Only the first is active, so that Pyomo's own solvers take that."""
    if model.component("objective") is None:
        model.objective = pyo.Objective(pyo.Any)
        model.objective.dropped = set()
        model.stage_entries = []
    model.objective[name] = expression
    data = model.objective[name]
    data.sense = pyo.maximize if maximise else pyo.minimize
    if model.stage_entries:
        data.deactivate()
    data.__class__ = _NotingObjective  # Pyomo offers no way to choose the class of an indexed member
    model.stage_entries.append(Entry(name, data, data.expr, data.sense))


def stages_of(model: BlockData, active: list[ObjectiveData]) -> list[Entry | ObjectiveData]:
    """What to optimise, in order. An objective that a user added, or a later stage that they activated, goes first."""
    built = getattr(model, "stage_entries", [])
    entries = [entry for entry in built if entry.kept]
    built_ids = {id(entry.data) for entry in built}
    added = [objective for objective in active if id(objective) not in built_ids]
    chosen = [entry for entry in entries if entry.data.active]
    later = [entry for entry in entries if not entry.data.active]
    count = max(len(added), len(chosen))
    if count > 1 or not (added or entries):
        raise InputError(f"the model needs one active objective, not {count}; for several, give `build` stages")
    return [*added, *chosen, *later]


@dataclass
class Leading:
    """The premise that this stage, as it was built, is the first."""

    entry: Entry

    @property
    def stands(self) -> bool:
        if not self.entry.kept or self.entry.edited:
            return False
        model = self.entry.data.model()
        active = list(model.component_data_objects(pyo.Objective, active=True))
        return stages_of(model, active)[0] is self.entry
