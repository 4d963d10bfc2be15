"""The batch as a choice of orders: once each is set to trade or rest, the model is a small LP in prices and values.

An order that is set to trade is admitted: the prices must meet its limit, and its value may be above 0.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.words.run import Run
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import AUDIT, TIGHT, TINY

_NEAR = 0.01
"""An order whose limit is missed by this share counts for a sixteenth of its size, among those likely to trade."""


@dataclass(frozen=True)
class Point:
    """The LP's solution for one choice of orders. `value` has the sign that makes more better."""

    value: float
    admitted: Array
    prices: Array
    values: Array


class Choices:
    """The orders' limits as half-spaces of the prices: order k's is met where `excess[k]·prices ≤ 0`.

    `prices`, `values` and `binaries` are columns of the composed model. Orders are numbered as in `arcs`.
    """

    def __init__(self, run: Run, form: MatrixForm, objective: ObjectiveFunction, engine: Engine) -> None:
        model = run.model
        self.run = run
        self.form = form
        self.objective = objective
        self.engine = engine.apart().rough()
        """For guesses. What they come to is decided by `settle`."""
        self._deciding = engine
        self.book = model.orders.book
        self.layout = model.orders.laid_out.only(run.order_ids, run.priced_names)
        self.has_min_fill = bool(self.book.terms.min_fill)

        blocks = [model.orders[id] for id in run.order_ids]
        self.arcs = [block.arc for block in blocks]
        self.prices = run.columns(model.instruments[name].level for name in run.priced_names)
        self.values = run.columns(block.traded for block in blocks)
        self.binaries = run.columns(block.met for block in blocks)
        self.low = form.lower[self.prices]
        self.high = form.upper[self.prices]

        # Some rules give an order a second binary, for whether it trades at all.
        switched = [k for k, block in enumerate(blocks) if block.component("trades") is not None]
        self._switched = np.array(switched, int)
        self._switches = run.columns(blocks[k].trades for k in switched)

        self._read_limits()
        self._drop_spare_rows()

    def _read_limits(self) -> None:
        self._rank = {name: k for k, name in enumerate(self.layout.names)}
        self.excess = np.zeros((len(self.arcs), len(self._rank)))
        for k, arc in enumerate(self.arcs):
            for name, weight in arc.excess:
                self.excess[k, self._rank[name]] = weight
        self.abs_excess = np.abs(self.excess)

        self._never_met = np.array([arc.least_excess > 0 for arc in self.arcs], bool)
        self._cannot_trade = np.array([not arc.possible for arc in self.arcs], bool)
        can_be_missed = np.array([arc.most_excess >= 0 for arc in self.arcs], bool)
        self.open = ~self._cannot_trade & can_be_missed
        """The orders that the prices can put on either side of their limits."""
        self.movable = np.flatnonzero((self.low < self.high) & self.abs_excess[self.open].any(axis=0))
        """The assets whose prices can move, and matter to some open order."""

    def _drop_spare_rows(self) -> None:
        """Make the LP for `evaluate`, and the model for `only`, without the rows that would only slow them."""
        run = self.run
        form = self.form
        cut_rows = []
        for block in rule_blocks(run.model):
            if block.record.premises is not None:
                cut_rows += [row for row, _ in block.record.rows]

        not_in_lp = list(cut_rows)
        not_in_loose = list(cut_rows)
        self._is_plain = False
        """Whether resting asks nothing but a value of 0, so that an order's choice can follow the prices afterwards."""
        for limits in run.standing(LimitPrice):
            if limits.component("no_trade") is None:
                continue
            not_in_lp += limits.no_trade.values()  # a bound holds a resting order's value instead
            if not self.has_min_fill:
                not_in_lp += limits.limit_unbeaten.values()
            self._resting = run.columns(run.model.choices.resting[id] for id in run.order_ids)
            uses = np.bincount(form.col, minlength=form.column_count)[self._resting]
            if (uses <= 1).all():  # each is only in the row that says an order trades or rests
                not_in_lp += (limits.rows[id] for id in run.order_ids)
                not_in_loose += limits.limit_unbeaten.values()
                self._is_plain = not self.has_min_fill and not run.model.orders.chosen

        self._loose = form
        if self._is_plain:
            self._loose = form.without(run.compiled.rows(not_in_loose))
        rows = form.has_side()
        rows[run.compiled.rows(not_in_lp)] = False
        self._lp = form.part(rows, np.ones(form.column_count, bool)).relaxed()

    def margins(self, prices: Array) -> Array:
        """By what fraction the prices miss each limit."""
        return self.excess @ prices / np.maximum(self.abs_excess @ prices, TINY) * 2

    def admitted(self, prices: Array) -> Array:
        """The orders whose limits these prices meet."""
        return (self.margins(prices) <= TIGHT) & ~self._never_met

    def admitted_in(self, x: Array) -> Array:
        """The orders that a solution of the model admits."""
        return x[self.binaries] > 0.5

    def fixing(self, form: MatrixForm, admitted: Array, which: Array | slice = slice(None)) -> MatrixForm:
        """The model with these choices for `which` orders. One that cannot trade is left to follow the prices."""
        orders = np.arange(len(admitted))[which]
        orders = orders[~self._cannot_trade[orders]]
        columns = self.binaries[orders]
        return form.fixing(columns, np.clip(admitted[orders], form.lower[columns], form.upper[columns]))

    def only(self, orders: Array) -> MatrixForm:
        """The model in which no other orders trade, so that their limits say nothing of the prices. See `completed`."""
        others = np.ones(len(self.values), bool)
        others[orders] = False
        columns = [self.values[others], self._switches[others[self._switched]]]
        if self._is_plain:
            columns.append(self.binaries[others & self.open])
        at_zero = np.concatenate(columns).astype(int)
        return self._loose.bounding(at_zero, self._loose.lower[at_zero], 0)

    def completed(self, x: Array) -> Array | None:
        """A solution of `only` as one of the whole model, if it is one once each order's choice follows the prices."""
        x = x[: self.form.column_count].copy()
        if self._is_plain:
            x[self.binaries[self.open & self.admitted(x[self.prices])]] = 1
            x[self._resting] = 1 - x[self.binaries]
        excess, size = self._loose.excess(x)
        if (excess <= AUDIT * (size + 1)).all():
            return x
        return None

    def largest(self, prices: Array, count: int, movable: bool) -> Array:
        """The orders likely to trade most: those in the money, or with `movable` prices also those near it."""
        margins = self.margins(prices)
        most = np.array([arc.most for arc in self.arcs])
        likely = most / (1 + np.maximum(margins, 0) / _NEAR) ** 4
        likely[self._cannot_trade] = 0
        if not movable:
            likely[margins > TIGHT] = 0

        by_pair = defaultdict(list)
        for k in np.argsort(-likely, kind="stable")[: np.count_nonzero(likely)]:
            by_pair[self.arcs[k].swap.pair].append(k)
        # Each pair takes its turn, or the largest orders could all be on one side.
        in_turns = chain.from_iterable(zip_longest(*by_pair.values()))
        orders = [k for k in in_turns if k is not None]
        return np.array(orders[:count], int)

    def evaluate(self, admitted: Array) -> Point | None:
        """The best point with these choices, where the model's other integers are relaxed."""
        lp = self.fixing(self._lp, admitted)
        lp.upper[self.values[~admitted]] = 0
        try:
            found = self.engine.solve(lp, self.objective)
        except SolverError:  # a candidate that is too ill-conditioned to solve is no loss
            return None
        if found.status != "optimal":
            return None
        return Point(self.objective.sign * found.value, admitted, found.x[self.prices], found.x[self.values])

    def equilibrium(self, prices: Array) -> Array:
        """Prices at which the orders in the money can all be filled, were they worth what they are at `prices`.

        They solve an LP in log prices: minimise Σ value·gain, where each order's gain is at least 0 and at least
        log(rate) − log(price bought) + log(price sold). Its dual sends value round rings, which is the balance.
        """
        rank = self._rank
        bought = []
        sold = []
        rates = []
        values = []
        for arc in self.arcs:
            pair = arc.swap.pair
            if not pair or not arc.possible:
                continue
            buys, sells = pair
            bought.append(rank[buys])
            sold.append(rank[sells])
            rates.append(self.layout.scaled_rate(arc))
            instrument = arc.instrument
            price = prices[rank[instrument]] if instrument else 1
            values.append(min(arc.size * price, arc.most))

        count = len(rates)
        lp = MatrixForm()
        log_prices = lp.add_columns(np.log(self.low), np.log(self.high))
        gains = lp.add_columns(np.zeros(count), np.inf)
        lp.add_rows(
            row=np.tile(np.arange(count), 3),
            col=np.concatenate([log_prices[bought], log_prices[sold], gains]),
            entry=np.repeat([1, -1, 1], count),
            lower=np.log(rates),
            upper=np.inf,
        )
        found = self.engine.apart().solve(lp, ObjectiveFunction.of(lp.column_count, gains, values))
        if found.found:
            return np.exp(found.x[log_prices])
        return prices

    def settle(self, admitted: Array) -> Solution:
        """The composed model with these choices, and with its other integers enforced."""
        return self._deciding.apart().solve(self.fixing(self.form, admitted), self.objective, nodes=200)

    def near(self, prices: Array, count: int) -> MatrixForm:
        """The model with all but the `count` orders nearest to their limits decided as at these prices."""
        distances = np.where(self.open, np.abs(self.margins(prices)), np.inf)
        far = np.argsort(distances, kind="stable")[count:]
        return self.fixing(self.form, self.admitted(prices), far)

    def middle(self) -> Array:
        """The prices in the middle of their ranges, on a log scale."""
        return np.sqrt(self.low * self.high)

    def starts(self) -> list[Array]:
        """Prices to try first, from the likeliest down. Each is the equilibrium at the values of the next."""
        rounds = 3 if self.has_min_fill else 1
        prices = [self.middle()]
        for _ in range(rounds):
            prices.append(self.equilibrium(prices[-1]))
        return prices[::-1]
