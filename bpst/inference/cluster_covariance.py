"""The cluster-robust covariance, from the prediction errors of held-out blocks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.observations import Observations
from ..model.sampling_design import SamplingDesign, sum_by_key
from ..selection.folds import Folds, TooFewLocationsError
from ..solver.design import build_sparse_columns, evaluate_terms
from ..solver.posterior import Posterior
from .fitted_model import FittedModel, cache_per_fit


class ClusterCovariance(NamedTuple):
    """The meat of a sandwich covariance, and each coefficient's degrees of freedom."""

    meat: Array
    coefficient_df: Array


def build_sampling_design(fit: FittedModel) -> SamplingDesign:
    return SamplingDesign(fit.mesh, fit.build_observations(), fit.active, fit.nobs)


@cache_per_fit
def compute_cluster_covariance(fit: FittedModel) -> ClusterCovariance:
    """Sum the terms of β̂ − β = U11 (Z − Ẑ)ᵀW ε within large cells, assumed to be independent.

    Held-out errors estimate ε. Residuals would understate it: the surface absorbs correlated noise.
    """
    fit.require_observations("kind='blocks'")
    fit.require_points("kind='blocks'")
    observations, statistics = fit.build_working_observations(), fit.statistics
    with fit.resume_pirls() as state:
        errors = _compute_held_out_errors(fit, replace(observations, is_new=True), Folds(state))
    used = (observations.weights > 0) & fit.active[observations.operator.triangle]
    z = observations.z - observations.operator.evaluate(statistics.z_smooths)
    z -= build_sparse_columns(observations, statistics.terms) @ statistics.z_effects
    z, weights = z[used], observations.weights[used, None]
    keys = state.data.sampling_design.build_cluster_grid().compute_keys(observations.points[used])
    _, scores = sum_by_key(keys, z * (weights * errors[used, None]))
    if (count := len(scores)) < 3:
        raise TooFewLocationsError

    def compute_df(information: Array) -> Array:
        """Satterthwaite's approximation, in which cells of unequal information count for fewer."""
        _, sums = sum_by_key(keys, information)
        return np.maximum(sums.sum(axis=0) ** 2 / ((sums**2).sum(axis=0) + 1e-300) - 1, 1)

    # A coefficient that depends on a few cells, such as a local factor level, has only their df.
    common_df, own_df = compute_df(weights), compute_df((z @ statistics.bread) ** 2 * weights)
    df = np.where(own_df < common_df / 2, own_df, common_df)[: fit.n_covariates]
    return ClusterCovariance(scores.T @ scores * count / (count - 1), df)


def _compute_held_out_errors(fit: FittedModel, observations: Observations, folds: Folds) -> Array:
    """Include the correlated errors. A component too small to hold out gives its residuals."""
    terms, (surface, coefficients) = fit.model.terms, fit.statistics.iterate
    errors = observations.y - evaluate_terms(observations, terms, coefficients)
    errors -= observations.operator.evaluate(surface)
    lam = max(fit.model.lam, folds.state.problem.min_lam)
    labels = folds.grid.assign_folds(observations.points)
    for fold, training, _ in folds.iterate_splits():
        is_held_out = (labels == fold) & folds.active[observations.operator.triangle]
        test_set, posterior = observations.take(is_held_out), Posterior(training, lam)
        partial = test_set.y - test_set.operator.evaluate(posterior.iterate.surface)
        errors[is_held_out] = partial - evaluate_terms(test_set, terms, posterior.coefficients)
    return errors
