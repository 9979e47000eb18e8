"""The null space of the surface's penalty, such as a plane on each connected component.

Round-off in λS would dominate the information on these functions, so they get separate columns
T, with unpenalized coefficients α. If the penalty is improper, the spline space holds them too.
As many linear functionals of the spline are then constrained to zero, by adding their squares to
the objective. Those *identifiability constraints* do not change the fitted surface.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._runtime import kernel, map_parallel
from .._types import Array
from ..linalg._basis import iterate_chunks
from ..mesh._triangulation import get_mesh_arrays
from ..spline._penalties import compute_monomial_coefficients
from ..spline._space import SplineSpace, get_block_shape
from .boundary_conditions import DirichletCondition
from .gram import Gram
from .penalties import Penalty

SINGULAR_RATIO = 1e-11
"""The fraction of a sum of squares that round-off could explain."""
_VANISHING_RATIO = 1e-15  # the same, for values that are zero but for round-off
_MAX_CANDIDATES = 10_000  # cells of one group, among which constraints are chosen at a time


def sum_by_group(group: Array, values: Array) -> Array:
    """Sum ``values`` (n, ...) over each label of ``group`` (n,)."""
    if not group.any():
        return values.sum(axis=0, keepdims=True)
    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class IdentifiabilityConstraints(NamedTuple):
    """Identifiability constraints, each a functional of one cell's Bernstein coefficients."""

    cells: Array  # (k,)
    functionals: Array  # (k, m)
    log_determinant: float = 0.0  # what they add to that of the posterior precision

    def compute_blocks(self) -> Array:
        """Return their squares, (k, m, m)."""
        return self.functionals[:, :, None] * self.functionals[:, None, :]


