"""The sets of columns that rows link, directly or through other columns."""

from __future__ import annotations

import numpy as np

from optdsl.backends.matrix_form import Array


def label_components(row: Array, col: Array, row_count: int, column_count: int) -> tuple[Array, Array]:
    """A label for each row and each column. Two get the same label if a path of these entries joins them.

    This is union-find on whole arrays. Rows and columns are the nodes, and each entry is an edge. In each round, an
    edge whose ends have different labels points the larger label at the smaller, and then each node follows the
    pointers to their end.
    """
    # scipy.sparse.csgraph does this too, but importing it takes 0.2 s and 22 MB: as long as a small auction.
    label = np.arange(row_count + column_count)
    first = row
    second = col + row_count
    while True:
        first = label[first]
        second = label[second]
        differing = first != second
        if not differing.any():
            return label[:row_count], label[row_count:]
        first = first[differing]
        second = second[differing]
        np.minimum.at(label, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(label[label], label):
            label = label[label]
