"""The prices that support a solution, as linear rows.

With the on/off choices fixed, the welfare is an LP:

    maximise    c·x                   c is what one unit of each order is worth at its limit
    subject to  A·x = 0               balance, whose duals p are the prices
                low ≤ B·x ≤ high      the side rows, of conditions, rules and users, whose duals are y
                lower ≤ x ≤ upper

At p and y, one more unit of column j gains r_j = c_j − p·A_j − y·B_j. By complementary slackness, a feasible x is
optimal just when there are p and y at which

    r_j ≤ 0 if x_j could rise, and r_j ≥ 0 if it could fall;
    y_i ≥ 0 if row i is at `high`, y_i ≤ 0 if it is at `low`, and y_i = 0 if it is at neither.

Such a p supports x. For an order in no side row, that is the familiar rule: it is full if the price beats its limit,
and gets nothing if the price misses it. An order that a side row holds need not be content at the prices alone.

Once x is known these conditions are linear in p and y, and `dual_face` lists them. The steps of one curve come down to
one row, so the rows are few. `Support.rows` adds those by which an instrument costs what its replica does, a user's
rows on prices, the tick, and those of `families`. Any point that meets them all has prices for x.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.market.canonical import payoff_range
from optdsl.market.instruments import Asset, Forward
from optdsl.market.listings import Listing
from optdsl.market.price_caps import best_price, worst_price
from optdsl.model.blocks.rules import shared_component
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.dual_face import DualFace, Range, dual_face
from optdsl.parts.pricings.families import FamilyRow, family_rows, held_order_rows
from optdsl.parts.pricings.first_stage import is_linear_welfare
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import ROUNDING

PastBounds = Literal["at the bound", "at any price"] | None


@dataclass(frozen=True)
class Requirements:
    """How much is asked of the prices, beyond that they support the orders that can fill by any amount."""

    held: Literal["nothing", "lots", "conditions"] = "nothing"
    """The orders that are taken as they are, and need not get what they ask for."""
    held_may_lose: bool = False
    """Whether those orders may even trade at a loss."""
    shortage: bool = False
    """Whether a market order that is short takes the price to its declared bound."""
    past_bounds: PastBounds = None
    """At what price, if any, an order whose limit lies past a declared bound may trade, to fill a market order."""
    payoffs: bool = False
    """Whether each price must lie in the range of its payoff."""
    tick: bool = False
    """Whether each atom's price must lie on the tick."""
    choose_again: bool = False
    """Whether rationing excuses no order, and the integers on prices take any values that the fills allow."""


@dataclass
class PriceRows:
    """`form` has a column for each listed instrument's price, in order, and then its other unknowns."""

    form: MatrixForm
    origins: Array
    """For each row, a column of the model that asks for it. That tells which market the row is of."""
    families: dict[int, list[int]] = field(default_factory=dict)
    """For each row by which a family must not lose, the columns of its fills."""
    copied: dict[int, int] = field(default_factory=dict)
    """For each column of the model that is an unknown here too, its column here."""
    constrained: list[str] = field(default_factory=list)
    """The orders that something other than the book's conditions holds, so that they need not be content."""

    def only(self, kept: Array) -> PriceRows:
        """The rows in a mask. The others are free."""
        families = {row: fills for row, fills in self.families.items() if kept[row]}
        return replace(self, form=self.form.without(~kept), families=families)


