"""The auction as a search over prices: a box of prices decides most intervals, and leaves a small model."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.model.blocks.intervals import paid
from optdsl.model.words.run import Run, atoms_in, groups_in
from optdsl.util.tolerances import NOISE

FIRST_BOX = 24
"""How many intervals the first box leaves open. So few are also solved outright."""


class PriceSpace:
    """The intervals as half-spaces of the atoms' prices."""

    def __init__(self, run: Run) -> None:
        model = run.model
        self.run = run
        shared = model.intervals
        rank = {atom: k for k, atom in enumerate(atoms_in(run))}
        self.prices = run.columns(model.instruments[atom].price for atom in rank)
        groups = [(group, i) for group in groups_in(run) if group.weights for i in group.intervals]
        self.binaries = run.columns(model.intervals.in_money[interval.key] for _, interval in groups)
        self.weights = np.zeros((len(groups), len(rank)))
        for j, (group, _) in enumerate(groups):
            self.weights[j, [rank[atom] for atom, _ in group.weights]] = [weight for _, weight in group.weights]
        self.limits = np.array([interval.limit for _, interval in groups])
        self.premiums = np.array([paid(g, i, shared.reach(g)[1] if i.market else 0) for g, i in groups])
        self.sizes = np.array([interval.size for _, interval in groups])
        self.epsilons = np.array([shared.epsilon(group) for group, _ in groups])
        self.least_radius = max(2 * shared.least_epsilon, float(model.orders.book.terms.tick or 0))

    def within(self, form: MatrixForm, low: Array, high: Array) -> MatrixForm:
        """The program with prices in a box, and the binaries that the box decides fixed."""
        low = np.maximum(low, form.lower[self.prices])
        high = np.minimum(high, form.upper[self.prices])
        middle = self.weights @ (low + high) / 2
        reach = np.abs(self.weights) @ (high - low) / 2
        noise = NOISE * (np.abs(middle) + reach)
        boxed = form.bounding(self.prices, low, high)
        boxed.lower[self.binaries[middle + reach + noise < self.limits + self.epsilons]] = 1
        boxed.upper[self.binaries[middle - reach - noise > self.limits]] = 0
        return boxed

    def open_in(self, form: MatrixForm) -> int:
        return int((form.lower[self.binaries] < form.upper[self.binaries]).sum())

    def around(self, form: MatrixForm, centre: Array, count: int) -> MatrixForm:
        """A box that leaves about `count` intervals open."""
        open_ = form.lower[self.binaries] < form.upper[self.binaries]
        distances = np.sort(np.abs(self.weights @ centre - self.limits)[open_])
        radius = distances[count] + self.least_radius if count < len(distances) else math.inf
        return self.within(form, centre - radius, centre + radius)

    def equilibrium(self) -> Array:
        """Prices at which every order can get what it asks for, ties apart: the dual of the premium LP."""
        run = self.run
        form = self.run.form
        others = form.integer.copy()
        others[run.columns(run.model.orders[id].fill for id in run.order_ids)] = True
        rows = form.by_row(others[form.col]) == 0
        lp = form.part(rows, ~others)
        prices = (np.cumsum(~others) - 1)[self.prices]
        gains = lp.add_columns(np.zeros(len(self.sizes)), np.inf)
        j, k = np.nonzero(self.weights)
        each = np.arange(len(gains))
        entries = np.append(self.weights[j, k], np.ones(len(gains)))
        lp.add_rows(np.append(j, each), np.append(prices[k], gains), entries, self.premiums, np.inf)
        with run.clock.grace(GRACE):
            found = run.engine.apart().rough().solve(lp, ObjectiveFunction.of(lp.column_count, gains, self.sizes))
        if found.found:
            return found.x[prices]
        return (form.lower[self.prices] + form.upper[self.prices]) / 2

    def boxes(self, form: MatrixForm) -> Iterator[MatrixForm]:
        """Ever larger boxes around the equilibrium."""
        centre = self.equilibrium()
        count = FIRST_BOX
        while count < 2 * len(self.binaries):
            yield self.around(form, centre, count)
            count *= 3
