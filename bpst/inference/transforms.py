"""Back-transformation of a response such as log(zinc) to its original scale.

Inverting η gives the median, and totals that are too low. So the inverse is averaged over a normal
t with mean η and variance v: the mean of e^t is e^(η + v/2), and that of t² is η² + v.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._checks.errors import ParameterError, UnsupportedCombinationError
from .._checks.messages import Message, Option
from .._types import Array
from .fitted_model import FittedModel, cache_per_fit
lazy from ..table._response_transform import Inverse, LeftSide

type InverseTransform = Inverse  # defers the import, which a dataclass annotation would trigger

_QUADRATURE_RADIUS = 8.0  # in standard deviations; the normal tail beyond it is round-off
_UNBOUNDED_RATIO = 1e6  # times the largest fitted response


@dataclass(frozen=True)
class ResponseTransform:
    """t = f(y), where y is called ``name``. A t outside the range of f is clipped to it."""

    name: str
    inverse: InverseTransform

    @property
    def is_increasing(self) -> bool:
        return self.inverse.is_increasing

    @property
    def lower_bound(self) -> float:
        """The smallest possible y, or −∞."""
        minimum = float(self.invert(np.array(self.inverse.ends)).min())
        return minimum if minimum > -_UNBOUNDED_RATIO * self.inverse.largest else -np.inf

    @property
    def has_pole(self) -> bool:
        """Whether y is infinite at a finite t, as 1/t is. Unlike a bounded or overflowing y, it
        then still jumps in the last step to an end of the range."""
        ends = np.array(self.inverse.ends)
        last = self.invert(ends)
        before = self.invert(ends + 1e-9 * self.inverse.span * np.array([1, -1]))
        return bool((abs(last - before) > 0.01 * (abs(before) + self.inverse.largest)).any())

    def invert(self, t: Array) -> Array:
        return self.inverse.invert(np.clip(t, *self.inverse.ends))

    def apply(self, y: Array) -> Array:
        """Return t, which is infinite for a y outside the domain of f."""
        low, high = np.sort(self.invert(np.array(self.inverse.ends)))
        beyond = np.where((y > high) == self.is_increasing, np.inf, -np.inf)
        t = self.inverse.forward(np.clip(y, low, high))
        return np.where((y < low - self._round_off) | (y > high), beyond, t)

    def is_at_lower_bound(self, y: Array) -> Array:
        """Whether y is at the lower bound, which has the probability of every t beyond it."""
        return (y <= self.lower_bound) & (y >= self.lower_bound - self._round_off)

    @property
    def _round_off(self) -> float:
        return 1e-9 * self.inverse.largest

    def compute_log_jacobian(self, y: Array) -> Array:
        """Return log |dt/dy|."""
        slope = np.where(np.isfinite(self.apply(y)), abs(self.inverse.slope(y)), 0)
        return special.xlogy(1, slope)

    def compute_expectation(
        self, eta: Array, variance: Array | float, derivative: int = 0
    ) -> Array:
        """Return the mean of y for a normal t, or its derivative in η."""
        if derivative:
            step = 1e-4 * (np.sqrt(variance) + 0.1 * self.inverse.span)
            low = self.compute_expectation(eta - step, variance, derivative - 1)
            high = self.compute_expectation(eta + step, variance, derivative - 1)
            return (high - low) / (2 * step)
        if (rate := self.inverse.rate) is not None:  # y is a + b e^(rate × t), or a line
            return self.invert(eta + rate * variance / 2)
        return self._integrate(eta, np.sqrt(variance) + 1e-150)

    def _integrate(self, eta: Array, sd: Array) -> Array:
        """Apply Gauss-Legendre quadrature over the range of t, with point masses at its ends."""
        low, high = (
            np.clip((end - eta) / sd, -_QUADRATURE_RADIUS, _QUADRATURE_RADIUS)
            for end in self.inverse.ends
        )
        total = special.ndtr(low) * self.invert(eta + sd * low)
        total = total + special.ndtr(-high) * self.invert(eta + sd * high)
        for node, weight in zip(*special.roots_sh_legendre(48), strict=True):
            z = low + node * (high - low)
            probability = weight * (high - low) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            total = total + probability * self.invert(eta + sd * z)
        return total


def _parse_left_side(fit: FittedModel) -> LeftSide | None:
    """Without a formula, only a name such as "log(zinc)" shows that a response is transformed."""
    if fit.design is None and "(" not in fit.data.response:
        return None
    if fit.design is None:
        return LeftSide.from_name(fit.data.response)
    return LeftSide.from_formula(fit.design.formula)


def is_transformed(fit: FittedModel) -> bool:
    """Whether the response is a nonlinear function of its column."""
    return bool((left := _parse_left_side(fit)) and left.is_nonlinear)


@cache_per_fit
def get_transform(fit: FittedModel) -> ResponseTransform | None:
    """Return the response's transform, or None. Raises an error if it is not invertible."""
    if (left := _parse_left_side(fit)) is None or left.is_plain:
        return None
    table = fit.design.data if fit.design else None
    try:
        return ResponseTransform(left.quantity, left.invert(np.asarray(fit.data.y), table))
    except ValueError as error:
        raise ParameterError(
            t"{fit.data.response} cannot be transformed back to {left.quantity}, as "
            t"{Option('original_scale')} and {Option('exceedance')} require: {error}. Put the "
            t"response in a column of its own, and work in its units.",
            "original_scale",
        ) from None


def get_requested_transform(fit: FittedModel, original_scale: bool) -> ResponseTransform | None:
    """Return the transform to invert if ``original_scale`` is true."""
    if not isinstance(original_scale, bool | np.bool_):
        message = f"original_scale must be True or False, not {original_scale!r}."
        raise ParameterError(message, "original_scale")
    if not original_scale:
        return None
    transform, family = get_transform(fit), fit.statistics.family
    if transform and family.link_name != "identity":
        raise UnsupportedCombinationError(
            t"{Option('original_scale')} inverts a transform of a Gaussian or Student response, "
            t"and {fit.data.response} has the {family.name} family. Fit {transform.name} itself.",
            "original_scale",
            "original_scale+family",
        )
    if not transform and family.link_name == "identity":
        raise ParameterError(
            t"{Option('original_scale')} inverts a transform of the response, and "
            t"{fit.data.response} has none. Leave it unset, or write the transform in the "
            t"formula, as in 'log(zinc) ~ elev'.",
            "original_scale",
            "no_transform",
        )
    return transform


def explain_undefined_mean(fit: FittedModel, transform: ResponseTransform) -> str:
    """Return the reason why the original scale has no mean, or "" if it has one."""
    if transform.has_pole:
        return f"{transform.name} has no mean, as it is infinite at a finite {fit.data.response}."
    if fit.statistics.family.is_normal or transform.inverse.rate == 0:
        return ""
    return Message(t"Under {Option('family', 'student')} the original scale has no stable mean.")


def require_mean(fit: FittedModel, transform: ResponseTransform) -> None:
    if reason := explain_undefined_mean(fit, transform):
        raise ParameterError(t"{reason} Use exceedance, or draw observations.", "original_scale")
