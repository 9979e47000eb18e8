"""Student's t and the censored Gaussian.

Their σ is a shape parameter, since it does not factor out of the likelihood. The loss is σ² times
−2 log likelihood: the squared residual for a regular observation, so λ is as in least squares.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._checks import validate_positive
from .._checks.errors import ParameterError
from .._types import Array, SearchRange
from ._family import Derivatives, Gaussian, Response, SiteParameters, SiteUpdate

_MIN_SITE_PRECISION = 1e-12  # relative to an uncensored observation; must be positive


@dataclass(frozen=True)
class _LocationScaleFamily(Gaussian):
    sigma: float | None = field(default=None, kw_only=True)
    """σ, at unit weight; None estimates it."""

    is_quadratic = False

    def __post_init__(self) -> None:
        if self.sigma is not None:
            object.__setattr__(self, "sigma", validate_positive(self.sigma, "sigma"))

    @property
    def intrinsic_scale(self) -> float:
        assert self.sigma is not None
        return self.sigma**2

    def get_search_ranges(self, sd: float) -> dict[str, SearchRange]:
        """Below 1e-6 ``sd``, sums of squares are round-off."""
        return {"sigma": SearchRange.from_positive(1e-6 * sd, sd, 100 * sd)}

    def deviance(self, y: Array, mean: Array) -> Array:
        return self.compute_loss(Response(y, np.empty((len(y), 0))), mean)

    def _compute_noise_sd(self, response: Response) -> Array:
        """Return σ/√w, or σ where w is zero."""
        weights = np.asarray(response.weights)
        return self.eta_scale / np.sqrt(np.where(weights > 0, weights, 1))

    def __str__(self) -> str:
        return self.name  # σ is reported as the scale


@dataclass(frozen=True)
class Student(_LocationScaleFamily):
    """Errors that are ``sigma`` times Student's t with ``df`` degrees of freedom. Outliers have
    almost no influence."""

    df: float | None = None
    """The degrees of freedom, at least 1; None estimates them, between 3 and 1,000."""

    name, is_normal, uses_fisher_scoring, is_heavy_tailed = "student", False, True, True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None:
            if validate_positive(self.df, "df") < 1:
                raise ParameterError(f"df must be at least 1, not {self.df!r}.", "df")
            object.__setattr__(self, "df", float(self.df))

    @property
    def _df(self) -> float:
        assert self.df is not None
        return self.df

    def get_search_ranges(self, sd: float) -> dict[str, SearchRange]:
        """Below 3 degrees of freedom, σ shrinks and the surface follows single observations, with
        no gain in robustness."""
        return super().get_search_ranges(sd) | {"df": SearchRange.from_positive(3, 5, 1000)}

    def compute_loss(self, response: Response, eta: Array) -> Array:
        sd = self._compute_noise_sd(response)
        return sd**2 * (self._df + 1) * np.log1p(((response.value - eta) / sd) ** 2 / self._df)

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        """Use Fisher scoring, since the observed curvature is negative at an outlier."""
        residual = response.value - eta
        weight = (self._df + 1) / (self._df + (residual / self._compute_noise_sd(response)) ** 2)
        return Derivatives(-weight * residual, self.compute_information(eta))

    def compute_information(self, eta: Array) -> Array:
        return np.full(np.shape(eta), (self._df + 1) / (self._df + 3))

    def compute_saturated_logpdf(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (self._df * scale)) / 2 - special.betaln(self._df / 2, 0.5)

    def compute_noise_variance(self, mean: Array, weights: Array, scale: float) -> Array:
        factor = self._df / (self._df - 2) if self._df > 2 else np.inf
        return factor * super().compute_noise_variance(mean, weights, scale)

    def cdf(self, y: Array, mean: Array, weights: Array, scale: float) -> Array:
        return special.stdtr(self._df, (y - mean) * np.sqrt(weights / scale))

    def sample(self, mean: Array, weights: Array, scale: float, rng: np.random.Generator) -> Array:
        return mean + np.sqrt(scale / weights) * rng.standard_t(self._df, np.shape(mean))

    def __str__(self) -> str:
        return self.name if self.df is None else f"{self.name}, df = {self.df:.4g}"


@dataclass(frozen=True)
class CensoredGaussian(_LocationScaleFamily):
    """The Tobit model (Tobin, 1958, Econometrica).

    A censored value has likelihood Φ(z), where z is the standardized distance of η beyond the
    threshold. If the response has sites, they replace that likelihood.
    """

    name = "censored_gaussian"

    def initialize_sites(self, response: Response) -> SiteParameters | None:
        """Treat each censored value as uncensored."""
        zeros = np.zeros((2, len(response.value)))
        return SiteParameters(response.value, *zeros) if response.censoring.any() else None

    def update_sites(
        self, response: Response, is_used: Array, eta: Array, variance: Array, damping: float
    ) -> SiteUpdate:
        """Match the moments of η given all other observations (Rasmussen and Williams, 2006,
        Gaussian Processes for Machine Learning, 3.6). Newton's method would instead give a censored
        value no weight once η is well beyond its threshold."""
        assert response.sites is not None
        index = np.flatnonzero((response.censoring != 0) & is_used)
        value, excess, _ = (part[index] for part in response.sites)
        side, threshold = response.censoring[index], response.value[index]
        noise = self._compute_noise_sd(response)[index] ** 2
        eta, variance = eta[index], self.intrinsic_scale * variance[index]
        precision = 1 / (noise + excess)
        # The cavity distribution is that of η without the site.
        complement = np.clip(1 - precision * variance, 1e-12, 1)  # one less the leverage
        cavity_mean, cavity_variance = value + (eta - value) / complement, variance / complement
        sd = np.sqrt(cavity_variance + noise)
        # Truncation at the threshold shifts its mean and removes a fraction of its variance.
        z = side * (cavity_mean - threshold) / sd
        mills = inverse_mills_ratio(z)
        fraction = np.clip(mills * (z + mills), _MIN_SITE_PRECISION, 1)
        new_value = cavity_mean + side * sd * mills / fraction
        new_precision = 1 / (sd**2 / fraction - cavity_variance)
        # The likelihood needs the probability of censoring in place of the site's density.
        total = sd**2 + excess
        minus_logpdf = (np.log(2 * np.pi * total) + (value - cavity_mean) ** 2 / total) / 2
        constant = special.log_ndtr(z) + minus_logpdf
        score = new_precision * (new_value - eta) - precision * (value - eta)
        weight = variance + noise  # a site affects σ even if η is known
        distance = weight @ score**2 + np.square(weight * (new_precision - precision)).sum() / 2
        damped = precision + damping * (new_precision - precision)
        damped_value = value + damping * new_precision / damped * (new_value - value)

        def fill_sites(*parts: Array) -> SiteParameters:
            columns = np.array([response.value, *np.zeros((2, len(response.value)))])
            columns[:, index] = parts
            return SiteParameters(*columns)

        proposed = fill_sites(damped_value, np.maximum(1 / damped - noise, 0), constant)
        return SiteUpdate(fill_sites(value, excess, constant), proposed, float(distance))

    def compute_noise_fraction(self, response: Response) -> Array:
        if response.sites is None:
            return super().compute_noise_fraction(response)
        return 1 / (1 + response.sites.excess_variance / self._compute_noise_sd(response) ** 2)

    def compute_loss(self, response: Response, eta: Array) -> Array:
        if response.sites is not None:
            return self.compute_noise_fraction(response) * (eta - response.sites.value) ** 2
        side, sd = response.censoring, self._compute_noise_sd(response)
        error = eta - response.value
        return np.where(side, -2 * sd**2 * special.log_ndtr(side * error / sd), error**2)

    def compute_derivatives(self, response: Response, eta: Array) -> Derivatives:
        if response.sites is not None:
            fraction = self.compute_noise_fraction(response)
            return Derivatives(fraction * (eta - response.sites.value), fraction)
        side, sd = response.censoring, self._compute_noise_sd(response)
        error = eta - response.value
        z = side * error / sd
        mills = inverse_mills_ratio(z)
        curvature = np.where(side, np.clip(mills * (z + mills), 0, 1), 1)
        return Derivatives(np.where(side, -side * sd * mills, error), curvature)

    def compute_expected_curvature(self, response: Response, eta: Array) -> Array:
        """Use the observed curvature, since an uncensored value has no known threshold."""
        return self.compute_derivatives(response, eta).curvature

    def compute_residual(self, response: Response, eta: Array) -> Array:
        """For a censored value, return the conditional expectation of the residual."""
        return -self.compute_derivatives(response, eta).slope

    def compute_saturated_loglik(self, response: Response, scale: float) -> float:
        if response.sites is not None:
            precisions = response.weights * self.compute_noise_fraction(response)
            logpdf = self.compute_saturated_logpdf(response.value, precisions, scale)
            return float(np.sum(logpdf + response.sites.constant))
        is_exact = response.censoring == 0  # a censored value has saturated likelihood 1
        weights = np.broadcast_to(response.weights, len(is_exact))
        return self.sum_saturated_logpdf(response.value[is_exact], weights[is_exact], scale)


def inverse_mills_ratio(z: Array) -> Array:
    """Return the normal density over Φ(z), accurately in the tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
