"""The posterior mode under bounds on the surface.

Bernstein polynomials are positive and sum to one, so bounds on the coefficients hold at every
point. That makes a quadratic program, which is solved by a primal–dual interior-point method with
Mehrotra's corrector (Nocedal and Wright, 2006, Numerical Optimization, section 16.6). Each bound
has a slack s and a multiplier z, of which one is zero at the solution. Each Newton step is a
least-squares fit with z/s added to the diagonal of BᵀWB.
"""

from dataclasses import replace

import numpy as np

from .._checks.errors import ConvergenceError
from .._checks.messages import Option
from .._runtime import show_progress
from .._types import Array
from .design import Vectors
from .posterior import Posterior

_MAX_ITERATIONS = 60  # 10 to 20 are usual
_GAP_TOLERANCE = 1e-3  # in −2 log likelihood: at most a thirtieth of a standard error
_MAX_DIAGONAL = 1e6  # over a cell's share of the weights; a larger one swamps the free mean
_BOUNDARY_FRACTION = 0.995
_FEASIBILITY_TOLERANCE = 1e-4  # of the first violation; an affine map removes the remainder


def solve_within_bounds(posterior: Posterior, bounds: tuple[float, float], scale: float) -> Vectors:
    """Return the constrained ``posterior.smooths``, for a problem with no covariates."""
    problem, current = posterior.problem, posterior.smooths
    active, is_finite = problem.surface.active, np.isfinite(bounds)
    limits, signs = (np.array(pair)[is_finite, None, None] for pair in (bounds, (1, -1)))

    def compute_margins(vectors: Vectors) -> Array:
        """How far inside each bound each coefficient is, (bounds, active cells, m)."""
        return signs * (vectors.surface[active].squeeze(axis=-1) - limits)

    if (violation := -compute_margins(current).min()) <= 0:
        return current
    weight = problem.weight / np.count_nonzero(active)
    slack = np.maximum(compute_margins(current), 0) + violation
    dual, residual = weight * violation**2 / slack / slack.shape[-1], 1.0
    for _ in show_progress(range(_MAX_ITERATIONS), "Bounding"):
        gap = float(np.vdot(slack, dual))
        infeasibility = -compute_margins(current).min() / violation
        is_feasible = max(residual, infeasibility) < _FEASIBILITY_TOLERANCE
        if is_feasible and 2 * gap < _GAP_TOLERANCE * scale:
            return current._replace(surface=_shrink_into_bounds(current.surface, *bounds))
        diagonal = 1 / (slack / dual + 1 / (_MAX_DIAGONAL * weight))
        augmented = _solve_augmented(
            posterior, diagonal.sum(0), (diagonal * limits + signs * dual).sum(0)
        )
        # The predictor aims at a gap of zero. Its progress sets the target of the corrector.
        target = augmented.smooths
        dual_step = -diagonal * compute_margins(target)
        slack_step = -slack - slack / dual * dual_step
        length = _find_max_step(slack, slack_step, dual, dual_step)
        ratio = np.vdot(slack + length * slack_step, dual + length * dual_step) / gap
        centring = (ratio**3 * gap / slack.size - length * slack_step * dual_step) / dual
        gradient = np.zeros_like(target.surface)
        gradient[active] = (signs * diagonal * centring).sum(axis=0)[..., None]
        correction = augmented.multiply_covariance(Vectors(gradient, np.zeros_like(target.others)))
        target = Vectors(target.surface + correction.surface, target.others + correction.others)
        dual_step = diagonal * (centring - compute_margins(target))
        slack_step = centring - slack - slack / dual * dual_step
        length = _BOUNDARY_FRACTION * _find_max_step(slack, slack_step, dual, dual_step)
        slack, dual = slack + length * slack_step, dual + length * dual_step
        current = Vectors(*(a + length * (b - a) for a, b in zip(current, target, strict=True)))
        residual *= 1 - length
    raise ConvergenceError(
        t"No surface within bounds was found. Check them against any {Option('boundary_value')}.",
        "bounds",
    )


def _solve_augmented(posterior: Posterior, diagonal: Array, right: Array) -> Posterior:
    """Minimize with Σ (``diagonal`` × γ² − 2 ``right`` × γ) added, over the active cells."""
    problem, sums = posterior.problem, posterior.problem.sums
    active, cross = problem.surface.active, sums.cross.copy()
    added = np.zeros(cross.shape[:2])
    added[active] = diagonal
    cross[active] += (right - diagonal * sums.centre)[..., None]
    sums = replace(sums, gram=replace(sums.gram, diagonal=added), cross=cross)
    return Posterior(replace(problem, sums=sums), posterior.lam)


def _find_max_step(slack: Array, slack_step: Array, dual: Array, dual_step: Array) -> float:
    """Return the longest step, up to one, that keeps all slacks and multipliers positive."""
    return float(1 / max(1, (-slack_step / slack).max(), (-dual_step / dual).max()))


def _shrink_into_bounds(surface: Array, low: float, high: float) -> Array:
    """Remove the last violation by an affine map, which keeps the spline smooth."""
    least, greatest = np.nanmin(surface), np.nanmax(surface)
    if np.isfinite(high - low):
        return np.interp(surface, [min(least, low), max(greatest, high)], [low, high])
    return np.clip(surface + max(low - least, 0) - max(greatest - high, 0), low, high)
