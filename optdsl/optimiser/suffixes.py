"""Duals, for a model that asks for them with a Suffix."""

from __future__ import annotations

import pyomo.core as pyo

from optdsl.model.words.run import Found
from optdsl.optimiser.session import Session
from optdsl.util.errors import InputError


def fill_suffixes(run: Session, found: Found) -> None:
    for name, suffix in run.model.component_map(pyo.Suffix, active=True).items():
        if not suffix.import_enabled():
            continue
        if name != "dual":
            raise InputError(f"the Suffix {name} would stay empty: only `dual` is filled")
        suffix.clear()
        for row, dual in zip(run.compiled.constraints, run.duals(found).tolist()):
            is_in_the_model = not isinstance(row, tuple)  # a row that keeps an optimum has only a name
            if is_in_the_model:
                suffix[row] = dual + 0.0
