"""``bpst.triangulate``, and the search for the spacing that gives the requested size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from .._checks import MAX_TRIANGLES, validate_finite, validate_integer, validate_positive, warn
from .._checks.errors import ParameterError
from .._checks.messages import Message, Option
from .._runtime import require_memory, show_progress
from .._types import Array, Geometry, Points, Shape
from ..coordinates._crs import transform
from ..coordinates._points import read_points
from ..mesh._arrays import BoundaryTolerance, MeshArrays
from ..mesh._triangulation import Triangulation, from_arrays
from ._delaunay import triangulate_outline
from ._domain import Outline, read_outline
from ._generalize import GeneralizedOutline, generalize_outline

_UNIT_AREA = np.sqrt(3) / 4  # the area of a triangle with unit sides
_TYPICAL_SIDE = 0.8  # relative to max_edge, after refinement
_COUNT_TOLERANCE = 0.07  # relative error in the triangle count at which the search stops
_BYTES_PER_TRIANGLE = 650  # 550 were measured
_MAX_ATTEMPTS = 5  # spacings tried for one outline
_DAMPING = 0.6  # count ∝ spacing^−2 in the interior and spacing^−1 along the boundary
_MIN_HEIGHT = 1 / 500  # a height, in sides, below which one triangle's penalty dominates the others
_MAX_STIFFNESS = 1e8  # relative to a typical triangle's; this leaves half the digits


def triangulate(
    domain: Shape,
    holes: Shape | Sequence[Shape] = (),
    n_triangles: int | None = None,
    max_edge: float | None = None,
    *,
    points: Points | None = None,
    barriers: Shape | None = None,
) -> Triangulation:
    """Cover a domain with well-shaped triangles of about equal size.

    An invalid outline is repaired. One with more detail than the mesh can represent is generalized:
    the boundary moves slightly and the smallest islands, components and inlets are dropped, but
    opposite banks are never joined and channels never cut. ``mesh.notes`` records each change.

    ``domain`` is a shapely polygon or multipolygon, a GeoDataFrame, or a ring of shape (k, 2). A
    GeoDataFrame in longitude and latitude is projected to metres; see ``mesh.crs``. ``holes`` are
    further polygons or rings to cut out. ``barriers`` are polygons of land, which are cut out and
    may extend beyond the domain; and lines, such as a causeway, across which nothing is smoothed.

    Give either ``n_triangles``, the approximate count, or ``max_edge``, the longest edge allowed.
    By default the count is chosen from the shape and ``points``, the observations as an array or
    GeoPandas points in the domain's coordinates. Those inside the domain stay inside the mesh.

    Examples
    --------
    >>> lake = [(0, 0), (4, 0), (4, 3), (0, 3)]
    >>> mesh = triangulate(lake, holes=[[(1, 1), (2, 1), (2, 2), (1, 2)]], max_edge=0.5)
    >>> round(mesh.area, 9), mesh.quality().size <= 0.5
    (11.0, True)
    """
    if isinstance(holes, int | np.integer):
        message = f"The second argument is holes. For a size, write n_triangles={holes}."
        raise ParameterError(message, "holes")
    source = read_outline(domain, holes)
    outline, keep = source.planar(barriers=barriers), np.empty((0, 2))
    if points is not None:
        xy, crs = read_points(points)
        validate_finite(xy, "points")
        xy = transform(xy, crs or source.crs, outline.crs)
        keep = xy[shapely.intersects_xy(outline.shape, xy)]
    return mesh_outline(outline, keep, n_triangles, max_edge)


def get_default_size(
    shape: shapely.Geometry, n_points: int, most: float = np.inf, fineness: float = 1
) -> int:
    """Return a triangle count that suffices for the data and the outline. ``fineness`` multiplies
    the count for the data, for a space with few unknowns per triangle."""
    # The edf grow about as n^⅓. Growing faster than that leaves the smoothing to the penalty.
    for_data = np.clip(5 * n_points**0.6, 50, 10_000) if n_points else 200
    return int(max(fineness * min(for_data, most), get_outline_size(shape)))


def get_outline_size(shape: shapely.Geometry) -> int:
    """Return the triangle count, capped, that puts about two across the domain's typical width."""
    return int(min(1.5 * shape.length**2 / shape.area, 2000))


