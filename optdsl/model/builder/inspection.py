"""A model as a person reads it: by family of rows and columns, as maths, and by its names in an LP file."""

from __future__ import annotations

import difflib
import html
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pyomo.core.base.component import ComponentData

from optdsl.backends.lp_files import labels
from optdsl.backends.names import meaning_of, path_of
from optdsl.model.blocks.model import Model, incompleteness
from optdsl.model.blocks.orders import OrderBlock
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.builder import latex as maths
from optdsl.model.builder.compilation import compile_model
from optdsl.model.builder.recipe import recipe_of
from optdsl.model.words.part import Part
from optdsl.model.words.run import Step
from optdsl.util.errors import InputError
from optdsl.util.tables import Table, Tabular, cell

_Kind = Literal["column", "row"]
_KINDS: tuple[_Kind, ...] = ("column", "row")
_SHOWN_ORDERS = 10
_MOST_SEARCHED = 5000
"""Of the rows, and of the columns, for a name like one that was misspelt."""
_SIZES = r"0 \le x_o \le q_o\, u_a & \forall o \in O"
_REPLICAS = r"p_j = c_j + \sum_{a \in A} w_{ja}\, p_a & \forall j \text{ with cash } c_j \text{ and legs } w_j"


def inspect(model: Model) -> Inspection:
    """What a model is made of.

    Args:
        model: A model from `build`, or one that you composed.

    Returns:
        An inspection. Print it, or ask it for `latex()` or to `trace(name)`.

    Raises:
        InputError: The model has an edit that cannot hold.
    """
    return Inspection(model)


def _top(member: ComponentData) -> ComponentData:
    """The model's own block, or component, that holds this."""
    while member.parent_block().parent_block() is not None:
        member = member.parent_block()
    return member


class _Family(NamedTuple):
    block: str
    name: str
    kind: _Kind


