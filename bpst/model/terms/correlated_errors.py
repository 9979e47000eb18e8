"""Correlated errors along tracks or at revisited sites.

Observations are binned in small square cells. Sites have independent errors. Along tracks, a
minimum spanning tree joins the cells. The error u has one value in each cell, with variance τ² =
φ/λ and correlation ρ = exp(−tree distance / ℓ). Each u is ρ times its parent's plus an innovation,
so the precision is as sparse as the tree.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..._types import Array, SearchRange
from ..observations import Observations, ObservationTable
from ..sampling_design import SITE_SIZE_RATIO, SamplingDesign, SquareGrid, sum_by_key
from .term import Term, TermColumns, compute_log_determinant

_MAX_CELLS = 60_000  # cells are enlarged to stay below this, which bounds the cost
_NEIGHBOUR_COUNT = 24  # candidate edges of a cell; a larger cluster becomes a separate tree

type _Forest = tuple[Array, Array, Array]  # cell_indices, parent, distance; parents come first


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedErrors(Term):
    """θ is the log precision of the median innovation, and log ℓ. The data determine the former
    almost independently of ℓ, which keeps the search well conditioned."""

    kind = "shared"
    is_error = True

    origin: Array  # (2,), of the grid of cells
    cell_size: float
    fill_distance: float
    cluster_size: float
    cell_keys: Array  # sorted
    cell_indices: Array  # the coefficient of each of those cells
    parent: Array  # of each coefficient; −1 at the root of a tree
    distance: Array  # to that parent; infinite at a root
    max_range: float = 6.0  # of ℓ, in fill distances; longer errors could absorb the surface

    @classmethod
    def from_sampling_design(
        cls, design: SamplingDesign, table: ObservationTable, start: int
    ) -> Self:
        """Build the term for ``table``, with coefficients from ``start``."""
        side = cls._get_min_cell_size(design)
        grid = SquareGrid(design.mesh.vertices.min(axis=0), side)
        keys, centroids = _compute_centroids(table, grid, design.active)
        while len(keys) > _MAX_CELLS:
            grid = SquareGrid(grid.origin, 2 * grid.size)
            keys, centroids = _compute_centroids(table, grid, design.active)
        cell_indices, parent, distance = cls._build_forest(design, grid, centroids)
        return cls(
            name="shared errors",
            start=start,
            stop=start + len(parent),
            origin=grid.origin,
            cell_size=grid.size,
            fill_distance=design.rms_fill_distance,
            cluster_size=design.build_cluster_grid().size,
            cell_keys=keys,
            cell_indices=cell_indices,
            parent=parent,
            distance=distance,
        )

    @staticmethod
    def _get_min_cell_size(design: SamplingDesign) -> float:
        return SITE_SIZE_RATIO * design.rms_fill_distance

    @staticmethod
    def _build_forest(design: SamplingDesign, grid: SquareGrid, centroids: Array) -> _Forest:
        """Return the minimum spanning forest of the edges whose midpoints are in the domain."""
        count = len(centroids)
        ranks = range(2, min(_NEIGHBOUR_COUNT + 1, count) + 1)
        lengths, others = KDTree(centroids).query(centroids, ranks)
        first, second = np.repeat(np.arange(count), others.shape[1]), others.ravel()
        ends = centroids[np.array([first, second])] * grid.size + grid.origin
        inside = design.mesh.locate(ends.mean(axis=0)) >= 0
        # A distant virtual root joins the trees, so that one traversal numbers them all.
        weights = np.r_[lengths.ravel()[inside] + 1, np.full(count, 2 + lengths.max(initial=0))]
        nodes = (np.r_[first[inside], np.full(count, count)], np.r_[second[inside], :count])
        graph = sparse.csr_array((weights, np.array(nodes, np.int32)), (count + 1,) * 2)
        tree = csgraph.minimum_spanning_tree(graph)
        order, predecessors = csgraph.breadth_first_order(tree, count, directed=False)
        indices, order = np.argsort(order) - 1, order[order != count]
        parents = predecessors[order]
        steps = np.hypot(*(centroids[order] - centroids[parents % count]).T)
        distances = np.where(parents < count, np.maximum(steps, 0.1) * grid.size, np.inf)
        return indices[:count], indices[parents], distances

    def rebuild_for_observations(
        self, design: SamplingDesign, table: ObservationTable, start: int
    ) -> Self:
        term = self.from_sampling_design(design, table, start)
        term = replace(term, max_range=self.max_range, theta=self.theta)
        return term.scale_penalty(np.log(self.lam / term.lam))  # preserves τ

    def replace_max_range(self, max_range: float) -> Self:
        return replace(self, max_range=max_range)

    def build_columns(self, observations: Observations) -> TermColumns:
        block, keys = np.full(len(observations), -1), self.cell_keys
        if not observations.is_new:
            query_keys = SquareGrid(self.origin, self.cell_size).compute_keys(observations.points)
            index = np.minimum(np.searchsorted(keys, query_keys), len(keys) - 1)
            block = np.where(keys[index] == query_keys, self.cell_indices[index], -1)
        return TermColumns(block, np.ones((len(observations), 1)))

    @property
    def range(self) -> float:
        """ℓ."""
        _, log_range = self.theta
        return float(np.exp(log_range))

    @property
    def lam(self) -> float:
        """φ/τ². An innovation has variance τ²(1 − ρ²)."""
        return float(super().lam * -np.expm1(-2 * np.median(self.distance) / self.range))

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        """ℓ starts well below the fill distance, where errors are distinct from the surface."""
        fill = self.fill_distance
        ranges = SearchRange.from_positive(self.cell_size / 10, fill / 4, self.max_range * fill)
        return [*super().get_search_ranges(information), ranges]

    def get_parents(self) -> Array:
        children = np.flatnonzero(self.parent >= 0)
        return np.array([children, self.parent[children]])

    def build_precision_root(self) -> sparse.csr_array:
        """Row i is the standardized innovation uᵢ − ρ u(parent)."""
        steps, (child, parent) = self.distance / self.range, self.get_parents()
        diagonal, indices = np.sqrt(self.lam / -np.expm1(-2 * steps)), np.arange(self.size)
        values = np.concatenate([diagonal, -(diagonal * np.exp(-steps))[child]])
        return sparse.csr_array((values, (np.r_[indices, child], np.r_[indices, parent])))

    def compute_unobserved_variance(self, observations: Observations) -> float:
        return 1 / self.lam

    def compute_effective_size(self) -> float:
        return float(np.tanh(self.distance / self.range / 2).sum())

    def compute_spectral_variance(self, wave_number: float) -> float:
        """The spectrum of an exponential correlation falls as 1/(1 + k²ℓ²)."""
        attenuation = 1 + (wave_number * self.range) ** 2
        return 1 / (self.lam * self.compute_effective_size() * attenuation)

    def assign_clusters(self, points: Array) -> Array:
        return SquareGrid(self.origin, self.cluster_size).compute_keys(points)

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        return {"sd": (scale / self.lam) ** 0.5, "range": self.range}

    def format_description(self, scale: float) -> str:
        return (
            f"they last along the lines of the survey, with a standard deviation of "
            f"{(scale / self.lam) ** 0.5:.3g} and a range of {self.range:.2g}"
        )

    def compute_aic_correction(self, coefficients: Array, information: Array, edf: float) -> float:
        """Integrate the errors out of the likelihood, and exclude them from the edf. The
        conditional likelihood is unbounded as the noise variance tends to zero."""
        root = self.build_precision_root()
        posterior = sparse.csc_array(root.T @ root + sparse.diags_array(information))
        posterior.indices, posterior.indptr = sparse.safely_cast_index_arrays(posterior)
        logdet = np.log(np.abs(splu(posterior).U.diagonal())).sum() - compute_log_determinant(self)
        integrated = np.sum((root @ coefficients) ** 2) + logdet - 2 * edf
        return float(integrated + super().compute_aic_correction(coefficients, information, edf))

    def is_valid(self, shape: tuple[int, int]) -> bool:
        order = np.arange(self.size)
        return (
            self.parent.shape == self.distance.shape == order.shape
            and self.cell_keys.shape == self.cell_indices.shape
            and np.array_equal(np.unique(self.cell_indices), order)
            and bool((self.parent < order).all())
        )


class SiteErrors(CorrelatedErrors):
    """One independent error for each site: a forest of roots. θ is their log precision."""

    kind = "shared by place"

    @staticmethod
    def _get_min_cell_size(design: SamplingDesign) -> float:
        return max(design.pixel, design.position_jitter / 4)

    @staticmethod
    def _build_forest(design: SamplingDesign, grid: SquareGrid, centroids: Array) -> _Forest:
        """Merge the cells that lie within the position jitter of each other."""
        radius = design.position_jitter / grid.size
        pairs = KDTree(centroids).query_pairs(radius, output_type="ndarray")
        graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(centroids),) * 2)
        count, index = csgraph.connected_components(graph, directed=False)
        return index.astype(np.int64), np.full(count, -1), np.full(count, np.inf)

    @property
    def range(self) -> float:
        """Arbitrary, since all tree distances are infinite."""
        return self.cell_size

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        return Term.get_search_ranges(self, information)

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        return {"sd": (scale / self.lam) ** 0.5}

    def format_description(self, scale: float) -> str:
        return f"each place has one, with a standard deviation of {(scale / self.lam) ** 0.5:.3g}"


def _compute_centroids(
    table: ObservationTable, grid: SquareGrid, active: Array
) -> tuple[Array, Array]:
    """Return the keys of the occupied cells, and their centroids in grid units."""
    keys, sums = sum_by_key(*map(np.concatenate, table.sum_chunks(_sum_by_cell, grid, active)))
    counts, positions = np.hsplit(sums, [1])
    return keys, np.round(positions / counts, 4)  # so that row order breaks no tie


def _sum_by_cell(
    observations: Observations, grid: SquareGrid, active: Array
) -> tuple[list[Array], list[Array]]:
    """Return each cell's key, and its count and sum of positions."""
    points = observations.points[observations.get_active_weights(active) > 0]
    values = np.column_stack([np.ones(len(points)), (points - grid.origin) / grid.size])
    keys, sums = sum_by_key(grid.compute_keys(points), values)
    return [keys], [sums]
