"""The reader for areal observations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
lazy import shapely

from .._checks import capture_warnings, format_list
from .._checks.errors import DataError
from .._checks.messages import Option
from .._types import Array, Crs
from ..coordinates._crs import to_wkt, transform
from ..families import Gaussian
from ..mesh._triangulation import Triangulation
from ..model.operators import ArealOperator
from ..model.spec import ModelSpec
from ..table._placement import project_domain
from ..table._polygons import (
    clip_to_domain,
    compute_log_areas,
    extract_polygons,
    find_interior_points,
    project_polygons,
)
from ..table._sample import ObservationData, read_observation_data
lazy from ..mesh._cutting import get_true_outline
lazy from ..meshing._domain import Outline

_MIN_INSIDE_FRACTION = 0.95  # of a polygon's area; two digitizations of a boundary differ by less


def read_polygons(
    spec: ModelSpec, locations: Any, crs: Crs | None, notes: list[str]
) -> tuple[ModelSpec, Any, Array | None]:
    """Clip polygons to the domain, which defaults to their union.

    Return the specification, an interior point of each polygon in the input's coordinates, and the
    clipped polygons in the mesh's coordinates. Point locations are returned unchanged, with None.
    """
    if (found := extract_polygons(locations)) is None:
        return spec, locations, None
    (shapes, declared), labels = found, getattr(locations, "index", None)
    labels, data_crs = labels if isinstance(labels, pd.Index) else None, declared or to_wkt(crs)
    valid = project_polygons(shapes, None, None)
    if spec.domain.region is None and spec.domain.space is None:
        union = shapely.union_all(valid)
        spec = replace(spec, domain=replace(spec.domain, region=Outline(union, data_crs)))
        notes.append("No domain was given, so it is the union of the polygons.")
    interior = find_interior_points(valid)
    known = interior[~np.isnan(interior).any(axis=1)]
    anchors = read_observation_data(known, np.zeros(len(known)), None, None, data_crs)
    with capture_warnings():  # projecting the points repeats them
        domain = spec.domain.region if spec.model is None else spec.model.space.mesh
        region, domain_crs = project_domain(domain, spec.domain.barriers, anchors, [])
    data_crs = data_crs or (spec.model.crs if spec.model else domain_crs)
    area = get_true_outline(region) if isinstance(region, Triangulation) else region.shape
    unclipped = project_polygons(shapes, data_crs, region.crs)
    parts = clip_to_domain(unclipped, area)
    inside = shapely.area(parts) / (shapely.area(unclipped) + 1e-300)
    if (cut := (inside > 0) & (inside < _MIN_INSIDE_FRACTION)).any():
        notes.append(
            f"{cut.sum():,} polygon(s) reach beyond the domain, by up to "
            f"{1 - inside[cut].min():.0%} of their area. Each one's value is taken to belong "
            "wholly to its part inside."
        )
    covered = parts
    if isinstance(region, Triangulation):
        covered = clip_to_domain(parts, region.polygon())
    xy = transform(find_interior_points(covered), region.crs, data_crs)
    outside = ~np.isfinite(xy).all(axis=1) & ~np.isnan(interior).any(axis=1)
    if outside.any() and (spec.domain.outside == "error" or outside.all()):
        rows = format_list(np.flatnonzero(outside) if labels is None else labels[outside])
        raise DataError(
            t"{outside.sum():,} of {len(xy):,} polygons lie wholly outside the domain: row(s) "
            t"{rows}. Check their coordinate system, or drop them ({Option('outside', 'drop')}).",
            "points",
        )
    xy = np.where(np.isfinite(xy), xy, interior)  # projection drops those that are outside
    if hasattr(locations, "geometry"):
        xy = type(locations.geometry)(shapely.points(xy), labels, locations.crs)
    return spec, xy, parts


def apply_polygon_exposure(
    spec: ModelSpec, data: ObservationData, notes: list[str]
) -> tuple[ModelSpec, ObservationData]:
    """Use each polygon's area as the exposure of a count, and disable correlated errors."""
    assert data.polygons is not None
    if isinstance(spec.family, Gaussian):
        notes.append("Each row is the mean of the surface over its polygon's part of the domain.")
    elif data.offset is None:
        notes.append("Each count is the integral over its polygon, so the map is per unit of area.")
        data = replace(data, offset=compute_log_areas(data.polygons), has_area_offset=True)
    else:
        notes.append(
            "Each count is its polygon's mean rate times the exponential of the offset, which "
            "takes the place of the area."
        )
    return replace(spec, correlated_errors=False), data


def check_polygon_components(
    spec: ModelSpec, operator: object, components: Array, is_constrained: bool
) -> None:
    """Raise if a polygon spans connected components that do not share a penalty null space."""
    is_shared = spec.penalty.has_shared_null_space and not is_constrained
    if is_shared or not isinstance(operator, ArealOperator):
        return
    if (components[operator.nodes.triangle] != components[operator.triangle][operator.row]).any():
        penalty = Option("penalty", spec.penalty.name)
        option = Option("boundary_value") if is_constrained else penalty
        raise DataError(
            t"Some polygons span several connected components, which {option} does not support. "
            t"Omit it, {Option('lam')} and {Option('criterion')}, or split those polygons.",
            option.name,
        )
