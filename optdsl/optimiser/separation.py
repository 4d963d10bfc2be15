"""Finding the markets in a model that no row links. It is done on the matrix, so it holds under any user's rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, largest_by, smallest_by
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import ROUNDING, WIDE


@dataclass(frozen=True)
class Submarket:
    """One market's share of a program."""

    form: MatrixForm
    rows: Array
    columns: Array
    own: Array
    """A mask of its columns that are in no other market. The rest are fixed."""
    order_ids: list[str]
    priced_names: list[str]

    def objective(self, whole: ObjectiveFunction, width: int) -> ObjectiveFunction:
        """Its share of an objective, without the constant."""
        cost = whole.costs(width)[self.columns] * self.own
        if not whole.square:
            return ObjectiveFunction(cost, whole.maximise)
        i, j, weight = whole.square
        inside = np.isin(i, self.columns[self.own])
        square = (np.searchsorted(self.columns, i[inside]), np.searchsorted(self.columns, j[inside]), weight[inside])
        return ObjectiveFunction(cost, whole.maximise, 0.0, square if inside.any() else None)


def submarkets(run: Run, form: MatrixForm, steps: Sequence[Step], cut_rows: Array) -> list[Submarket]:
    """The separate markets, or none if the program is best solved whole. A cut across several is left out."""
    if form.nonlinear_terms or not _gains_by_it(form, steps):
        return []
    sided = form.has_side()
    linking = sided.copy()
    linking[cut_rows] = False
    linking[_implied_rows(run, form)] = False

    open_ = form.lower < form.upper
    entries = linking[form.row] & open_[form.col]
    links = [(form.row[entries], form.col[entries])]
    for step in steps:
        if step.objective.square:
            links.append(_in_pairs(*step.objective.square[:2]))
    label = _labels(links, open_)
    if label.max(initial=0) == 0:
        return []
    links.append(_in_pairs(*_same_market(run)))
    label = _labels(links, open_)
    if label.max() == 0:
        return []
    return list(_split(run, form, label, sided))


def _gains_by_it(form: MatrixForm, steps: Sequence[Step]) -> bool:
    """An LP is as quick whole, and as exact unless its markets' values lie very far apart."""
    if form.is_discrete or any(step.objective.square for step in steps):
        return True
    for step in steps:
        terms = np.abs(step.objective.costs(form.column_count)) * form.sizes()
        if terms.any() and terms.max() > 100 * WIDE * terms[terms > 0].min():
            return True
    return False


def _implied_rows(run: Run, form: MatrixForm) -> list[int]:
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
        terms = form.entry * np.isin(form.row, rows)
        cancel = np.abs(form.by_column(terms)) <= ROUNDING * form.by_column(np.abs(terms))
        if cancel.all() and not form.row_lower[rows].any() and not form.row_upper[rows].any():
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


def _split(run: Run, form: MatrixForm, label: Array, sided: Array) -> Iterator[Submarket]:
    """What belongs to no market goes with the first. A market also has the fixed columns that its rows use."""
    label = np.maximum(label, 0)
    moving = (form.lower < form.upper)[form.col]
    lowest = smallest_by(form.row[moving], label[form.col[moving]], form.row_count)
    highest = largest_by(form.row[moving], label[form.col[moving]], form.row_count).astype(int)
    row_label = np.where(sided & (lowest >= highest), highest, -1)

    count = int(label.max()) + 1
    model = run.model
    ids = np.array(run.order_ids, object)
    names = np.array(run.priced_names, object)
    prices = run.columns(model.instruments[name].level for name in names)
    shared = (names == model.orders.book.terms.reference) if len(ids) else np.zeros(len(names), bool)
    grouped = zip(
        _grouped(row_label, count),
        _grouped(row_label[form.row], count),
        _grouped(label, count),
        _grouped(label[run.columns(model.orders[id].traded for id in ids)], count),
        _grouped(label[prices], count),
    )
    for k, (rows, entries, own, orders, priced) in enumerate(grouped):
        priced = np.union1d(priced, np.flatnonzero(shared))
        columns = np.unique(np.concatenate([own, form.col[entries], prices[priced]]))
        part = form.but(
            lower=form.lower[columns],
            upper=form.upper[columns],
            integer=form.integer[columns],
            row_lower=form.row_lower[rows],
            row_upper=form.row_upper[rows],
            row=np.searchsorted(rows, form.row[entries]),
            col=np.searchsorted(columns, form.col[entries]),
            entry=form.entry[entries],
            anchor=None,
        )
        yield Submarket(part, rows, columns, label[columns] == k, ids[orders].tolist(), names[priced].tolist())


def _grouped(label: Array, count: int) -> list[Array]:
    """The places that have each label from 0 up, in order."""
    order = np.argsort(label, kind="stable")
    starts = np.searchsorted(label[order], np.arange(count + 1))
    return [order[start:end] for start, end in pairwise(starts)]