class Support:
    """The prices that support a solution.

    Args:
        anatomy: That of the model.
        x: The solution.
        no_loss: Whether no family may trade at a loss at the prices.
        form: The model with any rows that keep its stages on prices. By default it is the model as it is.
    """

    def __init__(self, anatomy: Anatomy, x: Array, no_loss: bool, form: MatrixForm | None = None) -> None:
        self.anatomy = anatomy
        self.x = np.pad(x, (0, anatomy.form.column_count - len(x)))
        self.no_loss = no_loss
        self.form = form or anatomy.form
        self.listings = anatomy.basis.listings
        self.place = anatomy.listing_places

    def solve(self, form: MatrixForm, objective: ObjectiveFunction | None = None) -> Solution:
        """A point that meets some rows on prices. It may pass the time limit, since there is no answer without it."""
        if (form.row_lower > form.row_upper).any():
            return Solution("infeasible")
        if objective is None:
            objective = ObjectiveFunction(np.zeros(form.column_count))
        run = self.anatomy.run
        with run.clock.grace(GRACE):
            solution = run.engine.apart().solve(form, objective, warm=False)
        if not solution.found and solution.status != "infeasible":
            raise SolverError("time ran out in the search for prices")
        return solution

    def rows(self, required: Requirements) -> PriceRows:
        """The rows that the prices must meet."""
        anatomy = self.anatomy
        form = MatrixForm()
        form.add_columns(*self._price_bounds(required))

        lp, held = self._fixed_lp(required)
        balance = np.array(list(anatomy.balance.values()), int)
        face = dual_face(lp, self._costs(required), self.x, balance)
        binding_side_rows = np.setdiff1d(np.flatnonzero(face.binding), balance)
        ranges = self._dual_ranges(form, face, binding_side_rows)
        constrained = self._constrained(lp, binding_side_rows, held, required)

        ranges += self._replica_ranges()
        unknown = anatomy.price_columns
        if required.choose_again:
            unknown = unknown | anatomy.price_choices
        copied = self._copy_unknowns(form, unknown)
        ranges += self._users_ranges(copied, unknown)
        if required.tick:
            ranges += self._tick_ranges(form)
        families = {}
        for fills, no_loss in self._family_rows(held, required):
            families[len(ranges)] = fills
            ranges.append(no_loss)

        _add_ranges(form, ranges)
        origins = np.array([row.column for row in ranges], int)
        return PriceRows(form, origins, families, copied, constrained)

    def least_loss(self, rows: PriceRows) -> tuple[dict[str, float], Array] | None:
        """The prices at which the families lose least in all, and each one's loss; `None` if that cannot help."""
        if not rows.families:
            return None
        elastic, unit_losses = _with_slacks(rows.form, np.array(list(rows.families), int))
        sizes = np.array([self.x[columns].sum() for columns in rows.families.values()])
        solution = self.solve(elastic, ObjectiveFunction.of(elastic.column_count, unit_losses, sizes))
        if not solution.found:
            return None
        return dict(zip(self.listings, solution.x.tolist())), solution.x[unit_losses] * sizes

    @cached_property
    def overreached(self) -> list[int]:
        """The places of the orders that trade, though no prices within the declared bounds meet their limits."""
        anatomy = self.anatomy
        return [place for place in anatomy.out_of_reach if self.x[anatomy.fills[place]] > 0]

    def _price_bounds(self, required: Requirements) -> tuple[Array, Array]:
        """What the book declares, or a user has set in the model. A bound that optdsl chose is not among them."""
        lower = np.empty(len(self.listings))
        upper = np.empty(len(self.listings))
        for place, (name, listing) in enumerate(self.listings.items()):
            low, high = bounds_in(listing)
            if required.payoffs and not isinstance(listing.instrument, Asset | Forward):
                low, high = bounds_in(listing, *payoff_range(listing.instrument))
            if name in self.anatomy.prices:
                column = self.anatomy.prices[name]
                built_low, built_high = bounds_in(self.anatomy.run.model.instruments[name].listing)
                if self.form.lower[column] != built_low:
                    low = self.form.lower[column]
                if self.form.upper[column] != built_high:
                    high = self.form.upper[column]
            lower[place] = low
            upper[place] = high
        return lower, upper

    def _fixed_lp(self, required: Requirements) -> tuple[MatrixForm, Array]:
        """The LP with the choices as they are, and a mask of the orders that are held in it."""
        anatomy = self.anatomy
        x = self.x
        fills = anatomy.fills
        lp = anatomy.form

        fixed = lp.integer | anatomy.price_columns
        # An order that does not trade is off, whatever the solver left in its switch.
        fixed[fills[anatomy.has_switch & (x[fills] == 0)]] = True
        for columns in self._idle_commitments:
            fixed[columns] = True

        # A market order has no cost to compare with a price, unless a declared bound stands for its limit.
        says_nothing = set(anatomy.facts.market_orders)
        if required.shortage:
            says_nothing -= set(anatomy.facts.price_takers)
        if required.past_bounds == "at any price":
            says_nothing.update(self.overreached)
        fixed[fills[sorted(says_nothing)]] = True

        lot_rows = anatomy.rows_using(anatomy.lots)
        if required.held == "nothing":
            held = np.zeros(len(fills), bool)
            lp = _without_lots(lp, anatomy.lots, lot_rows)
        else:
            holding = anatomy.side_rows if required.held == "conditions" else lot_rows
            held = anatomy.columns_in(holding)[fills]
            fixed[fills[held]] = True

        if required.choose_again:
            lp = lp.without(anatomy.rationing_rows)

        # Balance is set aside while rows become bounds, since it must stay a row to have a dual.
        lp = lp.fixing(fixed, x[fixed]).relaxed().without(~anatomy.side_rows)
        lp = single_rows_as_bounds(lp) or lp
        balance = list(anatomy.balance.values())
        lp.row_lower[balance] = anatomy.form.row_lower[balance]
        lp.row_upper[balance] = anatomy.form.row_upper[balance]
        return lp, held

    @cached_property
    def _idle_commitments(self) -> list[Array]:
        """The columns of the fills of each commitment in which nothing trades."""
        run = self.anatomy.run
        idle = []
        for block in self.anatomy.conditions:
            if block.component("on") is not None and block.component("committed") is not None:
                columns = run.columns(run.model.orders[id].fill for id in block.covers)
                if not self.x[columns].any():
                    idle.append(columns)
        return idle

    @property
    def _supports_the_stage(self) -> bool:
        """Whether the prices support the first stage as it is. If not, they support the orders' limits."""
        return is_linear_welfare(self.anatomy) or not self.no_loss

    def _costs(self, required: Requirements) -> Array:
        """The LP's costs, which are maximised."""
        anatomy = self.anatomy
        if self._supports_the_stage:
            costs = anatomy.stage_gains()
        else:
            costs = np.zeros(anatomy.form.column_count)
            costs[anatomy.fills] = anatomy.facts.gains

        for place, limit in self._limits_at_bounds(required).items():
            order = anatomy.orders[place]
            costs[anatomy.fills[place]] = order.sign * limit - float(anatomy.basis.reduce(order).cash)
        return costs

    def _limits_at_bounds(self, required: Requirements) -> dict[int, float]:
        """By the order's place, the declared bound that stands for its limit, if one does."""
        orders = self.anatomy.orders
        limits = {}
        for place in self.anatomy.facts.price_takers:
            if required.shortage or orders[place].limit is not None:
                limits[place] = worst_price(orders[place], self.listings)
        if required.past_bounds:
            for place in self.overreached:
                limits[place] = best_price(orders[place], self.listings)
        return limits

    def _dual_ranges(self, form: MatrixForm, face: DualFace, side_rows: Array) -> list[Range]:
        """The face's ranges, on the columns of `form`. It gains a column for the dual of each of these side rows."""
        anatomy = self.anatomy
        # By row of the model: a column, and the factor that makes it the row's dual.
        duals = {row: (self.place[name], 1 / anatomy.factors[name]) for name, row in anatomy.balance.items()}

        by_row = list(face.ranges)
        for row in duals:
            # A balance that is no equation restricts the sign of its price.
            if not (face.may_be_negative[row] and face.may_be_positive[row]):
                low = -np.inf if face.may_be_negative[row] else 0
                high = np.inf if face.may_be_positive[row] else 0
                by_row.append(Range(((row, 1.0),), low, high, int(anatomy.fills[0])))

        lows = np.where(face.may_be_negative[side_rows], -np.inf, 0)
        highs = np.where(face.may_be_positive[side_rows], np.inf, 0)
        for row, column in zip(side_rows.tolist(), form.add_columns(lows, highs).tolist()):
            duals[row] = (column, 1.0)

        ranges = []
        for dual_range in by_row:
            terms = []
            for row, entry in dual_range.terms:
                column, factor = duals[row]
                terms.append((column, entry * factor))
            ranges.append(dual_range._replace(terms=tuple(terms)))
        return ranges

    def _constrained(self, lp: MatrixForm, binding: Array, held: Array, required: Requirements) -> list[str]:
        """The orders that need not be content at the prices, for a reason that the audit cannot see in the book."""
        anatomy = self.anatomy
        form = anatomy.form
        fills = anatomy.fills
        sizes = np.array([order.size for order in anatomy.orders])
        excused = (form.lower[fills] > 0) | (form.upper[fills] < sizes)
        if self._supports_the_stage:
            gains = anatomy.facts.gains
            excused |= np.abs(anatomy.stage_gains()[fills] - gains) > ROUNDING * np.abs(gains)
        if required.held == "conditions":
            excused |= held
        excused |= self._held_by_rules(lp, binding)
        for place in np.flatnonzero(anatomy.has_switch & (self.x[fills] == 0)):
            excused[place] |= anatomy.orders[place].id not in anatomy.facts.conditioned

        places = np.flatnonzero(excused).tolist()
        if required.past_bounds:
            places += [place for place in self.overreached if not excused[place]]
        return [anatomy.orders[place].id for place in places]

    def _held_by_rules(self, lp: MatrixForm, binding: Array) -> Array:
        """A mask of the limit orders that a rule's or a user's row holds, by its dual or as a bound in the LP."""
        anatomy = self.anatomy
        form = anatomy.form
        rows = anatomy.side_rows & ~anatomy.rows_of(anatomy.conditions) & ~anatomy.price_rows
        rows &= ~anatomy.rows_using(anatomy.lots)
        in_a_rule = anatomy.columns_in(rows & ~anatomy.switch_rows)
        has_dual = form.by_column(np.isin(form.row, binding) & rows[form.row]) > 0
        is_bounded = (lp.lower > form.lower) | (lp.upper < form.upper)
        held = (has_dual | (is_bounded & in_a_rule))[anatomy.fills]
        held[anatomy.facts.market_orders] = False
        return held

    def _replica_ranges(self) -> list[Range]:
        """An instrument costs what its replica does."""
        atoms = self.anatomy.basis.atoms
        if not atoms:
            return []
        ranges = []
        for name, step in atoms.steps.items():
            terms = [(self.place[name], 1.0)]
            terms += [(self.place[leg], -float(weight)) for leg, weight in step.legs]
            ranges.append(Range(tuple(terms), float(step.cash), float(step.cash), self._origin(name)))
        return ranges

    def _origin(self, name: str) -> int:
        """The model's column for an instrument's price. In a model without prices, any column will do."""
        return int(self.anatomy.prices.get(name, 0))

    def _copy_unknowns(self, form: MatrixForm, unknown: Array) -> dict[int, int]:
        """Give `form` the model's columns in this mask, beside the prices. The result is `PriceRows.copied`."""
        anatomy = self.anatomy
        model = self.form
        copied = {int(column): self.place[name] for name, column in anatomy.prices.items()}
        others = np.setdiff1d(np.flatnonzero(unknown), list(copied))
        copies = form.add_columns(model.lower[others], model.upper[others], model.integer[others])
        copied.update(zip(others.tolist(), copies.tolist()))
        return copied

    def _users_ranges(self, copied: dict[int, int], unknown: Array) -> list[Range]:
        """The model's rows on the columns in the mask `unknown`, with all the other columns as they are."""
        anatomy = self.anatomy
        model = self.form
        rows = model.has_side() & (model.by_row(unknown[model.col]) > 0)
        # A row that keeps a stage's optimum is free in the anatomy's form, or is not in it yet.
        rows[: anatomy.form.row_count] &= anatomy.side_rows | ~anatomy.form.has_side()
        replications = shared_component(anatomy.run.model, "replications")
        if replications is not None:
            rows[anatomy.run.compiled.rows(block.replica for block in replications.values())] = False

        starts = model.starts()
        ranges = []
        for row in np.flatnonzero(rows):
            columns = model.col[starts[row] : starts[row + 1]]
            entries = model.entry[starts[row] : starts[row + 1]]
            free = unknown[columns]
            constant = float(entries[~free] @ self.x[columns[~free]])
            unknowns = columns[free].tolist()
            terms = tuple((copied[column], entry) for column, entry in zip(unknowns, entries[free].tolist()))
            ranges.append(Range(terms, model.row_lower[row] - constant, model.row_upper[row] - constant, unknowns[0]))
        return ranges

    def _tick_ranges(self, form: MatrixForm) -> list[Range]:
        """Each atom's price is a whole number of ticks, for which `form` gains a column."""
        tick = float(self.anatomy.basis.book.terms.tick or 0)
        ranges = []
        for name in self.anatomy.basis.names:
            place = self.place[name]
            fewest = np.floor(form.lower[place] / tick)
            most = np.ceil(form.upper[place] / tick)
            (count,) = form.add_columns(fewest, most, True)
            ranges.append(Range(((place, 1.0), (int(count), -tick)), 0.0, 0.0, self._origin(name)))
        return ranges

    def _family_rows(self, held: Array, required: Requirements) -> list[FamilyRow]:
        if self.no_loss:
            return family_rows(self.anatomy, self.x, held)
        if required.held_may_lose:
            return []
        return held_order_rows(self.anatomy, self.x, held)


