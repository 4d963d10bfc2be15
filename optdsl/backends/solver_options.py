"""The options that a solver gets through Pyomo, under their native names."""

from __future__ import annotations

import math

from optdsl.backends import highs
from optdsl.backends.config import Entry, Option
from optdsl.backends.request import Request
from optdsl.util.tolerances import DUST, FEASIBLE, TIGHT

_NATIVE = {
    "glpk": {"time_limit": "tmlim", "gap": "mipgap"},
    "cbc": {"time_limit": "sec", "gap": "ratio", "threads": "threads"},
    "highs": {"time_limit": "time_limit", "gap": "mip_rel_gap", "threads": "threads"},
    "scip": {"time_limit": "limits/time", "gap": "limits/gap"},
    "gurobi": {"time_limit": "TimeLimit", "gap": "MIPGap", "threads": "Threads"},
    "cplex": {"time_limit": "timelimit", "gap": "mip_tolerances_mipgap", "threads": "threads"},
    "xpress": {"time_limit": "timelimit", "gap": "miprelstop", "threads": "threads"},
}
"""What each solver calls the settings that all share."""
_GUARDS: dict[str, dict[str, Option]] = {
    "highs": highs.GUARDS,
    "scip": {"numerics/feastol": TIGHT},
    "cbc": {"integerTolerance": TIGHT, "increment": FEASIBLE, "timeMode": "elapsed"},
    "gurobi": {"IntFeasTol": TIGHT, "FeasibilityTol": TIGHT},
    "cplex": {"mip_tolerances_integrality": DUST, "simplex_tolerances_feasibility": DUST, "clocktype": 2},
    # By default Xpress drops each node that is within 1e-4 of its best point, whatever the gap.
    "xpress": {"miptol": FEASIBLE, "feastol": FEASIBLE, "miprelcutoff": 0.0, "mipaddcutoff": 0.0},
}
"""The options of every solve, unless the configuration gives others."""
_CAREFUL: dict[str, dict[str, Option]] = {
    "highs": highs.CAREFUL,
    "scip": {"presolving/maxrounds": 0},
    "cbc": {"preprocess": "off"},
    "gurobi": {"Presolve": 0},
    "cplex": {"preprocessing_presolve": 0},
    "xpress": {"presolve": 0},
}
"""For a second attempt."""
_JUST_BRANCH = {"scip": {"separating/maxrounds": 0, "separating/maxroundsroot": 0, "presolving/maxrestarts": 0}}
"""For a solve after a search, where the solver's own preparation would be wasted."""


def family_of(entry: Entry) -> str:
    """The solver itself, whichever of Pyomo's interfaces the entry names: `gurobi` for `gurobi_direct`."""
    family, _, _ = entry.pyomo.removeprefix("appsi_").partition("_")
    return family


def has_native_names(entry: Entry) -> bool:
    """Whether optdsl knows what this solver calls its time limit and its gap."""
    return family_of(entry) in _NATIVE


def native_options(request: Request) -> dict[str, Option]:
    """Every option, by its native name. They are set on every solve, since some would stick from the last one."""
    family = family_of(request.entry)
    names = dict([*_NATIVE.get(family, {}).items(), *request.entry.names.items()])
    configured = dict(request.entry.options)

    shared: dict[str, Option] = {"gap": request.gap, "threads": request.threads}
    seconds = max(request.clock.left, 0.01)
    if seconds < math.inf:
        configured_limit = configured.pop(names.get("time_limit", ""), math.inf)
        seconds = min(seconds, float(configured_limit))
        shared["time_limit"] = math.ceil(seconds) if family == "glpk" else seconds
    if family == "cbc" and request.threads == 1:
        del shared["threads"]  # to CBC, 1 means a worker beside the main thread

    options = dict(_GUARDS.get(family, {}))
    if request.careful:
        options.update(_CAREFUL.get(family, {}))
    if request.polished:
        options.update(_JUST_BRANCH.get(family, {}))
    for setting, value in shared.items():
        if setting in names:
            options[names[setting]] = value
    options.update(configured)
    return options
