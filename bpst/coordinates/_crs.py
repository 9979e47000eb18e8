"""Coordinate reference systems (CRS), through pyproj. A CRS is WKT text, or None if unknown."""

from functools import lru_cache

import numpy as np
lazy import pyproj
lazy import shapely
lazy from pyproj.crs import BoundCRS, ProjectedCRS
lazy from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion

from .._checks import format_list, import_optional
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._types import Array, Crs

_PROJECTION_NAME = "azimuthal equidistant at longitude"  # names the projections that bpst chooses
_AREA_SCALE_TOLERANCE = 0.0025  # UTM stays within this in its zone
_SCALE_STEP = 100  # metres, for finite differences


def _parse(crs: Crs) -> pyproj.CRS:
    pyproj = import_optional("pyproj", "gis")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ParameterError(
            f"{crs!r} is not a known coordinate system. Give a code such as 'EPSG:4326' "
            "(longitude and latitude), a PROJ string or WKT.",
            "crs",
        ) from None


def to_wkt(crs: Crs | None) -> str | None:
    return None if crs is None else str(_parse(crs).to_wkt())


def get_crs_name(crs: str) -> str:
    parsed = _parse(crs)
    if parsed.name != "unknown":
        return str(parsed.name)
    operation = parsed.coordinate_operation
    return str((operation and (operation.to_proj4() or operation.name)) or parsed.type_name)


def is_same_crs(first: str, second: str) -> bool:
    """Compare definitions, ignoring axis order: in bpst, x or longitude is always first."""
    return bool(_parse(first).equals(_parse(second), ignore_axis_order=True))


@lru_cache(maxsize=16)
def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(_parse(crs).is_geographic)


def is_local(crs: str) -> bool:
    """Return whether ``crs`` is an engineering CRS, which is not georeferenced."""
    return bool(_parse(crs).is_engineering)


def wrap_longitudes(xy: Array, crs: str | None, west: float) -> Array:
    """Wrap longitudes into [west, west + 360). PROJ returns −180 to 180, but users' grids and
    outlines may run from 0 to 360, or cross the antimeridian."""
    if not is_geographic(crs):
        return xy
    with np.errstate(invalid="ignore"):
        return xy - np.floor((xy[:, :1] - west) / 360) * [360, 0]


def cut_at_180(lines: shapely.Geometry | None) -> shapely.Geometry | None:
    """Split lines in degrees at the antimeridian (RFC 7946, section 3.1.9)."""
    if lines is None or lines.is_empty or np.ptp(shapely.get_coordinates(lines)[:, 0]) <= 180:
        return lines
    pieces = []
    for line in shapely.get_parts(lines):
        xy = shapely.get_coordinates(line)
        xy[:, 0] = np.unwrap(xy[:, 0], period=360)
        for turns in np.unique(np.round(xy[:, 0] / 360)):
            shifted = shapely.LineString(xy - [360 * turns, 0])
            pieces += list(shapely.get_parts(shapely.clip_by_rect(shifted, -180, -91, 180, 91)))
    return shapely.multilinestrings(pieces)


def could_be_degrees(xy: Array) -> bool:
    """Whether all coordinates are within the range of longitude and latitude, in some order."""
    largest = np.sort(np.abs(xy).max(axis=0))
    return bool(largest[0] <= 90 and largest[1] <= 360)


def choose_projected_crs(lonlat: Array, crs: str, preferred: str | None) -> str:
    """Return ``preferred`` if it is projected, else an azimuthal equidistant CRS at the
    centroid."""
    check_degrees(lonlat, crs, "The domain")
    if preferred is not None and not is_geographic(preferred):
        return preferred
    mean_lon = np.angle(np.exp(1j * np.radians(lonlat[:, 0])).mean(), deg=True)
    lon, lat = round(float(mean_lon), 3), round(float(lonlat[:, 1].mean()), 3)
    name = f"{_PROJECTION_NAME} {lon}, latitude {lat}"
    conversion = AzimuthalEquidistantConversion(lat, lon)
    given = _parse(crs)
    local = ProjectedCRS(conversion, name, geodetic_crs=given.geodetic_crs)
    if given.is_bound:  # keep its datum transformation to WGS 84
        return str(BoundCRS(local, given.target_crs, given.coordinate_operation).to_wkt())
    return str(local.to_wkt())


def get_source_geographic_crs(crs: str | None) -> str | None:
    """Return the geographic CRS for which bpst chose this projection, or None if it did not."""
    if crs is None or _PROJECTION_NAME not in crs:
        return None
    return to_wkt(_parse(crs).geodetic_crs)


def format_location(xy: Array, crs: str | None) -> str:
    """Format a mesh point for a message, in degrees if bpst chose the projection."""
    x, y = transform(np.array([xy], float), crs, get_source_geographic_crs(crs)).ravel()
    return f"({x:.7g}, {y:.7g})"


def check_degrees(xy: Array, crs: str | None, name: str) -> None:
    """Reject coordinates outside the range of a geographic CRS."""
    if crs is None or not is_geographic(crs):
        return
    invalid = np.isfinite(xy).all(axis=1) & (np.abs(xy) > [360, 90]).any(axis=1)
    if not invalid.any():
        return
    cause = (
        "Longitude and latitude look swapped: give longitude first."
        if could_be_degrees(xy[invalid])
        else t"They look like metres, not degrees: correct them, or correct {Option('crs')}."
    )
    raise DataError(
        t"{name} has {invalid.sum():,} impossible position(s) in {get_crs_name(crs)}, such as "
        t"({format_list(xy[invalid][0])}). {cause}",
        "crs",
    )


@lru_cache(maxsize=16)
def _get_transformer(source: str, target: str) -> pyproj.Transformer:
    return import_optional("pyproj", "gis").Transformer.from_crs(source, target, always_xy=True)


def transform(xy: Array, source: str | None, target: str | None) -> Array:
    """Reproject points, x or longitude first. They are unchanged if either CRS is unknown."""
    if source is None or target is None or source == target:
        return xy
    return np.column_stack(_get_transformer(source, target).transform(xy[:, 0], xy[:, 1]))


def get_length_unit(crs: str) -> str:
    return str(_parse(crs).axis_info[0].unit_name)


def compute_area_scale(crs: str | None, xy: Array) -> Array:
    """Return the ratio of ground area to projected area at each of the points (n, 2)."""
    if crs is None or (geod := (parsed := _parse(crs)).get_geod()) is None or not len(xy):
        return np.ones(len(xy))
    geodetic, step = parsed.geodetic_crs, _SCALE_STEP / parsed.axis_info[0].unit_conversion_factor
    assert geodetic is not None
    to_degrees = np.degrees(geodetic.axis_info[0].unit_conversion_factor)
    centre, *neighbours = (
        to_degrees * transform(xy + step * np.array(shift), crs, geodetic.to_wkt()).T
        for shift in ((0, 0), (1, 0), (0, 1))
    )
    (first, _, width), (second, _, height) = (geod.inv(*centre, *other) for other in neighbours)
    return width * height * abs(np.sin(np.radians(first - second))) / _SCALE_STEP**2


def distorts_areas(crs: str | None, vertices: Array) -> bool:
    """Return whether areas among ``vertices`` differ from those on the ground by more than in a
    survey grid, whose planar areas are used as they are."""
    scale = compute_area_scale(crs, vertices[:: 1 + len(vertices) // 200])
    return bool((abs(scale[np.isfinite(scale)] - 1) > _AREA_SCALE_TOLERANCE).any())
