"""The auction as a search over prices: a box of prices decides most intervals, and leaves a small model."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.groups import Interval
from optdsl.model.blocks.intervals import paid
from optdsl.model.words.run import Run, atoms_in, groups_in
from optdsl.util.tolerances import NOISE

FIRST_BOX = 24
"""How many intervals the first box leaves open. So few are also solved outright."""


class PriceSpace:
    """The intervals as half-spaces of the atoms' prices: j is in the money where `weights[j]·p ≤ limits[j]`.

    `prices` and `binaries` are columns of the composed model. An interval is open while its binary is not fixed.
    """

    def __init__(self, run: Run) -> None:
        model = run.model
        shared = model.intervals
        atoms = atoms_in(run)
        groups = [group for group in groups_in(run) if group.weights]
        rank = {atom: k for k, atom in enumerate(atoms)}

        group_weights = np.zeros((len(groups), len(atoms)))
        intervals: list[Interval] = []
        premiums = []
        for k, group in enumerate(groups):
            for atom, weight in group.weights:
                group_weights[k, rank[atom]] = weight
            intervals += group.intervals
            for interval in group.intervals:
                if interval.market:
                    _, highest_cost = shared.reach(group)
                    premiums.append(paid(group, interval, highest_cost))
                else:
                    premiums.append(interval.limit)
        interval_counts = [len(group.intervals) for group in groups]

        self.run = run
        self.prices = run.columns(model.instruments[atom].price for atom in atoms)
        self.binaries = run.columns(shared.in_money[interval.key] for interval in intervals)
        self.weights = np.repeat(group_weights, interval_counts, axis=0)
        self.epsilons = np.repeat([shared.epsilon(group) for group in groups], interval_counts)
        self.limits = np.array([interval.limit for interval in intervals])
        self.sizes = np.array([interval.size for interval in intervals])
        self.premiums = np.array(premiums)
        """The limits, with a finite one for market orders."""
        self.least_radius = max(2 * shared.least_epsilon, float(model.orders.book.terms.tick or 0))
        """A narrower box might hold no valid price."""

    def within(self, form: MatrixForm, low: Array, high: Array) -> MatrixForm:
        """The model with its prices in a box, and the binaries that the box decides fixed."""
        low = np.maximum(low, form.lower[self.prices])
        high = np.minimum(high, form.upper[self.prices])
        middle = self.weights @ (low + high) / 2
        reach = np.abs(self.weights) @ (high - low) / 2
        noise = NOISE * (np.abs(middle) + reach)
        never_out = middle + reach + noise < self.limits + self.epsilons
        never_in = middle - reach - noise > self.limits

        boxed = form.bounding(self.prices, low, high)
        boxed.lower[self.binaries[never_out]] = 1
        boxed.upper[self.binaries[never_in]] = 0
        return boxed

    def open_in(self, form: MatrixForm) -> int:
        """How many intervals are open."""
        return int((form.lower[self.binaries] < form.upper[self.binaries]).sum())

    def around(self, form: MatrixForm, centre: Array, count: int) -> MatrixForm:
        """A box that leaves about `count` intervals open."""
        is_open = form.lower[self.binaries] < form.upper[self.binaries]
        distances = np.sort(np.abs(self.weights @ centre - self.limits)[is_open])
        radius = math.inf
        if count < len(distances):
            radius = distances[count] + self.least_radius
        return self.within(form, centre - radius, centre + radius)

    def equilibrium(self) -> Array:
        """Prices at which every order can get what it asks for, ties apart.

        They solve the dual of the LP that maximises premium: minimise Σ size·gain, where each interval's gain is at
        least 0 and at least its limit less its price. The model's rows that have no fill or integer are kept.
        """
        run = self.run
        form = run.form
        dropped = form.integer.copy()
        dropped[run.columns(run.model.orders[id].fill for id in run.order_ids)] = True
        kept_rows = form.by_row(dropped[form.col]) == 0
        lp = form.part(kept_rows, ~dropped)
        new_column = np.cumsum(~dropped) - 1
        prices = new_column[self.prices]

        gains = lp.add_columns(np.zeros(len(self.sizes)), np.inf)
        interval, atom = np.nonzero(self.weights)
        lp.add_rows(
            row=np.append(interval, np.arange(len(gains))),
            col=np.append(prices[atom], gains),
            entry=np.append(self.weights[interval, atom], np.ones(len(gains))),
            lower=self.premiums,
            upper=np.inf,
        )
        total_gain = ObjectiveFunction.of(lp.column_count, gains, self.sizes)
        with run.clock.grace(GRACE):
            found = run.engine.apart().rough().solve(lp, total_gain)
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
