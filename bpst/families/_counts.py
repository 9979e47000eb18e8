"""Counts and proportions."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.special import rel_entr
lazy from scipy import stats

from .._checks import validate_positive
from .._types import Array, SearchRange
from ._family import Derivatives, ExponentialFamily, Response

MAX_COUNT = 1e18  # the largest Poisson mean that NumPy can sample
_INTEGER_TOLERANCE = 1e-8  # for round-off in a count
_MIN_ETA = -15.0  # P(Y = 1) is then 1 to six digits
_NEWTON_STEPS = 40


def _floor_count(y: Array) -> Array:
    return np.floor(np.maximum(y, 0) + _INTEGER_TOLERANCE)


@dataclass(frozen=True)
class Poisson(ExponentialFamily):
    """Counts whose variance is their mean."""

    name = "poisson"
    has_frequency_weights = True
    support_description = "whole numbers from 0 (for a rate, give the count and an offset)"

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (rel_entr(y, mean) - y + mean)

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * (special.xlogy(y, y) - y - special.gammaln(y + 1))

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return special.pdtr(_floor_count(y), mean) * (y >= 0)

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return np.where(y < 0, 1.0, special.pdtrc(_floor_count(y), mean))

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(mean, MAX_COUNT)).astype(float)

    def get_support_step(self, weights: Array) -> float:
        return 1.0

    def is_outside_support(self, y: Array) -> Array:
        return (y < 0) | (np.abs(y - np.rint(y)) > _INTEGER_TOLERANCE)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance μ + μ²/θ. A small ``theta`` means strong overdispersion."""

    theta: float | None = None
    """θ; None estimates it."""

    name = "negative_binomial"

    def __post_init__(self) -> None:
        if self.theta is not None:
            object.__setattr__(self, "theta", validate_positive(self.theta, "theta"))

    @property
    def _theta(self) -> float:
        assert self.theta is not None
        return self.theta

    def get_search_ranges(self, sd: float) -> dict[str, SearchRange]:
        return {"theta": SearchRange.from_positive(1e-3, 1, 1e6)}  # Poisson at the upper end

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return super().sample(rng.gamma(self._theta, mean / self._theta), weights, scale, rng)

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self._theta

    def compute_curvature(self, y: Array, mean: Array) -> Array:
        return mean * self._theta * (y + self._theta) / (mean + self._theta) ** 2

    def deviance(self, y: Array, mean: Array) -> Array:
        logs = np.log1p(y / self._theta) - np.log1p(mean / self._theta)
        return 2 * (rel_entr(y, mean) - (y + self._theta) * logs)

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        theta = self._theta
        log_binomial = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
        log_zero = -theta * np.log1p(y / theta)
        return weights * (log_binomial + special.xlogy(y, y / (y + theta)) + log_zero)

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        theta = self._theta
        return special.betainc(theta, _floor_count(y) + 1, theta / (theta + mean)) * (y >= 0)

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        above = special.betainc(_floor_count(y) + 1, self._theta, mean / (self._theta + mean))
        return np.where(y < 0, 1.0, above)


