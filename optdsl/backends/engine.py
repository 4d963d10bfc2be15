"""Solving a program on the configured solver, and trusting nothing that comes back."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdsl.backends import highs, quadratic
from optdsl.backends.config import Config, Entry, Kind
from optdsl.backends.large_costs import solve_clipped, usual_cost
from optdsl.backends.magnitudes import deciding_share, has_lopsided_row, too_coarse, wide_grains
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution, best_of
from optdsl.backends.nonlinear import solve_nlp
from optdsl.backends.outer_approximation import solve_miqp
from optdsl.backends.points import checked_point, sharpen
from optdsl.backends.presolve import Reduced, reduce, without_fixed_giants
from optdsl.backends.refinement import refine
from optdsl.backends.request import INFINITE, Request
from optdsl.backends.scaling import Scaling
from optdsl.backends.simplicial import solve_by_lps
from optdsl.backends.tiers import Tiers
from optdsl.backends.warm import WarmLP
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, NEGLIGIBLE, NOISE, TIE, TIGHT

GRACE = 5.0
"""Seconds past the deadline for an LP without which there is no answer. It normally needs a few milliseconds."""

_DETOURS = 40

_checked: set[str] = set()


def _interface(entry: Entry) -> Callable[[Request], Solution]:
    if entry.pyomo == "osqp":
        return quadratic.solve
    if entry.pyomo == "highs" and entry.api == "auto":
        return highs.solve
    from optdsl.backends import pyomo_apis  # slow: it loads all of Pyomo's plugins

    return pyomo_apis.solve


def require_solver(config: Config, name: str) -> Entry:
    """The entry of a solver that is installed, and whose options it accepts."""
    entry = config.entry(name)
    key = entry.model_dump_json()
    if key in _checked:
        return entry
    if _interface(entry) is highs.solve:
        highs.check_options(name, entry.options)
    elif _interface(entry) is quadratic.solve:
        if entry.options:
            quadratic.check_options(name, entry.options)
    else:
        from optdsl.backends import pyomo_apis  # slow, as above

        if not pyomo_apis.is_known(entry):
            close = difflib.get_close_matches(name.lower(), config.solvers, 1)
            hint = f"did you mean {close[0]!r}?" if close and close[0] != name else f"try {', '.join(config.solvers)}"
            raise InputError(f"unknown solver {name!r}: Pyomo has none named {entry.pyomo!r}; {hint}")
        if pyomo_apis.installed_version(entry) is None:
            raise InputError(f"the solver {name} is not installed" + (f": {entry.install}" if entry.install else ""))
        pyomo_apis.check_options(name, entry)
    _checked.add(key)
    return entry


class Engine:
    """Picks the solver for each problem, scales the problem, and checks the answer against every row."""

    def __init__(self, config: Config, clock: Clock, solver: str | None = None) -> None:
        self.config = config
        self.clock = clock
        self.wishes: tuple[str | None, ...] = (solver,)
        self.polished = False
        """The default for `solve`; a stage's method sets it for the solves that it makes."""
        self.refines = True
        """Whether it looks out for a wide program, and solves that a few powers of ten at a time."""
        self._scale: Callable[[MatrixForm], Scaling] = Scaling.of
        self._detours = [0]
        self._entries: dict[str, Entry] = {}
        self._warm: dict[str, WarmLP] = {}
        for name in (solver, *config.stages.values()):
            if name:
                self._entry(name)

    def for_stage(self, stage: str, solver: str | None = None) -> Engine:
        """An engine that prefers the stage's own solver, and shares this one's warm LP."""
        twin = copy.copy(self)
        twin._detours = [0]
        twin.wishes = (solver, self.config.stages.get(stage), self.wishes[-1])
        if solver:
            self._entry(solver)
        return twin

    def apart(self) -> Engine:
        """An engine for another program, so that this one's warm LP is kept."""
        twin = copy.copy(self)
        twin._warm = {}
        return twin

    def rough(self) -> Engine:
        """An engine that hands each program over as it is: for one that is known not to be wide, or for a guess."""
        twin = copy.copy(self)
        twin.refines = False
        return twin

    def with_duals(self) -> Engine:
        """An engine for another program, which passes over each wished solver that gives no duals."""
        twin = self.apart()
        twin.wishes = tuple(name if name and self._entry(name).duals else None for name in self.wishes)
        return twin

    def precision(self, name: str) -> float:
        """How exact a solver's numbers are, relative to their size. Some come through a file, with eight digits."""
        if name and _interface(self._entry(name)) is highs.solve:
            return NOISE
        return FEASIBLE

    def _entry(self, name: str) -> Entry:
        if name not in self._entries:
            self._entries[name] = require_solver(self.config, name)
        return self._entries[name]

    def _pick(self, kind: Kind) -> str:
        wished = (name for name in self.wishes if name and kind in self._entry(name).solves)
        return next(wished, self.config.use.get(kind, ""))

    def _no_solver_for(self, what: str) -> InputError:
        able = [name for name, entry in self.config.solvers.items() if "NLP" in entry.solves]
        how = f"choose the solver {' or '.join(able)}" if able else "add NLP to what scip `solves`, and choose it"
        return InputError(f"{what} is not linear, nor a convex quadratic objective: {how}")

    @property
    def is_warm(self) -> bool:
        """Whether an LP that changed a little is solved again almost for free."""
        return _interface(self._entry(self._pick("LP"))) is highs.solve

    def bookmark(self) -> Callable[[], None]:
        """A function after which the next LP starts where the last one ended, if the solver keeps it warm."""
        warm = self._warm.get(self._pick("LP"))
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
    ) -> Solution:
        """`start` is a known solution of a MILP. Without `warm`, an LP is presolved. For the rest, see `Request`."""
        nonlinear_terms = form.nonlinear_terms_in(objective)
        if len(nonlinear_terms) < len(form.nonlinear_terms):
            needed = form.but(nonlinear_terms=nonlinear_terms)
            found = self.solve(needed, objective, start=start, duals=duals, nodes=nodes, polished=polished, warm=warm)
            if found.found:
                return replace(found, x=form.completed(found.x))
            return found
        kind: Kind = "NLP" if nonlinear_terms else "QP" if objective.square else "MILP" if form.is_discrete else "LP"
        if kind == "QP" and not quadratic.is_convex(objective):
            raise InputError("a quadratic objective must be convex to minimise, or concave to maximise")
        if kind == "QP" and form.is_discrete:
            return solve_miqp(self, form, objective, start)
        name = self._pick(kind)
        if not name:
            raise self._no_solver_for(nonlinear_terms[0].what)
        entry = self._entry(name)
        config = self.config
        if self.clock.expired:
            return Solution("stopped", solver=name)
        duals = duals and entry.duals and kind in ("LP", "QP")
        polished = self.polished if polished is None else polished
        gap = config.gap if config.gap > TIE or kind != "MILP" else config.gap * deciding_share(form, objective)
        request = Request(form, objective, name, entry, self.clock, gap, config.threads, start, duals, nodes, polished)
        if not self.refines or nonlinear_terms:
            return self._plain_solve(request, kind, warm)
        usual = usual_cost(form, objective)
        if usual:
            return solve_clipped(
                lambda own: self._wide_solve(replace(request, objective=own), kind, warm), form, objective, usual
            )
        return self._wide_solve(request, kind, warm)

    def lp_bound(self, form: MatrixForm, objective: ObjectiveFunction) -> float | None:
        """The bound of the LP relaxation. That of a wide program is only as exact as its largest terms."""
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
        """One step in the solve of a wide program. A `coarse` answer need be right only beside the largest terms."""
        twin = self.rough()
        twin._scale = Scaling.by_largest if coarse else Scaling.of
        return twin.solve(form, objective, start=start, duals=duals, nodes=nodes, warm=False)

    def _wide_solve(self, request: Request, kind: Kind, warm: bool) -> Solution:
        form = request.form
        objective = request.objective
        grains = wide_grains(form, objective)
        if grains is None:
            return self._plain_solve(request, kind, warm)
        twin = copy.copy(self)
        twin.polished = request.polished
        if kind != "MILP":
            found = refine(twin, form.relaxed(), objective, grains.column, request.duals)
        elif request.nodes is None:
            found = Tiers(twin, objective, grains, request.start).solve(form)
        else:
            found = Tiers(twin, objective, grains, request.start).guess(form, request.nodes)
        return _valued(found, request)

    def _plain_solve(self, request: Request, kind: Kind, warm: bool) -> Solution:
        name = request.name
        entry = request.entry
        form, objective = without_fixed_giants(request.form, request.objective)
        request = replace(request, form=form, objective=objective)
        if warm and kind == "LP" and form.column_count and _interface(entry) is highs.solve:
            try:
                return self._warm_solve(request)
            except SolverError:
                self._warm.pop(name, None)
        by_lps = kind == "QP" and not request.duals and _interface(entry) is quadratic.solve
        if (
            by_lps
            and _is_mostly_linear(form, objective)
            and (mixed := solve_by_lps(self.apart().solve, form, objective))
        ):
            return mixed
        failure = None
        for scale, careful in ((self._scale, False), (Scaling.of, True), (Scaling.none, True)):
            try:
                solution = self._cold_solve(replace(request, careful=careful), scale)
                if by_lps and solution.status == "infeasible" and self._is_feasible(form):
                    raise SolverError("it calls a QP infeasible, though an LP finds a point")
                return solution
            except SolverError as error:
                failure = failure or error
                if by_lps and not careful and (mixed := solve_by_lps(self.apart().solve, form, objective)):
                    return mixed
        said = f"the solver {name} gave no usable answer: "
        raise SolverError(said + str(failure).removeprefix(said)) from failure

    def _is_feasible(self, form: MatrixForm) -> bool:
        """A first-order method may give up on a row with one far side, where the simplex method does not."""
        return self.apart().solve(form, ObjectiveFunction(np.zeros(form.column_count)), warm=False).found

    def _warm_solve(self, request: Request) -> Solution:
        if (request.form.lower > request.form.upper).any():
            return Solution("infeasible", solver=request.name)
        warm = self._warm.get(request.name)
        if warm is None or not warm.fits(request.form):
            warm = self._warm[request.name] = WarmLP(request)
        solution = warm.solve(request)
        if solution.status == "unbounded":
            raise SolverError("an unbounded LP is confirmed from a cold start")
        if solution.found:
            solution.x = checked_point(request.form, solution.x, warm.scaling)
        return _valued(solution, request)

    def _cold_solve(self, request: Request, scale: Callable[[MatrixForm], Scaling]) -> Solution:
        whole = request.form
        if whole.nonlinear_terms:
            return _valued(solve_nlp(request, scale(whole), _interface(request.entry), self._solve_rest), request)
        reduced = reduce(whole, request.objective)
        if reduced is None:
            return Solution("infeasible", solver=request.name)
        if request.duals and whole.column_count:  # presolve would lose the duals of the rows that it drops
            reduced = Reduced(
                whole.relaxed(), request.objective, np.ones(whole.column_count, bool), np.zeros(whole.column_count)
            )
        form = reduced.form
        if not form.column_count:
            return _valued(Solution("optimal", reduced.decided), request)
        scaling = scale(form)
        scaled = scaling.form(form)
        objective, factor = scaling.objective(reduced.objective, 1 / form.sizes()[form.integer].max(initial=1))
        start = request.start
        if start is not None:
            start = np.clip(start[reduced.open] / scaling.column, scaled.lower, scaled.upper)
        solution = _interface(request.entry)(replace(request, form=scaled, objective=objective, start=start))
        if solution.status == "unbounded" and np.isfinite((form.upper - form.lower)[objective.cost != 0]).all():
            raise SolverError("it calls the model unbounded, though every variable in the objective has bounds")
        if solution.bound is not None:
            known = form.integer.any() and abs(solution.bound) < INFINITE
            solution.bound = solution.bound / factor + reduced.objective.constant if known else None
        if solution.duals is not None:
            solution.duals = solution.duals * scaling.row / factor if request.duals else None
        if not solution.found:
            return _valued(solution, request)
        if objective.square and (exact := quadratic.polish(scaled, objective, solution.x)) is not None:
            solution.x = exact
        elif not objective.square and not form.integer.any():
            solution.x = sharpen(scaled, solution.x)
        x = solution.x * scaling.column
        if form.integer.any():
            solution = self._settle(request, solution, reduced.expand(x), factor)
            if solution.status != "optimal" or request.careful:
                return solution
            if too_coarse(scaled, objective, abs(factor) * request.objective.magnitude(solution.x)) or has_lopsided_row(
                scaled
            ):
                return self._second_opinion(request, solution)
            return solution
        dust = DUST if self.precision(request.name) <= NOISE else TIGHT
        solution.x = reduced.expand(checked_point(form, x, scaling, dust))
        return _valued(solution, request)

    def _solve_rest(self, form: MatrixForm, objective: ObjectiveFunction) -> Solution:
        with self.clock.grace(GRACE):
            return self.solve(form, objective, warm=False)

    def _second_opinion(self, request: Request, first: Solution) -> Solution:
        """Solve again in the model's own units, without the solver's presolve, and keep the better point."""
        try:
            second = self._cold_solve(replace(request, careful=True), Scaling.none)
        except SolverError:
            second = Solution("stopped")
        if second.found and request.objective.sign * (second.value - first.value) > 0:
            return second
        if second.status == "optimal":
            return first
        return replace(first, status="feasible", bound=None)

    def _settle(self, request: Request, solution: Solution, x: Array, factor: float) -> Solution:
        """A binary of 1e-8 times a large number is not nothing. So round, fix, and solve what is left."""
        form = request.form
        objective = request.objective
        whole = np.flatnonzero(form.integer)
        near = np.clip(np.round(x[whole]), form.lower[whole], form.upper[whole])
        if not np.isfinite(x).all() or np.abs(near - x[whole]).max() > 1000 * FEASIBLE:
            if solution.status == "feasible":
                return _valued(Solution("stopped", bound=solution.bound), request)
            raise SolverError("an integer variable came back fractional, or out of bounds")
        exact = self._solve_rest(form.fixing(whole, near), objective)
        if exact.status == "infeasible" and self.precision(request.name) > NOISE and np.array_equal(near, x[whole]):
            # SCIP takes a very thin range for one value, and may then refuse the point that it has just given.
            excess, size = form.excess(x)
            if (excess <= 10 * NOISE * size).all():
                exact = Solution("optimal", x, objective.value(x))
        if not exact.found:
            if self.clock.expired or request.nodes is not None:
                return _valued(Solution("stopped", bound=solution.bound), request)
            if request.careful and (around := self._around(request, x, exact)):
                return around
            raise SolverError("its point breaks the model once the integers are rounded")
        lost = objective.sign * (objective.value(x) - exact.value)
        share = max(TIE * deciding_share(form, objective), self.precision(request.name)) + request.gap
        unseen = min(100 * TIE / abs(factor), NEGLIGIBLE * objective.typical_term(form))
        if solution.status == "optimal" and lost > share * objective.magnitude(x) + unseen:
            if not request.careful and not self.clock.expired and request.nodes is None:
                raise SolverError("its optimum does not survive rounding the integers")
            if request.nodes is None and (around := self._around(request, x, exact)):
                return around
            solution.status = "feasible"
            solution.bound = objective.value(x) if solution.bound is None else solution.bound
        solution.x = exact.x
        return _valued(solution, request)

    def _around(self, request: Request, x: Array, rounded: Solution) -> Solution | None:
        """The solver leant on its tolerance at x. Branch where it did, or else rule out that pattern of integers."""
        form = request.form
        objective = request.objective
        if self._detours[0] >= _DETOURS:
            return None
        self._detours[0] += 1
        open_ = form.integer & (form.lower < form.upper)
        leaning = np.where(open_ & (x > form.lower) & (x < form.upper), np.abs(x - np.round(x)), 0)
        if leaning[j := int(leaning.argmax())]:
            parts = [
                form.bounding(j, form.lower[j], np.floor(x[j])),
                form.bounding(j, np.ceil(x[j]), form.upper[j]),
            ]
            found = [self.solve(part, objective) for part in parts]
        elif np.isfinite((form.upper - form.lower)[open_]).all():
            others = form.excluding(np.flatnonzero(open_), np.round(x[open_]))
            found = [rounded, self.solve(others, objective).cut_to(form.column_count)]
        else:
            return None
        return _valued(best_of(objective, found), request)


def _is_mostly_linear(form: MatrixForm, objective: ObjectiveFunction) -> bool:
    assert objective.square
    squared = len(np.union1d(objective.square[0], objective.square[1]))
    # A few prices are quickly found by LPs even with all else fixed, and then OSQP need not be imported.
    columns = form.column_count if squared <= 40 else (form.lower < form.upper).sum()
    return bool(columns > 3 * squared + 30)


def _valued(solution: Solution, request: Request) -> Solution:
    solution.solver = request.name
    objective = request.objective
    if solution.found:
        solution.value = objective.value(solution.x)
        if solution.bound is not None:
            solution.bound = objective.sign * max(objective.sign * solution.bound, objective.sign * solution.value)
        elif solution.status == "optimal":
            solution.bound = solution.value
    return solution
