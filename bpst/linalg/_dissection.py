"""A spline space with no local basis, whose constraints are eliminated by nested dissection.

Cells are halved recursively into a tree. Going up, each node keeps an orthonormal basis of the
vectors that satisfy all constraints inside it, in two parts. *Interior* vectors enter no outside
constraint, and so belong to the null space. *Interface* vectors pass to the parent. A system is
solved on the same tree, by a dense Cholesky step for the interior vectors of each node.

The reduced coordinates are those of the leaves. They outnumber the dimension of the space, and the
factor imposes the remaining constraints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from .._runtime import require_memory, show_progress
from .._types import Array
from ._basis import SparseBasis, pack_csr_basis
from ._factor import SingularError

_LEAF_SIZE = 160  # Bernstein coefficients


@dataclass
class _Node:
    """``maps`` take this node's coordinates, the ``interior`` ones first, to those of its children.
    A leaf has one map, to the Bernstein coefficients of its cells."""

    cells: Array
    children: list[int]
    maps: list[Array]
    interior: int

    @property
    def size(self) -> int:
        return int(self.maps[0].shape[1])


def _split_space(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Return orthonormal bases of the null space and of the row space."""
    if matrix.size == 0:
        return np.eye(matrix.shape[1]), np.zeros((matrix.shape[1], 0))
    is_wide = matrix.shape[0] < matrix.shape[1]
    try:
        _, values, vectors = linalg.svd(matrix, full_matrices=is_wide)
    except linalg.LinAlgError:  # the fast driver can fail to converge on clustered values
        _, values, vectors = linalg.svd(matrix, full_matrices=is_wide, lapack_driver="gesvd")
    rank = np.count_nonzero(values > tolerance)
    return vectors[rank:].T, vectors[:rank].T


