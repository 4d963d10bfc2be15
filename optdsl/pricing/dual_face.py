"""All the optimal duals of an LP, as a Pyomo block: those that are complementary to one optimal point."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from optdsl.base.tolerances import DUST, FLOAT, TIGHT, WIDE
from optdsl.blocks.expressions import linear
from optdsl.solvers.program import Array, Goal, Program


def write_dual_face(block: BlockData, program: Program, goal: Goal, x: Array, wanted: Array) -> Array:
    """Give `block.dual[row]` to each row that binds, and to those `wanted`. Return a mask of the rows that have one.

    The goal is to be maximised. A column that can rise must not gain by it, and nor must one that can fall.
    """
    terms = program.entry * x[program.col]
    activity, slack = program.by_row(terms), TIGHT * program.by_row(np.abs(terms))
    at_upper, at_lower = activity >= program.row_upper - slack, activity <= program.row_lower + slack
    # What a large order lacks of its size may be all that a small one trades.
    sizes = np.maximum(np.abs(x), program.sizes())
    least = program.sizes()[program.sizes() > 0].min(initial=np.inf)
    room = DUST * np.minimum(sizes, WIDE * least) + FLOAT * sizes
    rises, falls = x < program.upper - room, x > program.lower + room
    moves = (rises | falls)[program.col]
    binding = (at_upper | at_lower) & (program.by_row(moves) > 0)
    binding[wanted] = True
    block.dual = pyo.Var(np.flatnonzero(binding).tolist(), doc="what a unit more of a row is worth")
    for row, dual in block.dual.items():
        dual.bounds = (None if at_lower[row] else 0, None if at_upper[row] else 0)

    columns: dict[int, list[tuple[int, float]]] = {}
    kept = binding[program.row] & moves
    for row, column, entry in zip(*(part[kept].tolist() for part in (program.row, program.col, program.entry))):
        columns.setdefault(column, []).append((row, entry))
    # Of the columns that are alike but for their costs, only the tightest on each side matters.
    costs, ranges = goal.costs(program.width).tolist(), dict[tuple[tuple[int, float], ...], list[float]]()
    for column, entries in columns.items():
        scale = entries[0][1]
        ends = ranges.setdefault(tuple((row, entry / scale) for row, entry in entries), [-np.inf, np.inf])
        least, most = (rises[column], falls[column]) if scale > 0 else (falls[column], rises[column])
        ends[0] = max(ends[0], costs[column] / scale) if least else ends[0]
        ends[1] = min(ends[1], costs[column] / scale) if most else ends[1]
    block.rows = pyo.Constraint(pyo.Any, doc="at these prices, an order gets what it asks for")
    for k, (pattern, (low, high)) in enumerate(ranges.items()):
        low, high = (high, low) if high < low <= high + TIGHT * abs(high) else (low, high)
        worth = linear((entry, block.dual[row]) for row, entry in pattern)
        block.rows[k, "low"] = worth >= low if low > -np.inf else pyo.Constraint.Skip
        block.rows[k, "high"] = worth <= high if high < np.inf else pyo.Constraint.Skip
    return binding
