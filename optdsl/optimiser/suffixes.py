"""Duals, for a model that asks for them with a Suffix."""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.model.words.run import Found
from optdsl.optimiser.session import Session
from optdsl.util.errors import InputError


def fill_suffixes(run: Session, found: Found) -> None:
    for name, suffix in run.model.component_map(pyo.Suffix, active=True).items():
        if suffix.import_enabled() and name != "dual":
            raise InputError(f"the Suffix {name} would stay empty: only `dual` is filled")
        if suffix.import_enabled():
            suffix.clear()
            pairs = zip(run.compiled.constraints, run.duals(found).tolist())
            suffix.update((row, dual + 0.0) for row, dual in pairs if not isinstance(row, tuple))
