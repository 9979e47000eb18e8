"""Symmetric matrices that share a sparsity pattern, and their Cholesky factors.

A matrix is the flat array of its values on the lower triangle of the pattern. Such arrays can be
scaled and added, and the selected inverse has the same layout, so a trace is a dot product.
"""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol

import numpy as np
from scipy import sparse

from .._runtime import get_available_memory, kernel, release_free_heap
from .._types import Array
from ._cholesky import analyse_pattern, get_solver_name, select_solver
from ._factor import Cholesky, PanelMatrix
from ._selected import gather, invert_in_place
from ._threads import use_all_cores

_MIN_THREADED_SIZE = 20_000  # unknowns; a smaller factor has no dense step worth several threads
_MAX_COPIED_ENTRIES = 20_000_000  # a larger factor is at first overwritten by its inverse
#: A matrix with more entries is assembled again, rather than held beside its factor.
MAX_CACHED_ENTRIES = 10_000_000
_MAX_INT32_ENTRIES = 1_500_000_000  # with a margin below 2³¹


class Factor(Protocol):
    """The factorization of one positive definite matrix at a time."""

    solver: str

    def factorize(self, values: Array, assemble: Callable[[], Array] | None = None) -> float:
        """Return the log-determinant, or raise ``SingularError``. It keeps ``values``, unless
        ``assemble`` can compute them again."""

    def solve(self, right: Array) -> Array:
        """Solve for each column of ``right``."""

    def invert(self) -> Array:
        """Return the entries of the inverse on the pattern."""

    def create_sampler(self, rng: np.random.Generator) -> Callable[[int], Array]:
        """Return a function from a count to normal vectors whose covariance is the inverse."""

    def compute_smallest_pivot(self) -> float:
        """Return the least pivot over its diagonal entry, which is near 1e-16 if singular."""


class SymmetricPattern:
    """A sparsity pattern, whose symbolic analysis is reused by one factor after another."""

    pattern: sparse.csc_array  # the lower triangle, in elimination order
    #: The index of each unknown in elimination order.
    position: Array | slice = slice(None)

    def __init__(self) -> None:
        self.idle_analyses: dict[str, Cholesky] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "idle_analyses": {}}  # an analysis cannot be pickled

    @property
    def size(self) -> int:
        return int(self.pattern.shape[0])

    def create_factor(self) -> Factor:
        return SparseFactor(self)

    def permute(self, vectors: Array) -> Array:
        """Return vectors (size, k) with their rows in elimination order."""
        if isinstance(self.position, slice):
            return vectors
        permuted = np.empty_like(vectors)
        permuted[self.position] = vectors
        return permuted

    def multiply(self, values: Array, vectors: Array) -> Array:
        """Return the product of a matrix with vectors (size, k)."""
        columns = np.ascontiguousarray(self.permute(vectors).T)
        product = np.zeros_like(columns)
        _multiply(self.pattern.indptr, self.pattern.indices, values, columns, product)
        return product.T[self.position]

    def compute_trace(self, first: Array, second: Array) -> float:
        """Return the trace of the product of two matrices."""
        diagonal = self.pattern.indptr[:-1]
        return float(2 * (first @ second) - first[diagonal] @ second[diagonal])

    def add_outer_product(self, values: Array, root: Array) -> Array:
        """Add RRᵀ, for ``root`` R (size, k), to a matrix in place, and return it."""
        rows = np.ascontiguousarray(self.permute(root))
        _add_outer_product(self.pattern.indptr, self.pattern.indices, rows, values)
        return values

    def find_entries(self, rows: Array, columns: Array) -> Array:
        """Return the indices of these entries among a matrix's values. They must be stored."""
        position = np.arange(self.size)[self.position]
        rows, columns = position[rows], position[columns]
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        return _find_entries(self.pattern.indptr, self.pattern.indices, *lower)


def build_pattern(indices: Array, indptr: Array, factor_entries: float) -> sparse.csc_array:
    """Return a CSC pattern whose integers can count ``factor_entries``, as CHOLMOD requires."""
    integer = np.int32 if factor_entries < _MAX_INT32_ENTRIES else np.int64
    arrays = (
        np.broadcast_to(True, len(indices)),
        indices.astype(integer, copy=False),
        indptr.astype(integer),
    )
    return sparse.csc_array(arrays, (len(indptr) - 1,) * 2)


def replace_values(matrix: sparse.sparray, values: Array) -> sparse.sparray:
    """Return a CSR or CSC matrix with the same pattern and other values."""
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)


