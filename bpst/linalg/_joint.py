"""A spline basis and further groups of unknowns, in one sparse matrix.

Every group is a run of equal blocks, and group 0 is the cells of the basis. A *coupling* lists the
pairs of blocks in which two groups meet, and its values are a dense block for each pair. A prior on
the further unknowns adds to their diagonal, and joins each to at most one parent.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel
from .._types import Array
from ._basis import SparseBasis
from ._basis_kernels import (
    BasisArrays,
    allocate_local_basis,
    load_local_basis,
    multiply_local,
    pad_to_lanes,
)
from ._ordering import EliminationOrder, find_cheapest_order
from ._pattern import SymmetricPattern, build_pattern


class BlockGroup(NamedTuple):
    """A run of equal blocks of unknowns."""

    blocks: int
    width: int


class BlockPairs(NamedTuple):
    """Block rows[k] of the first group meets block columns[k] of the second. Rows are sorted."""

    first: int
    second: int
    rows: Array
    columns: Array


class _EntryList(NamedTuple):
    """The entries in natural order: those of the basis, of each coupling, and of the parents."""

    pattern: sparse.csc_array
    source: Array  # for each entry of the pattern, its index in the list
    starts: Array  # of each coupling, and then of the parents
    length: int


class JointPattern(SymmetricPattern):
    """The pattern of that matrix. The coordinates of the basis come first in a vector.

    Each further group is coupled to itself in every block. ``parents`` has two rows: further
    unknowns, and their parents.
    """

    def __init__(
        self,
        basis: SparseBasis,
        groups: Sequence[BlockGroup],
        couplings: Sequence[BlockPairs],
        parents: Array,
    ) -> None:
        super().__init__()
        self.basis, self._couplings, self._parents = basis, couplings, parents
        # From here on, group 0 is in reduced coordinates, each a block of its own.
        self._counts, self._widths = np.array([BlockGroup(basis.size, 1), *groups[1:]]).T
        self._starts = np.r_[0, np.cumsum(self._counts * self._widths)]
        #: For each further group: the coordinates that each of its blocks meets.
        self._neighbours, support = [], basis.support
        for first, second, rows, columns in couplings:
            if first == 0:
                shape = support.shape[0], groups[second].blocks
                graph = _build_graph(rows // basis.arrays.group, columns, *shape)
                self._neighbours.append((support.T @ graph).tocsc().sorted_indices())

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    def _iterate_reduced_couplings(self) -> Iterator[BlockPairs]:
        for pairs in self._couplings:
            if pairs.first:
                yield pairs
            else:
                yield BlockPairs(
                    0, pairs.second, *self._neighbours[pairs.second - 1].tocoo().coords
                )

    @cached_property
    def _nodes(self) -> Array:
        """The node of each unknown: a further block, or coordinates with the same support."""
        support = self.basis.support
        fingerprint = np.random.default_rng(0).random(support.shape[0]) @ support
        is_first = np.r_[True, np.diff(fingerprint) != 0, np.ones(self._counts[1:].sum(), bool)]
        return np.repeat(np.cumsum(is_first) - 1, np.repeat(self._widths, self._counts))

    @cached_property
    def order(self) -> EliminationOrder:
        """The cheapest elimination order, found on the graph of nodes."""
        nodes, size = self._nodes, self.basis.size
        support = self.basis.support[:, np.flatnonzero(np.diff(nodes[:size], prepend=-1))]
        edges = [(support.T @ support).tocoo().coords, nodes[size + self._parents]]
        for first, second, rows, columns in self._iterate_reduced_couplings():
            sides = ((first, rows), (second, columns))
            edges.append([nodes[self._starts[g] + self._widths[g] * blocks] for g, blocks in sides])
        graph = _build_graph(*np.hstack(edges), nodes.max() + 1, nodes.max() + 1)
        return find_cheapest_order(graph + graph.T, np.bincount(nodes), support.shape[1])

    @cached_property
    def position(self) -> Array:  # type: ignore[override]
        return np.argsort(np.argsort(self.order.ranks[self._nodes], kind="stable"))

    @cached_property
    def _entries(self) -> _EntryList:
        position = self.position.astype(np.int32)
        parts = [[position[i] for i in self.basis.pattern.tocoo().coords]]
        for first, second, rows, columns in self._iterate_reduced_couplings():
            i, j = (
                position[self._starts[g] : self._starts[g + 1]].reshape(-1, self._widths[g])[blocks]
                for g, blocks in ((first, rows), (second, columns))
            )
            i, j = (side.ravel() for side in np.broadcast_arrays(i[:, :, None], j[:, None]))
            parts.append([np.where(i < j, -1, i) if first == second else i, j])  # lower triangle
        parts.append(list(position[self.basis.size + self._parents]))
        (*starts, length), (i, j) = np.cumsum([len(rows) for rows, _ in parts]), np.hstack(parts)
        del parts
        source = np.flatnonzero(i >= 0)
        lower = np.maximum(i, j)[source], np.minimum(i, j)[source]
        matrix = sparse.csc_array((source, lower), (len(position),) * 2)
        pattern = build_pattern(matrix.indices, matrix.indptr, self.order.entries)
        return _EntryList(pattern, matrix.data, np.array(starts), length)

    @property
    def pattern(self) -> sparse.csc_array:
        return self._entries.pattern

    @cached_property
    def surface_entries(self) -> Array:
        """The index, among a matrix's values, of each entry of the basis's own pattern."""
        source = self._entries.source
        indices = np.flatnonzero(source < self.basis.pattern.nnz)
        found = np.empty_like(indices)
        found[source[indices]] = indices
        return found

    def join_values(self, surface: Array, couplings: Sequence[Array]) -> Array:
        """Return the matrix with these values on the basis's pattern and on the couplings."""
        listed = np.zeros(self._entries.length)
        own, *parts, _ = np.split(listed, self._entries.starts)
        own[:] = surface
        for pairs, blocks, part in zip(self._couplings, couplings, parts, strict=True):
            if pairs.first:
                part[:] = blocks.ravel()
            else:
                self._transform(pairs, blocks, part, to_cells=False)
        return listed[self._entries.source]

    def split_couplings(self, values: Array, like: Sequence[Array]) -> list[Array]:
        """Return a covariance's blocks on each coupling, in the shapes of ``like``."""
        listed, found = np.zeros(self._entries.length), []
        listed[self._entries.source] = values
        _, *parts, _ = np.split(listed, self._entries.starts)
        for pairs, model, part in zip(self._couplings, like, parts, strict=True):
            if not pairs.first:
                self._transform(pairs, blocks := np.zeros_like(model), part, to_cells=True)
            elif pairs.first == pairs.second:
                blocks = part.reshape(model.shape) + np.tril(part.reshape(model.shape), -1).mT
            else:
                blocks = part.reshape(model.shape).copy()
            found.append(blocks)
        return found

    def _transform(self, pairs: BlockPairs, blocks: Array, reduced: Array, to_cells: bool) -> None:
        met = self._neighbours[pairs.second - 1]
        lists = pairs.rows, pairs.columns, met.indptr.astype(np.int64), met.indices.astype(np.int64)
        _transform_blocks(self.basis.arrays, lists, blocks, reduced.reshape(met.nnz, -1), to_cells)