def mesh_outline(
    outline: Outline,
    keep: Array,
    n_triangles: int | None = None,
    max_edge: float | None = None,
    most: float = np.inf,
    offshore: float = np.inf,
    fineness: float = 1,
) -> Triangulation:
    """Mesh a planar outline so that the interior points ``keep`` stay covered. ``most`` and
    ``fineness`` go to `get_default_size`. The interior spacing is that of a mesh of ``offshore``
    triangles, if that is wider."""
    shape = outline.shape
    if max_edge is not None:
        if n_triangles is not None:
            message = t"Give {Option('n_triangles')} or {Option('max_edge')}, not both."
            raise ParameterError(message, "max_edge")
        max_edge = validate_positive(max_edge, "max_edge")
        typical_side = _TYPICAL_SIDE * max_edge
        target_count = shape.area / _UNIT_AREA / typical_side / typical_side
        if target_count > MAX_TRIANGLES:
            raise ParameterError(
                t"{Option('max_edge', max_edge)} needs about {target_count:.2g} triangles; the "
                t"limit is {MAX_TRIANGLES:,}. It is in the units of the mesh's coordinates.",
                "max_edge",
            )
    elif n_triangles is None:
        target_count = get_default_size(shape, len(keep), most, fineness)
    else:
        target_count = validate_integer(n_triangles, "n_triangles", 1, MAX_TRIANGLES)

    remedy = Message(t"Request fewer, or a larger {Option('max_edge')}.")
    task = f"A mesh of {target_count:,.0f} triangles"
    require_memory(_BYTES_PER_TRIANGLE * target_count, task, remedy)
    if offshore < target_count:
        best = _build_graded_mesh(shape, keep, target_count, offshore)
    else:
        best = _find_best_mesh(shape, keep, target_count, max_edge)
    vertices, triangles, generalized, spacing, *_ = best
    # Constrained islands are restored after the search, so that they do not coarsen the interior.
    has_islands = shapely.get_num_interior_rings(shapely.get_parts(shape)).any()
    if generalized.tolerance and has_islands and outline.constrained_parts:
        boundary_spacing = min(spacing, 2 * np.sqrt(shape.area / _UNIT_AREA / target_count))
        generalized = generalize_outline(shape, boundary_spacing, keep, outline.constrained_parts)
        vertices, triangles = triangulate_outline(generalized.shape, spacing, max_edge)
    notes = outline.notes + _describe_generalization(shape, generalized)
    if n_triangles is not None and len(best.triangles) > 2 * target_count + 10:
        message = (
            t"Made {len(triangles):,} triangles, not {target_count:,}: fewer cannot follow this "
            t"domain's channels and barriers."
        )
        notes += (warn(message, "triangle_count_exceeded"),)
    distance = 2 * generalized.tolerance
    if (slivers := _find_slivers(vertices, triangles, keep)).any():
        triangles = triangles[~slivers]
        distance = max(distance, _MIN_HEIGHT * np.sqrt(shape.area / target_count))
        notes += (f"Left out {slivers.sum():,} sliver(s) of the outline, too thin to fit on.",)
    boundary_tolerance = BoundaryTolerance(shape, distance) if distance else None
    return from_arrays(MeshArrays(vertices, triangles, boundary_tolerance), outline.crs, notes)


class _Attempt(NamedTuple):
    vertices: Array
    triangles: Array
    generalized: GeneralizedOutline
    spacing: float
    count_error: float  # |log(actual count / target count)|
    is_degenerate: bool  # a triangle is lower than _MIN_HEIGHT

    def compute_cost(self) -> float:
        return self.count_error + self.is_degenerate  # which costs a factor of e in the count


def _find_best_mesh(
    shape: shapely.Geometry, keep: Array, target_count: float, max_edge: float | None
) -> _Attempt:
    """Mesh the exact outline if the target count allows, and otherwise a generalized one."""
    attempts = []
    # Each vertex of the outline takes at least one triangle, so it must have clearly fewer.
    if shapely.get_num_coordinates(shape) <= max(0.7 * target_count, 20):
        attempts = _adjust_spacing(shape, keep, target_count, max_edge, exact=True)
        best = min(attempts, key=_Attempt.compute_cost)
        # Allow some excess to keep the exact boundary, and more if no count was requested.
        allowed = (2 if max_edge else 1.3) * target_count + 10
        if not attempts[-1].is_degenerate and len(best.triangles) < allowed:
            return best
    attempts += _adjust_spacing(shape, keep, target_count, max_edge, exact=False)
    return min(attempts, key=_Attempt.compute_cost)


def _build_graded_mesh(
    shape: shapely.Geometry, keep: Array, boundary_count: float, interior_count: float
) -> _Attempt:
    """Mesh the outline with the detail that suits ``boundary_count`` triangles, and the interior
    with the spacing of ``interior_count``."""
    fine, coarse = np.sqrt(shape.area / _UNIT_AREA / np.array([boundary_count, interior_count]))
    if shapely.get_num_coordinates(shape) <= interior_count:
        vertices, triangles = triangulate_outline(shape, coarse)
        heights, _ = _measure_heights(vertices[triangles])
        if heights.min() > fine * _MIN_HEIGHT and len(triangles) < 2 * interior_count:
            return _Attempt(vertices, triangles, GeneralizedOutline(shape), coarse, 0.0, False)
    outline = generalize_outline(shape, fine, keep)
    return _Attempt(*triangulate_outline(outline.shape, coarse), outline, coarse, 0.0, False)


