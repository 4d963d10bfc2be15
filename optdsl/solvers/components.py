"""The sets of columns that rows link, directly or through other columns."""

from __future__ import annotations

import numpy as np

from optdsl.solvers.importing import without_pyomo_hook
from optdsl.solvers.program import Array


def label_components(row: Array, col: Array, row_count: int, column_count: int) -> tuple[Array, Array]:
    """A label for each row and each column. Two get the same label if a path of these entries joins them."""
    with without_pyomo_hook():  # importing these takes 0.15 s, which most LPs are spared
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

    nodes = row_count + column_count
    edges = coo_array((np.ones(len(row), bool), (row, col + row_count)), shape=(nodes, nodes))
    _, labels = connected_components(edges, directed=False)
    return labels[:row_count], labels[row_count:]