def _build_graph(rows: Array, columns: Array, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


@kernel
def _transform_blocks(
    basis: BasisArrays, lists: tuple, blocks: Array, reduced: Array, to_cells: bool
) -> None:
    """Add Qᵀ times each pair's block to its rows of ``reduced``; or, ``to_cells``, add Q times
    those rows to the block."""
    cells, others, starts, neighbours = lists
    local, (_, size, width) = allocate_local_basis(basis), blocks.shape
    first = 0
    while first < len(cells):  # all the pairs of one cell take one matrix product
        t, stop = cells[first], first
        while stop < len(cells) and cells[stop] == t:
            stop += 1
        e, own = t // basis.group, local.cell_rows[t % len(local.cell_rows)]
        columns = basis.columns[basis.starts[e] : basis.starts[e + 1]]
        rows = np.empty((stop - first, len(columns)), np.int64)  # of ``reduced``
        for pair in range(first, stop):
            low, high = starts[others[pair]], starts[others[pair] + 1]
            for j, column in enumerate(columns):  # both lists are sorted
                if neighbours[low] != column:
                    low += np.searchsorted(neighbours[low:high], column)
                rows[pair - first, j] = low
                low += 1
        stride, count = pad_to_lanes((stop - first) * width), load_local_basis(basis, e, local)
        old, new = (len(columns), local.height) if to_cells else (local.height, len(columns))
        given, product = np.zeros(old * stride), np.empty(new * stride)
        for pair in range(stop - first):
            for i in range(old if to_cells else size):
                source = reduced[rows[pair, i]] if to_cells else blocks[first + pair, i]
                start = np.uint64((i if to_cells else own[i]) * stride + pair * width)
                for k in range(np.uint64(width)):
                    given[start + k] = source[k]
        multiply_local(local, count, not to_cells, given, stride, product, new)
        for pair in range(stop - first):
            for i in range(size if to_cells else new):
                target = blocks[first + pair, i] if to_cells else reduced[rows[pair, i]]
                start = np.uint64((own[i] if to_cells else i) * stride + pair * width)
                for k in range(np.uint64(width)):
                    target[k] += product[start + k]
        first = stop