class Inspection(Tabular):
    """What a model is made of. Printed, it is a table with a line for each family of rows or columns."""

    def __init__(self, model: Model) -> None:
        self._recipe = recipe_of(model)
        self._compiled, self._steps = compile_model(model)
        self._blocks = rule_blocks(model)
        self._caveat = incompleteness(model)
        self._columns, self._rows, _ = labels(self._compiled)
        self._families: dict[_Family, list[int]] = defaultdict(list)
        for kind in _KINDS:
            for place, member in enumerate(self._members(kind)):
                block = _top(member).parent_component().local_name
                name, *_ = path_of(member)
                self._families[_Family(block, name, kind)].append(place)

    def __repr__(self) -> str:
        return f"<Inspection of {self.sections()[0]}>"

    def _members(self, kind: _Kind) -> Sequence[ComponentData]:
        if kind == "row":
            return self._compiled.constraints
        return self._compiled.variables

    def table(self) -> Table:
        """A line for each family of rows or columns, block by block."""
        blocks = list(dict.fromkeys(family.block for family in self._families))
        families = sorted(self._families, key=lambda family: blocks.index(family.block))
        rows = [self._table_row(family) for family in families]
        columns = ("block", "family", "rows", "columns", "binaries", "integers", "coefficients", "meaning")
        return Table("Blocks", columns, rows, len(rows))

    def _table_row(self, family: _Family) -> tuple[object, ...]:
        form = self._compiled.form
        places = self._families[family]
        counts: tuple[int | None, ...]
        if family.kind == "row":
            entries = form.entry[np.isin(form.row, places)]
            counts = (len(places), None, None, None)
        else:
            entries = form.entry[np.isin(form.col, places)]
            is_binary = form.integer & (form.lower >= 0) & (form.upper <= 1)
            binaries = int(is_binary[places].sum())
            integers = int(form.integer[places].sum()) - binaries
            counts = (None, len(places), binaries or None, integers or None)

        spread = None
        if len(entries):
            spread = f"{np.abs(entries).min():.3g} to {np.abs(entries).max():.3g}"
        meaning = meaning_of(self._members(family.kind)[places[0]])
        return (family.block, family.name, *counts, spread, meaning)

    def sections(self) -> Sequence[str | Table]:
        form = self._compiled.form
        mechanism = self._recipe.mechanism
        size = f"{form.row_count} rows, {form.column_count} columns ({form.integer.sum()} integer)"
        stages = ", then ".join(map(_aim_of, self._steps))
        lines = [f"{mechanism.name}, {mechanism.formulation} formulation: {size}", f"Stages: {stages}"]
        for title, is_cut in (("Rules", False), ("Cuts", True)):
            names = [_name_and_state(block) for block in self._blocks if block.is_cut == is_cut]
            if names:
                lines.append(f"{title}: {', '.join(names)}")
        if self._caveat:
            lines.append(self._caveat)
        return [*lines, self.table()]

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<div>$${html.escape(self.latex())}$$</div>"

    def latex(self) -> str:
        """Each part's formula with its index sets, for a maths environment. A part that has none shows a row."""
        return maths.aligned(self._lines())

    def paper(self) -> str:
        """The formulas and a table of their symbols, to paste into a LaTeX document that uses amsmath and amssymb."""
        symbols: dict[str, str] = {}
        for part in self._recipe.parts:
            symbols.update(part.symbols)
        return f"\\[\n{self.latex()}\n\\]\n\n{maths.symbol_table(self._lines(), symbols)}"

    def _lines(self) -> list[maths.Line]:
        lines = list(self._objective_lines())
        spoken_for = {"intervals", "orders"}
        for block in self._blocks:
            formula = _formula_of(block.source)
            if block.active and (formula or block.is_cut):
                spoken_for.add(block.local_name)
            if block.active and not block.is_cut:
                lines += maths.formula_lines(formula, block.local_name)
        pricing = self._recipe.pricing
        lines += maths.formula_lines(pricing.formula, pricing.name)
        lines += maths.formula_lines(_SIZES, "sizes")
        lines += self._sample_rows(spoken_for)
        return lines

    def _objective_lines(self) -> Iterator[maths.Line]:
        for step in self._steps:
            formula = _formula_of(step.source)
            if formula:
                yield from maths.formula_lines(formula, step.name)
            else:
                yield maths.objective_line(step.objective, self._columns, step.name)

    def _sample_rows(self, spoken_for: set[str]) -> Iterator[maths.Line]:
        """The middle row of each family, in the blocks for which no formula speaks."""
        for family, rows in self._families.items():
            if family.kind != "row":
                continue
            if family.block == "replications":
                yield from maths.formula_lines(_REPLICAS, "replication")
            elif family.block not in spoken_for and not family.block.startswith("_pyomo"):
                name = family.name
                if len(rows) > 1:
                    name += f", one of {len(rows)}"
                yield maths.row_line(self._compiled.form, rows[len(rows) // 2], self._columns, name)

    def trace(self, name: str) -> str:
        """What a row or column of the LP file is, and which orders it belongs to.

        Args:
            name: Its name in the LP file, such as "balance(X)".

        Raises:
            InputError: The model has no such row or column.
        """
        name = name.removesuffix(".low").removesuffix(".high")
        compiled = self._compiled
        if name in self._columns:
            return _traced(name, "column", compiled.variables[self._columns.index(name)], [])
        if name in self._rows:
            row = self._rows.index(name)
            variables = [compiled.variables[column] for column in compiled.form.col[compiled.form.row == row]]
            return _traced(name, "row", compiled.constraints[row], variables)
        if name.startswith("keep("):
            stage = name.removeprefix("keep(")[:-1]
            return f"{name} is a row of a later stage: it keeps the optimum of the stage {stage}."

        problem = f"the model has no row or column {name!r}"
        close = difflib.get_close_matches(name, self._columns[:_MOST_SEARCHED] + self._rows[:_MOST_SEARCHED], 3)
        if close:
            problem += f"; the nearest are {', '.join(close)}"
        raise InputError(problem)


def _aim_of(step: Step) -> str:
    if step.objective.maximise:
        return f"most {step.name}"
    return f"least {step.name}"


def _name_and_state(block: RuleBlock) -> str:
    if block.active:
        return block.local_name
    return f"{block.local_name} (set aside)"


def _formula_of(source: object) -> str:
    if isinstance(source, Part):
        return source.formula
    return ""


def _traced(name: str, kind: _Kind, member: ComponentData, variables: Sequence[ComponentData]) -> str:
    top = _top(member)
    line = f"{name} is the {kind} model.{member.name}"
    if isinstance(top, RuleBlock):
        line += f", of the rule {top.source.name}"
    elif top is not member:
        line += f", of the block {top.name}"
    lines = [f"{line}."]
    meaning = meaning_of(member)
    if meaning:
        lines.append(f"It means: {meaning}.")

    tops = map(_top, (member, *variables))
    orders = {block.order.id: block.order for block in tops if isinstance(block, OrderBlock)}
    for order in list(orders.values())[:_SHOWN_ORDERS]:
        lines.append(
            f"It holds order {order.id}: {order.side} {cell(order.size)} of {order.what} at {cell(order.limit)}"
        )
    if len(orders) > _SHOWN_ORDERS:
        lines.append(f"... and {len(orders) - _SHOWN_ORDERS} more orders")
    return "\n".join(map(cell, lines))
