"""Projection of data and domain to one CRS, and handling of points outside the domain."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
lazy import shapely

from .._checks import capture_warnings, format_list, warn
from .._checks.errors import DataError
from .._checks.messages import Message, Option
from .._types import Array, Shape
from ..coordinates import _crs
from ..mesh._arrays import MeshArrays
from ..mesh._grid import MeshLocations
from ..mesh._outside import find_nearest_boundary_points, make_outside_error
from ..mesh._triangulation import Triangulation, from_arrays, get_mesh_arrays
from ._cells import validate_missing_codes
from ._frames import get_geographic_axis
from ._sample import ObservationData
lazy from ..meshing._domain import Outline, read_outline, unwrap_longitudes

NO_DOMAIN = "No domain was given, so the convex hull of the points is used, with a margin."
_MAX_POSITION_ERROR = 0.02  # relative to the points' extent, for a point taken on the boundary
type Region = Triangulation | Outline

_MIN_COVERAGE = 0.9  # the fraction of the points that a correction must bring inside
_SAMPLE_SIZE = 2000
_FOOT = 0.3048
_UNITS = {  # the factor that corrects the points: their unit, and the domain's
    1000: ("kilometres", "metres"),
    0.001: ("metres", "kilometres"),
    _FOOT: ("feet", "metres"),
    1 / _FOOT: ("metres", "feet"),
}


class ProjectedObservations(NamedTuple):
    """Data and domain in one coordinate system."""

    data: ObservationData  # the rows inside the domain, in its units
    region: Region
    inside: Array | None = None  # which of the given rows those are
    domain_crs: str | None = None  # the system that the domain came in
    # The rows' own coordinates, if snapping or projecting moved any.
    original_points: Array | None = None
    locations: MeshLocations | None = None  # in a mesh that was given, if all the rows lay in it


def project_observations(
    data: ObservationData,
    domain: Shape | Region | None,
    outside: str,
    snap: float,
    notes: list[str],
    barriers: Shape | None = None,
) -> ProjectedObservations:
    """Project the rows to the domain's CRS, and snap, drop or reject those outside it. Each action
    is appended to ``notes``."""
    region, given_crs = project_domain(domain, barriers, data, notes)
    data = _resolve_crs(data, given_crs, notes)
    given, xy = data.points, _crs.transform(data.points, data.crs, region.crs)
    locations = None
    if isinstance(region, Triangulation):
        locations = get_mesh_arrays(region).grid.locate(xy)
    inside = is_covered(region, xy) if locations is None else locations.triangle >= 0
    if not inside.all():
        if cause := _diagnose_mismatch(data, region, inside):
            raise DataError(cause, "points", "coordinate_mismatch")
        # The domain without its barriers shows which points lie on those.
        uncut = None if barriers is None else project_domain(domain, None, data, [])[0]
        xy, inside = _snap_points(data, xy, inside, region, uncut, outside, snap, notes)
        locations = None
    data = replace(data, points=xy)
    if not inside.all():
        labels = format_list(data.take(~inside).index)  # type: ignore[arg-type]
        notes.append(f"Dropped {(~inside).sum():,} point(s) outside the domain: row(s) {labels}.")
        data = data.take(inside)
    original_points = None if xy is given else given[inside]
    return ProjectedObservations(data, region, inside, given_crs, original_points, locations)


def _snap_points(
    data: ObservationData,
    xy: Array,
    inside: Array,
    region: Region,
    uncut: Region | None,
    outside: str,
    snap: float,
    notes: list[str],
) -> tuple[Array, Array]:
    """Move points within ``snap`` to the boundary. Reject the rest, unless they may be dropped."""
    shape = region if isinstance(region, Triangulation) else region.shape
    rows = np.flatnonzero(~inside & np.isfinite(xy).all(axis=1))
    nearest, distance = find_nearest_boundary_points(shape, xy[rows])
    rounding = 16 * np.finfo(float).eps * np.abs(nearest).max(axis=1)
    close = distance <= snap + rounding
    moved = close & (distance > rounding)

    # Nearly all points are outside, by more than a positioning error.
    tolerance = _MAX_POSITION_ERROR * np.ptp(xy[rows], axis=0).max() if len(rows) else 0
    is_misplaced = len(rows) > 0.9 * len(xy) and np.median(distance) > tolerance
    drop, barriers = Option("outside", "drop"), Option("barriers")
    barrier_hint = t"If the domain is the land and the points are on water, give it as {barriers}."
    if is_misplaced and moved.mean() > 0.5:
        raise DataError(
            t"Snapping would move {moved.sum():,} of {len(xy):,} points to the boundary, typically "
            t"by {np.median(distance[moved]):.3g}. {barrier_hint} Otherwise check the coordinates.",
            "snap",
        )
    xy, inside = xy.copy(), inside.copy()
    xy[rows[close]], inside[rows[close]] = nearest[close], True
    if moved.any():
        largest = distance[close].max()
        notes.append(f"Snapped {moved.sum():,} point(s) to the boundary, by at most {largest:.3g}.")
    if not inside.all() and (outside == "error" or not inside.any()):
        remedy = t"Correct them, move near ones inside ({Option('snap')}), or drop them ({drop})."
        if is_misplaced:
            remedy = t"{_format_extents(data, region)} {barrier_hint} Or check the coordinates"
            remedy += t", or keep the few inside ({drop})." if inside.any() else t"."
        elif inside.mean() < 0.1:
            remedy = t"{barrier_hint} {remedy}"
        if uncut is not None and (count := is_covered(uncut, xy[~inside]).sum()):
            remedy = (
                t"{count:,} of them lie on a barrier, which is cut out of the domain. Move each to "
                t"its own side, or drop them ({drop})."
            )
        first = _crs.format_location(data.points[inside.argmin()], None)
        unit = " m" * (_crs.get_source_geographic_crs(region.crs) is not None)
        summary = str(make_outside_error(shape, xy, ~inside, "", data.index, unit)).rstrip()
        raise DataError(t"{summary} The first is at {first}. {remedy}", "points", "outside_domain")
    if is_misplaced:
        note = t"Only {inside.sum():,} of {len(xy):,} points are in the domain. {barrier_hint}"
        notes.append(Message(note))
    return xy, inside


def validate_coordinate_covariates(
    projected: ProjectedObservations, free: Array, always: bool
) -> None:
    """Reject a ``free`` (unpenalized) covariate that is linear in the original coordinates.

    After snapping or projection it is only nearly linear, so its coefficient would be identified by
    the moved points or the Earth's curvature. If no point moved, the solver rejects it, except
    under a penalty that shrinks planes; pass ``always`` for that case.
    """
    data, used = projected.data, projected.data.weights > 0
    if (projected.original_points is None and not always) or not (len(free) and data.in_memory):
        return
    if used.sum() <= len(free) + 3:
        return
    points = data.points if projected.original_points is None else projected.original_points
    columns = np.hstack([points, data.columns[:, free]])[used]
    columns -= columns.mean(axis=0)
    # Each covariate's residual norm given the previous ones, with and without the coordinates.
    both, alone = (np.abs(np.diagonal(np.linalg.qr(c, "r"))) for c in (columns, columns[:, 2:]))
    tolerance = 1e-6 * np.linalg.norm(columns[:, 2:], axis=0)
    for j in np.flatnonzero((both[2:] <= tolerance) & (alone > tolerance))[:1]:
        message = f"Covariate {data.names[free[j]]} is linear in the coordinates"
        raise DataError(f"{message}, so the surface absorbs it. Remove it.", "covariates")


def project_domain(
    domain: Shape | Region | None, barriers: Shape | None, data: ObservationData, notes: list[str]
) -> tuple[Region, str | None]:
    """Return the domain, projected if it has a CRS, and its original CRS."""
    if isinstance(domain, Triangulation):
        crs = domain.crs or data.crs
        if crs is None or not _crs.is_geographic(crs):
            return (domain if crs == domain.crs else _reproject_mesh(domain, crs, crs)), crs
        target = _crs.choose_projected_crs(get_mesh_arrays(domain).vertices, crs, data.crs)
        notes.append(f"Projected to {_crs.get_crs_name(target)}.")
        return _reproject_mesh(domain, crs, target), crs

    if domain is None:
        for name, values in zip(data.axes, data.points.T, strict=True):
            validate_missing_codes(values, name, "points", data.index)
        hull = shapely.linestrings(np.vstack([data.points, data.points[:1]]))
        if _crs.is_geographic(data.crs):
            (hull,) = unwrap_longitudes(np.array([hull]))
        hull = shapely.convex_hull(hull)
        if not hull.area > 1e-12 * hull.length**2:
            raise DataError("Too few or collinear points: they enclose no area.", "points")
        if barriers is None:  # then nothing stops the surface from crossing land
            warn(NO_DOMAIN, "convex_hull_domain")
        margin = hull.area / hull.length / 20
        outline = Outline(hull.buffer(margin, join_style="mitre"), None, (NO_DOMAIN,))
    else:
        outline = read_outline(domain, assumed=data.crs)
    outline = replace(outline, crs=outline.crs or data.crs)
    shapely.prepare((planar := outline.planar(data.crs, barriers)).shape)
    return planar, outline.crs


def _reproject_mesh(mesh: Triangulation, source: str | None, target: str | None) -> Triangulation:
    vertices = _crs.transform(get_mesh_arrays(mesh).vertices, source, target)
    return from_arrays(MeshArrays(vertices, mesh.triangles), target, mesh.notes)


def _is_named_lonlat(data: ObservationData) -> bool:
    """Return whether the coordinates have the names and the range of longitude and latitude."""
    axes = tuple(map(get_geographic_axis, data.axes))
    if axes == ("latitude", "longitude") and _crs.could_be_degrees(data.points):
        raise DataError(f"Longitude and latitude are swapped: give {data.axes[1]} first.", "coords")
    return axes == ("longitude", "latitude") and _crs.could_be_degrees(data.points)


def _describe_assumed_crs(data: ObservationData) -> Message:
    note = t"Took {format_list(data.axes)} as WGS 84 degrees. Give {Option('crs')} to override."
    return Message(note, "assumed_crs")


def infer_geographic_crs(
    data: ObservationData, domain: Shape | Region | None, notes: list[str]
) -> ObservationData:
    """Assign WGS 84 to columns named longitude and latitude, if no input declares a CRS."""
    if data.crs or getattr(domain, "crs", None) or not _is_named_lonlat(data):
        return data
    if domain is not None:
        with capture_warnings():  # project_domain repeats them
            region = domain if isinstance(domain, Triangulation) else read_outline(domain)
        if not _crs.could_be_degrees(get_bounds(region)):
            return data  # the mismatch is diagnosed later
    if find_spec("pyproj") is None:
        raise ImportError(
            f"Projecting {format_list(data.axes)} needs pyproj, which comes with bpst's 'gis' "
            "extra. To treat them as planar coordinates, rename them x and y."
        )
    notes.append(_describe_assumed_crs(data))
    _crs.check_degrees(data.points, crs := _crs.to_wkt("EPSG:4326"), "The data")
    return replace(data, crs=crs)


def _resolve_crs(data: ObservationData, given: str | None, notes: list[str]) -> ObservationData:
    """Give data without a CRS that of the domain, or WGS 84 if named longitude and latitude."""
    is_lonlat = bool(data.crs or given) and _is_named_lonlat(data)
    if data.crs is not None:
        return data
    if is_lonlat and (source := _crs.get_source_geographic_crs(given)):
        given = source  # the mesh of an earlier fit to degrees
    elif is_lonlat and not _crs.is_geographic(given):
        notes.append(warn(_describe_assumed_crs(data)))
        given = _crs.to_wkt("EPSG:4326")
    _crs.check_degrees(data.points, given, "The data")
    return replace(data, crs=given)


def is_covered(domain: Region, xy: Array) -> Array:
    if isinstance(domain, Triangulation):
        return domain.locate(xy) >= 0
    return shapely.intersects_xy(domain.shape, xy)


def get_bounds(domain: Region) -> Array:
    if isinstance(domain, Triangulation):
        return np.reshape(get_mesh_arrays(domain).bounds(), (2, 2))
    return np.reshape(domain.shape.bounds, (2, 2))


def _diagnose_mismatch(data: ObservationData, domain: Region, inside: Array) -> str | None:
    """Return a message that names the coordinate error, or None if no correction works."""
    points = data.points[:: 1 + len(inside) // _SAMPLE_SIZE]
    for cause, corrected in _iterate_corrections(points, data.crs, domain, inside.mean()):
        projected = _crs.transform(corrected, data.crs, domain.crs)
        if is_covered(domain, projected).mean() > _MIN_COVERAGE:
            return cause
    degrees = _crs.could_be_degrees(data.points)
    differ = data.crs == domain.crs and degrees != _crs.could_be_degrees(get_bounds(domain))
    if inside.any() or not differ:
        return None
    first, second = ("degrees", "metres") if degrees else ("metres", "degrees")
    return Message(
        t"The points look like {first} and the domain like {second}. Give {Option('crs')} for the "
        t"points ('EPSG:4326' for longitude and latitude), and a domain that declares its CRS."
    )


def _iterate_corrections(
    points: Array, crs: str | None, domain: Region, coverage: float
) -> Iterator[tuple[str, Array]]:
    """Yield a message for each possible error, with the corrected points."""
    (west, _), _ = corners = get_bounds(domain)
    # Near Greenwich only some rows would be off by 360.
    is_unlabelled = crs is None and _crs.could_be_degrees(np.vstack([points, corners]))
    if is_unlabelled and coverage < _MIN_COVERAGE:
        message: str = Message(
            t"The points miss the domain by 360, as if one has longitudes from 0 to 360 and the "
            t"other from -180 to 180. Give {Option('crs', 'EPSG:4326')} to wrap them."
        )
        yield message, _crs.wrap_longitudes(points, "EPSG:4326", west)
    if coverage > 1 - _MIN_COVERAGE:
        return
    message = "The points fit the domain only with x and y swapped. Give x, or longitude, first."
    yield message, points[:, ::-1]
    # Near the origin, points may fit at another scale by chance, so there they must also fill it.
    size = np.ptp(corners, axis=0).max()
    is_far = abs(corners.mean(axis=0)).max() > 2 * size
    for factor, (unit, domain_unit) in () if _crs.is_geographic(crs) else _UNITS.items():
        if is_far or np.ptp(points * factor, axis=0).max() > size / 2:
            message = (
                f"The points miss the domain, but fit it if they are in {unit} and it is in "
                f"{domain_unit}. Multiply their coordinates by {factor:.6g}."
            )
            yield message, points * factor


def _format_extents(data: ObservationData, domain: Region) -> str:
    """Describe the bounding boxes of the points and the domain, in the points' CRS."""
    ends = _crs.transform(get_bounds(domain), domain.crs, data.crs)
    spans = [
        "from ({:.7g}, {:.7g}) to ({:.7g}, {:.7g})".format(*xy.min(axis=0), *xy.max(axis=0))
        for xy in (data.points, ends)
    ]
    return "The points run {}, and the domain {}.".format(*spans)
