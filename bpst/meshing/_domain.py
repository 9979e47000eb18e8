"""Read, project and repair a user's domain as one shapely geometry, and cut out its barriers."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
import shapely.affinity

from .._checks import to_float_array, validate_finite, warn
from .._checks.errors import DataError
from .._checks.messages import Message, Option
from .._types import Array, Geometry, Shape
from ..coordinates import _crs
from ._generalize import extract_rings

# Both are relative to the square root of the domain's area.
_SLIT_HALF_WIDTH = 1e-5  # half-width of the cut along a line, far above rounding error
_SNAP_DISTANCE = 1e-3  # an endpoint this close to the boundary or a line is extended through it
Bounds = tuple[float, float, float, float]
_MIN_CRACK_WIDTH = 1e-6  # relative to the domain's size: 1 mm per km, finer than a survey
_MAX_STEP_RATIO = 1 / 200  # to the adjacent sides; a shorter step in a straight line is rounding
_MIN_STEP_COUNT = 3  # rounding produces many steps; one or two may be real


@dataclass(frozen=True)
class Outline:
    """A valid polygon or multipolygon, its CRS, and notes on how it was processed."""

    shape: shapely.Geometry
    crs: str | None = None
    notes: tuple[str, ...] = ()
    #: Geometries in the same CRS. Generalization keeps every island that is near one of them.
    constrained_parts: tuple[shapely.Geometry, ...] = ()

    def planar(self, preferred: str | None = None, barriers: Shape | None = None) -> Outline:
        """Project to its own CRS if planar, else ``preferred``, else a local projection.

        Then cut out ``barriers``, which are in the outline's CRS unless they declare one.
        """
        shape, target, notes = self.shape, self.crs, list(self.notes)
        if self.crs is not None and _crs.is_geographic(self.crs):
            target = _crs.choose_projected_crs(shapely.get_coordinates(shape), self.crs, preferred)
            notes.append(f"Projected to {_crs.get_crs_name(target)}.")
            shape = repair_polygon(reproject_geometry(shape, self.crs, target), notes)
        if barriers is not None:
            items = barriers if isinstance(barriers, list | tuple) else [barriers]
            parts = [read_features(b, "barriers", self.crs, target, shape.bounds) for b in items]
            disjoint_count = sum(not shapely.intersects(shape, part).any() for part in parts)
            shape = cut_barriers(shape, np.concatenate([np.empty(0, object), *parts]), notes)
            if disjoint_count:
                counts = f"{disjoint_count:,} of the {len(parts):,}"
                notes.append(f"{counts} barriers do not touch the domain.")
        return replace(self, shape=shape, crs=target, notes=tuple(notes))


def read_outline(domain: Shape | Outline, holes: Any = (), assumed: str | None = None) -> Outline:
    """Join and repair a domain, and cut out ``holes``. ``assumed`` is its default CRS."""
    if isinstance(domain, Outline):
        return domain
    notes: list[str] = []
    crs = _crs.to_wkt(getattr(domain, "crs", None))
    is_geographic = _crs.is_geographic(crs or assumed)
    shape = close_cracks(_read_polygon(domain, "domain", is_geographic, notes), notes)
    if isinstance(holes, shapely.Geometry) or hasattr(holes, "geometry"):
        holes = [holes]
    for k, hole in enumerate(holes):
        if crs is not None and getattr(hole, "crs", None) is not None:
            hole = hole.to_crs(crs)
        island = _read_polygon(hole, f"hole {k}", is_geographic, notes)
        if is_geographic:
            island = unwrap_longitudes(np.array([shape, island]))[1]
        if not shape.intersects(island) or island.covers(shape):
            message = f"Hole {k} misses the domain or covers it. Check its coordinates."
            raise DataError(message, "holes", "disjoint_geometry")
        shape = shape.difference(island)
    return Outline(shape, crs, tuple(notes))


def _read_polygon(source: Shape, name: str, is_geographic: bool, notes: list[str]) -> Geometry:
    parts = extract_geometries(source, name, notes)
    if parts is None:
        parts = np.array([shapely.Polygon(validate_ring(source, name))])
    if is_geographic:
        parts = unwrap_longitudes(parts)
    is_polygon = shapely.get_dimensions(parts) == 2
    polygons = [repair_polygon(part, notes) for part in parts[is_polygon]]
    if not is_polygon.all():
        polygons.append(repair_polygon(_polygonize_lines(parts[~is_polygon], name), notes))
    shape = polygons[0] if len(polygons) == 1 else _join_polygons(np.array(polygons), name, notes)
    if not shape.area > 0:
        message = f"The {name} has no area: it is empty, or its points are collinear."
        raise DataError(message, get_parameter(name), "empty_domain")
    return shape


def _polygonize_lines(lines: Array, name: str) -> shapely.Geometry:
    """Return the region enclosed by lines, which are merged first. Nested rings are holes."""
    if (shapely.get_dimensions(lines) == 0).any():
        message = f"The {name} contains a Point; give polygons or closed rings."
        raise DataError(message, get_parameter(name), "invalid_geometry")
    closed = shapely.is_closed(lines)
    merged = shapely.line_merge(shapely.multilinestrings(lines[~closed]))
    rings = [*lines[closed], *shapely.get_parts(merged)] if not closed.all() else lines
    for ring in rings:
        if not ring.is_closed or len(ring.coords) < 4:
            x, y = ring.coords[0]
            raise DataError(
                t"The {name} contains a LineString that does not close, from ({x:.7g}, {y:.7g}); "
                t"give polygons or closed rings. A causeway belongs in {Option('barriers')}.",
                get_parameter(name),
                "open_ring",
            )
    return nest([shapely.get_coordinates(ring) for ring in rings])


def _join_polygons(polygons: Array, name: str, notes: list[str]) -> shapely.Geometry:
    """Return the union, and add a note if it dissolves a boundary between features."""
    shape, barriers = shapely.union_all(polygons), Option("barriers")
    if shapely.length(polygons).sum() <= shape.length * (1 + 1e-9):
        return shape
    outer, inner = shapely.STRtree(polygons).query(polygons, "contains_properly")
    if name == "domain" and len(nested := np.unique(inner[outer != inner])):
        location = _crs.format_location(polygons[nested[0]].point_on_surface().coords[0], None)
        raise DataError(
            t"{len(nested):,} polygon(s) of the domain lie within another, such as the one at "
            t"{location}, and could be islands or part of it. Move islands from the domain to "
            t"{barriers}. Otherwise remove them, or dissolve the polygons into one.",
            "domain",
            "nested_features",
        )
    message = (
        t"Joined features of the {name} that overlap or share an edge, so the surface is smooth "
        t"across it. If one is a dam, give it in {barriers}."
    )
    notes.append(Message(message, "joined_features"))
    return shape


def cut_barriers(shape: shapely.Geometry, parts: Array, notes: list[str]) -> shapely.Geometry:
    """Subtract the polygons among ``parts`` from the domain, and cut a slit along each line."""
    dimension, option = shapely.get_dimensions(parts), Option("barriers")
    if (dimension == 0).any():
        message = t"{option} contains points. Give polygons for land, and lines for causeways."
        raise DataError(message, "barriers", "invalid_geometry")
    land, lines = parts[dimension == 2], parts[dimension == 1]
    if not shapely.intersects(shape, parts).any():
        message = t"No geometry in {option} intersects the domain. Check its coordinates and CRS."
        raise DataError(message, "barriers", "disjoint_geometry")
    if len(land):
        # Close the gaps between adjacent parcels of land, which would otherwise become channels.
        remainder = shape.difference(close_cracks(shapely.union_all(land), []))
        if not remainder.area > 1e-9 * shape.area:
            message = t"{option} covers the whole domain. Give the land, not the water."
            raise DataError(message, "barriers", "empty_domain")
        notes.append(f"Cut out {1 - remainder.area / shape.area:.1%} of the domain as land.")
        shape = remainder
    if len(lines):
        size = np.sqrt(shape.area)
        lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))
        slits = [
            _build_slit(line, [shape.boundary, *np.delete(lines, k)], size)
            for k, line in enumerate(lines)
        ]
        shape = shape.difference(shapely.union_all(slits))
        notes.append(f"Cut the domain along {len(lines):,} line(s).")
    return shape


def _build_slit(line: shapely.LineString, others: list[Geometry], size: float) -> Geometry:
    """Return a thin polygon along ``line``. A free end is pointed, since a blunt one needs tiny
    triangles. An end that nearly touches one of ``others`` is extended through it."""
    width = _SLIT_HALF_WIDTH * size
    points = shapely.get_coordinates(shapely.remove_repeated_points(line))
    if line.is_closed:
        return line.buffer(width, join_style="mitre")
    tips, ends = [], []
    for ordered in (points, points[::-1]):
        end, inward = ordered[0], ordered[1] - ordered[0]
        links = shapely.shortest_line(shapely.Point(end), others)
        link = links[shapely.length(links).argmin()]
        if link.length < _SNAP_DISTANCE * size:
            # Extend far enough to cross a boundary that is met obliquely.
            beyond = end - inward / np.hypot(*inward) * (3 * link.length + 30 * width)
            straight = shapely.intersects(shapely.LineString([ordered[1], beyond]), others).any()
            tips.append(link.buffer(2 * width, cap_style="square") if not straight else None)
            ends.append([beyond if straight else end])
        else:
            base = end + inward * 0.4  # both ends may be on one segment
            across = inward[::-1] * [1, -1] / np.hypot(*inward) * width
            tips.append(shapely.Polygon([end, base + across, base + inward / 20, base - across]))
            ends.append([base])
    body = shapely.LineString([*ends[0], *points[1:-1], *ends[1]])
    return shapely.union_all([body.buffer(width, cap_style="flat", join_style="mitre"), *tips])


def get_parameter(name: str) -> str:
    """Return the parameter for a description such as "hole 2" or "barriers argument"."""
    return "holes" if name.startswith("hole") else name.split()[0]


def extract_geometries(source: Any, name: str, notes: list[str]) -> Array | None:
    """Return the 2-D single parts of geometries, a layer or a list; None for any other input."""
    if isinstance(source, str | os.PathLike):
        message = f"The {name} is a file name. Read it with bpst.io.read_boundary first."
        raise DataError(message, get_parameter(name))
    if hasattr(source, "geometry"):
        if missing_count := source.geometry.isna().sum():
            message = f"Dropped {missing_count} feature(s) of the {name} that have no geometry."
            notes.append(warn(message, "missing_geometry"))
        source = list(source.geometry.dropna())
    if isinstance(source, shapely.Geometry):
        source = [source]
    listed = isinstance(source, list | tuple) or getattr(source, "dtype", None) == np.dtype(object)
    if not (listed and all(isinstance(item, shapely.Geometry) for item in source)):
        return None
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(np.array(source, object))))
    validate_finite(shapely.get_coordinates(parts), f"The {name}", None, get_parameter(name))
    return parts[~shapely.is_empty(parts)]


def validate_ring(points: Any, name: str) -> Array:
    xy = to_float_array(points, f"The {name}, if not a shapely polygon or GeoDataFrame,")
    if xy.ndim != 2 or xy.shape[1] not in (2, 3) or len(xy) < 3:
        message = f"The {name} must be a polygon, or a ring of shape (k ≥ 3, 2), not {xy.shape}."
        raise DataError(message, get_parameter(name))
    validate_finite(xy[:, :2], f"The {name}", None, get_parameter(name))
    return xy[:, :2]


def read_features(
    source: Any, name: str, assumed: str | None, target: str | None, near: Bounds
) -> Array:
    """Return valid parts in the CRS ``target``, clipped to the surroundings of ``near``.

    ``assumed`` is their default CRS. Clipping comes first because a global coastline cannot be
    transformed to a local projection.
    """
    if isinstance(source, list | tuple) and any(hasattr(item, "geometry") for item in source):
        return np.concatenate([read_features(s, name, assumed, target, near) for s in source])
    parts = extract_geometries(source, f"{name} argument", [])
    if parts is None:
        raise DataError(
            t"{Option(name)} must be shapely polygons or lines, or a GeoDataFrame of them. For "
            t"bare coordinates, use shapely.Polygon or shapely.LineString.",
            name,
            "invalid_type",
        )
    crs = _crs.to_wkt(getattr(source, "crs", None)) or assumed
    window = shapely.box(*near)
    window = shapely.segmentize(window.buffer(window.length / 20), window.length / 100)
    window = reproject_geometry(window, target, crs)
    windows = [window]
    if _crs.is_geographic(crs):
        (window,) = unwrap_longitudes(np.array([window]))
        windows = [shapely.affinity.translate(window, turn) for turn in (-360, 0, 360)]
        parts = unwrap_longitudes(parts, together=False)
    parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    parts = np.concatenate([shapely.clip_by_rect(parts, *w.bounds) for w in windows])
    parts = shapely.get_parts(shapely.get_parts(parts[~shapely.is_empty(parts)]))
    return shapely.make_valid(reproject_geometry(parts, crs, target), method="structure")


def reproject_geometry(shape: Geometry | Array, source: str | None, target: str | None) -> Any:
    if _crs.is_geographic(source):  # an edge along a parallel is curved once projected
        shape = shapely.segmentize(shape, 0.1)
    return shapely.transform(shape, lambda xy: _crs.transform(xy, source, target))


def unwrap_longitudes(parts: Array, together: bool = True) -> Array:
    """Remove longitude jumps at 180°. If ``together``, move all parts to the side of the first.

    A shape that spans the whole globe, such as Antarctica, is left as it is.
    """
    xy, owner = shapely.get_coordinates(parts, return_index=True)
    if not len(xy) or np.ptp(xy[:, 0]) <= 180:
        return parts
    start = xy[0, 0] if together else xy[np.searchsorted(owner, owner), 0]
    near = xy[:, 0] - 360 * np.round((xy[:, 0] - start) / 360)
    # A region is under a hemisphere wide. Anything wider after this was not cut at 180°.
    low, high = np.full((2, len(parts)), [[np.inf], [-np.inf]])
    group = 0 * owner if together else owner
    np.minimum.at(low, group, near)
    np.maximum.at(high, group, near)
    xy[:, 0] = np.where((high - low)[group] < 180, near, xy[:, 0])
    return shapely.set_coordinates(parts.copy(), xy)


def repair_polygon(shape: shapely.Geometry, notes: list[str]) -> shapely.Geometry:
    if shape.is_valid:
        return shape
    valid = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if valid.area > 0:
        reason = shapely.is_valid_reason(shape).replace("[", " at (").replace("]", ")").lower()
        notes.append(warn(f"Repaired an invalid outline: {reason}.", "repaired_outline"))
    return valid


def nest(rings: list[Array]) -> shapely.Geometry:
    """Rings inside an odd number of others are holes in the smallest of those."""
    faces = shapely.make_valid([shapely.Polygon(ring) for ring in rings], method="structure")
    inner, outer = shapely.STRtree(faces).query(faces, "intersects")
    area = shapely.area(faces)
    inner, outer = np.compress(area[outer] > area[inner], [inner, outer], axis=1)
    shared = shapely.area(shapely.intersection(faces[inner], faces[outer]))
    inner, outer = np.compress(shared > area[inner] / 2, [inner, outer], axis=1)
    depth = np.bincount(inner, minlength=len(rings))
    polygons = []
    for k in np.flatnonzero(depth % 2 == 0):
        holes = inner[(outer == k) & (depth[inner] == depth[k] + 1)]
        polygons.append(shapely.Polygon(rings[k], [rings[h] for h in holes]))
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


def close_cracks(shape: shapely.Geometry, notes: list[str]) -> shapely.Geometry:
    """Close the cracks between parts that were meant to touch, as in a union of rounded cells.

    An open crack would act as a barrier. The result covers ``shape``.
    """
    steps = _find_rounding_steps(shape)
    width = _MIN_CRACK_WIDTH * np.sqrt(shape.area)
    if len(steps) >= _MIN_STEP_COUNT:  # they show the size of the rounding; two cells can be off
        width = max(width, 2.5 * np.percentile(steps, 90))
    elif shapely.minimum_clearance(shape) > width:
        return shape
    # Simplifying by less than the buffer distance removes the steps, and uncovers nothing.
    closed = shapely.simplify(shape.buffer(width / 2, join_style="mitre"), 0.45 * width)
    # Closing a crack removes both its sides; buffering alone changes the length far less.
    if not closed.is_valid or shape.length - closed.length < 100 * width:
        return shape
    message = (
        t"Closed cracks narrower than {width:.2g} in the outline, which look like rounding. If one "
        t"is a real barrier, give it in {Option('barriers')}."
    )
    notes.append(Message(message, "closed_cracks"))
    return closed


def _find_rounding_steps(shape: shapely.Geometry) -> Array:
    """Return the lengths of the tiny sides after which the boundary resumes its direction."""
    found = []
    for ring in extract_rings(shapely.simplify(shape, 0)):
        side = (np.roll(ring, -1, axis=0) - ring) @ [1, 1j]
        before, after = np.roll(side, 1), np.roll(side, -1)
        tiny = abs(side) < _MAX_STEP_RATIO * np.minimum(abs(before), abs(after))
        sidestep = (abs(np.angle(after / before)) < 0.01) & (abs(np.angle(side / before)) > 0.5)
        found.append(abs(side[tiny & sidestep]))
    return np.concatenate(found)
