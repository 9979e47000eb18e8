"""Weak priors on the hyperparameters, which matter only if there are few locations.

*A nugget above zero.* The likelihood can hardly distinguish noise from a rough surface, and its
maximum is often at zero noise. The surface then interpolates, and predicts worse between locations.

Let x be the spectral density of the errors over that of the surface, at the highest wave number
that the locations resolve. The prior is {x/(x + x₀)}^c, which is flat unless the surface nearly
interpolates (compare Chung and others, 2013, Psychometrika). Noise-free data override it.

*Isotropy.* A few dozen noisy locations always suggest some direction. So the prior penalizes the
ratio of the arithmetic to the harmonic mean of the penalty over directions, for broad waves.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Array
from ..solver.pirls import PirlsState

_NUGGET_STRENGTH = 4.0
"""c. Far below x₀, a tenfold smaller noise variance costs 18 in −2 log likelihood. A few dozen
noise-free locations gain more than that; too few to identify the noise gain less."""
_ISOTROPY_STRENGTH = 4.0  # features three times as long as wide then cost about 2
_BROAD_WAVE_COUNT = 5  # the eigenfunction whose wave number that prior takes
_STEP = 1e-6  # of a first difference
_REFERENCE_NOISE_RATIO = 0.25  # x₀, at which the surface fits 80 % of the finest component


def _differentiate_log_noise_ratio(state: PirlsState) -> tuple[float, Array]:
    """Return log x/x₀, and its slopes in the log weights of the penalty and in each term's θ."""
    problem, model = state.problem, state.model
    # By Weyl's law, there is one eigenfunction per location up to this wave number.
    finest = (4 * np.pi * state.data.sampling_design.site_count / problem.area) ** 0.5
    variances = [term.compute_spectral_variance(finest) for term in model.terms]
    noise, parts = (
        1 / problem.weight + sum(variances),
        model.penalty.compute_min_spectral_terms(finest),
    )
    slopes = list(parts / parts.sum()) if model.penalty.free_theta else [1.0]
    for term, variance in zip(model.terms, variances, strict=True):
        for step in _STEP * np.eye(len(term.theta)):
            moved = term.replace_theta(term.theta + step).compute_spectral_variance(finest)
            slopes.append((moved - variance) / _STEP / noise)
    ratio = noise * model.lam * parts.sum() * problem.area / _REFERENCE_NOISE_RATIO
    return float(np.log(ratio)), np.array(slopes)


class Hyperprior(NamedTuple):
    """−2 log of the prior density, its gradient in the log weights of the penalty and in each
    term's θ, and the positive part of its Hessian."""

    value: float
    gradient: Array
    hessian: Array


def evaluate_hyperprior(state: PirlsState) -> Hyperprior:
    log_ratio, slopes = _differentiate_log_noise_ratio(state)
    fraction, penalty = special.expit(log_ratio), state.model.penalty
    weight = 2 * _NUGGET_STRENGTH * (1 - fraction)
    value = 2 * _NUGGET_STRENGTH * np.logaddexp(0, -log_ratio)
    gradient, hessian = -weight * slopes, weight * fraction * np.outer(slopes, slopes)

    wave_number = (4 * np.pi * _BROAD_WAVE_COUNT / state.problem.area) ** 0.5
    totals = (terms := penalty.compute_directional_terms(wave_number)).sum(axis=0)
    if totals.all():
        value += _ISOTROPY_STRENGTH * np.log(totals.mean() * (1 / totals).mean())
        shares, variances = terms / totals, 1 / totals / (1 / totals).sum()
        if (count := len(terms)) > 1 and penalty.free_theta:
            gradient[:count] += _ISOTROPY_STRENGTH * shares @ (totals / totals.sum() - variances)
            hessian[:count, :count] += (
                2 * _ISOTROPY_STRENGTH * np.cov(shares, aweights=variances, ddof=0)
            )
    return Hyperprior(float(value), gradient, hessian)