def bounds_in(listing: Listing, least: float | None = None, most: float | None = None) -> tuple[float, float]:
    """A listing's bounds. `least` and `most` stand in for those that it lacks, and an end with neither is infinite."""
    low = least if listing.low is None else listing.low
    high = most if listing.high is None else listing.high
    if low is None:
        low = -np.inf
    if high is None:
        high = np.inf
    return low, high


def _add_ranges(form: MatrixForm, ranges: list[Range]) -> None:
    rows = []
    columns = []
    entries = []
    for row, (terms, _, _, _) in enumerate(ranges):
        for column, entry in terms:
            rows.append(row)
            columns.append(column)
            entries.append(entry)
    form.add_rows(rows, columns, entries, [row.low for row in ranges], [row.high for row in ranges])


def _without_lots(lp: MatrixForm, lots: Array, lot_rows: Array) -> MatrixForm:
    """The LP in which each order in lots can fill by any amount, up to its last whole lot."""
    counts_lots = lots[lp.col]
    most = lp.by_row(np.where(counts_lots, -lp.entry * lp.upper[lp.col], 0))
    has_two_entries = lp.by_row(np.ones(len(lp.row))) == 2
    defines_fill = lot_rows & has_two_entries & (lp.row_lower == 0) & (lp.row_upper == 0)  # fill − lot·count = 0
    is_fill = defines_fill[lp.row] & ~counts_lots
    upper = lp.upper.copy()
    np.minimum.at(upper, lp.col[is_fill], most[lp.row[is_fill]] / lp.entry[is_fill])
    return lp.but(upper=upper).without(defines_fill)


def _with_slacks(form: MatrixForm, rows: Array) -> tuple[MatrixForm, Array]:
    """The form in which each of these rows may pass its upper side by a new column, and those columns."""
    elastic = form.without(rows)
    slacks = elastic.add_columns(np.zeros(len(rows)), np.inf)
    starts = elastic.starts()
    for row, slack in zip(rows, slacks):
        entries = slice(starts[row], starts[row + 1])
        columns = [*elastic.col[entries], slack]
        weights = [*elastic.entry[entries], -1]
        elastic.add_row(columns, weights, upper=form.row_upper[row])
    return elastic, slacks
