"""Fills that tie for one choice of blocks, and among which a family's gain differs.

A limit that a family shares with an outsider can give the same welfare whichever of them uses it. The solver picks one
such point, and if the family loses there, it may not at another. To cut the choice off would then lose a valid
clearing. So the choice first gets a second try, with rows by which no family loses at its supporting prices.

At given prices those rows are linear. They are exact if no other supporting prices suit any member better, as when the
prices are unique. If some do, a tie that only those would suit is missed, so the second try then proves nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.backends.points import optimal_face
from optdsl.model.blocks.expressions import Expression, Relation, Terms, linear
from optdsl.model.words.run import Found, Run, leading
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.block_cuts import market_labels, stand_alone
from optdsl.parts.pricings.families import families_and_costs
from optdsl.parts.pricings.first_stage import is_linear_welfare
from optdsl.parts.pricings.support import PriceRows, Requirements, Support
from optdsl.util.tolerances import AUDIT, DUST


class _Doubt(NamedTuple):
    """A choice that may have prices at a tie which was not tried, and the bound on the welfare until then."""

    switches: Array
    is_on: Array
    bound: float


class _Gain(NamedTuple):
    """A family does not lose if its `terms` add up to its `cost`. It can lose no more than `worst_loss`."""

    terms: Terms
    cost: float
    worst_loss: float


class SecondTries:
    """The choices that have had their second try in one solve, and those for which it proves nothing."""

    def __init__(self) -> None:
        self.tried: set[bytes] = set()
        self.doubts: list[_Doubt] = []

    def rows(self, support: Support, required: Requirements, markets: list[Array]) -> list[Relation]:
        """Rows for those of these markets whose choices fail, as yet, only at the fills that the solver picked."""
        anatomy = support.anatomy
        if not markets or stand_alone(anatomy) or not is_linear_welfare(anatomy):
            return []
        price_rows = support.rows(required)
        labels = market_labels(anatomy)
        relations = []
        for switches in markets:
            is_on = support.x[switches] > 0.5
            choice = switches.tobytes() + is_on.tobytes()
            if choice in self.tried or not len(switches):
                continue
            self.tried.add(choice)
            in_market = np.isin(labels, labels[switches])
            its_rows = price_rows.only(in_market[price_rows.origins])
            added, is_exact = _second_try(support, its_rows, switches, in_market[anatomy.fills])
            relations += added
            if not is_exact:
                self.doubts.append(_Doubt(switches, is_on, _bound_so_far(anatomy, support.x)))
        return relations

    def with_doubts(self, run: Run, found: Found) -> Found:
        """The solution, unproved if it has given up a choice that may have had prices."""
        given_up = [doubt for doubt in self.doubts if ((found.x[doubt.switches] > 0.5) != doubt.is_on).any()]
        if not given_up:
            return found
        place = leading(run.steps)
        bound = given_up[0].bound
        if place == 0:
            run.log.bound = bound
        records = found.records[:place]
        records.append(replace(found.records[place], proved=False, bound=bound))
        records += [replace(later, proved=False, bound=None) for later in found.records[place + 1 :]]
        warning = (
            "This is not proved: a better choice of blocks has tied fills and a range of prices, and some of those may "
            "leave no family at a loss."
        )
        return replace(found, records=records, warnings=(*found.warnings, warning))


def _bound_so_far(anatomy: Anatomy, x: Array) -> float:
    run = anatomy.run
    if anatomy.step is run.steps[0] and run.log.bound is not None:
        return run.log.bound
    return anatomy.step.objective.value(x)


def _second_try(support: Support, rows: PriceRows, switches: Array, in_market: Array) -> tuple[list[Relation], bool]:
    """The rows for one market's choice, and whether they are exact. There are none if other fills could not help it.

    `rows` are those on that market's prices, which no point meets. `in_market` is a mask of its orders.
    """
    anatomy = support.anatomy
    least_loss = support.least_loss(rows)
    if least_loss is None:
        return [], True
    families, _ = families_and_costs(anatomy, support.x, in_market)
    members = sorted(set[int]().union(*families))
    face = _optimal_fills(anatomy, support.x)
    if face is not None and not _varies(anatomy, face, anatomy.fills[members]):
        return [], True

    best_prices = _best_prices_for(support, rows.form.without(list(rows.families)), members)
    prices, _ = least_loss
    changes = _changes_from(anatomy, support.x, switches)
    relations = []
    for gain in _gains(anatomy, support.x, best_prices or prices, in_market):
        relations.append(linear(gain.terms) + gain.worst_loss * changes >= gain.cost)
    return relations, best_prices is not None


def _changes_from(anatomy: Anatomy, x: Array, switches: Array) -> Expression:
    """How many of these switches differ from what they are at x."""
    variables = anatomy.run.compiled.variables
    on = switches[x[switches] > 0.5]
    terms = [(-1.0, variables[column]) for column in on]
    terms += [(1.0, variables[column]) for column in np.setdiff1d(switches, on)]
    return linear(terms) + len(on)


def _best_prices_for(support: Support, supporting: MatrixForm, members: list[int]) -> dict[str, float] | None:
    """Supporting prices that suit each of these orders at least as well as any others do, if there are such."""
    anatomy = support.anatomy
    directions = set()
    for place in members:
        for name, weight in anatomy.blocks[place].weights(anatomy.balanced):
            directions.add((support.place[name], weight < 0))  # a seller wants it high

    # Each price goes as far as it can, and all must be able to stay there at once.
    engine = anatomy.run.engine.apart()
    best = supporting.but()
    for column, is_high in sorted(directions):
        furthest = engine.solve(supporting, ObjectiveFunction.of(supporting.column_count, [column], maximise=is_high))
        if furthest.status != "optimal":
            return None
        best.add_row([column], [1.0], furthest.value, furthest.value)
    solution = support.solve(best)
    if not solution.found:
        return None
    return dict(zip(support.listings, solution.x.tolist()))


def no_loss_relations(anatomy: Anatomy, x: Array, prices: Mapping[str, float]) -> list[Relation]:
    """Rows on the fills by which no family loses at these prices, with its fixed costs as at x."""
    every_order = np.ones(len(anatomy.orders), bool)
    return [linear(gain.terms) >= gain.cost for gain in _gains(anatomy, x, prices, every_order)]


def _gains(anatomy: Anatomy, x: Array, prices: Mapping[str, float], among: Array) -> Iterator[_Gain]:
    """That of each family which could lose. One with a market order has no gain that can be known."""
    families, costs = families_and_costs(anatomy, x, among)
    for family in families:
        if any(anatomy.orders[place].limit is None for place in family):
            continue
        cost = float(sum(costs.get(place, 0.0) for place in family))
        terms = []
        worst_loss = cost
        for place in family:
            block = anatomy.blocks[place]
            paid = sum(weight * prices[name] for name, weight in block.weights(anatomy.balanced))
            unit_gain = float(anatomy.facts.gains[place] - paid)
            terms.append((unit_gain, block.fill))
            worst_loss += max(-unit_gain, 0) * block.order.size
        if worst_loss > 0 and any(unit_gain for unit_gain, _ in terms):
            yield _Gain(terms, cost, worst_loss)


def _optimal_fills(anatomy: Anatomy, x: Array) -> MatrixForm | None:
    """The optima of the LP with the choices and the market orders as at x; `None` if the solver cannot tell."""
    run = anatomy.run
    form = anatomy.form
    held = form.integer.copy()
    for earlier in run.steps[: leading(run.steps)]:
        held |= earlier.objective.costs(form.column_count) != 0
    lp = form.fixing(held, x[held]).relaxed()
    solution = run.engine.with_duals().solve(lp, anatomy.step.objective, duals=True, warm=False)
    if solution.status != "optimal" or solution.duals is None:
        return None
    return optimal_face(lp, anatomy.step.objective, solution, run.engine.precision(solution.solver))


def _varies(anatomy: Anatomy, form: MatrixForm, columns: Array) -> bool:
    """Whether these columns differ between the points of a form. One sum with weights at random stands for them all."""
    weights = np.random.default_rng(0).uniform(1, 2, len(columns))
    engine = anatomy.run.engine.apart()
    lowest = engine.solve(form, ObjectiveFunction.of(form.column_count, columns, weights))
    highest = engine.solve(form, ObjectiveFunction.of(form.column_count, columns, weights, maximise=True))
    if lowest.status != "optimal" or highest.status != "optimal":
        return True
    low = lowest.x[columns]
    high = highest.x[columns]
    return bool((np.abs(high - low) > AUDIT * np.maximum(np.abs(low), np.abs(high)) + DUST).any())
