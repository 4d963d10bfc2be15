"""The prices nearest to the previous ones, over every pattern of the binaries that ties on the stages before.

Each atom has a target, and the stage is the squared distance from those. The target is its previous price, if it has
one. If not, the prices that have one are settled first, and the target comes from the range that they leave it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.core as pyo

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.outer_approximation import held_at, linked_columns, other_patterns
from optdsl.market.clearing import Clearing
from optdsl.market.listings import Listing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks, shared_component
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Attempt, Found, Run, atoms_in, groups_in
from optdsl.util.errors import InputError
from optdsl.util.tables import cell
from optdsl.util.tolerances import DUST, TIE

_QP_GRACE = 0.2
"""Seconds past the deadline for each QP. Any point that the earlier stages allow is valid without it."""


@dataclass(frozen=True)
class NearestPrices(Objective):
    """The least squared distance of the atoms' prices from their previous prices.

    The previous prices of replicated instruments come next. A price that is still free aims at the middle of the range
    that is left to it, or at one end if orders or declared bounds set only that end.

    Args:
        solver: An entry of solvers.yaml for this stage alone.

    Raises:
        InputError: On clearing, if a price has no previous one, and nothing bounds it on either side.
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
        if model.component("_target") is None:
            targets = {atom: _first_target(model.instruments.listings[atom]) for atom in atoms}
            model._target = pyo.Param(atoms, mutable=True, initialize=targets, within=pyo.Reals)
            model._target.unset = set()  # the atoms whose ranges have no end that orders or declared bounds set
        return sum((model.instruments[atom].price - model._target[atom]) ** 2 for atom in atoms)

    def solve(self, attempt: Attempt) -> Solution:
        run = attempt.run
        engine = attempt.engine
        form = attempt.narrowed
        start = attempt.start
        engine.polished = "bounds" in attempt.memo
        if start is None:
            any_point = engine.solve(form, ObjectiveFunction(np.zeros(form.column_count)))
            if not any_point.found:
                return any_point
            start = any_point.x

        proved = True
        if not form.is_discrete or run.clock.expired:
            moving, pattern = linked_columns(form, _price_columns(run))
            form = held_at(form, moving, start)
            proved = not pattern.any()

        atoms = atoms_in(run)
        form, start, is_exact = _set_free_targets(attempt, form, start, atoms)
        _, objective = _distance(run, _targets(run.model, atoms))
        attempt.set_objective(objective)
        with run.clock.grace(_QP_GRACE):
            solution = engine.solve(form, objective, start=start)
        if solution.found and not (proved and is_exact):
            return replace(solution, status="feasible", bound=None)
        return solution

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        return result.adding(warnings=assumptions(run.model, result.prices))


def assumptions(model: Model, prices: Mapping[str, float]) -> Iterator[str]:
    """A warning for each price that rests on bounds that optdsl chose."""
    ranges = model.instruments.ranges
    if not ranges:
        return
    unset = getattr(model.component("_target"), "unset", ())
    for atom in ranges.basis.names:
        listing = ranges.listings[atom]
        low_is_assumed, high_is_assumed = ranges.assumed(atom)
        at_low = low_is_assumed and prices[atom] == listing.low
        at_high = high_is_assumed and prices[atom] == listing.high
        in_the_middle = atom in unset and (low_is_assumed or high_is_assumed)
        if at_low or at_high or in_the_middle:
            yield f"The price of {atom} rests on assumed bounds, {cell(listing.low)} to {cell(listing.high)}."


def _first_target(listing: Listing) -> float:
    """The previous price. Without one, the middle of the bounds stands in until the stage is solved."""
    if listing.previous is not None:
        return listing.previous
    return ((listing.low or 0) + (listing.high or 0)) / 2


def _targets(model: Model, atoms: list[str]) -> dict[str, float]:
    return {atom: pyo.value(model._target[atom]) for atom in atoms}


def _distance(run: Run, targets: Mapping[str, float]) -> tuple[Array, ObjectiveFunction]:
    """The columns of these prices, and their squared distance from the targets."""
    instruments = [run.model.instruments[name] for name in targets]
    columns = run.columns(instrument.level for instrument in instruments)
    scales = np.array([instrument.scale for instrument in instruments])
    values = np.array(list(targets.values()))
    cost = np.zeros(run.form.column_count)
    cost[columns] = -2 * scales * values
    square = (columns, columns, scales**2) if targets else None
    return columns, ObjectiveFunction(cost, maximise=False, constant=float(values @ values), square=square)


def _price_columns(run: Run) -> Array:
    return run.columns(run.model.instruments[name].level for name in run.priced_names)


def _set_free_targets(
    attempt: Attempt, form: MatrixForm, start: Array, atoms: list[str]
) -> tuple[MatrixForm, Array, bool]:
    """Give a target to each atom that has no previous price.

    Returns:
        The form with the other prices settled, a solution of it, and whether every solve on the way was exact.
    """
    run = attempt.run
    model = run.model
    listings = model.instruments.listings
    free = [atom for atom in atoms if listings[atom].previous is None]
    if not free:
        return form, start, True

    model._target.unset -= set(free)
    form = _on_only_pattern(attempt, form, start)
    all_exact = True
    for targets in _previous_prices(run, atoms):
        columns, objective = _distance(run, targets)
        with run.clock.grace(_QP_GRACE):
            solution = attempt.engine.solve(form, objective, start=start)
        if solution.found:
            start = solution.x
        all_exact = all_exact and solution.status == "optimal"
        form = form.fixing(columns, start[columns])
    for atom in free:
        model._target[atom], is_exact = _free_target(attempt, form, start, atom)
        all_exact = all_exact and is_exact
    return form, start, all_exact


