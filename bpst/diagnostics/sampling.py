"""Checks for repeated locations, residual autocorrelation and extrapolation."""

import numpy as np
from scipy.spatial import KDTree

from .._checks.messages import Option
from .._types import Array
from ..families import Binomial
from ..inference.cluster_covariance import build_sampling_design
from ..inference.fit_warnings import describe_surface_range, suggest_overshoot_remedy
from ..inference.fitted_model import FittedModel
from ..selection.response_range import OVERSHOOT_THRESHOLD, compute_response_range
from ..solver.working_data import fit_null_model
from .residuals import compute_pearson_residuals
from .result import DiagnosticCode, DiagnosticResult

_REPEAT_FRACTION = 0.1  # of the rows; fewer cannot sway the choice of λ
_MAX_CORRELATION = 0.2  # a correlation that shortens intervals noticeably
_MAX_COMPARED_ROWS = 20_000  # rows whose neighbours are looked up
_NEGLIGIBLE_RESIDUAL = 0.01  # as a fraction of the response's sd


def check_sampling_design(fit: FittedModel) -> list[DiagnosticResult]:
    """Check for repeated locations, duplicate rows, autocorrelation and extrapolation."""
    data, raw_resid = fit.data, fit.statistics.per_observation.residual
    used = (data.weights > 0) & ~np.isnan(raw_resid)
    points, resid = data.points[used], compute_pearson_residuals(fit)[used]
    _, location_index = np.unique(points @ [1, 1j], return_inverse=True)
    sampling_design = build_sampling_design(fit)
    option = Option("shared_errors", True)
    remedy = t"Fit with {option}, and judge the map by cross_validate('blocks')."
    if sampling_design.location_count < 10:
        remedy = t"The places are too few to test the map on."
    repeated = np.mean(np.bincount(location_index)[location_index] > 1)
    models_correlation = fit.correlated_variance or fit.spec.correlated_errors is None
    inputs = (data.columns, data.offset, data.term_inputs)
    rows = np.column_stack([location_index, *(part[used] for part in inputs if part is not None)])
    duplicated = 1 - len(np.unique(rows, axis=0)) / len(location_index)
    observed = (
        f"{repeated:.0%} of rows repeat a location ({location_index.max() + 1:,} different ones). "
        f"A row is typically {sampling_design.spacing:.3g} from its nearest neighbour. A point of "
        f"the map is typically {sampling_design.rms_fill_distance:.3g} from the nearest row."
    )
    # The default has tested the copies already, and kept only those that rounding explains.
    is_tested = fit.spec.drop_duplicates
    if duplicated > _REPEAT_FRACTION and fit.model.family.is_quadratic and not is_tested:
        advice = t"Many rows are exact copies. Remove any that were entered twice."
        spacing = DiagnosticCode.DUPLICATE_ROWS.report(observed, advice)
    else:
        advice = t"Repeated rows count as independent. {remedy}"
        failed = repeated > _REPEAT_FRACTION and not models_correlation
        spacing = DiagnosticCode.REPEATED_LOCATIONS.report(observed, advice, failed)
    correlation = _compute_neighbour_correlation(points, resid, location_index)
    is_noisy = raw_resid[used].std() > _NEGLIGIBLE_RESIDUAL * data.y[used].std()
    is_significant = correlation > max(_MAX_CORRELATION, 3 / np.sqrt(len(resid)))
    autocorrelation = DiagnosticCode.AUTOCORRELATION.report(
        f"The correlation of a residual with its nearest neighbour's is {correlation:.2f}.",
        t"Close rows share their errors, or the mesh misses detail. Standard errors and "
        t"leave-one-out errors are then too small. {remedy}",
        is_noisy and is_significant and not fit.correlated_variance,
    )
    return [spacing, autocorrelation, check_surface_range(fit)]


def _compute_neighbour_correlation(points: Array, resid: Array, location_index: Array) -> float:
    """Correlate each residual with the others at its location, or else at the nearest one."""
    counts, sums = np.bincount(location_index), np.bincount(location_index, resid)
    locations = np.empty((len(counts), 2))
    locations[location_index] = points
    chosen = np.flatnonzero(location_index % (1 + len(resid) // _MAX_COMPARED_ROWS) == 0)
    sampled_index = location_index[chosen]
    other = (sums[sampled_index] - resid[chosen]) / np.maximum(counts[sampled_index] - 1, 1)
    if (alone := counts[sampled_index] == 1).any() and len(locations) > 1:
        _, nearest = KDTree(locations).query(locations[sampled_index[alone]], [2])  # [1] is itself
        other[alone] = (sums / counts)[nearest.ravel()]
    return float(resid[chosen] @ other / (resid[chosen] @ resid[chosen] + 1e-300))


def check_surface_range(fit: FittedModel) -> DiagnosticResult:
    """Measure how far the fitted surface leaves the range of the response."""
    statistics, code = fit.statistics, DiagnosticCode.EXTRAPOLATION
    if isinstance(statistics.family, Binomial):
        return DiagnosticResult(code, "A probability cannot leave its range.")
    observations, is_areal = fit.build_observations(), fit.data.polygons is not None
    point = statistics.get_linearization(fit_null_model(observations, statistics.family))
    span = compute_response_range(observations, point, fit.active, fit.model.shore)
    threshold = OVERSHOOT_THRESHOLD / (1 if span.link == "log" else 2)
    return code.report(
        describe_surface_range(statistics, span),
        suggest_overshoot_remedy(statistics, is_areal),
        span.compute_overshoot(statistics.mean_surface) > threshold,
    )
