"""A sparse basis Q of a spline space, which maps reduced coordinates to Bernstein coefficients.

A *cell* is a triangle on which a spline is one polynomial, with m coefficients. An element may
have several cells in each triangle of the mesh, and then assembles one block for all of them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime import map_parallel, run_parallel
from .._types import Array
from . import _basis_kernels as kernels
from ._basis_kernels import BasisArrays
from ._pattern import SymmetricPattern, build_pattern, replace_values

_FILL_RATIO = 16  # entries of the factor for each of the matrix, on the largest meshes
_CHUNK_ENTRIES = 400_000  # of the blocks that are held at once


def iterate_chunks(cell_count: int, block_size: int) -> list[slice]:
    """Return runs of cells whose square blocks take little memory."""
    step = max(_CHUNK_ENTRIES // block_size**2, 1)
    return [slice(first, min(first + step, cell_count)) for first in range(0, cell_count, step)]


def pack_csr_basis(
    matrix: sparse.csr_array, rows: Array, support: sparse.csr_array | None = None
) -> BasisArrays:
    """Cell t has the rows ``rows[t]`` of ``matrix``. ``support`` marks the coordinates of each
    cell; by default, those of its rows."""
    if support is None:
        steps = np.arange(0, rows.size + 1, rows.shape[1])
        uses = sparse.csr_array((np.ones(rows.size, bool), rows.ravel(), steps))
        support = uses @ replace_values(matrix, np.ones(matrix.nnz, bool))
    support.sort_indices()
    # Kernels are compiled for one type of each array. Only offsets can outgrow 32 bits.
    return BasisArrays(
        rows=rows.astype(np.int32, copy=False),
        indptr=matrix.indptr.astype(np.int64, copy=False),
        indices=matrix.indices.astype(np.int32, copy=False),
        data=matrix.data,
        starts=support.indptr.astype(np.int64, copy=False),
        columns=support.indices.astype(np.int32, copy=False),
        size=int(support.indices.max()) + 1,
        max_width=int(np.diff(support.indptr).max()),
    )


def sort_unknowns(unknowns: Array) -> tuple[Array, Array]:
    """Return ``columns`` and ``positions`` of :class:`BasisArrays`, for the coordinates (N, k) of
    an element's data on each triangle."""
    positions = np.empty(unknowns.shape, np.uint16)
    return kernels.sort_rows(np.ascontiguousarray(unknowns), positions).ravel(), positions


def get_unknowns(arrays: BasisArrays) -> Array:
    """The reverse of :func:`sort_unknowns`."""
    return np.take_along_axis(arrays.columns.reshape(arrays.positions.shape), arrays.positions, 1)


def mark_columns(columns: Array, starts: Array, size: int) -> sparse.csr_array:
    """Return the boolean CSR matrix with these index arrays and ``size`` columns."""
    return sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(starts) - 1, size))


