"""Solving a stage quickly: a start from the premium LP, boxes around the best prices, tightening, and then a proof.

Each step only narrows the bounds of the composed model and hands it to the solver, so users' rows always hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.outer_approximation import other_patterns
from optdsl.market.roles import Need
from optdsl.mechanisms.auction.price_space import FIRST_BOX, PriceSpace
from optdsl.model.words.part import Part
from optdsl.model.words.run import Attempt, progress
from optdsl.model.words.search import Search
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.tolerances import DUST, FEASIBLE, TIE

_BOXES_PAST_DEADLINE = 2
"""So many of the first boxes are tried even when the time is up, since without them there is no answer."""
_MANY_OPEN = 200
"""With more open intervals than this, a proof is slow, and larger boxes are tried first."""
_SHAVES = 4
"""How many slabs are tried at each end of a price's range."""


class Equilibrium(Search):
    """At a time limit with no answer, clear near the prices at which supply meets demand."""

    premises = (LimitPrice,)
    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterable[MatrixForm]:
        return islice(PriceSpace(attempt.run).boxes(attempt.form), _BOXES_PAST_DEADLINE)


class Boxes(Search):
    """Solve in boxes around the best prices so far, shrink the ranges, and prove that nothing lies outside."""

    premises: Sequence[type[Part]] = (LimitPrice,)
    needs = (Need.UNITS,)

    def _solve(self, attempt: Attempt) -> Solution:
        engine = attempt.engine
        objective = attempt.objective
        start = attempt.start
        memo = attempt.memo
        space = _price_space(attempt)
        form = attempt.narrowed
        form = space.within(form, form.lower[space.prices], form.upper[space.prices])
        memo["bounds"] = form

        few = FIRST_BOX if start is None else 3 * FIRST_BOX
        if objective.square or space.open_in(form) <= few or "unproved" in memo:
            return engine.solve(form, objective, start=start, polished=start is not None)

        with attempt.run.clock.within(_seconds_for(attempt)):
            first = _first_point(attempt, space)
            if not first.found:
                return engine.solve(form, objective)
            search = BoxSearch(attempt, space, form, first)
            proved = self._narrow(attempt, search) or search.prove()

        if proved:
            memo["bounds"] = search.form
        else:
            memo["bounds"] = search.box(2 * FIRST_BOX)
            memo["unproved"] = True
        return search.solution(proved)

    def _narrow(self, attempt: Attempt, search: BoxSearch) -> bool:
        """Try another way to prove the stage, before the boxes do. Whatever is found is left in `search`."""
        return False


def _price_space(attempt: Attempt) -> PriceSpace:
    """One serves all the stages."""
    space = attempt.memo.get("space")
    if not isinstance(space, PriceSpace):
        space = PriceSpace(attempt.run)
        attempt.memo["space"] = space
    return space


def _seconds_for(attempt: Attempt) -> float:
    """The later stages and the audit need a little of the time too: 30% of a short limit, and at most 3 seconds."""
    if attempt.last:
        return math.inf
    left = attempt.run.clock.left
    return max(0.7 * left, 0.9 * left - 0.6, left - 3)


def _first_point(attempt: Attempt, space: PriceSpace) -> Solution:
    """The solution of the stage before; or else the first that is found in boxes around the equilibrium."""
    if attempt.start is not None:
        anchor = attempt.form.anchor
        split = anchor.solution.split if anchor else None
        return Solution("feasible", attempt.start, attempt.objective.value(attempt.start), split=split)

    for number, box in enumerate(space.boxes(attempt.form)):
        grace = GRACE if number < _BOXES_PAST_DEADLINE else 0
        with attempt.run.clock.grace(grace):
            found = attempt.engine.solve(box, attempt.objective, nodes=200)
        if found.found:
            return found
    return Solution("stopped")


def _count_before_proof(open_count: int) -> float:
    """How many intervals a box must leave open, and hold nothing better, before a proof is tried."""
    if open_count > _MANY_OPEN:
        return min(open_count / 2.5, 2 * _MANY_OPEN)
    return 2 * FIRST_BOX


