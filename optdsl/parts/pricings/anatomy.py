"""What each row and column of a welfare model is for."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array
from optdsl.market.links import families_in
from optdsl.market.orders import Order
from optdsl.market.price_caps import can_be_met, takes_any_price, worst_price
from optdsl.market.roles import Role
from optdsl.model.blocks.orders import Of, OrderBlock
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.words.rule import Cut, active_rules, providing
from optdsl.model.words.run import Run, Step, leading
from optdsl.parts.objectives.welfare import gain_of
from optdsl.util.errors import InputError


class Anatomy:
    """A run's matrix, as a pricing reads it. `rule` names the rule whose rows balance each instrument or atom."""

    def __init__(self, run: Run, rule: str = "balance") -> None:
        self.run = run
        self.rule = rule
        self.form = run.form.but()  # the run may add rows to its own
        self.basis = run.model.orders.basis
        self.blocks = list(run.model.orders.values())
        self.orders = [block.order for block in self.blocks]
        self.fills = run.columns(block.fill for block in self.blocks)
        self.prices = dict(zip(run.priced_names, run.columns(run.model.instruments[n].price for n in run.priced_names)))
        """The model's own column for each price, if it has any."""

    @property
    def step(self) -> Step:
        """The stage whose optimum the prices support."""
        return self.run.steps[leading(self.run.steps)]

    @cached_property
    def gains(self) -> Array:
        """What one unit of each order adds to the welfare."""
        return np.array([gain_of(order, self.basis) for order in self.orders])

    @cached_property
    def conditioned(self) -> set[str]:
        return self.basis.book.conditioned_ids()

    @cached_property
    def eager(self) -> list[int]:
        """The places of the plain orders that take any price to a declared bound. One that is short sets it there."""
        listings = self.basis.listings
        places = []
        for k, order in enumerate(self.orders):
            if order.id in self.conditioned or (order.limit is None and len(order.legs) > 1):
                continue
            if takes_any_price(order, listings) and math.isfinite(worst_price(order, listings)):
                places.append(k)
        return places

    @cached_property
    def out_of_reach(self) -> list[int]:
        """The places of the orders in no family whose limits no prices within the declared bounds meet."""
        places = [k for k, order in enumerate(self.orders) if not can_be_met(order, self.basis.listings)]
        families = families_in(self.basis.book, self.tied) if places else []
        in_a_family = {id for family in families for id in family}
        return [k for k in places if self.orders[k].id not in in_a_family]

    @cached_property
    def pulled(self) -> list[int]:
        """The places of the orders in no family that could make room for a market order, under a shared limit."""
        book = self.basis.book
        ids: set[str] = set()
        for _, _, orders in book.all_conditions():
            wanted = {flow for order in orders if order.limit is None for flow in _directions(order)}
            for order in orders if wanted else ():
                offsets = any((name, not buys) in wanted for name, buys in _directions(order))
                if offsets and order.limit is not None:
                    ids.add(order.id)
        if not ids:
            return []
        ids = (ids & self.conditioned).difference(*families_in(book, self.tied))
        return [k for k, order in enumerate(self.orders) if order.id in ids]

    @cached_property
    def balance(self) -> dict[str, int]:
        """The row of each instrument or atom."""
        balances = providing(self.run.model, Role.BALANCE) if self.rule == "balance" else []
        block = balances[0] if balances else self.run.model.component(self.rule)
        family = getattr(block, "rows", None)
        if family is None:
            raise InputError(f"marginal prices are the duals of the rule {self.rule!r}, and the model has none")
        rows = {name: int(row) for name in family for row in self.run.compiled.rows([family[name]])}
        for name in rows:
            if name not in self.basis.listings:
                raise InputError(f"the rows of {self.rule} must be by instrument or atom, and {name!r} is neither")
        return rows

    @cached_property
    def factors(self) -> dict[str, float]:
        """What each balance's dual is multiplied by to be a price: a user may have written it the other way round."""
        form = self.form
        starts = form.starts()
        block_of = dict(zip(self.fills.tolist(), self.blocks))
        of: Of = "atoms" if self.basis.atoms else "instruments"
        factors = dict.fromkeys(self.balance, 1.0)
        for name, row in self.balance.items():
            for place in range(starts[row], starts[row + 1]):
                block = block_of.get(int(form.col[place]))
                weight = None if block is None else dict(block.weights(of)).get(name)
                if weight:
                    factors[name] = form.entry[place] / weight
                    break
        return factors

    def rows_of(self, blocks: Iterable[RuleBlock]) -> Array:
        """A mask of the rows that these blocks wrote themselves."""
        return self._mask(row for block in blocks for row, _ in block.record.rows)

    def _mask(self, constraints: Iterable[ConstraintData]) -> Array:
        mask = np.zeros(self.form.row_count, bool)
        mask[self.run.compiled.rows(constraints)] = True
        return mask

    @cached_property
    def side_rows(self) -> Array:
        """A mask of the rows other than balance that the answer rests on. Cuts, and rows for the pricing, are not."""
        spare = [block for block in rule_blocks(self.run.model) if isinstance(block.source, Cut)]
        spare += providing(self.run.model, Role.SUPPORT)
        rows = self.form.has_side() & ~self.rows_of(spare)
        rows[list(self.balance.values())] = False
        return rows

    @property
    def conditions(self) -> Iterator[RuleBlock]:
        """The blocks of the conditions."""
        blocks = self.run.model.component("conditions")
        return (block for block in (() if blocks is None else blocks.values()) if isinstance(block, RuleBlock))

    @cached_property
    def switch_rows(self) -> Array:
        """A mask of the rows by which an order that is switched off does not trade."""
        return self._mask(block.only_if_on for block in self._switched)

    @cached_property
    def _switched(self) -> list[OrderBlock]:
        return [block for block in self.blocks if block.component("trades") is not None]

    @cached_property
    def has_switch(self) -> Array:
        """A mask of the orders that have a switch of their own."""
        return np.isin(self.fills, self.run.columns(block.fill for block in self._switched))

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
        entries = rows[form.row] & (form.lower < form.upper)[form.col]
        return label_components(form.row[entries], form.col[entries], form.row_count, form.column_count)[1]

    @cached_property
    def beside_prices(self) -> Array:
        """A mask of the price columns, and of the other columns that only rows on prices use."""
        form = self.form
        mask = np.zeros(form.column_count, bool)
        if not self.prices:
            return mask
        mask[list(self.prices.values())] = True
        on_fills = form.by_row(np.isin(form.col, self.fills)) > 0
        with_fills = form.by_column((on_fills & self.side_rows)[form.row]) > 0
        with_fills[self.fills] = True
        while True:
            rows = self.side_rows & (form.by_row(mask[form.col]) > 0)
            more = (form.by_column(rows[form.row]) > 0) & ~with_fills & ~mask
            if not more.any():
                return mask
            mask |= more

    @cached_property
    def price_rows(self) -> Array:
        """A mask of the side rows that speak of prices."""
        return self.side_rows & (self.form.by_row(self.beside_prices[self.form.col]) > 0)

    @cached_property
    def switches(self) -> Array:
        """The open binaries that decide which orders may trade."""
        form = self.form
        used = form.by_column(self.side_rows[form.row]) > 0
        binary = form.integer & (form.lower == 0) & (form.upper == 1)
        return np.flatnonzero(binary & used & ~self.lots & ~self.beside_prices)

    @cached_property
    def users_labels(self) -> Array:
        """A label for each column, which is the same where a user's rows tie amounts together."""
        form = self.form
        on_amounts = form.by_row(~form.integer[form.col]) > 0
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


def _directions(order: Order) -> list[tuple[str, bool]]:
    """Each instrument of an order, and whether its owner buys it."""
    return [(leg.label, order.sign * weight > 0) for leg, weight in order.legs]
