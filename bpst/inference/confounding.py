"""Coefficients that are valid under spatial confounding, by the control function.

A pattern is penalized in g but not in Zβ. So if location explains a covariate, its coefficient
absorbs the part of the surface that resembles it. The remedy is to leave the covariate's spatial
smooth ẑ unpenalized in g, so that β is estimated from z − ẑ. At revisited sites, the site means of
z − ẑ enter the site effects in the same way. Compare Mundlak (1978, Econometrica) and Dupont, Wood
and Augustin (2022, Biometrics).

The hyperparameters stay as they were selected without the controls. That costs one more fit at
given hyperparameters, and keeps the variance of g from shrinking as if ẑ had no error.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import format_list, warn
from .._checks.errors import DataError, UnsupportedCombinationError
from .._types import Array
from ..linalg._threads import limit_blas_threads
from ..mesh._triangulation import get_mesh_arrays
from ..model.adaptive_weights import apply_precision_weights
from ..model.model import Model
from ..model.observations import Observations, ObservationTable
from ..model.penalties import ThinPlate
from ..model.penalties.user_components import TabulatedComponent
from ..model.terms import filter_fields
from ..model.terms.site_controls import ControlledTerm, add_site_controls
from ..selection.report import MODEL_OPTION, Decision
from ..solver.cache import release_posteriors
from ..solver.pirls import STRICT_TOLERANCE, PirlsResult, fit_pirls, initialize_pirls
from ..solver.working_data import Iterate
from ..spline._space import build_space, get_block_shape, get_space_spec
from .covariance import compute_confidence_intervals, compute_standard_errors
from .covariate_patterns import CovariatePatterns, find_patterns
from .estimate import FitStatistics
from .fit_statistics import compute_fit_statistics
from .fitted_model import FittedModel, build_observation_table, cache_per_fit

_VAGUE_PRECISION = 1e-6  # of a site control's slope, relative to the information of one site


def adjust_for_confounding(fit: FittedModel, max_triangles: int) -> FittedModel:
    """Return ``fit`` with control functions, on a mesh refined up to ``max_triangles`` for them."""
    statistics, model = fit.statistics, fit.model
    if fit.is_point_process or not fit.n_covariates:
        controls = np.empty((*get_block_shape(model.space), 0))
        statistics = replace(statistics, model=replace(model, controls=controls))
        if fit.n_covariates:
            statistics = statistics.add_decisions(_describe_assumption(fit.names))
        return replace(fit, statistics=statistics)
    table, counts = build_observation_table(fit.data, fit.mesh, model.terms), statistics.counts
    patterns = find_patterns(table, model, counts, fit.names)
    while not patterns.is_resolved and _can_refine(model, max_triangles):
        model, counts = _refine_model(model, counts)
        table = build_observation_table(fit.data, model.space.split, model.terms)
        patterns = find_patterns(table, model, counts, fit.names)
    classified = np.flatnonzero(patterns.is_smoothed | patterns.is_determined)
    classes = {fit.names[j]: bool(patterns.is_determined[j]) for j in classified}
    statistics = _fit_with_controls(
        statistics, replace(model, is_determined=classes), table, patterns
    )
    if model.space is not fit.space:
        statistics = _record_refinement(statistics)
    return replace(fit, statistics=statistics.add_decisions(*_describe(patterns, fit.names)))


def adjust_fold(fit: FittedModel, fold: FitStatistics, table: ObservationTable) -> FitStatistics:
    """Add control functions to the ``fold`` of ``fit`` that was fitted to ``table``."""
    if not fit.n_covariates:
        return fold
    model = replace(fold.model, is_determined=fit.model.is_determined)
    patterns = find_patterns(table, model, fold.counts, fit.names)
    return _fit_with_controls(fold, model, table, patterns)


def _fit_with_controls(
    first: FitStatistics, model: Model, table: ObservationTable, patterns: CovariatePatterns
) -> FitStatistics:
    """Refit ``model``, which has the hyperparameters of ``first``, with the controls."""
    model = replace(model, controls=patterns.smooths)
    is_same_space = model.space is first.model.space
    if is_same_space and not (patterns.smooths.size or patterns.site_means.size):
        return replace(first, model=model)
    if model.shore is not None and patterns.smooths.size:
        model = replace(model, controls=_subtract_boundary_values(model, table))
    if isinstance(table, Observations):
        table = replace(table, sites=first.sites)
    table = table.transform(apply_precision_weights, model.penalty.unevenness)
    surface, coefficients = first.iterate
    site_means = patterns.site_means
    index = patterns.site_term if site_means.size else None
    if index is not None:
        slopes = np.zeros(site_means.shape[1])
        coefficients = np.insert(coefficients, model.terms[index].stop, slopes)
        # A posterior variance of the surface gives the scale of the information.
        precision = _VAGUE_PRECISION / first.variance[first.counts > 0].mean() / len(site_means)
        site_means = site_means / np.sqrt(np.mean(site_means**2, axis=0))
        model = replace(model, terms=add_site_controls(model.terms, index, site_means, precision))
    release_posteriors()
    with limit_blas_threads():
        iterate = Iterate(surface, coefficients) if is_same_space else None
        state = initialize_pirls(table, model, iterate=iterate)
        fit = fit_pirls(state, state.model, STRICT_TOLERANCE)
        if index is not None:
            fit = _estimate_total_site_variance(fit, index, first.scale)
        return compute_fit_statistics(fit, first.selection)


def _subtract_boundary_values(model: Model, table: ObservationTable) -> Array:
    """Return the controls less their smoothest interpolants at the points of the Dirichlet
    condition, so that they do not change the boundary values."""
    assert model.shore is not None and model.controls is not None
    functionals = model.shore.build_functionals(model.space.degree)
    values = np.einsum("ij,ijk->ki", functionals, model.controls[model.shore.triangle])
    plate, controls = ThinPlate.from_order(min(model.space.smoothness + 1, 2)), []
    for control, boundary_values in zip(np.moveaxis(model.controls, -1, 0), values, strict=True):
        condition = replace(model.shore, values=boundary_values, boundary_mode=None)
        surface = initialize_pirls(
            table, Model(model.space, plate, shore=condition)
        ).problem.surface
        interpolant = 0 if surface.prior_mean is None else surface.prior_mean
        controls.append(control - interpolant - boundary_values.mean())
    return np.dstack(controls)


def _estimate_total_site_variance(fit: PirlsResult, index: int, scale: float) -> PirlsResult:
    """Set the variance of a new site's effect to the posterior mean square of the fitted ones."""
    terms = list(fit.model.terms)
    term = terms[index]
    assert isinstance(term, ControlledTerm)
    sites = term.start + np.arange(len(term.site_means))
    squares = fit.posterior.coefficients[sites] ** 2 / scale
    variances = fit.posterior.compute_covariance_entries(sites, sites)
    terms[index] = replace(term, total_variance=float(np.mean(squares + variances)))
    return replace(fit, model=replace(fit.model, terms=tuple(terms)))


