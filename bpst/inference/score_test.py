"""The score and information of columns V outside the model."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.observations import Observations
from ..solver.design import evaluate_terms, multiply_design, multiply_design_transposed
from ..solver.posterior import Posterior


class ScoreTestComponents(NamedTuple):
    """H is the hat matrix of the model, and W its working weights."""

    score: Array  # (k,): VᵀW(I − H)y
    information: Array  # (k, k): VᵀW(I − H)V, the variance of the score over φ
    slopes: Array  # (p, k): the β̂ of each column, taken as the response


def compute_score_components(
    posterior: Posterior, observations: Observations, columns: Array
) -> ScoreTestComponents:
    """Take the working ``observations`` of ``posterior``, and their values (n, k) of V."""
    problem = posterior.problem
    weighted = observations.get_active_weights(problem.surface.active)[:, None] * columns
    products = multiply_design_transposed(observations, problem.sums.design, weighted)
    fitted = posterior.multiply_covariance(products)
    residuals = np.nan_to_num(columns - multiply_design(observations, problem.terms, fitted))
    information, slopes = weighted.T @ residuals, fitted.others[: observations.p]
    score = weighted.T @ compute_working_residuals(posterior, observations)
    return ScoreTestComponents(score, (information + information.T) / 2, slopes)


def compute_working_residuals(posterior: Posterior, observations: Observations) -> Array:
    """The result is meaningless on connected components without a fit."""
    surface, coefficients = posterior.iterate
    partial = observations.y - observations.operator.evaluate(np.nan_to_num(surface))
    return partial - evaluate_terms(observations, posterior.problem.terms, coefficients)
