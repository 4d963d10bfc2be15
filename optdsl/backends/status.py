"""Which of the configured solvers can be run here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata

from optdsl.backends.config import ConfigSource, Entry, load_config


@dataclass(frozen=True)
class SolverStatus:
    """The state of one configured solver.

    Attributes:
        name: Its name in the configuration.
        installed: Whether it can be run here.
        version: Its version; empty if it does not tell, and `None` if it is not installed.
        solves: The kinds of problem that it takes.
        used_for: The kinds of problem, and the stages, for which it is the choice.
        install: How to install it.
    """

    name: str
    installed: bool
    version: str | None
    solves: Sequence[str]
    used_for: Sequence[str]
    install: str


def installed_solvers(config: ConfigSource = None) -> list[SolverStatus]:
    """The state of each solver in the configuration.

    Args:
        config: Another solvers.yaml, or a mapping with its content.

    Returns:
        For each, whether it is installed, what it solves, and how to install it.

    Raises:
        InputError: The configuration cannot be read, or is not valid.
    """
    settings = load_config(config)
    choices = [*settings.use.items(), *settings.stages.items()]
    names = dict.fromkeys([*settings.solvers, *settings.use.values(), *settings.stages.values()])
    statuses = []
    for name in names:
        entry = settings.entry(name)
        version = _version(entry)
        used_for = [purpose for purpose, solver in choices if solver == name]
        statuses.append(SolverStatus(name, version is not None, version, entry.solves, used_for, entry.install))
    return statuses


def _version(entry: Entry) -> str | None:
    if entry.pyomo == "osqp":
        return metadata.version("osqp")
    from optdsl.backends import pyomo_apis  # slow: it loads all of Pyomo's plugins

    if pyomo_apis.is_known(entry):
        return pyomo_apis.installed_version(entry)
    return None
