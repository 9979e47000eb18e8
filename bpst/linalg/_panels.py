"""A Cholesky factor as dense panels: runs of columns that have the same rows below them.

The layout is CHOLMOD's own, so that its factor can be used where it lies. For other solvers the
structure is worked out from the matrix, because they differ in which zeros of L they store.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel
from .._types import Array

_WIDEST = 256  # columns; wide enough for BLAS, and bounds the work that is not BLAS


class Panels(NamedTuple):
    """Panel s has the columns first[s]:first[s + 1] and the rows rows[starts[s]:ends[s]], which
    begin with those columns. Its entry (i, j) is at offsets[s] + j × strides[s] + i."""

    first: Array
    starts: Array
    ends: Array
    rows: Array
    offsets: Array
    strides: Array
    owner: Array  # the panel of each column


class Supernodes(NamedTuple):
    """Supernode s has the columns first[s]:first[s + 1] and the rows rows[starts[s]:starts[s + 1]].
    The blocks are stored end to end, by columns."""

    first: Array
    starts: Array
    rows: Array

    def compute_offsets(self) -> Array:
        return np.r_[0, np.cumsum(np.diff(self.first).astype(np.int64) * np.diff(self.starts))]

    def to_panels(self) -> Panels:
        first, starts = self.first.astype(np.int64), self.starts.astype(np.int64)
        rows = self.rows.astype(np.int32, copy=False)
        owner = np.repeat(np.arange(len(first) - 1), np.diff(first))
        offsets = self.compute_offsets()[:-1]
        return Panels(first, starts[:-1], starts[1:], rows, offsets, np.diff(starts), owner)


def split_supernodes(nodes: Supernodes) -> Supernodes:
    """Return a partition with at most ``_WIDEST`` columns in each, or ``nodes`` if it is one."""
    counts = -(-np.diff(nodes.first) // _WIDEST)
    if counts.max() == 1:
        return nodes
    node = np.repeat(np.arange(len(counts)), counts)
    skip = _WIDEST * (np.arange(len(node)) - np.repeat(np.cumsum(counts) - counts, counts))
    heights = np.diff(nodes.starts)[node] - skip
    starts = np.r_[0, np.cumsum(heights)]
    source = np.repeat(nodes.starts[node] + skip - starts[:-1], heights) + np.arange(starts[-1])
    first = np.append(nodes.first[node] + skip, nodes.first[-1])
    return Supernodes(first, starts, nodes.rows[source])


def find_panels(lower: sparse.csc_array) -> Panels:
    """The structure of the factor of a matrix with this lower triangle."""
    size = lower.shape[0]
    first, starts, owner = (np.zeros(count, np.int64) for count in (size + 1, size + 1, size))
    rows = _structure(lower.indptr, lower.indices, first, starts, owner)
    first, starts = first[: owner[-1] + 2], starts[: owner[-1] + 2]
    return Supernodes(first, starts, rows).to_panels()


def find_diagonal_indices(panels: Panels) -> Array:
    within = np.arange(len(panels.owner)) - panels.first[panels.owner]
    return panels.offsets[panels.owner] + within * (panels.strides[panels.owner] + 1)


def scatter(panels: Panels, factor: sparse.csc_array) -> Array:
    """A factor's values, in the layout of the panels."""
    values = np.zeros(find_diagonal_indices(panels)[-1] + 1)
    _scatter(panels, factor.indptr, factor.indices, factor.data, values)
    return values


def to_triangle(panels: Panels, values: Array) -> sparse.csc_array:
    """The reverse of :func:`scatter`."""
    owner, size = panels.owner, len(panels.owner)
    starts = panels.starts[owner] + np.arange(size) - panels.first[owner]
    indptr = np.r_[0, np.cumsum(panels.ends[owner] - starts)]
    indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
    _collect(panels.rows, values, starts, find_diagonal_indices(panels), indptr, indices, data)
    return sparse.csc_array(
        (data, indices, indptr.astype(np.int32 if len(data) < 2**31 else int)), (size, size)
    )


@kernel
def _collect(
    rows: Array,
    values: Array,
    starts: Array,
    places: Array,
    indptr: Array,
    indices: Array,
    data: Array,
) -> None:
    """Copy each column from its panel into the CSC arrays ``indices`` and ``data``."""
    for column in range(len(starts)):
        for k in range(indptr[column + 1] - indptr[column]):
            indices[indptr[column] + k] = rows[starts[column] + k]
            data[indptr[column] + k] = values[places[column] + k]


@kernel
def _scatter(panels: Panels, indptr: Array, indices: Array, data: Array, values: Array) -> None:
    """Copy each column from the CSC arrays into its panel in ``values``."""
    place = np.empty(len(indptr), np.int64)
    for s in range(len(panels.starts)):
        for k in range(panels.starts[s], panels.ends[s]):
            place[panels.rows[k]] = k - panels.starts[s]
        for column in range(panels.first[s], panels.first[s + 1]):
            line = panels.offsets[s] + (column - panels.first[s]) * panels.strides[s]
            for k in range(indptr[column], indptr[column + 1]):
                if data[k] != 0:
                    values[line + place[indices[k]]] = data[k]


@kernel
def _structure(indptr: Array, indices: Array, first: Array, starts: Array, owner: Array) -> Array:
    """Fill in the last three, and return the rows."""
    size = len(indptr) - 1
    mark = np.full(size, -1)
    child, sibling = np.full(size, -1), np.full(size, -1)  # supernodes waiting at each column
    rows, gathered = np.empty(4 * size, np.int64), np.empty(size, np.int64)
    s = column = 0
    while column < size:
        count = 0
        while column < size and column - first[s] < _WIDEST:
            # The next column joins if it is one of the rows and brings no new row.
            before = count
            if count and mark[column] != s:
                break
            for k in range(indptr[column], indptr[column + 1]):
                if mark[indices[k]] != s:
                    mark[indices[k]], gathered[count] = s, indices[k]
                    count += 1
            c = child[column]
            while c >= 0:
                for k in range(starts[c] + first[c + 1] - first[c], starts[c + 1]):
                    if mark[rows[k]] != s:
                        mark[rows[k]], gathered[count] = s, rows[k]
                        count += 1
                c = sibling[c]
            if before and count > before:
                count = before
                break
            owner[column] = s
            column += 1
        first[s + 1], starts[s + 1] = column, starts[s] + count
        if starts[s + 1] > len(rows):
            rows = np.concatenate((rows, rows))
        rows[starts[s] : starts[s + 1]] = np.sort(gathered[:count])
        if count > column - first[s]:
            parent = rows[starts[s] + column - first[s]]
            sibling[s], child[parent] = child[parent], s
        s += 1
    return rows[: starts[s]]
