"""Pricing one payoff after another on a single model, in which only a bound changes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import MatrixForm, Solution
from optdsl.market.instruments import Legs, Package
from optdsl.market.markets import expiries
from optdsl.market.orders import Order
from optdsl.market.roles import Role
from optdsl.model.blocks.edits import building
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.builder.recipe import recipe_of
from optdsl.model.words.rule import replacing
from optdsl.model.words.run import Infeasible
from optdsl.optimiser.attempts import needs_watching
from optdsl.optimiser.session import Session
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import DUST, NOISE


class Quoter:
    """With V the best profit: a bid is V(holding one unit for free) − V, and an ask is V − V(owing one unit)."""

    def __init__(self, run: Session, block: RuleBlock) -> None:
        self.run = run
        self.columns = run.columns(block.owing.values())
        self.objective = run.steps[0].objective
        self.ceilings = {owed: np.full(len(self.columns), np.inf) for owed in (-1, 1)}
        """The most profit there can be with each payoff held or owed, by the duals of the solves so far."""
        any_payoff = run.form.bounding(self.columns, -1, 1)
        self.engine = run.engine if needs_watching(any_payoff, self.objective) else run.engine.rough()
        self.base = self._best(run.form)
        self.size = self.objective.magnitude(self.base.x)

    def _best(self, form: MatrixForm) -> Solution:
        run = self.run
        if run.generating:
            solution = run.optimise(form, 1).first
        else:
            solution = self.engine.solve(form, self.objective, duals=True)
        assert solution
        if solution.status != "optimal":
            raise Infeasible if solution.status == "infeasible" else OutOfTime
        if solution.duals is not None:
            costs = np.bincount(form.col, form.entry * solution.duals[form.row], form.column_count)[self.columns]
            without = solution.value + costs @ solution.x[self.columns]
            for owed, ceiling in self.ceilings.items():
                np.minimum(ceiling, without - owed * costs, out=ceiling)
        return solution

    def _is_best(self, k: int, owed: int, order: Order) -> bool:
        """Whether one more unit of this order covers the payoff, and nothing can do better."""
        form = self.run.form
        limit = float(order.limit or 0)
        if self.base.value - owed * limit < self.ceilings[owed][k] - NOISE * (self.size + abs(limit)):
            return False
        x = self.base.x.copy()
        (fill,) = self.run.columns([self.run.model.orders[order.id].fill])
        x[self.columns[k]], x[fill] = owed, x[fill] + 1
        excess, size = form.excess(x)
        unchanged = self.objective.cost[fill] == -owed * limit
        return bool(unchanged and x[fill] <= form.upper[fill] and (excess <= DUST * size).all())

    def price(self, k: int, owed: int, listed: Order | None = None) -> float | None:
        """The ask of payoff k if `owed` is 1, and its bid if −1. `None` where nothing can cover it.

        `listed` is the book's best order for it on that side, which often needs no solve to confirm.
        """
        if listed is not None and self._is_best(k, owed, listed):
            return float(listed.limit or 0)
        try:
            best = self._best(self.run.form.fixing(self.columns[k], owed))
        except Infeasible:
            return None
        return tidy(owed * (self.base.value - best.value), 100 * (self.objective.magnitude(best.x) + self.size))


@contextlib.contextmanager
def quoting(model: Model, engine: Engine, payoffs: Sequence[Legs]) -> Iterator[Quoter]:
    """The user's own model, with a no-loss rule that has room for the payoffs in place of its own."""
    recipe = recipe_of(model)
    blocks = [block for block in rule_blocks(model) if isinstance(block.source, NoLoss)]
    if not blocks or not recipe.stages or Role.PROFIT not in recipe.stages[0].provides:
        raise InputError("quotes come from an options match whose first stage is its profit")
    dates = set().union(*(expiries(order.legs) for order in recipe.book.orders.values()))
    for legs in payoffs:
        days = (dates | expiries(legs)) - {None}
        if len(days) > 1:
            raise InputError(f"{Package(legs)} does not expire with the book: {' and '.join(sorted(map(str, days)))}")
    no_loss = blocks[0]
    if not no_loss.stands:
        raise InputError("quotes need every row of the no-loss rule")
    with building(), replacing(no_loss, cast(NoLoss, no_loss.source).but(owing=payoffs)) as block:
        run = Session(model, engine)
        if run.steps[0].source is not recipe.stages[0]:
            raise InputError("quotes come from an options match whose first stage is its profit")
        own = next((v for v in run.compiled.variables if v.parent_block() is no_loss), None)
        if own is not None:
            raise InputError(f"quotes cannot keep a constraint on {own.name}, which belongs to the no-loss rule")
        yield Quoter(run, block)
