"""The fitting pipeline: initialize PIRLS, select open parameters, and compute the statistics."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from .._checks import warn
from .._checks.errors import ConvergenceError, DataError, ParameterError
from .._checks.messages import Option
from .._types import Array
from ..linalg._cholesky import get_solver_name
from ..linalg._factor import CHOLMOD_INSTALL_HINT, SingularError
from ..linalg._threads import limit_blas_threads
from ..model.adaptive_weights import apply_precision_weights
from ..model.boundary_conditions import DirichletCondition
from ..model.model import Model, has_only_lam
from ..model.observations import Observations, ObservationTable
from ..model.spec import ModelSpec
from ..selection.criteria import Lam, fit_at_fixed_lambda
from ..selection.defaults.error_structure import add_error_term
from ..selection.defaults.policy import select_default_model
from ..selection.mesh_refinement import MeshRefiner
from ..selection.report import SelectionReport
from ..solver.cache import release_posteriors
from ..solver.design import DesignStructure
from ..solver.identifiability import validate_identifiability
from ..solver.least_squares import PenalizedLeastSquares
from ..solver.pirls import STRICT_TOLERANCE, PirlsResult, PirlsState, fit_pirls, initialize_pirls
from ..solver.posterior import Posterior
from ..spline._space import SplineSpace
from .estimate import FitStatistics
from .fit_statistics import compute_fit_statistics
from .fit_warnings import add_fit_warnings

_MIN_SIZE_FOR_SOLVER_HINT = 30_000  # unknowns
_MIN_SAFE_LAM_RATIO = 1e-8  # of the mesh's λ; below it, empty triangles may be undetermined
_MIN_RELATIVE_PIVOT = 1e-13  # of its diagonal entry; a smaller pivot has under three digits


def estimate_model(
    space: SplineSpace,
    table: ObservationTable,
    names: Sequence[str],
    spec: ModelSpec,
    design: DesignStructure | None = None,
    refiner: MeshRefiner | None = None,
) -> FitStatistics:
    """Fit a model. Warnings are returned in the selection report, and not emitted.

    ``names`` label the columns of Z in messages. ``design`` reuses a known structure of the terms,
    and ``refiner`` may refine the mesh.
    """
    model = spec.build_initial_model(space)
    release_posteriors()
    with limit_blas_threads():
        state = initialize_pirls(_prepare_table(table, model), model, design)
        validate_identifiability(state.problem, names)
        if _MIN_SIZE_FOR_SOLVER_HINT < space.dimension == state.data.design.basis.size:
            _suggest_faster_solver(get_solver_name())
        try:
            _validate_solvable(state.problem, spec.lam)
            if spec.model:
                fit, report = _fit_fixed_model(state, spec.model), SelectionReport()
            else:
                fit, report = select_default_model(state, spec, refiner)
            if report.criterion is None:
                _validate_conditioning(fit)
            statistics = compute_fit_statistics(_converge_strictly(fit), report)
        except SingularError:
            raise _make_singular_error(state, spec.lam) from None
    statistics = statistics.add_warnings(*fit.data.warnings)
    has_polygons = state.data.design.spans_cells
    return add_fit_warnings(statistics, has_polygons) if report.criterion else statistics


def _prepare_table(table: ObservationTable, model: Model) -> ObservationTable:
    """Apply adaptive weights, and initialize the sites of censored values (in memory only)."""
    if isinstance(table, Observations):
        table = replace(table, sites=model.family.initialize_sites(table.response))
    return table.transform(apply_precision_weights, model.penalty.unevenness)


def _fit_fixed_model(state: PirlsState, model: Model) -> PirlsResult:
    """Fit a fully specified model, whose error terms are rebuilt for these observations."""
    data = state.data
    for term in (term for term in model.terms if term.is_error):
        start = state.problem.p + data.design.size
        rebuilt = term.rebuild_for_observations(data.sampling_design, data.table, start)
        state = add_error_term(state, rebuilt)
    return fit_pirls(state, model.lam)


class Refitter:
    """Refits a model at the same λ with additional Dirichlet points.

    Those few points hardly affect a search, so selected parameters are kept. If λ was given, the
    other parameters are optimized again.
    """

    def __init__(self, table: ObservationTable, first: FitStatistics) -> None:
        self._first = first
        self._table = _prepare_table(table, first.model)
        self._last: PirlsResult | None = None

    def fit_surface(self, dirichlet: DirichletCondition) -> Array:
        """Return the B-coefficients of ĝ under the condition ``dirichlet``."""
        first, design = self._first, self._last.data.design if self._last else None
        self._last = None  # release its memory before the next fit
        solve = fit_pirls if first.selection.criterion else fit_at_fixed_lambda
        with limit_blas_threads():
            state = initialize_pirls(self._table, replace(first.model, shore=dirichlet), design)
            try:
                self._last = _converge_strictly(solve(state, first.lam))
            except SingularError:
                raise _make_singular_error(state, first.lam) from None
        if first.model.bounds or first.model.penalty.unevenness:  # the statistics adjust ĝ
            return self.compute_statistics().surface
        return self._last.iterate.surface

    def compute_statistics(self) -> FitStatistics:
        if self._last is None:
            return self._first
        with limit_blas_threads():
            return compute_fit_statistics(self._last, self._first.selection)


def _validate_conditioning(fit: PirlsResult) -> None:
    """At a fixed λ, only round-off may determine an empty triangle."""
    problem = fit.problem
    is_suspect = has_only_lam(fit.model) and (
        not problem.has_polynomial_null_space
        or fit.model.lam < _MIN_SAFE_LAM_RATIO * problem.mesh_lam
    )
    if is_suspect and fit.posterior.compute_smallest_pivot() < _MIN_RELATIVE_PIVOT:
        raise SingularError


def _converge_strictly(fit: PirlsResult) -> PirlsResult:
    """Iterate down to round-off, so that the result does not depend on the search path. In an
    ill-conditioned system that tolerance is out of reach, and the converged fit stands."""
    if not fit.model.family.is_quadratic:
        with suppress(SingularError):
            return fit_pirls(fit, fit.model, STRICT_TOLERANCE)
    return fit


def _make_singular_error(state: PirlsState, lam: Lam) -> ValueError:
    """Translate a ``SingularError`` into an exception that names its most likely cause."""
    if not (family := state.model.family).is_quadratic:
        cause = (
            "interpolates single observations"
            if family.intrinsic_scale
            else "separates zeros from other values, or a wrong family or offset"
        )
        remedy = (
            t"Give a large {Option('lam')}"
            if lam is None
            else t"Raise {Option('lam')}, or leave it unset"
        )
        return ConvergenceError(
            t"The {family.name} fit did not converge. The usual cause is a λ so small that the "
            t"surface {cause}. {remedy}."
        )
    if state.model.penalty.has_unknown_null_space:
        return ParameterError(
            t"The system is singular: the data do not identify the null space of "
            t"{Option('penalty')}. Add another component, as in penalties.plate() + "
            t"penalties.Form(...).",
            "penalty",
        )
    if lam is None:
        return DataError(
            "The system is singular in floating point at every λ tried. The usual cause is a "
            "very thin triangle (see mesh.quality()) or weights of very different magnitudes. "
            "Remesh with bpst.triangulate, or narrow the range of the weights.",
            code="singular_system",
        )
    return ParameterError(
        t"The system is singular in floating point at this λ: λ near {state.problem.mesh_lam:.2g} "
        t"balances data and penalty on one triangle. Move {Option('lam')} towards that, leave it "
        t"unset, or use fewer triangles. To interpolate the values exactly, call bpst.interpolate.",
        "lam",
    )


@cache
def _suggest_faster_solver(solver: str) -> None:
    """Warn once per process."""
    if solver == "SuperLU":
        warn(
            f"This large fit uses SuperLU. For the much faster CHOLMOD, {CHOLMOD_INSTALL_HINT}.",
            "slow_solver",
        )


def _validate_solvable(problem: PenalizedLeastSquares, lam: Lam) -> None:
    """Reject a penalty or a λ that leaves the fit undetermined."""
    if not problem.has_polynomial_null_space:
        _validate_piecewise_null_space(problem)
    if lam is not None and problem.surface.dirichlet is not None and np.min(lam) < problem.min_lam:
        raise ParameterError(
            t"{Option('lam')} must be at least {problem.min_lam:.2g} to enforce "
            t"{Option('boundary_value')} on this mesh, not {np.min(lam):.2g}.",
            "lam",
        )


def _validate_piecewise_null_space(problem: PenalizedLeastSquares) -> None:
    """A penalty of order υ > r + 1 vanishes on splines of degree υ − 1, which need data."""
    space, order = problem.space, problem.penalty.order
    try:
        pivot = Posterior(problem, problem.mesh_lam).compute_smallest_pivot()
    except SingularError:
        pivot = 0
    if problem.n <= problem.nullity or pivot <= 100 * _MIN_RELATIVE_PIVOT:
        requirement = (
            "each vertex needs data around it" if order == 2 else "all must be fixed by data"
        )
        raise ParameterError(
            t"With smoothness {space.smoothness}, a penalty of order {order} ignores every spline "
            t"of degree {order - 1}, so {requirement}, which fails here. Pass "
            t"{Option('order', space.smoothness + 1)}, raise the smoothness, or use fewer "
            t"triangles.",
            "order",
        )
