"""Residuals for every family, and the residual checks of the family's assumptions."""

import numpy as np
from scipy import special

from .._checks import format_list
from .._checks.messages import MessageLike, Option
from .._types import Array
from ..families import Binomial
from ..inference.corrections import clip_shift, compute_skew_shift
from ..inference.fit_warnings import OVERDISPERSED_POLYGONS_MESSAGE
from ..inference.fitted_model import FittedModel
from ..inference.mixture import PredictiveMixture
from ..inference.transforms import is_transformed
from ..solver.working_data import NullModel
from .result import DiagnosticCode, DiagnosticResult

_MAX_DISPERSION = 1.25  # standard errors are then more than a tenth too small
_MAX_ZERO_RATIO = 1.1  # of the observed to the expected count
_MAX_TAIL_RATIO = 1.2  # of the sd to its robust estimate; least squares then loses 1/3 efficiency
_SIGNIFICANCE_LEVEL = 0.001  # familywise, for reporting any Gaussian observation as an outlier


class _CovarianceOption(Option):
    """The flag ``--errors``, whose Python equivalent is an argument of ``summary``."""

    def __str__(self) -> str:
        return f"summary(kind={self.value!r})"


def _get_residual_inputs(fit: FittedModel) -> tuple[Array, Array, Array]:
    """Return the response, its mean given any correlated errors, and the weights."""
    fit.require_observations("This kind of residual")
    fit.require_responses("residuals")
    return fit.data.y, fit.conditional_mean, fit.weights


def compute_pearson_residuals(fit: FittedModel) -> Array:
    """For Student's t and censored families, the score replaces y minus the mean."""
    (y, mean, weights), family = _get_residual_inputs(fit), fit.statistics.family
    if family.intrinsic_scale:
        slope, curvature = family.compute_derivatives(fit.response, mean)
        return -slope * np.sqrt(weights / (curvature + 1e-300))
    return (y - mean) * np.sqrt(weights / family.variance(mean))


def compute_deviance_residuals(fit: FittedModel) -> Array:
    (_, mean, weights), family = _get_residual_inputs(fit), fit.statistics.family
    losses = family.compute_loss(fit.response.observed, family.link(mean))
    return np.sign(compute_pearson_residuals(fit)) * np.sqrt(weights * np.maximum(losses, 0))


def compute_quantile_residuals(fit: FittedModel, seed: int) -> Array:
    """Return the randomized quantile residuals of Dunn and Smyth (1996), each under the predictive
    distribution given all other observations. Those at the fitted means would be too small."""
    mixture, y = _build_loo_mixture(fit), fit.data.y
    # A continuous family may also have a point mass at zero.
    step = mixture.family.get_support_step(mixture.weights) + 1e-300 * (y == 0)
    high = mixture.cdf(y)
    low, is_atom = high.copy(), np.broadcast_to(step > 0, len(y))
    low[is_atom] = mixture.take(is_atom).cdf((y - step)[is_atom])
    if (sides := fit.data.censored) is not None:  # uniform over the censored tail
        low, high = low * (sides >= 0), np.where(sides > 0, 1, high)
    probability = low + np.random.default_rng(seed).random(len(y)) * (high - low)
    return special.ndtri(np.clip(probability, 1e-16, 1 - 1e-16))


def _build_loo_mixture(fit: FittedModel) -> PredictiveMixture:
    """Remove each observation's Gaussian site from the marginal of its η, which includes its
    correlated error and its random effects."""
    (_, mean, weights), family = _get_residual_inputs(fit), fit.statistics.family
    weights, observations = np.where(weights > 0, weights, np.nan), fit.build_observations()
    point = fit.statistics.get_linearization(NullModel(np.nan, 0))
    eta, response = point.compute_eta(observations) + 0 * mean, fit.response
    leverage = np.clip(fit.statistics.per_observation.leverage, 0, 1 - 1e-12)
    variance = fit.scale * leverage / (fit.build_working_observations().weights + 0 * weights)
    cavity_variance, precision = variance / (1 - leverage), weights / fit.scale
    location = eta + cavity_variance * precision * family.compute_derivatives(response, eta).slope
    if family.link_name != "identity" and fit.data.polygons is None:
        # The skew that is due to the other observations.
        low, high = (family.compute_derivatives(response, eta + h).curvature for h in (-1e-3, 1e-3))
        own = -(variance**2) * precision * (high - low) / 4e-3
        total = compute_skew_shift(fit, observations)
        location += clip_shift((total - own) / (1 - leverage), np.sqrt(cavity_variance))
    noise_weights = weights
    if adaptive := fit.statistics.adaptive_weights:
        noise_weights = np.where(np.isnan(weights), np.nan, fit.data.weights)
        noise_weights *= np.exp(adaptive.log_precision)[observations.operator.triangle]
        if not fit.correlated_variance:  # the error of a smooth scales with the local noise
            cavity_variance *= weights / noise_weights
    return PredictiveMixture(family, fit.scale, np.inf, location, cavity_variance, noise_weights)


def compute_loo_residuals(fit: FittedModel) -> Array:
    """Return leave-one-out residuals, approximated by one Newton step."""
    family, (mean, resid, leverage) = fit.statistics.family, fit.statistics.per_observation
    if fit.correlated_variance:
        mean, resid = fit.conditional_mean, mean + resid - fit.conditional_mean
    shift = resid / family.compute_mean_derivative(mean) * leverage / (1 - leverage)
    if family.intrinsic_scale:
        slope, curvature = family.compute_derivatives(fit.response, mean)
        shift = -slope / (curvature + 1e-300) * leverage / (1 - leverage)
    return mean + resid - family.mean(family.link(mean) - shift)


