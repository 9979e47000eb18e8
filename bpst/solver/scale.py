"""The scale φ of a fit, at its greatest restricted likelihood.

The part of −2 log likelihood that depends on it is

    objective/φ − 2 × the saturated log likelihood − (the number of fixed effects) × log φ.

For least squares its minimum is objective/(n − fixed). Other families start from there.
"""

from typing import NamedTuple

import numpy as np
lazy from scipy import optimize

from .._types import Array
from .pirls import PirlsResult

DIFFERENCE_STEP = 0.01  # of a second difference, in a logarithm
_MAX_ITERATIONS = 30  # two or three are usual


class ScaleEstimate(NamedTuple):
    """φ, and that part of −2 log likelihood there, up to a constant."""

    value: float
    deviance: float


def compute_gcv(n: int, deviance: Array | float, edf: Array | float) -> Array:
    """Return the generalized cross-validation score, n × deviance / (n − edf)²."""
    return n * deviance / np.maximum(n - edf, 1e-9) ** 2


def estimate_scale(fit: PirlsResult) -> ScaleEstimate:
    """Return the scale that maximizes the restricted likelihood of this fit."""
    family, fixed = fit.model.family, fit.problem.fixed_effect_count

    def compute_deviances(scales: Array) -> Array:
        saturated = fit.data.compute_saturated_loglik(*((family, scale) for scale in scales))
        return fit.objective / scales - 2 * saturated - fixed * np.log(scales)

    if intrinsic_scale := family.intrinsic_scale:  # which is then a parameter of the family
        return ScaleEstimate(intrinsic_scale, compute_deviances(np.array([intrinsic_scale])).item())
    if family.has_known_scale:  # the saturated part is then a constant, unless the shape is free
        deviance = compute_deviances(np.ones(1)).item() if fit.data.family_ranges else fit.objective
        return ScaleEstimate(1.0, deviance)
    df = max(fit.data.n - fixed, 1)
    scale = fit.objective / df
    if family.is_quadratic:
        return ScaleEstimate(scale, df * float(np.log(scale)))
    minimum = ScaleEstimate(scale, np.nan)

    def compute_derivatives(log_scale: float) -> tuple[float, float]:
        """Slope and curvature in log φ, from one pass over the rows. The curvature is raised so
        that no step exceeds one, or one half where the deviance is concave, as Tweedie's is between
        its local minima. ``minimum`` becomes the estimate after that step."""
        nonlocal minimum
        low, middle, high = compute_deviances(np.exp(log_scale + DIFFERENCE_STEP * np.r_[-1, 0, 1]))
        slope = (high - low) / (2 * DIFFERENCE_STEP)
        curvature = (high - 2 * middle + low) / DIFFERENCE_STEP**2
        curvature = max(curvature, abs(slope)) if curvature > 0 else 2 * abs(slope)
        step = -slope / curvature if slope else 0.0
        minimum = ScaleEstimate(float(np.exp(log_scale + step)), float(middle + slope * step / 2))
        return slope, curvature

    optimize.root_scalar(
        compute_derivatives, x0=np.log(scale), fprime=True, xtol=1e-3, maxiter=_MAX_ITERATIONS
    )
    return minimum
