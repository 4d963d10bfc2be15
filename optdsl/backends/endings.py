"""What each solver's last word proves. An ending that is not listed here proves nothing."""

from __future__ import annotations

import re
from typing import Literal

from optdsl.util.tolerances import FEASIBLE, TIGHT

Ending = Literal["optimal", "infeasible", "no optimum", "limit", "interrupt", "unsure"]
"""`no optimum` is infeasible or unbounded. After `unsure`, a point is worth checking but a bound is worth nothing."""


def _table(words: dict[Ending, tuple[str, ...]]) -> dict[str, Ending]:
    """The ending of each word, from the words for each ending."""
    table = {}
    for ending, group in words.items():
        for word in group:
            table[word] = ending
    return table


PYOMO = _table(
    {
        "optimal": ("convergenceCriteriaSatisfied", "optimal", "globallyOptimal", "locallyOptimal"),
        "infeasible": ("provenInfeasible", "infeasible"),
        # Many solvers say unbounded of the relaxation, without knowing whether there is any point.
        "no optimum": ("unbounded", "infeasibleOrUnbounded"),
        "limit": (
            "maxTimeLimit",
            "iterationLimit",
            "maxIterations",
            "maxEvaluations",
            "objectiveLimit",
            "minFunctionValue",
            "feasible",
            "intermediateNonInteger",
            "noSolution",
            "resourceInterrupt",
        ),
        "interrupt": ("interrupted", "userInterrupt"),
        "unsure": ("unknown", "other"),  # among them the limits on solutions of SCIP, Gurobi and CBC
    }
)
HIGHS = _table(
    {
        "optimal": ("kOptimal",),
        "infeasible": ("kInfeasible",),
        "no optimum": ("kUnbounded", "kUnboundedOrInfeasible"),
        "limit": (
            "kTimeLimit",
            "kIterationLimit",
            "kSolutionLimit",
            "kMemoryLimit",
            "kObjectiveBound",
            "kObjectiveTarget",
            "kInterrupt",
            "kHighsInterrupt",
        ),
    }
)
CPLEX = _table(
    {
        "optimal": ("optimal", "MIP_optimal", "optimal_tolerance"),
        "infeasible": ("infeasible", "MIP_infeasible"),
        "no optimum": ("unbounded", "MIP_unbounded", "infeasible_or_unbounded", "MIP_infeasible_or_unbounded"),
        "limit": (
            "abort_iteration_limit",
            "abort_time_limit",
            "abort_dettime_limit",
            "abort_obj_limit",
            "abort_primal_obj_limit",
            "abort_dual_obj_limit",
            "solution_limit",
            # To CPLEX, "infeasible" in these means that no point was found yet.
            "node_limit_feasible",
            "node_limit_infeasible",
            "mem_limit_feasible",
            "mem_limit_infeasible",
            "MIP_time_limit_feasible",
            "MIP_time_limit_infeasible",
            "MIP_dettime_limit_feasible",
            "MIP_dettime_limit_infeasible",
        ),
        "interrupt": ("abort_user", "MIP_abort_feasible", "MIP_abort_infeasible"),
        "unsure": ("optimal_infeasible", "MIP_optimal_infeasible", "num_best", "fail_feasible"),
    }
)
"""By CPLEX's own names, since Pyomo calls most of these an error."""
_LOGS: dict[str, dict[str, Ending]] = {
    "glpk": {
        r"RELATIVE MIP GAP TOLERANCE REACHED": "optimal",
        r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": "infeasible",
        r"HAS (UNBOUNDED|NO DUAL FEASIBLE)": "no optimum",
        r"TIME LIMIT EXCEEDED": "limit",
    },
    # CBC says this too when it runs out of time there. The careful attempt, which follows, does not preprocess.
    "cbc": {r"Pre-processing says infeasible": "unsure"},
}


def in_log(family: str, log: str) -> Ending | None:
    """The endings that Pyomo misses or misreads in a solver's log."""
    for pattern, ending in _LOGS.get(family, {}).items():
        if re.search(pattern, log):
            return ending
    return None


def glpk_bound(log: str) -> float | None:
    """The bound in GLPK's last line of progress. That has only ten digits, so the bound is made a little weaker."""
    bounds = re.findall(r"^\+.* >= +(tree is empty|\S+)", log, re.MULTILINE)
    if not bounds or bounds[-1] == "tree is empty":
        return None
    bound = float(bounds[-1])
    return bound - TIGHT * abs(bound)


def cbc_gap(log: str) -> float:
    """How far short of a proof CBC stopped when it said optimal. A search that restarts may print several."""
    gaps = re.findall(r"Exiting as integer gap of (\S+)", log)
    return max(map(float, gaps), default=0.0) * (1 + FEASIBLE)