@dataclass(frozen=True)
class Binomial(ExponentialFamily):
    """Presence as 0 or 1, or proportions with the number of trials as their weights."""

    name, link_name = "binomial", "logit"
    support_description = "0 to 1 (for successes, give their proportion, and the trials as weights)"

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array) -> Array:
        return special.expit(np.clip(eta, -30, 30))  # so that 1 − μ keeps some digits

    def compute_mean_derivative(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def compute_marginal_mean(
        self, eta: Array, variance: Array | float, derivative: int = 0
    ) -> Array:
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(25 if np.any(variance) else 1)
        total = np.zeros(np.shape(eta))
        for node, weight in zip(nodes, node_weights / node_weights.sum(), strict=True):
            total += weight * self._differentiate_mean(eta + node * np.sqrt(variance), derivative)
        return total

    def _differentiate_mean(self, eta: Array, order: int) -> Array:
        """Return the derivative of μ in η of an ``order`` up to 2."""
        p = self.mean(eta)
        return p * (1 - p) * (1 - 2 * p) ** (order - 1) if order else p

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        log_binomial = -np.log1p(weights) - special.betaln(weights * y + 1, weights * (1 - y) + 1)
        return log_binomial - weights * (special.entr(y) + special.entr(1 - y))

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        count = np.floor(np.maximum(y, 0) * weights + 1e-3)  # proportions are often rounded
        below = special.betainc(np.maximum(weights - count, 1e-300), count + 1, 1 - mean)
        return np.where(count >= weights, 1.0, below) * (y * weights > -1e-3)

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        count = np.floor(np.maximum(y, 0) * weights + 1e-3)
        above = special.betainc(count + 1, np.maximum(weights - count, 1e-300), mean)
        return np.where(y * weights > -1e-3, np.where(count >= weights, 0.0, above), 1.0)

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.binomial(np.rint(weights).astype(int), mean) / weights

    def get_support_step(self, weights: Array) -> Array:
        return 1 / weights

    def is_outside_support(self, y: Array) -> Array:
        return (y < 0) | (y > 1)


@dataclass(frozen=True)
class CloglogBinomial(Binomial):
    """Whether a Poisson count of mean λ = e^η is positive. An offset is then the log effort."""

    name, link_name, support_description = "binomial_cloglog", "cloglog", "0 or 1"

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-np.minimum(_compute_rate(eta), 30))  # so that 1 − μ keeps some digits

    def compute_mean_derivative(self, mean: Array) -> Array:
        return -special.xlog1py(1 - mean, -mean)

    def _differentiate_mean(self, eta: Array, order: int) -> Array:
        rate = _compute_rate(eta)
        return rate * np.exp(-rate) * (1 - rate) ** (order - 1) if order else self.mean(eta)

    def compute_loss(self, response: Response, eta: Array) -> Array:
        y, rate = response.value, _compute_rate(eta)
        return 2 * ((1 - y) * rate - y * np.log(-np.expm1(-rate)))

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        y, rate = response.value, _compute_rate(eta)
        ratio = 1 / special.exprel(rate)  # λ/(e^λ − 1), the slope of log μ
        curvature = ratio * np.maximum(rate + ratio - 1, 0)
        return Derivatives((1 - y) * rate - y * ratio, (1 - y) * rate + y * curvature)


def _compute_rate(eta: Array) -> Array:
    return np.exp(np.clip(eta, -30, 30))


@dataclass(frozen=True)
class PoissonProcess(Poisson):
    """A Poisson process, as weighted counts (Berman and Turner, 1992, Applied Statistics).

    The log likelihood is the sum of η over the events less the integral of e^η. The weight is an
    area, and the response is events per area. Quadrature points have no events, and events have
    negligible area.
    """

    name, support_description, is_point_process = "events", "0 or more", True

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * (special.xlogy(y, y) - y)

    def is_outside_support(self, y: Array) -> Array:
        return y < 0


