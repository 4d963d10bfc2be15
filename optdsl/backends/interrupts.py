"""Hooks into Pyomo's interfaces, so that a solver hears the clock and Ctrl-C while it works."""

from __future__ import annotations

import functools
import signal
import threading
from collections.abc import Callable

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.opt import OptSolver

from optdsl.backends import processes
from optdsl.util.clock import Clock


def _deadline_callback(clock: Clock, stop_method: str) -> Callable[..., None]:
    """A callback that calls this method of the model at the deadline. It first takes Ctrl-C back from the solver."""

    @functools.cache  # so that it runs only once
    def reclaim_ctrl_c() -> None:
        handler = signal.getsignal(signal.SIGINT)
        if handler is not None:
            signal.signal(signal.SIGINT, handler)

    def callback(model: object, *_: object) -> None:
        if threading.current_thread() is threading.main_thread():
            reclaim_ctrl_c()
        if clock.expired:
            getattr(model, stop_method)()

    return callback


def _watch_gurobi(solver: SolverBase, clock: Clock) -> None:
    solver._callback = _deadline_callback(clock, "terminate")


def _watch_xpress(solver: SolverBase, clock: Clock) -> None:
    create = solver._create_xpress_model
    callback = _deadline_callback(clock, "interrupt")

    def create_with_callback(*arguments: object) -> object:
        created = create(*arguments)
        problem, *_ = created
        problem.controls.callbackfrommainthread = 1
        problem.addCheckTimeCallback(callback)
        return created

    solver._create_xpress_model = create_with_callback


def _watch_scip(solver: SolverBase, clock: Clock) -> None:
    """SCIP handles Ctrl-C well itself. But handing it the model takes time that its limit does not count."""
    create = solver._create_solver_model

    def create_and_cut_limit(model: object, config: SolverConfig) -> object:
        created = create(model, config)
        options = config.solver_options
        if "limits/time" in options:
            options["limits/time"] = min(options["limits/time"], clock.left)
        elif clock.expired:
            options["limits/time"] = 0
        return created

    solver._create_solver_model = create_and_cut_limit


def _watch_process(solver: OptSolver, clock: Clock) -> None:
    """For a solver that Pyomo runs as a separate program."""

    def execute(command: Bunch) -> tuple[int, str]:
        arguments = list(command.cmd)
        if solver.name == "glpk":  # it dies when it is interrupted, so it saves each better point as it goes
            arguments += ["--save", solver._soln_file]
        solver._last_solve_time = 0.0
        return processes.run(arguments, clock)

    solver._execute_command = execute


_HOOKS = {
    "GurobiDirect": _watch_gurobi,
    "XpressDirect": _watch_xpress,
    "ScipDirect": _watch_scip,
    "GLPKSHELL": _watch_process,
    "CBCSHELL": _watch_process,
}


def watch(solver: SolverBase | OptSolver, clock: Clock) -> None:
    """Make the solver stop when the clock does, if there is a hook for it."""
    hook = _HOOKS.get(type(solver).__name__)
    # The legacy interfaces to Gurobi and Xpress have classes of the same names.
    if hook and (hook is _watch_process or isinstance(solver, SolverBase)):
        hook(solver, clock)
