"""The likelihood interface.

Fitting uses the *loss* (−2 log likelihood less its minimum) and its derivatives in the linear
predictor η. An observation of weight w has variance φ V(μ)/w, where φ is the scale (McCullagh and
Nelder, *Generalized Linear Models*). Array arguments have one value for each observation.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from .._checks.errors import ParameterError
from .._types import Array, SearchRange

_STEP = 1e-4  # relative finite-difference step in η; the curvature keeps eight digits


class SiteParameters(NamedTuple):
    """The Gaussian sites of expectation propagation, which replace censored observations."""

    value: Array
    excess_variance: Array  # the site's variance less the noise variance
    constant: Array  # the log normalizing constant


class SiteUpdate(NamedTuple):
    """The outcome of one sweep of expectation propagation."""

    current: SiteParameters  # the sites of the fit, with their constants
    proposed: SiteParameters
    distance: float  # between the two fits, about in −2 log likelihood


class Response(NamedTuple):
    """The observed responses."""

    value: Array  # (n,)
    extra: Array  # (n, k): further columns, such as the censoring code
    weights: Array | float = 1.0  # for a loss that depends on them
    sites: SiteParameters | None = None

    @property
    def censoring(self) -> Array:
        """−1 if left-censored, 1 if right-censored, and otherwise 0."""
        return self.extra.sum(axis=1)  # of one column, or of none

    @property
    def observed(self) -> Response:
        """The response without sites, for evaluating a fit."""
        return self._replace(sites=None)


class Derivatives(NamedTuple):
    """The derivatives of half the loss in η."""

    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Family(ABC):
    """The base class of families. Its methods are internal and may change."""

    name: ClassVar[str]
    """The value of ``family=`` that selects it."""

    link_name: ClassVar[str] = "log"
    is_quadratic: ClassVar[bool] = False  # the loss is (y − η)², so one solve minimizes it
    has_known_scale: ClassVar[bool] = True  # φ = 1
    support_description: ClassVar[str]  # completes "A response must be …"
    uses_fisher_scoring: ClassVar[bool] = False  # compute_derivatives gives the expected curvature
    is_normal: ClassVar[bool] = False  # a new observation is normally distributed
    is_heavy_tailed: ClassVar[bool] = False
    is_point_process: ClassVar[bool] = False  # the observations are events and quadrature points
    has_frequency_weights: ClassVar[bool] = False  # weights do not scale the noise variance

    def compute_loss(self, response: Response, eta: Array) -> Array:
        """Return the unit deviances."""
        return self.deviance(response.value, self.mean(eta))

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        """Use central differences, unless overridden."""
        step = _STEP * (1 + np.abs(eta))
        low, middle, high = (self.compute_loss(response, eta + k * step) / 2 for k in (-1, 0, 1))
        return Derivatives((high - low) / (2 * step), (high - 2 * middle + low) / step**2)

    def compute_expected_curvature(self, response: Response, eta: Array) -> Array:
        """Return the working weights for standard errors."""
        return self.compute_information(eta)

    def compute_residual(self, response: Response, eta: Array) -> Array:
        return response.value - self.mean(eta)

    def compute_information(self, eta: Array) -> Array:
        """Return the Fisher information (dμ/dη)²/V, which is always positive."""
        mean = self.mean(eta)
        return self.compute_mean_derivative(mean) ** 2 / self.variance(mean)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.clip(eta, -200, 200))  # so that its cube is still a float

    def compute_mean_derivative(self, mean: Array) -> Array:
        """dμ/dη."""
        return mean

    def compute_marginal_mean(
        self, eta: Array, variance: Array | float, derivative: int = 0
    ) -> Array:
        """Return E[μ(η + ε)] for ε ~ N(0, ``variance``), or its ``derivative`` in η."""
        return self.mean(eta + variance / 2)

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """V(μ)."""

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array:
        """Return the deviance for unit weight and scale."""

    def compute_noise_variance(self, mean: Array, weights: Array, scale: float) -> Array:
        return scale * self.variance(mean) / (1 if self.has_frequency_weights else weights)

    def initialize_sites(self, response: Response) -> SiteParameters | None:
        """Return the first sites, if these responses are fitted by expectation propagation."""
        return None

    def update_sites(
        self, response: Response, is_used: Array, eta: Array, variance: Array, damping: float
    ) -> SiteUpdate:
        """Match the sites to the posterior mean ``eta`` and its ``variance`` over φ."""
        raise NotImplementedError

    def compute_noise_fraction(self, response: Response) -> Array:
        """Return the noise variance over the variance of each working response."""
        return np.ones(len(response.value))

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        """Return the log density at μ = y."""
        raise ParameterError(f"{self.name!r} must define compute_saturated_logpdf.", "family")

    def sum_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> float:
        return float(self.compute_saturated_logpdf(y, weights, scale).sum())

    def compute_saturated_loglik(self, response: Response, scale: float) -> float:
        """Return the log likelihood at zero loss."""
        return self.sum_saturated_logpdf(response.value, np.asarray(response.weights), scale)

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        raise ParameterError(f"{self.name!r} must define sample() to draw responses.", "family")

    @abstractmethod
    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        """P(Y ≤ y)."""

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        """P(Y > y). Override it, since this difference loses all digits in the upper tail."""
        return 1 - self.cdf(y, mean, weights, scale)

    def get_support_step(self, weights: Array) -> Array | float:
        """Return the spacing of a discrete support, or 0."""
        return 0.0

    @abstractmethod
    def is_outside_support(self, y: Array) -> Array:
        """Return the mask of invalid responses."""

    def initialize_mean(self, y: Array, typical: Array) -> Array:
        """Return the initial μ: the response shrunk towards ``typical``."""
        return (y + typical) / 2

    @property
    def free_parameters(self) -> list[str]:
        """The names of the shape parameters to estimate, which are the fields that are None."""
        return [name for name, value in asdict(self).items() if value is None]

    def get_search_ranges(self, sd: float) -> dict[str, SearchRange]:
        """Return the range of each shape parameter, for responses of standard deviation ``sd``."""
        return {}

    def get_parameter(self, name: str) -> float:
        """Return a shape parameter on the search scale, by default its logarithm."""
        return float(np.log(getattr(self, name)))

    def replace_parameter(self, name: str, value: float) -> Self:
        """Set a shape parameter from its ``value`` on the search scale."""
        return replace(self, **{name: float(np.exp(value))})

    def initialize_parameters(self, sd: float = 1.0) -> Self:
        family = self
        for name in self.free_parameters:
            family = family.replace_parameter(name, self.get_search_ranges(sd)[name].initial)
        return family

    @property
    def intrinsic_scale(self) -> float | None:
        """φ, if the loss depends on it. It is then a shape parameter."""
        return None

    @property
    def eta_scale(self) -> float:
        """The unit in which steps in η are measured."""
        return (self.intrinsic_scale or 1.0) ** 0.5

    def __str__(self) -> str:
        parameters = (f", {name} = {v:.4g}" for name, v in asdict(self).items() if v is not None)
        return self.name + "".join(parameters)


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """A family whose score in μ is (y − μ)/V(μ)."""

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        y, mean = response.value, self.mean(eta)
        slope = (mean - y) * (self.compute_mean_derivative(mean) / self.variance(mean))
        return Derivatives(slope, self.compute_curvature(y, mean))

    def compute_curvature(self, y: Array, mean: Array) -> Array:
        """Return half the second derivative of the deviance in η, here for a canonical link."""
        return self.compute_mean_derivative(mean)


@dataclass(frozen=True)
class Gaussian(ExponentialFamily):
    """Normal errors, fitted by least squares as in the paper."""

    name, link_name, support_description = "gaussian", "identity", "numbers"
    has_known_scale, is_quadratic, is_normal = False, True, True

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def compute_mean_derivative(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def compute_marginal_mean(
        self, eta: Array, variance: Array | float, derivative: int = 0
    ) -> Array:
        return 0 * eta + (derivative == 1) if derivative else eta

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (2 * np.pi * scale)) / 2

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return special.ndtr((y - mean) * np.sqrt(weights / scale))

    def sf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return self.cdf(-y, -mean, weights, scale)  # by symmetry, also for Student's t

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.normal(mean, np.sqrt(scale / weights))

    def is_outside_support(self, y: Array) -> Array:
        return np.zeros(len(y), bool)

    def initialize_mean(self, y: Array, typical: Array) -> Array:
        return y
