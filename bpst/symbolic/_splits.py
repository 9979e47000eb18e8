"""Standard meshes; the Clough–Tocher and Powell–Sabin splits (Lai and Schumaker, chapter 6).

On those splits C¹ cubics and C¹ quadratics have local bases and full accuracy. The array functions
use only arithmetic, so they serve floats and SymPy values alike.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import sympy
from sympy import Rational

from .._checks import validate_integer
from .._checks.errors import ParameterError
from .._types import Array
from ._bform import Point, barycentric
from ._field import to_exact
from ._mesh import ExactMesh, Triangles, read_vertices

Mesh = tuple[list[tuple[sympy.Expr, ...]], list[tuple[int, ...]]]
_MAX_CELLS = 100  # along a side


def split_in_three(vertices: Array, triangles: Array) -> tuple[Array, Array]:
    """Join each centroid to its triangle's corners."""
    nodes = np.column_stack([triangles, len(vertices) + np.arange(len(triangles))])
    thirds = nodes[:, [3, 0, 1, 3, 1, 2, 3, 2, 0]].reshape(-1, 3)
    return np.vstack([vertices, vertices[triangles].sum(axis=1) / 3]), thirds


def split_in_six(vertices: Array, triangles: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Join an inner point of each triangle to its corners and to its neighbours' inner points.

    ``weights`` (N, 3) place those points. Also returns how far along each edge it is cut.
    """
    inner = (weights[..., None] * vertices[triangles]).sum(axis=1) / weights.sum(axis=1)[:, None]
    sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, first, edge_of = np.unique(sides, axis=0, return_index=True, return_inverse=True)
    last = np.zeros_like(first)
    np.maximum.at(last, edge_of, np.arange(len(sides)))

    def cross(u: Array, v: Array) -> Array:
        return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]

    start, along = vertices[edges[:, 0]], vertices[edges[:, 1]] - vertices[edges[:, 0]]
    fraction, shared = (0 * start[:, 0] + 1) / 2, first != last  # boundary edges are bisected
    one, two = inner[first[shared] // 3], inner[last[shared] // 3]
    fraction[shared] = cross(one - start[shared], two - one) / cross(along[shared], two - one)
    centres = len(vertices) + np.arange(len(triangles))
    nodes = np.column_stack([triangles, centres[-1] + 1 + edge_of.reshape(-1, 3), centres])
    sixths = nodes[:, [6, 0, 3, 6, 3, 1, 6, 1, 4, 6, 4, 2, 6, 2, 5, 6, 5, 0]].reshape(-1, 3)
    return np.vstack([vertices, inner, start + fraction[:, None] * along]), sixths, fraction


def _to_arrays(vertices: Sequence[Point], triangles: Triangles) -> tuple[Array, Array]:
    mesh = ExactMesh(vertices, triangles)
    mesh.validate_somewhere()
    return np.array(mesh.vertices, object), np.array(mesh.triangles)


def _to_lists(vertices: Array, triangles: Array) -> Mesh:
    points = [tuple(sympy.radsimp(sympy.cancel(c)) for c in vertex) for vertex in vertices]
    return points, list(map(tuple, triangles.tolist()))


def _compute_weights(points: Array, corners: Array, at: Sequence[Point] | Point) -> Array:
    """The barycentric coordinates of the chosen point of each triangle."""
    each = list(at) if hasattr(at[0], "__len__") else [at] * len(corners)
    if len(each) != len(corners) or any(len(p) not in (2, 3) for p in each):  # type: ignore[arg-type]
        message = "at takes a point (x, y) or three barycentric weights, or one for each triangle."
        raise ParameterError(message, "at")
    found = []
    for triangle, point in zip(points[corners].tolist(), cast(list[Point], each), strict=True):
        weights = barycentric(triangle, point) if len(point) == 2 else list(map(to_exact, point))
        found.append([sympy.cancel(w / sum(weights)) for w in weights])
        if any(w.is_positive is False for w in found[-1]):
            raise ParameterError(f"{tuple(point)} is not inside triangle {len(found) - 1}.", "at")
    return np.array(found, object)


def clough_tocher(
    vertices: Sequence[Point], triangles: Triangles, at: Sequence[Point] | Point | None = None
) -> Mesh:
    """Split each triangle in three, and return the vertices, with the new ones last, and triangles.

    ``vertices`` and ``triangles`` are as for :class:`ExactSpace`. ``at`` is the split point, as
    (x, y) or as three barycentric weights; or one of those for each triangle. By default it is the
    centroid.

    Examples
    --------
    >>> clough_tocher([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    ([(0, 0), (1, 0), (0, 1), (1/3, 1/3)], [(3, 0, 1), (3, 1, 2), (3, 2, 0)])
    """
    points, corners = _to_arrays(vertices, triangles)
    nodes, thirds = split_in_three(points, corners)
    if at is not None:
        weights = _compute_weights(points, corners, at)
        nodes[len(points) :] = (weights[..., None] * points[corners]).sum(axis=1)
    return _to_lists(nodes, thirds)


def powell_sabin_12(vertices: Sequence[Point], triangles: Triangles) -> Mesh:
    """Split each triangle in twelve, by its medians and the lines between its edges' midpoints.

    ``vertices``, ``triangles`` and the result are as for :func:`clough_tocher`. The new vertices
    are the midpoints of the edges, and then four inner points per triangle, its centroid first.
    """
    points, corners = _to_arrays(vertices, triangles)
    edges = list(ExactMesh(vertices, triangles).sides)
    midpoint = {frozenset(edge): len(points) + k for k, edge in enumerate(edges)}
    nodes, parts = [*points, *(points[list(edge)].sum(axis=0) / 2 for edge in edges)], []
    for triangle in corners.tolist():
        centre = len(nodes)
        nodes.append(points[triangle].sum(axis=0) / 3)
        for k, v in enumerate(triangle):
            before, after = (midpoint[frozenset((v, triangle[k - j]))] for j in (1, 2))
            nodes.append((nodes[before] + nodes[after]) / 2)
            ring = (v, after, centre, before)
            parts += [(len(nodes) - 1, ring[j - 1], ring[j]) for j in range(4)]
    return _to_lists(np.array(nodes), np.array(parts))


def powell_sabin(
    vertices: Sequence[Point], triangles: Triangles, at: Sequence[Point] | Point | None = None
) -> Mesh:
    """Split each triangle in six.

    ``vertices``, ``triangles``, the inner points ``at`` and the result are as for
    :func:`clough_tocher`. The lines between the inner points must cross the shared edges. By
    default they are the centroids if those do, and otherwise rational points near the incentres.
    The new vertices are the inner points, and then a point on each edge.
    """
    points, corners = _to_arrays(vertices, triangles)
    weights, digits = _compute_weights(points, corners, (1, 1, 1) if at is None else at), 1
    while True:
        *mesh, fraction = split_in_six(points, corners, weights)
        if not any(s.is_number and not 0 < s < 1 for s in map(sympy.cancel, fraction)):
            return _to_lists(*mesh)
        if at is not None:
            message = "A line between two of these points misses their shared edge. Move them."
            raise ParameterError(message, "at")
        if any(c.free_symbols for c in points.flat):
            raise ParameterError("Centroids do not give a split here, and incentres need numbers.")
        opposite = points[corners[:, [1, 2, 0]]] - points[corners[:, [2, 0, 1]]]
        digits *= 2
        lengths = [sympy.sqrt(square).evalf(digits) for square in (opposite**2).sum(axis=2).flat]
        weights = np.array([Rational(str(length)) for length in lengths], object).reshape(-1, 3)


def _build_grid(columns: int, rows: int | None) -> Mesh:
    """The unit square's vertices, row by row; and each cell's corners, anticlockwise."""
    m = validate_integer(columns, "columns", 1, _MAX_CELLS)
    n = m if rows is None else validate_integer(rows, "rows", 1, _MAX_CELLS)
    vertices = [(Rational(i, m), Rational(j, n)) for j in range(n + 1) for i in range(m + 1)]
    lows = (j * (m + 1) + i for j in range(n) for i in range(m))
    return vertices, [(v, v + 1, v + m + 2, v + m + 1) for v in lows]


def type1_mesh(columns: int, rows: int | None = None) -> Mesh:
    """Return the vertices and triangles of a grid on the unit square, cut by rising diagonals.

    It has ``columns`` cells along x and ``rows`` along y, by default the same number.
    """
    vertices, cells = _build_grid(columns, rows)
    return vertices, [half for a, b, c, d in cells for half in ((a, b, c), (a, c, d))]


def type2_mesh(columns: int, rows: int | None = None) -> Mesh:
    """Return the vertices and triangles of a grid on the unit square, cut by both diagonals.

    ``columns`` and ``rows`` are as for :func:`type1_mesh`. The cell centres are the last vertices.
    """
    vertices, cells = _build_grid(columns, rows)
    centres = [tuple((vertices[a][k] + vertices[c][k]) / 2 for k in (0, 1)) for a, _, c, _ in cells]
    quarters = [(len(vertices) + t, c[k - 1], c[k]) for t, c in enumerate(cells) for k in range(4)]
    return vertices + centres, list(quarters)


def morgan_scott(inner: Sequence[Point] | None = None) -> Mesh:
    """Return the vertices and triangles of Morgan and Scott's mesh on (0, 0), (1, 0), (0, 1).

    ``inner`` has the three inner vertices, of which vertex 3 + k lies opposite vertex k. By default
    they are the symmetric (2/5, 2/5), (1/5, 2/5) and (2/5, 1/5).
    """
    one, two = Rational(1, 5), Rational(2, 5)
    inner = [(two, two), (one, two), (two, one)] if inner is None else inner
    if len(inner) != 3:
        raise ParameterError(f"inner must be three vertices, not {len(inner)}.", "inner")
    triangles = [(3, 4, 5), (0, 1, 5), (1, 2, 3), (2, 0, 4), (0, 5, 4), (1, 3, 5), (2, 4, 3)]
    return list(read_vertices([(0, 0), (1, 0), (0, 1), *inner])), list(triangles)
