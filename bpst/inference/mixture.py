"""The predictive distribution on the fitted scale: the family's noise about the marginal of η.

With normal noise it is Student's t, since the scale is estimated. Otherwise it is a mixture, which
is integrated over a grid of η.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
lazy from scipy import stats
lazy from scipy.optimize import elementwise

from .._types import Array
from ..families import Binomial, Family
from ..families._family import Response
from .marginal import Marginal, TailBound

# Central quantiles are truncated to this, which leaves seven digits. They then do not depend on the
# root finder's iterates, and a saved fit gives the same intervals in every release.
_RESOLUTION = 2.0**-24
_TAIL = 1e-3  # probabilities below this are integrated on an adaptive grid
_TAIL_RANGE = (-7.0, 38.0)  # in standard deviations of η; the normal density underflows beyond it
_EXPONENT_RANGE = (-700.0, 400.0)  # of a tail quantile, relative to the mean
_MAX_LOG_MISFIT = 0.2  # of a Gaussian to an integrand, at which five nodes give seven digits
_CHUNK_SIZE = 2048  # rows whose adaptive grids are in memory at once
_MAX_ETA_SD = 10.0  # under a nonlinear link; this already far exceeds the range of any data
_LOG_CUTOFF = 25.0  # in the logarithm of an integrand, below its peak
_REFINEMENT_COUNT = 3  # each narrows the grid up to fortyfold, and a count of a million needs two


@dataclass(frozen=True)
class PredictiveMixture:
    """Each array, and each argument of a method, has one value for each row."""

    family: Family
    scale: float  # φ
    df: Array | float  # of the estimate of φ
    eta: Array
    eta_variance: Array  # including unobserved terms, such as a correlated error
    weights: Array
    bound: TailBound | None = None  # on a tail of η

    def take(self, rows: Array) -> PredictiveMixture:
        eta, variance, weights = self.eta[rows], self.eta_variance[rows], self.weights[rows]
        bound = self._marginal.take(rows).bound
        df = np.broadcast_to(self.df, len(self.eta))[rows]
        return replace(self, df=df, eta=eta, eta_variance=variance, weights=weights, bound=bound)

    @cached_property
    def _marginal(self) -> Marginal:
        sd = self._eta_sd if self.bound is None else np.sqrt(self.eta_variance)
        return Marginal(self.eta, sd, self.bound)

    @property
    def _with_noise(self) -> Marginal:
        """With normal noise, the observation as a function of Student's t."""
        return self._marginal.add_variance(self.scale / self.weights)

    @property
    def _eta_sd(self) -> Array:
        maximum = np.inf if self.family.link_name == "identity" else _MAX_ETA_SD
        return np.minimum(np.sqrt(self.eta_variance), maximum)

    def cdf(self, y: Array) -> Array:
        return self._compute_probability(y, upper=False)

    def sf(self, y: Array) -> Array:
        return self._compute_probability(y, upper=True)

    def ppf(self, probability: Array) -> Array:
        return self._compute_quantile(probability, upper=False)

    def isf(self, probability: Array) -> Array:
        return self._compute_quantile(probability, upper=True)

    def _compute_probability(self, y: Array, upper: bool) -> Array:
        """P(Y > y) if ``upper``, and otherwise P(Y ≤ y)."""
        if self.family.is_normal:
            t, _ = self._with_noise.standardize(y)
            return special.stdtr(self.df, -t if upper else t)
        below = np.where(np.isinf(y) & np.isfinite(self.eta), y > 0, np.nan)
        for selected, means, node_weights in self._iterate_rules(np.isfinite(y)):
            conditional = self.family.cdf(y[selected], means, self.weights[selected], self.scale)
            below[selected] = np.clip(node_weights @ conditional, 0, 1)
        result = 1 - below if upper else below.copy()
        for is_upper, estimate in ((False, below), (True, 1 - below)):
            if (rows := np.isfinite(y) & (estimate < _TAIL)).any():
                # Interpolating over one decade keeps the result continuous and monotone.
                weight = np.log10(_TAIL / np.maximum(estimate[rows], _TAIL / 10))
                refined = self.take(rows).integrate_tail(y[rows], is_upper)
                tail = estimate[rows] ** (1 - np.minimum(weight, 1)) * refined**weight
                result[rows] = tail if is_upper == upper else 1 - tail
        return result

    def integrate_tail(self, y: Array, upper: bool) -> Array:
        """Return a small tail probability, whose integrand can peak far beyond the nodes of
        :meth:`_iterate_rules`."""
        family = self.family
        conditional = family.sf if upper else family.cdf

        def compute_conditional(z: Array, rows: Array) -> Array:
            means = family.mean(self._marginal.take(rows).compute_quantile(z if upper else -z))
            return conditional(y[rows], means, self.weights[rows], self.scale)

        is_smooth, result = self._is_noise_dominant(), np.full(len(y), np.nan)
        result[is_smooth] = _integrate_near_gaussian(compute_conditional, np.flatnonzero(is_smooth))
        # For the remaining rows, one grid locates the peak and a second integrates over it.
        for mask, node_count in ((is_smooth & np.isnan(result), 33), (~is_smooth, 161)):
            steps, indices = np.linspace(0, 1, node_count)[:, None], np.flatnonzero(mask)
            for start in range(0, len(indices), _CHUNK_SIZE):
                rows = indices[start : start + _CHUNK_SIZE]
                low, high = (np.full(len(rows), z) for z in _TAIL_RANGE)
                for _ in range(2):
                    z, spacing = low + steps * (high - low), (high - low) / (node_count - 1)
                    terms = compute_conditional(z, rows) * np.exp(-(z**2) / 2)
                    low, high = _bracket_nodes(z, terms >= 1e-7 * terms.max(axis=0), spacing)
                result[rows] = terms.sum(axis=0) * spacing / np.sqrt(2 * np.pi)
        return result

    @property
    def _support(self) -> tuple[float, float]:
        if isinstance(self.family, Binomial):
            return 0, 1
        return 0 if self.family.link_name == "log" else -np.inf, np.inf

    def _compute_quantile(self, probability: Array, upper: bool) -> Array:
        """Return the smallest y with sf(y) ≤ ``probability`` if ``upper``, else cdf(y) ≥ it."""
        minimum, maximum = self._support
        if self.family.is_normal:
            t = special.stdtrit(self.df, probability)
            with np.errstate(invalid="ignore"):  # an infinite t, which is replaced below
                values = self._with_noise.compute_quantile(-t if upper else t)
        else:
            values = np.full(len(probability), np.nan)
            smaller = np.minimum(probability, 1 - probability)
            for selected, means, node_weights in self._iterate_rules(smaller >= _TAIL):
                subset = self.take(selected)
                values[selected] = subset.find_central_quantile(
                    means, node_weights, probability[selected], upper
                )
            is_known = np.isfinite(self.eta + self.eta_variance + self.weights)
            if (rows := is_known & (smaller > 0) & (smaller < _TAIL)).any():
                values[rows] = self.take(rows).find_tail_quantile(probability[rows], upper)
        ends = np.where((probability == 0) == upper, maximum, minimum)
        ends = np.where(np.isnan(self.eta), np.nan, ends)
        return np.where((probability == 0) | (probability == 1), ends, np.minimum(values, maximum))

    def mean(self) -> Array:
        values = np.full(len(self.eta), np.nan)
        for selected, means, node_weights in self._iterate_rules(np.isfinite(self.eta)):
            values[selected] = node_weights @ means
        return values

    def sample_from_uniform(self, uniforms: Array, rng: np.random.Generator) -> Array:
        """Return an observation for each row, from one uniform variate per row."""
        if self.family.is_normal:
            return self.ppf(uniforms)
        eta = replace(self._marginal, sd=np.sqrt(self.eta_variance)).compute_quantile(
            special.ndtri(uniforms)
        )
        return self.sample_given_eta(eta[None], rng)

    def variance(self) -> Array:
        """Apply the law of total variance."""
        if self.family.is_normal:
            variance = (marginal := self._with_noise).sd ** 2
            if (rows := marginal.is_bounded).any():
                mean = (marginal := marginal.take(rows)).integrate(lambda y: y)
                variance[rows] = marginal.integrate(lambda y: (y - mean) ** 2)
            return variance * np.where(
                self.df <= 2, np.inf, self.df / np.maximum(self.df - 2, 1e-300)
            )
        values = np.full(len(self.eta), np.nan)
        for selected, means, node_weights in self._iterate_rules(np.isfinite(self.eta)):
            noise = self.family.compute_noise_variance(means, self.weights[selected], self.scale)
            values[selected] = node_weights @ (noise + (means - node_weights @ means) ** 2)
        return values

    def logpdf(self, y: Array) -> Array:
        """Return the log density, or the log probability at a point mass."""
        if self.family.is_normal:
            t, slope = self._with_noise.standardize(y)
            return stats.t.logpdf(t, self.df) - np.log(slope)
        known = np.isfinite(self.eta + self.eta_variance + self.weights) & ~np.isnan(y)
        possible = known & np.isfinite(y) & ~self.family.is_outside_support(y)
        # Proportions are often rounded.
        if np.any(step := self.family.get_support_step(self.weights)):
            steps = np.where(possible, y, 0) / step
            possible &= abs(steps - np.rint(steps)) < 0.1
        values = np.where(known, -np.inf, np.nan)
        values[possible] = self.take(possible).integrate_log_density(y[possible])
        return values

    def integrate_log_density(self, y: Array) -> Array:
        """Integrate on an adaptive grid: at a large count, a fixed one could miss the narrow
        peak."""
        family, steps = self.family, np.linspace(0, 1, 81)[:, None]
        weights = np.ones(len(y)) if family.has_frequency_weights else self.weights
        response = Response(y, np.empty((len(y), 0)), weights)
        low, high = np.full(len(y), -12.0), np.full(len(y), 12.0)  # in standard deviations
        for _ in range(_REFINEMENT_COUNT):
            z, spacing = low + steps * (high - low), (high - low) / (len(steps) - 1)
            losses = [
                family.compute_loss(response, eta) for eta in self._marginal.compute_quantile(z)
            ]
            logs = -(weights * np.array(losses) / self.scale + z**2) / 2
            low, high = _bracket_nodes(z, logs >= logs.max(axis=0) - _LOG_CUTOFF, spacing)
        integral = special.logsumexp(logs, axis=0) + np.log(spacing / np.sqrt(2 * np.pi))
        return family.compute_saturated_logpdf(y, weights, self.scale) + integral

    def _iterate_rules(self, mask: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield subsets of ``mask``, their means with shape (nodes, rows), and quadrature weights.

        Where the error of η dominates, a uniform grid avoids the steps of a few Gauss nodes.
        """
        family, sd = self.family, self._eta_sd
        noise = self._compute_noise_sd(family.mean(self.eta))
        is_small, grid = self._is_noise_dominant(), np.linspace(-4, 4, 41)
        for applies, (nodes, node_weights) in (
            (is_small, np.polynomial.hermite_e.hermegauss(7)),
            (~is_small & np.isfinite(sd + noise), (grid, np.exp(-(grid**2) / 2))),
        ):
            if (selected := applies & mask).any():
                means = family.mean(self._marginal.take(selected).compute_quantile(nodes[:, None]))
                yield selected, means, node_weights / node_weights.sum()

    def _compute_noise_sd(self, mean: Array) -> Array:
        return np.sqrt(self.scale * self.family.variance(mean) / self.weights)

    def _is_noise_dominant(self) -> Array:
        """Whether the noise is larger than the error of the mean."""
        mean = self.family.mean(self.eta)
        slope = self.family.compute_mean_derivative(mean)
        is_smooth = self.bound is None or self._marginal.sd < self.bound.sd + 1
        return (self._eta_sd <= self._compute_noise_sd(mean) / slope) & is_smooth

    def find_central_quantile(
        self, means: Array, node_weights: Array, probability: Array, upper: bool
    ) -> Array:
        """Solve for a quantile in a variable t, whose range [0, 1] maps onto the support."""
        family, middle, rows = self.family, means[len(means) // 2], np.arange(len(probability))
        if self.bound is not None:  # the median may then be negligible beside the upper tail
            middle = np.maximum(middle, node_weights @ means)
        step, noise = family.get_support_step(self.weights), self._compute_noise_sd(middle)

        def to_response(t: Array, rows: Array) -> Array:
            if family.link_name == "identity":
                return middle[rows] + noise[rows] * np.tan(np.pi * (t - 0.5))
            return (middle[rows] + noise[rows]) * t / (1 - t)

        def compute_excess(t: Array, rows: Array) -> Array:
            y = to_response(t, rows)
            below = node_weights @ family.cdf(y, means[:, rows], self.weights[rows], self.scale)
            excess = probability[rows] - (1 - below) if upper else below - probability[rows]
            return np.where(excess < 0, -1.0, 1.0) if np.any(step) else excess

        tolerances = {"xatol": _RESOLUTION * (1 if np.any(step) else 1e-5)}
        bracket = (0.0, 1 - _RESOLUTION)
        root = elementwise.find_root(compute_excess, bracket, args=(rows,), tolerances=tolerances)
        # Without a sign change, the quantile is at an end, as when zero has enough probability.
        at_start, at_end = root.f_bracket
        t = np.select([at_start >= 0, at_end < 0], root.bracket, root.x)
        y = to_response(np.floor(t / _RESOLUTION) * _RESOLUTION, rows)
        return np.rint(y / step) * step if np.any(step) else y

    def find_tail_quantile(self, probability: Array, upper: bool) -> Array:
        """Solve for an extreme quantile in a variable u that is logarithmic in the tails."""
        family, middle, rows = self.family, self.family.mean(self.eta), np.arange(len(probability))
        step, noise = family.get_support_step(self.weights), self._compute_noise_sd(middle)
        compute_probability = PredictiveMixture.sf if upper else PredictiveMixture.cdf

        def to_response(u: Array, rows: Array) -> Array:
            u = np.clip(u, *_EXPONENT_RANGE)
            if family.link_name == "identity":
                return middle[rows] + noise[rows] * np.sinh(u)
            return (middle[rows] + noise[rows]) * np.exp(u)

        def compute_excess(u: Array, rows: Array) -> Array:
            actual = compute_probability(self.take(rows), to_response(u, rows))
            excess = special.logit(np.clip(actual, 1e-320, 1 - 1e-16))
            excess = (excess - special.logit(probability[rows])) * (-1 if upper else 1)
            return np.where(excess < 0, -1.0, 1.0) if np.any(step) else excess

        # The bracket grows from u = 0. A row without a sign change is at an end of the support.
        direction = np.where(compute_excess(np.zeros(len(rows)), rows) < 0, 1.0, -1.0)

        def compute_along(distance: Array, rows: Array) -> Array:
            return compute_excess(direction[rows] * distance, rows)

        search = elementwise.bracket_root(
            compute_along, 0.0, 1.5, xmin=0.0, args=(rows,), maxiter=10
        )
        values = np.where(direction > 0, *self._support[::-1]).astype(float)
        rows, ends = rows[search.success], (direction * search.bracket)[:, search.success]
        if len(rows):
            low, high = np.sort(ends, axis=0)
            tolerance = 1e-9
            if np.any(step):  # a tenth of a step
                tolerance = max(0.1 * np.min(step) / to_response(high, rows).max(), 1e-14)
            root = elementwise.find_root(
                compute_excess, (low, high), args=(rows,), tolerances={"xatol": tolerance}
            )
            values[rows] = to_response(root.x, rows)
        return np.rint(values / step) * step if np.any(step) else values

    def sample_given_eta(self, eta: Array, rng: np.random.Generator) -> Array:
        """Return an observation for each draw of η, with shape (size, n)."""
        known, values = np.isfinite(self.eta + self.weights), np.full(eta.shape, np.nan)
        mean = self.family.mean(eta[:, known])
        values[:, known] = self.family.sample(mean, self.weights[known], self.scale, rng)
        if self.family.is_normal:  # the rows of one draw share the error of the scale
            factors = np.sqrt(self.df / special.chdtri(self.df, rng.random((len(eta), 1))))
            return self.eta + (values - self.eta) * factors
        return values


def _integrate_near_gaussian(function: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Return E ``function(Z, rows)`` for a standard normal Z, by adaptive Gauss-Hermite quadrature.

    ``function`` must increase in Z. The result is NaN where the integrand is not nearly Gaussian.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    result, pending = np.full(len(rows), np.nan), np.arange(len(rows))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = np.tile([[0.0], [2.0], [4.0]], len(rows))
        logs = np.log(function(z, rows)) - z**2 / 2
        underflows = pending[np.isneginf(logs[-1])]
        is_zero = function(np.array(_TAIL_RANGE[1]), rows[underflows]) == 0
        result[underflows[is_zero]] = 0
        for _ in range(2):
            # A parabola through three equally spaced points gives the mode and the width.
            (_, middle, last), (left, center, right) = z, logs
            sd = (last - middle) / np.sqrt(2 * center - left - right)
            mode = middle + sd**2 * (right - left) / (2 * (last - middle))
            is_valid = np.isfinite(mode)
            pending, mode, sd = pending[is_valid], mode[is_valid], sd[is_valid]
            z = mode + sd * nodes[:, None]
            logs = np.log(function(z, rows[pending])) - z**2 / 2
            log_ratios = logs + nodes[:, None] ** 2 / 2
            is_close = np.ptp(log_ratios, axis=0) < _MAX_LOG_MISFIT
            integrals = sd * (weights @ np.exp(log_ratios)) / weights.sum()
            result[pending[is_close]] = integrals[is_close]
            pending, z, logs = pending[~is_close], z[::2, ~is_close], logs[::2, ~is_close]
    return result


def _bracket_nodes(z: Array, mask: Array, spacing: Array) -> tuple[Array, Array]:
    """Return each column's range of the nodes in ``mask``, extended by one ``spacing``."""
    low = z.min(axis=0, where=mask, initial=np.inf) - spacing
    return low, z.max(axis=0, where=mask, initial=-np.inf) + spacing
