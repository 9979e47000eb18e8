"""Observation operators: how each observation depends on the surface.

An operator is the matrix B from Bernstein coefficients to the surface's part of the linear
predictor. Each of its rows maps a constant surface to that constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._basis import SparseBasis
from ..linalg._widened import ArealBasis
from ..mesh._grid import MeshLocations
from ..spline._kernels import compute_moments, evaluate, infer_degree
from .gram import Gram, RowGram


class SurfaceCovariance(Protocol):
    """The covariance of a surface, as an operator reads it."""

    @property
    def variance_spline(self) -> Array:
        """The pointwise variance, as Bernstein coefficients of twice the degree."""

    def compute_row_variances(self, rows: sparse.csr_array) -> Array:
        """Return the variance of each linear functional (n, N m) of the Bernstein coefficients."""


@dataclass(frozen=True, eq=False)
class PointOperator:
    """The value of the surface at one point for each observation. It is the base of all operators,
    for which the point is a representative location."""

    #: Whether a response measures the surface at its own location, so that the pattern of the
    #: responses shows the sampling design and the resolution of the mesh.
    is_pointwise: ClassVar[bool] = True
    #: Whether an observation may involve several cells.
    spans_cells: ClassVar[bool] = False

    triangle: Array  # (n,): the cell, or −1 outside the mesh
    barycentric: Array  # (n, 2)

    @property
    def locations(self) -> MeshLocations:
        return MeshLocations(self.triangle, self.barycentric)

    def take(self, index: Array | slice) -> Self:
        """Return the operator of a subset of the observations."""
        return replace(self, triangle=self.triangle[index], barycentric=self.barycentric[index])

    def evaluate(self, coefficients: Array) -> Array:
        """Return Bγ, (n,) or (n, k), for Bernstein coefficients (N, m) or (N, m, k)."""
        values = evaluate(np.atleast_3d(coefficients), infer_degree(coefficients), self.locations)
        return values if coefficients.ndim == 3 else values.ravel()

    def multiply_transposed(self, values: Array, degree: int, cell_count: int) -> Array:
        """Return Bᵀ times ``values`` (n, k), as (N, m, k)."""
        return compute_moments(values, degree, self.locations, cell_count)

    def compute_gram(self, weights: Array, degree: int, cell_count: int) -> Gram:
        """Return BᵀWB."""
        column = np.require(
            weights[:, None], requirements=["C", "W"]
        )  # unit weights are a broadcast
        sums = self.multiply_transposed(column, 2 * degree, cell_count)
        return Gram(np.ascontiguousarray(sums.squeeze(axis=-1)), degree)

    def compute_variance(self, covariance: SurfaceCovariance) -> Array:
        """Return the variance of Bγ for each observation."""
        return self.evaluate(covariance.variance_spline)

    def adapt_basis(self, basis: SparseBasis) -> SparseBasis:
        """Return a basis of the same space whose pattern holds BᵀWB."""
        return basis

    def linearize(self, surface: Array, link: str) -> tuple[Self, Array | float]:
        """Return a linear operator and offsets that give η to first order near ``surface``."""
        return self, 0.0

    def pool_response(self, response: Array, weights: Array, offset: Array) -> Array:
        """Return the responses from which the first iterate is made."""
        return response


class EventOperator(PointOperator):
    """Events and the quadrature points of their intensity, each at the centre of its quadrature
    cell. With the Poisson likelihood, that is the device of Berman and Turner (1992)."""

    is_pointwise = False

    def pool_response(self, response: Array, weights: Array, offset: Array) -> Array:
        """Average the intensity over each triangle, since a single event does not estimate it."""
        exposure = np.exp(offset - offset.max())
        events = np.bincount(self.triangle, weights * response)
        total = np.bincount(self.triangle, weights * exposure)
        return exposure * (events / (total + 1e-300))[self.triangle]


@dataclass(frozen=True, eq=False)
class ArealOperator(PointOperator):
    """A weighted mean over quadrature nodes for each observation, such as that over a polygon.
    Under a log link, the mean is that of the exponential of the surface."""

    is_pointwise, spans_cells = False, True

    nodes: MeshLocations  # sorted by observation, and then by cell
    row: Array  # the observation of each node
    node_weights: Array  # the weight of each node; those of an observation sum to one

    @cached_property
    def _averaging_matrix(self) -> sparse.csr_array:
        starts = np.searchsorted(self.row, np.arange(len(self.triangle) + 1))
        shape = len(self.triangle), len(self.row)
        return sparse.csr_array((self.node_weights, np.arange(len(self.row)), starts), shape)

    def _group_nodes(self) -> tuple[Array, Array, Array]:
        """Group by observation and cell. Return each node's group, and each group's row and
        cell."""
        is_first = (np.diff(self.row, prepend=-1) | np.diff(self.nodes.triangle, prepend=-1)) != 0
        return np.cumsum(is_first) - 1, self.row[is_first], self.nodes.triangle[is_first]

    def build_matrix(self, degree: int, cell_count: int) -> sparse.csr_array:
        """Return B, (n, N m)."""
        group, row, cell = self._group_nodes()
        locations = MeshLocations(group, self.nodes.barycentric)
        sums = compute_moments(self.node_weights[:, None], degree, locations, len(row))
        size = sums.shape[1]
        starts = size * np.searchsorted(row, np.arange(len(self.triangle) + 1))
        columns = (size * cell[:, None] + np.arange(size)).ravel()
        shape = len(starts) - 1, size * cell_count
        return sparse.csr_array((sums.ravel(), columns, starts), shape)

    def take(self, index: Array | slice) -> Self:
        subset = self._averaging_matrix[index]
        row = np.repeat(np.arange(subset.shape[0]), np.diff(subset.indptr))
        nodes = self.nodes.take(subset.indices)
        return replace(super().take(index), nodes=nodes, row=row, node_weights=subset.data)

    def evaluate(self, coefficients: Array) -> Array:
        means = self._averaging_matrix @ PointOperator(*self.nodes).evaluate(coefficients)
        means[self.triangle < 0] = np.nan
        return means

    def multiply_transposed(self, values: Array, degree: int, cell_count: int) -> Array:
        at_nodes = np.ascontiguousarray(self._averaging_matrix.T @ values)
        return compute_moments(at_nodes, degree, self.nodes, cell_count)

    def compute_gram(self, weights: Array, degree: int, cell_count: int) -> Gram:
        gram = super().compute_gram(weights, degree, cell_count)
        rows = self.build_matrix(degree, cell_count)
        return RowGram(gram.moments, degree, rows=rows, weights=weights)

    def compute_variance(self, covariance: SurfaceCovariance) -> Array:
        spline = covariance.variance_spline
        rows = self.build_matrix(infer_degree(spline) // 2, len(spline))
        nan_if_inactive = 0 * spline[self.triangle, 0]
        return covariance.compute_row_variances(rows) + nan_if_inactive

    def adapt_basis(self, basis: SparseBasis) -> SparseBasis:
        _, row, cell = self._group_nodes()
        group, shape = basis.arrays.group, (len(self.triangle), len(basis.arrays.starts) - 1)
        spans = sparse.csr_array((np.ones(len(row), bool), (row, cell // group)), shape)
        return ArealBasis(basis.to_explicit(), spans)

    def linearize(self, surface: Array, link: str) -> tuple[Self, Array | float]:
        """To first order, the logarithm of the mean of eᵍ is a constant plus a mean of g in which
        each node counts in proportion to eᵍ. That makes PIRLS the Gauss–Newton method."""
        if link == "identity":
            return self, 0.0
        at_nodes = np.nan_to_num(PointOperator(*self.nodes).evaluate(surface))
        maxima = np.full(len(self.triangle), -np.inf)
        np.maximum.at(maxima, self.row, at_nodes)
        shifted = at_nodes - maxima[self.row]
        totals = self._averaging_matrix @ (factors := np.exp(shifted)) + 1e-300
        tilted = replace(self, node_weights=self.node_weights * factors / totals[self.row])
        return tilted, np.log(totals) - tilted._averaging_matrix @ shifted  # noqa: SLF001
