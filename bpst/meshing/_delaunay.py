"""Triangulate an outline from boundary points, a hexagonal lattice and Delaunay refinement.

pythoncdt makes each constrained Delaunay triangulation. Ruppert's refinement is done here, in
rounds, because the library's own also splits a boundary edge that is close to the opposite side of
a barrier, which produces needless triangles along thin barriers.
"""

from typing import Any

import numpy as np
import pythoncdt
import shapely
from scipy.spatial import KDTree

from .._checks.errors import DataError
from .._types import Array
from ._collapse import build_ring_successors
from ._generalize import extract_rings

_MIN_ANGLE = np.radians(23)  # refinement provably terminates up to 20.7°, and in practice to 30°
_MAX_ROUNDS = 60  # each can halve an edge, so this is never reached on a valid outline
_MIN_SIDE = 1 / 2000  # relative to the spacing; a triangle with a shorter side is not refined
_ENCROACHMENT_COSINE = -0.3  # of the angle that an encroached edge subtends at a circumcentre
_MIN_SEPARATION = 0.8  # in circumradii; closer new points would make a bad triangle themselves
_NEIGHBOUR_COUNT = 12  # neighbours that a new point is compared with
_CLEARANCE = 0.62  # between lattice and boundary, in sides; less makes flat triangles there
_SHARP_ANGLE = 1.5 * _MIN_ANGLE  # refinement of a narrower corner would not terminate


def triangulate_outline(
    shape: shapely.Geometry, size: float, max_edge: float | None = None
) -> tuple[Array, Array]:
    """Return vertices and triangles with sides near ``size``, and good angles where possible."""
    vertices, boundary, corner_indices = _build_initial_vertices(shape, size)
    for _ in range(_MAX_ROUNDS):
        triangles = _triangulate_constrained(vertices, boundary, size)
        centres, radii, centroids = _find_bad_triangles(
            vertices, triangles, boundary, corner_indices, size, max_edge
        )
        split, free = _find_encroached_edges(vertices[boundary], centres, radii, centroids)
        new = _thin_centres(centres[free], radii[free])
        if not len(new) + len(split):
            break
        # Add the new points, and replace each split boundary edge by its halves.
        halves = np.column_stack([len(vertices) + np.arange(len(split)), boundary[split, 1]])
        vertices = np.vstack([vertices, vertices[boundary[split]].mean(axis=1), new])
        boundary[split, 1] = halves[:, 0]
        boundary = np.vstack([boundary, halves])
        corner_indices = np.vstack([corner_indices, corner_indices[split]])
    used, triangles = np.unique(triangles, return_inverse=True)
    return vertices[used], triangles.reshape(-1, 3)


def _triangulate_constrained(vertices: Array, boundary: Array, size: float) -> Array:
    cdt: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    try:
        cdt.insert_vertices(np.ascontiguousarray(vertices))
        cdt.insert_edges(boundary.astype(np.uintc))
    except RuntimeError as error:
        raise DataError(
            "Parts of the outline touch to within rounding, and cannot be meshed. Separate or join "
            f"them, for example with shapely's buffer({size / 1000:.2g}).",
            "domain",
        ) from error
    cdt.erase_outer_triangles_and_holes()
    return cdt.triangles_array()["vertices"].astype(np.int64)


def _find_bad_triangles(
    vertices: Array,
    triangles: Array,
    boundary: Array,
    corner_indices: Array,
    size: float,
    max_edge: float | None,
) -> tuple[Array, Array, Array]:
    """Return the circumcentre, circumradius and centroid of each triangle to be refined."""
    z = (vertices @ [1, 1j])[triangles]
    u, v = z[:, 1] - z[:, 0], z[:, 2] - z[:, 0]
    offset = (abs(u) ** 2 * v - abs(v) ** 2 * u) / (2j * (u.conj() * v).imag)
    sides = np.abs(np.column_stack([v - u, v, u]))
    # By the law of sines, the smallest angle is asin(shortest side / 2 × circumradius).
    shortest = sides.min(axis=1)
    bad = (shortest < 2 * abs(offset) * np.sin(_MIN_ANGLE)) & (shortest > size * _MIN_SIDE)
    # Refinement cannot improve a triangle whose shortest side spans a sharp corner of the outline.
    corners = np.full((len(vertices), 2, 2), -1)
    corners[boundary[:, 0], 0], corners[boundary[:, 1], 1] = corner_indices, corner_indices
    ends = np.take_along_axis(triangles[bad], (sides[bad].argmin(axis=1)[:, None] + [1, 2]) % 3, 1)
    arriving, leaving = corners[ends][..., 1, None], corners[ends[:, ::-1]][:, :, None, :, 0]
    bad[bad] = ~((arriving == leaving) & (arriving >= 0)).any(axis=(1, 2, 3))
    if max_edge is not None:
        bad |= sides.max(axis=1) > max_edge
    centres, centroids = z[bad, 0] + offset[bad], z[bad].mean(axis=1)
    centres, centroids = (points.view(float).reshape(-1, 2) for points in (centres, centroids))
    return centres, abs(offset[bad]), centroids


