"""``boundary_value`` and ``boundary_where``: conversion to a Dirichlet condition."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
lazy import shapely

from .._checks import to_float_array
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._types import Array, Shape
from ..coordinates import _crs
from ..families import Family
from ..inference.estimate import FitStatistics
from ..mesh._outside import find_nearest_boundary_points
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.boundary_conditions import DirichletCondition
from ..model.model import Model
from ..model.spec import BoundaryValue, DomainSpec
from ..spline._space import SplineSpace
from ..symbolic._templates import evaluate_basis
from ..table._placement import ProjectedObservations, Region
from ..table._sample import ObservationData
lazy from ..mesh._cutting import get_true_outline
lazy from ..meshing._domain import read_features

_SEGMENT_TOLERANCE = 0.1  # in edge lengths; an edge that leaves the part has its midpoint further
_HALF_EDGE_POSITIONS = np.arange(1, 8) / 16  # check points between the constrained points
# Along each edge: its ends, its middle, and then the check points of each half.
_EDGE_POSITIONS = np.concatenate([[0, 1, 0.5], _HALF_EDGE_POSITIONS, 0.5 + _HALF_EDGE_POSITIONS])
_MIDPOINT_INDEX, _CHECK_SLICE = 2, slice(3, None)
_ENDPOINT_ALLOWANCE = 24  # points that are near a line only because they lie just past its ends
_TOLERANCE = 0.005  # of the data's range
_MAX_ROUNDS = 10  # two rounds fix a quintic edge, which can perturb its neighbour


class BoundaryConstraints:
    """The boundary points with a known value, and the subset that is constrained.

    ``value`` takes points in ``data_crs``, and ``where`` is in ``domain_crs``.
    ``has_boundary_mode`` is whether the boundary mode is unpenalized.
    """

    def __init__(
        self,
        space: SplineSpace,
        value: BoundaryValue,
        where: Shape | None,
        data_crs: str | None,
        domain_crs: str | None,
        has_boundary_mode: bool,
    ) -> None:
        self._space, self._has_boundary_mode = space, has_boundary_mode
        mesh, self._degree = get_mesh_arrays(space.split), space.degree
        fractions = _EDGE_POSITIONS[:, None]
        triangle, opposite = np.divmod(mesh.boundary[:, None], 3)
        first, second = np.eye(3)[(opposite + 1) % 3], np.eye(3)[(opposite + 2) % 3]
        self._barycentric = (1 - fractions) * first + fractions * second
        self._triangle = np.repeat(triangle, len(fractions), axis=1)
        points = self._barycentric @ mesh.corners[triangle.ravel()]

        self._is_specified = np.ones(points.shape[:2], bool)
        if where is not None:
            radius = np.repeat(
                _SEGMENT_TOLERANCE * mesh.lengths[triangle, opposite], len(fractions)
            )
            xy = points.reshape(-1, 2)
            is_on_part = _find_points_on_part(space.split, xy, radius, where, domain_crs)
            self._is_specified = is_on_part.reshape(self._is_specified.shape)
            # The radius admits the start of an edge that leaves the part, such as a bay's mouth.
            self._is_specified[~self._is_specified[:, _MIDPOINT_INDEX], _CHECK_SLICE] = False
        self._values = np.zeros(self._is_specified.shape)
        data_points = _crs.transform(points[self._is_specified], space.split.crs, data_crs)
        if len(data_points):
            self._values[self._is_specified] = _evaluate_value(value, data_points)
        # Both endpoints determine a linear edge. A low-degree element would lock if constrained in
        # between, so it is constrained only at the vertices of the unsplit mesh.
        is_stiff = space.element is not None and space.degree < 5
        positions = [0, 1] if space.degree == 1 or is_stiff else [0, 1, 0.5]
        self._is_constrained = self._is_specified & np.isin(_EDGE_POSITIONS, positions)
        if is_stiff:
            ends = mesh.triangles[triangle, (opposite + np.array([1, 2])) % 3]
            self._is_constrained[:, :_MIDPOINT_INDEX] &= ends < len(space.mesh.vertices)
        if not self._is_constrained.any():
            raise ParameterError(
                t"{Option('boundary_where')} touches no vertex of the outline. Give a polygon "
                t"around a part of it, or a line along it, in the domain's coordinates.",
                "boundary_where",
            )

    def build_condition(self) -> DirichletCondition:
        arrays = self._triangle, self._barycentric, self._values
        dirichlet = DirichletCondition(*(array[self._is_constrained] for array in arrays))
        return dirichlet.add_boundary_mode(self._space) if self._has_boundary_mode else dirichlet

    def refine_constraints(
        self, fit: FitStatistics, refit: Callable[[DirichletCondition], Array]
    ) -> float:
        """Constrain more points where the boundary error is large, as at a sharp corner.

        ``refit`` returns the surface for a condition. Return the final maximum relative error.
        """
        assert fit.response_range is not None
        errors = self._compute_errors(fit.surface) / fit.response_range.width
        for _ in range(_MAX_ROUNDS):
            halves = errors[:, _CHECK_SLICE].reshape(len(self._is_constrained), 2, -1)
            worst = (halves == halves.max(axis=2, keepdims=True)) & (halves > _TOLERANCE)
            # d + 1 values determine a whole edge.
            is_free = self._is_constrained.sum(axis=1) <= self._degree
            if not (new := worst.reshape(len(worst), -1) & is_free[:, None]).any():
                break
            self._is_constrained[:, _CHECK_SLICE] |= new
            errors = self._compute_errors(refit(self.build_condition())) / fit.response_range.width
        return float(errors.max())

    def _compute_errors(self, surface: Array) -> Array:
        rows = evaluate_basis(self._degree, self._barycentric.reshape(-1, 3))
        fitted = (rows * surface[self._triangle.ravel()]).sum(axis=1).reshape(self._values.shape)
        return np.nan_to_num(self._is_specified * np.abs(fitted - self._values))


def keep_constrained_islands(projected: ProjectedObservations, domain: DomainSpec) -> Region:
    """Return the region, marked so that its mesh keeps the islands that have a boundary value.
    Raise if a given mesh covers one."""
    region, where = projected.region, domain.boundary_where
    shape = get_true_outline(region) if isinstance(region, Triangulation) else region.shape
    parts = np.array([shape.envelope])
    if where is not None:
        crs = projected.domain_crs or region.crs
        parts = read_features(where, "boundary_where", crs, region.crs, shape.bounds)
    if not isinstance(region, Triangulation):
        return replace(region, constrained_parts=tuple(parts))
    if (tolerance := get_mesh_arrays(region).boundary_tolerance) is None:
        return region
    rings, component = shapely.get_rings(shapely.get_parts(shape), return_index=True)
    islands = shapely.polygons(rings[np.diff(component, prepend=-1) == 0])
    covered = islands[shapely.covers(region.polygon(), islands)]
    near, _ = shapely.STRtree(parts).query(covered, "dwithin", tolerance.distance / 2)
    if len(near):
        raise ParameterError(
            t"The mesh covers {len(set(near)):,} small island(s), so {Option('boundary_value')} "
            t"cannot hold on them. Pass the outline as the domain, or exclude them with "
            t"{Option('boundary_where')}.",
            "domain",
            "boundary_islands_covered",
        )
    return region


def matches_boundary_value(model: Model, value: BoundaryValue) -> bool:
    """Return whether the Dirichlet values of ``model`` equal ``value``."""
    if (dirichlet := model.shore) is None:
        return False
    mesh = model.space.split
    corners = get_mesh_arrays(mesh).corners[dirichlet.triangle]
    points = _crs.transform((dirichlet.barycentric[:, None] @ corners)[:, 0], mesh.crs, model.crs)
    return np.allclose(_evaluate_value(value, points), dirichlet.values)


def _find_points_on_part(
    mesh: Triangulation, points: Array, radius: Array, where: Shape, domain_crs: str | None
) -> Array:
    """Mask the boundary points (k, 2) that lie within their ``radius`` of ``where``."""
    # The part was drawn on the exact boundary.
    if boundary_tolerance := get_mesh_arrays(mesh).boundary_tolerance:
        points, _ = find_nearest_boundary_points(boundary_tolerance.outline, points)
    bounds = get_mesh_arrays(mesh).bounds()
    parts = read_features(where, "boundary_where", domain_crs, mesh.crs, bounds)
    is_on_part = np.zeros(len(points), bool)
    near, _ = shapely.STRtree(parts).query(shapely.points(points), "dwithin", radius)
    is_on_part[near] = True
    # A line that runs beside the outline for many points was meant to be on it. The opposite bank
    # of a channel is near the line too, but the line is much nearer to its own bank.
    lines, others = parts[shapely.get_dimensions(parts) == 1], shapely.points(points[~is_on_part])
    index, line = shapely.STRtree(lines).query(others, "dwithin", 5 * radius[~is_on_part])
    links = shapely.shortest_line(others[index], lines[line])
    _, gaps = find_nearest_boundary_points(
        get_true_outline(mesh), shapely.get_coordinates(links)[1::2]
    )
    beside = np.unique(index[gaps > shapely.length(links) / 2])
    if len(beside) > max(_ENDPOINT_ALLOWANCE * len(lines), 0.1 * is_on_part.sum()):
        location = _crs.format_location(points[~is_on_part][beside[len(beside) // 2]], mesh.crs)
        raise ParameterError(
            t"Part of {Option('boundary_where')} runs beside the outline without touching it, as "
            t"at {location}. Give a polygon around the part where the value is known.",
            "boundary_where",
            "boundary_line_detached",
        )
    return is_on_part


def _evaluate_value(value: BoundaryValue, points: Array) -> Array:
    """Return the validated boundary value at each of the points (k, 2)."""
    try:
        values = to_float_array(value(points) if callable(value) else value, "boundary_value")
    except TypeError as error:
        raise ParameterError(
            f"boundary_value failed ({error}). A function must take one array, of shape (k, 2).",
            "boundary_value",
        ) from error
    shapes = [(len(points),), (len(points), 1)] if callable(value) else []
    if (values.size > 1 and values.shape not in shapes) or not np.isfinite(values).all():
        raise ParameterError(
            t"{Option('boundary_value')} must be one finite number, or a function that takes "
            t"points of shape (k, 2) and returns k finite numbers.",
            "boundary_value",
        )
    return np.broadcast_to(values.ravel(), len(points)).copy()


def validate_covariate_origin(data: ObservationData) -> None:
    """Reject a covariate that is never near zero, where the boundary value applies."""
    if not (data.in_memory and (z := data.z).size):
        return
    is_far = np.maximum(z.min(axis=0), -z.max(axis=0)) > np.ptp(z, axis=0) / 4
    for name in np.array(data.names)[is_far][:1]:
        raise DataError(
            t"{Option('boundary_value')} applies at {name} = 0, far outside its range. Subtract "
            t"the value of {name} at which it applies; for its mean, write center({name}).",
            "covariates",
            "boundary_uncentred_covariate",
        )


def validate_link_scale(value: BoundaryValue, family: Family) -> None:
    """Reject a zero that could be meant for the mean, which a nonlinear link never attains."""
    if family.link_name == "identity" or callable(value) or value != 0:
        return
    mean = family.mean(np.zeros(1)).item()
    raise ParameterError(
        t"{Option('boundary_value', 0)} is ambiguous: on the {family.link_name} scale it is a mean "
        t"of {mean:g}. For that, pass {Option('boundary_value', 1e-9)}. For a mean near zero, pass "
        t"a value such as {Option('boundary_value', -5)}.",
        "boundary_value",
        "boundary_link_scale",
    )
