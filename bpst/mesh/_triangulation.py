"""The public triangulation class. Internal code uses :func:`get_mesh_arrays`."""

from dataclasses import dataclass, field

import numpy as np
lazy import networkx
lazy import shapely

from .._checks import MAX_TRIANGLES, make_read_only, to_coordinate_array, validate_integer
from .._checks.errors import ParameterError
from .._types import Array, Crs, Floats, Integers, Numbers, Shape
from ..coordinates._crs import could_be_degrees, is_geographic, to_wkt, transform
from ..symbolic._splits import split_in_six, split_in_three
from ._arrays import MeshArrays

# Nodes 0 to 2 are a triangle's corners, and 3 to 5 the middles of the sides opposite them. The key
# says which sides are halved. Where only some are, side 0 is the longest.
_CHILDREN = {
    (False, False, False): [(0, 1, 2)],
    (True, False, False): [(0, 1, 3), (0, 3, 2)],
    (True, True, False): [(0, 1, 3), (0, 3, 4), (4, 3, 2)],
    (True, False, True): [(0, 5, 3), (5, 1, 3), (0, 3, 2)],
    (True, True, True): [(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)],
}


@dataclass(frozen=True, eq=False)
class MeshQuality:
    """The result of :meth:`Triangulation.quality`."""

    size: float
    """The longest edge, which the paper writes ``|△|``."""

    delta: float
    """δ of condition C6, the largest ratio of a triangle's longest edge to its inradius.

    It is 3.46 for equilateral triangles; the paper suggests staying below 10.
    """

    min_angle: float
    """The smallest angle, in degrees."""

    max_angle: float
    """The largest angle, in degrees."""

    angles: Array = field(repr=False)
    """The angle at each corner in degrees, shape (N, 3)."""