def _previous_prices(run: Run, atoms: list[str]) -> Iterator[dict[str, float]]:
    """Those of the atoms, and then those of the replicated instruments, if there are any."""
    listings = run.model.instruments.listings
    of_atoms = _targets(run.model, [atom for atom in atoms if listings[atom].previous is not None])
    if of_atoms:
        yield of_atoms
    of_replicated = {}
    for name in run.priced_names:
        previous = listings[name].previous
        if previous is not None and name not in atoms:
            of_replicated[name] = previous
    if of_replicated:
        yield of_replicated


def _on_only_pattern(attempt: Attempt, form: MatrixForm, start: Array) -> MatrixForm:
    """If no other choice of the binaries that touch prices ties, the rest is LPs in the prices alone."""
    moving, pattern = linked_columns(form, _price_columns(attempt.run))
    if pattern.any():
        others = other_patterns(form, pattern, start)
        if others is None:
            return form
        another = attempt.engine.solve(others, ObjectiveFunction(np.zeros(form.column_count)))
        if another.status != "infeasible":
            return form
    return held_at(form, moving, start)


def _free_target(attempt: Attempt, form: MatrixForm, start: Array, atom: str) -> tuple[float, bool]:
    """Where a free price aims, and whether its range is that of all the tied patterns rather than of one."""
    run = attempt.run
    instrument = run.model.instruments[atom]
    (column,) = run.columns([instrument.level])
    ends = []
    set_ends = []
    is_exact = True
    for up in (False, True):
        objective = ObjectiveFunction.of(form.column_count, [column], maximise=up)
        solution = attempt.engine.solve(form, objective, start=start, warm=False)
        if solution.status == "unbounded":
            continue
        if solution.status != "optimal":
            is_exact = False
            one_pattern = form.fixing(form.integer, start[form.integer])
            with run.clock.grace(GRACE):
                solution = attempt.engine.solve(one_pattern, objective, warm=False)
        x = solution.x if solution.found else start
        end = float(x[column])
        ends.append(end)
        if run.model.orders.by_value or _end_is_set(attempt, form, x, objective):
            set_ends.append(end)

    if not ends:
        raise InputError(f"nothing sets the price of {atom}: give it bounds, or a previous price")
    if not set_ends:
        run.model._target.unset.add(atom)
    return instrument.scale * float(np.mean(set_ends or ends)), is_exact


def _end_is_set(attempt: Attempt, form: MatrixForm, x: Array, objective: ObjectiveFunction) -> bool:
    """Whether the end at x would stay there without the bounds that the book does not declare."""
    run = attempt.run
    prices = _price_columns(run)
    wide = attempt.form
    low, high = _declared_bounds(run, wide, prices)
    settled = (form.lower == form.upper)[prices]
    low[settled] = high[settled] = x[prices][settled]

    lp = wide.fixing(wide.integer, x[wide.integer])
    is_model_of_prices = run.model.component("_face") is not None  # it has no big-M rows and no cuts
    if not is_model_of_prices:
        lp = _without_echoes_of_bounds(run, lp, x)
    lp = lp.bounding(prices, low, high)
    _add_limits_met(run, lp, x)
    moving, _ = linked_columns(lp, prices)
    with run.clock.grace(GRACE):
        solution = attempt.engine.apart().solve(held_at(lp, moving, x), objective, warm=False)
    return solution.found and abs(solution.value - objective.value(x)) <= TIE * np.abs(x[prices]).max()


def _declared_bounds(run: Run, form: MatrixForm, prices: Array) -> tuple[Array, Array]:
    """The bounds of the run's prices in the form, less those that optdsl chose."""
    declared = run.model.orders.basis.listings
    low = form.lower[prices]
    high = form.upper[prices]
    for place, name in enumerate(run.priced_names):
        built = run.model.instruments[name].listing
        if low[place] == built.low and built.low != declared[name].low:
            low[place] = -np.inf
        if high[place] == built.high and built.high != declared[name].high:
            high[place] = np.inf
    return low, high


def _without_echoes_of_bounds(run: Run, lp: MatrixForm, x: Array) -> MatrixForm:
    """The LP less the rows that only repeat the bounds: big-M rows that are switched off, and cuts."""
    cuts = []
    for block in rule_blocks(run.model):
        if block.record.premises is not None:
            cuts += [row for row, _ in block.record.rows]
    lp = lp.without(run.compiled.rows(cuts))
    with np.errstate(invalid="ignore"):
        least, most = lp.activity_range()
        _, sizes = lp.excess(x)
    noise = DUST * sizes
    return lp.but(
        row_lower=np.where(least >= lp.row_lower - noise, -np.inf, lp.row_lower),
        row_upper=np.where(most <= lp.row_upper + noise, np.inf, lp.row_upper),
    )


def _add_limits_met(run: Run, lp: MatrixForm, x: Array) -> None:
    """Add each group's worst limit in the money. One that is exactly at a chosen bound does set the end."""
    intervals = shared_component(run.model, "intervals")
    if intervals is None or intervals.limits is None:
        return
    for group in groups_in(run):
        in_money = x[run.columns(intervals.in_money[interval.key] for interval in group.intervals)] > 1 - TIE
        if not group.weights or not in_money.any():
            continue
        worst = group.intervals[in_money.sum() - 1]
        if not worst.market:
            weights, variables = zip(*intervals.cost(group))
            lp.add_row(run.columns(variables), weights, upper=worst.limit)
