"""One solve of one model: what the steps, and the parts, are given."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError
from optdsl.base.tolerances import DUST, ROUNDING
from optdsl.blocks.model import Model
from optdsl.builder.compiling import compile_model
from optdsl.builder.export import Export
from optdsl.builder.recipe import Recipe, recipe_of
from optdsl.pricing.marginal import Marginal
from optdsl.solvers.engine import GRACE, Engine
from optdsl.solvers.program import Array, Goal, Program, Solution
from optdsl.solving.generation import optimise
from optdsl.solving.keeping import keeping
from optdsl.solving.stages import attempt_of
from optdsl.solving.unbranched import relax_decided
from optdsl.words.objective import Objective
from optdsl.words.rule import active_rules, standing
from optdsl.words.run import Found, Log
from optdsl.words.search import Search

Progress = Callable[[str], None] | None


class Session:
    def __init__(self, model: Model, engine: Engine, export: Export | None = None, progress: Progress = None) -> None:
        self.model, recipe = model, recipe_of(model)
        self.compiled, self.steps = compile_model(model)
        self._require_linear(recipe)
        relax_decided(model, self.compiled, self.steps)
        self.engine, self.clock, self.export = engine.apart(), engine.clock, export or Export(None, model)
        self.say, self.log = progress or (lambda line: None), Log()
        self.generating = [block for rule, block in active_rules(model) if rule.generates(block)]
        searches = (part for part in recipe.speedups if isinstance(part, Search) and recipe.suits(part))
        self.searches: Sequence[Search] = [
            search
            for search in searches
            if all(issubclass(kind, Objective) or standing(model, kind) for kind in search.premises)
        ]

    def _require_linear(self, recipe: Recipe) -> None:
        """Marginal prices, and a protocol's rounding, are worked out from the linear rows alone."""
        if self.program.curves and recipe.book.terms.protocol is not None:
            raise InputError(f"{self.program.curves[0].what} is not linear, so a protocol's rounding cannot keep it")
        if self.program.curves and isinstance(recipe.pricing, Marginal):
            priced = next((step for step in self.steps if not getattr(step.source, "preliminary", False)), None)
            if priced and (curves := self.program.curves_in(priced.goal)):
                raise InputError(
                    f"{curves[0].what} is not linear, so there are no marginal prices: use another pricing"
                )

    @property
    def program(self) -> Program:
        return self.compiled.program

    def columns(self, variables: Iterable[VarData]) -> Array:
        return self.compiled.columns(variables)

    def optimise(self, within: Program | None = None, count: int | None = None) -> Found:
        return optimise(self, within, count)

    def solve(self, model: Model, name: str = "search", *, start: bool = False) -> Solution:
        """It is exported like a stage. With `start`, the integer variables' values are those of a good solution."""
        compiled, (step, *_) = compile_model(model)
        self.export.search(compiled, step, name, len(self.log.rounds))
        engine, program, known = self.engine.apart().for_stage("search"), compiled.program, None
        if start and program.is_discrete:
            whole = np.flatnonzero(program.integer)
            first = engine.solve(program.fixing(whole, [compiled.variables[j].value or 0 for j in whole]), step.goal)
            known = first.x if first.found else None
        solution = engine.solve(program, step.goal, start=known, polished=True)
        if solution.found:
            compiled.load(solution.x)
        elif solution.status == "stopped":
            raise OutOfTime
        return solution

    def reopened(self, model: Model | None = None, source: object = None) -> Session:
        other = Session(self.model if model is None else model, self.engine)
        if source is not None:
            other.steps[0] = replace(other.steps[0], source=source, name=getattr(source, "name", ""))
        return other

    def duals(self, found: Found) -> Array:
        if found.first is not None and found.first.duals is not None:
            return found.first.duals
        program, step = self.program, self.steps[0]
        if curves := program.curves_in(step.goal):
            raise InputError(f"{curves[0].what} is not linear, so the model has no duals")
        with self.clock.grace(GRACE):
            lp = program.fixing(program.integer, found.x[program.integer])
            solution = attempt_of(self, step, lp).engine.apart().solve(lp, step.goal, duals=True)
        if solution.duals is None:
            raise InputError(f"the solver {solution.solver} gives no duals; highs does")
        return solution.duals

    def moved(self, found: Found, columns: Array, wanted: Array) -> Found:
        model = self.model
        priced = getattr(model.component("instruments"), "priced", False)
        prices = [own.level for own in model.instruments.values()] if priced else []
        held = np.append(columns, self.columns(prices)).astype(int)
        program = keeping(self, self.steps, found.x, DUST, lambda: self.program)
        outside = (wanted < program.lower - DUST * abs(wanted)) | (wanted > program.upper + DUST * abs(wanted))
        if outside[held].any() or not all(vars(type(block.source)).get("poolable") for block in self.generating):
            return found
        if any(np.isnan(curve.at(wanted)) for curve in program.curves):
            return found
        wanted = program.completed(wanted)
        excess, size = program.excess(wanted)
        if (excess <= np.maximum(program.excess(found.x)[0], 0) + ROUNDING * size).all():
            return replace(found, x=wanted)
        with self.clock.grace(GRACE):
            other = self.engine.apart().solve(program.fixing(held, wanted[held]), Goal(np.zeros(program.width)))
        return replace(found, x=other.x) if other.found else found
