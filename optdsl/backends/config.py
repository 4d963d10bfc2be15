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
    named = given or os.environ.get(ENVIRONMENT)
    if named:
        if not Path(named).exists():
            raise InputError(f"{named}: there is no such solver configuration{'' if given else f' (${ENVIRONMENT})'}")
        return Path(named)
    return next((path for path in (Path("solvers.yaml"), Path("solvers.yml")) if path.is_file()), _BUILT_IN)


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
    if not (source or os.environ.get(ENVIRONMENT)) and config != _built_in():
        config._found_in = str(path)
    return config


def config_schema() -> dict[str, object]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}


@functools.cache
def _built_in() -> Config:
    return Config.model_validate(read_document(_BUILT_IN))


def _merged(document: object, source: str) -> Config:
    own = _keys(document, source, "the file")
    merged = _built_in().model_dump()
    entries = merged["solvers"]
    for name, given in _mapping(own.pop("solvers", None), source, "solvers").items():
        fields = _keys(given, source, f"solvers.{name}")
        pyomo = str(fields.get("pyomo", name)).lower()
        like = next((e for n, e in _built_in().solvers.items() if pyomo in (n, e.pyomo)), None)
        kinds = fields.get("solves")
        if isinstance(kinds, list | str):
            listed = kinds.split(",") if isinstance(kinds, str) else kinds
            fields["solves"] = [str(kind).strip().upper() for kind in listed]
        if like:
            fields["pyomo"] = pyomo if "pyomo" in fields and pyomo != "scip" else like.pyomo
        entries[_known(name, entries)] = {**(like.model_dump() if like else {}), **fields}
    for kind, solver in _mapping(own.pop("use", None), source, "use").items():
        merged["use"][kind.strip().upper()] = _known(solver, entries)
    stages = _mapping(own.pop("stages", None), source, "stages")
    merged["stages"] = {stage: _known(name, entries) for stage, name in stages.items()}
    for name in ("gap", "time_limit"):
        text = own.get(name)
        if isinstance(text, str) and re.fullmatch(r"\d+,(?!\d{3}$)[\deE+-]+|0,\d+", text):
            own[name] = text.replace(",", ".")
    try:
        config = Config.model_validate({**merged, **own})
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error.errors()[0])}") from None
    for kind, name in config.use.items():
        if kind not in config.entry(name).solves:
            raise InputError(f"{source}: {name} is to solve each {kind}, but its entry's `solves` does not list {kind}")
    return config


def _mapping(value: object, source: str, what: str) -> dict[str, object]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{source}: {what} must hold `key: value` pairs, not {str(value)[:40]!r}")
    return {str(key): item for key, item in (value or {}).items()}


def _keys(value: object, source: str, what: str) -> dict[str, object]:
    pairs = _mapping(value, source, what)
    keys = {re.sub(r"[ -]", "_", key.strip().lower()): item for key, item in pairs.items()}
    if len(keys) < len(pairs):
        raise InputError(f"{source}: {what} gives a key twice, in different spellings")
    return {key: item for key, item in keys.items() if item is not None and key != "$schema"}


def _known(name: object, entries: Mapping[str, object]) -> object:
    typed = unicodedata.normalize("NFKC", str(name)).strip().rstrip(".").lower()
    return next((known for known in entries if known.lower() == typed), name)


def _explain(error: ErrorDetails) -> str:
    place = ".".join(str(part) for part in error["loc"][:4] if part != "[key]")
    if place == "version":
        return f"this release reads version 1 of the solver configuration, not {error['input']!r}"
    if error["type"] != "extra_forbidden":
        return f"{place}: {error['msg'].lower()}, not {error['input']!r}"
    fields = list((Config if len(error["loc"]) == 1 else Entry).model_fields)
    close = difflib.get_close_matches(str(error["loc"][-1]), fields, 1)
    return f"unknown key {place!r}; " + (
        f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(fields)}"
    )
