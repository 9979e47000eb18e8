"""Predictions at new rows: means, standard errors, intervals and the predictive distribution."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from .._checks import format_list, to_float_array, warn
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..table._frames import has_column
from ..table._sample import align_to_labels
from . import corrections
from .covariance import compute_critical_value
from .fitted_model import FittedModel, cache_per_fit
from .linear_predictor import (
    NewData,
    compute_linear_predictor,
    compute_predictor_se,
    compute_typical_weight,
)
from .marginal import Marginal
from .mixture import PredictiveMixture
from .separation import UNBOUNDED_SE
from .transforms import ResponseTransform, explain_undefined_mean, get_transform
from .variance_df import compute_predictor_df
lazy from ..table._design import select_columns

_OLD_FORMAT_MESSAGE = (
    "This fit was saved by an earlier release, and predicts as it did there. That overstates means "
    "and upper limits at some of these points, whose standard error is large. Fit it again."
)


class Prediction:
    """Lazily computed predictions of one model, so that a mean costs no standard error.

    With a ``transform``, they are on the original scale of the response. With ``bias_correct``,
    means under a nonlinear link are posterior means; None selects the model's default.
    """

    def __init__(
        self,
        fit: FittedModel,
        new_data: NewData,
        weights: Numbers | str | None = None,
        transform: ResponseTransform | None = None,
        bias_correct: bool | None = None,
    ) -> None:
        self.fit, self.new_data, self.transform = fit, new_data, transform
        self.family = fit.model.family
        self.corrects_totals = _resolve_bias_correction(fit, transform, bias_correct)
        self.is_corrected = self.corrects_totals and not fit.model.normal_marginals
        self._explicit_weights = None if weights is None else _read_weights(new_data, weights)

    @property
    def name(self) -> str:
        """The name of the predicted quantity."""
        return self.transform.name if self.transform else self.fit.data.response

    @cached_property
    def eta(self) -> Array:
        return compute_linear_predictor(self.fit, self.new_data)

    @cached_property
    def se(self) -> Array:
        """The standard error of η."""
        return compute_predictor_se(self.fit, self.new_data)

    @cached_property
    def unobserved_variance(self) -> Array | float:
        """The variance of the terms' unobserved contribution to η."""
        if not (terms := self.fit.model.terms):
            return 0.0
        observations = self.new_data.to_observations(self.fit)
        return self.fit.scale * sum(t.compute_unobserved_variance(observations) for t in terms)

    @cached_property
    def weights(self) -> Array:
        """The prior weights, times the local precision of an adaptive fit."""
        fit, xy, weights = self.fit, self.new_data.xy, self._explicit_weights
        if weights is None:
            weights = _get_default_weights(fit, self.new_data.table)
        scale = fit.evaluate_relative_scale(xy) if fit.statistics.adaptive_weights else 1
        return np.broadcast_to(weights / scale, len(xy))

    @property
    def noise_variance(self) -> Array:
        """The variance of a Gaussian response given the true η."""
        return self.unobserved_variance + self.fit.scale / self.weights

    @property
    def df(self) -> float:
        """The degrees of freedom of intervals, or NaN if the fit supports none."""
        return self.fit.t_df if self.fit.model.has_error_model else np.nan

    def compute_df(self, variance: Array | float, is_observation: bool = False) -> Array | float:
        """Return ``df`` for each row, lowered if ``variance`` depends on a few random levels."""
        if self.fit.model.normal_marginals:
            return self.df
        return np.minimum(
            compute_predictor_df(self.fit, self.new_data, variance, is_observation), self.df
        )

    def _get_rate(self, transform: ResponseTransform | None) -> float:
        """Return r if the mean grows as exp(r × η), and otherwise 0."""
        return float(self.family.link_name == "log") or corrections.get_exponential_rate(transform)

    def _build_marginal(self, transform: ResponseTransform | None) -> Marginal:
        fit, new_data, eta, se = self.fit, self.new_data, self.eta, self.se
        rate = self._get_rate(transform)
        if fit.model.normal_marginals:
            if (abs(rate) * se > corrections.MIN_TAIL_SD).any():
                warn(_OLD_FORMAT_MESSAGE, "normal_marginals")
            return Marginal(eta, se)
        location = eta
        if self.is_corrected:
            shift = corrections.compute_skew_shift(fit, new_data.to_observations(fit))
            location = eta + corrections.clip_shift(shift, se)
        marginal = corrections.apply_envelope(fit, new_data, eta, Marginal(location, se))
        if rate:
            return corrections.limit_extrapolation(fit, new_data, eta, marginal, rate)
        return marginal

    @cached_property
    def marginal(self) -> Marginal:
        """The posterior of η, from which every summary is computed."""
        return self._build_marginal(self.transform)

    def _build_mixture(self, marginal: Marginal) -> PredictiveMixture:
        marginal = marginal.add_variance(self.unobserved_variance)
        moments = marginal.location, marginal.sd**2 + 0 * self.df
        df = self.compute_df(self.se**2 + self.noise_variance, is_observation=True)
        return PredictiveMixture(
            self.family, self.fit.scale, df, *moments, self.weights, marginal.bound
        )

    @cached_property
    def mixture(self) -> PredictiveMixture:
        return self._build_mixture(self.marginal)

    @cached_property
    def smearing_variance(self) -> Array | float:
        """The variance of the effects in η over which a mean is averaged, given the fitted ones."""
        if not self.is_corrected:
            return self.fit.statistics.smearing_variance
        omitted = self.unobserved_variance - self.fit.correlated_variance
        return _calibrate_smearing_variance(self.fit) + omitted

    def compute_conditional_mean(
        self,
        eta: Array,
        derivative: int = 0,
        variance: Array | float = 0.0,
        rows: Array | slice = slice(None),
    ) -> Array:
        """Return the mean response of ``rows``, or its derivative, for η ~ N(eta, variance)."""
        eta, shape = self.fit.clip_to_bounds(eta), len(self.new_data.xy)
        if self.transform is None:
            variance = variance + np.broadcast_to(self.smearing_variance, shape)[rows]
            return self.family.compute_marginal_mean(eta, variance, derivative)
        variance = variance + self.noise_variance[rows] if self._has_mean else 0
        return self.transform.compute_expectation(eta, variance, derivative)

    def compute_mean(self, derivative: int = 0) -> Array:
        """Return the mean response, or its derivative in the fitted η."""
        if not (self._has_mean if self.transform else self.is_corrected):
            return self.compute_conditional_mean(self._compute_median_eta(), derivative)
        marginal = self.marginal
        if self.transform and self.transform.inverse.rate == 0:  # which is linear, so η̂ suffices
            marginal = replace(marginal, bound=None)
        rows = marginal.is_bounded
        variance = np.where(rows, 0, marginal.sd**2)
        if self.fit.model.normal_marginals and self.fit.data.censored is not None:
            variance[variance > UNBOUNDED_SE**2 * self.noise_variance] = 0
        means = self.compute_conditional_mean(marginal.location, derivative, variance)
        if rows.any():
            # By Stein's lemma, E[z f]/se is the slope of f on the normal approximation of η.
            power, bounded = int(derivative == 1), marginal.take(rows)
            function = partial(
                self.compute_conditional_mean, derivative=derivative - power, rows=rows
            )
            means[rows] = bounded.integrate(function, power) / self.se[rows] ** power
        return means

    def _compute_median_eta(self) -> Array:
        """Return the median of the uncorrected ``marginal``, which needs no standard error."""
        if not (rate := self._get_rate(self.transform)) or self.fit.model.normal_marginals:
            return self.eta
        return self.eta - corrections.compute_excess(self.fit, self.new_data, rate)

    @cached_property
    def _has_mean(self) -> bool:
        assert self.transform is not None
        if reason := explain_undefined_mean(self.fit, self.transform):
            warn(t"{reason} This is the median.", "undefined_mean")
        return not reason

    def compute_mean_se(self) -> Array:
        return self.se * abs(self.compute_mean(derivative=1)) + 0 * self.df

    def compute_link_se(self) -> Array:
        """Return the standard error on the link scale."""
        return self.se

    def compute_confidence_interval(self, alpha: float) -> Array:
        """Return the confidence limits of the mean, with shape (2, n)."""
        score = compute_critical_value(alpha, self.compute_df(self.se**2))
        return np.array([self.compute_mean_quantile(z) for z in (-score, score)])

    def compute_mean_quantile(self, z: Array | float) -> Array:
        """Return the posterior quantile of the mean response with the normal score ``z``."""
        direction = -1 if self.transform and not self.transform.is_increasing else 1
        return self.compute_conditional_mean(self.marginal.compute_quantile(direction * z))

    @property
    def response_transform(self) -> ResponseTransform | None:
        """The transform from the scale of ``mixture`` to the original scale."""
        return get_transform(self.fit)

    def tabulate_intervals(self, alpha: float) -> pd.DataFrame:
        """Return the table of ``Results.predict_interval``."""
        lower, upper = self.compute_confidence_interval(alpha)
        mean, se = self.compute_mean(), self.compute_mean_se()
        columns = {"mean": mean, "se": se, "lower": lower, "upper": upper}
        for name, q in (("obs_lower", alpha / 2), ("obs_upper", 1 - alpha / 2)):
            columns[name] = compute_quantile(self.mixture, np.full(len(mean), q), self.transform)
        return pd.DataFrame(columns, self.new_data.labels)

    def compute_exceedance(self, limit: Numbers) -> Array:
        """Return P(Y > ``limit``), where ``limit`` is always on the original scale."""
        y = to_float_array(align_to_labels(limit, self.new_data.labels, "limit"), "limit")
        n = len(self.new_data.xy)
        if y.shape not in ((), (1,), (n,)) or not np.isfinite(y).all():
            raise ParameterError("limit must be one finite number, or one for each point.", "limit")
        transform = self.response_transform
        mixture = (
            self._build_mixture(self._build_marginal(transform)) if transform else self.mixture
        )
        return compute_probability(mixture, y + np.zeros(n), transform, True)

    def draw_observations(self, eta: Array, rng: np.random.Generator) -> Array:
        """Return an observation for each draw in ``eta``, with shape (size, n)."""
        eta = eta + np.sqrt(self.unobserved_variance) * rng.standard_normal(eta.shape)
        values = self.mixture.sample_given_eta(eta, rng)
        return self.transform.invert(values) if self.transform else values


