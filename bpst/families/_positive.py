"""Families for positive and nonnegative continuous responses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from .._checks.errors import ParameterError
from .._runtime import kernel, run_parallel
from .._types import Array, SearchRange
from ._counts import MAX_COUNT
from ._family import ExponentialFamily

_MIN_POWER, _MAX_POWER = 1.01, 1.99  # of an estimate; beyond them the density is degenerate
_MAX_POISSON_MEAN = 1e10  # beyond it, round-off dominates the Poisson log probabilities
_TRUNCATION_ERROR = 1e-5  # a smaller cdf needs terms beyond six standard deviations


@dataclass(frozen=True)
class Gamma(ExponentialFamily):
    """Positive responses with a constant coefficient of variation."""

    name, has_known_scale = "gamma", False
    support_description = "above 0 (with zeros, use the family 'tweedie')"

    def variance(self, mean: Array) -> Array:
        return mean**2

    def compute_curvature(self, y: Array, mean: Array) -> Array:
        return y / mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y / mean - 1 - np.log(y / mean))

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        shape = weights / scale
        return shape * np.log(shape) - shape - special.gammaln(shape) - np.log(y)

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return special.gammainc(weights / scale, np.maximum(y, 0) * weights / (scale * mean))

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return special.gammaincc(weights / scale, np.maximum(y, 0) * weights / (scale * mean))

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.gamma(weights / scale, mean * scale / weights)

    def is_outside_support(self, y: Array) -> Array:
        return y <= 0


@dataclass(frozen=True)
class Tweedie(ExponentialFamily):
    """Compound Poisson-gamma responses: zero or positive, with variance φ μᵖ for p = ``power``."""

    power: float | None = None
    """Between 1 and 2; None estimates it."""

    name, has_known_scale, support_description = "tweedie", False, "0 or more"

    def __post_init__(self) -> None:
        if self.power is not None:
            if not (isinstance(self.power, float | np.floating) and 1 < self.power < 2):
                raise ParameterError(
                    f"power must lie between 1 and 2, not {self.power!r}.", "power"
                )
            object.__setattr__(self, "power", float(self.power))

    @property
    def _power(self) -> float:
        assert self.power is not None
        return self.power

    def get_search_ranges(self, sd: float) -> dict[str, SearchRange]:
        return {"power": SearchRange(-6, 0, 6)}  # the logit of the rescaled power

    def replace_parameter(self, name: str, value: float) -> Self:
        return type(self)(_MIN_POWER + (_MAX_POWER - _MIN_POWER) * special.expit(value))

    def get_parameter(self, name: str) -> float:
        fraction = (self._power - _MIN_POWER) / (_MAX_POWER - _MIN_POWER)
        return float(special.logit(np.clip(fraction, 0, 1)))

    def variance(self, mean: Array) -> Array:
        return mean**self._power

    def compute_curvature(self, y: Array, mean: Array) -> Array:
        p = self._power
        return mean ** (1 - p) * ((2 - p) * mean + (p - 1) * y)

    def deviance(self, y: Array, mean: Array) -> Array:
        p = self._power
        return 2 * (
            y ** (2 - p) / ((1 - p) * (2 - p)) + mean ** (1 - p) * (mean / (2 - p) - y / (1 - p))
        )

    def _decompose(self, mean: Array, weights: Array, scale: float) -> tuple[Array, float, Array]:
        """Return the Poisson mean, and the shape and scale of the gamma summands."""
        p, dispersion = self._power, scale / weights
        rate = mean ** (2 - p) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), dispersion * (p - 1) * mean ** (p - 1)

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        logpdf, is_positive = np.zeros(len(y)), y > 0  # a zero is certain when its mean is zero
        y, weights = y[is_positive], weights[is_positive]
        rate, shape, size = self._decompose(y, weights, scale)
        sums = np.empty(len(y))
        run_parallel(_sum_log_series, len(y), 20_000, "Likelihood", rate, shape, y / size, sums)
        logpdf[is_positive] = sums - rate - y / size - np.log(y)
        return logpdf

    def _decompose_capped(
        self, mean: Array, weights: Array, scale: float
    ) -> tuple[Array, float, Array]:
        """Cap the Poisson mean at ``_MAX_POISSON_MEAN``, and preserve the mean response."""
        rate, shape, size = self._decompose(mean, weights, scale)
        excess = np.maximum(rate / _MAX_POISSON_MEAN, 1)
        return rate / excess, shape, size * excess

    def _sum_tail(self, y: Array, mean: Array, weights: Array, scale: float, upper: bool) -> Array:
        """Return P(Y > y) if ``upper``, and otherwise P(Y ≤ y), for y ≥ 0. In a tail, the largest
        terms are near the Poisson mean at μ = y, so the sum is centred there."""
        rate, shape, size = self._decompose_capped(mean, weights, scale)
        ratio = np.maximum(y, mean) / mean if upper else np.minimum(y, mean) / mean
        centre = np.minimum(rate * ratio ** (2 - self._power), 2 * _MAX_POISSON_MEAN)
        gamma_tail, total = special.gammaincc if upper else special.gammainc, np.zeros(centre.shape)
        for count, mass in _iterate_series(rate, centre, shape, margin=8):
            total += mass * np.where(count > 0, gamma_tail(count * shape, y / size), not upper)
        return np.minimum(total * _compute_stride(centre, shape), 1)

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return np.where(y < 0, 1.0, self._sum_tail(np.maximum(y, 0), mean, weights, scale, True))

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        rate, shape, size = self._decompose_capped(mean, weights, scale)
        total = total_mass = np.zeros(())
        for count, mass in _iterate_series(rate, rate, shape, margin=6):
            below = special.gammainc(count * shape + 1e-300, np.maximum(y, 1e-300) / size)
            total, total_mass = total + mass * below, total_mass + mass
        result = total / np.maximum(total_mass, 1e-300) * (y >= 0)
        if (in_tail := (result < _TRUNCATION_ERROR) & (y >= 0)).any():
            y, mean, weights = (a[in_tail] for a in np.broadcast_arrays(y, mean, weights))
            result[in_tail] = self._sum_tail(y, mean, weights, scale, upper=False)
        return result

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        rate, shape, size = self._decompose(mean, weights, scale)
        return rng.gamma(shape * rng.poisson(np.minimum(rate, MAX_COUNT)), size)

    def is_outside_support(self, y: Array) -> Array:
        return y < 0


def _compute_stride(centre: Array, shape: float) -> Array:
    return np.floor(1 + np.sqrt(centre) / np.sqrt(1 + shape) / 3)


def _iterate_series(
    rate: Array, centre: Array, shape: float, margin: int
) -> Iterator[tuple[Array, Array]]:
    """Yield counts within six standard deviations of ``centre``, plus ``margin`` above, and
    their Poisson probabilities. A wide range is thinned."""
    sd, stride = np.sqrt(centre), _compute_stride(centre, shape)
    first = np.floor(np.maximum(centre - 6 * sd, 0))
    term_count = np.nan_to_num((centre + 6 * sd + margin - first) / stride).max(initial=0)
    for k in range(int(term_count)):
        count = first + k * stride
        yield count, np.exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))


@kernel
def _sum_log_series(lo: int, hi: int, rate: Array, shape: float, ratio: Array, sums: Array) -> None:
    """log Σ rateʲ ratio^(j shape) / (j! Γ(j shape)) over j ≥ 1, outwards from its largest term
    (Dunn and Smyth, 2005). A wide peak is summed with a stride, which loses nothing."""
    for i in range(lo, hi):
        log_base = np.log(rate[i]) + shape * np.log(ratio[i])
        peak = max(np.rint(rate[i]), 1.0)
        stride = np.floor(1 + np.sqrt(rate[i] / (1 + shape)) / 3)
        log_peak, total = peak * log_base - math.lgamma(peak + 1) - math.lgamma(peak * shape), 1.0
        for step in (stride, -stride):
            j, term = peak + step, 1.0
            while j >= 1 and term > 1e-16:
                term = np.exp(j * log_base - math.lgamma(j + 1) - math.lgamma(j * shape) - log_peak)
                total, j = total + term, j + step
        sums[i] = log_peak + np.log(total * stride)
