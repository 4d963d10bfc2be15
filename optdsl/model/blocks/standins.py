"""The block of rows and binaries that stand for a user's disjunctions, logic and special ordered sets."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.var import VarData

from optdsl.model.blocks.expressions import Relation
from optdsl.util.errors import InputError

_NAME = "reformulated"


def remove_standins(model: BlockData) -> None:
    if hasattr(model.component(_NAME), "generated"):
        model.del_component(_NAME)


class StandIns:
    """Each row and binary is named after the component that it stands for."""

    def __init__(self, model: BlockData) -> None:
        if hasattr(model, _NAME):
            raise InputError(f"optdsl needs the name `model.{_NAME}` for its own rows: give yours another")
        self.block = pyo.Block()
        model.add_component(_NAME, self.block)
        self.block.generated = True
        self.covered: dict[int, ComponentData] = {}
        """The components that the rows stand for, by id."""
        self.booleans: dict[int, tuple[BooleanVarData, VarData]] = {}
        self._families: dict[tuple[str, type], Component] = {}

    def row(self, owner: ComponentData, relation: Relation, *index: object) -> None:
        if relation is True:
            return
        if relation is False:
            relation = pyo.Constraint.Infeasible
        rows, key = self._place(owner, pyo.Constraint, index)
        rows[key] = relation

    def binary(self, owner: ComponentData, *index: object) -> VarData:
        variables, key = self._place(owner, pyo.Var, index)
        return variables[key]

    def _place(self, owner: ComponentData, kind: type, index: tuple[object, ...]) -> tuple[Component, object]:
        """The indexed component for an owner's rows or binaries, and a key in it that is not in use."""
        name, *path = _path(owner)
        if (name, kind) not in self._families:
            self._families[name, kind] = self._add_family(name, kind)
        family = self._families[name, kind]
        key = (*path, *index)
        while (key or None) in family:
            key = (*key, "again")
        return family, key or None

    def _add_family(self, name: str, kind: type) -> Component:
        if kind is pyo.Var:
            family = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc=f"1 if this part of {name} holds")
            name += "_on"
        else:
            family = pyo.Constraint(pyo.Any, doc=f"{name}, as rows")
        while hasattr(self.block, name):
            name += "_"
        self.block.add_component(name, family)
        return family


def _path(member: ComponentData) -> list[str]:
    """The names and indices that lead from the model to a member."""
    component = member.parent_component()
    block = component.parent_block()
    if block is None:
        return []
    path = [*_path(block), component.local_name]
    index = member.index()
    if isinstance(index, tuple):
        path += map(str, index)
    elif index is not None:
        path.append(str(index))
    return path
