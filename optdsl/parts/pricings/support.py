"""The prices that support a solution, as linear rows.

With the on/off choices fixed, the welfare is an LP, and its fills are best for that LP. Supporting prices are its duals
of balance. A row of any other kind has a dual too, so an order that such a row holds need not be content at the prices
alone. The unknowns are the prices, those other duals, and whatever a user's rows on prices use.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.market.canonical import payoff_range
from optdsl.market.instruments import Asset, Forward
from optdsl.market.links import commitment_costs, families_in
from optdsl.market.price_caps import best_price, worst_price
from optdsl.market.roles import Role
from optdsl.model.blocks.orders import Of
from optdsl.model.blocks.rules import shared_component
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.costs import users_costs
from optdsl.parts.pricings.dual_face import Range, dual_face, tightest
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, NOISE


@dataclass(frozen=True)
class Wishes:
    """How much is asked of the prices, beyond that they support the orders that can fill by any amount."""

    held: Literal["nothing", "lots", "conditions"] = "nothing"
    """The orders that are taken as they are, and need not get what they ask for."""
    held_may_lose: bool = False
    shortage: bool = False
    """Whether a market order that is short takes the price to its declared bound."""
    past_bounds: bool = False
    """Whether an order whose limit lies past a declared bound may trade at that bound, to fill a market order."""
    payoffs: bool = False
    """Whether each price must lie in the range of its payoff."""
    tick: bool = False


@dataclass
class PriceRows:
    """`form` has a column for each listed instrument's price, in order, and then its other unknowns."""

    form: MatrixForm
    askers: Array
    """For each row, a column of the model that asks for it."""
    families: dict[int, list[int]] = field(default_factory=dict)
    """For each row by which a family must not lose, the columns of its fills."""
    copied: dict[int, int] = field(default_factory=dict)
    """For each column of the model that is an unknown here too, its place here."""
    constrained: list[str] = field(default_factory=list)
    """The orders that something other than the book's conditions holds, so that they need not be content."""


