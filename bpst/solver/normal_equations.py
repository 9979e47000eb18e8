"""XᵀWX and XᵀWy in reduced coordinates, and the maps between those and Bernstein form.

The block of θ and u is sparse. The columns of α and β are its dense *border*. If no sparse term
joins the connected components, the groups of the null space are independent, and one set of t
columns holds them all: each coordinate then has the ``label`` of its group.
"""

from functools import cached_property, partial

import numpy as np

from .._runtime import map_parallel
from .._types import Array
from ..linalg._pattern import MAX_CACHED_ENTRIES
from ..model.null_space import NullSpace, sum_by_group
from .cross_products import CrossProducts
from .design import Vectors


class NormalEquations:
    """The part of the posterior precision that the data give. It serves every penalty that has
    this ``null_space`` and ``prior_mean``."""

    def __init__(
        self, sums: CrossProducts, null_space: NullSpace, prior_mean: Array | None
    ) -> None:
        self.null_space, self.prior_mean, self.centre = null_space, prior_mean, sums.centre
        self.design, self.basis, self.pattern = sums.design, sums.design.basis, sums.design.pattern
        if prior_mean is not None:
            sums = sums.subtract_surface(prior_mean)
        groups, t, p = np.count_nonzero(null_space.active_groups), null_space.width, sums.p
        ends = np.cumsum([0, self.basis.size, self.design.size, groups * t, p]).tolist()
        self.theta, self.u, self.alpha, self.beta = map(slice, ends[:-1], ends[1:], strict=True)
        self.size, self.sparse = ends[-1], slice(self.u.stop)
        #: The index in c of each of the p + q coefficients, in the order of ``Vectors.others``.
        self.term_index = np.r_[self.beta, self.u]
        self._cell_label = np.maximum(np.cumsum(null_space.active_groups) - 1, 0)[null_space.group]

        border, products = np.zeros((self.u.stop, t)), np.empty((len(sums.counts), t, t))
        self.null_cross, self.square = np.zeros((groups, t, p + 1)), sums.square
        for cells, columns, weighted, own in null_space.iterate_products(sums.gram):
            self.basis.restrict_vectors(weighted, cells.start, border)
            products[cells] = own
            self.null_cross += self._sum_by_label(columns, sums.cross[cells], cells)
        self.constraints = null_space.choose_constraints(sums.gram, products)
        self.null_gram = sum_by_group(null_space.group, products)[null_space.active_groups]
        # A column that is not free is zero. A diagonal entry keeps the matrix regular.
        totals = np.bincount(null_space.group, sums.gram.cell_weights)[:, None]
        self.null_filler = (~null_space.free * totals)[null_space.active_groups]
        self.label = None
        if sums.couplings:
            border = self._join_groups(sums, border)
        elif groups > 1:
            self.label = np.r_[
                self.basis.label_coordinates(self._cell_label), np.arange(groups).repeat(t)
            ]
        cross = np.vstack([self.basis.restrict_vectors(sums.cross), sums.term_cross])
        #: [θ, u]ᵀW[T, Z, y], whose first ``width`` columns are those of T.
        self.border, self.width = np.asfortranarray(np.hstack([border, cross])), border.shape[1]
        self._sums = sums

    def _join_groups(self, sums: CrossProducts, border: Array) -> Array:
        """Give each group its own columns of the border, as sparse terms require."""
        groups, t, _ = self.null_cross.shape
        unit = np.eye(groups * t).reshape(groups, t, -1)
        columns = self.null_space.compute_columns() @ unit[self._cell_label]
        zero = np.zeros((self.design.size, groups * t))
        of_terms = self.design.multiply_couplings(sums.couplings, Vectors(columns, zero)).others
        labels = self.basis.label_coordinates(self._cell_label)
        is_own = labels[:, None] == np.arange(groups).repeat(t)
        self.null_gram = (unit.mT @ self.null_gram @ unit).sum(axis=0, keepdims=True)
        self.null_cross = self.null_cross.reshape(1, groups * t, -1)
        self.null_filler = np.sign(self.null_filler).reshape(1, -1)
        return np.vstack([np.tile(border[self.theta], groups) * is_own, of_terms])

    @cached_property
    def gram(self) -> Array:
        """[θ, u]ᵀW[θ, u] on the pattern."""
        return self._assemble_gram()

    def _assemble_gram(self) -> Array:
        return self.pattern.join_values(self._sums.gram.restrict(self.basis), self._sums.couplings)

    def copy_gram(self) -> Array:
        """Return :attr:`gram` as a new array, without caching a large one."""
        if self.pattern.pattern.nnz > MAX_CACHED_ENTRIES and "gram" not in vars(self):
            return self._assemble_gram()
        return self.gram.copy()

    def _sum_by_label(self, columns: Array, vectors: Array, cells: slice) -> Array:
        """Return Tᵀb for each group, (groups, t, k), on a run of cells."""
        groups, (_, _, t) = np.count_nonzero(self.null_space.active_groups), columns.shape
        if groups == 1:
            return (columns.reshape(-1, t).T @ vectors.reshape(columns[..., 0].size, -1))[None]
        total = np.zeros((groups, t, vectors.shape[-1]))
        np.add.at(total, self._cell_label[cells], columns.mT @ vectors)
        return total

    def project(self, columns: Array, vectors: Array) -> Array:
        """Return the product of the transpose of each group's ``columns`` with ``vectors``."""
        if self.label is None:
            return (columns.T @ vectors)[None]
        total = np.zeros((len(self.null_gram), columns.shape[1], vectors.shape[1]))
        sums = sum_by_group(self.label[: len(columns)], columns[:, :, None] * vectors[:, None])
        total[: len(sums)] = sums
        return total

    def combine(self, columns: Array, coefficients: Array) -> Array:
        """Return each group's ``columns`` times its ``coefficients`` (groups, width, k)."""
        if self.label is None:
            return columns @ coefficients[0]
        return np.einsum("nt,ntk->nk", columns, coefficients[self.label[: len(columns)]])

    def multiply(self, vectors: Array, response: float = 0.0) -> Array:
        """Return [X, y]ᵀW(Xc + ``response`` × y), (size + 1, k), for vectors c (size, k)."""
        sparse, k = vectors[self.sparse], vectors.shape[1]
        alpha = vectors[self.alpha].reshape(-1, self.width, k)
        dense = np.vstack([vectors[self.beta], np.full(k, response)])
        null, cross = self.border[:, : self.width], self.border[:, self.width :]
        of_alpha = self.project(null, sparse) + self.null_gram @ alpha + self.null_cross @ dense
        of_sparse = self.pattern.multiply(self.gram, sparse) + self.combine(null, alpha)
        of_dense = cross.T @ sparse + (self.null_cross.mT @ alpha).sum(axis=0) + self.square @ dense
        return np.vstack([of_sparse + cross @ dense, of_alpha.reshape(-1, k), of_dense])

    def expand_surface(self, vectors: Array) -> Array:
        """Return Qθ + Tα in Bernstein form, for vectors that hold at least θ, u and α."""
        vectors, chunks = np.ascontiguousarray(vectors), self.null_space.iterate_chunks()
        surface = np.empty((*self.basis.block_shape, vectors.shape[1]))
        parts = map_parallel(partial(self.expand_chunk, vectors), chunks, "Expanding")
        for cells, part in zip(chunks, parts, strict=True):
            surface[cells] = part
        return surface

    def expand_chunk(self, vectors: Array, cells: slice) -> Array:
        """Return the same on one chunk of cells."""
        surface = self.basis.expand_vectors(vectors[self.theta], cells)
        alpha = vectors[self.alpha].reshape(-1, self.null_space.width, vectors.shape[1])
        columns = self.null_space.compute_columns(cells)
        if len(alpha) == 1:
            surface += (columns.reshape(-1, alpha.shape[1]) @ alpha[0]).reshape(surface.shape)
        else:
            surface += columns @ alpha[self._cell_label[cells]]
        return surface

    def expand(self, vectors: Array) -> Vectors:
        """Return changes of the coefficients in Bernstein form, for Z as it was given."""
        surface = self.expand_surface(vectors)
        surface -= self.null_space.active[:, None, None] * (self.centre[:-1] @ vectors[self.beta])
        return Vectors(surface, vectors[self.term_index])

    def restrict(self, gradients: Vectors) -> Array:
        """Return gradients in reduced coordinates. This is the transpose of :meth:`expand`."""
        surface, reduced = gradients.surface, np.zeros((self.size, gradients.others.shape[1]))
        self.basis.restrict_vectors(surface, 0, reduced)
        for cells in self.null_space.iterate_chunks():
            columns = self.null_space.compute_columns(cells)
            alpha = self._sum_by_label(columns, surface[cells], cells)
            reduced[self.alpha] += alpha.reshape(-1, reduced.shape[1])
        reduced[self.term_index] = gradients.others
        totals = self.null_space.active @ surface.sum(axis=1)
        reduced[self.beta] -= np.outer(self.centre[:-1], totals)
        return reduced
