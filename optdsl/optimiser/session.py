"""One solve of one model: what the steps, and the parts, are given."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.backends.engine import GRACE, Engine
from optdsl.backends.matrix_form import Array, MatrixForm, NonlinearTerm, ObjectiveFunction, Solution
from optdsl.market.roles import Need
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import Market
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.builder.compilation import compile_model
from optdsl.model.builder.export import Export
from optdsl.model.builder.recipe import Recipe, recipe_of
from optdsl.model.words.objective import Objective
from optdsl.model.words.rule import Cut, Rule, active_rules, standing
from optdsl.model.words.run import Aim, Found, Log, leading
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
        searches = (part for part in recipe.speedups if isinstance(part, Search) and recipe.suits(part))
        self.searches: Sequence[Search] = [
            search
            for search in searches
            if not plain and all(issubclass(kind, Objective) or self.standing(kind) for kind in search.premises)
        ]

        orders = model.component("orders")
        instruments = model.component("instruments")
        self.order_ids: Sequence[str] = list(model.orders) if isinstance(orders, Market) else []
        self.priced_names: Sequence[str] = list(instruments) if getattr(instruments, "priced", False) else []

    def _require_linear(self, recipe: Recipe) -> None:
        for part in recipe.parts if self.form.nonlinear_terms else ():
            nonlinear_terms: Sequence[NonlinearTerm] = ()
            if Need.LINEAR in part.needs:
                nonlinear_terms = self.form.nonlinear_terms
            elif Need.LINEAR_FIRST_STAGE in part.needs:
                nonlinear_terms = self.form.nonlinear_terms_in(self.steps[leading(self.steps)].objective)
            if nonlinear_terms:
                raise InputError(
                    f"{nonlinear_terms[0].what} is not linear, and {part.name} works from the linear rows alone"
                )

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
        separable = all(own.separable for own in objectives)
        if not self.is_whole or not separable:
            return []
        return submarkets(self, form, steps, self.cut_rows)

    def of_market(self, market: Submarket, title: str) -> Session:
        own = copy.copy(self)
        own.compiled = self.compiled.part(market.form, market.rows, market.columns)
        own.steps = [
            replace(step, objective=market.objective(step.objective, self.form.column_count)) for step in self.steps
        ]
        own.cut_rows = np.flatnonzero(np.isin(market.rows, self.cut_rows))
        own.engine = self.engine.apart()
        own.export = Export(None, self.model)
        own.say = lambda line: self.say(f"{title}: {line}")
        own.log = Log()
        own.generating = []
        own.is_whole = False
        own.order_ids = market.order_ids
        own.priced_names = market.priced_names
        return own

    def solve(self, model: Model, name: str = "search", *, start: bool = False) -> Solution:
        """It is exported like a stage. With `start`, the integer variables' values are those of a good solution."""
        compiled, (step, *_) = compile_model(model)
        self.export.search(compiled, step, name, len(self.log.rounds))
        engine = self.engine.apart().for_stage("search")
        form = compiled.form
        known = None
        if start and form.is_discrete:
            whole = np.flatnonzero(form.integer)
            first = engine.solve(form.fixing(whole, [compiled.variables[j].value or 0 for j in whole]), step.objective)
            known = first.x if first.found else None
        solution = engine.solve(form, step.objective, start=known, polished=True)
        if solution.found:
            compiled.load(solution.x)
        elif solution.status == "stopped":
            raise OutOfTime
        return solution

    def reopened(self, model: Model | None = None, source: Aim | None = None) -> Session:
        other = Session(self.model if model is None else model, self.engine, plain=self.plain)
        if source is not None:
            other.steps[0] = replace(other.steps[0], source=source, name=source.name)
        return other

    def duals(self, found: Found) -> Array:
        place = leading(self.steps)
        if place == 0 and found.first is not None and found.first.duals is not None:
            return found.first.duals
        form = self.form
        step = self.steps[place]
        held = form.integer.copy()
        for earlier in self.steps[:place]:
            held |= earlier.objective.costs(form.column_count) != 0
        nonlinear_terms = form.nonlinear_terms_in(step.objective)
        if nonlinear_terms:
            raise InputError(f"{nonlinear_terms[0].what} is not linear, so the model has no duals")
        with self.clock.grace(GRACE):
            lp = form.fixing(held, found.x[held])
            solution = attempt_of(self, step, lp).engine.apart().solve(lp, step.objective, duals=True)
        if solution.duals is None:
            raise InputError(f"the solver {solution.solver} gives no duals; highs does")
        return solution.duals

    def optimal_face(self, found: Found) -> MatrixForm:
        slack = 0.0 if self.engine.precision(found.records[0].solver) <= NOISE else DUST
        return with_optima_kept(self, self.steps, Solution("feasible", found.x), slack, lambda: self.form)

    def stages_within(self, within: MatrixForm) -> Array:
        found = each_stage(self, within, None, lambda x: False)
        assert found
        return found.x

    @property
    def _generated_rows_hold_when_moved(self) -> bool:
        """Rows that are yet to be generated cannot be tried, so their rules must not tell like orders apart."""
        return all(isinstance(block.source, Rule) and block.source.poolable for block in self.generating)

    def moved(self, found: Found, columns: Array, wanted: Array) -> Found:
        prices = [self.model.instruments[name].level for name in self.priced_names]
        held = np.append(columns, self.columns(prices)).astype(int)
        form = self.optimal_face(found)
        outside = (wanted < form.lower - DUST * abs(wanted)) | (wanted > form.upper + DUST * abs(wanted))
        if outside[held].any() or not self._generated_rows_hold_when_moved:
            return found
        if any(np.isnan(nonlinear_term.at(wanted)) for nonlinear_term in form.nonlinear_terms):
            return found
        wanted = form.completed(wanted)
        excess, size = form.excess(wanted)
        if (excess <= np.maximum(form.excess(found.x)[0], 0) + ROUNDING * size).all():
            return replace(found, x=wanted)
        with self.clock.grace(GRACE):
            other = self.engine.apart().solve(
                form.fixing(held, wanted[held]), ObjectiveFunction(np.zeros(form.column_count))
            )
        if not other.found:
            return found
        before = Solution("feasible", found.x)
        precision = max(self.engine.precision(other.solver), self.engine.precision(found.records[0].solver))
        # A row on a large sum has room in its tolerance for a real loss.
        if any(
            step.objective.gain(other, before, max(precision, DUST)) < 0
            for step in self.steps
            if not step.objective.square
        ):
            return found
        return replace(found, x=other.x)
