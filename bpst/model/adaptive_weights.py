"""Adaptive smoothing: triangle t has the factor exp(ρₜ) on its penalty block, and exp(νₜ) on the
weights of its observations."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .observations import Observations


@dataclass(frozen=True, eq=False)
class AdaptiveWeights:
    """Each array has one value for each triangle."""

    log_stiffness: Array  # ρ, with mean zero, so that λ is that of a typical triangle
    log_precision: Array  # ν, such that φ is the observations' mean scale; zero if φ is known
    log_precision_variance: Array  # the posterior variance of ν
    roughness_edf: float = 0.0  # the effective number of parameters in ρ
    noise_edf: float = 0.0  # and in ν; a saved fit has only their sum, as the former

    @property
    def edf(self) -> float:
        return self.roughness_edf + self.noise_edf

    @classmethod
    def create_uniform(cls, triangles: int) -> AdaptiveWeights:
        return cls(np.zeros(triangles), np.zeros(triangles), np.zeros(triangles))

    def prolong(self, parents: Array) -> AdaptiveWeights:
        """Return the weights on a refined mesh, given the parent of each of its triangles."""
        arrays = np.array([self.log_stiffness, self.log_precision, self.log_precision_variance])
        stiffness, precision, variance = arrays.take(parents, axis=1)
        return AdaptiveWeights(stiffness, precision, variance, self.roughness_edf, self.noise_edf)

    def compute_predictive_variance(self) -> Array:
        """Return the variance over φ of a new observation: the posterior mean of exp(−ν)."""
        return np.exp(self.log_precision_variance / 2 - self.log_precision)


def apply_precision_weights(
    observations: Observations, adaptive_weights: AdaptiveWeights | None
) -> Observations:
    """Multiply each weight by the precision of its triangle."""
    if adaptive_weights is None:
        return observations
    return scale_weights(observations, adaptive_weights.log_precision)


def scale_weights(observations: Observations, log_factors: Array) -> Observations:
    """Multiply each weight by the exponential of its triangle's value."""
    factors = np.exp(log_factors)[observations.operator.triangle]
    return replace(observations, weights=observations.weights * factors)
