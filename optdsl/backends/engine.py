"""Solving a matrix form on the configured solver, and trusting nothing that comes back.

A problem passes through three steps:

1. `solve` finds its kind and its solver. A QP with integers goes to `outer_approximation.py`.
2. If its numbers lie too far apart, `large_costs.py`, `refinement.py` or `tiers.py` breaks it into problems whose
   numbers do not. Those come back through `solve_once`.
3. An LP on HiGHS starts from the last basis (`warm.py`). All else is solved from scratch (`cold.py`), and again with
   more care if the answer fails a check.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optdsl.backends import highs, quadratic
from optdsl.backends.cold import solve_cold
from optdsl.backends.config import Config, Entry, Kind
from optdsl.backends.interfaces import interface_of, require_solver
from optdsl.backends.large_costs import solve_clipped, usual_cost
from optdsl.backends.magnitudes import deciding_share, wide_grains
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.outer_approximation import solve_miqp
from optdsl.backends.points import checked_point
from optdsl.backends.presolve import without_fixed_giants
from optdsl.backends.refinement import refine
from optdsl.backends.request import Request, with_value
from optdsl.backends.scaling import Scaling
from optdsl.backends.simplicial import is_mostly_linear, solve_by_lps
from optdsl.backends.subsolver import Detours
from optdsl.backends.tiers import Tiers
from optdsl.backends.warm import WarmLP
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, NOISE, TIE

GRACE = 5.0
"""Seconds past the deadline for an LP without which there is no answer. It normally needs a few milliseconds."""


class Engine:
    """Picks the solver for each problem, scales the problem, and checks the answer against every row."""

    def __init__(self, config: Config, clock: Clock, solver: str | None = None) -> None:
        self.config = config
        self.clock = clock
        self.preferred_solvers: tuple[str | None, ...] = (solver,)
        """The solvers that were asked for, in order of preference."""
        self.polished = False
        """The default for `solve`; a stage's method sets it for the solves that it makes."""
        self.refines = True
        """Whether it looks out for a wide problem, and solves that a few powers of ten at a time."""
        self.detours = Detours()
        """Shared by the engines of one stage."""
        self._scale: Callable[[MatrixForm], Scaling] = Scaling.of
        self._entries: dict[str, Entry] = {}
        self._warm: dict[str, WarmLP] = {}
        for name in (solver, *config.stages.values()):
            if name:
                self._entry(name)  # refuse a missing solver before any work is done

    @property
    def solver_for_run(self) -> str | None:
        """The solver that was asked for the whole run. It comes after a stage's own."""
        return self.preferred_solvers[-1]

    def for_stage(self, stage: str, solver: str | None = None) -> Engine:
        """An engine that prefers the stage's own solver, and shares this one's warm LP."""
        twin = copy.copy(self)
        twin.detours = Detours()
        twin.preferred_solvers = (solver, self.config.stages.get(stage), self.solver_for_run)
        if solver:
            self._entry(solver)
        return twin

    def apart(self) -> Engine:
        """An engine for another problem, so that this one's warm LP is kept."""
        twin = copy.copy(self)
        twin._warm = {}
        return twin

    def rough(self) -> Engine:
        """An engine that hands each problem over as it is: for one that is known not to be wide, or for a guess."""
        twin = copy.copy(self)
        twin.refines = False
        return twin

    def with_duals(self) -> Engine:
        """An engine for another problem, which passes over each preferred solver that gives no duals."""
        preferred_solvers = list(self.preferred_solvers)
        for place, name in enumerate(preferred_solvers):
            if not name or not self._entry(name).duals:
                preferred_solvers[place] = None
        twin = self.apart()
        twin.preferred_solvers = tuple(preferred_solvers)
        return twin

    def precision(self, name: str) -> float:
        """How exact a solver's numbers are, relative to their size. Some come through a file, with eight digits."""
        if name and interface_of(self._entry(name)) is highs.solve:
            return NOISE
        return FEASIBLE

    @property
    def is_warm(self) -> bool:
        """Whether an LP that changed a little is solved again almost for free."""
        entry = self._entry(self._solver_for("LP"))
        return interface_of(entry) is highs.solve

    def bookmark(self) -> Callable[[], None]:
        """A function after which the next LP starts where the last one ended, if the solver keeps it warm."""
        warm = self._warm.get(self._solver_for("LP"))
        if warm:
            return warm.bookmark()
        return lambda: None

    def solve(
        self,
        form: MatrixForm,
        objective: ObjectiveFunction,
        *,
        start: Array | None = None,
        duals: bool = False,
        nodes: int | None = None,
        polished: bool | None = None,
        warm: bool = True,
        basic: Array | None = None,
    ) -> Solution:
        """Optimise an objective over a matrix form.

        Args:
            form: The columns and the rows.
            objective: Linear, or a convex quadratic.
            start: A known solution of a MILP.
            duals: Whether the duals are wanted. Only an LP or a QP has any, and not from every solver.
            nodes: For a heuristic's MILP, the number of nodes after which it may stop.
            polished: Whether a search has gone before, so that the solver should just branch.
            warm: Whether an LP may start from the last basis. If not, it is presolved.
            basic: For an LP of equations, the columns of a basis that is feasible with the others at their lower
                bounds. It only saves time, and only some solvers use it.

        Returns:
            The status and, if one was found, a point that has been checked against every row.

        Raises:
            InputError: No chosen solver takes this kind of problem.
            SolverError: The solver gave no usable answer.
        """
        nonlinear_terms = form.nonlinear_terms_in(objective)
        if len(nonlinear_terms) < len(form.nonlinear_terms):
            needed = form.but(nonlinear_terms=nonlinear_terms)
            found = self.solve(needed, objective, start=start, duals=duals, nodes=nodes, polished=polished, warm=warm)
            if found.found:
                return replace(found, x=form.completed(found.x))
            return found

        kind = _kind_of(form, objective)
        if kind == "QP" and form.is_discrete:
            return solve_miqp(self, form, objective, start)
        name = self._solver_for(kind)
        if not name:
            raise self._no_solver_for(nonlinear_terms[0].what)
        entry = self._entry(name)
        if self.clock.expired:
            return Solution("stopped", solver=name)

        duals = duals and entry.duals and kind in ("LP", "QP")
        if polished is None:
            polished = self.polished
        config = self.config
        gap = config.gap
        if kind == "MILP" and gap <= TIE:  # a tight gap is a share of a typical term, and not of the whole value
            gap *= deciding_share(form, objective)
        request = Request(form, objective, name, entry, self.clock, gap, config.threads, start, duals, nodes, polished)
        if basic is not None:
            request = replace(request, basic=basic)
        if self.refines and not nonlinear_terms:
            return self._solve_with_capped_costs(request, kind, warm)
        return self._solve_narrow(request, kind, warm)

    def lp_bound(self, form: MatrixForm, objective: ObjectiveFunction) -> float | None:
        """The bound of the LP relaxation. That of a wide problem is only as exact as its largest terms."""
        if not self.refines:
            return self.solve(form.relaxed(), objective).bound
        try:
            found = self.solve_once(form.relaxed(), objective, coarse=True)
        except SolverError:
            return None
        if found.bound is None:
            return None
        return found.bound + objective.sign * DUST * objective.magnitude(form.sizes())

    def solve_once(
        self,
        form: MatrixForm,
        objective: ObjectiveFunction,
        *,
        start: Array | None = None,
        duals: bool = False,
        nodes: int | None = None,
        coarse: bool = False,
    ) -> Solution:
        """One step in the solve of a wide problem. A `coarse` answer need be right only beside the largest terms."""
        twin = self.rough()
        twin._scale = Scaling.by_largest if coarse else Scaling.of
        return twin.solve(form, objective, start=start, duals=duals, nodes=nodes, warm=False)

    def solve_rest(self, form: MatrixForm, objective: ObjectiveFunction) -> Solution:
        """Solve what is left once the hard columns are fixed, even past the deadline."""
        with self.clock.grace(GRACE):
            return self.solve(form, objective, warm=False)

    def _entry(self, name: str) -> Entry:
        if name not in self._entries:
            self._entries[name] = require_solver(self.config, name)
        return self._entries[name]

    def _solver_for(self, kind: Kind) -> str:
        """The first preferred solver that takes this kind of problem, or else the configured one, if any."""
        for name in self.preferred_solvers:
            if name and kind in self._entry(name).solves:
                return name
        return self.config.use.get(kind, "")

    def _no_solver_for(self, what: str) -> InputError:
        able = [name for name, entry in self.config.solvers.items() if "NLP" in entry.solves]
        if able:
            advice = f"choose the solver {' or '.join(able)}"
        else:
            advice = "add NLP to what scip `solves`, and choose it"
        return InputError(f"{what} is not linear, nor a convex quadratic objective: {advice}")

    def _solve_with_capped_costs(self, request: Request, kind: Kind, warm: bool) -> Solution:
        usual = usual_cost(request.form, request.objective)
        if not usual:
            return self._solve_wide(request, kind, warm)

        def solve_for(capped: ObjectiveFunction) -> Solution:
            return self._solve_wide(replace(request, objective=capped), kind, warm)

        return solve_clipped(solve_for, request.form, request.objective, usual)

    def _solve_wide(self, request: Request, kind: Kind, warm: bool) -> Solution:
        """Solve a problem that may be wide."""
        form = request.form
        objective = request.objective
        grains = wide_grains(form, objective)
        if grains is None:
            return self._solve_narrow(request, kind, warm)

        twin = copy.copy(self)
        twin.polished = request.polished
        if kind != "MILP":
            found = refine(twin, form.relaxed(), objective, grains.column, request.duals)
        elif request.nodes is None:
            found = Tiers(twin, objective, grains, request.start).solve(form)
        else:
            found = Tiers(twin, objective, grains, request.start).guess(form, request.nodes)
        return with_value(found, request)

    def _solve_narrow(self, request: Request, kind: Kind, warm: bool) -> Solution:
        """Solve a problem that a solver can be given whole."""
        form, objective = without_fixed_giants(request.form, request.objective)
        if form is not request.form or objective is not request.objective:
            request = replace(request, form=form, objective=objective)

        interface = interface_of(request.entry)
        if warm and kind == "LP" and form.column_count and interface is highs.solve:
            try:
                return self._solve_warm(request)
            except SolverError:
                self._warm.pop(request.name, None)

        lps_may_help = kind == "QP" and not request.duals and interface is quadratic.solve
        return self._solve_with_retries(request, lps_may_help)

    def _solve_warm(self, request: Request) -> Solution:
        form = request.form
        if (form.lower > form.upper).any():
            return Solution("infeasible", solver=request.name)
        warm = self._warm.get(request.name)
        if warm is None or not warm.fits(form):
            warm = WarmLP(request)
            self._warm[request.name] = warm

        solution = warm.solve(request)
        if solution.status == "unbounded":
            raise SolverError("an unbounded LP is confirmed from a cold start")
        if solution.found:
            solution.x = checked_point(form, solution.x, warm.scaling)
        return with_value(solution, request)

    def _solve_with_retries(self, request: Request, lps_may_help: bool) -> Solution:
        """Solve from scratch: as usual, then with the tightest tolerances, and then without scaling too.

        With `lps_may_help` it is a QP for OSQP, which can also be solved as a series of LPs.
        """
        if lps_may_help and is_mostly_linear(request.form, request.objective):
            by_lps = self._solve_by_lps(request)
            if by_lps is not None:
                return by_lps

        first_failure = None
        for scale, careful in ((self._scale, False), (Scaling.of, True), (Scaling.none, True)):
            try:
                solution = solve_cold(self, replace(request, careful=careful), scale)
                if lps_may_help and solution.status == "infeasible":
                    self._confirm_infeasible(request.form)
                if careful and solution.status == "infeasible":
                    return self._with_detours(request) or solution
                return solution
            except SolverError as error:
                first_failure = first_failure or error
            if lps_may_help and not careful:
                by_lps = self._solve_by_lps(request)
                if by_lps is not None:
                    return by_lps

        # The failure may come from a solve within this one, and so have the prefix already.
        prefix = f"the solver {request.name} gave no usable answer: "
        raise SolverError(prefix + str(first_failure).removeprefix(prefix)) from first_failure

    def _with_detours(self, request: Request) -> Solution | None:
        """At its tightest tolerances a solver may call a MILP infeasible that is not. A point refutes that."""
        if not request.form.is_discrete or request.start is not None:  # a later stage tries more slack instead
            return None
        with suppress(SolverError):
            solution = solve_cold(self, replace(request, may_detour=True), self._scale)
            if solution.found:
                return solution
        return None

    def _solve_by_lps(self, request: Request) -> Solution | None:
        return solve_by_lps(self.apart().solve, request.form, request.objective)

    def _confirm_infeasible(self, form: MatrixForm) -> None:
        """A first-order method may give up on a row with one far side, where the simplex method does not."""
        no_objective = ObjectiveFunction(np.zeros(form.column_count))
        if self.apart().solve(form, no_objective, warm=False).found:
            raise SolverError("it calls a QP infeasible, though an LP finds a point")


def _kind_of(form: MatrixForm, objective: ObjectiveFunction) -> Kind:
    """A quadratic objective makes a QP, with or without integers. One that is not convex is refused."""
    if form.nonlinear_terms:
        return "NLP"
    if objective.square:
        if not quadratic.is_convex(objective):
            raise InputError("a quadratic objective must be convex to minimise, or concave to maximise")
        return "QP"
    if form.is_discrete:
        return "MILP"
    return "LP"
