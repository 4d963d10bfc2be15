"""Which interface runs a configured solver, and whether that solver can be run."""

from __future__ import annotations

import difflib
from collections.abc import Callable

from optdsl.backends import highs, quadratic
from optdsl.backends.config import Config, Entry
from optdsl.backends.matrix_form import Solution
from optdsl.backends.request import Request
from optdsl.util.errors import InputError

_checked: set[str] = set()
"""The entries, as JSON, that have passed `require_solver`. Checking one may start a process."""


def interface_of(entry: Entry) -> Callable[[Request], Solution]:
    """OSQP and HiGHS take arrays directly. Every other solver is reached through Pyomo."""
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

    interface = interface_of(entry)
    if interface is highs.solve:
        highs.check_options(name, entry.options)
    elif interface is not quadratic.solve:
        _require_in_pyomo(config, name, entry)
    elif entry.options:  # without any, OSQP need not be imported yet
        quadratic.check_options(name, entry.options)
    _checked.add(key)
    return entry


def _require_in_pyomo(config: Config, name: str, entry: Entry) -> None:
    from optdsl.backends import pyomo_apis  # slow: it loads all of Pyomo's plugins

    if not pyomo_apis.is_known(entry):
        close = difflib.get_close_matches(name.lower(), config.solvers, 1)
        if close and close[0] != name:
            hint = f"did you mean {close[0]!r}?"
        else:
            hint = f"try {', '.join(config.solvers)}"
        raise InputError(f"unknown solver {name!r}: Pyomo has none named {entry.pyomo!r}; {hint}")
    if pyomo_apis.installed_version(entry) is None:
        message = f"the solver {name} is not installed"
        if entry.install:
            message += f": {entry.install}"
        raise InputError(message)
    pyomo_apis.check_options(name, entry)