class SparseBasis(SymmetricPattern):
    """Q, with the pattern of QᵀPQ for a block-diagonal P. Its coordinates are in elimination
    order."""

    def __init__(self, arrays: BasisArrays) -> None:
        super().__init__()
        self.arrays, self.dimension = arrays, arrays.size
        #: The number of cells, and of Bernstein coefficients in each.
        self.block_shape = (len(arrays.starts) - 1) * arrays.group, arrays.rows.shape[1]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.arrays.size

    @property
    def support(self) -> sparse.csc_array:
        """Which coordinates each triangle uses, (triangles, size)."""
        return mark_columns(self.arrays.columns, self.arrays.starts, self.size).tocsc()

    @cached_property
    def pattern(self) -> sparse.csc_array:
        indptr, support = np.zeros(self.size + 1, np.int64), self.support
        indices = kernels.find_pattern(self.arrays, support.indptr, support.indices, indptr)
        return build_pattern(indices.copy(), indptr, _FILL_RATIO * len(indices))

    def to_matrix(self) -> sparse.csr_array:
        """Return a matrix whose independent columns span the space."""
        arrays = self.arrays
        rows, indptr, indices, data = arrays.rows, arrays.indptr, arrays.indices, arrays.data
        if arrays.stride:
            triangles = np.arange(len(arrays.positions))[:, None]
            rows = rows.reshape(len(rows) // arrays.group, -1) + (len(indptr) - 1) * triangles
            indptr = np.append(indptr[:-1] + arrays.stride * triangles, len(data))
            indices = get_unknowns(arrays)[:, indices].ravel()
        return sparse.csr_array((data, indices, indptr), (len(indptr) - 1, self.size))[rows.ravel()]

    def to_explicit(self) -> SparseBasis:
        """Return a basis with no further constraint, to which other unknowns can be joined."""
        return self

    def label_coordinates(self, cell_labels: Array) -> Array:
        """Return a label for each coordinate. Cells that share a coordinate must agree."""
        labels, arrays = np.zeros(self.size, cell_labels.dtype), self.arrays
        labels[arrays.columns] = np.repeat(cell_labels[:: arrays.group], np.diff(arrays.starts))
        return labels

    def restrict(
        self, blocks: Array, cells: Array | None = None, out: Array | None = None
    ) -> Array:
        """Add QᵀPQ to the values ``out``, where P has these blocks (k, m, m) on ``cells``."""
        if cells is None:
            return self.assemble(lambda chunk: (chunk, blocks[chunk]), out)
        values = np.zeros(self.pattern.nnz) if out is None else out
        kernels.add_entries(*self._transform(cells, blocks), values)
        return values

    def assemble(
        self, compute: Callable[[slice], tuple[Array | slice, Array]], out: Array | None = None
    ) -> Array:
        """Add QᵀPQ to the values ``out``. ``compute`` maps a chunk of cells to those on which P is
        not zero, and their blocks. It runs on threads, but the sums are taken in a fixed order."""
        values = np.zeros(self.pattern.nnz) if out is None else out
        chunks = iterate_chunks(*self.block_shape)
        parts = map_parallel(lambda chunk: self._transform(*compute(chunk)), chunks, "Assembling")
        for slots, entries in parts:
            kernels.add_entries(slots, entries, values)
        return values

    def _transform(self, cells: Array | slice, blocks: Array) -> tuple[Array, Array]:
        """Return indices in the pattern, and what the blocks of these cells add there."""
        arrays, pattern = self.arrays, self.pattern
        if isinstance(cells, slice):
            cells = np.arange(*cells.indices(self.block_shape[0]))
        triangles = cells // arrays.group
        widths = arrays.starts[triangles + 1] - arrays.starts[triangles]
        slots = np.empty(widths @ (widths + 1) // 2, np.int64)
        given = cells.astype(np.int64, copy=False), np.ascontiguousarray(blocks), slots
        return slots, kernels.transform_blocks(arrays, pattern.indptr, pattern.indices, *given)

    def expand(self, values: Array, cells: slice) -> Array:
        """Return the diagonal blocks (k, m, m) of QΣQᵀ on a chunk, for Σ on the pattern."""
        count, size = self.block_shape
        first, stop, _ = cells.indices(count)
        blocks, pattern = np.empty((stop - first, size, size)), self.pattern
        kernels.expand_blocks(first, self.arrays, pattern.indptr, pattern.indices, values, blocks)
        return blocks

    def restrict_vectors(self, vectors: Array, first: int = 0, out: Array | None = None) -> Array:
        """Add Qᵀb to ``out``, where b is ``vectors`` (n, m, k) on the cells from ``first`` on."""
        result = np.zeros((self.size, vectors.shape[-1])) if out is None else out
        kernels.restrict_vectors(self.arrays, first, np.ascontiguousarray(vectors, float), result)
        return result

    def expand_vectors(self, coordinates: Array, cells: slice = slice(None)) -> Array:
        """Return Qθ on ``cells``, (n, m, k), for coordinates (size, k)."""
        count, size = self.block_shape
        first, stop, _ = cells.indices(count)
        result = np.empty((stop - first, size, coordinates.shape[1]))
        args = first, self.arrays, np.ascontiguousarray(coordinates), result
        run_parallel(kernels.expand_vectors, len(result), 20_000, "Solving", *args)
        return result

    # With no further unknowns, the basis is its own ``JointPattern``.

    surface_entries = slice(None)

    def join_values(self, surface: Array, couplings: Sequence[Array]) -> Array:
        return surface

    def split_couplings(self, values: Array, like: Sequence[Array]) -> list[Array]:
        return []
