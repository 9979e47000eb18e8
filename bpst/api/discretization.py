"""The spline space, terms and located observations on one mesh, and their memory requirement."""

from typing import NamedTuple

import numpy as np

from .._checks.errors import FormulaError
from .._checks.messages import Option
from .._types import Array
from ..inference.fitted_model import build_observation_table
from ..mesh._triangulation import Triangulation
from ..model.boundary_conditions import DirichletCondition
from ..model.observations import ObservationTable
from ..model.spec import ModelSpec
from ..model.terms import Term
from ..solver.design import DesignStructure
from ..spline._kind import check_fit_memory
from ..spline._space import SplineSpace, build_space
from ..table._placement import ProjectedObservations
from ..table._sample import ObservationData
from .boundary_values import BoundaryConstraints


class Discretization(NamedTuple):
    """The engine's input on one mesh."""

    space: SplineSpace
    table: ObservationTable
    terms: tuple[Term, ...]
    structure: DesignStructure


def discretize_model(
    spec: ModelSpec, projected: ProjectedObservations, mesh: Triangulation
) -> Discretization:
    """Build the space and the terms on ``mesh``, and locate the observations in it."""
    space = spec.domain.space
    if space is None or space.mesh is not mesh:
        space = build_space(mesh, spec.domain.space_spec)
    terms = _build_terms(spec, projected, space)
    locations = projected.locations if space.split is mesh else None
    table = build_observation_table(projected.data, space.split, terms, locations)
    return Discretization(space, table, terms, DesignStructure(space, terms, table))


def _build_terms(
    spec: ModelSpec, projected: ProjectedObservations, space: SplineSpace
) -> tuple[Term, ...]:
    """Assign consecutive coefficient ranges to the terms. A given model supplies their weights."""
    start = min((term.start for term in spec.terms), default=0)
    terms = []
    if spec.model is not None:
        fitted = {term.name: term for term in spec.model.terms if not term.is_error}
        if sorted(names := [term.name for term in spec.terms]) != sorted(fitted):
            raise FormulaError(
                t"{Option('model')} has the terms {list(fitted)}, but the formula has {names}."
            )
        for term in spec.terms:
            terms.append(term.copy_fitted_state(fitted[term.name], start))
            start = terms[-1].stop
    elif spec.terms:
        condition = build_boundary_condition(spec, projected, space)
        active_triangles = _find_active_triangles(spec, projected.data, space)
        for term in spec.terms:
            terms.append(term.bind_to_space(space, condition, active_triangles, start))
            start = terms[-1].stop
    return tuple(terms)


def _find_active_triangles(spec: ModelSpec, data: ObservationData, space: SplineSpace) -> Array:
    """Mask the triangles whose connected component has enough observations for its trend."""
    component = space.split.components
    if not component.any():
        return np.ones(len(component), bool)
    point_component = component[space.split.locate(data.points)]
    counts = np.bincount(point_component, data.weights > 0, component.max() + 1)
    order = 1 if spec.domain.boundary_value is not None else max(spec.penalty.null_space_order, 1)
    return (counts >= min(order * (order + 1) // 2, counts.max()))[component]


def build_boundary_constraints(
    spec: ModelSpec, projected: ProjectedObservations, space: SplineSpace
) -> BoundaryConstraints | None:
    """Return the boundary points at which ``boundary_value`` applies, if it was given."""
    value, where = spec.domain.boundary_value, spec.domain.boundary_where
    if value is None:
        return None
    systems = projected.data.crs, projected.domain_crs or space.mesh.crs
    return BoundaryConstraints(space, value, where, *systems, spec.has_boundary_mode)


def build_boundary_condition(
    spec: ModelSpec, projected: ProjectedObservations, space: SplineSpace
) -> DirichletCondition | None:
    """Return the initial Dirichlet condition, if ``boundary_value`` was given."""
    constraints = build_boundary_constraints(spec, projected, space)
    return None if constraints is None else constraints.build_condition()


def check_memory(spec: ModelSpec, data: ObservationData, triangle_count: int) -> None:
    """Raise if a fit on ``triangle_count`` triangles would exceed the available memory."""
    # Measured peak memory relative to a plain fit. Block cross-validation stores each fold's sums.
    uses_folds = spec.criterion == "blocks"
    if spec.adaptive or len(spec.penalty.forms) > 1:
        ratio = 3.4 if uses_folds else 2.3
    elif spec.terms or not spec.family.is_quadratic:
        ratio = 3.3 if uses_folds else 1.7
    else:
        ratio = 1.9 if uses_folds else 1.0
    row_count = len(data.points) if data.in_memory else 0
    check_fit_memory(triangle_count, spec.domain.space_spec, row_count, len(data.names) + 1, ratio)