def _can_refine(model: Model, max_triangles: int) -> bool:
    """Whether the mesh is small enough, and no part of the model is tabulated on it."""
    return (
        4 * len(model.space.mesh.triangles) <= max_triangles
        and model.shore is None
        and not (filter_fields(model.terms) or any(term.is_nonlocal for term in model.terms))
        and not any(isinstance(form, TabulatedComponent) for form in model.penalty.forms)
    )


def _refine_model(model: Model, counts: Array) -> tuple[Model, Array]:
    """Split each triangle in four. Each child gets its share of the parent's ``counts``."""
    space = build_space(model.space.mesh.refine(), get_space_spec(model.space))
    parents = model.space.split.locate(get_mesh_arrays(space.split).corners.mean(axis=1))
    weights = model.penalty.unevenness
    penalty = replace(model.penalty, unevenness=weights and weights.prolong(parents))
    return replace(model, space=space, penalty=penalty), counts[parents] / 4


def _record_refinement(statistics: FitStatistics) -> FitStatistics:
    choice = f"{len(statistics.model.space.mesh.triangles):,} triangles"
    evidence = "It was then refined to resolve the spatial pattern of a covariate."
    decisions = tuple(
        row._replace(choice=choice, evidence=f"{row.evidence} {evidence}")
        if row.subject == "mesh"
        else row
        for row in statistics.selection.decisions
    )
    return replace(statistics, selection=replace(statistics.selection, decisions=decisions))


def _describe(patterns: CovariatePatterns, names: list[str]) -> list[Decision]:
    """Return a decision on the adjusted covariates, and one on the functions of location."""
    decisions = []
    if len(adjusted := np.flatnonzero(patterns.is_smoothed | patterns.is_within_sites)):
        shares = format_list([f"{patterns.explained[j]:.0%} of {names[j]}" for j in adjusted])
        evidence = (
            f"Location explains {shares}. That part is a control function, so the coefficient is "
            "estimated from the remaining variation."
        )
        decisions.append(
            Decision("confounding", "control function", np.nan, evidence, MODEL_OPTION)
        )
    if patterns.is_determined.any():
        decisions.append(_describe_assumption(np.array(names)[patterns.is_determined].tolist()))
    return decisions


def _describe_assumption(names: list[str]) -> Decision:
    evidence = (
        f"Location determines {format_list(names)}. Its coefficient is identified only by the "
        "assumption that the surface is a smooth random field, independent of that covariate."
    )
    return Decision("identification", "independent surface", np.nan, evidence, MODEL_OPTION)


@cache_per_fit
def get_covariate_patterns(fit: FittedModel) -> CovariatePatterns:
    table = fit.build_input_observations()
    return find_patterns(table, fit.model, fit.statistics.counts, fit.names)


def tabulate_debiased(fit: FittedModel, alpha: float) -> pd.DataFrame:
    """See ``Results.debiased``."""
    if not fit.n_covariates:
        raise DataError("This fit has no coefficients. Add a covariate as an ordinary term.")
    if fit.is_point_process:
        raise UnsupportedCombinationError(
            "debiased() does not support events: their covariates are functions of location, so "
            "no residual variation is left. Use params.",
            code="debiased+events",
        )
    fit.require_observations("debiased()")
    patterns, kind = get_covariate_patterns(fit), None
    if fit.model.controls is None:
        table, kind = fit.build_input_observations(), "bayesian"
        fit = replace(
            fit, statistics=_fit_with_controls(fit.statistics, fit.model, table, patterns)
        )
    limits = compute_confidence_intervals(fit, alpha, kind)
    values = np.column_stack([fit.params, compute_standard_errors(fit, kind), limits])
    if names := np.array(fit.names)[patterns.is_determined].tolist():
        warn(_describe_assumption(names).evidence, "unidentifiable_covariate")
    values[patterns.is_determined] = np.nan
    estimates = pd.DataFrame(values, fit.names, ["coef", "se", "lower", "upper"])
    return estimates.assign(explained=patterns.explained)
