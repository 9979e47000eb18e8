"""Quadrature over regions of the domain."""

import numpy as np
import pandas as pd
import shapely

from .._checks import format_list, warn
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._types import Array, Numbers, Shape
from ..coordinates._crs import compute_area_scale, distorts_areas, get_length_unit
from ..mesh._cutting import get_true_outline
from ..mesh._triangulation import get_mesh_arrays
from ..meshing._domain import read_features
from ..spline._forms import build_polygon_quadrature
from .events import choose_subdivisions
from .fitted_model import FittedModel
from .linear_predictor import encode_groups, evaluate_surface


def build_group_quadrature(
    fit: FittedModel, region: Shape | None, by: str | Numbers | None
) -> tuple[Array, Array, Array, pd.Index]:
    """Return quadrature points, areas and group indices, and the labels of the groups."""
    groups, labels = [region], pd.Index(["all"])
    if by is not None:
        if region is None or isinstance(region, shapely.Geometry):
            raise ParameterError(
                t"{Option('by')} needs points, or a {Option('region')} that is a layer or a list "
                t"of polygons.",
                "by",
            )
        layer: pd.DataFrame = region if hasattr(region, "geometry") else np.array(region, object)
        codes, labels = encode_groups(layer, by, len(layer))
        groups = [layer[codes == code] for code in range(len(labels))]
    points, areas = zip(*(_build_quadrature(fit, group) for group in groups), strict=True)
    if not (counts := np.array(list(map(len, areas)))).any():
        raise DataError(
            "The region has no area in the domain. Give polygons, in the data's coordinates.",
            "region",
        )
    if not counts.all():
        warn(f"No part of {format_list(labels[counts == 0])} has a fitted surface.", "empty_region")
    return np.vstack(points), np.hstack(areas), np.repeat(np.arange(len(labels)), counts), labels


def _build_quadrature(fit: FittedModel, region: Shape | None) -> tuple[Array, Array]:
    """Return points and ground areas within ``region`` and the true outline, which may be empty."""
    area = get_true_outline(fit.mesh)
    if region is not None:
        crs, bounds = fit.mesh.crs, get_mesh_arrays(fit.mesh).bounds()
        parts = read_features(region, "region", fit.data.crs or crs, crs, bounds)
        area = area.intersection(shapely.union_all(parts[shapely.get_dimensions(parts) == 2]))
    count = fit.space.degree // 2 + 3
    if fit.is_point_process and fit.built_design.columns:  # their maps may be rough
        count = max(count, choose_subdivisions(fit.mesh, fit.nobs))
    xy, areas, _ = build_polygon_quadrature(fit.mesh, np.array([area]), count)
    if not len(xy):
        return xy, areas
    if not _is_count_density(fit) and distorts_areas(fit.mesh.crs, fit.mesh.vertices):
        areas *= compute_area_scale(fit.mesh.crs, xy)
    fitted = ~np.isnan(evaluate_surface(fit, xy))
    if (fraction := areas[~fitted].sum() / areas.sum()) > 1e-4:
        warn(
            f"{fraction:.2%} of that area has no fitted surface, and is excluded.", "unfitted_area"
        )
    return xy[fitted], areas[fitted]


def _is_count_density(fit: FittedModel) -> bool:
    """Return whether the mean is a count per unit of the mesh's area, so that its integral over
    that area is the count in any projection."""
    return fit.is_point_process or fit.data.has_area_offset


def format_integral_units(fit: FittedModel, name: str) -> str | None:
    """Return the units of an integral of ``name``."""
    if (crs := fit.mesh.crs) is None:
        return None
    return name if _is_count_density(fit) else f"{name} × {get_length_unit(crs)}²"
