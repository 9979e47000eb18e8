"""The marginal posterior of η: a normal distribution, one of whose tails may be shortened.

Its quantile function is linear in the normal score z, or is the lower of two lines (the higher,
for a lower tail). Applying it to jointly normal scores gives joint draws with these marginals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Array

_QUADRATURE_RADIUS = 7.0  # in standard deviations
_NODE_COUNT = 24  # on each side of the breakpoint


class TailBound(NamedTuple):
    """A normal distribution whose quantiles those of a marginal do not pass on one side."""

    location: Array
    sd: Array
    side: Array  # 1 for the upper tail, and −1 for the lower


@dataclass(frozen=True)
class Marginal:
    """Each array has one value for each row. Arguments have the rows on their last axis."""

    location: Array
    sd: Array
    bound: TailBound | None = None

    def adjust_bound(self, bound: TailBound) -> TailBound:
        """Return ``bound``, changed so that it affects neither the median nor the other tail."""
        distance = np.fmax(bound.side * (bound.location - self.location), 0)
        location, sd = self.location + bound.side * distance, np.fmin(bound.sd, self.sd)
        return TailBound(location, sd, bound.side)

    def take(self, rows: Array) -> Marginal:
        bound = self.bound and TailBound(*(part[rows] for part in self.bound))
        return Marginal(self.location[rows], self.sd[rows], bound)

    def add_variance(self, variance: Array | float) -> Marginal:
        """Add independent normal noise. With a bound, this is exact in both tails."""
        bound = self.bound and self.bound._replace(sd=np.sqrt(self.bound.sd**2 + variance))
        return Marginal(self.location, np.sqrt(self.sd**2 + variance), bound)

    @property
    def is_bounded(self) -> Array:
        """A mask of the rows that are not normal."""
        return self.sd > (self.sd if self.bound is None else self.bound.sd)

    def compute_quantile(self, z: Array | float) -> Array:
        """Return the value with the normal score ``z``."""
        values = self.location + self.sd * z
        if self.bound is None:
            return values
        location, sd, side = self.bound
        return side * np.minimum(side * values, side * (location + sd * z))

    def standardize(self, values: Array) -> tuple[Array, Array]:
        """Invert :meth:`compute_quantile`, and also return its slope there."""
        z = (values - self.location) / (self.sd + 1e-300)
        if self.bound is None:
            return z, self.sd + 1e-300
        location, sd, side = self.bound
        is_beyond = side * (other := (values - location) / (sd + 1e-300)) > side * z
        return np.where(is_beyond, other, z), np.where(is_beyond, sd, self.sd) + 1e-300

    def integrate(self, function: Callable[[Array], Array], power: int = 0) -> Array:
        """Return E[zᵖ ``function``(η)], for p = ``power``. Every row must have a bound."""
        assert self.bound is not None
        breakpoint_z = (self.bound.location - self.location) / (self.sd - self.bound.sd + 1e-300)
        breakpoint_z = np.clip(breakpoint_z, -_QUADRATURE_RADIUS, _QUADRATURE_RADIUS)
        total = np.zeros(len(self.sd))
        for end in (-_QUADRATURE_RADIUS, _QUADRATURE_RADIUS):
            for node, weight in zip(*special.roots_sh_legendre(_NODE_COUNT), strict=True):
                z = breakpoint_z + node * (end - breakpoint_z)
                mass = weight * abs(end - breakpoint_z) * np.exp(-(z**2) / 2)
                total += mass * z**power * function(self.compute_quantile(z))
        return total / np.sqrt(2 * np.pi)
