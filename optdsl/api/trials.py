"""Clearing a result's market again, with one thing changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from optdsl.api.plan import plan
from optdsl.backends.config import Config
from optdsl.backends.engine import Engine
from optdsl.market.book import Book, Listing
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Role
from optdsl.model.blocks.bounds import range_of
from optdsl.model.blocks.edits import working
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.builder.composition import compose
from optdsl.model.builder.recipe import Stages
from optdsl.model.builder.terms import terms_of
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import NoPayments
from optdsl.model.words.rule import Rule
from optdsl.optimiser.driver import solve_on
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.errors import InfeasibleError, InputError
from optdsl.util.tolerances import TIE


@dataclass(frozen=True)
class Source:
    """What is needed to solve the market again. `model` is kept only if the user holds it too."""

    mechanism: Mechanism
    rules: tuple[Part, ...]
    stages: Stages
    config: Config
    solver: str | None
    model: Model | None = None


class Trials:
    """Clears variants of a result's market, with whatever the user added to its model."""

    def __init__(self, result: Clearing, source: Source | None, id: str, clock: Clock) -> None:
        if source is None:
            raise InputError("this result no longer knows how it was reached: clear its book again to explain it")
        if source.model is not None and not hasattr(source.model, "recipe"):
            raise InputError("only a model from `build` can be explained")
        self.result = result
        self.source = source
        self.id = id
        self.clock = clock
        self.recipe = plan(result.book, source.mechanism, source.rules, source.stages)
        self.exact = result.status == "optimal"
        self.rows: list[ConstraintData] = []
        self.bounded: list[VarData] = []
        if source.model is not None:
            with working():
                self._find_edits(source.model, compose(self.recipe))

    def _find_edits(self, own: Model, fresh: Model) -> None:
        for row in own.component_data_objects(pyo.Constraint, active=True):
            block = row.parent_block()
            if fresh.find_component(row) is None and not isinstance(block, RuleBlock) and block.name != "order_rows":
                self.rows.append(row)
        for block in own.component_data_objects(pyo.Block, active=True):
            self.rows += block.added_rows() if isinstance(block, RuleBlock) else ()
        for variable in own.component_data_objects(pyo.Var, active=True):
            twin = fresh.find_component(variable)
            if twin is not None and range_of(twin) != range_of(variable):
                self.bounded.append(variable)

    def restrictions(self) -> list[str]:
        """Everything that could be taken away, what concerns the order itself first.

        A rule that gives effect to a term goes by the term's name. Priority and pro rata are a cause of their own.
        """
        book = self.result.book
        rules = []
        conditions = sorted(book.all_conditions(), key=lambda entry: all(order.id != self.id for order in entry[2]))
        for rule in self.recipe.rules:
            if not rule.essential and not {Role.PRIORITY, Role.PRO_RATA} & set(rule.provides):
                rules += sorted(terms_of(book) & set(rule.honoured_in(book))) or [rule.name]
        return [*(part.name for part in (*self.rows, *self.bounded)), *rules, *(name for name, _, _ in conditions)]

    def gains(self, limit: float | None = None, without: Sequence[str] = ()) -> bool:
        """Whether the order fills more at this limit, or without these restrictions."""
        fill = None if (result := self.clear(limit, without)) is None else result.fills[self.id]
        return fill is not None and fill > self.result.fills[self.id] + TIE * self.result.book.orders[self.id].size

    def require_same_market(self) -> None:
        """The trials rebuild the user's model, so first see that this gives the result again."""
        if self.source.model is None or self.result.status != "optimal":
            return
        again = self.clear(None, ())
        values = [[(s.name, s.value) for s in result.stages] if result else [] for result in (again, self.result)]
        same = all(a == b and abs(x - y) <= 10 * TIE * (1 + abs(y)) for (a, x), (b, y) in zip(*values))
        if again is None or (again.status == "optimal" and not same):
            raise InputError("the model has changed since this result, or has an objective that is not a stage")

    def clear(self, limit: float | None, without: Sequence[str]) -> Clearing | None:
        if self.clock.expired:
            raise OutOfTime
        book = _less(self.result.book, without)
        if "price bounds" in without and any(order.by_value for order in book.orders.values()):
            return None  # a basket's limit rests on the previous prices
        if limit is not None:
            book.amend(self.id, limit=limit)
        given = self.result.book
        kept = [
            r for r in self.recipe.rules if not {r.name, *(terms_of(given) & set(r.honoured_in(given)))} & set(without)
        ]
        model = self._composed(book, kept)
        self._transplant(model, without)
        try:
            result = self._solve(model)
        except InfeasibleError:
            return None
        self.exact = self.exact and result.status == "optimal"
        return result

    def _composed(self, book: Book, kept: Sequence[Rule]) -> Model:
        """If another part uses the variables of a rule that is to go, they stay, and only its rows go."""
        try:
            return compose(replace(self.recipe, book=book, rules=tuple(kept)))
        except AttributeError:
            if len(kept) == len(self.recipe.rules):
                raise
        rules = tuple(rule for rule in self.recipe.rules if rule.applies_to(book))
        model = compose(replace(self.recipe, book=book, rules=rules))
        for rule in rules:
            if not any(rule is other for other in kept):
                model.component(rule.name).deactivate()
        return model

    def _solve(self, model: Model) -> Clearing:
        """Only the fills matter, so a variant that the pricing refuses is solved without it."""
        engine = Engine(self.source.config, Clock(self.clock.left / 4), self.source.solver)
        try:
            return solve_on(engine, model)
        except InfeasibleError:
            raise
        except InputError:
            model.recipe = replace(model.recipe, pricing=NoPayments(model.recipe.pricing.needs))
            return solve_on(engine, model, known={})

    def _transplant(self, model: Model, without: Sequence[str]) -> None:
        model.own_columns = pyo.VarList()
        model.own_rows = pyo.ConstraintList()
        twins = dict[int, VarData]()
        for variable in self.bounded:
            if variable.name not in without and (twin := model.find_component(variable)) is not None:
                twin.bounds = range_of(variable)
        for row in self.rows:
            if row.name not in without:
                for variable in identify_variables(row.expr):
                    if id(variable) not in twins and (twin := model.find_component(variable)) is None:
                        twin = model.own_columns.add()
                        twin.domain = variable.domain
                        twin.bounds = range_of(variable)
                    twins.setdefault(id(variable), twin)
                model.own_rows.add(replace_expressions(row.expr, twins))


def _less(book: Book, names: Sequence[str]) -> Book:
    rest = book.copy()
    rest.terms = replace(book.terms, **{name: None for name in names if name in book.terms.given()})
    if "price bounds" in names:
        rest.listings = {
            name: Listing(listing.instrument, data=listing.data) for name, listing in book.listings.items()
        }
    rest.balances = None if "balances" in names else rest.balances
    for name, condition, orders in book.all_conditions():
        if name in names and any(condition is own for own in rest.conditions):
            rest.conditions = [own for own in rest.conditions if own is not condition]
        elif name in names:
            rest.amend(orders[0].id, conditions=[c for c in rest.orders[orders[0].id].conditions if c is not condition])
    return rest
