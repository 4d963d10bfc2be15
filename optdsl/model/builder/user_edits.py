"""The rows and bounds that a user has added to a model, carried over to another model of the same market."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from optdsl.model.blocks.bounds import range_of
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock


@dataclass(frozen=True)
class Edits:
    rows: list[ConstraintData] = field(default_factory=list)
    bounded: list[VarData] = field(default_factory=list)
    """The variables that were fixed, or given other bounds."""

    @classmethod
    def between(cls, edited: Model, fresh: Model) -> Edits:
        return cls(_added_rows(edited, fresh), _with_other_bounds(edited, fresh))

    def names(self) -> list[str]:
        return [member.name for member in (*self.rows, *self.bounded)]

    def repeat_in(self, model: Model, without: Collection[str]) -> None:
        """Make the edits in another model, but for those of these names."""
        model.own_columns = pyo.VarList()
        model.own_rows = pyo.ConstraintList()
        for variable in self.bounded:
            twin = model.find_component(variable)
            if twin is not None and variable.name not in without:
                twin.bounds = range_of(variable)

        twins: dict[int, VarData] = {}
        for row in self.rows:
            if row.name in without:
                continue
            for variable in identify_variables(row.expr):
                if id(variable) not in twins:
                    twins[id(variable)] = _twin_in(model, variable)
            model.own_rows.add(replace_expressions(row.expr, twins))


def _added_rows(edited: Model, fresh: Model) -> list[ConstraintData]:
    rows = []
    for row in edited.component_data_objects(pyo.Constraint, active=True):
        block = row.parent_block()
        is_written_by_optdsl = isinstance(block, RuleBlock) or block.name == "order_rows"
        if not is_written_by_optdsl and fresh.find_component(row) is None:
            rows.append(row)
    for block in edited.component_data_objects(pyo.Block, active=True):
        if isinstance(block, RuleBlock):
            rows += block.added_rows()
    return rows


def _with_other_bounds(edited: Model, fresh: Model) -> list[VarData]:
    variables = []
    for variable in edited.component_data_objects(pyo.Var, active=True):
        twin = fresh.find_component(variable)
        if twin is not None and range_of(twin) != range_of(variable):
            variables.append(variable)
    return variables


def _twin_in(model: Model, variable: VarData) -> VarData:
    """The model's variable of the same name, or else a new one like it."""
    twin = model.find_component(variable)
    if twin is None:
        twin = model.own_columns.add()
        twin.domain = variable.domain
        twin.bounds = range_of(variable)
    return twin