class BoxSearch:
    """The best clearing and bound so far. `form` always holds every point that is as good as `best`."""

    def __init__(self, attempt: Attempt, space: PriceSpace, form: MatrixForm, best: Solution) -> None:
        self.run = attempt.run
        self.space = space
        self.engine = attempt.engine
        self.name = attempt.step.name
        self.objective = attempt.objective
        self.form = form.but()
        self.best = best
        self.bound: float | None = None
        self.solver = ""
        # The objective, as a row that is free until `_reaching_best` gives it a side.
        costed = np.flatnonzero(self.objective.cost)
        self._value_row = self.form.add_row(costed, self.objective.cost[costed])

    def solution(self, proved: bool) -> Solution:
        best = self.best
        solver = self.solver or best.solver
        if not proved:
            return replace(best, status="feasible", bound=self.bound, solver=solver)
        gap = self.engine.config.gap
        bound = best.value
        if gap > TIE:
            bound += self.objective.sign * gap * abs(best.value)
        return replace(best, status="optimal", bound=bound, solver=solver)

    def bounded(self, bound: float | None) -> None:
        """Keep the tighter of this bound and the known one, but none that the best clearing beats."""
        if bound is None:
            return
        sign = self.objective.sign
        tightest = sign * bound
        if self.bound is not None:
            tightest = min(sign * self.bound, tightest)
        self.bound = sign * max(tightest, sign * self.best.value)

    def improves(self, found: Solution) -> bool:
        """Whether this is better than the best, by more than rounding. If so, it becomes the best."""
        self.solver = found.solver
        if not found.found:
            return False
        precision = max(self.engine.precision(found.solver), DUST)
        if self.objective.gain(found, self.best, precision) <= 0:
            return False
        self.best = found
        self.report()
        return True

    def report(self) -> None:
        self.run.say(progress(self.name, self.best.value, self.bound))

    def box(self, count: int) -> MatrixForm:
        """All but about `count` intervals decided as at the best prices. The prices themselves keep their range."""
        binaries = self.space.binaries
        near = self.space.around(self.form, self.best.x[self.space.prices], count)
        return self.form.bounding(binaries, near.lower[binaries], near.upper[binaries])

    def _solve_from_best(self, box: MatrixForm, nodes: int | None) -> Solution:
        return self.engine.solve(box, self.objective, start=self.best.x, nodes=nodes, polished=True)

    def climb(self, most: int) -> None:
        """Improve within ever larger boxes, up to one that leaves `most` intervals open."""
        count = FIRST_BOX
        while count <= most and not self.run.clock.expired:
            inside = self._solve_from_best(self.box(count), nodes=300)
            if not self.improves(inside):
                count *= 2

    def prove(self) -> bool:
        """Grow the box until it is the whole model, or the rest can be ruled out. Say whether the best is proved."""
        space = self.space
        count = FIRST_BOX
        tightened = False
        if self.bound is None:
            self._bound_by_lp()
        while not self.run.clock.expired:
            box = self.box(count)
            open_count = space.open_in(self.form)
            if space.open_in(box) == open_count:
                return self._prove_outright(box)

            inside = self._solve_from_best(box, nodes=3000)
            if self.improves(inside):
                tightened = False
                continue
            if inside.status == "optimal" and count >= _count_before_proof(open_count):
                # In a wide problem, the tightening's LPs could cut off the best.
                if not tightened and not self.engine.refines:
                    self._tighten()
                    tightened = True
                if space.open_in(self.form) <= max(4 * count, _MANY_OPEN):
                    return self._prove_outside(box)
            count *= 2
        return False

    def _bound_by_lp(self) -> None:
        self.bounded(self.engine.lp_bound(self.form, self.objective))

    def _prove_outright(self, whole: MatrixForm) -> bool:
        found = self._solve_from_best(whole, nodes=None)
        self.improves(found)
        self.bounded(found.bound)
        return found.status == "optimal"

    def _prove_outside(self, box: MatrixForm) -> bool:
        """Search outside a box that holds nothing better. If no point there ties, later stages search only the box."""
        form = self.form
        binaries = self.space.binaries
        decided_by_box = np.zeros(form.column_count, bool)
        decided_by_box[binaries] = ((box.lower == box.upper) & (form.lower < form.upper))[binaries]
        rest = other_patterns(self._reaching_best(), decided_by_box, box.lower)
        assert rest is not None

        outside = self.engine.solve(rest, self.objective, polished=True)
        if outside.status == "infeasible":
            self.form = form.but(lower=np.maximum(box.lower, form.lower), upper=np.minimum(box.upper, form.upper))
        self.improves(outside)
        self.bounded(outside.bound)
        return outside.status in ("optimal", "infeasible")

    def _reaching_best(self) -> MatrixForm:
        """The model with only the points that tie with the best, or beat it."""
        objective = self.objective
        side = self.best.value - objective.constant - objective.sign * TIE * objective.magnitude(self.best.x)
        form = self.form.without([])  # a copy with sides of its own
        if objective.maximise:
            form.row_lower[self._value_row] = side
        else:
            form.row_upper[self._value_row] = side
        return form

    def _tighten(self) -> None:
        """Tighten the range of each price to where the LP relaxation still reaches the best value."""
        space = self.space
        while not self.run.clock.expired:
            relaxation = self._reaching_best().relaxed()
            open_before = space.open_in(self.form)
            low = self.form.lower[space.prices]
            high = self.form.upper[space.prices]
            widths_before = high - low
            for upward, atom in product((False, True), range(len(space.prices))):
                ends = high if upward else low
                ends[atom] = self._furthest(relaxation, low, high, atom, upward)

            self.form = space.within(self.form, low, high)
            open_count = space.open_in(self.form)
            has_stalled = open_count > 0.93 * open_before and (high - low > 0.6 * widths_before).all()
            if open_count <= FIRST_BOX or has_stalled:
                break
        self._bound_by_lp()

    def _furthest(self, relaxation: MatrixForm, low: Array, high: Array, atom: int, upward: bool) -> float:
        """As far as one price can go, with all the prices within these ranges."""
        space = self.space
        relaxation = space.within(relaxation, low, high)
        column = space.prices[atom]
        push = ObjectiveFunction.of(relaxation.column_count, [column], maximise=upward)
        edge = high[atom] if upward else low[atom]
        inner = self.best.x[column]

        found = self.engine.solve(relaxation, push)
        if found.status == "optimal":
            margin = TIE * (high[atom] - low[atom]) + FEASIBLE * abs(found.value) + 0.005 * space.epsilons.min()
            if upward:
                edge = min(max(found.value, inner) + margin, edge)
            else:
                edge = max(min(found.value, inner) - margin, edge)

        # A slab at the end of the range fixes more binaries, so its LP may be infeasible where the whole one was not.
        for _ in range(_SHAVES):
            if abs(edge - inner) < space.least_radius:
                break
            cut = (inner + edge) / 2
            slab_low = low.copy()
            slab_high = high.copy()
            if upward:
                slab_low[atom] = cut
            else:
                slab_high[atom] = cut
            slab = space.within(relaxation, slab_low, slab_high)
            if self.engine.solve(slab, push).status == "infeasible":
                edge = cut
            else:
                inner = cut
        return edge
