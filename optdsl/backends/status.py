"""Which of the configured solvers can be run here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata

from optdsl.backends.config import ConfigSource, Entry, load_config


@dataclass(frozen=True)
class SolverStatus:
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
    """
    settings = load_config(config)

    def statuses() -> Iterator[SolverStatus]:
        for name in dict.fromkeys([*settings.solvers, *settings.use.values(), *settings.stages.values()]):
            entry = settings.entry(name)
            version = _version(entry)
            uses = [what for what, solver in (*settings.use.items(), *settings.stages.items()) if solver == name]
            yield SolverStatus(name, version is not None, version, entry.solves, uses, entry.install)

    return list(statuses())


def _version(entry: Entry) -> str | None:
    if entry.pyomo == "osqp":
        return metadata.version("osqp")
    from optdsl.backends import pyomo_apis  # slow: it loads all of Pyomo's plugins

    if pyomo_apis.is_known(entry):
        return pyomo_apis.installed_version(entry)
    return None
