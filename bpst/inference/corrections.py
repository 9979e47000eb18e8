"""Corrections to the normal approximation of the posterior of η.

Skew
    The posterior mean differs from the mode by a second-order term.
One-sided observations
    A zero, a binary response or a censored value bounds η on one side only. Its curvature at the
    fit can be negligible, so the normal approximation extends far beyond the bound. The *envelope*
    is a second, least-squares fit that observes those rows at their bounds. Quantiles of η do not
    pass the envelope's.
Extrapolation
    Far from the data, the variance under an intrinsic prior grows without limit, and an
    exponential turns it into the mean. The upper tail is limited to the spread of the responses,
    and an extrapolated surface to one such standard deviation above the largest response.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..families import Binomial, Family, Gaussian
from ..families._family import Response
from ..model.observations import Observations
from ..selection.reml import compute_skew_correction
from ..solver.design import Vectors, multiply_design
from ..solver.pirls import fit_pirls, initialize_pirls
from .fit_statistics import compute_fit_statistics
from .fitted_model import FittedModel, cache_per_fit
from .linear_predictor import (
    NewData,
    compute_linear_predictor,
    compute_predictor_se,
    compute_typical_weight,
    evaluate_surface,
)
from .marginal import Marginal, TailBound
from .separation import UNBOUNDED_SE
from .transforms import ResponseTransform, get_transform

MIN_TAIL_SD = 1.5  # of a logarithm; at this standard deviation the mean is three times the median
_MAX_SHIFT = 2.0  # in η; the expansion has failed before this, and the envelope applies instead
_BREAKPOINT_SCORE = 1.6  # limits of 90 % and more lie beyond this normal score
_INITIAL_LEVERAGE = 0.1
_ENVELOPE_ITERATIONS = 5  # each takes a factorization and a selected inversion
_REACH = 4.0  # in standard errors; a more distant bound cuts off no probability
_SEARCH_RADIUS = 60.0  # in units of η or of the noise, within which a bound is sought


def build_fitted_rows(fit: FittedModel) -> NewData:
    """Return the observations as new rows, which have no correlated errors."""
    rows = fit.build_input_observations()
    return NewData(rows.points, rows.z, rows.offset, None, rows.term_inputs, None, rows.operator)


@cache_per_fit
def _compute_skew_vectors(fit: FittedModel) -> Vectors:
    """Return the posterior mean of the coefficients less their mode."""
    with fit.resume_pirls() as state:
        state, _ = state.linearize()  # with the observed information
        return compute_skew_correction(state, state.solve(), fit.scale)


def compute_skew_shift(fit: FittedModel, observations: Observations) -> Array:
    """Return the posterior mean of η less its mode, to second order."""
    skew = _compute_skew_vectors(fit)
    return observations.map_chunks(multiply_design, fit.model.terms, skew).ravel()


def clip_shift(shift: Array, se: Array) -> Array:
    """Keep a second-order ``shift`` of η within the range where the expansion holds."""
    return np.clip(shift, -np.minimum(se, _MAX_SHIFT), np.minimum(se, _MAX_SHIFT))


class _Envelope(NamedTuple):
    fit: FittedModel
    side: float  # 1 or −1 if all bounds are upper or lower ones, and otherwise 0


def apply_envelope(fit: FittedModel, new_data: NewData, eta: Array, marginal: Marginal) -> Marginal:
    """Limit the tail of ``marginal`` that the one-sided observations exclude."""
    if (envelope := _fit_envelope(fit)) is None:
        return marginal
    location = compute_linear_predictor(envelope.fit, new_data)
    location = np.where(np.isneginf(eta), np.nan, location)
    side = np.where(location >= eta, envelope.side or 1.0, envelope.side or -1.0)
    se = compute_predictor_se(envelope.fit, new_data)
    location, se, side = marginal.adjust_bound(TailBound(location, se, side))
    # Where the data set no other bound, the fitted η is arbitrary, and the envelope replaces it.
    unit = 1.0 if fit.data.censored is None else np.sqrt(fit.scale / compute_typical_weight(fit))
    is_unbounded = marginal.sd > UNBOUNDED_SE * np.maximum(se, unit)
    median = np.where(is_unbounded, location, marginal.location)
    distance, excess_sd = abs(location - median), marginal.sd - se
    # The two distributions have one error in common only as far as their sd agree. For the rest,
    # a value that reaches the envelope lies near its median, and not at the same normal score.
    fraction = excess_sd / (marginal.sd + 1e-300)
    offset = fraction * se * np.minimum(distance / (marginal.sd + 1e-300), _REACH)
    # Most of the probability beyond the envelope belongs to the rest of the distribution. Moving
    # the median away leaves just enough at the envelope to keep the confidence limit there.
    shift = fraction * np.fmax(_BREAKPOINT_SCORE * excess_sd - (distance - offset), 0)
    bound = TailBound(location - side * offset, se, side)
    return Marginal(median - side * shift, marginal.sd, bound)


def _find_bounded_sides(fit: FittedModel) -> Array:
    """Return 1 where an observation bounds η only from above, −1 from below, and otherwise 0."""
    family, y = fit.model.family, fit.data.y
    if fit.data.censored is not None:
        return -fit.data.censored
    if family.link_name == "identity" or family.is_point_process or fit.data.polygons is not None:
        return np.zeros(len(y))
    is_minimum = y <= np.rint(family.mean(np.array(-np.inf)))  # one, for a truncated count
    return 1.0 * is_minimum - isinstance(family, Binomial) * (y == 1)


class _OneSidedLikelihood(NamedTuple):
    """The likelihood of observations that each bound η on one side."""

    family: Family
    response: Response
    scale: float
    side: Array

    def compute_cost(self, eta: Array) -> Array:
        """Return −log likelihood, which rises from zero towards ``side``."""
        losses = self.family.compute_loss(self.response, eta)
        return self.response.weights * losses / (2 * self.scale)

    def find_bound(self, eta: Array, cost: Array) -> tuple[Array, Array, Array]:
        """Return the point beyond ``eta`` where −log likelihood reaches ``cost``, its value there,
        and the distance over which it grows by the factor e. Bisection allows for flat losses."""
        step, bound = _SEARCH_RADIUS + abs(eta), eta
        if self.family.link_name == "identity":
            noise_sd = np.sqrt(self.scale / self.response.weights)
            step = _SEARCH_RADIUS * noise_sd + abs(self.response.value - eta)
        for _ in range(40):
            trial = bound + self.side * (step := step / 2)
            bound = np.where(self.compute_cost(trial) < cost, trial, bound)
        slope = self.response.weights * self.family.compute_derivatives(self.response, bound).slope
        cost = self.compute_cost(bound) + 1e-300
        return bound, cost, cost * self.scale / (abs(slope) + 1e-300)


@cache_per_fit
def _fit_envelope(fit: FittedModel) -> _Envelope | None:
    """Return the envelope, or None if the normal approximation respects every observation.

    A row with leverage h is one of about 1/h that bound the same degree of freedom. Together they
    cost one unit of log likelihood where it costs h, so that is its bound. For n zero counts, the
    upper 97.5 % limit of the mean is then 4.3/n, and the exact one is 3.7/n.
    """
    if not fit.data.in_memory or not (sides := _find_bounded_sides(fit)).any():
        return None
    observations, working = fit.build_observations(), fit.build_working_observations()
    rows = np.flatnonzero((sides != 0) & (observations.get_active_weights(fit.active) > 0))
    fitted_rows = build_fitted_rows(fit)
    eta, se = (f(fit, fitted_rows)[rows] for f in (compute_linear_predictor, compute_predictor_se))

    def build_likelihood(rows: Array) -> _OneSidedLikelihood:
        response = observations.take(rows).response.observed
        return _OneSidedLikelihood(fit.model.family, response, fit.scale, sides[rows])

    leverage = np.full(len(sides), _INITIAL_LEVERAGE)
    bound, _, width = build_likelihood(rows).find_bound(eta, leverage[rows])
    # Under an exponential, the values that determine the mean are se² beyond the median.
    fails = (se > width) & (
        abs(bound - eta) < se * np.maximum(_REACH, se / fit.model.family.eta_scale)
    )
    if not fails.any():
        return None
    rows, eta, likelihood = rows[fails], eta[fails], build_likelihood(rows[fails])
    columns, model = working.columns.copy(), replace(fit.model, family=Gaussian(), bounds=None)
    # The weights are relative to those of the fit, which may include a local precision.
    factors = working.weights / np.where(observations.weights > 0, observations.weights, 1)
    fitted = None
    for _ in range(_ENVELOPE_ITERATIONS):
        bound, cost, width = likelihood.find_bound(eta, leverage[rows])
        columns[rows, -1] = bound - likelihood.side * width / 2 - observations.offset[rows]
        precision = cost / width**2
        if fitted is not None:
            # The secant of the cost holds a row that passes its bound, and releases a slack one.
            distance = likelihood.side * (fitted[rows] - columns[rows, -1])
            rise = likelihood.compute_cost(bound + likelihood.side * distance) - cost
            is_apart = abs(distance) > 1e-3 * width
            precision[is_apart] = (abs(rise) / width)[is_apart] / abs(distance[is_apart])
        factors[rows] = fit.scale * precision / observations.weights[rows]
        weights = fit.data.weights * factors
        data = replace(fit.data, columns=columns, weights=weights, offset=None, censored=None)
        table = replace(working, columns=columns, weights=observations.weights * factors)
        table = replace(table, offset=np.zeros(len(table)), response_extra=None, sites=None)
        result = fit_pirls(initialize_pirls(table, model), model)
        statistics = compute_fit_statistics(result, fit.statistics.selection)
        fitted, _, leverage = statistics.per_observation
    envelope = replace(fit, statistics=replace(statistics, scale=fit.scale), data=data)
    return _Envelope(envelope, float(np.trunc(likelihood.side.mean())))


class _ResponseSpread(NamedTuple):
    """The logarithms of the responses, per unit of effort."""

    level: float  # of their mean
    maximum: float  # less the covariates and terms, so that it compares with the surface
    sd: float


@cache_per_fit
def _compute_response_spread(fit: FittedModel) -> _ResponseSpread:
    data = fit.data
    if not data.in_memory:
        return _ResponseSpread(-np.inf, np.inf, MIN_TAIL_SD)
    offset = np.zeros(len(data.y)) if data.offset is None else data.offset
    if fit.model.family.link_name == "identity":
        rate, used = get_exponential_rate(get_transform(fit)), data.weights > 0
        logs = rate * (data.y - offset)[used]
        level = logs.mean()
    else:
        rate, used = 1.0, (data.weights > 0) & (data.y > 0)
        logs = np.log(data.y[used]) - offset[used]
        level = np.log(data.weights @ data.y / (data.weights @ np.exp(offset)))
    if fit.is_point_process or data.polygons is not None:  # whose responses show no extremes
        return _ResponseSpread(level, np.inf, MIN_TAIL_SD)
    rows = build_fitted_rows(fit)
    effects = compute_linear_predictor(fit, rows) - offset - evaluate_surface(fit, rows.xy)
    boundary = () if fit.model.shore is None else rate * fit.model.shore.values
    maximum = np.nanmax(np.append(logs - rate * effects[used], boundary))
    return _ResponseSpread(level, maximum, max(logs.std(), MIN_TAIL_SD))


def get_exponential_rate(transform: ResponseTransform | None) -> float:
    """Return r if the inverse of ``transform`` is a + b exp(r × η), and otherwise 0."""
    return (transform and transform.inverse.rate) or 0.0


def compute_excess(fit: FittedModel, new_data: NewData, rate: float) -> Array:
    """Return the part of η by which the surface passes every response by a standard deviation."""
    spread = _compute_response_spread(fit)
    surface = evaluate_surface(fit, new_data.xy)
    return np.fmax(rate * surface - spread.maximum - spread.sd, 0) / rate


def limit_extrapolation(
    fit: FittedModel, new_data: NewData, eta: Array, marginal: Marginal, rate: float
) -> Marginal:
    """Limit ``marginal`` for a mean that is proportional to exp(``rate`` × η).

    The median is at most ``eta`` less its excess. A tail that is wider than the responses is
    bounded by a normal with their standard deviation. That is centred so as to keep the quantile at
    z = 2, but no higher than the median or the mean response.
    """
    spread, direction = _compute_response_spread(fit), np.sign(rate)
    max_sd = spread.sd / abs(rate)
    excess, sides = compute_excess(fit, new_data, rate), np.full(len(eta), direction)
    with np.errstate(invalid="ignore"):  # η is −∞ where the mean is zero
        shift = (
            (excess != 0) * direction * np.fmin(direction * (eta - excess - marginal.location), 0)
        )
    bound = marginal.bound or TailBound(marginal.location, marginal.sd, sides)
    # A marginal has one bound. If that is on the other tail, both tails are narrowed.
    is_same_side = bound.side == direction
    sd = np.where(is_same_side, marginal.sd, np.minimum(marginal.sd, max_sd))
    is_wide, location = is_same_side & (bound.sd > max_sd), bound.location + shift * is_same_side
    if marginal.bound is None and not is_wide.any():
        return Marginal(marginal.location + shift, sd)
    marginal = Marginal(marginal.location + shift, sd)
    with np.errstate(invalid="ignore"):
        headroom = np.fmax(direction * (spread.level / rate + new_data.offset - location), 0)
    headroom *= bound.sd / (marginal.sd + 1e-300)  # there is little where the envelope applies
    location += direction * np.where(is_wide, np.minimum(2 * (bound.sd - max_sd), headroom), 0)
    bound = TailBound(location, np.where(is_wide, max_sd, bound.sd), bound.side)
    return replace(marginal, bound=marginal.adjust_bound(bound))
