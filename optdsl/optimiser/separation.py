"""Finding the markets in a model that no row links. It is done on the matrix, so it holds under any user's rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.components import label_components
from optdsl.backends.program import Array, Goal, Program, largest_by, smallest_by
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import ROUNDING, WIDE


@dataclass(frozen=True)
class Submarket:
    """One market's share of a program."""

    program: Program
    rows: Array
    columns: Array
    own: Array
    """A mask of its columns that are in no other market. The rest are fixed."""
    order_ids: list[str]
    priced_names: list[str]

    def goal(self, whole: Goal, width: int) -> Goal:
        """Its share of an objective, without the constant."""
        cost = whole.costs(width)[self.columns] * self.own
        if not whole.square:
            return Goal(cost, whole.maximise)
        i, j, weight = whole.square
        inside = np.isin(i, self.columns[self.own])
        square = (np.searchsorted(self.columns, i[inside]), np.searchsorted(self.columns, j[inside]), weight[inside])
        return Goal(cost, whole.maximise, 0.0, square if inside.any() else None)


def submarkets(run: Run, program: Program, steps: Sequence[Step], cut_rows: Array) -> list[Submarket]:
    """The separate markets, or none if the program is best solved whole. A cut across several is left out."""
    if program.curves or not _gains_by_it(program, steps):
        return []
    sided = program.has_side()
    linking = sided.copy()
    linking[cut_rows] = False
    linking[_implied_rows(run, program)] = False

    open_ = program.lower < program.upper
    entries = linking[program.row] & open_[program.col]
    links = [(program.row[entries], program.col[entries])]
    for step in steps:
        if step.goal.square:
            links.append(_in_pairs(*step.goal.square[:2]))
    label = _labels(links, open_)
    if label.max(initial=0) == 0:
        return []
    links.append(_in_pairs(*_same_market(run)))
    label = _labels(links, open_)
    if label.max() == 0:
        return []
    return list(_split(run, program, label, sided))


def _gains_by_it(program: Program, steps: Sequence[Step]) -> bool:
    """An LP is as quick whole, and as exact unless its markets' values lie very far apart."""
    if program.is_discrete or any(step.goal.square for step in steps):
        return True
    for step in steps:
        terms = np.abs(step.goal.costs(program.width)) * program.sizes()
        if terms.any() and terms.max() > 100 * WIDE * terms[terms > 0].min():
            return True
    return False


def _implied_rows(run: Run, program: Program) -> list[int]:
    """In a batch the reference asset balances if all the others do. Its row would tie every pair to every other."""
    orders = run.model.component("orders")
    if not getattr(orders, "by_value", False):
        return []
    implied = []
    for block in rule_blocks(run.model):
        reference = orders.book.terms.reference
        if block.component("rows") is None or reference not in block.rows:
            continue
        rows = run.compiled.rows(block.rows.values())
        terms = program.entry * np.isin(program.row, rows)
        cancel = np.abs(program.by_column(terms)) <= ROUNDING * program.by_column(np.abs(terms))
        if cancel.all() and not program.row_lower[rows].any() and not program.row_upper[rows].any():
            implied += run.compiled.rows([block.rows[reference]]).tolist()
    return implied


def _same_market(run: Run) -> tuple[Array, Array]:
    """Pairs of columns that searches take together, even where no row does: an order, its prices and its binaries."""
    model = run.model
    pairs: list[tuple[VarData, VarData]] = []
    if not run.order_ids:
        return run.columns([]), run.columns([])
    prices = {name: model.instruments[name].level for name in run.priced_names}
    prices.pop(model.orders.book.terms.reference or "", None)
    choices = shared_component(model, "choices")
    for id, block in model.orders.items():
        for name in block.order.instruments:
            if name in prices:
                pairs.append((block.traded, prices[name]))
        if choices is not None:
            pairs.append((block.traded, choices.trading[id]))
            pairs.append((block.traded, choices.resting[id]))
    intervals = shared_component(model, "intervals")
    if intervals is not None:
        for group in intervals.groups:
            lead = intervals.in_money[group.intervals[0].key]
            pairs += [(lead, prices[name]) for name, _ in group.weights if name in prices]
            for interval in group.intervals:
                pairs.append((lead, intervals.in_money[interval.key]))
                pairs += [(lead, model.orders[member.order.id].traded) for member in interval.members]
    return run.columns(first for first, _ in pairs), run.columns(second for _, second in pairs)


def _in_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Pairs of columns, as the entries of a row for each."""
    rows = np.arange(len(first))
    return np.append(rows, rows), np.append(first, second)


def _labels(links: list[tuple[Array, Array]], open_: Array) -> Array:
    """Each column's market, from 0. It is −1 for a column that nothing links, or only to fixed ones."""
    rows = []
    row_count = 0
    for row, _ in links:
        rows.append(row + row_count)
        row_count += int(row.max(initial=-1)) + 1
    columns = np.concatenate([column for _, column in links])
    _, component = label_components(np.concatenate(rows), columns, row_count, len(open_))
    real = np.unique(component[columns[open_[columns]]])
    return np.where(np.isin(component, real), np.searchsorted(real, component), -1)


def _split(run: Run, program: Program, label: Array, sided: Array) -> Iterator[Submarket]:
    """What belongs to no market goes with the first. A market also has the fixed columns that its rows use."""
    label = np.maximum(label, 0)
    moving = (program.lower < program.upper)[program.col]
    lowest = smallest_by(program.row[moving], label[program.col[moving]], program.height)
    highest = largest_by(program.row[moving], label[program.col[moving]], program.height).astype(int)
    row_label = np.where(sided & (lowest >= highest), highest, -1)

    count = int(label.max()) + 1
    model = run.model
    ids = np.array(run.order_ids, object)
    names = np.array(run.priced_names, object)
    prices = run.columns(model.instruments[name].level for name in names)
    shared = (names == model.orders.book.terms.reference) if len(ids) else np.zeros(len(names), bool)
    grouped = zip(
        _grouped(row_label, count),
        _grouped(row_label[program.row], count),
        _grouped(label, count),
        _grouped(label[run.columns(model.orders[id].traded for id in ids)], count),
        _grouped(label[prices], count),
    )
    for k, (rows, entries, own, orders, priced) in enumerate(grouped):
        priced = np.union1d(priced, np.flatnonzero(shared))
        columns = np.unique(np.concatenate([own, program.col[entries], prices[priced]]))
        part = program.but(
            lower=program.lower[columns],
            upper=program.upper[columns],
            integer=program.integer[columns],
            row_lower=program.row_lower[rows],
            row_upper=program.row_upper[rows],
            row=np.searchsorted(rows, program.row[entries]),
            col=np.searchsorted(columns, program.col[entries]),
            entry=program.entry[entries],
            anchor=None,
        )
        yield Submarket(part, rows, columns, label[columns] == k, ids[orders].tolist(), names[priced].tolist())


def _grouped(label: Array, count: int) -> list[Array]:
    """The places that have each label from 0 up, in order."""
    order = np.argsort(label, kind="stable")
    starts = np.searchsorted(label[order], np.arange(count + 1))
    return [order[start:end] for start, end in pairwise(starts)]
