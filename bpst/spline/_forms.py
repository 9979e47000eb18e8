"""The blocks of any form on a mesh, and the quadrature and derivative maps that they are made from.

A block is Σ Dₐᵀ Wₐᵦ Dᵦ. Each D takes B-coefficients to those of a derivative, and Wₐᵦ holds the
integrals of a coefficient of the form against products of two Bernstein polynomials. For a
polynomial coefficient those come from the exact templates, and for any other from quadrature.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._checks.errors import ParameterError
from .._types import Array
from ..coordinates._crs import format_location
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from ._penalties import build_degree_elevation
lazy from ..mesh._cutting import triangulate_polygons

type Coefficients = Callable[[Array], Array]
_EXTRA_POINTS = 7  # of the Gauss rule in each direction, which allow a coefficient of degree 13
_MAX_EXACT_DEGREE = 12  # degree of a coefficient; interpolating a higher one would lose digits
_CHUNK_SIZE = 500  # triangles
_ROUND_OFF = 1e-9  # of an eigenvalue, for a matrix with unit diagonal


@cache
def build_triangle_rule(count: int) -> tuple[Array, Array]:
    """Barycentric points, and weights that sum to one. It is a product of Gauss rules on the square
    that collapses to a triangle, and is exact to degree 2 count − 1."""
    (u, across), (v, along) = special.roots_sh_jacobi(count, 2, 2), special.roots_sh_legendre(count)
    columns = np.repeat(1 - u, count), np.outer(u, v).ravel(), np.outer(u, 1 - v).ravel()
    barycentric = np.column_stack(columns)
    weights = np.outer(across, along).ravel()
    return barycentric, weights / weights.sum()


def build_triangle_quadrature(corners: Array, count: int) -> tuple[Array, Array]:
    """Return the points and weights of that rule on triangles (N, 3, 2), ordered by triangle."""
    barycentric, weights = build_triangle_rule(count)
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    return (barycentric @ corners).reshape(-1, 2), np.outer(areas, weights).ravel()


def build_derivative_maps(gradients: Array, degree: int, dx: int, dy: int) -> Array:
    """(N, m, m), from B-coefficients to those of a derivative, written in the same degree.
    ``gradients`` (N, 3, 2) are those of the barycentric coordinates."""
    size = len(_templates.indices(degree))
    maps = np.broadcast_to(np.eye(size) * (dx + dy <= degree), (len(gradients), size, size))
    along_sides = build_degree_elevation(degree - 1, degree).T @ _templates.derivatives(degree)
    for axis in [0] * dx + [1] * dy:
        maps = np.tensordot(gradients[:, :2, axis], along_sides, 1) @ maps
    return maps


def build_block_diagonal(blocks: Array) -> sparse.csr_array:
    steps = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, steps[:-1], steps)).tocsr()


def extract_diagonal_blocks(matrix: sparse.sparray, size: int) -> Array:
    """Invert `build_block_diagonal`. ``matrix`` has no entries outside the blocks."""
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0] // size, size, size))
    np.add.at(blocks, (entries.row // size, entries.row % size, entries.col % size), entries.data)
    return blocks


class Tabulation(NamedTuple):
    """A form's integral is γᵀPγ − 2 bᵀγ plus a constant."""

    blocks: Array  # (N, m, m): P
    load: Array  # (N, m): b
    means: Array  # of M over the domain


