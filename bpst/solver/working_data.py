"""The weighted least-squares approximation of a likelihood near a value of the coefficients.

To second order in η, the loss of an observation is W(z − η)² plus a constant, with the *working
weight* W and the *working response* z. For a quadratic loss those are the data themselves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._checks.errors import DataError
from .._types import Array
from ..families import Family
from ..model.observations import Observations, ObservationTable
from ..model.terms.term import Term
from .cross_products import RowSums, sum_rows
from .design import DesignStructure, evaluate_terms

_RIDGE = 1e-10
"""The weight, over that of a typical observation, that shrinks each η to the null model. Where
only zeros were observed the best η is −∞. This stops it near −20, and moves other fits by less
than round-off."""
_HAMPEL_WINDOW = 15  # observations, whose median withstands seven outliers


class NullModel(NamedTuple):
    """The fit with no surface and no covariates."""

    eta: float  # less the offset
    weight: float  # the working weight of an observation there


class Iterate(NamedTuple):
    """A value of all coefficients."""

    surface: Array  # (N, m): in Bernstein form
    coefficients: Array  # (p + q,)


class LinearizationPoint(NamedTuple):
    """Where the loss is expanded. With no ``iterate``, the responses give a first guess."""

    family: Family
    null_model: NullModel
    terms: tuple[Term, ...]
    iterate: Iterate | None
    expected: bool = False  # Fisher's weights, in place of the observed curvature

    def compute_predictor(self, observations: Observations) -> Array:
        """Return η less the offset, (n,). On a component without a fit it is the null model's."""
        family = self.family
        if self.iterate is None:
            typical = family.mean(self.null_model.eta + observations.offset)
            mean = family.initialize_mean(_clean_response(observations, family), typical)
            return family.link(mean) - observations.offset
        linearized, constants = self.linearize_operator(observations)
        eta = linearized.operator.evaluate(self.iterate.surface) + constants
        eta += evaluate_terms(observations, self.terms, self.iterate.coefficients)
        eta[np.isnan(eta)] = self.null_model.eta
        return eta

    def compute_eta(self, observations: Observations) -> Array:
        return self.compute_predictor(observations) + observations.offset

    def linearize_operator(self, observations: Observations) -> tuple[Observations, Array | float]:
        """Return the observations with a linear operator, and what that adds to their offset."""
        if self.iterate is None:
            return observations, 0.0
        operator, constants = observations.operator.linearize(
            self.iterate.surface, self.family.link_name
        )
        if operator is not observations.operator:
            observations = replace(
                observations, operator=operator, offset=observations.offset + constants
            )
        return observations, constants


def _clean_response(observations: Observations, family: Family) -> Array:
    """Return the responses from which the first iterate is made.

    If the family allows outliers of any size, Hampel's filter keeps each value within three
    standard deviations of its neighbours, by their median and median absolute deviation.
    """
    y, offset, points = observations.y, observations.offset, observations.points
    if not family.is_heavy_tailed or len(y) < 2:
        return observations.operator.pool_response(y, observations.weights, offset)
    values = y - offset
    # So that no tie depends on the order of the rows.
    order = np.lexsort([values, *points.T])
    _, nearest = KDTree(points[order]).query(points, min(_HAMPEL_WINDOW, len(y)))
    median = np.median(window := values[order[nearest]], axis=1)
    radius = 3 * 1.4826 * np.median(abs(window - median[:, None]), axis=1)
    return np.clip(values, median - radius, median + radius) + offset


class _ResponseSums(NamedTuple):
    weight: float
    response: float
    offset: float
    above_zero: float
    below_one: float


def _sum_responses(observations: Observations, family: Family) -> _ResponseSums:
    y, weights = _clean_response(observations, family), observations.weights
    # Data in memory were checked with their labels.
    if (is_invalid := family.is_outside_support(y)).any():
        expected, actual = family.support_description, y[is_invalid].min()
        raise DataError(f"A {family.name} response must be {expected}, not {actual:g}.", "y")
    return _ResponseSums(
        weights.sum(),
        *(float(weights @ values) for values in (y, observations.offset, y > 0, y < 1)),
    )


