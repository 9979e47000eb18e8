"""Conversion of arrays, frames, shapely points and GeoPandas objects to coordinates."""

from typing import cast

import numpy as np
lazy import geopandas
lazy import shapely

from .._checks import to_coordinate_array
from .._checks.errors import DataError
from .._types import Array, Points
from ._crs import check_degrees, to_wkt, transform


def read_points(points: Points) -> tuple[Array, str | None]:
    """Return coordinates (n, 2), and the CRS that ``points`` declares."""
    package = type(points).__module__.split(".")[0]
    if any(kind.__module__.startswith("geopandas") for kind in type(points).__mro__):
        layer = cast("geopandas.GeoSeries", points)  # or a GeoDataFrame or GeometryArray
        return _extract_coordinates(np.asarray(getattr(layer, "geometry", layer))), to_wkt(
            layer.crs
        )
    if package == "shapely" and hasattr(points, "geom_type"):  # its .coords are plain pairs
        return _extract_coordinates(np.array(getattr(points, "geoms", [points]))), None
    if isinstance(points, list | np.ndarray) and len(points) and hasattr(points[0], "geom_type"):
        return _extract_coordinates(np.array(points)), None
    return to_coordinate_array(points), None


def read_points_in_crs(target: str | None, points: Points, assumed: str | None) -> Array:
    """Return coordinates in the CRS ``target``. Points that declare none are in ``assumed``."""
    xy, crs = read_points(points)
    check_degrees(xy, crs or assumed, "points")
    return transform(xy, crs or assumed, target)


def _extract_coordinates(geometries: Array) -> Array:
    present = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    if (shapely.get_type_id(geometries[present]) != shapely.GeometryType.POINT).any():
        raise DataError(
            "Locations must be points. For lines, such as contours, take their vertices, as "
            "fit_formula and read_table do. Polygons can be fitted if all rows are polygons, and "
            "such a fit predicts for them. With any other, use total(region=...).",
            "points",
        )
    xy = np.full((len(geometries), 2), np.nan)
    xy[present] = shapely.get_coordinates(geometries[present])
    return xy
