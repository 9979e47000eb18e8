"""The first mesh of a fit, for a domain given as an outline without a mesh size.

The default mesh starts coarse, and the fit refines it. The paper's estimator starts from a uniform
mesh whose size depends on the observations and the outline. Available memory never changes the
mesh: one that exceeds it raises an error.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._checks import MAX_TRIANGLES, validate_integer
from .._runtime import show_progress
from ..inference.fitted_model import build_observation_table
from ..mesh._triangulation import Triangulation
from ..model.model import Model
from ..model.observations import ObservationTable
from ..model.sampling_design import SamplingDesign
from ..model.spec import ModelSpec
from ..model.terms import filter_fields
from ..selection.component_weights import has_channel_transects
from ..selection.mesh_refinement import MeshRefiner
from ..spline._space import build_space
from ..table._placement import ProjectedObservations
from .discretization import build_boundary_condition, check_memory
from .user_penalties import tabulate_penalty
lazy from ..meshing._generate import get_default_size, get_outline_size, mesh_outline

_MIN_INITIAL_TRIANGLES = 25  # × the refinement factor, in the interior; the boundary may need more
_MAX_GROWTH = 1.5  # relative to the uniform mesh's triangle count, which bounds time and memory
_FIELD_WORK = 1.1e9  # operations, for the factor block that couples the surface to other fields
_MIN_FIELD_TRIANGLES = 80  # 550 parameters
_PARAMETERS_PER_TRIANGLE = 6.5  # at the default degree
_CHANNEL_RATIO = 4  # × the outline's triangle count, so that twice as many span a channel


def generate_meshes(
    spec: ModelSpec, projected: ProjectedObservations
) -> Iterator[tuple[Triangulation, MeshRefiner | None]]:
    """Yield the given mesh, one mesh for each requested size, or the default mesh."""
    region, data = projected.region, projected.data
    if isinstance(region, Triangulation):
        check_memory(spec, data, len(region.triangles))
        yield region, None
        return
    sizes = spec.domain.mesh_sizes
    for size in sizes:  # before any meshing, which may take minutes
        if size is not None:
            check_memory(spec, data, validate_integer(size, "n_triangles", 1, MAX_TRIANGLES))
    for size in show_progress(sizes, "Meshes") if len(sizes) > 1 else sizes:
        if size is None:
            yield _build_default_mesh(spec, projected)
        else:
            yield mesh_outline(region, data.points, size), None


def _build_default_mesh(
    spec: ModelSpec, projected: ProjectedObservations
) -> tuple[Triangulation, MeshRefiner | None]:
    region, points, penalty = projected.region, projected.data.points, spec.penalty
    assert not isinstance(region, Triangulation)
    space_spec = spec.domain.space_spec
    fineness, max_triangles = space_spec.refinement_factor, _compute_max_triangles(spec)
    size = get_default_size(region.shape, len(points), max_triangles, fineness)
    # The local edf need a free λ, and a penalty that determines empty triangles.
    is_regular = penalty.order <= space_spec.smoothness + 1 and not penalty.has_unknown_null_space
    can_refine = spec.lam is None and is_regular and not penalty.has_source
    discretize = partial(_discretize_surface, spec, projected)
    if spec.criterion or not can_refine:
        check_memory(spec, projected.data, size)
        mesh = mesh_outline(region, points, most=max_triangles, fineness=fineness)
        limit = int(_MAX_GROWTH * max(size, len(mesh.triangles)))
        return mesh, MeshRefiner(discretize, limit, uses_edf=False) if can_refine else None

    # Splitting every triangle a whole number of times then reaches the limit, so that a surface
    # which is rough everywhere ends on a uniform mesh.
    count, min_count = _MAX_GROWTH * size, _MIN_INITIAL_TRIANGLES * fineness
    # A boundary value stiffens the triangles on the boundary, which their edf do not reveal.
    min_count *= 1 if spec.domain.boundary_value is None else 4
    while count / 4 >= min_count:
        count /= 4
    count = max([count, *(field.rank for field in filter_fields(spec.terms))])
    mesh = mesh_outline(region, points, most=max_triangles, offshore=count)
    # Smoothing along a channel requires several triangles across its width.
    channel_size = min(_CHANNEL_RATIO * get_outline_size(region.shape), len(points))
    if channel_size > len(mesh.triangles) and _has_channel_transects(spec, projected, mesh):
        mesh = mesh_outline(region, points, max(size, channel_size), fineness=fineness)
    limit = int(_MAX_GROWTH * max(size, len(mesh.triangles)))
    return mesh, MeshRefiner(discretize, limit)


def _has_channel_transects(
    spec: ModelSpec, projected: ProjectedObservations, mesh: Triangulation
) -> bool:
    """Return whether the penalty is anisotropic and the data are transects of a channel."""
    is_isotropic = all(component.is_isotropic for component in spec.penalty.forms)
    if is_isotropic or projected.data.polygons is not None:
        return False
    table = build_observation_table(projected.data, mesh, ())
    is_active = np.ones(len(mesh.triangles), bool)
    return has_channel_transects(SamplingDesign(mesh, table, is_active, len(projected.data.points)))


def _discretize_surface(
    spec: ModelSpec, projected: ProjectedObservations, mesh: Triangulation
) -> tuple[Model, ObservationTable]:
    """Return the model without its terms on ``mesh``, and the observations."""
    check_memory(spec, projected.data, len(mesh.triangles))
    space = build_space(mesh, spec.domain.space_spec)
    penalty = tabulate_penalty(spec.penalty, space, projected.data.crs)
    model = Model(space, penalty, shore=build_boundary_condition(spec, projected, space))
    return model, build_observation_table(projected.data, space.split, spec.terms)


def _compute_max_triangles(spec: ModelSpec) -> float:
    """Return the largest default mesh size. Coupling q field coefficients to D surface coefficients
    costs D q min(D, q) operations."""
    q = sum(field.surface_count * field.rank for field in filter_fields(spec.terms))
    if not q:
        return np.inf
    dimension = max(_FIELD_WORK / q**2, min(q, (_FIELD_WORK / q) ** 0.5))
    return max(dimension / _PARAMETERS_PER_TRIANGLE, _MIN_FIELD_TRIANGLES)
