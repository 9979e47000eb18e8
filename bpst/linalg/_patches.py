"""Null spaces of many small submatrices of one sparse matrix, whose ranks are known."""

import numpy as np
from scipy import sparse

from .._runtime import kernel, run_parallel
from .._types import Array
from ._pattern import replace_values


def compute_patch_null_spaces(
    constraints: sparse.csr_array, patches: sparse.csr_array, redundant: Array
) -> tuple[sparse.csr_array, Array]:
    """For each patch of columns, an orthonormal basis of the null vectors supported on it.

    Each row of ``patches`` lists a patch. Of the constraints with a stored entry on it, however
    small, ``redundant`` are taken to follow from the others. Returns the vectors as rows, and the
    patch of each.
    """
    touched = patches @ replace_values(constraints, np.ones(constraints.nnz, bool)).T
    widths = np.diff(patches.indptr).astype(np.int64)
    nullity = widths - np.diff(touched.indptr) + redundant
    offsets = np.concatenate([[0], np.cumsum(nullity * widths)])
    columns, values = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    lists = tuple(
        array.astype(np.int64)
        for matrix in (constraints, patches, touched)
        for array in (matrix.indptr, matrix.indices)
    )
    args = (lists, constraints.data, constraints.shape[1], nullity, offsets, columns, values)
    run_parallel(_null_spaces, len(widths), 2000, "Building the basis", *args)
    owner = np.repeat(np.arange(len(widths)), nullity)
    indptr = np.concatenate([[0], np.cumsum(widths[owner])])
    return sparse.csr_array((values, columns, indptr), (len(owner), constraints.shape[1])), owner


@kernel
def _null_spaces(
    lo: int,
    hi: int,
    lists: tuple,
    data: Array,
    n_columns: int,
    nullity: Array,
    offsets: Array,
    columns: Array,
    values: Array,
) -> None:
    """Write the null vectors of patches lo:hi into ``columns`` and ``values``, from their
    ``offsets`` on."""
    indptr, indices, patch_starts, patch_columns, row_starts, patch_rows = lists
    place = np.empty(n_columns, np.int64)
    place[:] = -1
    for p in range(lo, hi):
        patch = patch_columns[patch_starts[p] : patch_starts[p + 1]]
        rows = patch_rows[row_starts[p] : row_starts[p + 1]]
        for j in range(len(patch)):
            place[patch[j]] = j
        matrix = np.zeros((len(patch), len(rows)))
        for i, row in enumerate(rows):
            largest = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                if place[indices[k]] >= 0:
                    largest = max(largest, abs(data[k]))
            for k in range(indptr[row], indptr[row + 1]):
                if place[indices[k]] >= 0 and largest > 0:
                    matrix[place[indices[k]], i] += data[k] / largest
        null = _complement(matrix, len(patch) - nullity[p])
        for j in range(len(patch)):
            place[patch[j]] = -1
            for i in range(nullity[p]):
                columns[offsets[p] + i * len(patch) + j] = patch[j]
                values[offsets[p] + i * len(patch) + j] = null[j, i]


@kernel
def _reflect(mirror: Array, start: int, matrix: Array, work: Array) -> None:
    """Apply I − v vᵀ to the rows from ``start`` on."""
    work[:] = 0
    for i in range(start, len(matrix)):
        for j in range(len(work)):
            work[j] += mirror[i] * matrix[i, j]
    for i in range(start, len(matrix)):
        for j in range(len(work)):
            matrix[i, j] -= mirror[i] * work[j]


@kernel
def _complement(matrix: Array, rank: int) -> Array:
    """The last columns of Q in a QR decomposition with column pivoting, stopped at ``rank``.

    Written out because Numba reaches no pivoted QR in LAPACK, and an SVD is several times slower.
    """
    size, count = matrix.shape
    mirrors, work = np.zeros((rank, size)), np.empty(count)
    for step in range(rank):
        work[:] = 0
        for i in range(step, size):
            for j in range(count):
                work[j] += matrix[i, j] ** 2
        pivot = 0
        for j in range(count):
            pivot = j if work[j] > work[pivot] else pivot
        norm, head = np.sqrt(work[pivot]), matrix[step, pivot]
        if norm > 0:
            scale = 1 / np.sqrt(norm * (norm + abs(head)))
            for i in range(step, size):
                mirrors[step, i] = scale * matrix[i, pivot]
            mirrors[step, step] += scale * np.copysign(norm, head)
            _reflect(mirrors[step], step, matrix, work)
    null, work = np.zeros((size, size - rank)), np.empty(size - rank)
    for j in range(size - rank):
        null[rank + j, j] = 1
    for step in range(rank - 1, -1, -1):
        _reflect(mirrors[step], step, null, work)
    return null
