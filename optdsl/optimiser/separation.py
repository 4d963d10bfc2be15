"""Finding the markets in a model that no row links. It is done on the matrix, so it holds under any user's rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, largest_by, smallest_by
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import orders_in
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.run import Run, Step
from optdsl.util.tolerances import ROUNDING, WIDE

_Entries = tuple[Array, Array]
"""The row and the column of each entry. Columns that share a row are in one market."""


@dataclass(frozen=True)
class Submarket:
    """One market's share of a matrix form. `rows` and `columns` are its places in the whole."""

    form: MatrixForm
    rows: Array
    columns: Array
    exclusive: Array
    """A mask of its columns that are in no other market. The rest are fixed."""
    order_ids: list[str]
    priced_names: list[str]

    def objective(self, whole: ObjectiveFunction, column_count: int) -> ObjectiveFunction:
        """Its share of an objective on so many columns, without the constant."""
        cost = whole.costs(column_count)[self.columns] * self.exclusive
        if not whole.square:
            return ObjectiveFunction(cost, whole.maximise)
        i, j, weight = whole.square
        inside = np.isin(i, self.columns[self.exclusive])
        if not inside.any():
            return ObjectiveFunction(cost, whole.maximise)
        square = (np.searchsorted(self.columns, i[inside]), np.searchsorted(self.columns, j[inside]), weight[inside])
        return ObjectiveFunction(cost, whole.maximise, square=square)


def submarkets(run: Run, form: MatrixForm, steps: Sequence[Step], cut_rows: Array) -> list[Submarket]:
    """The separate markets, or none if the form is best solved whole. A cut across several is left out."""
    if form.nonlinear_terms or not _gains_by_it(form, steps):
        return []
    has_side = form.has_side()
    is_linking = has_side.copy()
    is_linking[cut_rows] = False
    is_linking[_implied_rows(run, form)] = False

    can_move = form.lower < form.upper
    entries = is_linking[form.row] & can_move[form.col]
    links = [(form.row[entries], form.col[entries])]
    for step in steps:
        if step.objective.square:
            i, j, _ = step.objective.square
            links.append(_as_entries(i, j))
    if _labels(links, can_move).max(initial=0) == 0:  # the usual case, which is quick to see
        return []

    links.append(_taken_together(run))
    label = _labels(links, can_move)
    if label.max() == 0:
        return []
    return list(_split(run, form, label, has_side))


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
    orders = orders_in(run.model)
    if orders is None or not orders.by_value:
        return []
    reference = orders.book.terms.reference
    implied = []
    for block in rule_blocks(run.model):
        if block.component("rows") is None or reference not in block.rows:
            continue
        if _add_up_to_nothing(form, run.compiled.rows(block.rows.values())):
            implied += run.compiled.rows([block.rows[reference]]).tolist()
    return implied


def _add_up_to_nothing(form: MatrixForm, rows: Array) -> bool:
    """Whether the sum of these rows is 0 = 0, so that any one follows from the rest."""
    entries = form.entry * np.isin(form.row, rows)
    cancels = np.abs(form.by_column(entries)) <= ROUNDING * form.by_column(np.abs(entries))
    return bool(cancels.all() and not form.row_lower[rows].any() and not form.row_upper[rows].any())


def _taken_together(run: Run) -> _Entries:
    """The columns that searches take together, even where no row does: an order, its prices and its binaries."""
    pairs: list[tuple[VarData, VarData]] = []
    if run.order_ids:
        model = run.model
        prices = {name: model.instruments[name].level for name in run.priced_names}
        prices.pop(model.orders.book.terms.reference or "", None)
        pairs += _pairs_by_order(model, prices)
        pairs += _pairs_by_group(model, prices)
    firsts = run.columns(first for first, _ in pairs)
    seconds = run.columns(second for _, second in pairs)
    return _as_entries(firsts, seconds)