def _resolve_bias_correction(
    fit: FittedModel, transform: ResponseTransform | None, requested: bool | None
) -> bool:
    """The default needs the observations, which a fit to Dask arrays loses when it is saved."""
    if transform and requested is not None and not requested:
        raise ParameterError(
            t"A total on the original scale is always a mean: omit {Option('bias_correct')}.",
            "bias_correct",
        )
    if fit.model.family.link_name == "identity":
        return False
    if requested is None:
        return fit.model.corrects_totals and fit.data.in_memory and fit.data.polygons is None
    if requested:
        fit.require_points(Option("bias_correct"))
    return bool(requested)


@cache_per_fit
def _calibrate_smearing_variance(fit: FittedModel) -> float:
    """Return the smearing variance at which posterior means, and not the means at the mode, add up
    to the responses."""
    smearing = fit.statistics.smearing_variance
    if smearing == fit.correlated_variance or not fit.data.in_memory:
        return smearing
    prediction = Prediction(fit, corrections.build_fitted_rows(fit), bias_correct=True)
    prediction.smearing_variance = smearing
    means = prediction.compute_mean(), fit.statistics.per_observation.fitted
    corrected, at_mode = np.nansum(fit.data.weights * means, axis=1)
    return smearing - 2 * float(np.log(corrected / at_mode))


