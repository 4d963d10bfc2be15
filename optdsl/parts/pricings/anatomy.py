"""What each row and column of a welfare model is for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array
from optdsl.market.links import families_in
from optdsl.market.roles import Role
from optdsl.model.blocks.orders import Of, OrderBlock
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.words.rule import Cut, active_rules, providing
from optdsl.model.words.run import Run, Step, leading
from optdsl.parts.pricings.order_facts import OrderFacts
from optdsl.util.errors import InputError


class Anatomy:
    """A run's matrix form, as a pricing reads it.

    Its masks are of the rows that the form has now, so it must be made again once the run has added any.

    Args:
        run: The solve of the model.
        rule: The name of the rule whose rows balance each instrument or atom.
        facts: Those of an earlier anatomy of this model, to save finding them again.
    """

    def __init__(self, run: Run, rule: str = "balance", facts: OrderFacts | None = None) -> None:
        self.run = run
        self.rule = rule
        self.form = run.form.but()  # a copy, since the run adds rows to its form in place
        self.basis = run.model.orders.basis
        self.blocks = list(run.model.orders.values())
        self.facts = facts or OrderFacts(self.basis, [block.order for block in self.blocks])
        self.orders = self.facts.orders
        self.fills = run.columns(block.fill for block in self.blocks)
        """The column of each order's fill."""
        price_columns = run.columns(run.model.instruments[name].price for name in run.priced_names)
        self.prices = dict(zip(run.priced_names, price_columns))
        """The model's column for each price, if it has any."""

    @property
    def step(self) -> Step:
        """The stage whose optimum the prices support."""
        return self.run.steps[leading(self.run.steps)]

    def stage_gains(self) -> Array:
        """What a unit of each column adds to that stage: in the book's own units, and with more always better."""
        objective = self.step.objective
        return self.step.unit(self.run.model) * objective.sign * objective.costs(self.form.column_count)

    @property
    def balanced(self) -> Of:
        """What the rows of balance are by."""
        if self.basis.atoms:
            return "atoms"
        return "instruments"

    @cached_property
    def listing_places(self) -> dict[str, int]:
        """The place of each instrument among the listings, which is also its column in the rows on prices."""
        return {name: place for place, name in enumerate(self.basis.listings)}

    @cached_property
    def out_of_reach(self) -> list[int]:
        """The places of the orders in no family whose limits no prices within the declared bounds meet."""
        if not self.facts.never_met:
            return []
        in_a_family = ids_in(families_in(self.basis.book, self.tied))
        return [place for place in self.facts.never_met if self.orders[place].id not in in_a_family]

    @cached_property
    def room_makers(self) -> list[int]:
        """The places of the orders in no family that could make room for a market order, under a shared limit."""
        if not self.facts.opposite_market_orders:
            return []
        ids = self.facts.opposite_market_orders & self.facts.conditioned
        ids -= ids_in(families_in(self.basis.book, self.tied))
        return [place for place, order in enumerate(self.orders) if order.id in ids]

    @cached_property
    def balance(self) -> dict[str, int]:
        """The row of each instrument or atom."""
        constraints = getattr(self._balance_block(), "rows", None)
        if constraints is None:
            raise InputError(f"marginal prices are the duals of the rule {self.rule!r}, and the model has none")
        rows = {}
        for name in constraints:
            for row in self.run.compiled.rows([constraints[name]]):  # none, if it is deactivated
                rows[name] = int(row)
        for name in rows:
            if name not in self.basis.listings:
                raise InputError(f"the rows of {self.rule} must be by instrument or atom, and {name!r} is neither")
        return rows

    def _balance_block(self) -> RuleBlock | None:
        if self.rule == "balance":
            blocks = providing(self.run.model, Role.BALANCE)
            if blocks:
                return blocks[0]
        return self.run.model.component(self.rule)

    @cached_property
    def factors(self) -> dict[str, float]:
        """What each balance's dual is multiplied by to be a price: a user may have written it the other way round."""
        form = self.form
        starts = form.starts()
        block_of = dict(zip(self.fills.tolist(), self.blocks))
        of = self.balanced
        factors = dict.fromkeys(self.balance, 1.0)
        for name, row in self.balance.items():
            for place in range(starts[row], starts[row + 1]):
                block = block_of.get(int(form.col[place]))
                if block is None:
                    continue
                weight = dict(block.weights(of)).get(name)
                if weight:
                    factors[name] = form.entry[place] / weight
                    break
        return factors

    def rows_of(self, blocks: Iterable[RuleBlock]) -> Array:
        """A mask of the rows that these blocks wrote themselves."""
        constraints = []
        for block in blocks:
            constraints += [constraint for constraint, _ in block.record.rows]
        return self._row_mask(constraints)

    def _row_mask(self, constraints: Iterable[ConstraintData]) -> Array:
        mask = np.zeros(self.form.row_count, bool)
        mask[self.run.compiled.rows(constraints)] = True
        return mask

    def rows_using(self, columns: Array) -> Array:
        """A mask of the rows that have an entry in any column of this mask."""
        return self.form.by_row(columns[self.form.col]) > 0

    def columns_in(self, rows: Array) -> Array:
        """A mask of the columns that have an entry in any row of this mask."""
        return self.form.by_column(rows[self.form.row]) > 0

    @cached_property
    def side_rows(self) -> Array:
        """A mask of the rows other than balance that the answer rests on. Cuts, and rows for the pricing, are not."""
        ignored = [block for block in rule_blocks(self.run.model) if isinstance(block.source, Cut)]
        ignored += providing(self.run.model, Role.SUPPORT)
        rows = self.form.has_side() & ~self.rows_of(ignored)
        rows[list(self.balance.values())] = False
        rows[self._repeats_of_balance()] = False
        return rows

    def _repeats_of_balance(self) -> list[int]:
        """The rows of any other rule that is a balance. A dual of their own would leave the prices free."""
        if self.rule != "balance":
            return []
        blocks = providing(self.run.model, Role.BALANCE)
        repeats = []
        for block in blocks[1:]:
            for name, constraint in block.rows.items():
                for row in self.run.compiled.rows([constraint]).tolist():
                    if name not in self.balance or self._row(row) != self._row(self.balance[name]):
                        both = f"{blocks[0].name} and {block.name}"
                        raise InputError(f"prices are the duals of one balance, and {both} differ: keep one")
                    repeats.append(row)
        return repeats

    def _row(self, row: int) -> tuple[object, ...]:
        form = self.form
        in_row = form.row == row
        return form.row_lower[row], form.col[in_row].tolist(), form.entry[in_row].tolist(), form.row_upper[row]

    @cached_property
    def conditions(self) -> list[RuleBlock]:
        """The blocks of the conditions."""
        blocks = self.run.model.component("conditions")
        if blocks is None:
            return []
        return [block for block in blocks.values() if isinstance(block, RuleBlock)]

    @cached_property
    def switch_rows(self) -> Array:
        """A mask of the rows by which an order that is switched off does not trade."""
        return self._row_mask(block.only_if_on for block in self._blocks_with_switch)

    @cached_property
    def _blocks_with_switch(self) -> list[OrderBlock]:
        return [block for block in self.blocks if block.component("trades") is not None]

    @cached_property
    def has_switch(self) -> Array:
        """A mask of the orders that have a switch of their own."""
        return np.isin(self.fills, self.run.columns(block.fill for block in self._blocks_with_switch))

    @cached_property
    def users_rows(self) -> Array:
        """A mask of the side rows that may tie orders into a family, as any that a user wrote may."""
        blocks = [block for rule, block in active_rules(self.run.model) if not rule.ties_orders]
        blocks += [block for block in self.conditions if not block.condition.ties_orders]
        return self.side_rows & ~self.rows_of(blocks) & ~self.switch_rows

    @cached_property
    def lots(self) -> Array:
        """A mask of the columns that count lots."""
        mask = np.zeros(self.form.column_count, bool)
        for column in np.flatnonzero(self.form.integer):
            mask[column] = self.run.compiled.variables[column].parent_component().local_name == "lots"
        return mask

    def linked_by(self, rows: Array) -> Array:
        """A label for each column. Two have the same if a path of these rows joins them."""
        form = self.form
        is_open = form.lower < form.upper
        entries = rows[form.row] & is_open[form.col]
        _, labels = label_components(form.row[entries], form.col[entries], form.row_count, form.column_count)
        return labels

    @cached_property
    def price_columns(self) -> Array:
        """A mask of the columns of the prices, and of the other columns that only rows on prices use."""
        form = self.form
        mask = np.zeros(form.column_count, bool)
        if not self.prices:
            return mask
        mask[list(self.prices.values())] = True

        is_fill = np.zeros(form.column_count, bool)
        is_fill[self.fills] = True
        with_fills = is_fill | self.columns_in(self.side_rows & self.rows_using(is_fill))
        while True:
            reached = self.columns_in(self.side_rows & self.rows_using(mask))
            new = reached & ~with_fills & ~mask
            if not new.any():
                return mask
            mask |= new

    @cached_property
    def price_rows(self) -> Array:
        """A mask of the side rows that speak of prices."""
        return self.side_rows & self.rows_using(self.price_columns)

    @cached_property
    def price_choices(self) -> Array:
        """A mask of the integers in the rows on prices, such as `in_money`."""
        return self.form.integer & self.columns_in(self.price_rows) & ~self.lots

    @cached_property
    def rationing_rows(self) -> Array:
        """A mask of the rows that let an order trade by the prices, or in its turn. Its own switch is not in them."""
        own_switches = self.columns_in(self.switch_rows | self.rows_of(self.conditions))
        by_price = self.rows_using(self.price_choices & ~own_switches)
        in_turn = self.rows_of(providing(self.run.model, Role.PRIORITY))
        return by_price | in_turn

    @cached_property
    def switches(self) -> Array:
        """The columns of the open binaries that decide which orders may trade."""
        form = self.form
        binary = form.integer & (form.lower == 0) & (form.upper == 1)
        return np.flatnonzero(binary & self.columns_in(self.side_rows) & ~self.lots & ~self.price_columns)

    @cached_property
    def users_labels(self) -> Array:
        """A label for each column, which is the same where a user's rows tie amounts together."""
        form = self.form
        on_amounts = self.rows_using(~form.integer)
        least, most = form.activity_range()
        can_bind = (least < form.row_lower) | (most > form.row_upper)
        tying = self.users_rows & on_amounts & can_bind & ~self.price_rows
        return self.linked_by(tying | self.switch_rows)

    @cached_property
    def tied(self) -> list[list[str]]:
        """The sets of orders that a user's rows tie together, such as a ramp or a network's lines."""
        if not self.users_rows.any():
            return []
        by_label = defaultdict(list)
        for order, label in zip(self.orders, self.users_labels[self.fills].tolist()):
            by_label[label].append(order.id)
        return [ids for ids in by_label.values() if len(ids) > 1]


def ids_in(families: Sequence[Sequence[str]]) -> set[str]:
    """The ids of the orders that are in any of these families."""
    return set[str]().union(*families)
