"""The block of a rule, a cut or a condition. It remembers what was written in it, and so knows of any edit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import identify_variables

from optdsl.market.roles import Role
from optdsl.market.term_reads import noting_reads
from optdsl.model.blocks.bounds import Reading, Seen, noting, range_of, span, widened
from optdsl.model.blocks.disjunctions import conditional
from optdsl.model.blocks.expressions import Expression, Relation
from optdsl.util.errors import InputError


class Source(Protocol):
    """What writes a block's rows."""

    @property
    def name(self) -> str: ...

    @property
    def meaning(self) -> str: ...

    def _write(self, block: RuleBlock, model: BlockData) -> None: ...

    def _guarantees(self) -> set[Role]:
        """What its rows are sure to enforce."""

    def refresh(self, block: RuleBlock, model: BlockData) -> None: ...


class Premise(Protocol):
    @property
    def stands(self) -> bool: ...


@dataclass
class Record:
    """A block as its source left it."""

    reading: Reading = field(default_factory=Reading)
    rows: list[tuple[ConstraintData, Relation]] = field(default_factory=list)
    """Each row, with the relation that it was given."""
    variables: list[Seen] = field(default_factory=list)
    integers: list[VarData] = field(default_factory=list)
    """The variables that its rows take to be integers."""
    component_names: set[str] = field(default_factory=set)
    premises: Sequence[Premise] | None = None
    """For a cut, what its rows follow from."""
    terms: set[str] = field(default_factory=set)
    """The terms of the book that were read."""
    idle: str | None = None
    """The name of the method that wrote it, if that changed nothing."""
    generates: bool = False
    """Whether the source adds rows while the model is solved."""
    aside: bool = False
    """The cut has stepped aside by itself, and comes back when its premises do."""


RuleBlocks: type[pyo.Block]
"""Pyomo's decorator puts the component class here."""


@declare_custom_block(name="RuleBlocks")
class RuleBlock(BlockData):
    """Owns the variables and rows of `source`. `rows` is an indexed constraint that starts empty."""

    source: Source
    record: Record
    rows: pyo.Constraint

    def start(self, source: Source) -> None:
        """Have the source write its rows."""
        self.source = source
        self.record = Record()
        self._write()

    def _write(self) -> None:
        record = self.record
        with noting(record.reading), noting_reads(record.terms):
            self.source._write(self, self.parent_block())
        record.component_names = set(self.component_map())
        self.adopt(self._rows())
        variables = list(self.component_data_objects(pyo.Var))
        record.variables = [(variable, *range_of(variable)) for variable in variables]
        record.integers += [variable for variable in variables if variable.is_integer()]

    def _rows(self) -> list[ConstraintData]:
        return list(self.component_data_objects(pyo.Constraint, active=True))

    def adopt(self, rows: Iterable[ConstraintData]) -> None:
        """Count these rows as the source's own."""
        self.record.rows += [(row, row.expr) for row in rows]

    def family(self, name: str, meaning: str) -> pyo.Constraint:
        """An indexed constraint beside `rows`. It is added, empty, if the block has none of this name.

        Args:
            name: Its name in the block, and in LP files.
            meaning: What LP files and `inspect` say of its rows.
        """
        if self.component(name) is None:
            self.add_component(name, pyo.Constraint(pyo.Any, doc=meaning))
        return self.component(name)

    def when(self, on: Expression, then: Relation | Sequence[Relation], name: Hashable = None) -> None:
        """Make a relation, or a list of them, hold whenever the binary `on` is 1. For "is 0", pass `1 - binary`.

        Each big-M comes from the bounds, and is found again if they are widened.

        Args:
            on: A binary variable, or an expression that can only be 0 or 1.
            then: A relation with <=, >= or ==, or a list of them.
            name: The index of its rows in `rows`. By default they are numbered.

        Raises:
            InputError: `on` is not a binary, or a variable in the relation has no bounds.

        Example:
            ```python
            block.when(order.trades, order.fill >= 10, name=order.order.id)
            ```
        """
        with noting(self.record.reading):
            self._when(on, then, name)

    def _when(self, on: Expression, then: Relation | Sequence[Relation], name: Hashable) -> None:
        what = f"{self.name}: `when`"
        if name is not None:
            what += f" for {name!r}"
        if not _is_binary(on, what):
            raise InputError(f"{what} takes a binary, such as an order's `trades`, and then a relation")

        rows = self.family("rows", "a row holds when its binary is 1")
        if name is None:
            name = len(rows)
        index = name if isinstance(name, tuple) else (name,)
        for relation in _listed(then):
            sides = _sides_when(on, relation, what)
            for end, side in sides:
                key = (*index, end) if len(sides) > 1 else index
                if key in rows:
                    key = (*key, len(rows))
                rows[key] = side

    @property
    def is_cut(self) -> bool:
        """Whether its source is a cut, and not a rule or a condition."""
        return self.record.premises is not None

    @property
    def is_idle(self) -> bool:
        """Whether its source changed nothing in the model, and nobody has added a row since, nor will."""
        return bool(self.record.idle) and not self.record.generates and not self.added_rows()

    @property
    def stands(self) -> bool:
        """Whether all that the source wrote still binds. Rows that were added since do not matter."""
        record = self.record
        if not self.active or self.parent_block() is None or widened(record.variables) is not None:
            return False
        kept = all(row.active and row.expr is was and _is_in_a_block(row) for row, was in record.rows)
        return kept and all(variable.is_integer() for variable in record.integers)

    def excuse(self, rows: pyo.Constraint, aside: bool) -> None:
        """Let the source set some of its own rows aside, which is no edit."""
        if aside and len(rows):
            gone = set(map(id, rows.values()))
            self.record.rows = [(row, was) for row, was in self.record.rows if id(row) not in gone]
            rows.clear()

    def added_rows(self) -> list[ConstraintData]:
        """The rows that somebody other than the source has added."""
        written = {id(row) for row, _ in self.record.rows}
        return [row for row in self._rows() if id(row) not in written]

    def rewrite(self, cause: str) -> None:
        """Have the source write its rows again, from the bounds as they are now."""
        record = self.record
        same_bounds = all(range_of(variable) == (low, high) for variable, low, high in record.variables)
        same_components = set(self.component_map()) == record.component_names
        if not (self.stands and same_bounds and same_components) or self.added_rows():
            raise InputError(
                f"{cause}, so the rows of {self.name} must be written again, and that would undo your edits to them. "
                "Declare the bounds in the book instead"
            )
        for name in record.component_names:
            self.del_component(name)
        self.record = Record(premises=record.premises)
        self._write()