def compute_probability(
    mixture: PredictiveMixture, y: Array, transform: ResponseTransform | None, above: bool = False
) -> Array:
    """Return P(Y > y) if ``above``, else P(Y ≤ y). A decreasing ``transform`` swaps the tails."""
    if transform:
        y, above = transform.apply(y), above == transform.is_increasing
    return mixture.sf(y) if above else mixture.cdf(y)


def compute_quantile(
    mixture: PredictiveMixture, q: Array, transform: ResponseTransform | None, above: bool = False
) -> Array:
    """Invert :func:`compute_probability`."""
    if transform:
        above = above == transform.is_increasing
    values = mixture.isf(q) if above else mixture.ppf(q)
    return transform.invert(values) if transform else values


def _read_weights(new_data: NewData, weights: Numbers | str) -> Array | float:
    """Validate ``weights``, which may name a column of the rows' table."""
    if isinstance(weights, str):
        if new_data.table is None:
            raise ParameterError(t"{Option('weights', weights)} needs a table.", "weights")
        weights = select_columns(new_data.table, {weights: "number"})[weights].to_numpy(float)
    values = to_float_array(align_to_labels(weights, new_data.labels, "weights"), "weights")
    if values.shape not in ((), (len(new_data.xy),)) or not (values > 0).all():
        raise ParameterError(
            t"{Option('weights')} must be one positive number, or one for each point.", "weights"
        )
    return values


def _get_default_weights(fit: FittedModel, table: pd.DataFrame | None) -> Array | float:
    """Return the fit's weight column from ``table`` if possible, and else the typical weight."""
    name = fit.data.weight_column
    if name is None or table is None or not has_column(table.columns, name):
        return compute_typical_weight(fit)
    values = select_columns(table, {name: "number"})[name].to_numpy(float)
    if len(invalid := table.index[~(values > 0)]):
        raise ParameterError(
            t"A new observation needs a positive weight, and row(s) {format_list(invalid)} have "
            t"none in {name!r}. Pass {Option('weights')}, or drop that column to use the typical "
            t"weight.",
            "weights",
        )
    return values
