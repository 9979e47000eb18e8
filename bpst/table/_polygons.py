"""Areal observations, whose location is a polygon such as a census tract."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
lazy import shapely

from .._checks import validate_finite
from .._types import Array
from ..coordinates._crs import check_degrees, to_wkt
from ..mesh._outside import locate_with_tolerance
from ..mesh._triangulation import Triangulation
from ..model.operators import ArealOperator
from ..spline._forms import build_polygon_quadrature
from ._frames import is_geopandas
lazy from ..meshing._domain import reproject_geometry

_SIMPLIFY_TOLERANCE = 0.01  # relative to a polygon's size; its mean changes by far less
_GAUSS_ORDER = 4  # Gauss points in each direction, which are exact for a quintic
_OPERATOR_CACHE: WeakKeyDictionary[Triangulation, tuple[Array, ArealOperator]] = WeakKeyDictionary()


def extract_polygons(locations: Any) -> tuple[Array, str | None] | None:
    """Return the geometries and their declared CRS, or None unless all are polygons."""
    if is_geopandas(locations) and hasattr(locations, "geometry"):
        shapes, crs = locations.geometry.to_numpy(), to_wkt(locations.crs)
    elif isinstance(locations, list | np.ndarray) and len(locations):
        if not hasattr(locations[0], "geom_type"):
            return None
        shapes, crs = np.array(locations, object), None
    else:
        return None
    is_present = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    dimensions = shapely.get_dimensions(shapes[is_present])
    return (shapes, crs) if len(dimensions) and (dimensions == 2).all() else None


def project_polygons(shapes: Array, source: str | None, target: str | None) -> Array:
    """Reproject polygons, and repair the invalid ones."""
    validate_finite(xy := shapely.get_coordinates(shapes), "The polygons")
    check_degrees(xy, source, "The polygons")
    projected = reproject_geometry(shapes, source, target)
    bad = ~shapely.is_valid(projected)
    projected[bad] = shapely.make_valid(projected[bad], method="structure", keep_collapsed=False)
    return projected


def clip_to_domain(shapes: Array, domain: Any) -> Array:
    """Intersect each polygon with ``domain``. The result may be empty."""
    shapely.prepare(domain)
    shapes, crossing = shapes.copy(), ~shapely.covers(domain, shapes)
    # The zero buffer drops the lines along which they only touch.
    shapes[crossing] = shapely.buffer(shapely.intersection(shapes[crossing], domain), 0)
    return shapes


def find_interior_points(shapes: Array) -> Array:
    """Return an interior point (n, 2) of each polygon, unlike a centroid, or NaN if it is empty."""
    xy, has_area = np.full((len(shapes), 2), np.nan), shapely.area(shapes) > 0
    xy[has_area] = shapely.get_coordinates(shapely.point_on_surface(shapes[has_area]))
    return xy


def build_areal_operator(mesh: Triangulation, shapes: Array, points: Array) -> ArealOperator:
    """Return the operator that averages over each polygon. ``points`` has a point inside each.
    The latest result is cached per mesh, since all inference on a fit needs it."""
    if mesh in _OPERATOR_CACHE and _OPERATOR_CACHE[mesh][0] is shapes:
        return _OPERATOR_CACHE[mesh][1]
    sizes = np.sqrt(np.nan_to_num(shapely.area(shapes)))
    simplified = shapely.simplify(shapes, _SIMPLIFY_TOLERANCE * sizes)
    xy, areas, row = build_polygon_quadrature(mesh, simplified, _GAUSS_ORDER)
    # The interior point has negligible weight, unless a sliver has no other quadrature node.
    xy, areas = np.vstack([xy, points]), np.append(areas, np.full(len(points), 1e-100))
    nodes, row = locate_with_tolerance(mesh, xy), np.append(row, np.arange(len(points)))
    kept = np.flatnonzero(nodes.triangle >= 0)
    kept = kept[np.lexsort([nodes.triangle[kept], row[kept]])]
    weights = areas[kept] / np.bincount(row[kept], areas[kept])[row[kept]]
    locations = locate_with_tolerance(mesh, points)
    operator = ArealOperator(*locations, nodes.take(kept), row[kept], weights)
    _OPERATOR_CACHE[mesh] = shapes, operator
    return operator


def compute_log_areas(shapes: Array) -> Array:
    return np.log(shapely.area(shapes) + 1e-300)
