"""The Newton step for the hyperparameters: a quadratic problem within bounds.

Most hyperparameters move in their logarithms. For the weights of a penalty's components that wastes
steps, since most tend to zero, and one that is negligible has no gradient to return by. So those
move in their *shares* of the edf, which are linear in the weights and sum to one, and in the
logarithm of a common factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._types import Array
from .reml import RemlDerivatives

MAX_STEP_LENGTH = 3.0  # in the logarithm of any parameter
_MIN_SHARE, _SMALL_SHARE = 1e-7, 0.1  # any share may rise by the latter times the trust radius
_RIDGE = 1e-4  # of the shares' mean curvature, since some components are linearly dependent


class NewtonStep(NamedTuple):
    """``move`` maps a fraction of the step to the change in the logarithms of the parameters."""

    move: Callable[[float], Array]
    gain: float  # predicted, in −2 log likelihood


def compute_log_step(derivatives: RemlDerivatives, low: Array, high: Array) -> NewtonStep:
    """Return the step in the logarithms, between ``low`` and ``high``."""
    step, gain = _solve_bounded(derivatives, low, high)
    return NewtonStep(lambda fraction: fraction * step, gain)


def compute_share_step(
    derivatives: RemlDerivatives, low: Array, high: Array, edf: Array, radius: float
) -> NewtonStep:
    """Return the step where the first parameters are the log weights of components with this
    ``edf``. The variables are the changes in their shares, then the log factor, then the rest.
    A share falls at most by the exponential of the trust ``radius``."""
    count, shares = len(edf), np.maximum(edf / edf.sum(), _MIN_SHARE**2)
    jacobian = linalg.block_diag(
        np.c_[np.diag(1 / shares), np.ones(count)], np.eye(len(low) - count)
    )
    gradient, hessian, penalties = derivatives.reparameterize(jacobian)
    curvature, penalties[:count] = abs(hessian.diagonal()[:count]) @ shares + 1e-300, 0
    hessian[:count, :count] += curvature * (_RIDGE * np.eye(count) + 1 / _RIDGE)  # Σ changes = 0
    lowest = np.minimum(np.maximum(shares * np.exp(-radius), _MIN_SHARE) - shares, 0)
    highest = radius * np.maximum(shares, _SMALL_SHARE)
    step, gain = _solve_bounded(
        RemlDerivatives(gradient, hessian, penalties),
        np.r_[lowest, shares @ low[:count], low[count:]],
        np.r_[highest, shares @ high[:count], high[count:]],
        count,
    )

    def move(fraction: float) -> Array:
        changes, (factor,), rest = np.split(fraction * step, [count, count + 1])
        return np.r_[np.log1p(changes / shares) + factor, rest]

    return NewtonStep(move, gain)


def _solve_bounded(
    derivatives: RemlDerivatives, low: Array, high: Array, share_count: int = 0
) -> tuple[Array, float]:
    """Return the minimum of the quadratic model within the bounds, and its gain. A flat direction
    in a logarithm is damped, so that its step is about ``MAX_STEP_LENGTH``."""
    low, high = np.maximum(low, -MAX_STEP_LENGTH), np.minimum(high, MAX_STEP_LENGTH)
    free, step = low < high, np.zeros(len(low))
    gradient, hessian = derivatives.gradient[free], derivatives.hessian[np.ix_(free, free)]
    slopes = _transform_gradient(gradient, derivatives.penalties[free])
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    convex = eigenvectors * abs(eigenvalues) @ eigenvectors.T
    damping = np.maximum(abs(slopes) / MAX_STEP_LENGTH - convex.diagonal(), 1e-3 * abs(slopes))
    damping[:share_count] = 0
    convex += np.diag(damping + 1e-12 * (1 + convex.diagonal()))
    step[free] = _solve_quadratic_program(convex, slopes, low[free], high[free])
    return step, float(-(slopes + convex @ step[free] / 2) @ step[free])


def _solve_quadratic_program(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimize a convex quadratic within bounds. Whitened, that is the least-distance problem of
    Lawson and Hanson (1974, Solving Least Squares Problems), whose dual is nonnegative least
    squares. That gives the active bounds."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(hessian))
    unbounded = -inverse_root.T @ (whitened := inverse_root @ gradient)
    violations = np.r_[low - unbounded, unbounded - high]
    if not (violations > 0).any():
        return unbounded
    radius = np.linalg.norm(whitened)  # bounds the distance, since a step of zero is feasible
    dual = np.vstack([np.hstack([inverse_root, -inverse_root]), violations / radius])
    multipliers, _ = optimize.nnls(dual, np.eye(len(dual))[-1], maxiter=100 * len(dual))
    at_low, at_high = multipliers.reshape(2, -1) > 0
    step, free = at_low * low + at_high * high, ~(at_low | at_high)
    step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], (gradient + hessian @ step)[free])
    return step.clip(low, high)


def _transform_gradient(gradient: Array, penalties: Array) -> Array:
    """Return a gradient that is closer to linear far from its zero, and the same near it.

    The slope in log λ is cᵀSc/φ − edf, and this uses the logarithm of the ratio of those two
    (compare Wood and Fasiolo, 2017, Biometrics).
    """
    steep = (gradient > 0) & (penalties > gradient)
    fraction = np.divide(gradient, penalties, out=np.zeros(len(penalties)), where=steep)
    return np.where(steep, -penalties * np.log1p(-fraction), gradient)


def apply_bfgs_update(hessian: Array, step: Array, change: Array) -> Array:
    """Correct the Hessian by the ``change`` in the gradient over ``step``, if that is short."""
    expected = hessian @ step
    # A third of the longest step is common, so the limit avoids that tie.
    if np.abs(step).max() > MAX_STEP_LENGTH / 2.8 or min(step @ change, step @ expected) <= 1e-12:
        return hessian
    hessian = hessian + np.outer(change, change) / (step @ change)
    return hessian - np.outer(expected, expected) / (step @ expected)
