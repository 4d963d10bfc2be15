"""The prices nearest to the previous ones, over every pattern that ties on the stages before."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.core as pyo

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.outer_approximation import held_at, linked, other_patterns
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Attempt, Found, Run, atoms_in, groups_in
from optdsl.util.errors import InputError
from optdsl.util.tables import cell
from optdsl.util.tolerances import DUST, TIE


@dataclass(frozen=True)
class NearestPrices(Objective):
    """The least squared distance of the atoms' prices from their previous prices.

    The previous prices of replicated instruments come next. A price that is still free aims at the middle of the range
    that is left to it, or at one end if orders or declared bounds set only that end.
    """

    solver: str | None = field(default=None, kw_only=True, repr=False)

    poolable = True
    declares_terms = True
    formula = r"\min \sum_{a \in A} (p_a - \bar p_a)^2"
    name = "prices"
    sense = "min"
    provides = (Role.NEAREST_PRICES,)
    money = False
    needs = (Need.PRICES,)
    separable = True

    def objective(self, model: Model) -> Expression:
        atoms = model.orders.basis.names
        listings = model.instruments.listings
        if model.component("_target") is None:
            middle = {atom: ((listings[atom].low or 0) + (listings[atom].high or 0)) / 2 for atom in atoms}
            start = {a: middle[a] if listings[a].previous is None else listings[a].previous for a in atoms}
            model._target = pyo.Param(atoms, mutable=True, initialize=start, within=pyo.Reals)
            model._target.unset = set()
        return sum((model.instruments[atom].price - model._target[atom]) ** 2 for atom in atoms)

    def solve(self, attempt: Attempt) -> Solution:
        run = attempt.run
        engine = attempt.engine
        form = attempt.narrowed
        start = attempt.start
        model = run.model
        engine.polished = "bounds" in attempt.memo
        if start is None:
            any_point = engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
            if not any_point.found:
                return any_point
            start = any_point.x
        atoms = atoms_in(run)
        listings = model.instruments.listings
        proved = True
        if not form.is_discrete or run.clock.expired:
            moving, pattern = linked(form, _price_columns(run))
            form = held_at(form, moving, start)
            proved = not pattern.any()
        unknown = [atom for atom in atoms if listings[atom].previous is None]
        if unknown:
            model._target.unset -= set(unknown)
            form = _on_only_pattern(attempt, form, start)
            known = {atom: pyo.value(model._target[atom]) for atom in atoms if atom not in unknown}
            others = (name for name in run.priced_names if name not in atoms)
            replicated = {name: previous for name in others if (previous := listings[name].previous) is not None}
            for aims in filter(None, (known, replicated)):
                columns, objective = _distance(run, aims)
                with run.clock.grace(0.2):
                    found = engine.solve(form, objective, start=start)
                start = found.x if found.found else start
                proved = proved and found.status == "optimal"
                form = form.fixing(columns, start[columns])
            for atom in unknown:
                model._target[atom], exact = _aim(attempt, form, start, atom)
                proved = proved and exact
        objective = _distance(run, {atom: pyo.value(model._target[atom]) for atom in atoms})[1]
        attempt.set_objective(objective)
        with run.clock.grace(0.2):
            found = engine.solve(form, objective, start=start)
        if proved or not found.found:
            return found
        return replace(found, status="feasible", bound=None)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return result.adding(warnings=assumptions(run.model, result.prices))


def assumptions(model: Model, prices: Mapping[str, float]) -> Iterator[str]:
    """A warning for each price that rests on bounds that optdsl chose."""
    ranges = model.instruments.ranges
    unset = getattr(model.component("_target"), "unset", ())
    for atom in ranges.basis.names if ranges else ():
        assert ranges
        listing = ranges.listings[atom]
        assumed = ranges.assumed(atom)
        at_end = any(own and prices[atom] == end for own, end in zip(assumed, (listing.low, listing.high)))
        if at_end or (atom in unset and any(assumed)):
            yield f"The price of {atom} rests on assumed bounds, {cell(listing.low)} to {cell(listing.high)}."


def _distance(run: Run, aims: Mapping[str, float]) -> tuple[Array, ObjectiveFunction]:
    blocks = [run.model.instruments[name] for name in aims]
    columns = run.columns(own.level for own in blocks)
    scales = np.array([own.scale for own in blocks])
    cost = np.zeros(run.form.column_count)
    targets = np.array(list(aims.values()))
    cost[columns] = -2 * scales * targets
    return columns, ObjectiveFunction(
        cost, False, float(targets @ targets), (columns, columns, scales**2) if aims else None
    )


def _price_columns(run: Run) -> Array:
    return run.columns(run.model.instruments[name].level for name in run.priced_names)


def _on_only_pattern(attempt: Attempt, form: MatrixForm, start: Array) -> MatrixForm:
    """If no other choice of the binaries that touch prices ties, the rest is LPs in the prices alone."""
    moving, pattern = linked(form, _price_columns(attempt.run))
    if pattern.any():
        others = other_patterns(form, pattern, start)
        if (
            others is None
            or attempt.engine.solve(others, ObjectiveFunction(np.zeros(form.column_count))).status != "infeasible"
        ):
            return form
    return held_at(form, moving, start)


def _aim(attempt: Attempt, form: MatrixForm, start: Array, atom: str) -> tuple[float, bool]:
    """Where a free price aims, and whether its range is that of all the tied patterns rather than of one."""
    run = attempt.run
    own = attempt.run.model.instruments[atom]
    column = run.columns([own.level])[0]
    ends = []
    set_ = []
    exact = True
    for up in (False, True):
        objective = ObjectiveFunction.of(form.column_count, [column], maximise=up)
        found = attempt.engine.solve(form, objective, start=start, warm=False)
        if found.status == "unbounded":
            continue
        if found.status != "optimal":
            with run.clock.grace(GRACE):
                found = attempt.engine.solve(form.fixing(form.integer, start[form.integer]), objective, warm=False)
                exact = False
        x = found.x if found.found else start
        ends.append(float(x[column]))
        if run.model.orders.by_value or _is_set(attempt, form, x, objective):
            set_.append(ends[-1])
    if not ends:
        raise InputError(f"nothing sets the price of {atom}: give it bounds, or a previous price")
    if not set_:
        run.model._target.unset.add(atom)
    return own.scale * float(np.mean(set_ or ends)), exact


def _is_set(attempt: Attempt, form: MatrixForm, x: Array, objective: ObjectiveFunction) -> bool:
    """Whether the end at x would stay there without the bounds that the book does not declare."""
    run = attempt.run
    model = attempt.run.model
    blocks = [model.instruments[name] for name in run.priced_names]
    declared = model.orders.basis.listings
    prices = run.columns(own.level for own in blocks)
    wide = attempt.form
    low = wide.lower[prices].copy()
    high = wide.upper[prices].copy()
    for k, own in enumerate(blocks):
        listing = own.listing
        stated = declared[own.index()]
        low[k] = -np.inf if low[k] == listing.low != stated.low else low[k]
        high[k] = np.inf if high[k] == listing.high != stated.high else high[k]
    held = (form.lower == form.upper)[prices]
    low[held] = high[held] = x[prices][held]
    lp = wide.fixing(wide.integer, x[wide.integer])
    lp = (lp if model.component("_face") is not None else _without_shadows(run, lp, x)).bounding(prices, low, high)
    # A limit that is exactly at such a bound does set the end.
    shared = shared_component(model, "intervals")
    for group in groups_in(run) if shared is not None and shared.limits is not None else ():
        met = x[run.columns(shared.in_money[interval.key] for interval in group.intervals)] > 1 - TIE
        if group.weights and met.any() and not (last := group.intervals[met.sum() - 1]).market:
            weights, variables = zip(*shared.cost(group))
            lp.add_row(run.columns(variables), weights, upper=last.limit)
    with run.clock.grace(GRACE):
        found = attempt.engine.apart().solve(held_at(lp, linked(lp, prices)[0], x), objective, warm=False)
    return found.found and abs(found.value - objective.value(x)) <= TIE * np.abs(x[prices]).max()


def _without_shadows(run: Run, lp: MatrixForm, x: Array) -> MatrixForm:
    """Less the rows that only echo the bounds: big-M rows that are switched off, and cuts."""
    cuts = (block for block in rule_blocks(run.model) if block.record.premises is not None)
    lp = lp.without(run.compiled.rows(row for block in cuts for row, _ in block.record.rows))
    with np.errstate(invalid="ignore"):
        reach = np.sort([lp.entry * lp.lower[lp.col], lp.entry * lp.upper[lp.col]], axis=0)
        least = lp.by_row(reach[0])
        most = lp.by_row(reach[1])
        noise = DUST * lp.excess(x)[1]
    return lp.but(
        row_lower=np.where(least >= lp.row_lower - noise, -np.inf, lp.row_lower),
        row_upper=np.where(most <= lp.row_upper + noise, np.inf, lp.row_upper),
    )
