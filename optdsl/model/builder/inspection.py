"""A model as a person reads it: by family of rows and columns, as maths, and by its names in an LP file."""

from __future__ import annotations

import difflib
import html
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyomo.core.base.component import ComponentData

from optdsl.backends.lp_files import labels
from optdsl.backends.names import meaning_of, path_of
from optdsl.model.blocks.model import Model, incompleteness
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.builder import latex as maths
from optdsl.model.builder.compilation import compile_model
from optdsl.model.builder.recipe import recipe_of
from optdsl.util.errors import InputError
from optdsl.util.tables import Table, Tabular, cell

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


class Inspection(Tabular):
    def __init__(self, model: Model) -> None:
        self._recipe = recipe_of(model)
        self._compiled, steps = compile_model(model)
        self._steps = steps
        self._blocks = rule_blocks(model)
        self._caveat = incompleteness(model)
        self._columns, self._rows, _ = labels(self._compiled)
        self._families: dict[tuple[str, str, str], list[int]] = defaultdict(list)
        for kind, members in (("column", self._compiled.variables), ("row", self._compiled.constraints)):
            for k, member in enumerate(members):
                self._families[_top(member).parent_component().local_name, path_of(member)[0], kind].append(k)

    def __repr__(self) -> str:
        return f"<Inspection of {self.sections()[0]}>"

    def _meaning(self, kind: str, k: int) -> str:
        return meaning_of((self._compiled.constraints if kind == "row" else self._compiled.variables)[k])

    def table(self) -> Table:
        form = self._compiled.form
        rows = []
        binary = form.integer & (form.lower >= 0) & (form.upper <= 1)
        blocks = list(dict.fromkeys(block for block, _, _ in self._families))
        for (block, family, kind), members in sorted(self._families.items(), key=lambda item: blocks.index(item[0][0])):
            sizes = np.abs(form.entry[np.isin(form.row if kind == "row" else form.col, members)])
            binaries = int(binary[members].sum()) if kind == "column" else 0
            integers = 0
            if kind == "column":
                integers = int(form.integer[members].sum()) - binaries
            counts = (len(members), None) if kind == "row" else (None, len(members))
            spread = f"{sizes.min():.3g} to {sizes.max():.3g}" if len(sizes) else None
            rows.append(
                (block, family, *counts, binaries or None, integers or None, spread, self._meaning(kind, members[0]))
            )
        columns = ("block", "family", "rows", "columns", "binaries", "integers", "coefficients", "meaning")
        return Table("Blocks", columns, rows, len(rows))

    def sections(self) -> Sequence[str | Table]:
        form = self._compiled.form
        mechanism = self._recipe.mechanism
        size = f"{form.row_count} rows, {form.column_count} columns ({form.integer.sum()} integer)"
        stages = ", then ".join(f"{'most' if step.objective.maximise else 'least'} {step.name}" for step in self._steps)
        lines = [f"{mechanism.name}, {mechanism.formulation} formulation: {size}", f"Stages: {stages}"]
        for title, cuts in (("Rules", False), ("Cuts", True)):
            blocks = (block for block in self._blocks if (block.record.premises is not None) == cuts)
            names = [block.local_name + ("" if block.active else " (set aside)") for block in blocks]
            lines += [f"{title}: {', '.join(names)}"] * bool(names)
        return [*lines, *filter(None, [self._caveat]), self.table()]

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<div>$${html.escape(self.latex())}$$</div>"

    def _row_terms(self, i: int) -> list[tuple[float, int]]:
        form = self._compiled.form
        return list(zip(form.entry[form.row == i].tolist(), form.col[form.row == i].tolist()))

    def _lines(self) -> list[maths.Line]:
        lines = list[maths.Line]()
        stated = set[str]()
        for step in self._steps:
            formula = getattr(step.source, "formula", "")
            own = [maths.objective_line(step.objective, self._columns, step.name)]
            lines += maths.formula_lines(formula, step.name) if formula else own
        for block in (block for block in self._blocks if block.active):
            formula = getattr(block.source, "formula", "")
            if formula or block.record.premises is not None:
                stated.add(block.local_name)
            if formula and block.record.premises is None:
                lines += maths.formula_lines(formula, block.local_name)
        for formula, name in ((self._recipe.pricing.formula, self._recipe.pricing.name), (_SIZES, "sizes")):
            lines += maths.formula_lines(formula, name) if formula else ()
        for (top, family, kind), members in self._families.items():
            if kind == "row" and top == "replications":
                lines += maths.formula_lines(_REPLICAS, "replication")
            elif kind == "row" and top not in stated | {"intervals", "orders"} and not top.startswith("_pyomo"):
                name = f"{family}, one of {len(members)}" if members[1:] else family
                lines.append(maths.row_line(self._compiled.form, members[len(members) // 2], self._columns, name))
        return lines

    def latex(self) -> str:
        """Each part's formula with its index sets, for a maths environment. A part that has none shows a row."""
        return maths.aligned(self._lines())

    def paper(self) -> str:
        """The formulas and a table of their symbols, to paste into a LaTeX document that uses amsmath and amssymb."""
        own = {symbol: meaning for part in self._recipe.parts for symbol, meaning in part.symbols.items()}
        return f"\\[\n{self.latex()}\n\\]\n\n{maths.symbol_table(self._lines(), own)}"

    def trace(self, name: str) -> str:
        """What a row or column of the LP file is, and which orders it belongs to."""
        name = name.removesuffix(".low").removesuffix(".high")
        if name in self._columns:
            kind, k, member = "column", (k := self._columns.index(name)), self._compiled.variables[k]
            variables = [member]
        elif name in self._rows:
            kind, k, member = "row", (k := self._rows.index(name)), self._compiled.constraints[k]
            variables = [self._compiled.variables[j] for _, j in self._row_terms(k)]
        elif name.startswith("keep("):
            return f"{name} is a row of a later stage: it keeps the optimum of the stage {name[5:-1]}."
        else:
            close = difflib.get_close_matches(name, self._columns[:5000] + self._rows[:5000], 3)
            raise InputError(
                f"the model has no row or column {name!r}" + (f"; the nearest are {', '.join(close)}" * bool(close))
            )
        top = _top(member)
        owner = f"the rule {top.source.name}" if hasattr(top, "source") else f"the block {top.name}"
        lines = [f"{name} is the {kind} model.{member.name}" + (f", of {owner}." if top is not member else ".")]
        meaning = self._meaning(kind, k)
        if meaning:
            lines.append(f"It means: {meaning}.")
        orders = {o.id: o for o in (getattr(_top(part), "order", None) for part in (member, *variables)) if o}
        lines += [
            f"It holds order {o.id}: {o.side} {cell(o.size)} of {o.what} at {cell(o.limit)}"
            for o in list(orders.values())[:10]
        ]
        return "\n".join(map(cell, lines + [f"... and {len(orders) - 10} more orders"] * (len(orders) > 10)))