def _is_binary(on: Expression, what: str) -> bool:
    if isinstance(on, RelationalExpression | bool) or not hasattr(on, "is_expression_type"):
        return False
    is_integer = all(variable.is_integer() for variable in identify_variables(on))
    return is_integer and set(span(on, what)) <= {0, 1}


def _listed(then: Relation | Sequence[Relation]) -> Sequence[Relation]:
    """A tuple may also be one relation, as in `(0, x, 5)`."""
    if isinstance(then, list):
        return then
    if isinstance(then, tuple) and all(isinstance(item, RelationalExpression | bool | tuple) for item in then):
        return then
    return [then]


def _sides_when(on: Expression, relation: Relation, what: str) -> list[tuple[str, Relation]]:
    # A comparison of two numbers is already decided.
    if relation is True:
        return []
    if relation is False:
        return [("", on <= 0)]
    try:
        row = pyo.Constraint(expr=relation)
        row.construct()
    except ValueError:
        raise InputError(f"{what} takes a relation with <=, >= or ==, not {relation!s:.60}") from None
    return list(conditional(on, row, what))


def _is_in_a_block(row: ConstraintData) -> bool:
    family = row.parent_component()
    return family is not None and family.parent_block() is not None


def rule_blocks(model: BlockData) -> list[RuleBlock]:
    """The blocks of a model's rules and cuts, those that are deactivated too."""
    return [block for block in model.component_map(pyo.Block).values() if isinstance(block, RuleBlock)]


def shared_component(model: BlockData, name: str) -> Component:
    """A component that parts share, such as `offset`, or else `None`. A rule that only has its name is not that."""
    component = model.component(name)
    if isinstance(component, RuleBlock):
        return None
    return component


def block_of(source: Source) -> RuleBlock:
    return RuleBlocks(rule=partial(RuleBlock.start, source=source))  # noqa: F821
