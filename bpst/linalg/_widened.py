"""A basis whose matrices also join the triangles that one observation spans."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime import kernel, require_memory
from .._types import Array
from ._basis import SparseBasis, get_unknowns, mark_columns, sort_unknowns
from ._cholesky import compute_graph_ranks
from ._pattern import build_pattern

_BYTES_PER_ENTRY = 100.0  # of the pattern: its values for each penalty component, and the factors


class ArealBasis(SparseBasis):
    """``spans`` (n, triangles) marks the triangles of each observation. Those cross the separators
    by which ``basis`` was ordered, so its coordinates are ordered again."""

    def __init__(self, basis: SparseBasis, spans: sparse.csr_array) -> None:
        cliques = sparse.vstack([basis.support, spans @ basis.support], "csc", dtype=bool)
        widest = float(np.diff(cliques.tocsr().indptr).max())
        require_memory(_BYTES_PER_ENTRY * widest**2, "The largest polygon", "Lower n_triangles.")
        graph = cliques.T @ cliques
        ranks = compute_graph_ranks(
            sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=1) + 1.0))
        )
        order, arrays = np.argsort(ranks), basis.arrays
        ranks = ranks.astype(np.int32)
        if arrays.stride:
            columns, positions = sort_unknowns(ranks[get_unknowns(arrays)])
            super().__init__(arrays._replace(columns=columns, positions=positions))
        else:
            support = mark_columns(ranks[arrays.columns], arrays.starts, basis.size)
            columns = support.sorted_indices().indices.astype(np.int32)
            super().__init__(arrays._replace(columns=columns, indices=ranks[arrays.indices]))
        self._graph = graph[order][:, order]

    @cached_property
    def pattern(self) -> sparse.csc_array:
        lower = sparse.tril(self._graph, format="csc").sorted_indices()
        return build_pattern(lower.indices, lower.indptr, self.size**2 / 2)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.to_matrix()

    def reduce_rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Return BQ for ``rows`` B of shape (n, cells × m)."""
        return (rows @ self._matrix).sorted_indices()

    def compute_gram(self, reduced: sparse.csr_array, weights: Array) -> Array:
        """Return the values of (BQ)ᵀW(BQ) on the pattern."""
        values = np.zeros(self.pattern.nnz)
        _visit_products(*self._get_arrays(reduced), np.array(weights, float), values, True)
        return values

    def compute_quadratic_forms(self, reduced: sparse.csr_array, values: Array) -> Array:
        """Return the diagonal of (BQ)Σ(BQ)ᵀ, for Σ on the pattern."""
        forms = np.zeros(reduced.shape[0])
        _visit_products(*self._get_arrays(reduced), forms, values, False)
        return forms

    def _get_arrays(self, reduced: sparse.csr_array) -> tuple[Array, ...]:
        lists = reduced.indptr, reduced.indices, self.pattern.indptr, self.pattern.indices
        return reduced.data, *(np.asarray(own, np.int64) for own in lists)


@kernel
def _visit_products(
    data: Array,
    starts: Array,
    columns: Array,
    indptr: Array,
    indices: Array,
    by_row: Array,
    by_entry: Array,
    to_entries: bool,
) -> None:
    """Visit each product of two entries of a row. Add it, times the row's value, to its entry of
    the pattern; or else add it, times that entry, to the row's value."""
    for row in range(len(by_row)):
        for j in range(starts[row], starts[row + 1]):
            k = indptr[columns[j]]
            for i in range(j, starts[row + 1]):
                while indices[k] != columns[i]:
                    k += 1
                if to_entries:
                    by_entry[k] += by_row[row] * data[i] * data[j]
                else:
                    by_row[row] += (1 + (i > j)) * by_entry[k] * data[i] * data[j]