def _find_encroached_edges(
    segments: Array, centres: Array, radii: Array, centroids: Array
) -> tuple[Array, Array]:
    """Return the encroached boundary edges, and a mask of the centres that encroach on none."""
    if not len(centres):
        return np.empty(0, int), np.empty(0, bool)
    tree = shapely.STRtree(shapely.linestrings(segments))
    start, end = (segments @ [1, 1j]).T
    c, m = centres @ [1, 1j], centroids @ [1, 1j]

    # If the segment from centroid to circumcentre crosses the boundary, split the first edge.
    k, s = tree.query(shapely.linestrings(np.stack([centroids, centres], axis=1)), "intersects")
    along = end[s] - start[s]
    fraction = ((start[s] - m[k]) / along).imag / ((c - m)[k] / along).imag
    order = np.lexsort((fraction, k))
    hidden, first = np.unique(k[order], return_index=True)
    free = np.ones(len(c), bool)
    free[hidden], blocking = False, s[order][first]

    # A visible centre encroaches on an edge that subtends a wide angle on the interior side.
    rows = np.flatnonzero(free)
    k, s = tree.query(shapely.points(centres[rows]), "dwithin", radii[rows])
    angle = (end[s] - c[rows[k]]) * (start[s] - c[rows[k]]).conj()
    is_interior = ((m[rows[k]] - start[s]) / (end[s] - start[s])).imag > 0
    close = is_interior & (angle.imag >= 0) & (angle.real < _ENCROACHMENT_COSINE * abs(angle))
    free[rows[k[close]]] = False
    return np.union1d(blocking, s[close]), free


def _thin_centres(centres: Array, radii: Array) -> Array:
    """Among centres that are too close together, keep the one with the largest radius."""
    if len(centres) < 2:
        return centres
    rank = np.argsort(np.argsort(-radii.astype(np.float32), kind="stable"))
    distance, near = KDTree(centres).query(centres, min(len(centres), _NEIGHBOUR_COUNT))
    is_close = distance < _MIN_SEPARATION * np.minimum(radii[:, None], radii[near])
    return centres[~(is_close & (rank[near] < rank[:, None])).any(axis=1)]


def _build_initial_vertices(shape: shapely.Geometry, size: float) -> tuple[Array, Array, Array]:
    """Return the initial vertices, the boundary edges, and for each edge the indices of the sharp
    corners (or −1) at the start and end of its side of the outline."""
    rings = extract_rings(shape)
    start, ends = np.vstack(rings), np.cumsum([len(ring) for ring in rings])
    end = start[build_ring_successors(ends)]

    # Cut each side of the outline into equal pieces, rounding up from 0.3 so that none is long.
    segment_counts = np.maximum(1, np.floor(np.hypot(*(end - start).T) / size + 0.7)).astype(int)
    side = np.repeat(np.arange(len(start)), segment_counts)
    step = np.arange(len(side)) - (np.cumsum(segment_counts) - segment_counts)[side]
    boundary = start[side] + (end - start)[side] * (step / segment_counts[side])[:, None]
    following = build_ring_successors(np.cumsum(segment_counts)[ends - 1])

    inner = _build_hexagonal_lattice(rings, start, end, size)
    boundary_tree = KDTree(np.vstack([boundary, (boundary + boundary[following]) / 2]))
    inner = inner[np.isinf(boundary_tree.query(inner, distance_upper_bound=_CLEARANCE * size)[0])]

    # Rings may touch, and then share a vertex.
    _, first, same = np.unique(boundary, axis=0, return_index=True, return_inverse=True)
    edges = np.column_stack([same, same[following]])
    return np.vstack([boundary[first], inner]), edges, _find_sharp_corners(end - start, ends)[side]


def _find_sharp_corners(sides: Array, ends: Array) -> Array:
    """For each side of the outline, the sharp corner at its start and at its end, or −1."""
    after, direction = build_ring_successors(ends), sides @ [1, 1j]
    turn = np.angle(direction[after] / direction)
    at_end = np.where(turn > np.pi - _SHARP_ANGLE, after, -1)
    return np.column_stack([at_end[np.argsort(after)], at_end])


def _build_hexagonal_lattice(rings: list[Array], start: Array, end: Array, size: float) -> Array:
    """Return a lattice inside the rings, aligned with the longest side so as to be equivariant."""
    lengths = np.hypot(*(end - start).T)
    longest = np.argmax(lengths >= lengths.max() * (1 - 1e-6))  # the first, whatever the rounding
    x, y = (end - start)[longest] / lengths[longest] * size
    steps = np.array([[x, y], [x / 2 - y * 0.75**0.5, y / 2 + x * 0.75**0.5]])  # 60° apart
    origin = start[longest]
    lattice_rings = [(ring - origin) @ np.linalg.inv(steps) for ring in rings]
    return origin + _find_integer_points(lattice_rings) @ steps


def _find_integer_points(rings: list[Array]) -> Array:
    """Return the integer points inside ``rings``, by scanline fill."""
    start, end = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])

    def expand_ranges(low: Array, high: Array) -> tuple[Array, Array]:
        counts = (np.ceil(high) - np.ceil(low)).astype(int)
        owner = np.repeat(np.arange(len(low)), counts)
        return owner, np.arange(len(owner)) + (np.ceil(high) - np.cumsum(counts))[owner]

    edge, y = expand_ranges(np.minimum(start, end)[:, 1], np.maximum(start, end)[:, 1])
    along = (end - start)[edge]
    x = start[edge, 0] + (y - start[edge, 1]) / along[:, 1] * along[:, 0]
    order = np.lexsort((x, y))
    span, columns = expand_ranges(x[order[::2]], x[order[1::2]])
    return np.column_stack([columns, y[order[::2]][span]])
