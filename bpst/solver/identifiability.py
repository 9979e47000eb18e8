"""Whether the data determine the parameters that no penalty does."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._checks import format_list
from .._checks.errors import DataError
from .._checks.messages import Message
from ..coordinates._crs import format_location
from ..mesh._triangulation import get_mesh_arrays
from ..model.model import Model
from ..model.null_space import SINGULAR_RATIO, NullSpace
from ..model.observations import ObservationTable
from ..model.surface import SurfaceTerm
from ..model.terms import filter_fields
from .cross_products import CrossProducts, compute_cross_products
from .design import DesignStructure
from .least_squares import PenalizedLeastSquares

_MAX_LISTED = 8  # components, in a message


def select_components(
    model: Model, table: ObservationTable, design: DesignStructure
) -> tuple[SurfaceTerm, CrossProducts, tuple[str, ...]]:
    """Find the connected components whose observations determine the null space of the penalty.

    Returns the surface on those, the cross products of their observations, and any warning.
    """
    space, penalty, dirichlet = model.space, model.penalty, model.shore
    centre = None if dirichlet is None else dirichlet.get_centre(table.p)
    if not penalty.null_space_order:  # no constant is free to absorb a centre
        centre = np.zeros(table.p + 1)
    sums = compute_cross_products(table, design, np.ones(design.cell_count, bool), centre)
    active, component = None, space.split.components
    # A low-rank field is zero on a component without observations, so it has no prior there.
    if filter_fields(model.terms) and penalty.has_shared_null_space and dirichlet is None:
        active = (np.bincount(component, sums.counts) > 0)[component]
    null_space = NullSpace.build(space, penalty, dirichlet, sums.gram, sums.counts, active)
    warnings = list[str]()
    if (is_lacking := ~null_space.active_groups).any():
        counts, pieces = np.bincount(null_space.group, sums.counts), []
        for piece in np.flatnonzero(is_lacking)[:_MAX_LISTED]:
            corners = get_mesh_arrays(space.split).corners[null_space.group == piece]
            near = format_location(corners.mean(axis=(0, 1)), space.mesh.crs)
            pieces.append(f"piece {piece} near {near} has {counts[piece]:,.0f} point(s)")
        needs = {1: "one point", 2: "three points that are not collinear"}.get(
            1 if dirichlet is not None else max(penalty.null_space_order, 1),
            f"{null_space.width} points in general position",
        )
        problem = f"Too few or collinear points: {format_list(pieces)}, and a piece needs {needs}."
        if is_lacking.all():
            raise DataError(f"{problem} Add data, or lower the penalty's order.", "points")
        problem += f" The fit is NaN on {is_lacking.sum():,} such piece(s)."
        warnings.append(Message(problem, "unfitted_component"))
        if counts[is_lacking].any():
            sums = compute_cross_products(table, design, null_space.active, centre)
            null_space = NullSpace.build(
                space, penalty, dirichlet, sums.gram, sums.counts, null_space.active
            )
    surface = SurfaceTerm(space, penalty, dirichlet, null_space)
    return surface.add_prior_mean(sums.gram, sums.counts, sums.centre[-1]), sums, tuple(warnings)


def validate_identifiability(problem: PenalizedLeastSquares, names: Sequence[str]) -> None:
    """Raise ``DataError`` if there are too few observations, or if the surface or other
    covariates can absorb a covariate. ``names`` are those of Z."""
    penalty, null_space = problem.penalty, problem.surface.null_space
    precision = problem.dense_precision
    # A plane that is nearly free needs as many observations as one that is free.
    plane = 3 * (penalty.absorbs_planes and problem.surface.dirichlet is None)
    fixed = max(null_space.dimension, plane) + np.count_nonzero(precision == 0)
    if problem.n <= fixed:
        raise DataError(
            f"Too few points: {problem.n} leave no residual after the {fixed} unpenalized "
            "parameters of the covariates and the trend. Add data or remove covariates.",
            "points",
        )
    if not names:
        return
    equations, p = problem.equations, problem.p
    square, cross = equations.square[:p, :p] + np.diag(precision), equations.null_cross[..., :p]
    null_gram = equations.null_gram + equations.null_filler[..., None] * np.eye(equations.width)
    residual = square - (cross.mT @ np.linalg.solve(null_gram, cross)).sum(axis=0)
    # The pivots are the residual of each column after those before it, as far as they are positive.
    root, failed = linalg.lapack.dpotrf(residual)
    pivots = root.diagonal() ** 2 * (np.arange(p) != failed - 1)
    for j, name in enumerate(names):
        if square[j, j] <= (1e-12 * equations.centre[j]) ** 2 * problem.weight:
            cause = "is constant. The surface includes the intercept: remove it."
        elif residual[j, j] <= SINGULAR_RATIO * square[j, j]:
            kind = {1: "constant", 2: "linear in the coordinates"}.get(
                penalty.null_space_order,
                f"a polynomial of degree {penalty.null_space_order - 1} in the coordinates",
            )
            where = " on each piece of the domain" if null_space.active_groups.sum() > 1 else ""
            cause = f"is {kind}{where}, so the surface absorbs it. Remove it."
        elif pivots[j] <= SINGULAR_RATIO * square[j, j]:
            slopes = np.linalg.solve(residual[:j, :j], residual[:j, j])
            is_involved = slopes**2 * residual.diagonal()[:j] > 1e-8 * residual[j, j]
            cause = (
                f"is collinear with {format_list(np.array(names[:j])[is_involved])}, given the "
                "intercept and trend that the surface includes. Remove one of them."
            )
        else:
            continue
        raise DataError(f"Covariate {name} {cause}", code="collinear_covariate")