class Support:
    """The prices that support the solution x. With `no_loss`, no family may trade at a loss at them."""

    def __init__(self, anatomy: Anatomy, x: Array, no_loss: bool, form: MatrixForm | None = None) -> None:
        """`form` is the model with any rows that keep its stages on prices."""
        self.anatomy = anatomy
        self.x = np.pad(x, (0, anatomy.form.column_count - len(x)))
        self.no_loss = no_loss
        self.form = form or anatomy.form
        self.listings = anatomy.basis.listings
        self.place = {name: k for k, name in enumerate(self.listings)}

    def solve(self, form: MatrixForm, objective: ObjectiveFunction | None = None) -> Solution:
        """A point that meets some rows on prices. It is quick, and there is no answer without it."""
        if (form.row_lower > form.row_upper).any():
            return Solution("infeasible")
        run = self.anatomy.run
        with run.clock.grace(GRACE):
            found = run.engine.apart().solve(
                form, objective or ObjectiveFunction(np.zeros(form.column_count)), warm=False
            )
        if not found.found and found.status != "infeasible":
            raise SolverError("time ran out in the search for prices")
        return found

    def rows(self, wishes: Wishes) -> PriceRows:
        anatomy = self.anatomy
        form = MatrixForm()
        form.add_columns(*self._bounds(wishes))
        lp, costs, held = self._lp(wishes)
        balance = np.array(list(anatomy.balance.values()), int)
        face = dual_face(lp, costs, self.x, balance)

        # A balance's dual is its price, and any other row's is an unknown of its own.
        unknowns = {row: (self.place[name], 1 / anatomy.factors[name]) for name, row in anatomy.balance.items()}
        for row in unknowns:
            if not (face.may_be_negative[row] and face.may_be_positive[row]):
                low = -np.inf if face.may_be_negative[row] else 0
                high = np.inf if face.may_be_positive[row] else 0
                face.ranges.append(Range(((row, 1.0),), low, high, int(anatomy.fills[0])))
        others = np.setdiff1d(np.flatnonzero(face.binding), balance)
        lows = np.where(face.may_be_negative[others], -np.inf, 0)
        highs = np.where(face.may_be_positive[others], np.inf, 0)
        for row, place in zip(others.tolist(), form.add_columns(lows, highs).tolist()):
            unknowns[row] = (place, 1.0)
        ranges = []
        for own in face.ranges:
            terms = tuple((unknowns[row][0], entry * unknowns[row][1]) for row, entry in own.terms)
            ranges.append(own._replace(terms=terms))

        found = PriceRows(form, np.zeros(0, int))
        found.constrained = self._constrained(lp, others, held if wishes.held == "conditions" else None)
        if wishes.past_bounds:
            overreached = [anatomy.orders[k].id for k in self.overreached]
            found.constrained = list(dict.fromkeys([*found.constrained, *overreached]))
        ranges += self._replicas()
        ranges += self._users_ranges(found)
        ranges += self._ticks(form) if wishes.tick else []
        losers = self._families(held, wishes)
        for members, own in losers:
            found.families[len(ranges)] = members
            ranges.append(own)

        row_of = [k for k, own in enumerate(ranges) for _ in own.terms]
        places = [place for own in ranges for place, _ in own.terms]
        weights = [weight for own in ranges for _, weight in own.terms]
        form.add_rows(row_of, places, weights, [own.low for own in ranges], [own.high for own in ranges])
        found.askers = np.array([own.column for own in ranges], int)
        return found

    def _bounds(self, wishes: Wishes) -> tuple[Array, Array]:
        """What the book declares, or a user has set in the model. A bound that optdsl chose is not among them."""
        lower = np.full(len(self.listings), -np.inf)
        upper = np.full(len(self.listings), np.inf)
        for k, (name, listing) in enumerate(self.listings.items()):
            low = listing.low
            high = listing.high
            if wishes.payoffs and not isinstance(listing.instrument, Asset | Forward):
                least, most = payoff_range(listing.instrument)
                low = least if low is None else low
                high = most if high is None else high
            if name in self.anatomy.prices:
                built = self.anatomy.run.model.instruments[name].listing
                column = self.anatomy.prices[name]
                if self.form.lower[column] != (-np.inf if built.low is None else built.low):
                    low = self.form.lower[column]
                if self.form.upper[column] != (np.inf if built.high is None else built.high):
                    high = self.form.upper[column]
            lower[k] = -np.inf if low is None else low
            upper[k] = np.inf if high is None else high
        return lower, upper

    def _lp(self, wishes: Wishes) -> tuple[MatrixForm, Array, Array]:
        """The LP with the choices as they are, its costs, and a mask of the orders that `wishes` hold."""
        anatomy = self.anatomy
        x = self.x
        fills = anatomy.fills
        objective = anatomy.step.objective
        costs = objective.sign * objective.costs(anatomy.form.column_count)
        if not self._has_the_stages_costs:
            costs[:] = 0
            costs[fills] = anatomy.gains

        lp = anatomy.form
        fixed = lp.integer | anatomy.beside_prices
        # An order that does not trade is off, whatever the solver left in its switch.
        fixed[fills[anatomy.has_switch & (x[fills] == 0)]] = True
        for columns in self._idle_commitments:
            fixed[columns] = True

        lot_rows = lp.by_row(anatomy.lots[lp.col]) > 0
        held = np.zeros(len(fills), bool)
        if wishes.held == "nothing":
            lp = _without_lots(lp, anatomy.lots, lot_rows)
        else:
            rows = anatomy.side_rows if wishes.held == "conditions" else lot_rows
            held = lp.by_column(rows[lp.row])[fills] > 0
            fixed[fills[held]] = True

        capped = self._capped(wishes)
        for k, cost in capped.items():
            costs[fills[k]] = cost
        for k, order in enumerate(anatomy.orders):
            if order.limit is None and k not in capped:
                fixed[fills[k]] = True

        lp = lp.fixing(fixed, x[fixed]).relaxed().without(~anatomy.side_rows)
        lp = single_rows_as_bounds(lp) or lp
        balance = list(anatomy.balance.values())
        lp.row_lower[balance] = anatomy.form.row_lower[balance]
        lp.row_upper[balance] = anatomy.form.row_upper[balance]
        return lp, costs, held

    @property
    def _has_the_stages_costs(self) -> bool:
        """Whether the prices support the first stage as it is. If not, they support the orders' limits."""
        return is_welfare_first(self.anatomy) or not self.no_loss

    @cached_property
    def _idle_commitments(self) -> list[Array]:
        run = self.anatomy.run
        found = []
        for block in self.anatomy.conditions:
            if block.component("on") is not None and block.component("committed") is not None:
                columns = run.columns(run.model.orders[id].fill for id in block.covers)
                if not self.x[columns].any():
                    found.append(columns)
        return found

    def _has_limit(self, k: int) -> bool:
        return self.anatomy.orders[k].limit is not None

    def _capped(self, wishes: Wishes) -> dict[int, float]:
        """By the order's place, the gain on a unit of each whose limit counts as a declared bound."""
        anatomy = self.anatomy
        prices = {}
        for k in anatomy.eager:
            if wishes.shortage or self._has_limit(k):
                prices[k] = worst_price(anatomy.orders[k], self.listings)
        for k in self.overreached if wishes.past_bounds else ():
            prices[k] = best_price(anatomy.orders[k], self.listings)

        gains = {}
        for k, price in prices.items():
            order = anatomy.orders[k]
            gains[k] = order.sign * price - float(anatomy.basis.reduce(order).cash)
        return gains

    @cached_property
    def overreached(self) -> list[int]:
        """The places of the orders that trade, though no prices within the declared bounds meet their limits."""
        anatomy = self.anatomy
        return [k for k in anatomy.out_of_reach if self.x[anatomy.fills[k]] > 0]

    def _constrained(self, lp: MatrixForm, binding: Array, held: Array | None) -> list[str]:
        anatomy = self.anatomy
        form = anatomy.form
        fills = anatomy.fills
        sizes = np.array([order.size for order in anatomy.orders])
        touched = (form.lower[fills] > 0) | (form.upper[fills] < sizes)
        if self._has_the_stages_costs:
            objective = anatomy.step.objective
            touched |= objective.sign * objective.costs(form.column_count)[fills] != anatomy.gains
        if held is not None:
            touched |= held

        # The audit knows the book's conditions. What a rule or a user's row does, it can only be told.
        rows = anatomy.side_rows & ~anatomy.rows_of(anatomy.conditions) & ~anatomy.price_rows
        rows &= form.by_row(anatomy.lots[form.col]) == 0
        in_a_rule = form.by_column((rows & ~anatomy.switch_rows)[form.row]) > 0
        has_dual = form.by_column(np.isin(form.row, binding) & rows[form.row]) > 0
        bounded = (lp.lower > form.lower) | (lp.upper < form.upper)
        has_limit = np.array([order.limit is not None for order in anatomy.orders], bool)
        touched |= (has_dual | (bounded & in_a_rule))[fills] & has_limit
        for k in np.flatnonzero(anatomy.has_switch & (self.x[fills] == 0)):
            touched[k] |= anatomy.orders[k].id not in anatomy.conditioned
        return [anatomy.orders[k].id for k in np.flatnonzero(touched)]

    def _replicas(self) -> list[Range]:
        """An instrument costs what its replica does."""
        atoms = self.anatomy.basis.atoms
        ranges = []
        for name, step in atoms.steps.items() if atoms else ():
            terms = ((self.place[name], 1.0), *((self.place[leg], -float(weight)) for leg, weight in step.legs))
            ranges.append(Range(terms, float(step.cash), float(step.cash), self._asker(name)))
        return ranges

    def _asker(self, name: str) -> int:
        return int(self.anatomy.prices.get(name, 0))

    def _users_ranges(self, found: PriceRows) -> list[Range]:
        """The model's own rows on prices, with the fills and the choices as they are."""
        anatomy = self.anatomy
        model = self.form
        found.copied = {int(column): self.place[name] for name, column in anatomy.prices.items()}
        own = np.setdiff1d(np.flatnonzero(anatomy.beside_prices), list(found.copied))
        places = found.form.add_columns(model.lower[own], model.upper[own], model.integer[own])
        found.copied.update(zip(own.tolist(), places.tolist()))

        rows = model.has_side() & (model.by_row(anatomy.beside_prices[model.col]) > 0)
        rows[: anatomy.form.row_count] &= anatomy.price_rows | ~anatomy.form.has_side()
        replications = shared_component(anatomy.run.model, "replications")
        if replications is not None:
            rows[anatomy.run.compiled.rows(block.replica for block in replications.values())] = False
        starts = model.starts()
        ranges = []
        for row in np.flatnonzero(rows):
            columns = model.col[starts[row] : starts[row + 1]]
            entries = model.entry[starts[row] : starts[row + 1]]
            free = anatomy.beside_prices[columns]
            settled = float(entries[~free] @ self.x[columns[~free]])
            terms = tuple((found.copied[j], entry) for j, entry in zip(columns[free].tolist(), entries[free].tolist()))
            low = model.row_lower[row] - settled
            high = model.row_upper[row] - settled
            ranges.append(Range(terms, low, high, int(columns[free][0])))
        return ranges

    def _ticks(self, form: MatrixForm) -> list[Range]:
        tick = float(self.anatomy.basis.book.terms.tick or 0)
        ranges = []
        for name in self.anatomy.basis.names:
            place = self.place[name]
            low = np.floor(form.lower[place] / tick)
            high = np.ceil(form.upper[place] / tick)
            (count,) = form.add_columns(low, high, True)
            ranges.append(Range(((place, 1.0), (int(count), -tick)), 0.0, 0.0, self._asker(name)))
        return ranges

    def _families(self, held: Array, wishes: Wishes) -> list[tuple[list[int], Range]]:
        """For each family that could lose, its fills, and the row by which it does not."""
        anatomy = self.anatomy
        x = self.x
        trading = x[anatomy.fills] > 0
        if not self.no_loss:
            alone = np.flatnonzero(held & trading & (not wishes.held_may_lose)).tolist()
            return self._gaining([[k] for k in alone], {})

        place = {order.id: k for k, order in enumerate(anatomy.orders)}
        families = [[place[id] for id in ids] for ids in families_in(anatomy.basis.book, anatomy.tied)]
        in_a_family = np.zeros(len(place), bool)
        in_a_family[[k for family in families for k in family]] = True
        families += [[k] for k in np.flatnonzero((anatomy.has_switch | held) & trading & ~in_a_family).tolist()]
        families += [[k] for k in anatomy.pulled]  # a market order has no gain with which to make up their loss
        # A block can force another order that a limit ties it to into a loss. So they must not lose together.
        labels = anatomy.linked_by(anatomy.side_rows & ~anatomy.price_rows)
        for label in np.unique(labels[anatomy.switches]):
            members = np.flatnonzero((labels[anatomy.fills] == label) & trading)
            if len(members) > 1:
                families.append(members.tolist())

        fills = {order.id: x[column] for order, column in zip(anatomy.orders, anatomy.fills)}
        costs = defaultdict(float, commitment_costs(anatomy.basis.book, fills))
        for id, cost in users_costs(anatomy, x).items() if is_welfare_first(anatomy) else ():
            costs[id] += cost
        families += [[place[id]] for id in costs if not in_a_family[place[id]]]
        return self._gaining(families, {place[id]: cost for id, cost in costs.items()})

    def _gaining(self, families: list[list[int]], costs: dict[int, float]) -> list[tuple[list[int], Range]]:
        anatomy = self.anatomy
        of: Of = "atoms" if anatomy.basis.atoms else "instruments"
        found = {}
        for family in families:
            members = [k for k in family if self.x[anatomy.fills[k]] > 0]
            if not members or not all(map(self._has_limit, members)):
                continue
            fills = self.x[anatomy.fills[members]]
            total = float(fills.sum())
            flows: dict[int, list[float]] = defaultdict(list)
            for k, fill in zip(members, fills.tolist()):
                for name, weight in anatomy.blocks[k].weights(of):
                    flows[self.place[name]].append(weight * fill / total)
            bought = {}
            for place, parts in flows.items():
                if abs(math.fsum(parts)) > DUST * sum(map(abs, parts)):  # round a loop, they cancel
                    bought[place] = math.fsum(parts)
            worths = [*(anatomy.gains[members] * fills), *(-costs.get(k, 0.0) for k in family)]
            worth = (math.fsum(worths) + NOISE * sum(map(abs, worths)) * (len(worths) > 2)) / total
            columns = anatomy.fills[members].tolist()
            found[tuple(columns)] = Range(tuple(bought.items()), -np.inf, worth, columns[0])
        if len(found) > len(anatomy.switches) + 100:  # so many are in lots, and most are alike
            return [([own.column], own) for own in tightest([own for own in found.values() if own.terms])]
        return [(list(columns), own) for columns, own in found.items()]


