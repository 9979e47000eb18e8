"""A local variance of the noise, which weights the observations."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..families import Tweedie
from ..linalg._factor import SingularError
from ..model.adaptive_weights import scale_weights
from ..model.observations import Observations
from ..solver.design import Vectors, evaluate_terms
from ..solver.pirls import PirlsResult, fit_pirls, initialize_pirls
from ..solver.posterior import Marginals
from ..solver.scale import estimate_scale
from ..solver.working_data import LinearizationPoint, compute_working_rows
from .adaptive import GAIN_TOLERANCE, get_adaptive_weights, replace_adaptive_weights
from .local_fields import STATIONARY_MARGIN, FieldPrior, FieldStatistics, FieldStep
from .mesh_resolution import MeshResolution

_PRIOR_PRECISIONS = (200.0, 50.0, 12.8, 3.2, 0.8)
_STEP_COUNT = 3  # with the residuals fixed
_MAX_RESIDUAL = 4.0  # in standard deviations; a few larger ones are outliers or a narrow feature
_MIN_SKEWNESS = 3.0  # in standard errors


class _ResidualSums(NamedTuple):
    """Sums of powers of the Pearson residuals, each (N,)."""

    counts: Array
    residual_df: Array  # of one less the leverage
    squares: Array
    cubes: Array
    fourth_powers: Array


def update_noise_variance(fit: PirlsResult, prior: FieldPrior) -> PirlsResult | None:
    """Return the fit under a better local noise variance, or None if that has converged."""
    family = fit.model.family
    # Tweedie zeros at a low mean have tiny residuals, which would pass for a tiny variance.
    if family.has_known_scale or isinstance(family, Tweedie) or not fit.data.design.is_pointwise:
        return None
    old = get_adaptive_weights(fit.model)
    sums = _compute_residual_sums(fit, _MAX_RESIDUAL**2 * estimate_scale(fit).value)
    if step := _estimate_log_precision(sums, prior, old.log_precision):
        resolution = MeshResolution(fit)  # detail that the mesh misses is not noise
        if resolution.has_widespread_detail():
            step = None
        elif (is_unresolved := resolution.find_unresolved_cells()).any():
            sums = _ResidualSums(*np.where(is_unresolved, 0, sums))
            step = _estimate_log_precision(sums, prior, old.log_precision)
    if step.gain < GAIN_TOLERANCE * step.edf if step else not old.log_precision.any():
        return None
    field, variance = (step.field, step.variance) if step else np.zeros((2, len(fit.data.active)))
    # φ is the observations' mean scale, and λ is relative to the weights.
    counts = fit.problem.sums.counts
    field = field + np.log(np.average(np.exp(-field), weights=counts))
    change = field - old.log_precision
    model = replace_adaptive_weights(
        fit.model,
        log_precision=field,
        log_precision_variance=variance,
        noise_edf=step.edf if step else 0.0,
    )
    data = fit.data.replace_table(fit.data.table.transform(scale_weights, change))
    lam = model.lam * np.exp(np.average(change, weights=counts))
    with suppress(SingularError):  # as where part of the data is free of noise
        state, _ = replace(fit, data=data).linearize()
        return fit_pirls(state, replace(model, lam=lam))
    return None


def _estimate_log_precision(
    sums: _ResidualSums, prior: FieldPrior, start: Array
) -> FieldStep | None:
    """Under heavy tails, a squared residual carries less information about the variance. A varying
    variance inflates the kurtosis too, so only the last step must show it clearly."""
    field, gain = start, 0.0
    for margin in [0] * (_STEP_COUNT - 1) + [STATIONARY_MARGIN]:
        factors = np.exp(field - start)
        squares, fourth_powers = factors * sums.squares, factors**2 @ sums.fourth_powers
        kurtosis = sums.counts.sum() * fourth_powers / (squares.sum() ** 2 + 1e-300)
        statistics = FieldStatistics(2 / max(kurtosis - 1, 2) * sums.residual_df, squares)
        if (step := prior.compute_step(field, statistics, _PRIOR_PRECISIONS, margin)) is None:
            return None
        field, gain = step.field, gain + step.gain
    return step and step._replace(gain=gain)


def remove_weighting_bias(fit: PirlsResult) -> Vectors:
    """Return the smooths of a least-squares fit, with a surface that skewed errors do not bias.

    There, a large residual lowers its own weight, which draws the surface from the mean towards the
    mode. So the partial residuals are smoothed again without those weights. Dividing the local
    penalty by them would keep the bandwidth, but flatten peaks, where such data vary most. So it is
    divided by their square root.
    """
    weights, smooths = get_adaptive_weights(fit.model), fit.posterior.smooths
    counts, _, squares, cubes, _ = np.sum(_compute_residual_sums(fit), axis=1)
    if counts * abs(cubes) <= _MIN_SKEWNESS * np.sqrt(6 * squares**3):
        return smooths
    table = fit.data.table.transform(_subtract_terms, fit.get_linearization())
    table = table.transform(scale_weights, -weights.log_precision)
    stiffness = weights.log_stiffness - weights.log_precision / 2
    model = replace(replace_adaptive_weights(fit.model, log_stiffness=stiffness), terms=())
    surface = smooths.surface.copy()
    surface[..., -1] += fit_pirls(initialize_pirls(table, model), model).iterate.surface
    surface[..., -1] -= fit.iterate.surface
    return smooths._replace(surface=surface)


def _subtract_terms(observations: Observations, point: LinearizationPoint) -> Observations:
    assert point.iterate is not None
    partial = observations.y - evaluate_terms(observations, point.terms, point.iterate.coefficients)
    return replace(observations, columns=partial[:, None])


def _compute_residual_sums(fit: PirlsResult, max_square: float = np.inf) -> _ResidualSums:
    point, posterior = fit.get_linearization(expected=True), fit.posterior
    return fit.data.table.sum_chunks(
        _sum_residuals, point, fit.data.active, posterior.marginals, posterior.contrast, max_square
    )


def _sum_residuals(
    observations: Observations,
    point: LinearizationPoint,
    active: Array,
    marginals: Marginals,
    contrast: Array,
    max_square: float,
) -> _ResidualSums:
    """A censored value counts by the fraction of its site variance that is noise."""
    if not (is_used := observations.get_active_weights(active) > 0).all():
        observations = observations.take(is_used)
    fractions = point.family.compute_noise_fraction(observations.response)
    observations = compute_working_rows(observations, point)
    unexplained, variance = marginals.evaluate(observations)
    residuals = np.sqrt(observations.weights) * (unexplained @ contrast)
    residual_df, squares = np.maximum(1 - observations.weights * variance, 0), residuals**2
    parts = np.ones(len(squares)), residual_df, squares, squares * residuals, squares**2
    fractions = fractions * (squares <= max_square)
    triangle = observations.operator.triangle
    return _ResidualSums(*(np.bincount(triangle, fractions * part, len(active)) for part in parts))
