"""Goodness of fit of a Poisson process: overdispersion and clustering of events."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._types import Array
from ..inference.events import compute_event_intensity
from ..inference.fitted_model import FittedModel
from .result import DiagnosticCode, DiagnosticResult

_NEAR_QUANTILE = 0.1  # of the nearest-neighbour distance in a Poisson process
_SIGNIFICANCE_LEVEL = 0.001
_MAX_RATIO = 1.5  # of the observed to the expected variance, or count of near neighbours


def count_events_by_triangle(fit: FittedModel) -> tuple[Array, Array]:
    """Return the observed and expected count of each triangle. Batches count as one."""
    observations, count = fit.build_input_observations(), len(fit.mesh.triangles)
    triangle, weights = observations.operator.triangle, observations.weights
    observed, expected = (
        np.bincount(triangle, weights * np.nan_to_num(values), count)
        for values in (observations.y, fit.statistics.per_observation.fitted)
    )
    return observed, expected


def check_events(fit: FittedModel) -> list[DiagnosticResult]:
    """Test the counts for overdispersion, and the locations for clustering."""
    observed, expected = count_events_by_triangle(fit)
    # With a mean under one, a single event would be a huge Pearson residual.
    is_testable = expected > 1
    pearson = ((observed - expected)[is_testable] ** 2 / expected[is_testable]).sum()
    df = is_testable.sum()
    dispersion = DiagnosticCode.EVENT_OVERDISPERSION.report(
        f"In {df:,} triangles, the counts vary {pearson / max(df, 1):.2f} times as much about the "
        "fit as a Poisson process allows.",
        "The map misses detail. Add a covariate, or use more triangles.",
        pearson > _MAX_RATIO * df and special.chdtrc(df, pearson) < _SIGNIFICANCE_LEVEL,
    )
    assert fit.data.events is not None
    locations, first = np.unique(fit.data.events, axis=0, return_index=True)
    intensity = compute_event_intensity(fit)[first] * len(locations) / len(fit.data.events)
    # An empty disc of radius d has probability exp(−π d² × intensity).
    distances, _ = KDTree(locations).query(locations, [2])
    near = np.count_nonzero(-np.expm1(-np.pi * distances.ravel() ** 2 * intensity) < _NEAR_QUANTILE)
    expected_near = _NEAR_QUANTILE * len(locations)
    # Near neighbours come in pairs, so half their number is about a Poisson count.
    p_value = special.gammainc(near / 2, expected_near / 2)
    clustering = DiagnosticCode.EVENT_CLUSTERING.report(
        f"{near:,} events have a very near neighbour, where the fit expects {expected_near:,.0f}.",
        "Events come in clusters that are finer than the map, so all limits are too narrow. If a "
        "cluster has one cause, give its events one address.",
        near > _MAX_RATIO * expected_near and p_value < _SIGNIFICANCE_LEVEL,
    )
    return [dispersion, clustering]
