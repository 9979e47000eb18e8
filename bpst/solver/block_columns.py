"""Matrices in which each row has a dense block of values, and their products.

Narrow blocks are multiplied row by row. For wide ones, the rows of each block go to BLAS together.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel
from .._types import Array

_MIN_BLAS_ENTRIES = 256  # entries in a product of two blocks
_BATCH_SIZE = 512  # rows handed to BLAS at once, which stay in the cache


class ColumnGroup(NamedTuple):
    """Some columns of a matrix, in which each row has one block of values."""

    column_slice: slice
    block: Array  # (n,): its number among those columns, or −1 for none
    values: Array  # (n, width)


class BlockColumns(NamedTuple):
    """A matrix that is the sum of its parts. Only a new row has a ``second`` block of a term."""

    row_count: int
    size: int
    first: list[ColumnGroup]
    second: list[ColumnGroup]

    def __matmul__(self, vectors: Array) -> Array:
        """The product with (size,) or (size, k)."""
        product = np.zeros((self.row_count, *vectors.shape[1:]))
        for column_slice, block, values in self.first + self.second:
            used = block >= 0
            entries = (values if used.all() else values[used])[:, None], block[used]
            shape = (self.row_count, column_slice.stop - column_slice.start)
            matrix = sparse.bsr_array((*entries, np.r_[0, np.cumsum(used)]), shape)
            product += matrix @ vectors[column_slice]
        return product

    def multiply_transposed(self, vectors: Array) -> Array:
        """The product of the transpose with (row_count, k)."""
        k, vectors = vectors.shape[1], np.ascontiguousarray(vectors)
        product = np.zeros((self.size, k))
        for column_slice, block, values in self.first + self.second:
            width, order = values.shape[1], np.flatnonzero(block >= 0)
            if width * k >= _MIN_BLAS_ENTRIES:
                order = order[np.argsort(block[order], kind="stable")]
            target = product[column_slice].reshape(-1, width, k)
            add_products(order, block[order], np.ascontiguousarray(values), vectors, target)
        return product


def add_products(order: Array, pair: Array, left: Array, right: Array, blocks: Array) -> None:
    """Add leftᵀ right of row order[k] to block pair[k]. Wide blocks need ``pair`` sorted."""
    wide = left.shape[1] * right.shape[1] >= _MIN_BLAS_ENTRIES
    (_add_wide_products if wide else _add_products)(order, pair, left, right, blocks)


def add_quadratic_forms(
    order: Array, pair: Array, left: Array, right: Array, blocks: Array, times: float, total: Array
) -> None:
    """Add ``times`` left × block × rightᵀ to each row's total."""
    wide = left.shape[1] * right.shape[1] >= _MIN_BLAS_ENTRIES
    add = _add_wide_quadratic_forms if wide else _add_quadratic_forms
    add(order, pair, left, right, blocks, times, total)


def add_matvecs(
    targets: Array, sources: Array, blocks: Array, transposed: bool, vectors: Array, sums: Array
) -> None:
    """Add each block, or its transpose, times its source's part of ``vectors`` to its target's."""
    wide = blocks.shape[1] * blocks.shape[2] >= _MIN_BLAS_ENTRIES
    add = _add_wide_matvecs if wide else _add_matvecs
    add(targets, sources, blocks, transposed, vectors, sums)


@kernel
def _add_matvecs(
    targets: Array, sources: Array, blocks: Array, transposed: bool, vectors: Array, sums: Array
) -> None:
    for pair in range(len(blocks)):
        target, source = targets[pair], sources[pair]
        for i in range(sums.shape[1]):
            for j in range(vectors.shape[1]):
                value = blocks[pair, j, i] if transposed else blocks[pair, i, j]
                for k in range(vectors.shape[2]):
                    sums[target, i, k] += value * vectors[source, j, k]


@kernel
def _add_wide_matvecs(
    targets: Array, sources: Array, blocks: Array, transposed: bool, vectors: Array, sums: Array
) -> None:
    product = np.empty((sums.shape[1], sums.shape[2]))
    for pair in range(len(blocks)):
        if transposed:
            np.dot(blocks[pair].T, vectors[sources[pair]], product)
        else:
            np.dot(blocks[pair], vectors[sources[pair]], product)
        for i in range(product.shape[0]):
            for k in range(product.shape[1]):
                sums[targets[pair], i, k] += product[i, k]


@kernel
def _add_products(order: Array, pair: Array, left: Array, right: Array, blocks: Array) -> None:
    for k, row in enumerate(order):
        for i in range(left.shape[1]):
            target, value = blocks[pair[k], i], left[row, i]
            for j in range(right.shape[1]):
                target[j] += value * right[row, j]


@kernel
def _add_quadratic_forms(
    order: Array, pair: Array, left: Array, right: Array, blocks: Array, times: float, total: Array
) -> None:
    product = np.empty(right.shape[1])
    for k, row in enumerate(order):
        product[:] = 0
        for i in range(left.shape[1]):
            line, value = blocks[pair[k], i], left[row, i]
            for j in range(len(product)):
                product[j] += value * line[j]
        for j in range(len(product)):
            total[row] += times * product[j] * right[row, j]


@kernel
def _gather_batch(order: Array, pair: Array, start: int, values: Array) -> Array:
    """The values of the rows from ``start`` on that have the same pair."""
    stop = start + 1
    while stop < min(len(pair), start + _BATCH_SIZE) and pair[stop] == pair[start]:
        stop += 1
    taken = np.empty((stop - start, values.shape[1]))
    for k in range(stop - start):
        for j in range(values.shape[1]):
            taken[k, j] = values[order[start + k], j]
    return taken


@kernel
def _add_wide_products(order: Array, pair: Array, left: Array, right: Array, blocks: Array) -> None:
    start = 0
    while start < len(order):
        taken, target = _gather_batch(order, pair, start, left), blocks[pair[start]]
        product = taken.T @ _gather_batch(order, pair, start, right)
        for i in range(product.shape[0]):
            for j in range(product.shape[1]):
                target[i, j] += product[i, j]
        start += len(taken)


@kernel
def _add_wide_quadratic_forms(
    order: Array, pair: Array, left: Array, right: Array, blocks: Array, times: float, total: Array
) -> None:
    start = 0
    while start < len(order):
        product = _gather_batch(order, pair, start, left) @ blocks[pair[start]]
        for k in range(len(product)):
            row, form = order[start + k], 0.0
            for j in range(product.shape[1]):
                form += product[k, j] * right[row, j]
            total[row] += times * form
        start += len(product)
