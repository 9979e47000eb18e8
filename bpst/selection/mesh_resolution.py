"""Indicators of where the mesh, rather than the penalty, limits a fit.

A triangle is *saturated* if the leverages of its observations approach its number of parameters.
Detail that the mesh cannot represent stays in the residuals, which are then correlated within
subcells of the triangle.

Refinement helps only where the observations cover a triangle. Along a track or at a station,
correlated residuals may be due to correlated errors.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._checks.messages import Message
from .._types import Array
from ..coordinates._crs import format_location
from ..mesh._triangulation import get_mesh_arrays
from ..model.observations import Observations
from ..solver.pirls import PirlsResult
from ..solver.scale import estimate_scale
from ..solver.working_data import LinearizationPoint, compute_working_rows

SATURATION_THRESHOLD = 0.4
"""Below this saturation the penalty suppresses the finest modes, so refinement has no effect."""

_MIN_COVERAGE = 0.75  # of a triangle's subcells, which a few tracks across it do not reach
_ROWS_PER_CELL = 4
_MIN_SUBDIVISIONS, _MAX_SUBDIVISIONS = 4, 16  # per edge; 4 is finer than a quintic resolves
_FALSE_DISCOVERY_RATE = 0.001
_MAX_SCORE = 3.0  # in standard errors
_NEGLIGIBLE_RESIDUAL = 0.002  # relative to the standard deviation of the response


class Subcells:
    """A division of each triangle into k² similar cells, with k set by its observation count."""

    def __init__(self, counts: Array) -> None:
        cuts = np.sqrt(counts / _ROWS_PER_CELL).astype(int)
        self.subdivisions = np.clip(cuts, _MIN_SUBDIVISIONS, _MAX_SUBDIVISIONS)
        self.offsets = np.cumsum(self.subdivisions**2) - self.subdivisions**2
        self.count = int(self.subdivisions @ self.subdivisions)

    def locate(self, observations: Observations) -> Array:
        """Return each observation's cell. Upright and inverted cells each take half a k × k
        table."""
        k = self.subdivisions[observations.operator.triangle]
        scaled = np.maximum(observations.operator.barycentric, 0) * (k * (1 - 1e-6))[:, None]
        (part_i, part_j), (i, j) = np.modf(scaled.T)
        upright = (i * k + j).astype(int).clip(max=k**2 - 1)
        local_index = np.where(part_i + part_j > 1, k**2 - 1 - upright, upright)
        return self.offsets[observations.operator.triangle] + local_index

    def sum_by_triangle(self, values: Array) -> Array:
        return np.add.reduceat(values, self.offsets, dtype=float)

    def find_covered(self, rows_in_cells: Array) -> Array:
        return self.sum_by_triangle(rows_in_cells > 0) >= _MIN_COVERAGE * self.subdivisions**2


class _CellSums(NamedTuple):
    """Sums over each subcell. A *score* is a residual times its weight."""

    row_counts: Array
    scores: Array
    squares: Array
    fourth_powers: Array
    weights: Array
    square_weights: Array


class MeshResolution:
    """The lazily computed indicators of one fit, each with a value per triangle."""

    def __init__(self, fit: PirlsResult) -> None:
        self._fit, self._cells = fit, Subcells(fit.problem.sums.counts)

    @cached_property
    def _scale(self) -> float:
        return estimate_scale(self._fit).value

    @cached_property
    def _sums(self) -> _CellSums:
        data, point = self._fit.data, self._fit.get_linearization(expected=True)
        return data.table.sum_chunks(_sum_cells, point, data.active, self._cells)

    @property
    def saturation(self) -> Array:
        """The sum of a triangle's leverages over its share of the parameters."""
        variance = np.nan_to_num(self._fit.posterior.variance_spline)
        leverages = np.vecdot(variance, self._fit.problem.sums.gram.moments)
        return leverages * len(leverages) / self._fit.model.space.dimension

    @property
    def _has_residuals(self) -> Array:
        total, problem = self._cells.sum_by_triangle, self._fit.problem
        mean_square = total(self._sums.squares) / (total(self._sums.square_weights) + 1e-300)
        return mean_square > _NEGLIGIBLE_RESIDUAL**2 * problem.total_squares / problem.weight

    @cached_property
    def _statistics(self) -> tuple[Array, Array]:
        """The standardized residual correlation, which is about a standardized χ² with these
        degrees of freedom. Its variance is the larger of the empirical one, which allows for
        outliers, and the model's, which allows for runs of zeros among rare counts."""
        sums, total = self._sums, self._cells.sum_by_triangle
        expected = self._scale**2 * total(sums.weights**2 - sums.square_weights)
        variance = (
            2 * np.maximum(abs(total(sums.squares**2 - sums.fourth_powers)), expected) + 1e-300
        )
        df = total(sums.row_counts > 1)
        return total(sums.scores**2 - sums.squares) / np.sqrt(variance) * (df > 0), df

    def find_unresolved_cells(self) -> Array:
        """Return the mask of the covered cells with a significant residual correlation, at a
        controlled false discovery rate (Benjamini and Hochberg, 1995, Journal of the Royal
        Statistical Society B)."""
        if not self._fit.data.design.is_pointwise:
            return np.zeros(len(self._fit.data.active), bool)
        statistic, df = self._statistics
        df = np.maximum(df, 1)
        probability = special.chdtrc(df, np.maximum(df + statistic * np.sqrt(2 * df), 0))
        ranked = np.sort(probability)
        limits = _FALSE_DISCOVERY_RATE * np.arange(1, len(ranked) + 1) / len(ranked)
        is_significant = probability <= ranked[ranked <= limits].max(initial=-1)
        is_significant &= self._cells.find_covered(self._sums.row_counts)
        return is_significant & self._has_residuals

    def find_outlier_clusters(self) -> Array:
        """Return the mask of the cells in which several observations of one subcell lie far out on
        the same side. They are too few for the test of correlation."""
        if not self._fit.data.design.is_pointwise:
            return np.zeros(len(self._fit.data.active), bool)
        # Where counts are rare, two together are many standard deviations, but no surprise.
        sums, min_variance = self._sums, float(self._fit.model.family.has_known_scale)
        variances = np.maximum(self._scale * sums.weights, min_variance)
        cross_products = sums.scores**2 - sums.squares
        threshold = (2 * np.log(self._cells.count) + _MAX_SCORE**2) * variances
        is_cluster = cross_products > np.maximum(threshold, sums.squares / 2)
        return (self._cells.sum_by_triangle(is_cluster) > 0) & self._has_residuals

    def has_widespread_detail(self) -> bool:
        """Test all cells together, which has power where each holds few observations. No single
        cell can decide it."""
        data = self._fit.data
        if not data.design.is_pointwise or data.sampling_design.layout != "area":
            return False
        statistic, df = self._statistics
        scores = statistic.clip(-_MAX_SCORE, _MAX_SCORE)[(df > 0) & self._has_residuals]
        return bool(scores.sum() > _MAX_SCORE * np.sqrt(len(scores)))


