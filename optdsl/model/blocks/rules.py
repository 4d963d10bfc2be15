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
    variables: list[Seen] = field(default_factory=list)
    integers: list[VarData] = field(default_factory=list)
    own: set[str] = field(default_factory=set)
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
        self.source = source
        self.record = Record()
        self._write()

    def _write(self) -> None:
        record = self.record
        with noting(record.reading), noting_reads(record.terms):
            self.source._write(self, self.parent_block())
        record.own = set(self.component_map())
        self.adopt(self._rows())
        own = list(self.component_data_objects(pyo.Var))
        record.variables = [(variable, *range_of(variable)) for variable in own]
        record.integers += [variable for variable in own if variable.is_integer()]

    def _rows(self) -> list[ConstraintData]:
        return list(self.component_data_objects(pyo.Constraint, active=True))

    def adopt(self, rows: Iterable[ConstraintData]) -> None:
        """Count these rows as the source's own."""
        self.record.rows += [(row, row.expr) for row in rows]

    def family(self, name: str, meaning: str) -> pyo.Constraint:
        """An indexed constraint of this name, beside `rows`. LP files and `inspect` give its meaning."""
        if self.component(name) is None:
            self.add_component(name, pyo.Constraint(pyo.Any, doc=meaning))
        return self.component(name)

    def when(self, on: Expression, then: Relation | Sequence[Relation], name: Hashable = None) -> None:
        """Make a relation, or a list of them, hold whenever the binary `on` is 1. For "is 0", pass `1 - binary`.

        Each big-M comes from the bounds, and is found again if they are widened.
        """
        with noting(self.record.reading):
            self._when(on, then, name)

    def _when(self, on: Expression, then: Relation | Sequence[Relation], name: Hashable) -> None:
        what = f"{self.name}: `when`" + ("" if name is None else f" for {name!r}")
        plain = isinstance(on, RelationalExpression | bool) or not hasattr(on, "is_expression_type")
        if plain or not all(v.is_integer() for v in identify_variables(on)) or not set(span(on, what)) <= {0, 1}:
            raise InputError(f"{what} takes a binary, such as an order's `trades`, and then a relation")
        rows = self.family("rows", "a row holds when its binary is 1")
        index = name if isinstance(name, tuple) else (len(rows) if name is None else name,)
        several = isinstance(then, list) or (isinstance(then, tuple) and all(map(_is_relation, then)))
        for relation in then if several and isinstance(then, list | tuple) else [then]:
            sides = [] if relation is True else [("", on <= 0)]
            if not isinstance(relation, bool):  # a comparison of two numbers is already decided
                try:
                    (row := pyo.Constraint(expr=relation)).construct()
                except ValueError:
                    raise InputError(f"{what} takes a relation with <=, >= or ==, not {relation!s:.60}") from None
                sides = list(conditional(on, row, what))
            for end, side in sides:
                key = (*index, end) if len(sides) > 1 else index
                rows[key if key not in rows else (*key, len(rows))] = side

    @property
    def stands(self) -> bool:
        """Whether all that the source wrote still binds. Rows that were added since do not matter."""
        record = self.record
        if not self.active or self.parent_block() is None or widened(record.variables) is not None:
            return False
        kept = all(row.active and row.expr is was and _is_in(row) for row, was in record.rows)
        return kept and all(variable.is_integer() for variable in record.integers)

    def excuse(self, rows: pyo.Constraint, aside: bool) -> None:
        """Let the source set some of its own rows aside, which is no edit."""
        if aside and len(rows):
            gone = set(map(id, rows.values()))
            self.record.rows = [(row, was) for row, was in self.record.rows if id(row) not in gone]
            rows.clear()

    def added_rows(self) -> list[ConstraintData]:
        own = {id(row) for row, _ in self.record.rows}
        return [row for row in self._rows() if id(row) not in own]

    def rewrite(self, cause: str) -> None:
        """Have the source write its rows again, from the bounds as they are now."""
        record = self.record
        same = all(range_of(variable) == (low, high) for variable, low, high in record.variables)
        if not (self.stands and same) or self.added_rows() or set(self.component_map()) != record.own:
            raise InputError(
                f"{cause}, so the rows of {self.name} must be written again, and that would undo your edits to them. "
                "Declare the bounds in the book instead"
            )
        for name in record.own:
            self.del_component(name)
        self.record = Record(premises=record.premises)
        self._write()


def _is_relation(value: object) -> bool:
    return isinstance(value, RelationalExpression | bool | tuple)


def _is_in(row: ConstraintData) -> bool:
    return (family := row.parent_component()) is not None and family.parent_block() is not None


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