def check_family(fit: FittedModel) -> list[DiagnosticResult]:
    """Check for outliers and ties (identity link), or for overdispersion and zero inflation."""
    family = fit.statistics.family
    if family.link_name == "identity":
        return _check_point_mass(fit) + (_check_outliers(fit) if family.is_normal else [])
    used = (fit.data.weights > 0) & ~np.isnan(fit.statistics.per_observation.fitted)
    y, mean, weights = (part[used] for part in _get_residual_inputs(fit))
    if isinstance(family, Binomial) and (weights == 1).all():
        observed = "Responses of 0 and 1 cannot show whether the family's variance is right."
        return [DiagnosticResult(DiagnosticCode.OVERDISPERSION, observed)]
    squares = compute_pearson_residuals(fit)[used] ** 2 / fit.scale
    ratio = squares.sum() / fit.residual_df
    robust = _CovarianceOption("errors", "robust")
    negative_binomial = Option("family", "negative_binomial")
    remedy: MessageLike = {
        "poisson": t"Use {negative_binomial}.",
        "binomial": t"Add a random effect for each batch of trials, or use {robust}.",
    }.get(family.name, t"Look for outliers and missing covariates, or use {robust}.")
    alternative = {
        "poisson": t"{negative_binomial} or 'hurdle_negative_binomial'",
        "negative_binomial": Option("family", "hurdle_negative_binomial"),
        "tweedie": t"{Option('family', 'hurdle_gamma')} or 'hurdle_lognormal'",
    }.get(family.name, "presence on its own")
    zero_remedy: MessageLike = t"Try {alternative}, or a covariate that explains them."
    if fit.data.polygons is not None:
        remedy = zero_remedy = OVERDISPERSED_POLYGONS_MESSAGE
    observed = f"The residuals vary {ratio:.2f} times as much as the {family.name} family allows."
    advice = t"They are overdispersed, so λ and the standard errors are too small. {remedy}"
    failed = ratio > _MAX_DISPERSION and ratio - 1 > 2 * squares.std() / np.sqrt(len(y))
    diagnostics = [DiagnosticCode.OVERDISPERSION.report(observed, advice, failed)]
    if (probabilities := family.cdf(0 * y, mean, weights, fit.scale)).any():
        zero_count, expected = np.count_nonzero(y == 0), probabilities.sum()
        sd = np.sqrt(probabilities @ (1 - probabilities))
        observed = f"There are {zero_count:,} zeros, where the fit expects {expected:,.0f}."
        advice = t"There are too many zeros. {zero_remedy}"
        failed = zero_count > max(_MAX_ZERO_RATIO * expected, expected + 3 * sd)
        diagnostics.append(DiagnosticCode.ZERO_INFLATION.report(observed, advice, failed))
    return diagnostics


def _check_outliers(fit: FittedModel) -> list[DiagnosticResult]:
    """Test the studentized residuals for heavy tails.

    An outlier biases the fit and inflates σ̂, so the scale is estimated from the interquartile
    range, whose Gaussian efficiency is 37 %.
    """
    used = np.flatnonzero((fit.data.weights > 0) & ~np.isnan(fit.statistics.per_observation.fitted))
    variances = np.maximum(1 - fit.statistics.per_observation.leverage[used], 1e-12)
    values = compute_pearson_residuals(fit)[used] / np.sqrt(fit.scale + 1e-300)
    values = values / np.sqrt(variances)
    if fit.data.censored is not None:
        values = np.where(fit.data.censored[used], compute_quantile_residuals(fit, 0)[used], values)
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    robust_sd = (high - low) / (2 * special.ndtri(0.75))
    if not robust_sd > 1e-6 or np.sqrt(fit.scale) < 1e-3 * fit.data.y.std():  # negligible noise
        return []
    distance, ratio = abs(values - median) / robust_sd, values.std() / robust_sd
    threshold = special.stdtrit(
        max(0.37 * fit.residual_df, 1), 1 - _SIGNIFICANCE_LEVEL / 2 / len(used)
    )
    outliers = used[np.argsort(-distance)[: np.count_nonzero(distance > threshold)]]
    observed = f"The residuals spread {ratio:.2f} times as widely as their middle half suggests."
    rows = format_list(outliers if fit.data.index is None else fit.data.index[outliers], 12)
    remedy = t". If they stand, use {Option('family', 'student')}, which is robust to them"
    if fit.data.censored is not None:
        remedy = t"" if is_transformed(fit) else t", or take the logarithm"
    advice = (
        t"The tails are heavy: {len(outliers):,} row(s) lie far out, the furthest first: {rows}. "
        t"Check them{remedy}."
    )
    failed = ratio >= _MAX_TAIL_RATIO and len(outliers) > 0
    return [DiagnosticCode.OUTLIERS.report(observed, advice, failed)]


def _check_point_mass(fit: FittedModel) -> list[DiagnosticResult]:
    """Detect a point mass at the minimum, as when a detection limit replaces low values."""
    measured = fit.data.weights > 0
    if fit.data.censored is not None:
        measured = measured & (fit.data.censored == 0)
    _, (minimum_count, *others) = np.unique(fit.data.y[measured], return_counts=True)
    # Rounding makes ties at every value. A limit makes one value far commoner than any other.
    if minimum_count < max(0.05 * measured.sum(), 5 * max(others, default=minimum_count)):
        return []
    observed = f"{minimum_count:,} rows have exactly the lowest value."
    advice = (
        t"If that is a detection limit, mark those rows with {Option('censored')}. If they are "
        t"true zeros, try {Option('family', 'tweedie')}, 'hurdle_gamma' or 'hurdle_lognormal'."
    )
    return [DiagnosticCode.POINT_MASS.report(observed, advice)]
