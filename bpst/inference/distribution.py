"""The predictive distribution of new rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from .._checks import to_float_array, validate_integer
from .._checks.errors import DataError, ParameterError
from .._runtime import require_memory
from .._types import Array, Floats, Numbers
from ..table._sample import align_to_labels
from .mixture import PredictiveMixture
from .prediction import Prediction, compute_probability, compute_quantile
from .transforms import require_mean


class Distribution:
    """What :meth:`Results.distribution` returns: the distribution of a new observation at each row.

    Its methods are named as in a frozen SciPy distribution: ``pdf``, ``logpdf``, ``pmf``,
    ``logpmf``, ``cdf``, ``logcdf``, ``sf``, ``logsf``, ``ppf``, ``isf``, ``interval``, ``mean``,
    ``median``, ``var``, ``std``, ``expect`` and ``rvs``. It has no ``support``, ``stats``,
    ``moment`` or ``entropy``. Arguments broadcast against the rows, which are the last axis, and
    results are NumPy arrays of the broadcast shape. Rows outside the domain give NaN.
    """

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, self._transform = prediction, prediction.transform

    def _evaluate(
        self, function: Callable[[PredictiveMixture, Array], Array], argument: Numbers
    ) -> Floats:
        """Broadcast an argument against the rows, and evaluate ``function`` elementwise."""
        new_data, name = self._prediction.new_data, "The argument"

        values = to_float_array(align_to_labels(argument, new_data.labels, name), name)
        try:
            values, indices = np.broadcast_arrays(values, np.arange(len(new_data.xy)))
        except ValueError:
            raise DataError(
                f"Give one value, or one for each of the {len(new_data.xy):,} rows on the last "
                f"axis, not shape {values.shape}."
            ) from None
        mixture = self._prediction.mixture.take(indices.ravel())
        return function(mixture, values.ravel()).reshape(values.shape)

    def mean(self) -> Floats:
        """The prediction for each row, as :meth:`Results.predict` gives it.

        If the fit was given ``lam`` or ``criterion``, that is the mean at the fitted η under a
        nonlinear link. :meth:`expect` always averages over the error of η.
        """
        return self._prediction.compute_mean()

    def expect(self, func: Callable[[Floats], Floats] | None = None) -> Floats:
        """The expectation of ``func``, a function of an array of observations, for each row.

        The default is the identity. The quadrature over 401 quantiles is accurate to about three
        digits for a smooth function.
        """
        if func is None and self._transform:
            require_mean(self._prediction.fit, self._transform)
        z = np.linspace(-5, 5, 401)
        values, weights = self.ppf(special.ndtr(z)[:, None]), np.exp(-(z**2) / 2)
        return weights @ (values if func is None else func(values)) / weights.sum()

    def median(self) -> Floats:
        """The median of each row."""
        return self.ppf(0.5)

    def var(self) -> Floats:
        """The variance of each row, including both the noise and the uncertainty of the fit."""
        if self._transform is None:
            return self._prediction.mixture.variance()
        mean = self.expect()
        return self.expect(lambda y: (y - mean) ** 2)

    def std(self) -> Floats:
        """The standard deviation of each row."""
        return np.sqrt(self.var())

    def cdf(self, x: Numbers) -> Floats:
        """The probability of a value of at most ``x``."""
        return self._evaluate(partial(compute_probability, transform=self._transform), x)

    def sf(self, x: Numbers) -> Floats:
        """The probability of a value above ``x``."""
        return self._evaluate(
            partial(compute_probability, transform=self._transform, above=True), x
        )

    def logcdf(self, x: Numbers) -> Floats:
        """The logarithm of :meth:`cdf` at ``x``, which is the held-out score of a non-detect."""
        return special.xlogy(1, self.cdf(x))

    def logsf(self, x: Numbers) -> Floats:
        """The logarithm of :meth:`sf` at ``x``."""
        return special.xlogy(1, self.sf(x))

    def ppf(self, q: Numbers) -> Floats:
        """The smallest value whose :meth:`cdf` reaches the probability ``q``."""
        return self._evaluate(partial(compute_quantile, transform=self._transform), q)

    def isf(self, q: Numbers) -> Floats:
        """The value that is exceeded with probability ``q``."""
        return self._evaluate(partial(compute_quantile, transform=self._transform, above=True), q)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper limits of the equal-tailed interval of probability ``confidence``."""
        if not 0 <= confidence <= 1:
            raise ParameterError(
                f"confidence must lie between 0 and 1, not {confidence!r}.", "confidence"
            )
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def logpdf(self, x: Numbers) -> Floats:
        """The log density at ``x``. Its mean over held-out rows scores a fit; higher is better.

        For a count, a proportion, or a zero under the Tweedie family or a root transform, it is
        the log probability.
        """
        if (transform := self._transform) is None:
            return self._evaluate(lambda mixture, y: mixture.logpdf(y), x)

        def compute_log_density(mixture: PredictiveMixture, y: Array) -> Array:
            density = mixture.logpdf(transform.apply(y)) + transform.compute_log_jacobian(y)
            at_most = special.xlogy(1, compute_probability(mixture, y, transform))
            return np.where(transform.is_at_lower_bound(y), at_most, density)

        return self._evaluate(compute_log_density, x)

    def pdf(self, x: Numbers) -> Floats:
        """The density at ``x``, or the probability if ``x`` is a point mass."""
        return np.exp(self.logpdf(x))

    def logpmf(self, k: Numbers) -> Floats:
        """:meth:`logpdf` at ``k``, under SciPy's name for discrete distributions."""
        return self.logpdf(k)

    def pmf(self, k: Numbers) -> Floats:
        """:meth:`pdf` at ``k``, under SciPy's name for discrete distributions."""
        return self.pdf(k)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | None = None,
    ) -> Floats:
        """Independent random values, seeded by ``random_state``; see also :meth:`Results.draw`.

        ``size`` is the shape of the result, with the rows last. The default is one value per row.
        """
        n, rng = len(self._prediction.new_data.xy), np.random.default_rng(random_state)
        lengths = np.atleast_1d(n if size is None else size)
        shape = [validate_integer(length, "size", 1, 10**9) for length in lengths]
        require_memory(80.0 * np.prod(shape, dtype=float), "That many draws", "Draw fewer.")
        uniforms = rng.random(shape)
        values = self._evaluate(lambda mixture, u: mixture.sample_from_uniform(u, rng), uniforms)
        return self._transform.invert(values) if self._transform else values

    def __repr__(self) -> str:
        name, n = self._prediction.name, len(self._prediction.new_data.xy)
        return f"<Distribution of {name} at {n:,} new row(s)>"
