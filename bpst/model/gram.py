"""BᵀWB for the Bernstein polynomials B, in the compact forms that observation operators produce.

Both forms add, so that a pass over the observations can be split into chunks.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from .._runtime import kernel, run_parallel
from .._types import Array
from ..linalg._basis import SparseBasis, iterate_chunks
from ..linalg._widened import ArealBasis
from ..symbolic import _templates


@cache
def index_products(degree: int) -> tuple[Array, Array]:
    """The product of two Bernstein polynomials is a multiple of one of twice the degree. Return,
    for each pair (m, m), the index of that polynomial and the multiple."""
    product, size = _templates.product(degree, degree), len(_templates.indices(degree))
    return product.indices.astype(np.uint32).reshape(size, size), product.data.reshape(size, size)


@dataclass(frozen=True, eq=False)
class Gram:
    """A block for each cell, stored as its distinct entries: 66 of a quintic's 441."""

    moments: Array  # (N, M): of the weights, against the polynomials of twice the degree
    degree: int
    diagonal: Array | None = None  # (N, m): added to the diagonal, by the interior-point method

    def __add__(self, other: Gram) -> Gram:
        return replace(self, moments=self.moments + other.moments)

    def iterate_chunks(self) -> list[slice]:
        """Return runs of cells on which it can be multiplied separately."""
        return iterate_chunks(len(self.moments), len(_templates.indices(self.degree)))

    def get_blocks(self, cells: slice | Array) -> Array:
        indices, factors = index_products(self.degree)
        blocks = self.moments[cells].take(indices, axis=1)
        blocks *= factors
        if self.diagonal is not None:
            np.einsum("tii->ti", blocks)[...] += self.diagonal[cells]
        return blocks

    def multiply(self, vectors: Array, cells: slice = slice(None)) -> Array:
        """Return the product with ``vectors`` (n, m, k) on one of the chunks, or on all cells."""
        product, contiguous = np.empty(vectors.shape), np.ascontiguousarray(vectors)
        args = self.moments[cells], *index_products(self.degree), contiguous, product
        cell_count = len(product) if product.size else 0
        run_parallel(_multiply_blocks, cell_count, 20_000, "Multiplying", *args)
        if self.diagonal is not None:
            product += self.diagonal[cells, :, None] * vectors
        return product

    def restrict(self, basis: SparseBasis) -> Array:
        """Return the values of QᵀBᵀWBQ on the pattern of the basis."""
        return basis.assemble(self._get_nonzero_blocks)

    def _get_nonzero_blocks(self, chunk: slice) -> tuple[Array, Array]:
        is_nonzero = (self.cell_weights[chunk] != 0) | (self.diagonal is not None)
        return (cells := chunk.start + np.flatnonzero(is_nonzero)), self.get_blocks(cells)

    @cached_property
    def cell_weights(self) -> Array:
        """The weight in each cell, since the Bernstein polynomials sum to one."""
        return self.moments @ np.ones(self.moments.shape[1])

    def compute_trace(self) -> float:
        indices, factors = index_products(self.degree)
        totals = np.ones(len(self.moments)) @ self.moments
        return float(totals[indices.diagonal()] @ factors.diagonal())


@dataclass(frozen=True, eq=False, kw_only=True)
class RowGram(Gram):
    """BᵀWB for observations that span several cells, stored as B and W.

    Its ``moments`` are those of the weights spread over the cells, and only set scales.
    """

    rows: sparse.csr_array  # (n, N m)
    weights: Array

    def __add__(self, other: Gram) -> RowGram:
        assert isinstance(other, RowGram)
        rows = sparse.vstack([self.rows, other.rows], "csr")
        weights = np.r_[self.weights, other.weights]
        return replace(self, moments=self.moments + other.moments, rows=rows, weights=weights)

    def iterate_chunks(self) -> list[slice]:
        return [slice(0, len(self.moments))]

    def multiply(self, vectors: Array, cells: slice = slice(None)) -> Array:
        values = self.rows @ vectors.reshape(self.rows.shape[1], vectors.shape[-1])
        return (self.rows.T @ (self.weights[:, None] * values)).reshape(vectors.shape)

    def restrict(self, basis: SparseBasis) -> Array:
        assert isinstance(basis, ArealBasis)
        return basis.compute_gram(basis.reduce_rows(self.rows), self.weights)


@kernel
def _multiply_blocks(
    lo: int, hi: int, moments: Array, indices: Array, factors: Array, vectors: Array, product: Array
) -> None:
    block = np.empty(indices.shape)
    for t in range(lo, hi):
        if moments[t, 0] == moments[t, -1] == 0 and not moments[t].any():
            product[t] = 0.0
            continue
        for i in range(len(block)):
            for j in range(len(block)):
                block[i, j] = moments[t, indices[i, j]] * factors[i, j]
        np.dot(block, vectors[t], product[t])
