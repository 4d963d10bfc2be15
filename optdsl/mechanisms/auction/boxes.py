"""Solving a stage quickly: a start from the premium LP, boxes around the best prices, tightening, and then a proof.

Each step only narrows the bounds of the composed model and hands it to the solver, so users' rows always hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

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

_SHAVES = 4


class Equilibrium(Search):
    """At a time limit with no answer, clear near the prices at which supply meets demand."""

    premises = (LimitPrice,)
    needs = (Need.UNITS,)

    def _fallbacks(self, attempt: Attempt) -> Iterable[MatrixForm]:
        return islice(PriceSpace(attempt.run).boxes(attempt.form), 2)


class Boxes(Search):
    """Solve in boxes around the best prices so far, shrink the ranges, and prove that nothing lies outside."""

    premises: Sequence[type[Part]] = (LimitPrice,)
    needs = (Need.UNITS,)

    def _solve(self, attempt: Attempt) -> Solution:
        engine = attempt.engine
        clock = attempt.run.clock
        objective = attempt.objective
        start = attempt.start
        memo = attempt.memo
        space = memo.get("space")
        if not isinstance(space, PriceSpace):
            space = memo["space"] = PriceSpace(attempt.run)
        form = attempt.narrowed
        form = memo["bounds"] = space.within(form, form.lower[space.prices], form.upper[space.prices])
        if objective.square or space.open_in(form) <= FIRST_BOX * (1 if start is None else 3) or "unproved" in memo:
            return engine.solve(form, objective, start=start, polished=start is not None)
        # The later stages and the audit need a little of the time too.
        with clock.within(math.inf if attempt.last else max(0.7 * clock.left, 0.9 * clock.left - 0.6, clock.left - 3)):
            best = _first_point(attempt, space) if start is None else _as_start(attempt, start)
            if not best.found:
                return engine.solve(form, objective)
            search = BoxSearch(attempt, space, form, best)
            proved = self.narrow(attempt, search) or search.prove()
        memo["bounds"] = search.form if proved else search.box(2 * FIRST_BOX)
        best = search.best
        if not proved:
            memo["unproved"] = True
        loose = objective.sign * engine.config.gap * abs(best.value) * (engine.config.gap > TIE)
        bound = best.value + loose if proved else search.bound
        return replace(
            best, status="optimal" if proved else "feasible", bound=bound, solver=search.solver or best.solver
        )

    def narrow(self, attempt: Attempt, search: BoxSearch) -> bool:
        """Whether there is another way to prove the stage. It leaves in `search` whatever it finds."""
        return False


def _as_start(attempt: Attempt, x: Array) -> Solution:
    anchor = attempt.form.anchor
    return Solution("feasible", x, attempt.objective.value(x), split=anchor.solution.split if anchor else None)


def _first_point(attempt: Attempt, space: PriceSpace) -> Solution:
    for number, box in enumerate(space.boxes(attempt.form)):
        with attempt.run.clock.grace(GRACE if number < 2 else 0):
            found = attempt.engine.solve(box, attempt.objective, nodes=200)
            if found.found:
                return found
    return Solution("stopped")


class BoxSearch:
    """`form` always holds every point that is as good as `best`."""

    def __init__(self, attempt: Attempt, space: PriceSpace, form: MatrixForm, best: Solution) -> None:
        self.run = attempt.run
        self.space = space
        self.engine = attempt.engine
        self.name = attempt.step.name
        self.objective = (objective := attempt.objective)
        self.form = form.but()
        self.best = best
        self.solver = ""
        self.row = self.form.add_row(np.flatnonzero(objective.cost), objective.cost[objective.cost != 0])
        self.bound: float | None = None

    def bounded(self, solution: Solution) -> None:
        if solution.bound is not None:
            sign = self.objective.sign
            known = math.inf if self.bound is None else sign * self.bound
            self.bound = sign * max(min(known, sign * solution.bound), sign * self.best.value)

    def improves(self, found: Solution) -> bool:
        self.solver = found.solver
        if (
            not found.found
            or self.objective.gain(found, self.best, max(self.engine.precision(found.solver), DUST)) <= 0
        ):
            return False
        self.best = found
        self.report()
        return True

    def report(self) -> None:
        self.run.say(progress(self.name, self.best.value, self.bound))

    def climb(self, most: int) -> None:
        """Improve within ever larger boxes, up to one that leaves `most` intervals open."""
        count = FIRST_BOX
        while count <= most and not self.run.clock.expired:
            inside = self.engine.solve(self.box(count), self.objective, start=self.best.x, nodes=300, polished=True)
            count *= 1 if self.improves(inside) else 2

    def box(self, count: int) -> MatrixForm:
        """All but about `count` intervals decided as at the best prices. The prices themselves keep their range."""
        binaries = self.space.binaries
        near = self.space.around(self.form, self.best.x[self.space.prices], count)
        return self.form.bounding(binaries, near.lower[binaries], near.upper[binaries])

    def prove(self) -> bool:
        """Whether the best point is proved."""
        space = self.space
        count = FIRST_BOX
        tightened = False
        if self.bound is None:
            self._bound_by_lp()
        while not self.run.clock.expired:
            box = self.box(count)
            open_ = space.open_in(self.form)
            whole = space.open_in(box) == open_
            inside = self.engine.solve(
                box, self.objective, start=self.best.x, nodes=None if whole else 3000, polished=True
            )
            moved = self.improves(inside)
            if whole:
                self.bounded(inside)
                return inside.status == "optimal"
            if moved:
                tightened = False
            elif count < (min(open_ / 2.5, 400) if open_ > 200 else 2 * FIRST_BOX) or inside.status != "optimal":
                count *= 2
            else:
                if not tightened and not self.engine.refines:  # in a wide program, these LPs could cut off the best
                    self._tighten()
                    tightened = True
                    open_ = space.open_in(self.form)
                if open_ > max(4 * count, 200):
                    count *= 2
                else:
                    return self._nothing_outside(box)
        return False

    def _bound_by_lp(self) -> None:
        self.bounded(Solution("stopped", bound=self.engine.lp_bound(self.form, self.objective)))

    def _nothing_outside(self, box: MatrixForm) -> bool:
        """Show that no point outside the box is as good. The later stages then search only the box."""
        form = self.form
        binaries = self.space.binaries
        decided = np.zeros(form.column_count, bool)
        decided[binaries] = ((box.lower == box.upper) & (form.lower < form.upper))[binaries]
        rest = other_patterns(self._reaching(), decided, box.lower)
        assert rest is not None
        outside = self.engine.solve(rest, self.objective, polished=True)
        if outside.status == "infeasible":
            self.form = form.but(lower=np.maximum(box.lower, form.lower), upper=np.minimum(box.upper, form.upper))
        self.improves(outside)
        self.bounded(outside)
        return outside.status in ("optimal", "infeasible")

    def _reaching(self) -> MatrixForm:
        objective = self.objective
        cut = self.form.without([])
        kept = self.best.value - objective.constant - objective.sign * TIE * objective.magnitude(self.best.x)
        (cut.row_lower if objective.maximise else cut.row_upper)[self.row] = kept
        return cut

    def _tighten(self) -> None:
        """Shrink the range of each price to where the LP relaxation still reaches the best value."""
        space = self.space
        aims = [
            (k, ObjectiveFunction.of(self.form.column_count, [j], maximise=up))
            for up in (False, True)
            for k, j in enumerate(space.prices)
        ]
        while not self.run.clock.expired:
            relaxation = self._reaching().relaxed()
            before = space.open_in(self.form)
            ends = [self.form.lower[space.prices], self.form.upper[space.prices]]
            width = ends[1] - ends[0]
            for k, aim in aims:
                ends[aim.maximise][k] = self._edge(space.within(relaxation, *ends), ends, k, aim)
            self.form = space.within(self.form, *ends)
            left = space.open_in(self.form)
            if left <= FIRST_BOX or (left > 0.93 * before and (ends[1] - ends[0] > 0.6 * width).all()):
                break
        self._bound_by_lp()

    def _edge(self, relaxation: MatrixForm, ends: list[Array], k: int, aim: ObjectiveFunction) -> float:
        """As far as one price can go. Past the LP's own answer, it shaves off slabs, which fix more binaries."""
        edge = ends[aim.maximise][k]
        inner = self.best.x[self.space.prices[k]]
        found = self.engine.solve(relaxation, aim)
        if found.status == "optimal":
            margin = TIE * (ends[1][k] - ends[0][k]) + FEASIBLE * abs(found.value) + 0.005 * self.space.epsilons.min()
            edge = aim.sign * min(max(aim.sign * found.value, aim.sign * inner) + margin, aim.sign * edge)
        for _ in range(_SHAVES):
            slab = [end.copy() for end in ends]
            slab[not aim.maximise][k] = cut = (inner + edge) / 2
            if abs(edge - inner) < self.space.least_radius:
                break
            if self.engine.solve(self.space.within(relaxation, *slab), aim).status == "infeasible":
                edge = cut
            else:
                inner = cut
        return edge
