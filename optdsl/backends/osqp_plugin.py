"""OSQP as a Pyomo solver. Importing this module registers it under the name `osqp`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import metadata

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core import Suffix, TraversalStrategy
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from optdsl.backends.compiled import Compiled
from optdsl.backends.config import load_config
from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Solution
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError

_ENDINGS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
}


class _Loader(SolutionLoader):
    def __init__(self, model: BlockData, compiled: Compiled, solution: Solution) -> None:
        self._model = model
        self._compiled = compiled
        self._solution = solution

    def get_number_of_solutions(self) -> int:
        return int(self._solution.found)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        if not self._solution.found:
            raise NoSolutionError()
        values = ComponentMap(zip(self._compiled.variables, self._solution.x.tolist()))
        if vars_to_load is None:
            return values
        return ComponentMap((variable, values[variable]) for variable in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        if self._solution.duals is None:
            raise NoSolutionError()
        duals = dict(zip(self._compiled.constraints, self._solution.duals.tolist()))
        if cons_to_load is None:
            return duals
        return {row: duals[row] for row in cons_to_load}

    def load_import_suffixes(self) -> None:
        # The inherited method finds the model through a private attribute.
        loaders = {"dual": self.get_duals, "rc": self.get_reduced_costs}
        for suffix in self._model.component_objects(Suffix, active=True, descent_order=TraversalStrategy.BFS):
            if suffix.import_enabled():
                suffix.clear()
                load = loaders.pop(suffix.local_name, None)
                if load:
                    suffix.update(load())


@SolverFactory.register("osqp", doc="The OSQP solver for convex quadratic programs")
class OSQP(SolverBase):
    """Solves any continuous Pyomo model with linear rows and a convex quadratic objective.

    Example:
        ```python
        results = od.OSQP().solve(model, time_limit=10)
        print(results.incumbent_objective)
        ```
    """

    def available(self) -> Availability:
        """It always is, since OSQP is installed with optdsl."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """The version of the `osqp` package."""
        return tuple(int(part) for part in metadata.version("osqp").split(".") if part.isdigit())

    def solve(self, model: BlockData, **settings: object) -> Results:
        """Solve a model, and load the values into it.

        Args:
            model: A Pyomo model with one active objective.
            **settings: Those of Pyomo's new solver interface, such as `time_limit`, `solver_options` and
                `load_solutions`.

        Returns:
            Pyomo's record of the solve, from which the values and the duals can be read.

        Raises:
            InputError: The model has integer variables or nonlinear rows, its objective is not convex, or it has not
                exactly one.
            SolverError: OSQP gave no usable answer.
            NoOptimalSolutionError: There is no optimum, and `raise_exception_on_nonoptimal_result` is on.
        """
        config = self.config(value=settings, preserve_implicit=True)
        compiled = Compiled(model)
        if len(compiled.objectives) != 1:
            raise InputError(f"OSQP needs one active objective, not {len(compiled.objectives)}")
        objective = compiled.objective(compiled.objectives[0])
        if compiled.form.is_discrete:
            raise InputError("OSQP takes no integer variables")
        entry = {"solves": ["LP", "QP"], "options": config.solver_options.value()}
        engine = Engine(load_config({"solvers": {"osqp": entry}}), Clock(config.time_limit), "osqp")
        solution = engine.solve(compiled.form, objective, duals=True)

        results = Results()
        results.solver_name = "osqp"
        results.solver_version = self.version()
        results.solver_config = config
        results.termination_condition = _ENDINGS.get(solution.status, TerminationCondition.maxTimeLimit)
        results.solution_status = SolutionStatus.optimal if solution.found else SolutionStatus.noSolution
        results.solution_loader = _Loader(model, compiled, solution)
        results.timing_info.wall_time = engine.clock.elapsed
        if solution.found:
            results.incumbent_objective = solution.value
            results.objective_bound = solution.value
        elif config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results
