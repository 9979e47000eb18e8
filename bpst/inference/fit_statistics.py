"""Statistics of a converged fit, from one selected inversion and one pass over the residuals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.model import has_correlated_errors
from ..model.observations import ObservationResults, Observations
from ..model.sampling_design import sum_by_key
from ..model.terms.term import compute_error_variance
from ..selection.noise_variance import remove_weighting_bias
from ..selection.report import SelectionReport
from ..selection.response_range import Extremes, ResponseRange, find_extremes
from ..solver.cache import PosteriorCache
from ..solver.design import evaluate_terms
from ..solver.interior_point import solve_within_bounds
from ..solver.pirls import PirlsResult
from ..solver.posterior import Marginals
from ..solver.scale import estimate_scale
from ..solver.working_data import LinearizationPoint, compute_working_rows
from .estimate import FitStatistics


class _ScanContext(NamedTuple):
    point: LinearizationPoint
    active: Array
    marginals: Marginals
    contrast: Array
    scale: float
    smearing_variance: float


class _ResidualSums(NamedTuple):
    deviance: float
    press: float
    homoscedastic_meat: Array
    meat: Array
    saturated_loglik: float
    extremes: list[Extremes]
    clusters: list[tuple[Array, Array]]  # with correlated errors: labels and summed scores


def compute_fit_statistics(fit: PirlsResult, report: SelectionReport) -> FitStatistics:
    data, model, posterior = fit.data, fit.model, fit.posterior
    (scale, _), fractions = estimate_scale(fit), _compute_roughness_fractions(fit)
    if not model.family.is_quadratic:  # standard errors and edf use the expected information
        state, _ = fit.linearize(expected=True)
        posterior = state.solve()
    problem, marginals = posterior.problem, posterior.marginals
    if model.bounds is not None:  # bounds do not reduce the variances
        marginals = replace(marginals, smooths=solve_within_bounds(posterior, model.bounds, scale))
    elif (
        model.family.is_quadratic
        and not model.normal_marginals  # a model of formats 1 to 5 keeps its weighted surface
        and (weights := model.penalty.unevenness)
        and weights.log_precision.any()
    ):
        marginals = replace(marginals, smooths=remove_weighting_bias(fit))
    smearing = _compute_smearing_variance(fit, scale)
    point = fit.get_linearization(expected=True)
    context = _ScanContext(point, data.active, marginals, posterior.contrast, scale, smearing)
    sums, per_observation = data.table.scan(_scan_residuals, context)
    assert per_observation is not None

    meat, saturated = sums.meat, sums.saturated_loglik
    if sums.clusters:
        _, scores = sum_by_key(*map(np.concatenate, zip(*sums.clusters, strict=True)))
        meat = scores.T @ scores * len(scores) / max(len(scores) - 1, 1)
    elif model.family.is_quadratic:
        # The paper's σ̂². Correlated errors may leave no residual, so they keep REML's scale.
        df = data.n - posterior.edf
        rss_scale = sums.deviance / df if df > 0 else np.nan
        saturated -= data.n / 2 * np.log((rss_scale + 1e-300) / scale)
        scale = rss_scale

    term_edfs = np.array([posterior.compute_term_edf(term) for term in model.terms])
    standardized = posterior.coefficients / np.sqrt(scale + 1e-300)
    information = problem.sums.compute_information()
    aic_correction = 0.0
    for term, edf in zip(model.terms, term_edfs, strict=True):
        index = term.penalized_slice
        aic_correction += term.compute_aic_correction(standardized[index], information[index], edf)
    if adaptive_weights := model.penalty.unevenness:
        aic_correction += 2 * adaptive_weights.edf
    # Non-quadratic families are linearized again on the first query, as after loading, so that
    # saving changes no result.
    cache = PosteriorCache()
    if model.family.is_quadratic:
        cache.store(replace(fit, data=replace(data, information=information)), posterior)
    diagonal = np.arange(len(information))
    dirichlet = problem.surface.dirichlet
    return FitStatistics(
        model=model,
        selection=report,
        params=posterior.beta,
        smooths=marginals.smooths.surface,
        effects=marginals.smooths.others,
        variance=marginals.variance_spline,
        coefficient_variances=posterior.compute_covariance_entries(diagonal, diagonal),
        bread=posterior.beta_covariance,
        homoscedastic_meat=sums.homoscedastic_meat,
        meat=meat,
        per_observation=per_observation,
        counts=problem.sums.counts,
        edf=posterior.edf,
        term_edfs=term_edfs,
        roughness_fractions=fractions,
        deviance=sums.deviance,
        press=sums.press,
        scale=float(scale),
        saturated_loglik=float(saturated),
        solver=posterior.solver,
        smearing_variance=smearing,
        aic_correction=float(aic_correction),
        sites=data.table.sites,
        response_range=ResponseRange.from_extremes(
            sums.extremes, model.family.link_name, dirichlet
        ),
        cache=cache,
    )


def _compute_roughness_fractions(fit: PirlsResult) -> Array:
    """Return wₖγᵀSₖγ over their sum. At the REML weights, these are also fractions of the edf."""
    if len(weights := fit.model.penalty.compute_weights()) == 1:
        return np.ones(1)
    equations = fit.posterior.equations
    gamma = equations.basis.expand_vectors(fit.posterior.mean[equations.theta, None])[..., 0]
    energies = np.tensordot(gamma, fit.problem.assembler.multiply(fit.model.penalty, gamma), 2)
    parts = np.maximum(weights * energies, 0)
    return parts / (parts.sum() + 1e-300)


def _scan_residuals(
    observations: Observations, context: _ScanContext
) -> tuple[_ResidualSums, ObservationResults]:
    """Sums of squares are taken from the residuals, since subtracting sums would lose digits."""
    family, working = context.point.family, compute_working_rows(observations, context.point)
    unexplained, variance = context.marginals.evaluate(working)
    weights, z = working.get_active_weights(context.active), unexplained[:, : observations.p]
    residual, leverage = unexplained @ context.contrast, weights * variance
    eta = working.y + working.offset - residual

    # Like predictions, fitted values exclude the correlated errors.
    errors, clusters = _evaluate_error_terms(observations, context), []
    fitted = family.compute_marginal_mean(eta - errors, context.smearing_variance)
    if family.is_quadratic:
        raw_residual = residual + errors
    else:
        conditional = family.compute_residual(observations.response, eta)
        raw_residual = conditional + family.mean(eta) - fitted
    per_observation = ObservationResults(fitted, raw_residual, leverage)
    for term in (term for term in context.point.terms if term.is_error):
        scores = np.nan_to_num(z * (weights * (residual + errors))[:, None])
        clusters.append(sum_by_key(term.assign_clusters(observations.points), scores))

    extremes = find_extremes(observations, context.point, context.active)
    if not (used := weights > 0).all():
        observations, z, weights = observations.take(used), z[used], weights[used]
        eta, residual, leverage = eta[used], residual[used], leverage[used]
    response, prior_weights = observations.response.observed, observations.weights
    loo_residual = residual / np.maximum(1 - leverage, 1e-12)
    scores = z * (weights * loo_residual)[:, None]
    sums = _ResidualSums(
        deviance=float(prior_weights @ family.compute_loss(response, eta)),
        press=float(prior_weights @ family.compute_loss(response, eta + residual - loo_residual)),
        homoscedastic_meat=z.T @ (z * weights[:, None]),
        meat=scores.T @ scores,
        saturated_loglik=family.compute_saturated_loglik(response, context.scale),
        extremes=extremes,
        clusters=clusters,
    )
    return sums, per_observation


def _evaluate_error_terms(observations: Observations, context: _ScanContext) -> Array | float:
    terms = context.point.terms
    if not any(term.is_error for term in terms):
        return 0.0
    effects = context.marginals.smooths.others @ context.contrast
    coefficients = np.append(np.zeros(observations.p), effects)
    for term in (term for term in terms if not term.is_error):
        coefficients[term.coefficient_slice] = 0
    return evaluate_terms(observations, terms, coefficients)


def _compute_smearing_variance(fit: PirlsResult, scale: float) -> float:
    """Return the variance of a normal error in η with the correlated errors' effect on the mean.

    Under a log link the normal factor e^(τ²/2) is wrong by orders of magnitude if the errors are
    large and not normal. So the factor is chosen to make the fitted means sum to the responses: a
    ratio form of Duan's smearing estimate (1983, Journal of the American Statistical Association).
    """
    if not (has_correlated_errors(fit.model) and fit.model.family.link_name == "log"):
        return compute_error_variance(fit.model.terms, scale)
    point, data = fit.get_linearization(), fit.data
    observed, fitted = data.table.sum_chunks(_sum_responses_and_means, point, data.active)
    return 2 * float(np.log(observed / fitted))


def _sum_responses_and_means(
    observations: Observations, point: LinearizationPoint, active: Array
) -> tuple[float, float]:
    weights = observations.get_active_weights(active)
    eta = point.compute_eta(replace(observations, is_new=True))  # without correlated errors
    return float(weights @ observations.y), float(weights @ point.family.mean(eta))
