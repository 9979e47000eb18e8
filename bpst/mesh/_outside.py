"""Points outside the domain: their distance, and the nearest boundary point."""

import numpy as np
lazy import shapely

from .._checks import format_list
from .._checks.errors import DataError
from .._checks.messages import MessageLike
from .._types import Array
from ._grid import MeshLocations
from ._triangulation import Triangulation, get_mesh_arrays

_BOUNDARY_TOLERANCE = 1e-8  # relative to the domain's size; rounding moves points either way


def find_nearest_boundary_points(
    domain: Triangulation | shapely.Geometry, xy: Array
) -> tuple[Array, Array]:
    """The closest boundary point of a mesh or shapely polygon to each point, and its distance."""
    if isinstance(domain, Triangulation):
        segments = get_mesh_arrays(domain).get_boundary_segments()
    else:
        rings = shapely.get_rings(shapely.get_parts(domain))
        nodes, ring = shapely.get_coordinates(rings, return_index=True)
        segments = np.stack([nodes[:-1], nodes[1:]], axis=1)[ring[:-1] == ring[1:]]
    tree = shapely.STRtree(shapely.linestrings(segments))
    start, end = segments[tree.nearest(shapely.points(xy))].transpose(1, 0, 2)
    along = end - start
    fraction = ((xy - start) * along).sum(axis=1) / np.maximum((along**2).sum(axis=1), 1e-300)
    nearest = start + np.clip(fraction, 0, 1)[:, None] * along
    return nearest, np.hypot(*(nearest - xy).T)


def locate_with_tolerance(mesh: Triangulation, xy: Array) -> MeshLocations:
    """Locate points. One that generalization excluded from the mesh takes the nearest mesh point,
    provided that the segment between the two lies within the true outline."""
    arrays = get_mesh_arrays(mesh)
    found, boundary_tolerance = arrays.grid.locate(xy), arrays.boundary_tolerance
    if boundary_tolerance is not None and len(rows := np.flatnonzero(found.triangle < 0)):
        shape, reach = boundary_tolerance
        shapely.prepare(shape)
        rows = rows[np.isfinite(xy[rows]).all(axis=1)]
        rows = rows[shapely.intersects_xy(shape, xy[rows])]
        nearest, distance = find_nearest_boundary_points(mesh, xy[rows])
        # The ends are trimmed, since either may lie on the outline up to rounding.
        segments = xy[rows, None] + (nearest - xy[rows])[:, None] * [[1e-3], [1 - 1e-3]]
        near = (distance <= reach) & shapely.covers(shape, shapely.linestrings(segments))
        rows = rows[near]
        found.triangle[rows], found.barycentric[rows] = arrays.grid.locate(nearest[near])
    return found


def is_outside_outline(mesh: Triangulation, xy: Array) -> Array:
    """A mask of the points that are outside the true outline of a generalized mesh. The mesh may
    still cover them, as it does an island that was too small to keep."""
    if (boundary_tolerance := get_mesh_arrays(mesh).boundary_tolerance) is None:
        return np.zeros(len(xy), bool)
    shapely.prepare(boundary_tolerance.outline)
    return ~shapely.intersects_xy(boundary_tolerance.outline, xy)


def mask_land(mesh: Triangulation, xy: Array) -> Array:
    """Return ``xy`` with NaN for the points that a generalized mesh covers outside its true
    outline. The mesh's own vertices and boundary are exempt, since they define the spline."""
    arrays = get_mesh_arrays(mesh)
    if arrays.boundary_tolerance is None:
        return xy
    rows = np.flatnonzero(is_outside_outline(mesh, xy))
    if not len(rows := rows[arrays.grid.locate(xy[rows]).triangle >= 0]):
        return xy
    outline, points = arrays.boundary_tolerance.outline, shapely.points(xy[rows])
    tolerance = max(_BOUNDARY_TOLERANCE * outline.area**0.5, 64 * arrays.rounding)
    edges = shapely.multilinestrings(arrays.get_boundary_segments())
    for exempt in (outline, edges, shapely.multipoints(arrays.vertices)):
        shapely.prepare(exempt)
        is_land = ~shapely.dwithin(exempt, points, tolerance)
        rows, points = rows[is_land], points[is_land]
    xy = xy.copy()
    xy[rows] = np.nan
    return xy


def make_outside_error(
    domain: Triangulation | shapely.Geometry,
    xy: Array,
    outside: Array,
    remedy: MessageLike,
    labels: Array | None = None,
    unit: str = "",
) -> DataError:
    """Build the error that lists the points outside the domain and their distances."""
    rows = np.flatnonzero(outside)
    measured = rows[:10_000]
    distance = find_nearest_boundary_points(domain, xy[measured])[1]
    far = f"{distance.min():.3g} to {distance.max():.3g}" if len(rows) > 1 else f"{distance[0]:.3g}"
    far += unit
    if len(measured) < len(rows):
        far += f" (among the first {len(measured):,})"
    return DataError(
        t"{len(rows):,} of {len(xy):,} points lie outside the domain, at a distance of {far}: "
        t"row(s) {format_list(rows if labels is None else labels[rows])}. {remedy}",
        "points",
        "outside_domain",
    )
