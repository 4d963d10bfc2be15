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


def _alarm(clock: Clock, stop: str) -> Callable[..., None]:
    """A callback that calls the model's method `stop` at the deadline. It first takes Ctrl-C back from the solver."""

    @functools.cache
    def reclaim() -> None:
        handler = signal.getsignal(signal.SIGINT)
        if handler is not None:
            signal.signal(signal.SIGINT, handler)

    def ring(model: object, *_: object) -> None:
        if threading.current_thread() is threading.main_thread():
            reclaim()
        if clock.expired:
            getattr(model, stop)()

    return ring


def _gurobi(solver: SolverBase, clock: Clock) -> None:
    solver._callback = _alarm(clock, "terminate")


def _xpress(solver: SolverBase, clock: Clock) -> None:
    create = solver._create_xpress_model
    stop = _alarm(clock, "interrupt")

    def created(*arguments: object) -> object:
        made = create(*arguments)
        made[0].controls.callbackfrommainthread = 1
        made[0].addCheckTimeCallback(stop)
        return made

    solver._create_xpress_model = created


def _scip(solver: SolverBase, clock: Clock) -> None:
    """SCIP handles Ctrl-C well itself. But handing it the model takes time that its limit does not count."""
    create = solver._create_solver_model

    def created(model: object, config: SolverConfig) -> object:
        made = create(model, config)
        if "limits/time" in (options := config.solver_options):
            options["limits/time"] = min(options["limits/time"], clock.left)
        elif clock.expired:
            options["limits/time"] = 0
        return made

    solver._create_solver_model = created


def _form(solver: OptSolver, clock: Clock) -> None:
    def execute(command: Bunch) -> tuple[int, str]:
        # GLPK dies when it is interrupted, so it saves each better point as it goes.
        saving = ["--save", solver._soln_file] if solver.name == "glpk" else []
        solver._last_solve_time = 0.0
        return processes.run([*command.cmd, *saving], clock)

    solver._execute_command = execute


_HOOKS = {
    "GurobiDirect": _gurobi,
    "XpressDirect": _xpress,
    "ScipDirect": _scip,
    "GLPKSHELL": _form,
    "CBCSHELL": _form,
}


def watch(solver: SolverBase | OptSolver, clock: Clock) -> None:
    # The legacy interfaces to Gurobi and Xpress have classes of the same names.
    hook = _HOOKS.get(type(solver).__name__)
    if hook and (hook is _form or isinstance(solver, SolverBase)):
        hook(solver, clock)
