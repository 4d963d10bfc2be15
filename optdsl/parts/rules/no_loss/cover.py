"""What the rules share by which some payoffs never exceed a cap."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.model.blocks.expressions import Rows, linear
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss import one_stock
from optdsl.parts.rules.no_loss.baskets import Baskets
from optdsl.parts.rules.no_loss.exposures import Exposure, by_stocks
from optdsl.util.promises import overrides


class Covering(Rule):
    formulation = "default"
    essential = True

    def start_covering(self, block: RuleBlock) -> None:
        """Call this before `cover`. Rows are generated only once there are baskets."""
        block.baskets = []
        block.states = {}
        block.record.generates = overrides(type(self), Covering, ("search", "propose"))

    def cover(self, block: RuleBlock, exposures: list[Exposure], cap: VarData, suffix: str) -> None:
        """Rows by which these payoffs together never exceed `cap`."""
        groups = by_stocks(exposures)
        caps = dict.fromkeys(groups, cap)
        if len(groups) > 1:
            if block.component("share") is None:
                block.share = pyo.Var(pyo.Any, dense=False, doc="the part of L that one group of stocks may use")
            caps = {group: block.share[group[0] + suffix] for group in groups}
            total = linear([*((1.0, share) for share in caps.values()), (-1.0, cap)])
            block.family("shares", "the parts of L add up to at most L")[f"all{suffix}"] = total <= 0
        for group, own in groups.items():
            if len(group) > 1:
                block.record.generates = True
                block.baskets.append(baskets := Baskets(group, own, caps[group], self.formulation == "paper"))
                for index, row in baskets.first_rows():
                    block.rows[f"{index}{suffix}"] = row
            else:
                write = one_stock.paper_rows if self.formulation == "paper" else one_stock.sparse_rows
                write(block, (group[0] if len(groups) > 1 else "S") + suffix, own, caps[group])

    def propose(self, block: RuleBlock, run: Run) -> Rows:
        return [row for baskets in block.baskets for row in baskets.propose(run)]

    def search(self, block: RuleBlock, run: Run) -> Rows:
        return [row for baskets in block.baskets for row in baskets.search(run)]
