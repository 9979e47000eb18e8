"""Cut polygons along the triangles of a mesh, and each triangle into k² similar *cells*."""

from typing import NamedTuple

import numpy as np
import shapely

from .._types import Array
from ._outside import locate_with_tolerance
from ._triangulation import Triangulation, get_mesh_arrays


def triangulate_polygons(mesh: Triangulation, shapes: Array) -> tuple[Array, Array]:
    """Return the corners (k, 3, 2) of triangles that tile ``shapes``, and each one's shape index.

    They cover the intersection with the mesh and, if the mesh was generalized, the remainder too.
    """
    arrays = get_mesh_arrays(mesh)
    triangles = shapely.polygons(arrays.corners)
    shapely.prepare(shapes)
    owner, met = shapely.STRtree(triangles).query(shapes, "intersects")
    whole = shapely.contains(shapes[owner], triangles[met])
    cut = shapely.intersection(triangles[met[~whole]], shapes[owner[~whole]])
    cut_owner = owner[~whole]
    if arrays.boundary_tolerance:
        shapely.prepare(covered := mesh.polygon())
        beyond = np.flatnonzero(~shapely.covers(covered, shapes))
        cut = np.append(cut, shapely.difference(shapes[beyond], covered))
        cut_owner = np.append(cut_owner, beyond)
    pieces, source = shapely.get_parts(cut, return_index=True)
    has_area = shapely.area(pieces) > 0
    tilings = shapely.constrained_delaunay_triangles(pieces[has_area])
    small, piece = shapely.get_parts(tilings, return_index=True)
    corners = shapely.get_coordinates(small).reshape(-1, 4, 2)[:, :3]
    owners = np.append(owner[whole], cut_owner[source[has_area][piece]])
    return np.vstack([arrays.corners[met[whole]], corners]), owners


def get_true_outline(mesh: Triangulation) -> shapely.Geometry:
    """Return the domain before generalization."""
    boundary_tolerance = get_mesh_arrays(mesh).boundary_tolerance
    return boundary_tolerance.outline if boundary_tolerance else mesh.polygon()


class Patches(NamedTuple):
    """Small parts of the true domain, which tile it."""

    points: Array  # one inside each
    areas: Array


def subdivide_triangle(cuts: int) -> tuple[Array, Array]:
    """Return the barycentric nodes of a triangle cut into ``cuts``² similar cells, and the node
    indices of each cell, which has the triangle's orientation."""
    i, j = np.nonzero(np.add.outer(*[np.arange(cuts + 1)] * 2) <= cuts)
    number = np.full((cuts + 2, cuts + 2), -1)
    number[i, j] = np.arange(len(i))
    upright = np.column_stack([number[i, j], number[i + 1, j], number[i, j + 1]])
    inverted = np.column_stack([number[i + 1, j + 1], number[i, j + 1], number[i + 1, j]])
    cells = np.vstack([upright, inverted])
    return np.column_stack([i, j, cuts - i - j]) / cuts, cells[cells.min(axis=1) >= 0]


def find_cell_centres(mesh: Triangulation, xy: Array, k: int) -> Array:
    """Return the centroid of each point's cell, or NaN. A point that generalization excluded from
    the mesh belongs to the nearest cell."""
    triangle, b = locate_with_tolerance(mesh, xy)
    part, whole = np.modf(np.maximum(b, 0) * k * (1 - 1e-6))
    is_upside_down = part.sum(axis=1, keepdims=True) > 1
    first_two = (whole + (1 + is_upside_down) / 3) / k
    barycentric = np.column_stack([first_two, 1 - first_two.sum(axis=1)])
    centres = np.einsum("ni,nij->nj", barycentric, get_mesh_arrays(mesh).corners[triangle])
    return np.where(triangle[:, None] < 0, np.nan, centres)


def build_patches(mesh: Triangulation, k: int) -> Patches:
    """Return the cells clipped to the true domain, and patches of the part outside the mesh."""
    arrays = get_mesh_arrays(mesh)
    nodes, cells = subdivide_triangle(k)
    corners = np.einsum("cij,tjx->tcix", nodes[cells], arrays.corners)
    points = corners.mean(axis=2)
    areas = np.repeat(shapely.area(triangles := shapely.polygons(arrays.corners)), k**2) / k**2
    if not arrays.boundary_tolerance:
        return Patches(points.reshape(-1, 2), areas)
    shapely.prepare(shape := get_true_outline(mesh))
    whole = shapely.contains(shape, triangles)
    # Clipping a detailed outline to each triangle first makes the cell intersections fast.
    within = shapely.intersection(triangles[~whole], shape)
    cut = shapely.intersection(shapely.polygons(corners[~whole]), within[:, None]).ravel()
    left_out = shapely.get_parts(shapely.difference(shape, mesh.polygon()))
    pieces = np.append(cut, _split_by_grid(left_out, np.median(areas) ** 0.5))
    pieces = pieces[shapely.area(pieces) > 0]
    inner = shapely.get_coordinates(shapely.point_on_surface(shapely.buffer(pieces, 0)))
    points = np.vstack([points[whole].reshape(-1, 2), inner])
    return Patches(points, np.append(areas[np.repeat(whole, k**2)], shapely.area(pieces)))


def _split_by_grid(shapes: Array, side: float) -> Array:
    """Shapes cut by a square grid. Only the squares within each one's bounds are tried."""
    shapes = shapes[shapely.area(shapes) > 0]
    low, high = np.floor(shapely.bounds(shapes).reshape(-1, 2, 2) / side).transpose(1, 0, 2)
    across, down = (high - low + 1).astype(int).T
    owner = np.repeat(np.arange(len(shapes)), counts := across * down)
    number = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    x, y = side * (low[owner].T + np.divmod(number, down[owner]))
    return shapely.intersection(shapes[owner], shapely.box(x, y, x + side, y + side))
