"""The spatial sampling design, and block cross-validation folds that match it.

GCV and leave-one-out test a fit at the nearest-neighbour distance, which along a track is far less
than the distance to the next track. The *fill distance* is the root mean square distance from the
domain to the observations. Square cells form five folds, sized so that a held-out observation is
that far from the other folds (compare Milà and others, 2022, Methods in Ecology and Evolution).

Only counts in fine pixels are used. They add across chunks and do not depend on row order. Every
length is relative to the domain.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._types import Array
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from .observations import Observations, ObservationTable

type Layout = Literal["area", "lines", "places"]

FOLD_COUNT = 5
CLUSTER_COUNT = 30  # for a sandwich covariance; fewer make it noisy, more split correlated errors
_PIXELS_PER_ROW = 400  # so that uniform sampling seldom puts two observations in one pixel
_MAX_PIXELS = 4000**2  # bounds the memory for out-of-core data
_PROBE_COUNT = 600  # points at which a distance is sampled; its mean square is then good to 5%
_GRID_OFFSET = (3 - 5**0.5) / 2  # irrational, so that gridded data never fall on a cell's edge
_MIN_CELLS = 25  # five for each fold

# Lengths, in fill distances
SITE_SIZE_RATIO = 1 / 16  # no surface could resolve closer observations
_CELL_SIZES = 2 ** np.arange(-2, 5.1, 0.25)
_MAX_STEP = 2 / 3  # between the sites of a line; a fifth of the distance between parallel lines
_POSITION_JITTER = 0.2  # between the recorded positions of one station
_ISOLATION_DISTANCE = 0.5  # a station has no other observations this near, unlike nested samples

# Thresholds for SamplingDesign.layout. Fractions are of the observations.
_REPEAT_FRACTION = 0.1  # fewer exact repeats barely affect the fit
_MAX_LINE_VARIANCE_RATIO = 0.05  # across over along
_MAX_GAP_FRACTION = 0.5  # of a line's length; two clusters of sites are collinear too
_TRACK_SITE_COUNT = 8  # separate stations seldom form so long a line, even on transects
_MIN_TRACK_FRACTION = 0.1  # tracks that often cross give 0.2, and stations under 0.05
_MAX_TURN, _MAX_STEP_RATIO = np.pi / 5, 1.4  # between successive steps of a winding track
_TRANSECT_SITE_COUNT, _MIN_TRANSECT_FRACTION = 4, 0.5  # random sampling gives under 0.1
_MIN_CLUSTERED_FRACTION = 0.25  # random sampling gives 0.03
_MIN_CLUSTERED_COUNT = 8  # a very small survey reaches that fraction with two chance pairs
_MAX_CLUSTER_SITES = 40  # as many as fit within the jitter


@dataclass(frozen=True)
class SquareGrid:
    origin: Array
    size: float

    def compute_indices(self, points: Array) -> Array:
        return np.floor((points - self.origin) / self.size + _GRID_OFFSET).astype(np.int64)

    def compute_keys(self, points: Array) -> Array:
        """Return an integer that identifies the cell of each point."""
        return self.compute_indices(points) @ np.array([1 << 32, 1])

    def compute_centres(self, keys: Array) -> Array:
        indices = np.column_stack(np.divmod(keys, 1 << 32))
        return (indices + 0.5 - _GRID_OFFSET) * self.size + self.origin

    def assign_folds(self, points: Array) -> Array:
        """Cells of one fold are a knight's move apart, so all eight neighbours are in others."""
        return self.compute_indices(points) @ np.array([1, 2]) % FOLD_COUNT