def _pairs_by_order(model: Model, prices: Mapping[str, VarData]) -> Iterator[tuple[VarData, VarData]]:
    choices = shared_component(model, "choices")
    for id, block in model.orders.items():
        for name in block.order.instruments:
            if name in prices:
                yield block.traded, prices[name]
        if choices is not None:
            yield block.traded, choices.trading[id]
            yield block.traded, choices.resting[id]


def _pairs_by_group(model: Model, prices: Mapping[str, VarData]) -> Iterator[tuple[VarData, VarData]]:
    intervals = shared_component(model, "intervals")
    if intervals is None:
        return
    for group in intervals.groups:
        lead = intervals.in_money[group.intervals[0].key]
        for name, _ in group.weights:
            if name in prices:
                yield lead, prices[name]
        for interval in group.intervals:
            yield lead, intervals.in_money[interval.key]
            for member in interval.members:
                yield lead, model.orders[member.order.id].traded


def _as_entries(first: Array, second: Array) -> _Entries:
    """Pairs of columns, as the entries of a row for each."""
    rows = np.arange(len(first))
    return np.append(rows, rows), np.append(first, second)


def _labels(links: list[_Entries], can_move: Array) -> Array:
    """Each column's market, from 0. It is −1 for a column that nothing links, or only to fixed ones."""
    rows = []
    row_count = 0
    for row, _ in links:
        rows.append(row + row_count)
        row_count += int(row.max(initial=-1)) + 1
    columns = np.concatenate([column for _, column in links])
    _, component = label_components(np.concatenate(rows), columns, row_count, len(can_move))
    markets = np.unique(component[columns[can_move[columns]]])
    return np.where(np.isin(component, markets), np.searchsorted(markets, component), -1)


def _split(run: Run, form: MatrixForm, label: Array, has_side: Array) -> Iterator[Submarket]:
    """What belongs to no market goes with the first. A market also has the fixed columns that its rows use."""
    label = np.maximum(label, 0)
    count = int(label.max()) + 1
    row_label = _row_labels(form, label, has_side)

    model = run.model
    ids = np.array(run.order_ids, object)
    names = np.array(run.priced_names, object)
    order_columns = run.columns(model.orders[id].traded for id in ids)
    price_columns = run.columns(model.instruments[name].level for name in names)
    reference = np.zeros(0, int)  # its price is in every market
    if len(ids):
        reference = np.flatnonzero(names == model.orders.book.terms.reference)

    rows_of = _grouped(row_label, count)
    entries_of = _grouped(row_label[form.row], count)
    columns_of = _grouped(label, count)
    orders_of = _grouped(label[order_columns], count)
    prices_of = _grouped(label[price_columns], count)
    for market in range(count):
        rows = rows_of[market]
        entries = entries_of[market]
        priced = np.union1d(prices_of[market], reference)
        columns = np.unique(np.concatenate([columns_of[market], form.col[entries], price_columns[priced]]))
        yield Submarket(
            _part_of(form, rows, columns, entries),
            rows,
            columns,
            exclusive=label[columns] == market,
            order_ids=ids[orders_of[market]].tolist(),
            priced_names=names[priced].tolist(),
        )


def _row_labels(form: MatrixForm, label: Array, has_side: Array) -> Array:
    """Each row's market. It is −1 for one that is free, or whose columns that can move are in several."""
    moves = (form.lower < form.upper)[form.col]
    rows = form.row[moves]
    markets = label[form.col[moves]]
    lowest = smallest_by(rows, markets, form.row_count)
    highest = largest_by(rows, markets, form.row_count).astype(int)
    return np.where(has_side & (lowest >= highest), highest, -1)


def _part_of(form: MatrixForm, rows: Array, columns: Array, entries: Array) -> MatrixForm:
    """Unlike `MatrixForm.part`, this takes places and not masks, so a day of markets costs no more than the whole."""
    return form.but(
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


def _grouped(label: Array, count: int) -> list[Array]:
    """The places that have each label from 0 up, in order."""
    order = np.argsort(label, kind="stable")
    starts = np.searchsorted(label[order], np.arange(count + 1))
    return [order[start:end] for start, end in pairwise(starts)]