@dataclass(frozen=True)
class TruncatedNegativeBinomial(NegativeBinomial):
    """A negative binomial of mean μ = e^η, conditional on Y > 0. Its mean is μ/(1 − p₀)."""

    name, support_description = "truncated_negative_binomial", "whole numbers from 1"
    uses_fisher_scoring = True  # its loss is not convex

    def _untruncate(self, eta: Array) -> tuple[Array, Array]:
        """Return μ and 1 − p₀."""
        mu = np.exp(np.clip(eta, -30, 100))
        return mu, -np.expm1(-self._theta * np.log1p(mu / self._theta))

    def mean(self, eta: Array) -> Array:
        return np.divide(*self._untruncate(eta))

    def _compute_variance(self, eta: Array) -> Array:
        (mu, _), mean = self._untruncate(eta), self.mean(eta)
        return np.maximum(mean * (1 + mu + mu / self._theta - mean), mu / 2 * (mu < 1e-6))

    def _compute_natural_slope(self, eta: Array) -> Array:
        """Return the derivative of the natural parameter in η."""
        return 1 / (1 + np.exp(np.clip(eta, -30, 100)) / self._theta)

    def link(self, mean: Array) -> Array:
        """By Newton's method on the logarithm of the mean less one, which is nearly linear in η."""
        target = np.maximum(np.log(np.maximum(mean - 1, 1e-300)), _MIN_ETA)
        eta = target
        for _ in range(_NEWTON_STEPS):
            excess = np.maximum(self.mean(eta) - 1, 1e-300)
            slope = self._compute_variance(eta) * self._compute_natural_slope(eta) / excess
            eta = eta - (step := (np.log(excess) - target) / slope)
            if not (abs(step) > 1e-7).any():
                break
        return eta

    def compute_mean_derivative(self, mean: Array) -> Array:
        return self._compute_variance(eta := self.link(mean)) * self._compute_natural_slope(eta)

    def variance(self, mean: Array) -> Array:
        return self._compute_variance(self.link(mean))

    def compute_information(self, eta: Array) -> Array:
        return self._compute_variance(eta) * self._compute_natural_slope(eta) ** 2

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        slope = (self.mean(eta) - response.value) * self._compute_natural_slope(eta)
        return Derivatives(slope, self.compute_information(eta))

    def _compute_logpmf(self, y: Array, eta: Array) -> Array:
        (mu, p_positive), theta = self._untruncate(eta), self._theta
        logpmf = -np.log(y) - special.betaln(theta, y) - y * np.log1p(theta / mu)
        return logpmf - theta * np.log1p(mu / theta) - np.log(p_positive)

    def _compute_saturated_logpmf(self, y: Array) -> Array:
        distinct, inverse = np.unique(y, return_inverse=True)
        logpmf = self._compute_logpmf(distinct, self.link(distinct))
        return np.where(distinct > 1, logpmf, 0)[inverse]

    def compute_loss(self, response: Response, eta: Array) -> Array:
        y = response.value
        return 2 * (self._compute_saturated_logpmf(y) - self._compute_logpmf(y, eta))

    def deviance(self, y: Array, mean: Array) -> Array:
        return self.compute_loss(Response(y, np.empty((len(y), 0))), self.link(mean))

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * self._compute_saturated_logpmf(y)

    def compute_marginal_mean(
        self, eta: Array, variance: Array | float, derivative: int = 0
    ) -> Array:
        if derivative:
            low = self.compute_marginal_mean(eta - 1e-3, variance, derivative - 1)
            return (self.compute_marginal_mean(eta + 1e-3, variance, derivative - 1) - low) / 2e-3
        if np.any(np.less(variance, 0)):  # a smearing factor may be below one
            return self.mean(eta + variance / 2)
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(15 if np.any(variance) else 1)
        means = [self.mean(eta + z * np.sqrt(variance)) for z in nodes]
        return np.tensordot(node_weights / node_weights.sum(), means, 1)

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        """Each branch subtracts the smaller probabilities, for accuracy in the lower tail."""
        mu, p_positive = self._untruncate(self.link(mean))
        p_zero = np.exp(-self._theta * np.log1p(mu / self._theta))
        between = np.where(
            p_zero < 0.5,
            super().cdf(y, mu, weights, scale) - p_zero,
            p_positive - super().sf(y, mu, weights, scale),
        )
        return np.clip(between / p_positive, 0, 1) * (y >= 1 - 1e-8)

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        mu, p_positive = self._untruncate(self.link(mean))
        above = np.minimum(super().sf(y, mu, weights, scale) / p_positive, 1)
        return np.where(y >= 1 - 1e-8, above, 1.0)

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        mu, p_positive = self._untruncate(self.link(mean))
        tail = p_positive * (1 - rng.random(np.shape(mean)))
        counts = stats.nbinom.isf(tail, self._theta, self._theta / (self._theta + mu))
        return np.maximum(counts, 1)

    def is_outside_support(self, y: Array) -> Array:
        return super().is_outside_support(y) | (y < 0.5)
