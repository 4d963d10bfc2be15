"""One solve of one model: what the steps, and the parts, are given."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.engine import GRACE, Engine
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.nonlinear_terms import NonlinearTerm
from optdsl.market.roles import Need
from optdsl.model.blocks.instruments import has_prices
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import orders_in
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.builder.compilation import compile_model
from optdsl.model.builder.composition import compose
from optdsl.model.builder.edited_rules import as_edited
from optdsl.model.builder.export import Export
from optdsl.model.builder.recipe import Recipe, has_recipe, recipe_of
from optdsl.model.builder.user_edits import Edits
from optdsl.model.words.objective import Objective
from optdsl.model.words.rule import Cut, Rule, active_rules, standing
from optdsl.model.words.run import Found, Log, ObjectiveFacts, leading
from optdsl.model.words.search import Search
from optdsl.optimiser.attempts import attempt_of
from optdsl.optimiser.cuts import apply_cuts
from optdsl.optimiser.lexicographic_rows import with_optima_kept
from optdsl.optimiser.markets import Cleared
from optdsl.optimiser.row_generation import optimise
from optdsl.optimiser.separation import Submarket, submarkets
from optdsl.optimiser.stages import each_stage
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.tolerances import DUST, NOISE, ROUNDING

Progress = Callable[[str], None] | None


class Session:
    """The `Run` that parts are given. That protocol says what each member means."""

    def __init__(
        self,
        model: Model,
        engine: Engine,
        export: Export | None = None,
        progress: Progress = None,
        *,
        plain: bool = False,
    ) -> None:
        """A `plain` session does without the model's cuts and searches."""
        self.model = model
        recipe = recipe_of(model)
        self.compiled, self.steps = compile_model(model)
        self._require_linear(recipe)
        self.engine = engine.apart()
        self.clock = engine.clock
        self.export = export or Export(None, model)
        self.say = progress or (lambda line: None)
        self.log = Log()
        self.generating = [block for _, block in active_rules(model) if block.record.generates]
        self.cleared: dict[tuple[str, ...], Cleared] = {}
        self.plain = plain
        self.is_whole = True
        self.hurried = False

        self._standing: dict[type, list[RuleBlock]] = {}
        self.cut_rows = apply_cuts(model, self.compiled, plain)
        self.searches: Sequence[Search] = [] if plain else self._searches_that_stand(recipe)

        self.order_ids: Sequence[str] = [] if orders_in(model) is None else list(model.orders)
        self.priced_names: Sequence[str] = list(model.instruments) if has_prices(model) else []

    def _searches_that_stand(self, recipe: Recipe) -> list[Search]:
        searches = []
        for part in recipe.speedups:
            if isinstance(part, Search) and recipe.suits(part):
                rules = [kind for kind in part.premises if not issubclass(kind, Objective)]
                if all(self.standing(kind) for kind in rules):
                    searches.append(part)
        return searches

    def _require_linear(self, recipe: Recipe) -> None:
        """Refuse a nonlinear model if a part needs a linear one."""
        if not self.form.nonlinear_terms:
            return
        for part in recipe.parts:
            terms: Sequence[NonlinearTerm] = ()
            if Need.LINEAR in part.needs:
                terms = self.form.nonlinear_terms
            elif Need.LINEAR_FIRST_STAGE in part.needs:
                terms = self.form.nonlinear_terms_in(self.steps[leading(self.steps)].objective)
            if terms:
                raise InputError(f"{terms[0].what} is not linear, and {part.name} works from the linear rows alone")

    @property
    def has_speedups(self) -> bool:
        """Whether a cut or a search has a part in it."""
        has_cuts = any(block.active and isinstance(block.source, Cut) for block in rule_blocks(self.model))
        has_searches = any(search._has_own_method for search in self.searches)
        return not self.plain and (has_cuts or has_searches)

    @property
    def form(self) -> MatrixForm:
        return self.compiled.form

    def columns(self, variables: Iterable[VarData]) -> Array:
        return self.compiled.columns(variables)

    def standing(self, kind: type) -> list[RuleBlock]:
        if kind not in self._standing:
            self._standing[kind] = standing(self.model, kind)
        return self._standing[kind]

    def optimise(self, within: MatrixForm | None = None, count: int | None = None) -> Found:
        return optimise(self, within, count, lambda form: self._submarkets(form, count))

    def _submarkets(self, form: MatrixForm, count: int | None) -> list[Submarket]:
        steps = self.steps[:count]
        objectives = [step.source for step in steps if isinstance(step.source, Objective)]
        if not self.is_whole or not all(objective.separable for objective in objectives):
            return []
        return submarkets(self, form, steps, self.cut_rows)

    def of_market(self, market: Submarket, title: str) -> Session:
        run = copy.copy(self)
        run.compiled = self.compiled.part(market.form, market.rows, market.columns)
        column_count = self.form.column_count
        run.steps = [replace(step, objective=market.objective(step.objective, column_count)) for step in self.steps]
        run.cut_rows = np.flatnonzero(np.isin(market.rows, self.cut_rows))
        run.engine = self.engine.apart()
        run.export = Export(None, self.model)
        run.say = lambda line: self.say(f"{title}: {line}")
        run.log = Log()
        run.generating = []
        run.is_whole = False
        run.order_ids = market.order_ids
        run.priced_names = market.priced_names
        return run

    def solve(self, model: Model, name: str = "search", *, start: bool = False) -> Solution:
        compiled, steps = compile_model(model)
        objective = steps[0].objective
        self.export.search(compiled, steps[0], name, len(self.log.rounds))
        engine = self.engine.apart().for_stage("search")
        form = compiled.form
        known = None
        if start and form.is_discrete:
            integers = np.flatnonzero(form.integer)
            values = [compiled.variables[column].value or 0 for column in integers]
            completed = engine.solve(form.fixing(integers, values), objective)
            if completed.found:
                known = completed.x
        solution = engine.solve(form, objective, start=known, polished=True)
        if solution.found:
            compiled.load(solution.x)
        elif solution.status == "stopped":
            raise OutOfTime
        return solution

    def reopened(
        self, model: Model | None = None, source: ObjectiveFacts | None = None, *, plain: bool = False
    ) -> Session:
        if model is None:
            model = self.model
        other = Session(model, self.engine, plain=plain or self.plain)
        if source is not None:
            other.steps[0] = replace(other.steps[0], source=source, name=source.name)
        return other

    def without_orders(self, ids: Iterable[str]) -> Session:
        if not has_recipe(self.model):
            raise InputError("a model that was composed by hand cannot be built again without some of its orders")
        recipe, _ = as_edited(self.model, recipe_of(self.model))
        edits = Edits.between(self.model, compose(recipe))
        book = recipe.book.copy()
        for id in ids:
            book.amend(id, quantity=0)
        model = compose(replace(recipe, book=book))
        edits.repeat_in(model, ())
        return self.reopened(model)

    def duals(self, found: Found) -> Array:
        place = leading(self.steps)
        if place == 0 and found.first is not None and found.first.duals is not None:
            return found.first.duals
        form = self.form
        step = self.steps[place]
        held = form.integer.copy()
        for earlier in self.steps[:place]:
            held |= earlier.objective.costs(form.column_count) != 0
        terms = form.nonlinear_terms_in(step.objective)
        if terms:
            raise InputError(f"{terms[0].what} is not linear, so the model has no duals")
        with self.clock.grace(GRACE):
            lp = form.fixing(held, found.x[held])
            solution = attempt_of(self, step, lp).engine.apart().solve(lp, step.objective, duals=True)
        if solution.duals is None:
            raise InputError(f"the solver {solution.solver} gives no duals; highs does")
        return solution.duals

    def optimal_face(self, found: Found) -> MatrixForm:
        is_exact = self.engine.precision(found.records[0].solver) <= NOISE
        slack = 0.0 if is_exact else DUST
        return with_optima_kept(self, self.steps, Solution("feasible", found.x), slack)

    def stages_within(self, within: MatrixForm) -> Array:
        found = each_stage(self, within, count=None, broken=lambda x: False)
        assert found
        return found.x

    def moved(self, found: Found, columns: Array, wanted: Array) -> Found:
        prices = [self.model.instruments[name].level for name in self.priced_names]
        held = np.append(columns, self.columns(prices)).astype(int)
        form = self.optimal_face(found)
        if not self._may_move_to(form, held, wanted):
            return found

        wanted = form.completed(wanted)
        excess, size = form.excess(wanted)
        excess_before, _ = form.excess(found.x)
        if (excess <= np.maximum(excess_before, 0) + ROUNDING * size).all():
            return replace(found, x=wanted)

        # Other columns, such as a rule's own variables, must follow.
        with self.clock.grace(GRACE):
            no_objective = ObjectiveFunction(np.zeros(form.column_count))
            other = self.engine.apart().solve(form.fixing(held, wanted[held]), no_objective)
        if not other.found or self._loses(other, found):
            return found
        return replace(found, x=other.x)

    def _may_move_to(self, form: MatrixForm, held: Array, wanted: Array) -> bool:
        noise = DUST * abs(wanted)
        is_out_of_bounds = (wanted < form.lower - noise) | (wanted > form.upper + noise)
        if is_out_of_bounds[held].any():
            return False
        # Rows that are yet to be generated cannot be tried, so their rules must not tell like orders apart.
        if not all(isinstance(block.source, Rule) and block.source.poolable for block in self.generating):
            return False
        return not any(np.isnan(term.at(wanted)) for term in form.nonlinear_terms)

    def _loses(self, other: Solution, found: Found) -> bool:
        """Whether a linear stage is worse. A row on a large sum has room in its tolerance for a real loss."""
        before = Solution("feasible", found.x)
        precision = max(self.engine.precision(other.solver), self.engine.precision(found.records[0].solver), DUST)
        linear = [step.objective for step in self.steps if not step.objective.square]
        return any(objective.gain(other, before, precision) < 0 for objective in linear)
