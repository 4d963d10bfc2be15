"""Pricing one payoff after another on a single model, in which only a bound changes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.market.book import Book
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
from optdsl.optimiser.attempts import is_wide_or_nonlinear
from optdsl.optimiser.session import Session
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import DUST, NOISE

_NEEDS_PROFIT = "quotes come from an options match whose first stage is its profit"


class Quoter:
    """With V the best profit: a bid is V(holding one unit for free) − V, and an ask is V − V(owing one unit).

    Each payoff has a column for the units that the exchange owes of it, which is 0 except while it is priced.
    """

    def __init__(self, run: Session, block: RuleBlock) -> None:
        self.run = run
        self.columns = run.columns(block.owing.values())
        self.objective = run.steps[0].objective
        self.ceilings = {owed: np.full(len(self.columns), np.inf) for owed in (-1, 1)}
        """The most profit there can be with each payoff held or owed, by the duals of the solves so far."""
        any_payoff = run.form.bounding(self.columns, -1, 1)
        self.engine = run.engine if is_wide_or_nonlinear(any_payoff, self.objective) else run.engine.rough()
        self.base = self._best(run.form)
        self.size = self.objective.magnitude(self.base.x)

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
        size = self.objective.magnitude(best.x) + self.size
        return tidy(owed * (self.base.value - best.value), 100 * size)

    def _best(self, form: MatrixForm) -> Solution:
        if self.run.generating:
            solution = self.run.optimise(form, 1).first
        else:
            solution = self.engine.solve(form, self.objective, duals=True)
        assert solution
        if solution.status == "infeasible":
            raise Infeasible
        if solution.status != "optimal":
            raise OutOfTime
        if solution.duals is not None:
            self._lower_ceilings(form, solution, solution.duals)
        return solution

    def _lower_ceilings(self, form: MatrixForm, solution: Solution, duals: Array) -> None:
        """The profit is concave in what is owed, so it lies under the tangent that any solve's duals give."""
        costs = form.by_column(form.entry * duals[form.row])[self.columns]
        owing_nothing = solution.value + costs @ solution.x[self.columns]
        for owed, ceiling in self.ceilings.items():
            np.minimum(ceiling, owing_nothing - owed * costs, out=ceiling)

    def _is_best(self, k: int, owed: int, order: Order) -> bool:
        """Whether one more unit of this order covers the payoff, and nothing can do better."""
        form = self.run.form
        limit = float(order.limit or 0)
        profit = self.base.value - owed * limit
        if profit < self.ceilings[owed][k] - NOISE * (self.size + abs(limit)):
            return False

        (fill,) = self.run.columns([self.run.model.orders[order.id].fill])
        x = self.base.x.copy()
        x[self.columns[k]] = owed
        x[fill] += 1
        trades_at_limit = self.objective.cost[fill] == -owed * limit
        if not trades_at_limit or x[fill] > form.upper[fill]:
            return False
        excess, size = form.excess(x)
        return bool((excess <= DUST * size).all())


@contextlib.contextmanager
def quoting(model: Model, engine: Engine, payoffs: Sequence[Legs]) -> Iterator[Quoter]:
    """The user's own model, with a no-loss rule that has room for the payoffs in place of its own."""
    recipe = recipe_of(model)
    rule, no_loss = _no_loss_of(model)
    if not recipe.stages or Role.PROFIT not in recipe.stages[0].provides:
        raise InputError(_NEEDS_PROFIT)
    _require_one_expiry(recipe.book, payoffs)
    if not no_loss.stands:
        raise InputError("quotes need every row of the no-loss rule")

    with building(), replacing(no_loss, rule.but(owing=payoffs)) as block:
        run = Session(model, engine)
        if run.steps[0].source is not recipe.stages[0]:
            raise InputError(_NEEDS_PROFIT)
        for variable in run.compiled.variables:
            if variable.parent_block() is no_loss:
                name = variable.name
                raise InputError(f"quotes cannot keep a constraint on {name}, which belongs to the no-loss rule")
        yield Quoter(run, block)


def _no_loss_of(model: Model) -> tuple[NoLoss, RuleBlock]:
    for block in rule_blocks(model):
        if isinstance(block.source, NoLoss):
            return block.source, block
    raise InputError(_NEEDS_PROFIT)


def _require_one_expiry(book: Book, payoffs: Sequence[Legs]) -> None:
    of_book = set().union(*(expiries(order.legs) for order in book.orders.values()))
    for legs in payoffs:
        days = (of_book | expiries(legs)) - {None}
        if len(days) > 1:
            listed = " and ".join(sorted(map(str, days)))
            raise InputError(f"{Package(legs)} does not expire with the book: {listed}")