def _sum_cells(
    observations: Observations, point: LinearizationPoint, active: Array, cells: Subcells
) -> _CellSums:
    working = compute_working_rows(observations, point)
    weights, cell = working.get_active_weights(active), cells.locate(observations)
    scores = weights * (working.y - point.compute_predictor(observations))
    squares = scores**2
    parts = weights > 0, scores, squares, squares**2, weights, weights**2
    return _CellSums(*(np.bincount(cell, part, cells.count) for part in parts))


def check_mesh_resolution(fit: PirlsResult) -> list[str]:
    """Return a warning that locates any covered triangles in which both indicators are raised."""
    resolution = MeshResolution(fit)
    if (limited := resolution.find_unresolved_cells()).any():
        limited &= resolution.saturation > SATURATION_THRESHOLD  # it needs an inversion
    if not limited.any():
        return []
    mesh = fit.model.space.split
    corners = get_mesh_arrays(mesh).corners[limited].reshape(-1, 2)
    low, high = (format_location(xy, mesh.crs) for xy in (corners.min(axis=0), corners.max(axis=0)))
    text = (
        f"The mesh is too coarse in {limited.sum():,} triangle(s), from {low} to {high}. The data "
        "show detail that it cannot resolve, so the surface and its intervals may be wrong there "
        "and nearby. Use mesh.refine(where=...) or more triangles. If the domain is a polygon and "
        "no size is given, the mesh is refined automatically, up to a limit."
    )
    return [Message(text, "coarse_mesh")]