class SamplingDesign:
    """The locations of the ``n`` observations with positive weight in ``active`` triangles."""

    def __init__(self, mesh: Triangulation, table: ObservationTable, active: Array, n: int) -> None:
        if (component := mesh.components).any():  # one without observations is no part of it
            active = active & (table.sum_chunks(_count_by_component, component) > 0)[component]
        self.mesh, self._mesh, self.active = mesh, get_mesh_arrays(mesh), active
        self._origin = self._mesh.corners.min(axis=(0, 1))
        pixels = min(_PIXELS_PER_ROW * n, _MAX_PIXELS)
        grid = SquareGrid(self._origin, np.sqrt(self._mesh.areas[active].sum() / pixels))
        keys, self._counts = sum_by_key(*np.hstack(table.sum_chunks(_count_by_pixel, grid, active)))
        self._locations, self.pixel = grid.compute_centres(keys), grid.size
        self._extent = np.ptp(self._locations, axis=0).max() + grid.size
        self.location_count = len(keys)
        self._tree = KDTree(self._locations, balanced_tree=False)

    @cached_property
    def rms_fill_distance(self) -> float:
        """The root mean square distance from the domain to the nearest observation."""
        corners, areas = self._mesh.corners[self.active], self._mesh.areas[self.active]
        k = int(np.sqrt(2 * _PROBE_COUNT / len(areas)))
        inside = _templates.indices(min(k, 20)) + 1 / 3  # about k²/2 points in each triangle
        points = (inside / inside.sum(axis=1, keepdims=True) @ corners).reshape(-1, 2)
        distances, _ = self._tree.query(points)
        return float(np.sqrt(np.average(distances**2, weights=np.repeat(areas, len(inside)))))

    @cached_property
    def site_count(self) -> int:
        """The number of sites. A station with jittered positions counts as one, or a few."""
        grid = SquareGrid(self._origin, SITE_SIZE_RATIO * self.rms_fill_distance)
        return self.count_occupied_cells(grid)

    @cached_property
    def _sample(self) -> Array:
        return _sample_locations(self._counts)

    @cached_property
    def _neighbour_distances(self) -> Array:
        """The distance from each sampled location to the nearest other."""
        distances, _ = self._tree.query(self._locations[self._sample], [2])
        return distances.ravel()

    @property
    def _spacings(self) -> Array:
        """The distance from each sampled observation to the nearest other."""
        return np.where(self._counts[self._sample] == 1, self._neighbour_distances, 0)

    @property
    def spacing(self) -> float:
        """The root mean square distance from an observation to the nearest other."""
        return float(np.sqrt(np.mean(self._spacings**2)))

    @cached_property
    def layout(self) -> Layout:
        """Continuous tracks are "lines", and revisited sites are "places". All else is an "area":
        grids, dense patches, nested samples, and separate stations along transects.

        Tracks take precedence over exact repeats, since errors along a track cover its stops.
        """
        if self.rms_fill_distance < 2 * self.pixel:  # nearly every pixel is occupied
            return "area"
        if self.position_jitter:
            return "places"
        if self._has_lines(_TRACK_SITE_COUNT, _MIN_TRACK_FRACTION) or self._is_winding_track():
            return "lines"
        is_repeat = (self._counts[self._sample] > 1) & (self._neighbour_distances > 2 * self.pixel)
        threshold = max(_REPEAT_FRACTION, 2.5 / self._counts.sum())  # one pair may be chance
        return "places" if is_repeat.mean() > threshold else "area"

    @property
    def has_transects(self) -> bool:
        """Whether the observations lie on lines, which may be too sparse to count as tracks."""
        if self.layout == "lines":
            return True
        is_clustered = bool(self.position_jitter)
        return not is_clustered and self._has_lines(_TRANSECT_SITE_COUNT, _MIN_TRANSECT_FRACTION)

    @cached_property
    def position_jitter(self) -> float:
        """The distance within which observations are one site; zero unless many are clustered."""
        fill = self.rms_fill_distance
        jitter, isolation = _POSITION_JITTER * fill, _ISOLATION_DISTANCE * fill
        if np.mean(self._neighbour_distances < jitter) < _MIN_CLUSTERED_FRACTION:
            return 0.0
        tree, counts, sampled = self._group_sites(SITE_SIZE_RATIO * fill)
        distances, near = tree.query(
            tree.data[sampled], _MAX_CLUSTER_SITES, distance_upper_bound=isolation
        )
        counts = np.append(counts, 0)[near]  # a missing neighbour has the index len(counts)
        within, around = ((counts * (distances < r)).sum(axis=1) for r in (jitter, isolation))
        is_isolated = (around == within) & (distances.max(axis=1) > isolation)
        is_clustered = is_isolated & (within > self._counts[self._sample])
        is_common = is_clustered.mean() > _MIN_CLUSTERED_FRACTION
        return jitter if is_common and is_clustered.sum() >= _MIN_CLUSTERED_COUNT else 0.0

    def _has_lines(self, site_count: int, min_fraction: float) -> bool:
        """Return whether over ``min_fraction`` of the observations lie on lines of ``site_count``
        sites. Small sites resolve bends, and large ones average the position error."""
        fill = self.rms_fill_distance
        if np.median(self._spacings) > _MAX_STEP * fill:
            return False
        sides = SITE_SIZE_RATIO * fill, fill / 4
        return any(self._compute_line_fraction(side, site_count) > min_fraction for side in sides)

    def _is_winding_track(self) -> bool:
        """Return whether more observations lie midway between their two nearest neighbours than
        chance allows. Those that follow the axes of a lattice of stations are not counted."""
        max_step, n = _MAX_STEP * self.rms_fill_distance, len(self._sample)
        if self.location_count < 3 or np.median(self._spacings) > max_step:
            return False
        centres = self._locations[np.unique(self._sample)]
        distances, near = self._tree.query(centres, [2, 3])
        before, after = ((self._locations[near] - centres[:, None]) @ [1, 1j]).T
        is_even = distances[:, 1] < np.minimum(_MAX_STEP_RATIO * distances[:, 0], max_step)
        is_midway = is_even & (abs(np.angle(-after / before)) < _MAX_TURN)
        directions = np.angle(after - before)[is_midway]
        aligned = max(abs(np.exp(1j * symmetry * directions).sum()) for symmetry in (4, 6))
        chance = _MAX_TURN / np.pi * (1 - _MAX_STEP_RATIO**-2)  # under a Poisson process
        return bool(is_midway.sum() - aligned > n * chance + 3 * np.sqrt(n * chance))

    def _compute_line_fraction(self, side: float, site_count: int) -> float:
        """Return the fraction of observations whose nearest sites form an unbroken line."""
        tree, _, sampled = self._group_sites(side)
        if tree.n < site_count:
            return 0.0
        _, near = tree.query(tree.data[sampled], site_count)
        centred = tree.data[near] @ [1, 1j]
        centred -= centred.mean(axis=1, keepdims=True)
        # The argument of Σz² is twice the direction of the principal axis.
        rotated = centred * np.exp(-0.5j * np.angle((centred**2).sum(axis=1, keepdims=True)))
        is_thin = rotated.imag.var(axis=1) < _MAX_LINE_VARIANCE_RATIO * rotated.real.var(axis=1)
        steps = np.diff(np.sort(rotated.real))
        is_unbroken = steps.max(axis=1) < _MAX_GAP_FRACTION * steps.sum(axis=1)
        # More distant sites are collinear only because the domain is narrow.
        is_dense = steps.mean(axis=1) < _MAX_STEP * self.rms_fill_distance
        return float(np.mean(is_thin & is_unbroken & is_dense))

    def _group_sites(self, side: float) -> tuple[KDTree, Array, Array]:
        """Group by cell. Return a tree of the centroids, the counts, and the sample's cells."""
        keys = SquareGrid(self._origin, side).compute_keys(self._locations)
        weighted = np.column_stack([np.ones(len(keys)), self._locations - self._origin])
        distinct, sums = sum_by_key(keys, weighted * self._counts[:, None])
        counts, positions = np.hsplit(sums, [1])
        sampled = np.searchsorted(distinct, keys[self._sample])
        return KDTree(positions / counts, balanced_tree=False), counts.ravel(), sampled

    @property
    def _cell_unit(self) -> float:
        """The fill distance, capped for data that cover only a corner of the domain."""
        return min(self.rms_fill_distance, self._extent / FOLD_COUNT)

    @cached_property
    def _coarse_locations(self) -> tuple[Array, Array]:
        """The locations thinned to half the smallest cell, and the indices of a sample."""
        grid = SquareGrid(self._origin, _CELL_SIZES.min() * self._cell_unit / 2)
        keys = grid.compute_keys(self._locations)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return self._locations[first], _sample_locations(np.bincount(inverse, self._counts))

    def compute_holdout_distance(self, grid: SquareGrid) -> float:
        """Return the root mean square distance from a held-out observation to the other folds."""
        (locations, tested), total = self._coarse_locations, 0.0
        fold = grid.assign_folds(locations)
        for k in np.unique(fold[tested]):
            others = KDTree(locations[fold != k], balanced_tree=False)
            distances, _ = others.query(locations[tested[fold[tested] == k]])
            total += np.sum(distances**2)
        return float(np.sqrt(total / len(tested)))

    @cached_property
    def fold_grid(self) -> SquareGrid:
        """The finest grid whose holdout distance reaches the fill distance, given enough cells."""
        (locations, _), fill = self._coarse_locations, self.rms_fill_distance

        def has_enough_cells(grid: SquareGrid) -> bool:
            return len(np.unique(grid.compute_keys(locations))) >= min(_MIN_CELLS, len(locations))

        def is_coarse_enough(grid: SquareGrid) -> bool:
            return not has_enough_cells(grid) or self.compute_holdout_distance(grid) >= fill

        grids = [SquareGrid(self._origin, size * self._cell_unit) for size in _CELL_SIZES]
        best = bisect_left(grids, True, hi=len(grids) - 1, key=is_coarse_enough)
        return grids[best if has_enough_cells(grids[best]) else max(best - 1, 0)]

    def count_occupied_cells(self, grid: SquareGrid) -> int:
        return len(np.unique(grid.compute_keys(self._locations)))

    def build_cluster_grid(self) -> SquareGrid:
        """Coarsen the fold grid until about ``CLUSTER_COUNT`` cells are occupied."""
        grid = self.fold_grid
        while True:
            larger = SquareGrid(self._origin, grid.size * 2**0.25)
            if self.count_occupied_cells(larger) < CLUSTER_COUNT:
                return grid
            grid = larger


def _count_by_component(observations: Observations, component: Array) -> Array:
    labels = component[observations.operator.triangle]
    return np.bincount(labels, observations.weights > 0, component.max() + 1)


def _count_by_pixel(observations: Observations, grid: SquareGrid, active: Array) -> list[Array]:
    """Return the keys and counts of the occupied pixels, (2, k)."""
    keys = grid.compute_keys(observations.points[observations.get_active_weights(active) > 0])
    return [np.array(np.unique(keys, return_counts=True))]


def _sample_locations(counts: Array) -> Array:
    """Return the location indices of a systematic sample of the observations."""
    total = np.cumsum(counts)
    size = int(min(counts.sum(), _PROBE_COUNT))
    return np.searchsorted(total, (np.arange(size) + 0.5) * (counts.sum() / size))


def sum_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and the sum of the rows of ``values`` for each."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    entries = np.ones(len(keys)), inverse, np.arange(len(keys) + 1)
    return distinct, sparse.csc_array(entries, (len(distinct), len(keys))) @ values