def _iterate_tree(
    cells: Array, centres: Array, components: Array, leaf_size: int
) -> Iterator[tuple[Array, bool]]:
    """Yield the cells of each node, children first, and whether it is a leaf. No leaf spans two
    connected components."""
    halves, labels = [], np.unique(components[cells])
    if len(labels) > 1:
        is_low = components[cells] < labels[len(labels) // 2]
        halves = [cells[is_low], cells[~is_low]]
    elif len(cells) > leaf_size:
        along = centres[cells, np.ptp(centres[cells], axis=0).argmax()]
        halves = np.array_split(cells[np.argsort(along)], 2)
    for half in halves:
        yield from _iterate_tree(half, centres, components, leaf_size)
    yield cells, not halves


class DissectedBasis(SparseBasis):
    """The null space of ``constraints``, each of which ties the two cells in its row of ``pairs``.

    ``centres`` and ``components`` locate the cells. With constraints scaled to unit length,
    singular values below ``tolerance`` count as zero.
    """

    def __init__(
        self,
        constraints: sparse.csr_array,
        pairs: Array,
        centres: Array,
        components: Array,
        tolerance: float,
    ) -> None:
        count, size = len(centres), constraints.shape[1] // len(centres)
        norms = sparse.linalg.norm(constraints, axis=1)
        scaled = (sparse.diags_array(1 / norms) @ constraints).tocsc()
        tree = _iterate_tree(np.arange(count), centres, components, max(1, _LEAF_SIZE // size))
        self.nodes: list[_Node] = []
        pending: list[tuple[int, Array, Array]] = []  # a node, its open rows, and their values
        for cells, is_leaf in show_progress(list(tree), "Eliminating constraints"):
            if is_leaf:
                part = scaled[:, (cells[:, None] * size + np.arange(size)).ravel()]
                rows = np.unique(part.indices)
                children, cuts, matrix = [], [], part[rows].toarray()
            else:
                (first, rows1, one), (second, rows2, two) = pending.pop(), pending.pop()
                rows, children, cuts = np.union1d(rows1, rows2), [first, second], [one.shape[1]]
                matrix = np.zeros((len(rows), one.shape[1] + two.shape[1]))
                matrix[np.searchsorted(rows, rows1), : one.shape[1]] = one
                matrix[np.searchsorted(rows, rows2), one.shape[1] :] = two
            is_inside = np.isin(pairs[rows], cells).all(axis=1)
            allowed, _ = _split_space(matrix[is_inside], tolerance)
            remaining = matrix[~is_inside] @ allowed
            interior, interface = _split_space(remaining, 1e-13)
            maps = np.split(allowed @ np.hstack([interior, interface]), cuts)
            pending.append((len(self.nodes), rows[~is_inside], remaining @ interface))
            self.nodes.append(_Node(cells, children, maps, interior.shape[1]))
        leaves = [node for node in self.nodes if not node.children]
        stored = np.argsort(np.concatenate([leaf.cells for leaf in leaves]))
        distinct = sparse.block_diag([sparse.csr_array(*leaf.maps) for leaf in leaves], "csr")
        # Every coordinate of a leaf counts for each of its cells, so that its block is dense.
        masks = [sparse.coo_array(np.ones((len(leaf.cells), leaf.size), bool)) for leaf in leaves]
        support = sparse.block_diag(masks, "csr")
        rows = stored[:, None] * size + np.arange(size)
        super().__init__(pack_csr_basis(distinct, rows, support[stored]))
        self.dimension = sum(node.interior for node in self.nodes)

    def create_factor(self) -> _DissectedFactor:
        return _DissectedFactor(self.nodes)

    def to_matrix(self) -> sparse.csr_array:
        """Carry the interior vectors of each node down to the leaves."""
        count, size = self.block_shape
        stored = sum(node.interior * len(node.cells) * size for node in self.nodes)
        remedy = "A degree of at least 3 × smoothness + 2 has a sparse one."
        require_memory(48.0 * stored, "The explicit null basis", remedy)
        ends = np.cumsum([node.interior for node in self.nodes])
        inherited = {len(self.nodes) - 1: (np.zeros((0, 0)), np.zeros(0, int))}
        entries = []
        for k, node in reversed(list(enumerate(self.nodes))):
            above, columns = inherited.pop(k)
            own = linalg.block_diag(np.eye(node.interior), above)
            columns = np.r_[ends[k] - node.interior : ends[k], columns]
            for child, part in zip(node.children, node.maps, strict=False):
                inherited[child] = (part @ own, columns)
            if not node.children:
                rows = (node.cells[:, None] * size + np.arange(size)).ravel()
                triples = np.broadcast_arrays(node.maps[0] @ own, rows[:, None], columns)
                entries.append([array.ravel() for array in triples])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (count * size, self.dimension))

    def to_explicit(self) -> SparseBasis:
        rows = np.arange(self.arrays.rows.size).reshape(self.arrays.rows.shape)
        return SparseBasis(pack_csr_basis(self.to_matrix(), rows))


@cache
def _index_triangle(size: int) -> Array:
    """Return, for each entry of a symmetric block, its index among the values of its triangle."""
    indices = np.zeros((size, size), np.int32)
    indices[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(indices, indices.T)


class _DissectedFactor:
    """A ``Factor`` that works node by node on the tree."""

    solver = "nested dissection"

    def __init__(self, nodes: list[_Node]) -> None:
        self._nodes = nodes

    def factorize(self, values: Array, assemble: Callable[[], Array] | None = None) -> float:
        """At each node keep L⁻¹ and M11⁻¹ M12, and pass the Schur complement to the parent."""
        self._steps, self._smallest_pivot = [], 1.0
        complements, log_determinant = dict[int, Array](), 0.0
        for k, node in enumerate(self._nodes):
            if node.children:
                parts = zip(node.children, node.maps, strict=True)
                matrix = np.add(*(m.T @ (complements.pop(c) @ m) for c, m in parts))
            else:
                matrix = values[_index_triangle(node.size)]
                values = values[node.size * (node.size + 1) // 2 :]
            s = node.interior
            try:
                lower = np.linalg.cholesky(matrix[:s, :s])
            except np.linalg.LinAlgError as error:
                raise SingularError from error
            inverse = linalg.lapack.dtrtri(lower, lower=1)[0] if s else lower
            coupling = inverse @ matrix[:s, s:]
            complements[k] = matrix[s:, s:] - coupling.T @ coupling
            self._steps.append((inverse, inverse.T @ coupling))
            log_determinant += 2 * np.log(lower.diagonal()).sum()
            pivots = lower.diagonal() ** 2 / matrix.diagonal()[:s]
            self._smallest_pivot = pivots.min(initial=self._smallest_pivot)
        return float(log_determinant)

    def solve(self, right: Array) -> Array:
        forward, passed, start = [], dict[int, Array](), 0
        for k, (node, (inverse, coupling)) in enumerate(zip(self._nodes, self._steps, strict=True)):
            if node.children:
                parts = zip(node.children, node.maps, strict=True)
                own = np.add(*(m.T @ passed.pop(c) for c, m in parts))
            else:
                own = right[start : (start := start + node.size)]
            forward.append(inverse @ own[: node.interior])
            passed[k] = own[node.interior :] - coupling.T @ own[: node.interior]
        return self._substitute_back(forward)

    def _substitute_back(self, forward: list[Array]) -> Array:
        known, leaves = {len(self._nodes) - 1: forward[-1][:0]}, []
        for k, node in reversed(list(enumerate(self._nodes))):
            (inverse, coupling), interface = self._steps[k], known.pop(k)
            whole = np.vstack([inverse.T @ forward[k] - coupling @ interface, interface])
            if node.children:
                known.update(zip(node.children, (m @ whole for m in node.maps), strict=True))
            else:
                leaves.append(whole)
        return np.vstack(leaves[::-1])

    def create_sampler(self, rng: np.random.Generator) -> Callable[[int], Array]:
        return lambda count: self._substitute_back(
            [rng.standard_normal((node.interior, count)) for node in self._nodes]
        )

    def invert(self) -> Array:
        """Going down the tree, the covariance of each node gives those of its children."""
        known, leaves = {len(self._nodes) - 1: np.zeros((0, 0))}, []
        for k, node in reversed(list(enumerate(self._nodes))):
            (inverse, coupling), outer = self._steps[k], known.pop(k)
            cross = -coupling @ outer
            whole = np.block([[inverse.T @ inverse - cross @ coupling.T, cross], [cross.T, outer]])
            if node.children:
                known.update(zip(node.children, (m @ whole @ m.T for m in node.maps), strict=True))
            else:
                leaves.append(whole[np.triu_indices(len(whole))])
        return np.concatenate(leaves[::-1])

    def compute_smallest_pivot(self) -> float:
        return float(self._smallest_pivot)
