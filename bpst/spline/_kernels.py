"""The two passes over points: evaluating piecewise polynomials, and its adjoint.

Products of Bernstein polynomials are Bernstein polynomials of twice the degree, so the same two
passes also give BᵀB and the quadratic forms behind leverages and standard errors.
"""

import numpy as np

from .._runtime import THREAD_COUNT, kernel, run_parallel
from .._types import Array
from ..mesh._grid import MeshLocations
from ..mesh._outside import locate_with_tolerance
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic._templates import multinomials

_MAX_CACHED_TRIANGLES = 2000  # triangles whose sums stay in the cache in any order


def evaluate(coefficients: Array, degree: int, locations: MeshLocations) -> Array:
    """Values (n, k) of k splines with B-coefficients (N, m, k); NaN outside."""
    # With few points, copy only the triangles that are used.
    if len(locations.triangle) < len(coefficients):
        used, index = np.unique(locations.triangle, return_inverse=True)
        coefficients = coefficients[used]
        locations = locations._replace(triangle=np.where(locations.triangle < 0, -1, index))
    scaled = np.multiply(coefficients.mT, multinomials(degree), order="C")
    values = np.empty((len(locations.triangle), scaled.shape[1]))
    args = *locations, scaled, _make_degree_tuple(degree), values
    run_parallel(_evaluate, len(values), 40_000, "Evaluating", *args)
    return values


def infer_degree(coefficients: Array) -> int:
    """The degree d of B-coefficients (N, m, ...), from m = (d + 1)(d + 2)/2."""
    return round((2 * coefficients.shape[1] + 0.25) ** 0.5 - 1.5)


def evaluate_at(coefficients: Array, degree: int, mesh: Triangulation, xy: Array) -> Array:
    """Locate and evaluate in chunks, which stay in the cache and need no long arrays."""
    if len(xy) < len(coefficients):
        return evaluate(coefficients, degree, locate_with_tolerance(mesh, xy))
    scaled = np.multiply(coefficients.mT, multinomials(degree), order="C")
    arrays, values = get_mesh_arrays(mesh), np.empty((len(xy), scaled.shape[1]))

    def evaluate_chunk(lo: int, hi: int) -> None:
        locations = arrays.grid.locate(xy[lo:hi])
        _evaluate(0, hi - lo, *locations, scaled, _make_degree_tuple(degree), values[lo:hi])

    run_parallel(evaluate_chunk, len(xy), 40_000, "Evaluating")
    if arrays.boundary_tolerance and len(rows := np.flatnonzero(np.isnan(values[:, 0]))):
        values[rows] = evaluate(coefficients, degree, locate_with_tolerance(mesh, xy[rows]))
    return values


def compute_moments(
    values: Array, degree: int, locations: MeshLocations, n_triangles: int
) -> Array:
    """Bᵀ values, shape (N, m, k). Each thread owns some triangles, so the sums are reproducible."""
    sums = np.zeros((n_triangles, values.shape[1], len(multinomials(degree))))
    grain = n_triangles if len(values) < 20_000 else -(-n_triangles // THREAD_COUNT)
    run_parallel(_accumulate, n_triangles, grain, "Summing", *locations, values, degree, sums)
    sums *= multinomials(degree)
    return sums.mT


def _make_degree_tuple(degree: int) -> tuple[int, ...]:
    """A tuple's length is part of its type, so Numba compiles loops over it for this degree."""
    return (0,) * (degree + 1)


@kernel
def _evaluate(
    lo: int, hi: int, triangle: Array, barycentric: Array, scaled: Array, rows: tuple, values: Array
) -> None:
    for column in range(values.shape[1]):
        for i in range(np.uint64(lo), np.uint64(hi)):
            if triangle[i] < 0:
                values[i, column] = np.nan
                continue
            t, b1, b2 = np.uint64(triangle[i]), barycentric[i, 0], barycentric[i, 1]
            total, b3 = 0.0, 1 - b1 - b2
            for rest in range(len(rows)):  # Horner's rule in b1, and within it in b2
                row, power = 0.0, 1.0
                for k in range(len(rows)):
                    if k <= rest:
                        row = row * b2 + scaled[t, column, rest * (rest + 1) // 2 + k] * power
                        power *= b3
                total = total * b1 + row
            values[i, column] = total


@kernel
def _sort_by_triangle(lo: int, hi: int, triangle: Array) -> Array:
    """The rows in triangles lo:hi, by a stable counting sort. Each triangle's sums are then fetched
    from memory once."""
    starts = np.zeros(hi - lo + 1, np.int64)
    stride = np.int64(hi - lo >= _MAX_CACHED_TRIANGLES)  # with fewer, all rows go in one bin
    for t in triangle:
        if lo <= t < hi:
            starts[(t - lo) * stride + 1] += 1
    for t in range(hi - lo):
        starts[t + 1] += starts[t]
    order = np.empty(starts[-1], np.int64)
    for i, t in enumerate(triangle):
        if lo <= t < hi:
            order[starts[(t - lo) * stride]] = i
            starts[(t - lo) * stride] += 1
    return order


@kernel
def _accumulate(
    lo: int, hi: int, triangle: Array, barycentric: Array, values: Array, degree: int, sums: Array
) -> None:
    monomials, powers = np.empty(sums.shape[2]), np.empty((3, degree + 1))
    powers[0, 0] = powers[1, 0] = powers[2, 0] = 1.0
    for i in _sort_by_triangle(lo, hi, triangle):
        t, b1, b2 = triangle[i], barycentric[i, 0], barycentric[i, 1]
        p1 = p2 = p3 = 1.0
        for k in range(1, degree + 1):
            p1, p2, p3 = p1 * b1, p2 * b2, p3 * (1 - b1 - b2)
            powers[0, k], powers[1, k], powers[2, k] = p1, p2, p3
        index = np.uint64(0)
        for rest in range(degree + 1):
            p1 = powers[0, degree - rest]
            for k in range(rest + 1):
                monomials[index] = p1 * powers[1, np.uint64(rest - k)] * powers[2, np.uint64(k)]
                index += np.uint64(1)
        for column in range(values.shape[1]):
            value = values[i, column]
            for k in range(len(monomials)):
                sums[t, column, k] += value * monomials[k]