def fit_null_model(table: ObservationTable, family: Family) -> NullModel:
    """Return the constant η whose mean is the average response."""
    if family.is_quadratic:  # which needs no first guess
        return NullModel(0.0, 0.0)
    sums = table.sum_chunks(_sum_responses, family)
    if family.link_name != "identity" and not sums.above_zero:
        raise DataError("Every response is 0, so there is nothing to fit.", "y")
    if family.link_name == "logit" and not sums.below_one:
        raise DataError("Every response is 1, so there is nothing to fit.", "y")
    eta = family.link(np.array(sums.response / sums.weight))
    return NullModel(float(eta - sums.offset / sums.weight), float(family.compute_information(eta)))


def compute_response_spread(table: ObservationTable, family: Family) -> float:
    """Return the standard deviation of the responses less the offset, for a weight of one."""
    sums = table.sum_chunks(_sum_responses, family)
    squares, count = table.sum_chunks(
        _sum_squares, (sums.response - sums.offset) / sums.weight, family
    )
    return float(np.sqrt(squares / count)) or 1.0


def _sum_squares(observations: Observations, mean: float, family: Family) -> tuple[float, int]:
    squares = (_clean_response(observations, family) - observations.offset - mean) ** 2
    return observations.weights @ squares, int(np.count_nonzero(observations.weights))


def compute_working_rows(observations: Observations, point: LinearizationPoint) -> Observations:
    """Return the observations with the working response, less the offset, and working weights."""
    if not point.family.is_quadratic:
        return _approximate_loss(observations, point, point.compute_predictor(observations))
    # Zero if it is one number for all rows, as when there is none.
    (stride,) = observations.offset.strides
    if stride and observations.offset.any():
        return observations.replace_y(observations.y - observations.offset)
    return observations


def _approximate_loss(
    observations: Observations, point: LinearizationPoint, predictor: Array
) -> Observations:
    eta, ridge = predictor + observations.offset, _RIDGE * point.null_model.weight
    slope, curvature = point.family.compute_derivatives(observations.response, eta)
    if point.expected:
        curvature = point.family.compute_expected_curvature(observations.response, eta)
    curvature = curvature + ridge
    response = predictor + (ridge * (point.null_model.eta - predictor) - slope) / curvature
    observations, constants = point.linearize_operator(observations)
    return replace(
        observations.replace_y(response - constants), weights=observations.weights * curvature
    )


def sum_working_rows(
    observations: Observations,
    point: LinearizationPoint,
    design: DesignStructure,
    active: Array,
    centre: Array,
) -> tuple[float, RowSums]:
    """Return the loss at ``point``, with that of the ridge, and the sums of the working data."""
    with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is halved
        predictor, null_model = point.compute_predictor(observations), point.null_model
        losses = point.family.compute_loss(observations.response, predictor + observations.offset)
        losses = losses + _RIDGE * null_model.weight * (null_model.eta - predictor) ** 2
        sums = sum_rows(_approximate_loss(observations, point, predictor), design, active, centre)
        return float(observations.get_active_weights(active) @ losses), sums


class Deviance(NamedTuple):
    """The weighted sum of the losses, and the sum of the weights."""

    total: float
    weight: float


def sum_deviance(observations: Observations, point: LinearizationPoint, active: Array) -> Deviance:
    weights, eta = observations.get_active_weights(active), point.compute_eta(observations)
    losses = point.family.compute_loss(observations.response.observed, eta)
    return Deviance(float(weights @ losses), weights.sum())


def sum_saturated_loglik(
    observations: Observations, active: Array, cases: tuple[tuple[Family, float], ...]
) -> Array:
    is_used = observations.get_active_weights(active) > 0
    response = (observations if is_used.all() else observations.take(is_used)).response
    return np.array([family.compute_saturated_loglik(response, scale) for family, scale in cases])
