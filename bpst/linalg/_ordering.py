"""When to eliminate further unknowns that are joined to those of a mesh.

No one order suits all, so three are tried and the cheapest is kept. Levels that each hold a few
rows cost almost nothing if they go first; a few levels that span the mesh cost least if they go
last; a track's cells belong among the triangles that it crosses. The work of each order is counted
on a small graph, whose nodes are runs of unknowns with the same neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel
from .._types import Array
from ._cholesky import compute_graph_ranks

_MAX_DISSECTED_NODES = 200_000  # nodes; METIS would take longer over more than it could save


class EliminationOrder(NamedTuple):
    """An order of elimination, and what its factor costs."""

    ranks: Array  # of each node
    work: float  # floating-point operations
    entries: float


def find_cheapest_order(graph: sparse.csr_array, sizes: Array, ordered: int) -> EliminationOrder:
    """For a symmetric graph of nodes of these ``sizes``, the first of which are in a good order."""
    count = len(sizes)
    matrix = sparse.csc_array(
        graph.astype(bool) + sparse.diags_array(graph.astype(bool).sum(1) + 1.0)
    )
    own = np.arange(ordered)
    further = compute_graph_ranks(matrix[ordered:, ordered:], dissect=False)
    best = EliminationOrder(own, np.inf, np.inf)
    for ranks in (
        np.r_[count - ordered + own, further],
        np.r_[own, ordered + further],
        compute_graph_ranks(matrix, dissect=count < _MAX_DISSECTED_NODES),
    ):
        work, entries = _compute_cost(
            graph.indptr, graph.indices, ranks.astype(np.int64), sizes, best.work
        )
        best = EliminationOrder(ranks, work, entries) if work < best.work else best
    return best


@kernel
def _compute_cost(indptr: Array, indices: Array, ranks: Array, sizes: Array, most: float) -> Array:
    """The work and the entries of the factor, or at least ``most`` work.

    A row of the factor has an entry in each column on the paths from its neighbours up the
    elimination tree (Liu, 1990, SIAM Journal on Matrix Analysis and Applications).
    """
    parent, seen_by = np.full(len(ranks), -1), np.full(len(ranks), -1)
    height, work = sizes / 2.0, (sizes**3.0).sum() / 3  # the mean height of a node's columns
    for node in np.argsort(ranks):
        seen_by[node] = node
        for other in indices[indptr[node] : indptr[node + 1]]:
            column = np.int64(other)
            while ranks[column] < ranks[node] and seen_by[column] != node:
                seen_by[column] = node
                work += sizes[column] * sizes[node] * (2 * height[column] + sizes[node])
                height[column] += sizes[node]
                if parent[column] < 0:
                    parent[column] = node
                column = parent[column]
        if work > most:
            break
    return np.array([work, (sizes * height).sum()])
