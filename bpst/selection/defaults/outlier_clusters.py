"""Distinguishing a local feature from outliers, under the Student-t family.

The likelihood prefers to downweight a small hot spot. But outliers are isolated: if significantly
many neighbours have large residuals of the same sign, the surface is underfitted.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ..._checks.messages import Message, Option
from ..._types import Array
from ...coordinates._crs import format_location
from ...families import Gaussian
from ...linalg._factor import SingularError
from ...model.adaptive_weights import scale_weights
from ...model.observations import Observations
from ...solver.pirls import PirlsResult, PirlsState, fit_pirls, initialize_pirls, restart_pirls
from ..adaptive import get_adaptive_weights
from ..reml_newton import SelectionResult, optimize_reml
from ..report import MODEL_OPTION, Decision, SelectionReport
from ..response_range import OVERSHOOT_THRESHOLD, compute_fit_overshoot

_OUTLIER_THRESHOLD = 3.0  # times σ; with three degrees of freedom, the weight is then a third
_NEIGHBOUR_COUNT = 8  # about the first ring around a point
_SIGNIFICANCE_LEVEL = 0.01  # family-wise, of taking isolated outliers for a feature


def fit_outlier_clusters(
    selection: SelectionResult, adapt: Callable[[PirlsState], PirlsResult] | None
) -> SelectionResult:
    """Return a fit that follows clusters of outliers, or else add a warning.

    A stationary penalty would have to be weak everywhere to follow one hot spot. So ``adapt``
    estimates an adaptive penalty by least squares, with the isolated outliers removed. It is None
    if the user fixed the smoothing.
    """
    fit, rows = selection.fit, selection.fit.data.table
    if not isinstance(rows, Observations):
        return selection
    if not (clustered := _find_clustered_outliers(fit, rows)).any():
        return selection
    near = format_location(rows.points[clustered.argmax()], fit.model.space.mesh.crs)
    subject = f"{clustered.sum():,} neighbouring rows, as near {near},"
    # Along a track or at a station, neighbours share an instrument's failure too. Equal
    # values are a code for missing data.
    if adapt and fit.data.sampling_design.layout == "area" and np.ptp(rows.y[clustered]):
        with suppress(SingularError):
            refit = _refit_with_clusters(fit, rows, clustered, adapt)
            if compute_fit_overshoot(refit) < OVERSHOOT_THRESHOLD:
                evidence = (
                    f"{subject} lie far out on one side. The roughness varies to follow them."
                )
                decision = Decision("spikes", "feature kept", np.nan, evidence, MODEL_OPTION)
                report = SelectionReport("reml").add_notes([*selection.report.decisions, decision])
                return SelectionResult(refit, report)
    warning = (
        t"{subject} lie far out on one side, and are downweighted as outliers. If they show a real "
        t"feature, fit with {Option('family', 'gaussian')}."
    )
    return selection.add_notes(warnings=[Message(warning, "outlier_cluster")])


def _compute_outlier_signs(fit: PirlsResult, observations: Observations) -> Array:
    """Return the sign of each outlier's residual, and 0 for other observations."""
    residuals = observations.y - fit.get_linearization().compute_eta(observations)
    residuals *= np.sqrt(observations.get_active_weights(fit.data.active))
    return np.sign(residuals) * (abs(residuals) > _OUTLIER_THRESHOLD * fit.model.family.eta_scale)


def _find_clustered_outliers(fit: PirlsResult, observations: Observations) -> Array:
    """Return a mask of the outliers that cluster with the same sign. Where only the variance is
    larger, the signs cancel."""
    signs, used = _compute_outlier_signs(fit, observations), np.flatnonzero(observations.weights)
    outliers, mask = np.flatnonzero(signs), np.zeros(len(observations), bool)
    if not len(outliers) or len(used) <= _NEIGHBOUR_COUNT:
        return mask
    tree = KDTree(observations.points[used])
    _, near = tree.query(observations.points[outliers], _NEIGHBOUR_COUNT + 1)
    votes = signs[near := used[near]] * signs[outliers, None]  # the row itself is among them
    rates = np.where(signs[outliers] > 0, np.mean(signs[used] > 0), np.mean(signs[used] < 0))
    others = np.maximum(votes.sum(axis=1).astype(int) - 1, 0)
    p_values = special.bdtrc(others - 1, _NEIGHBOUR_COUNT, rates) * len(outliers)
    mask[near[(p_values < _SIGNIFICANCE_LEVEL)[:, None] & (votes > 0)]] = True
    return mask


def _refit_with_clusters(
    fit: PirlsResult,
    observations: Observations,
    clustered: Array,
    adapt: Callable[[PirlsState], PirlsResult],
) -> PirlsResult:
    """Replace isolated outliers by their fitted values, and give all observations full weight."""
    isolated = (_compute_outlier_signs(fit, observations) != 0) & ~_dilate_mask(
        observations, clustered
    )
    eta, weights = (
        fit.get_linearization().compute_eta(observations),
        get_adaptive_weights(fit.model),
    )
    cleaned = observations.replace_y(np.where(isolated, eta, observations.y))
    model = replace(
        fit.model, family=Gaussian(), penalty=replace(fit.model.penalty, unevenness=None)
    )
    gaussian = adapt(
        initialize_pirls(scale_weights(cleaned, -weights.log_precision), model, fit.data.design)
    )
    table = gaussian.data.table.transform(Observations.replace_y, observations.y)
    model = replace(gaussian.model, family=fit.model.family)
    restart = restart_pirls(fit, table, model, gaussian.data.design, gaussian.iterate)
    return optimize_reml(fit_pirls(restart, model)).fit


def _dilate_mask(observations: Observations, mask: Array) -> Array:
    """Extend a mask to each observation's nearest neighbours."""
    _, near = KDTree(observations.points).query(observations.points[mask], _NEIGHBOUR_COUNT + 1)
    return np.isin(np.arange(len(observations)), near)