def tabulate(
    mesh: Triangulation,
    degree: int,
    derivatives: Sequence[tuple[int, int]],
    coefficients: Coefficients,
    polynomial_degree: int | None,
) -> Tabulation:
    """``coefficients`` maps points (n, 2) to the integrand's matrix M at each, (n, k + 1, k + 1).
    ``polynomial_degree`` is that of its entries, if they are polynomials."""
    arrays = get_mesh_arrays(mesh)
    nodes, to_moments = _build_moment_rule(degree, polynomial_degree)
    count, size, last = len(arrays.areas), len(_templates.indices(degree)), len(derivatives)
    blocks, load, means = np.zeros((count, size, size)), np.zeros((count, size)), 0.0
    for part in (np.s_[k : k + _CHUNK_SIZE] for k in range(0, count, _CHUNK_SIZE)):
        values = _evaluate_finite(coefficients, (nodes @ arrays.corners[part]).reshape(-1, 2))
        values = values.reshape(-1, len(nodes), last + 1, last + 1)
        areas, gradients = arrays.areas[part], arrays.gradients[part]
        moments = np.einsum("t,tqab,qk->abtk", areas, values, to_moments, optimize=True)
        maps = [build_derivative_maps(gradients, degree, *pair) for pair in derivatives]
        means += moments.sum(axis=(2, 3)) / mesh.area
        for a, b in combinations_with_replacement(range(last + 1), 2):
            if a == last or not moments[a, b].any():
                continue
            weighted = moments[a, b] @ _templates.product(degree, degree).T
            weighted = weighted.reshape(-1, size, size)
            if b == last:  # the Bernstein polynomials sum to one
                load[part] -= (maps[a].mT @ weighted).sum(axis=2)
            else:
                half = maps[a].mT @ weighted @ maps[b] / (1 + (a == b))
                blocks[part] += half + half.mT
    return Tabulation(blocks, load, np.asarray(means))


@cache
def _build_moment_rule(degree: int, polynomial_degree: int | None) -> tuple[Array, Array]:
    """Barycentric points, and the matrix that takes a coefficient's values there to the means of
    its products with the Bernstein polynomials of twice the degree."""
    if polynomial_degree is None or polynomial_degree > _MAX_EXACT_DEGREE:
        nodes, weights = build_triangle_rule(degree + _EXTRA_POINTS)
        return nodes, weights[:, None] * _templates.evaluate_basis(2 * degree, nodes)
    order = max(polynomial_degree, 1)
    nodes = _templates.indices(order) / order  # the domain points, which determine a polynomial
    means = _templates.product(order, 2 * degree) @ _templates.means(order + 2 * degree)
    values = _templates.evaluate_basis(order, nodes)
    return nodes, np.linalg.solve(values.T, means.reshape(len(nodes), -1))


def _evaluate_finite(coefficients: Coefficients, xy: Array) -> Array:
    values = coefficients(xy)
    if (undefined := ~np.isfinite(values).all(axis=(1, 2))).any():
        location = format_location(xy[undefined.argmax()], None)
        raise ParameterError(
            f"A coefficient of the form is not finite at {location}, in the coordinates of "
            "the mesh. It must be defined on the whole domain.",
            code="nonfinite_coefficient",
        )
    return values


def is_semidefinite(matrices: Array) -> Array:
    """Whether each symmetric matrix is positive semidefinite, whatever the scale of its rows."""
    sizes = np.sqrt(abs(np.einsum("tii->ti", matrices))) + 1e-100
    scaled = matrices / sizes[:, :, None] / sizes[:, None, :]
    return np.linalg.eigvalsh(scaled).min(axis=1) > -_ROUND_OFF


def build_polygon_quadrature(
    mesh: Triangulation, shapes: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return quadrature points over shapely polygons, their weights, and their shape indices.

    A whole triangle gets ``count`` points in each direction. A detailed boundary is cut into many
    small triangles, which need fewer.
    """
    corners, owner = triangulate_polygons(mesh, shapes)
    arrays, sides = get_mesh_arrays(mesh), corners - np.roll(corners, 1, axis=1)
    parent = arrays.grid.locate(corners.mean(axis=1)).triangle
    longest = np.where(parent < 0, np.median(arrays.lengths), arrays.lengths.max(axis=1)[parent])
    sizes = np.linalg.norm(sides, axis=2).max(axis=1) / longest
    counts = np.clip(np.ceil(count * sizes**0.25 - 1e-9), 2, count).astype(int)
    parts = [(np.empty((0, 2)), np.empty(0), np.empty(0, int))]
    for order in np.unique(counts).tolist():
        points, areas = build_triangle_quadrature(corners[counts == order], order)
        parts.append((points, areas, np.repeat(owner[counts == order], order**2)))
    points, areas, owners = map(np.concatenate, zip(*parts, strict=True))
    return points, areas, owners
