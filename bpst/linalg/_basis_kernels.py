"""Products with a sparse basis Q, one triangle at a time.

Each kernel loads a triangle's part of Q as a short list of entries, and multiplies it with dense
rows that are padded for SIMD. An element's cells share one *local* matrix of its distinct
coefficients, so that QᵀPQ and QΣQᵀ take one transformation for the whole triangle.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from .._runtime import kernel
from .._types import Array
from ._simd import LANE_COUNT, add_scaled_lanes


class BasisArrays(NamedTuple):
    """Q as the kernels take it.

    Cell t has the rows ``rows[t % len(rows)]`` of a CSR matrix. It lies in triangle
    e = t // ``group``, whose sorted coordinates are ``columns[starts[e]:starts[e + 1]]``.

    For an element, that matrix is one template for all triangles. Its column j is then the
    triangle's coordinate at ``positions[e, j]``, and its values start at e × ``stride`` in
    ``data``. Any other basis has one cell in each triangle.
    """

    rows: Array
    indptr: Array
    indices: Array
    data: Array
    starts: Array
    columns: Array
    size: int  # the number of coordinates
    max_width: int  # the most that one triangle has
    group: int = 1
    stride: int = 0
    positions: Array = np.empty((0, 0), np.uint16)


class LocalBasis(NamedTuple):
    """Storage for one triangle's entries of Q, indexed by local row and by position among its
    coordinates."""

    rows: Array
    columns: Array
    values: Array
    cell_rows: Array  # the local row of each coefficient, as ``BasisArrays.rows`` is indexed
    height: int  # the number of local rows
    position_of: Array  # by coordinate; valid for those of the triangle that is loaded


@kernel
def allocate_local_basis(basis: BasisArrays) -> LocalBasis:
    height = len(basis.indptr) - 1 if basis.stride else basis.rows.shape[1]
    capacity = basis.stride or height * basis.max_width
    rows = np.empty(capacity, np.uint32)
    cell_rows = basis.rows if basis.stride else np.empty((1, height), np.int32)
    for row in range(height):
        if basis.stride:
            for entry in range(basis.indptr[row], basis.indptr[row + 1]):
                rows[entry] = row
        else:
            cell_rows[0, row] = row
    position_of = np.empty(0 if basis.stride else basis.size, np.uint32)
    return LocalBasis(rows, np.empty_like(rows), np.empty(capacity), cell_rows, height, position_of)


@kernel
def load_local_basis(basis: BasisArrays, triangle: int, local: LocalBasis) -> int:
    """Fill in ``local``, and return its number of entries."""
    if basis.stride:
        start = uint64(triangle * basis.stride)
        for k in range(uint64(basis.stride)):
            local.columns[k] = basis.positions[uint64(triangle), uint64(basis.indices[k])]
            local.values[k] = basis.data[start + k]
        return basis.stride
    start, count = uint64(basis.starts[triangle]), 0
    for k in range(start, uint64(basis.starts[triangle + 1])):
        local.position_of[uint64(basis.columns[k])] = k - start
    for i in range(local.height):
        row = basis.rows[triangle, i]
        for k in range(uint64(basis.indptr[row]), uint64(basis.indptr[row + 1])):
            local.rows[uint64(count)], local.values[uint64(count)] = i, basis.data[k]
            local.columns[uint64(count)] = local.position_of[uint64(basis.indices[k])]
            count += 1
    return count


@kernel
def pad_to_lanes(length: int) -> int:
    return (length + LANE_COUNT - 1) // LANE_COUNT * LANE_COUNT


@kernel
def multiply_local(
    local: LocalBasis,
    count: int,
    transpose: bool,
    source: Array,
    stride: int,
    target: Array,
    height: int,
) -> None:
    """Write Q or Qᵀ times ``source`` to the ``height`` rows of ``target``. Both are flat, with rows
    of the padded length ``stride``."""
    to_rows, from_rows = (local.columns, local.rows) if transpose else (local.rows, local.columns)
    for k in range(uint64(height * stride)):
        target[k] = 0.0
    for k in range(uint64(count)):
        i, j, value, lane = to_rows[k] * stride, from_rows[k] * stride, local.values[k], 0
        while lane < stride:
            add_scaled_lanes(target, i + lane, source, j + lane, value)
            lane += LANE_COUNT


@kernel
def _transform_symmetric(
    local: LocalBasis, count: int, transpose: bool, width: int, matrix: Array, result: Array
) -> None:
    """Write QMQᵀ or QᵀMQ to ``result``, and overwrite the ``matrix`` M. Rows are padded."""
    old, new = (local.height, width) if transpose else (width, local.height)
    old_stride, new_stride = pad_to_lanes(old), pad_to_lanes(new)
    multiply_local(local, count, transpose, matrix, old_stride, result, new)
    for i in range(old):
        for j in range(new):
            matrix[uint64(i * new_stride + j)] = result[uint64(j * old_stride + i)]
    multiply_local(local, count, transpose, matrix, new_stride, result, new)


@kernel
def _find_slots(columns: Array, indptr: Array, indices: Array, slots: Array) -> None:
    """Write the index in the pattern of each pair of sorted ``columns``, by columns of the lower
    triangle. The data of one vertex have the same rows, so the previous column predicts most."""
    width, k, previous = len(columns), 0, 0
    for j in range(width):
        entry = np.int64(indptr[columns[j]])
        length = indptr[columns[j] + 1] - entry
        is_predicted = j > 0 and columns[j - 1] + 1 == columns[j] and previous == length + 1
        for i in range(j, width):
            row = columns[uint64(i)]
            if is_predicted:
                guess = slots[uint64(k + j - width)] + length
                entry = guess if indices[uint64(guess)] == row else entry
            while indices[uint64(entry)] != row:
                entry += 1
            slots[uint64(k)] = entry
            k += 1
        previous = length


@kernel
def transform_blocks(
    basis: BasisArrays, indptr: Array, indices: Array, cells: Array, blocks: Array, slots: Array
) -> Array:
    """Return the entries of the lower triangle of QᵀPQ for each run of ``cells`` in one triangle,
    and write their indices in the pattern to ``slots``."""
    local, size = allocate_local_basis(basis), uint64(basis.rows.shape[1])
    capacity, stride = pad_to_lanes(max(local.height, basis.max_width)), pad_to_lanes(local.height)
    matrix, result = np.zeros(capacity**2), np.zeros(capacity**2)
    entries, length, k = np.empty(len(slots)), 0, 0
    while k < len(cells):
        e = cells[k] // basis.group
        for i in range(uint64(local.height * stride)):
            matrix[i] = 0.0
        while k < len(cells) and cells[k] // basis.group == e:
            own = uint64(cells[k] % len(local.cell_rows))
            for i in range(size):
                line = uint64(local.cell_rows[own, i] * stride)
                for j in range(size):
                    matrix[line + uint64(local.cell_rows[own, j])] += blocks[uint64(k), i, j]
            k += 1
        columns = basis.columns[basis.starts[e] : basis.starts[e + 1]]
        width = len(columns)
        _transform_symmetric(local, load_local_basis(basis, e, local), True, width, matrix, result)
        _find_slots(columns, indptr, indices, slots[length:])
        for j in range(width):
            line = j * pad_to_lanes(width)
            for i in range(j, width):
                entries[uint64(length)] = result[uint64(line + i)]
                length += 1
    return entries[:length]


@kernel
def add_entries(slots: Array, entries: Array, values: Array) -> None:
    for k in range(len(entries)):
        values[uint64(slots[k])] += entries[k]


@kernel
def expand_blocks(
    first: int, basis: BasisArrays, indptr: Array, indices: Array, values: Array, blocks: Array
) -> None:
    """Write the diagonal blocks of QΣQᵀ for the cells from ``first`` on."""
    local, size = allocate_local_basis(basis), uint64(basis.rows.shape[1])
    capacity, stride = pad_to_lanes(max(local.height, basis.max_width)), pad_to_lanes(local.height)
    matrix, result = np.zeros(capacity**2), np.zeros(capacity**2)
    slots = np.empty(capacity**2, np.int64)
    for t in range(len(blocks)):
        e, remainder = divmod(first + t, basis.group)
        if t == 0 or remainder == 0:
            columns = basis.columns[basis.starts[e] : basis.starts[e + 1]]
            _find_slots(columns, indptr, indices, slots)
            width, padded, k = len(columns), pad_to_lanes(len(columns)), 0
            for j in range(width):
                for i in range(j, width):
                    value = values[uint64(slots[uint64(k)])]
                    matrix[uint64(i * padded + j)] = matrix[uint64(j * padded + i)] = value
                    k += 1
            count = load_local_basis(basis, e, local)
            _transform_symmetric(local, count, False, width, matrix, result)
        own = uint64((first + t) % len(local.cell_rows))
        for i in range(size):
            line = uint64(local.cell_rows[own, i] * stride)
            for j in range(size):
                blocks[t, i, j] = result[line + uint64(local.cell_rows[own, j])]


@kernel
def restrict_vectors(basis: BasisArrays, first: int, vectors: Array, result: Array) -> None:
    """Add Qᵀ times ``vectors`` (n, m, k) on the cells from ``first`` on to ``result``."""
    local, (cell_count, size, count) = allocate_local_basis(basis), vectors.shape
    stride = pad_to_lanes(count)
    source, target = np.zeros(local.height * stride), np.zeros(basis.max_width * stride)
    for t in range(cell_count):
        own = uint64((first + t) % len(local.cell_rows))
        for k in range(count):
            for i in range(size):
                source[uint64(local.cell_rows[own, i] * stride + k)] += vectors[t, i, k]
        e, remainder = divmod(first + t, basis.group)
        if t == cell_count - 1 or remainder == basis.group - 1:
            start, width = basis.starts[e], basis.starts[e + 1] - basis.starts[e]
            entry_count = load_local_basis(basis, e, local)
            multiply_local(local, entry_count, True, source, stride, target, width)
            for k in range(count):
                for j in range(width):
                    column = uint64(basis.columns[uint64(start + j)])
                    result[column, k] += target[uint64(j * stride + k)]
            for i in range(len(source)):
                source[i] = 0.0


@kernel
def expand_vectors(
    lo: int, hi: int, first: int, basis: BasisArrays, coordinates: Array, result: Array
) -> None:
    """Write Q times ``coordinates`` to result[lo:hi], whose first cell is ``first``."""
    local, (_, size, count) = allocate_local_basis(basis), result.shape
    stride = pad_to_lanes(count)
    source, target = np.zeros(basis.max_width * stride), np.zeros(local.height * stride)
    for t in range(lo, hi):
        e, remainder = divmod(first + t, basis.group)
        if t == lo or remainder == 0:
            start = basis.starts[e]
            for k in range(count):
                for j in range(basis.starts[e + 1] - start):
                    column = uint64(basis.columns[uint64(start + j)])
                    source[uint64(j * stride + k)] = coordinates[column, k]
            entry_count = load_local_basis(basis, e, local)
            multiply_local(local, entry_count, False, source, stride, target, local.height)
        own = uint64((first + t) % len(local.cell_rows))
        for k in range(count):
            for i in range(size):
                result[uint64(t), i, k] = target[uint64(local.cell_rows[own, i] * stride + k)]


@kernel
def sort_rows(rows: Array, positions: Array) -> Array:
    """Sort short rows of distinct integers, and write the new index of each to ``positions``."""
    result = np.empty_like(rows)
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            position = 0
            for i in range(rows.shape[1]):
                position += rows[t, i] < rows[t, j]
            positions[t, j], result[t, position] = position, rows[t, j]
    return result


@kernel
def find_pattern(basis: BasisArrays, starts: Array, triangles: Array, indptr: Array) -> Array:
    """Fill in ``indptr`` for the lower triangle of QᵀPQ, and return its indices. Coordinate c is
    used by triangles[starts[c]:starts[c + 1]]."""
    mark = np.full(basis.size, -1)
    indices = np.empty(16 * basis.size, np.int32)
    for column in range(basis.size):
        count = indptr[column]
        if count + basis.size > len(indices):
            indices, full = np.empty(2 * len(indices), np.int32), indices
            for k in range(count):
                indices[k] = full[k]
        degree = starts[column + 1] - starts[column]
        is_repeat = column > 0 and degree == starts[column] - starts[column - 1]
        for k in range(starts[column], starts[column + 1]):
            is_repeat = is_repeat and triangles[k] == triangles[k - degree]
        if is_repeat and degree:  # the same triangles give the previous column's rows
            for k in range(indptr[column - 1] + 1, indptr[column]):
                indices[count] = indices[k]
                count += 1
        else:
            for e in triangles[starts[column] : starts[column + 1]]:
                for entry in range(basis.starts[e], basis.starts[e + 1]):
                    row = basis.columns[entry]
                    if row >= column and mark[row] != column:
                        mark[row], k = column, count
                        while k > indptr[column] and indices[k - 1] > row:
                            indices[k] = indices[k - 1]
                            k -= 1
                        indices[k] = row
                        count += 1
        indptr[column + 1] = count
    return indices[: indptr[basis.size]]
