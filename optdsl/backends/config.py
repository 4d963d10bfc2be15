"""solvers.yaml: finding it, reading it, and choosing a solver from it."""

from __future__ import annotations

import difflib
import functools
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from optdsl.util.documents import read_document
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike
from optdsl.util.tolerances import TIE

Kind = Literal["LP", "MILP", "QP", "NLP"]
Option = bool | int | float | str
ENVIRONMENT = "OPTDSL_SOLVERS"
_BUILT_IN = Path(__file__).with_name("default.yaml")
_DECIMAL_COMMA = re.compile(r"\d+,(?!\d{3}$)[\deE+-]+|0,\d+")
"""A number such as 1,5. One such as 1,500 is not taken, since its comma may mark the thousands."""


class Entry(BaseModel):
    """One solver, and what it can do."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    pyomo: str = Field(default="", description="The name that Pyomo knows it by. By default, the entry's own name.")
    api: Literal["auto", "new", "legacy"] = Field(
        default="auto", description="Which of Pyomo's solver interfaces to use."
    )
    solves: list[Kind] = Field(default=["LP", "MILP"], description="The kinds of problem that it takes.")
    duals: bool = Field(default=True, description="Whether it gives the duals of an LP.")
    install: str = Field(default="", description="How to install it.")
    executable: str | None = Field(default=None, description="The program to run, if it is not on the PATH.")
    options: dict[str, Option] = Field(default={}, description="Options, under their native names.")
    names: dict[Literal["time_limit", "gap", "threads"], str] = Field(
        default={}, description="The native names of the shared settings, for a solver that optdsl does not know."
    )


class Config(BaseModel):
    """Which solver takes which problem."""

    model_config = ConfigDict(extra="forbid", frozen=True, title="solvers.yaml")

    version: Literal[1] = 1
    use: dict[Kind, str] = Field(default={}, description="The solver for each kind of problem.")
    stages: dict[str, str] = Field(default={}, description="The solver for single stages, by name.")
    time_limit: float | None = Field(default=None, ge=0, description="Seconds for the whole run.")
    gap: float = Field(default=TIE / 10, ge=0, lt=1, description="The relative gap at which a MILP counts as solved.")
    threads: int = Field(default=1, ge=1)
    solvers: dict[str, Entry] = {}
    _found_in: str | None = PrivateAttr(default=None)

    @property
    def notes(self) -> list[str]:
        """What a report must say of settings that nobody asked for by name."""
        if self._found_in:
            return [f"The solver settings are from {self._found_in} in the working folder."]
        return []

    def entry(self, name: str) -> Entry:
        """The entry of this name. A name that only Pyomo knows gets a plain one."""
        entry = self.solvers.get(name) or Entry()
        if entry.pyomo:
            return entry
        return entry.model_copy(update={"pyomo": name})


ConfigSource = Config | Mapping[str, object] | PathLike | None


def find_config(given: PathLike | None = None) -> Path:
    """The given file, or else that of the environment variable, the working folder, or the package, in that order."""
    named = given or os.environ.get(ENVIRONMENT)
    if named:
        if not Path(named).exists():
            origin = "" if given else f" (${ENVIRONMENT})"
            raise InputError(f"{named}: there is no such solver configuration{origin}")
        return Path(named)
    for path in (Path("solvers.yaml"), Path("solvers.yml")):
        if path.is_file():
            return path
    return _BUILT_IN


def describe_source(given: PathLike | None = None) -> str:
    path = find_config(given)
    if path == _BUILT_IN:
        return "built in"
    return str(path)


def load_config(source: ConfigSource = None) -> Config:
    """The configuration from a mapping or a file, or else from the usual places, over the built-in one."""
    if isinstance(source, Config):
        return source
    if isinstance(source, Mapping):
        return _merged(source, "the solver configuration")
    path = find_config(source)
    if path == _BUILT_IN:
        return _built_in()
    config = _merged(read_document(path), str(path))
    was_asked_for = source or os.environ.get(ENVIRONMENT)
    if not was_asked_for and config != _built_in():
        config._found_in = str(path)
    return config


def config_schema() -> dict[str, object]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}


@functools.cache
def _built_in() -> Config:
    return Config.model_validate(read_document(_BUILT_IN))


def _merged(document: object, source: str) -> Config:
    """The built-in configuration, with what a document gives laid over it. Names may be spelt loosely."""
    given = _settings(document, source, "the file")
    merged = _built_in().model_dump()
    entries = merged["solvers"]
    for name, entry in _mapping(given.pop("solvers", None), source, "solvers").items():
        entries[_as_listed(name, entries)] = _merged_entry(name, _settings(entry, source, f"solvers.{name}"))
    for kind, solver in _mapping(given.pop("use", None), source, "use").items():
        merged["use"][kind.strip().upper()] = _as_listed(solver, entries)
    stages = _mapping(given.pop("stages", None), source, "stages")
    merged["stages"] = {stage: _as_listed(solver, entries) for stage, solver in stages.items()}
    for name in ("gap", "time_limit"):
        text = given.get(name)
        if isinstance(text, str) and _DECIMAL_COMMA.fullmatch(text):
            given[name] = text.replace(",", ".")
    return _validated({**merged, **given}, source)


def _merged_entry(name: str, fields: dict[str, object]) -> dict[str, object]:
    """An entry for a solver that is built in, under whatever name, takes what it leaves out from the built-in one."""
    kinds = fields.get("solves")
    if isinstance(kinds, str):
        kinds = kinds.split(",")
    if isinstance(kinds, list):
        fields["solves"] = [str(kind).strip().upper() for kind in kinds]

    pyomo = str(fields.get("pyomo", name)).lower()
    for built_in_name, built_in in _built_in().solvers.items():
        if pyomo in (built_in_name, built_in.pyomo):
            # To Pyomo, `scip` is a separate program, and not the Python package that the built-in entry uses.
            names_an_interface = "pyomo" in fields and pyomo != "scip"
            fields["pyomo"] = pyomo if names_an_interface else built_in.pyomo
            return {**built_in.model_dump(), **fields}
    return fields


def _validated(settings: dict[str, object], source: str) -> Config:
    try:
        config = Config.model_validate(settings)
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error.errors()[0])}") from None
    for kind, name in config.use.items():
        if kind not in config.entry(name).solves:
            raise InputError(f"{source}: {name} is to solve each {kind}, but its entry's `solves` does not list {kind}")
    return config


def _mapping(value: object, source: str, what: str) -> dict[str, object]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{source}: {what} must hold `key: value` pairs, not {str(value)[:40]!r}")
    return {str(key): item for key, item in value.items()}


def _settings(value: object, source: str, what: str) -> dict[str, object]:
    """A mapping with its keys spelt as the fields are, and without those that are left blank."""
    pairs = _mapping(value, source, what)
    respelt = {re.sub(r"[ -]", "_", key.strip().lower()): item for key, item in pairs.items()}
    if len(respelt) < len(pairs):
        raise InputError(f"{source}: {what} gives a key twice, in different spellings")
    return {key: item for key, item in respelt.items() if item is not None and key != "$schema"}


def _as_listed(name: object, entries: Mapping[str, object]) -> object:
    """A solver's name as its entry spells it, or unchanged if it has no entry."""
    typed = unicodedata.normalize("NFKC", str(name)).strip().rstrip(".").lower()
    for listed in entries:
        if listed.lower() == typed:
            return listed
    return name


def _explain(error: ErrorDetails) -> str:
    keys = error["loc"]
    # Past the fourth, which is an option's name, pydantic lists the types that it tried.
    place = ".".join(str(key) for key in keys[:4] if key != "[key]")
    if place == "version":
        return f"this release reads version 1 of the solver configuration, not {error['input']!r}"
    if error["type"] != "extra_forbidden":
        return f"{place}: {error['msg'].lower()}, not {error['input']!r}"

    owner = Config if len(keys) == 1 else Entry
    fields = list(owner.model_fields)
    close = difflib.get_close_matches(str(keys[-1]), fields, 1)
    if close:
        return f"unknown key {place!r}; did you mean {close[0]!r}?"
    return f"unknown key {place!r}; the keys are {', '.join(fields)}"