class Triangulation:
    """Triangles that meet only in whole edges or vertices.

    Holes, several components, either orientation and unused vertices are allowed. Triangles that
    touch only at a vertex are not joined: a spline may be discontinuous there.

    ``vertices`` has shape (V, 2). ``triangles`` has 0-based vertex indices in shape (N, 3), and its
    order is kept. ``crs`` is the coordinate system of the vertices, in any form that pyproj reads.

    Examples
    --------
    >>> mesh = Triangulation([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    >>> mesh.locate([(0.9, 0.1), (0, 1), (2, 2)])
    array([ 0,  1, -1])
    """

    crs: str | None
    """The coordinate system as WKT, if known."""

    notes: tuple[str, ...]
    """What :func:`triangulate` repaired, projected or left out in making this mesh."""

    def __init__(self, vertices: Numbers, triangles: Numbers, *, crs: Crs | None = None) -> None:
        self._arrays, self.crs, self.notes = MeshArrays(vertices, triangles), to_wkt(crs), ()

    @property
    def vertices(self) -> Floats:
        """Coordinates, shape (V, 2)."""
        return make_read_only(self._arrays.vertices)

    @property
    def triangles(self) -> Integers:
        """0-based vertex indices, shape (N, 3)."""
        return make_read_only(self._arrays.triangles)

    @property
    def edges(self) -> Integers:
        """Each edge's two vertices, the lower index first, sorted; shape (E, 2)."""
        return make_read_only(self._arrays.edges)

    @property
    def boundary_edges(self) -> Integers:
        """The two vertices of each edge on the boundary, shape (B, 2). Going from the first to the
        second, the domain is on the left."""
        return self._arrays.boundary_edges()

    @property
    def area(self) -> float:
        """The area covered."""
        return float(self._arrays.areas.sum())

    @property
    def components(self) -> Integers:
        """The index of each triangle's connected component."""
        return make_read_only(self._arrays.components)

    def locate(self, points: Numbers) -> Integers:
        """Return the index of the triangle that contains each of ``points``, or −1 outside.

        The points have shape (n, 2), in the mesh's coordinates. Edges and vertices count as inside.
        """
        return self._arrays.grid.locate(to_coordinate_array(points)).triangle

    def dual_graph(self) -> networkx.Graph:
        """Return the graph whose nodes are the triangles, linked where they share an edge.

        Each link has that edge's two vertices as its attribute ``"edge"``.
        """
        graph = networkx.empty_graph(len(self._arrays.triangles))
        shared = self._arrays.edges[self._arrays.edge_of[self._arrays.interior[:, 0]]].tolist()
        links = zip((self._arrays.interior // 3).tolist(), shared, strict=True)
        graph.add_edges_from((s, t, {"edge": tuple(edge)}) for (s, t), edge in links)
        return graph

    def polygon(self) -> shapely.Geometry:
        """Return the region that the mesh covers: a multipolygon if it has several components."""
        segments = shapely.linestrings(self._arrays.get_boundary_segments())
        faces = shapely.get_parts(shapely.polygonize(segments))
        inside = self.locate(shapely.get_coordinates(shapely.point_on_surface(faces))) >= 0
        return faces[inside][0] if inside.sum() == 1 else shapely.multipolygons(faces[inside])

    def quality(self) -> MeshQuality:
        """Return the longest edge, the angles, and the shape parameter δ of condition C6."""
        lengths, areas = self._arrays.lengths, self._arrays.areas
        cosines = (lengths**2).sum(axis=1, keepdims=True) - 2 * lengths**2  # times 2 ab
        angles = np.degrees(np.arctan2(4 * areas[:, None], cosines))
        delta = (lengths.max(axis=1) * lengths.sum(axis=1) / (2 * areas)).max()
        extremes = float(angles.min()), float(angles.max())
        return MeshQuality(float(lengths.max()), float(delta), *extremes, angles)

    def refine(self, times: int = 1, *, where: Numbers | Shape | None = None) -> Triangulation:
        """Return a new mesh with triangles split into four similar ones, ``times`` times.

        ``where`` is a mask with one value per triangle, or a shapely geometry in the mesh's
        coordinates, which selects the triangles that it intersects. By default all are split.
        Their neighbours are cut in two or three, so that the mesh stays conforming.
        """
        mesh, chosen = self._arrays, _select_triangles(self._arrays, where, self.crs)
        max_growth = (MAX_TRIANGLES - np.count_nonzero(~chosen)) / max(chosen.sum(), 1)
        max_times = int(np.log(max(max_growth, 1)) / np.log(4))
        name = f"To stay within {MAX_TRIANGLES:,} triangles, times"
        times = validate_integer(times, name, 0, max_times, "times")
        for done in range(times):
            if done and _is_mask(where):  # its triangles' children are split again
                chosen = np.asarray(where)[self.locate(mesh.corners.mean(axis=1))]
            elif done:
                chosen = _select_triangles(mesh, where, self.crs)
            mesh = _refine_triangles(mesh, chosen)
        return from_arrays(mesh, self.crs, self.notes)

    def clough_tocher(self) -> Triangulation:
        """Return a new mesh with each triangle split in three, to suit degree 3, smoothness 1."""
        return self._split(*split_in_three(self.vertices, self.triangles))

    def powell_sabin(self) -> Triangulation:
        """Return a new mesh with each triangle split in six at its incentre, to suit degree 2,
        smoothness 1."""
        return self._split(*split_in_six(self.vertices, self.triangles, self._arrays.lengths)[:2])

    def _split(self, vertices: Floats, triangles: Integers) -> Triangulation:
        arrays = MeshArrays(vertices, triangles, self._arrays.boundary_tolerance)
        return from_arrays(arrays, self.crs, self.notes)

    def __repr__(self) -> str:
        counts = f"{len(self.triangles):,} triangles, {len(self.vertices):,} vertices"
        return f"<Triangulation: {counts}>"


def get_mesh_arrays(mesh: Triangulation) -> MeshArrays:
    return mesh._arrays  # noqa: SLF001


def from_arrays(arrays: MeshArrays, crs: str | None, notes: tuple[str, ...]) -> Triangulation:
    """Wrap validated arrays. ``crs`` is already WKT."""
    mesh = Triangulation.__new__(Triangulation)
    mesh._arrays, mesh.crs, mesh.notes = arrays, crs, notes  # noqa: SLF001
    return mesh


def _refine_triangles(mesh: MeshArrays, chosen: Array) -> MeshArrays:
    """Split the triangles of a mask (N,) in four. Children follow the order of their parents, and
    existing vertices keep their indices.

    This is red, green and blue refinement (Carstensen, 2004, Constructive Approximation). Any
    triangle with a halved edge also has its longest edge halved, so that no sliver is made.
    """
    edge_of, longest = mesh.edge_of.reshape(-1, 3), mesh.lengths.argmax(axis=1)
    longest_edge = np.take_along_axis(edge_of, longest[:, None], axis=1).ravel()
    halved = np.zeros(len(mesh.edges), bool)
    halved[edge_of[chosen]] = True
    while (is_pending := halved[edge_of].any(axis=1) & ~halved[longest_edge]).any():
        halved[longest_edge[is_pending]] = True

    midpoint_indices = len(mesh.vertices) + np.cumsum(halved) - 1
    partly = halved[edge_of].any(axis=1) & ~halved[edge_of].all(axis=1)
    turned = (np.arange(3) + (longest * partly)[:, None]) % 3
    corners, sides = (np.take_along_axis(a, turned, axis=1) for a in (mesh.triangles, edge_of))
    nodes, parents, children = np.hstack([corners, midpoint_indices[sides]]), [], []
    for pattern, parts in _CHILDREN.items():
        matching = np.flatnonzero((halved[sides] == pattern).all(axis=1))
        parents.append(np.repeat(matching, len(parts)))
        children.append(nodes[matching][:, np.ravel(parts)].reshape(-1, 3))
    order = np.argsort(np.concatenate(parents), kind="stable")
    vertices = np.vstack([mesh.vertices, mesh.vertices[mesh.edges[halved]].mean(axis=1)])
    return MeshArrays(vertices, np.vstack(children)[order], mesh.boundary_tolerance)


def _is_mask(where: Numbers | Shape | None) -> bool:
    return where is not None and not hasattr(where, "geom_type")


def _select_triangles(mesh: MeshArrays, where: Numbers | Shape | None, crs: str | None) -> Array:
    """Convert ``where`` to a mask (N,). ``crs`` is that of the mesh."""
    count = len(mesh.triangles)
    if where is None:
        return np.ones(count, bool)
    if _is_mask(where):
        if (mask := np.asarray(where)).dtype != bool or mask.shape != (count,):
            message = f"where must be a shapely geometry, or a Boolean mask of length {count:,}."
            raise ParameterError(message, "where")
        return mask
    has_crs = getattr(where, "crs", None) is not None  # as a GeoDataFrame or GeoSeries may
    if crs and has_crs:
        where = where.to_crs(crs)  # type: ignore[union-attr]
    shapes = np.ravel(np.asarray(getattr(where, "geometry", where)))
    if crs and not has_crs and _is_in_degrees(shapely.get_coordinates(shapes), mesh, crs):
        raise ParameterError(
            "where seems to be in longitude and latitude, and the mesh is projected. Pass "
            "geopandas.GeoSeries([where], crs=4326), or a mask.",
            "where",
        )
    _, touched = shapely.STRtree(shapely.polygons(mesh.corners)).query(shapes, "intersects")
    if not len(touched):
        raise ParameterError("where touches no triangle. Use the mesh's coordinates.", "where")
    return np.isin(np.arange(count), touched)


def _is_in_degrees(xy: Array, mesh: MeshArrays, crs: str) -> bool:
    """Whether points, read as degrees, are near the mesh. Read as metres they would intersect a
    mesh that is centred on zero, and the mistake would go undetected."""
    if is_geographic(crs) or not (len(xy) and could_be_degrees(xy)):
        return False
    low, high = np.reshape(mesh.bounds(), (2, 2))
    middle = transform(xy.mean(axis=0, keepdims=True), to_wkt(4326), crs)
    return bool((abs(middle - (low + high) / 2) <= high - low).all())