class SparseFactor:
    """A ``Factor`` by sparse Cholesky. Concurrent fits never share one."""

    def __init__(self, layout: SymmetricPattern) -> None:
        self.solver, backend, self._layout = get_solver_name(), select_solver(), layout
        self._matrix = sparse.csc_array(layout.pattern)  # has values only during a factorization
        idle = layout.idle_analyses.pop(backend, None)
        self._cholesky = idle or analyse_pattern(layout.pattern, backend)
        self._is_overwritten, self._is_reused = True, False
        # SuperLU has no symbolic step to reuse. With __del__, the collection of a cycle could free
        # the analysis before it is returned.
        if self.solver != "SuperLU":
            weakref.finalize(self, layout.idle_analyses.__setitem__, backend, self._cholesky)

    def factorize(self, values: Array, assemble: Callable[[], Array] | None = None) -> float:
        self._assemble, self._is_overwritten = assemble or (lambda: values), True
        self._matrix.data = values
        if len(values) > MAX_CACHED_ENTRIES:
            release_free_heap()
        is_large = max(len(values) / 50, self._layout.size) > _MIN_THREADED_SIZE
        with use_all_cores() if is_large else nullcontext():
            log_determinant = self._cholesky.factorize(self._matrix)
        self._matrix.data, self._is_overwritten = self._layout.pattern.data, False
        return log_determinant

    def _get_cholesky(self) -> Cholesky:
        if self._is_overwritten:
            self._is_reused = True
            self.factorize(self._assemble(), self._assemble)
        return self._cholesky

    def solve(self, right: Array) -> Array:
        return self._get_cholesky().solve(self._layout.permute(right))[self._layout.position]

    def _invert_panels(self) -> PanelMatrix:
        """Once a factor has been needed after its inversion, later ones are copied if memory
        allows. A single fit then has the memory of one factor, and a search repeats only one
        factorization. The results are the same either way."""
        panels, values = self._get_cholesky().release_factor_storage()
        self._is_overwritten = len(values) > _MAX_COPIED_ENTRIES and not (
            self._is_reused and 3 * values.nbytes < get_available_memory()
        )
        invert_in_place(
            inverse := PanelMatrix(panels, values if self._is_overwritten else values.copy())
        )
        return inverse

    def invert(self) -> Array:
        inverse = self._invert_panels()
        if self._matrix.nnz > MAX_CACHED_ENTRIES:
            release_free_heap()
        entries = np.empty(self._matrix.nnz)
        _read_entries(self._matrix.indptr, self._matrix.indices, inverse, entries)
        if self._is_overwritten:
            self._cholesky.release()
        return entries

    def create_quadratic_form(self) -> Callable[[Array], float]:
        """Return a function from v to vᵀΣv, which is NaN if the selected inverse lacks an entry.

        The nonzeros of a vector that belongs to one time are usually a clique of the factor. The
        cost of each form then does not grow with the number of times. The function is valid until
        the next solve or factorization.
        """
        panels, values = self._invert_panels()

        def evaluate(vector: Array) -> float:
            permuted = self._layout.permute(vector)
            rows = np.flatnonzero(permuted).astype(np.int32)
            panel = panels.owner[rows[:1]].sum()
            if not np.isin(rows, panels.rows[panels.starts[panel] : panels.ends[panel]]).all():
                return np.nan
            block = gather(panels, values, rows, np.empty(len(rows) ** 2))
            return float(permuted[rows] @ block @ permuted[rows])

        return evaluate

    def create_sampler(self, rng: np.random.Generator) -> Callable[[int], Array]:
        lower = self._get_cholesky().get_lower_factor()

        def sample(count: int) -> Array:
            right = lower @ rng.standard_normal((lower.shape[0], count))
            return self._get_cholesky().solve(right)[self._layout.position]

        return sample

    def compute_smallest_pivot(self) -> float:
        pivots = self._get_cholesky().get_lower_factor().diagonal() ** 2
        return float((pivots / self._assemble()[self._matrix.indptr[:-1]]).min())


@kernel
def _multiply(indptr: Array, indices: Array, values: Array, vectors: Array, product: Array) -> None:
    """``vectors`` and ``product`` are (k, size). Each column starts with its diagonal entry."""
    for k in range(len(vectors)):
        vector, target = vectors[k], product[k]
        for column in range(len(vector)):
            own = vector[column]
            total = values[indptr[column]] * own
            for entry in range(np.uint64(indptr[column] + 1), np.uint64(indptr[column + 1])):
                row = np.uint64(indices[entry])
                target[row] += values[entry] * own
                total += values[entry] * vector[row]
            target[column] += total


@kernel
def _add_outer_product(indptr: Array, indices: Array, root: Array, values: Array) -> None:
    for column in range(len(root)):
        for entry in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            row, total = np.uint64(indices[entry]), 0.0
            for k in range(root.shape[1]):
                total += root[row, k] * root[column, k]
            values[entry] += total


@kernel
def _find_entries(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array:
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        start, stop = indptr[columns[k]], indptr[columns[k] + 1]
        found[k] = start + np.searchsorted(indices[start:stop], rows[k])
    return found


@kernel
def _read_entries(indptr: Array, indices: Array, inverse: PanelMatrix, entries: Array) -> None:
    """Copy the inverse's entries on a pattern out of the panels."""
    panels, values = inverse
    for column in range(len(indptr) - 1):
        panel = panels.owner[column]
        k = column - panels.first[panel]
        offset = panels.offsets[panel] + k * panels.strides[panel]
        rows = panels.rows[panels.starts[panel] :]
        for entry in range(indptr[column], indptr[column + 1]):
            while rows[k] != indices[entry]:
                k += 1
            entries[entry] = values[offset + k]
