"""The base of the rules by which some payoffs never exceed a cap: the exchange's offset, or an account's collateral."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.model.blocks.expressions import Relation, Rows, linear
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss import one_stock
from optdsl.parts.rules.no_loss.baskets import Baskets
from optdsl.parts.rules.no_loss.exposures import Exposure, Stocks, by_stocks
from optdsl.util.promises import overrides


class Covering(Rule):
    """Some payoffs never exceed a cap, whatever the prices at expiry."""

    formulation = "default"
    essential = True

    def start_covering(self, block: RuleBlock) -> None:
        """Make the rule's block ready for `cover`. Rows are generated only once there are baskets."""
        block.baskets = []
        block.states = {}
        block.record.generates = overrides(type(self), Covering, ("search", "propose"))

    def cover(self, block: RuleBlock, exposures: list[Exposure], cap: VarData, suffix: str) -> None:
        """Add the rows by which some payoffs together never exceed a cap.

        Args:
            block: The rule's block.
            exposures: What is owed for each unit of each variable.
            cap: The variable that they must not exceed.
            suffix: Ends the name of each row, to tell it from those of another call.

        Raises:
            InputError: A binary option is on a stock that a basket links.
        """
        groups = by_stocks(exposures)
        caps = _shares_of(cap, block, groups, suffix)
        paper = self.formulation == "paper"
        for stocks, members in groups.items():
            if len(stocks) > 1:
                baskets = Baskets(stocks, members, caps[stocks], paper)
                block.baskets.append(baskets)
                block.record.generates = True
                for index, row in baskets.first_rows():
                    block.rows[f"{index}{suffix}"] = row
                continue

            stock = stocks[0] if len(groups) > 1 else "S"
            if paper:
                one_stock.paper_rows(block, stock + suffix, members, caps[stocks])
            else:
                one_stock.sparse_rows(block, stock + suffix, members, caps[stocks])

    def propose(self, block: RuleBlock, run: Run) -> Rows:
        rows: list[tuple[Hashable, Relation]] = []
        for baskets in block.baskets:
            rows += baskets.propose(run)
        return rows

    def search(self, block: RuleBlock, run: Run) -> Rows:
        rows: list[tuple[Hashable, Relation]] = []
        for baskets in block.baskets:
            rows += baskets.search(run)
        return rows


def _shares_of(cap: VarData, block: RuleBlock, groups: Collection[Stocks], suffix: str) -> dict[Stocks, VarData]:
    """The part of the cap that each group may use. Their stocks move freely of each other, so their losses add up."""
    if len(groups) <= 1:
        return dict.fromkeys(groups, cap)
    if block.component("share") is None:
        block.share = pyo.Var(pyo.Any, dense=False, doc="the part of L that one group of stocks may use")
    shares = {stocks: block.share[stocks[0] + suffix] for stocks in groups}
    terms = [(1.0, share) for share in shares.values()]
    totals = block.family("shares", "the parts of L add up to at most L")
    totals[f"all{suffix}"] = linear([*terms, (-1.0, cap)]) <= 0
    return shares
