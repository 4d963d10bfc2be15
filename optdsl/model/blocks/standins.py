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
        if relation is not True:
            rows, key = self._place(owner, pyo.Constraint, index)
            rows[key] = pyo.Constraint.Infeasible if relation is False else relation

    def binary(self, owner: ComponentData, *index: object) -> VarData:
        variables, key = self._place(owner, pyo.Var, index)
        return variables[key]

    def _place(self, owner: ComponentData, kind: type, index: tuple[object, ...]) -> tuple[Component, object]:
        family, *path = _path(owner)
        made = self._families.get((family, kind))
        if made is None:
            if kind is pyo.Var:
                made = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc=f"1 if this part of {family} holds")
            else:
                made = pyo.Constraint(pyo.Any, doc=f"{family}, as rows")
            name = f"{family}_on" if kind is pyo.Var else family
            while hasattr(self.block, name):
                name += "_"
            self.block.add_component(name, made)
            self._families[family, kind] = made
        key = (*path, *index)
        while (key or None) in made:
            key = (*key, "again")
        return made, key or None


def _path(member: ComponentData) -> list[str]:
    """The names and indices that lead from the model to a member."""
    path: list[str] = []
    while (component := member.parent_component()).parent_block() is not None:
        index = member.index()
        indices = () if index is None else index if isinstance(index, tuple) else (index,)
        path[:0] = [component.local_name, *map(str, indices)]
        member = component.parent_block()
    return path