def _adjust_spacing(
    shape: shapely.Geometry, keep: Array, target_count: float, max_edge: float | None, exact: bool
) -> list[_Attempt]:
    """Iterate on the spacing until the triangle count is near the target."""
    size = start = np.sqrt(shape.area / _UNIT_AREA / target_count)
    attempts = []
    for _ in show_progress(range(1 if max_edge else _MAX_ATTEMPTS), "Meshing"):
        # The boundary is never coarsened beyond twice the spacing that the count implies.
        spacing = min(size, 2 * start)
        outline = GeneralizedOutline(shape) if exact else generalize_outline(shape, spacing, keep)
        vertices, triangles = triangulate_outline(outline.shape, size, max_edge)
        ratio = len(triangles) / target_count
        is_degenerate = bool(_measure_heights(vertices[triangles])[0].min() < size * _MIN_HEIGHT)
        error = abs(np.log(ratio))
        attempts.append(_Attempt(vertices, triangles, outline, size, error, is_degenerate))
        # At a very wide spacing the outline sets the count. No spacing removes a tiny triangle.
        is_stalled = (size >= 2 * start or is_degenerate) if exact else size >= 3 * start
        if error < _COUNT_TOLERANCE or is_stalled:
            break
        size = min(size * ratio**_DAMPING, 3 * start)
    return attempts


def _measure_heights(corners: Array) -> tuple[Array, Array]:
    """Return each triangle's minimum height and longest side."""
    sides = np.diff(corners[:, [0, 1, 2, 0]] @ [1, 1j], axis=1)
    longest = np.abs(sides).max(axis=1)
    return np.abs((sides[:, 0].conj() * sides[:, 1]).imag) / longest, longest


def _find_slivers(vertices: Array, triangles: Array, keep: Array) -> Array:
    """Return a mask of the triangles so thin that round-off in their penalty would dominate.

    Generalization preserves topology, so it cannot remove a very thin channel or island. A triangle
    that contains an observation is kept.
    """
    corners = vertices[triangles]
    heights, longest = _measure_heights(corners)
    # A triangle's second-order energy grows as its length over the cube of its height.
    typical = np.average(longest, weights=heights * longest)
    thin = longest * typical**2 > _MAX_STIFFNESS * heights**3
    if thin.any() and len(keep):
        tree = shapely.STRtree(shapely.polygons(corners[thin]))
        thin[np.flatnonzero(thin)[tree.query(shapely.points(keep), "intersects")[1]]] = False
    return thin if not thin.all() else ~thin


def _describe_generalization(shape: Geometry, generalized: GeneralizedOutline) -> tuple[str, ...]:
    if generalized.shape is shape or generalized.shape.equals(shape):
        return ()
    lost = shape.difference(generalized.shape).area / shape.area
    gained = max(0, generalized.shape.area / shape.area - 1 + lost)
    note = (
        f"Generalized the outline to a tolerance of {generalized.tolerance:.3g}: {lost:.1%} of "
        f"the area left out, {gained:.1%} added"
    )
    _, _, island_count, component_count = generalized
    if not island_count + component_count:
        return (note + ".",)
    dropped = f"{island_count} small island(s) and {component_count} small component(s)"
    return (f"{note}, {dropped} dropped. More triangles keep more.",)


def mesh_exactly(shape: shapely.Geometry, count: int) -> Triangulation:
    """A mesh of exactly ``count`` triangles on a simple outline, by trying many spacings."""
    start = np.sqrt(shape.area / _UNIT_AREA / count)
    for size in start * np.geomspace(1.5, 0.8, 200):
        vertices, triangles = triangulate_outline(shape, size)
        if len(triangles) > count:
            break
        mesh = (vertices, triangles)
    vertices, triangles = mesh
    while len(triangles) < count:  # bisecting a boundary edge adds one triangle
        arrays = MeshArrays(vertices, triangles)
        t, k = divmod(arrays.boundary[arrays.lengths.ravel()[arrays.boundary].argmax()], 3)
        apex, a, b = np.roll(triangles[t], -k)
        halves = [(apex, a, len(vertices)), (apex, len(vertices), b)]
        triangles = np.vstack([np.delete(triangles, t, axis=0), halves])
        vertices = np.vstack([vertices, (vertices[a] + vertices[b]) / 2])
    return Triangulation(vertices, triangles)