def is_welfare_first(anatomy: Anatomy) -> bool:
    """Whether the first stage is a linear welfare, so that its fills are best for the LP."""
    return not anatomy.step.objective.square and holds_welfare(anatomy)


def holds_welfare(anatomy: Anatomy) -> bool:
    """Whether the first stage is the welfare, less any costs, and not some other aim such as the volume."""
    step = anatomy.step
    if step.source is not None and step.source.money is not None:
        return step.source.money and (step.objective.maximise or not step.provides(Role.WELFARE))
    gains = anatomy.gains
    costs = gains - step.objective.sign * step.objective.costs(anatomy.form.column_count)[anatomy.fills]
    noise = NOISE * np.abs(gains)
    some_as_they_were = (np.abs(costs) < noise).any()
    none_gains_more = (costs >= -noise).all()  # under another aim, a seller's ask would not count against it
    all_are_near = np.abs(costs).sum() <= np.abs(gains).sum() / 2
    return bool(some_as_they_were or none_gains_more or all_are_near)


def require_linear(anatomy: Anatomy) -> None:
    step = anatomy.step
    if step.objective.square or not step.objective.maximise:
        raise InputError(f"marginal prices need a linear stage to maximise, which {step.name} is not")


def require_linear_costs(anatomy: Anatomy) -> None:
    square = anatomy.step.objective.square
    if square and holds_welfare(anatomy) and not anatomy.beside_prices[square[0]].all():
        raise InputError(
            f"the stage {anatomy.step.name} has costs that are not linear, which uniform prices cannot count: "
            "offer the curve as steps, or choose pay_as_bid or vcg"
        )


def _without_lots(lp: MatrixForm, lots: Array, rows: Array) -> MatrixForm:
    """The LP in which each order in lots can fill by any amount, up to its last whole lot."""
    counting = lots[lp.col]
    most = lp.by_row(np.where(counting, -lp.entry * lp.upper[lp.col], 0))
    plain = rows & (lp.by_row(np.ones(len(lp.row))) == 2) & (lp.row_lower == 0) & (lp.row_upper == 0)
    filling = plain[lp.row] & ~counting
    upper = lp.upper.copy()
    np.minimum.at(upper, lp.col[filling], most[lp.row[filling]] / lp.entry[filling])
    return lp.but(upper=upper).without(plain)
