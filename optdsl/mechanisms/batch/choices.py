"""The batch as a choice of orders: once each is set to trade or rest, the model is a small LP in prices and values."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.words.run import Run
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import AUDIT, TIGHT, TINY

_NEAR = 0.01


@dataclass(frozen=True)
class Point:
    value: float
    admitted: Array
    prices: Array
    values: Array


class Choices:
    """The orders' limits as half-spaces of the prices."""

    def __init__(self, run: Run, form: MatrixForm, objective: ObjectiveFunction, engine: Engine) -> None:
        model = run.model
        self.run = run
        self.form = form
        self.objective = objective
        self.layout = model.orders.laid_out.only(run.order_ids, run.priced_names)
        rank = {name: k for k, name in enumerate(run.priced_names)}
        orders = [model.orders[id] for id in run.order_ids]
        self.prices = run.columns(model.instruments[name].level for name in rank)
        self.values = run.columns(own.traded for own in orders)
        self.binaries = run.columns(own.met for own in orders)
        self.excess = np.zeros((len(orders), len(rank)))
        for o, own in enumerate(orders):
            for name, weight in own.arc.excess:
                self.excess[o, rank[name]] = weight
        self.size = np.abs(self.excess)
        self.low = form.lower[self.prices]
        self.high = form.upper[self.prices]
        self.strict = bool(model.orders.book.terms.min_fill)
        self.never = np.array([own.arc.least_excess > 0 for own in orders], bool)
        self.idle = np.array([not own.arc.possible for own in orders], bool)
        self.open = np.array([own.arc.possible and own.arc.most_excess >= 0 for own in orders], bool)
        self.arcs = [own.arc for own in orders]
        self.movable = np.flatnonzero((self.low < self.high) & self.size[self.open].any(axis=0))
        # Rows that only shorten a proof would slow the LP, and a resting order's value is held by its bound.
        cuts = (block for block in rule_blocks(model) if block.record.premises is not None)
        spare = [row for block in cuts for row, _ in block.record.rows]
        unbinding = list(spare)
        self.plain = False
        for limits in run.standing(LimitPrice):
            if limits.component("no_trade") is not None:
                spare += [*limits.no_trade.values(), *(() if self.strict else limits.limit_unbeaten.values())]
                self.resting = run.columns(model.choices.resting[id] for id in run.order_ids)
                if (np.bincount(form.col, minlength=form.column_count)[self.resting] <= 1).all():
                    spare += (limits.rows[id] for id in run.order_ids)
                    self.plain = not self.strict and not model.orders.chosen
                    unbinding += limits.limit_unbeaten.values()
        self._loose = form.without(run.compiled.rows(unbinding)) if self.plain else form
        switched = [o for o, own in enumerate(orders) if own.component("trades") is not None]
        self._switched = np.array(switched, int)
        self._switches = run.columns(orders[o].trades for o in switched)
        rows = np.isfinite(form.row_lower) | np.isfinite(form.row_upper)
        rows[run.compiled.rows(spare)] = False
        self.lp = form.part(rows, np.ones(form.column_count, bool)).relaxed()
        self.engine = engine.apart().rough()
        """For guesses. What they come to is decided by `settle`."""
        self._deciding = engine

    def margins(self, prices: Array) -> Array:
        """By what fraction the prices miss each limit."""
        return self.excess @ prices / np.maximum(self.size @ prices, TINY) * 2

    def admitted(self, prices: Array) -> Array:
        return (self.margins(prices) <= TIGHT) & ~self.never

    def fixing(self, form: MatrixForm, admitted: Array, which: Array | slice = slice(None)) -> MatrixForm:
        """The program with these choices. An order that cannot trade is left to follow the prices."""
        which = np.arange(len(admitted))[which]
        columns = self.binaries[which := which[~self.idle[which]]]
        return form.fixing(columns, np.clip(admitted[which], form.lower[columns], form.upper[columns]))

    def only(self, orders: Array) -> MatrixForm:
        """The model in which no other orders trade, so that their limits say nothing of the prices. See `completed`."""
        out = np.ones(len(self.values), bool)
        out[orders] = False
        columns = [self.values[out], self._switches[out[self._switched]], self.binaries[out & self.open & self.plain]]
        idle = np.concatenate(columns).astype(int)
        return self._loose.bounding(idle, self._loose.lower[idle], 0)

    def completed(self, x: Array) -> Array | None:
        """A solution of `only` as one of the whole model, if it is one once each order's choice follows the prices."""
        x = x[: self.form.column_count].copy()
        if self.plain:
            x[self.binaries[self.open & self.admitted(x[self.prices])]] = 1
            x[self.resting] = 1 - x[self.binaries]
        excess, size = self._loose.excess(x)
        if (excess <= AUDIT * (size + 1)).all():
            return x
        return None

    def largest(self, prices: Array, count: int, movable: bool) -> Array:
        """The orders likely to trade most: those in the money, or with `movable` prices also those near it."""
        margins = self.margins(prices)
        most = np.array([arc.most for arc in self.arcs])
        weights = most / (1 + np.maximum(margins, 0) / _NEAR) ** 4 * ~self.idle * (movable | (margins <= TIGHT))
        pairs = defaultdict(list)
        for o in np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]:
            pairs[self.arcs[o].swap.pair].append(o)
        # Each pair takes its turn, or the largest orders could all be on one side.
        return np.array([o for turn in zip_longest(*pairs.values()) for o in turn if o is not None][:count], int)

    def evaluate(self, admitted: Array) -> Point | None:
        lp = self.fixing(self.lp, admitted)
        lp.upper[self.values[~admitted]] = 0
        try:
            found = self.engine.solve(lp, self.objective)
        except SolverError:  # a candidate that is too ill-conditioned to solve is no loss
            return None
        if found.status != "optimal":
            return None
        return Point(self.objective.sign * found.value, admitted, found.x[self.prices], found.x[self.values])

    def equilibrium(self, prices: Array) -> Array:
        """Prices at which the orders in the money can all be filled, were they worth what they are at `prices`."""
        layout = self.layout
        rank = {name: k for k, name in enumerate(self.layout.names)}
        arcs = [arc for arc in self.arcs if arc.swap.pair and arc.possible]
        lp = MatrixForm()
        lp.add_columns(np.log(self.low), np.log(self.high))
        gains = lp.add_columns(np.zeros(len(arcs)), np.inf)
        each = np.arange(len(arcs))
        bought, sold = (np.array([rank[arc.swap.pair[side]] for arc in arcs], int) for side in (0, 1))
        rates = np.log([layout.scaled_rate(arc) for arc in arcs])
        lp.add_rows(
            np.tile(each, 3), np.concatenate([bought, sold, gains]), np.repeat([1, -1, 1], len(arcs)), rates, np.inf
        )
        sizes = [min(arc.size * (prices[rank[arc.instrument]] if arc.instrument else 1), arc.most) for arc in arcs]
        found = self.engine.apart().solve(lp, ObjectiveFunction.of(lp.column_count, gains, sizes))
        if found.found:
            return np.exp(found.x[: len(prices)])
        return prices

    def settle(self, admitted: Array, nodes: int | None = 200) -> Solution:
        """The composed model with these choices, and with its other integers enforced."""
        return self._deciding.apart().solve(self.fixing(self.form, admitted), self.objective, nodes=nodes)

    def near(self, prices: Array, count: int) -> MatrixForm:
        """The model with all but the `count` orders nearest to their limits decided as at these prices."""
        far = np.argsort(np.where(self.open, np.abs(self.margins(prices)), np.inf), kind="stable")[count:]
        return self.fixing(self.form, self.admitted(prices), far)

    def starts(self) -> list[Array]:
        prices = [np.sqrt(self.low * self.high)]
        for _ in range(3 if self.strict else 1):
            prices.append(self.equilibrium(prices[-1]))
        return prices[::-1]