@dataclass(frozen=True, eq=False)
class NullSpace:
    """t columns for each *group*: a connected component, or all of them if the penalty pools them.

    The columns are computed for one run of cells at a time. They are polynomials in standardized
    coordinates, followed by the boundary mode of a Dirichlet condition, times ``mixing``.
    """

    space: SplineSpace
    order: int  # the polynomials have a lower degree than this
    group: Array  # (N,): of each cell
    frames: Array  # (groups, 3, 2): the origin, and the matrix that standardizes coordinates
    boundary_mode: Array | None
    mixing: Array  # (groups, functions, t); a column that is not free is zero
    free: Array  # (groups, t)
    redundant: Array  # (groups, t): free, and also in the spline space at no penalty
    active_groups: Array  # (groups,): whether the data determine its columns, so that it is fitted

    @classmethod
    def build(
        cls,
        space: SplineSpace,
        penalty: Penalty,
        dirichlet: DirichletCondition | None,
        gram: Gram,
        counts: Array,
        active_cells: Array | None = None,
    ) -> NullSpace:
        """``counts`` holds the observations in each cell. The data decide which groups are active,
        unless the mask of cells ``active_cells`` does. A common mean extends to the components
        without observations."""
        group = space.split.components
        # A Dirichlet condition replaces the common mean, so it pools nothing.
        if penalty.has_shared_null_space and dirichlet is None and group.any():
            is_pooled = np.ones(len(group), bool) if active_cells is None else active_cells
            pooled = np.where(is_pooled, group[is_pooled].min(), group)
            _, group = np.unique(pooled, return_inverse=True)
        order, count = penalty.null_space_order, int(group.max()) + 1
        width = max(order * (order + 1) // 2, 1)
        frames = _standardize(space, group, counts) if order > 1 else np.zeros((count, 3, 2))
        mixing, free = np.tile(np.eye(width), (count, 1, 1)), np.full((count, width), order > 0)
        null = cls(space, order, group, frames, None, mixing * (order > 0), free, free, free[:, 0])
        if dirichlet is not None and order:
            null = null._restrict_to_vanish(dirichlet)
        null = replace(null, redundant=null.free & (not penalty.is_proper))
        if dirichlet is not None and dirichlet.boundary_mode is not None:
            mixing = np.pad(null.mixing, [(0, 0), (0, 1), (0, 1)])
            mixing[:, -1, -1] = 1
            mode = dirichlet.boundary_mode
            free = np.column_stack([null.free, sum_by_group(group, mode).any(axis=1)])
            redundant = np.pad(null.redundant, [(0, 0), (0, 1)])
            null = replace(null, boundary_mode=mode, mixing=mixing, free=free, redundant=redundant)
        if active_cells is None:
            active = null.find_determined(gram)
        else:
            active = np.bincount(group, active_cells) > 0
        return replace(null, active_groups=active, mixing=null.mixing * active[:, None, None])

    def find_determined(self, gram: Gram) -> Array:
        """Return the mask of the groups whose observations determine their columns."""
        totals = np.bincount(self.group, gram.cell_weights)
        if self.width == 1:  # any observation determines a constant
            return totals > 0
        products = sum_by_group(self.group, self.compute_cell_products(gram))
        products += (~self.free * totals[:, None])[..., None] * np.eye(self.width)
        spectrum = np.linalg.eigvalsh(products)
        return (spectrum.min(axis=1) > SINGULAR_RATIO * spectrum.max(axis=1)) & (totals > 0)

    def _restrict_to_vanish(self, dirichlet: DirichletCondition) -> NullSpace:
        """Keep the combinations that are zero at the constrained points. On a constrained
        component that is none or, if the points are collinear, the tilt about their line."""
        columns = self.compute_columns()[dirichlet.triangle]
        values = dirichlet.build_functionals(self.space.degree)[:, None] @ columns
        squares = np.zeros_like(self.mixing)
        np.add.at(squares, self.group[dirichlet.triangle], values.mT @ values)
        eigenvalues, eigenvectors = np.linalg.eigh(squares)
        free = eigenvalues <= _VANISHING_RATIO * eigenvalues.max(axis=1, keepdims=True)
        return replace(self, mixing=eigenvectors * free[:, None], free=free)

    @property
    def width(self) -> int:
        """t, the number of columns of each group."""
        return int(self.free.shape[1])

    @property
    def dimension(self) -> int:
        """The number of columns that are fitted, in all groups."""
        return int(self.free[self.active_groups].sum())

    @property
    def active(self) -> Array:
        """The mask of the cells that are fitted."""
        return self.active_groups[self.group]

    def iterate_chunks(self) -> list[slice]:
        return iterate_chunks(*get_block_shape(self.space))

    def compute_columns(self, cells: slice = slice(None)) -> Array:
        """Return the Bernstein coefficients of T on a run of cells, (n, m, t)."""
        group, (_, size) = self.group[cells], get_block_shape(self.space)
        if len(self.free) == 1:  # one matrix product is far quicker than one for each cell
            group = np.zeros((), int)
        if self.order > 1:
            frames = self.frames[group]
            corners = get_mesh_arrays(self.space.split).get_corners(cells)
            corners = corners.reshape(*group.shape, -1, 2) - frames[..., :1, :]
            corners = (corners @ frames[..., 1:, :]).reshape(-1, 3, 2)
            functions = compute_monomial_coefficients(corners, self.space.degree, self.order)
        else:
            functions = np.ones((len(self.group[cells]), size, 1))
        if self.boundary_mode is not None:
            functions = np.dstack([functions, self.boundary_mode[cells]])
        if self.mixing.shape[1] == self.width and (self.mixing == np.eye(self.width)).all():
            return functions
        return functions @ self.mixing[group]

    def iterate_products(self, gram: Gram) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield each chunk of cells, with T, BᵀWT and TᵀWT on each of those cells."""

        def compute(cells: slice) -> tuple[slice, Array, Array, Array]:
            columns = self.compute_columns(cells)
            weighted = gram.multiply(columns, cells)
            return cells, columns, weighted, _multiply_transposed(columns, weighted)

        return map_parallel(compute, gram.iterate_chunks(), "Null space")

    def compute_cell_products(self, gram: Gram) -> Array:
        """Return TᵀWT on each cell, (N, t, t)."""
        products = np.empty((len(self.group), self.width, self.width))
        for cells, _, _, chunk_columns in self.iterate_products(gram):
            products[cells] = chunk_columns
        return products

    def choose_constraints(self, gram: Gram, cell_products: Array) -> IdentifiabilityConstraints:
        """Each is a column's weighted moment over one cell, so that the data there determine it.
        A pivoted QR picks, in each group, those that best separate the redundant columns."""
        used = np.flatnonzero(self.redundant[self.active_groups].any(axis=0))
        _, size = get_block_shape(self.space)
        if not len(used):
            return IdentifiabilityConstraints(np.empty(0, int), np.empty((0, size)))
        squares = np.maximum(cell_products.diagonal(axis1=1, axis2=2)[:, used], 0)
        is_occupied, selected = squares.any(axis=1), []
        for group in np.flatnonzero(self.active_groups & self.redundant.any(axis=1)):
            cells = np.flatnonzero((self.group == group) & is_occupied)
            chosen: list[tuple[int, int, float]] = []
            for batch in np.array_split(cells, -(-len(cells) // _MAX_CANDIDATES)):
                batch = np.union1d(batch, [cell for cell, _, _ in chosen]).astype(int)
                norms = np.sqrt(squares[batch])
                is_usable = norms > 1e-6 * norms.max(axis=1, keepdims=True)
                scales = np.divide(1, norms, out=np.zeros_like(norms), where=is_usable)
                candidates = cell_products[np.ix_(batch, used, used)] * scales[..., None]
                _, ranked = linalg.qr(candidates.reshape(-1, len(used)).T, mode="r", pivoting=True)
                best = (divmod(k, len(used)) for k in ranked[: self.redundant[group].sum()])
                chosen = [(batch[i], used[j], scales[i, j]) for i, j in best]
            selected += chosen
        cells, columns, scales = map(np.array, zip(*selected, strict=True))
        functionals, blocks = np.empty((len(cells), size)), np.empty((len(cells), size, self.width))
        for chunk in gram.iterate_chunks():
            if len(inside := np.flatnonzero((chunk.start <= cells) & (cells < chunk.stop))):
                chunk_columns, local = self.compute_columns(chunk), cells[inside] - chunk.start
                functionals[inside] = gram.multiply(chunk_columns, chunk)[local, :, columns[inside]]
                blocks[inside] = chunk_columns[local]
        functionals *= scales[:, None]
        values = functionals[:, None] @ (blocks * self.redundant[self.group[cells], None])
        products = ~self.redundant[..., None] * np.eye(self.width)
        np.add.at(products, self.group[cells], values.mT @ values)
        log_determinant = np.linalg.slogdet(products[self.active_groups]).logabsdet.sum()
        return IdentifiabilityConstraints(cells, functionals, log_determinant)


def _standardize(space: SplineSpace, group: Array, counts: Array) -> Array:
    """Return frames in which the corners of each group's occupied cells have mean 0 and are
    orthonormal, by Gram–Schmidt. Polynomials in those coordinates are well conditioned."""
    weights = counts + 1e-12
    weights /= sum_by_group(group, weights)[group]
    x, y = np.moveaxis(get_mesh_arrays(space.split).get_corners(slice(None)), -1, 0)
    origin = [sum_by_group(group, weights * axis.mean(axis=1)) for axis in (x, y)]
    x, y = (axis - centre[group, None] for axis, centre in zip((x, y), origin, strict=True))

    def compute_product(first: Array, second: Array) -> Array:
        return sum_by_group(group, np.einsum("ti,ti->t", first, second) * weights)

    slope = compute_product(x, y) / compute_product(x, x)
    y -= slope[group, None] * x
    x_scale, y_scale = compute_product(x, x) ** -0.5, compute_product(y, y) ** -0.5
    return np.array([origin, [x_scale, -slope * y_scale], [0 * slope, y_scale]]).transpose(2, 0, 1)


@kernel
def _multiply_transposed(left: Array, right: Array) -> Array:
    """Return ``left.mT @ right``, which NumPy computes slowly for many small matrices."""
    product = np.zeros((len(left), left.shape[2], right.shape[2]))
    for t in range(len(left)):
        for k in range(left.shape[1]):
            for i in range(left.shape[2]):
                for j in range(right.shape[2]):
                    product[t, i, j] += left[t, k, i] * right[t, k, j]
    return product
