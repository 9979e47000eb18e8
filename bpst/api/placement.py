"""Locating the observations in the domain, or in the mesh of a given model."""

from dataclasses import replace

import numpy as np
lazy import shapely

from .._checks.errors import ParameterError
from .._checks.messages import Option
from ..mesh._outside import find_nearest_boundary_points
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.spec import ModelSpec
from ..table._placement import (
    ProjectedObservations,
    Region,
    infer_geographic_crs,
    project_observations,
)
from ..table._sample import ObservationData
from .boundary_values import keep_constrained_islands
lazy from ..mesh._cutting import get_true_outline
lazy from ..meshing._domain import Outline

_BOUNDARY_TOLERANCE = 1e-3  # relative to the extent of the domain


def place_observations(
    spec: ModelSpec, data: ObservationData, notes: list[str]
) -> ProjectedObservations:
    """Project, snap and drop observations, and append each action to ``notes``."""
    model, domain, barriers = spec.model, spec.domain.region, spec.domain.barriers
    outside, snap = spec.domain.outside, spec.domain.snap
    if model is None:
        if spec.domain.space is None:  # a given space fixes the coordinates
            data = infer_geographic_crs(data, domain, notes)
        projected = project_observations(data, domain, outside, snap, notes, barriers)
        if spec.domain.boundary_value is None:
            return projected
        return projected._replace(region=keep_constrained_islands(projected, spec.domain))
    mesh, data = model.space.mesh, replace(data, crs=data.crs or model.crs)
    boundary_tolerance = get_mesh_arrays(mesh).boundary_tolerance
    if data.crs is not None and mesh.crs is None:
        raise ParameterError(t"The model has no coordinate system, so omit {Option('crs')}.", "crs")
    if domain is None and boundary_tolerance and model.within_outline:
        domain = Outline(boundary_tolerance.outline, mesh.crs)
    region = mesh if domain is None else domain
    projected = project_observations(data, region, outside, snap, notes, barriers)
    if projected.region is mesh:
        return projected
    check_same_domain(projected.region, mesh)
    # A point between the mesh and the exact boundary is snapped, as in prediction.
    max_distance = max(boundary_tolerance.distance if boundary_tolerance else 0, snap)
    planar = replace(projected.data, crs=mesh.crs)
    inner = project_observations(planar, mesh, outside, max_distance, notes)
    assert projected.inside is not None
    inside = projected.inside.copy()
    inside[inside] = inner.inside
    if (points := projected.original_points) is not None:
        points = points[inner.inside]
    data = replace(inner.data, crs=projected.data.crs)
    return ProjectedObservations(data, mesh, inside, projected.domain_crs, points, inner.locations)


def check_same_domain(region: Region, mesh: Triangulation) -> None:
    if isinstance(region, Triangulation):
        is_same = np.array_equal(region.triangles, mesh.triangles) and np.allclose(
            region.vertices, mesh.vertices, rtol=1e-9, atol=0
        )
    else:
        # Compare boundaries, since a barrier or a small island hardly changes the area.
        shapes, size = (region.shape, get_true_outline(mesh)), np.ptp(mesh.vertices, axis=0).max()
        boundary_tolerance = get_mesh_arrays(mesh).boundary_tolerance
        distance = boundary_tolerance.distance if boundary_tolerance else 0
        tolerance = max(distance, _BOUNDARY_TOLERANCE * size)
        points = (shapely.get_coordinates(shapely.segmentize(s, size / 100)) for s in shapes)
        is_same = all(
            find_nearest_boundary_points(shape, xy)[1].max() <= tolerance
            for shape, xy in zip(shapes[::-1], points, strict=True)
        )
    if not is_same:
        raise ParameterError(
            t"The domain, with any {Option('barriers')}, differs from that of {Option('model')}, "
            t"whose mesh is fixed. Omit the domain, or fit without the model.",
            "domain",
        )
