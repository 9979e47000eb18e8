"""Refits that enlarge a model until it suffices for the data.

A fit starts with a small basis for each curve and field, and with one mean for all components.
These are tested on the finished fit, without a solve, so a sufficient model is fitted only once.
"""

from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import fft, special

from .._checks import capture_warnings, warn
from .._checks.errors import BPSTError
from .._checks.messages import Message
from .._types import Array
from ..diagnostics.interactions import compute_unresolved_fraction
from ..diagnostics.residuals import compute_pearson_residuals
from ..inference.fitted_model import FittedModel
from .inputs import Inputs
from .options import Domain, Options
from .results import Results, get_fitted_model
lazy from ..table._smooths import MAX_KNOTS

type FitFunction = Callable[[Inputs, Domain, Options], Results]

_SIGNIFICANCE_LEVEL = 0.005  # for each octave; a false alarm costs only a refit
_MIN_ROWS_PER_KNOT = 3
_KNOTS_PER_FREQUENCY = 2  # four for each cycle, since a frequency counts half cycles
_MAX_LEVEL_RATIO = 10.0  # a common mean implies about 1


def fit_sufficient_model(
    fit_model: FitFunction, inputs: Inputs, domain: Domain, options: Options
) -> Results:
    """Call ``fit_model`` until the model suffices, and emit the warnings of the returned fit."""
    if options.model is not None:
        return fit_model(inputs, domain, options)

    def refit(candidate: Inputs) -> tuple[Results, list[Message]]:
        with capture_warnings() as captured:
            return fit_model(candidate, domain, options), captured

    messages: list[Message] = []
    try:
        with capture_warnings() as messages:
            results = fit_model(inputs, domain, options)
        if _has_distinct_levels(get_fitted_model(results)):
            # A covariate that is constant on each component is collinear with their means.
            with suppress(BPSTError):
                separate, warnings = refit(candidate := replace(inputs, has_common_mean=False))
                if _has_bounded_levels(get_fitted_model(separate), get_fitted_model(results)):
                    inputs, results, messages = candidate, separate, warnings
        while _has_testable_residuals(fit := get_fitted_model(results)):
            sizes = inputs.term_sizes
            larger = {**sizes, **_select_curve_sizes(fit), **_select_field_ranks(fit, sizes)}
            if larger == sizes:
                break
            results, messages = refit(inputs := replace(inputs, term_sizes=larger))
        return results
    finally:
        for message in messages:
            warn(message)


def _has_testable_residuals(fit: FittedModel) -> bool:
    """Events have no residuals. Those of an exact fit are round-off, which no basis removes."""
    if not fit.spec.terms or fit.is_point_process:
        return False
    return bool(np.nanstd(fit.statistics.per_observation.residual) > 1e-6 * fit.data.y.std())


def _select_field_ranks(fit: FittedModel, selected: Container[str]) -> dict[str, int]:
    """Return a larger rank for each field that misses detail, unless the formula gives its size."""
    return {
        term.name: rank
        for term in fit.fields
        if (not term.requested_rank or term.name in selected)
        and (rank := term.get_larger_rank()) > term.rank
        and compute_unresolved_fraction(fit, term)
    }


def _select_curve_sizes(fit: FittedModel) -> dict[str, int]:
    """Return a larger number of columns for each curve whose basis misses a pattern."""
    curves = getattr(fit.design, "curves", {})
    names = [name for name, curve in curves.items() if not curve.has_fixed_size]
    if not names:
        return {}
    sizes, residuals = {}, compute_pearson_residuals(fit)
    for name in names:
        basis, x = curves[name].basis, fit.built_design.get_curve_argument(name).to_numpy()
        is_used = (fit.data.weights > 0) & np.isfinite(x + residuals)
        distinct, rank = np.unique(basis.wrap(x[is_used]), return_inverse=True)
        knot_count = len(basis.knots)
        limit = min(len(distinct), is_used.sum() // _MIN_ROWS_PER_KNOT, MAX_KNOTS)
        if limit > knot_count:
            frequency = _find_highest_frequency(rank, residuals[is_used], knot_count)
            if (increase := min(_KNOTS_PER_FREQUENCY * frequency, limit) - knot_count) > 0:
                sizes[name] = len(basis.labels) + int(increase)
    return sizes


def _find_highest_frequency(rank: Array, residuals: Array, knot_count: int) -> int:
    """Return the upper frequency of the highest octave with excess residual variance, or zero.

    Knots are evenly spaced in ``rank``. Without a pattern, the cosine transform of the standardized
    sums in even bins is white noise. The first octave straddles the basis's highest frequency.
    """
    bin_count = min(rank.max() + 1, 2 * MAX_KNOTS)
    bins = rank * bin_count // (rank.max() + 1)
    sums = np.bincount(bins, residuals) / np.sqrt(np.bincount(bins))
    power = fft.dct(sums, norm="ortho") ** 2 / (np.mean(residuals**2) + 1e-300)
    lower, highest = 3 * knot_count // 4, 0
    while len(octave := power[lower : 2 * lower + 1]):
        if special.chdtrc(len(octave), octave.sum()) < _SIGNIFICANCE_LEVEL:
            highest = 2 * lower + 1
        lower = 2 * lower + 1
    return highest


def _summarize_levels(fit: FittedModel) -> tuple[Array, Array, float]:
    """Return the mean of the surface on each sampled component, its mean posterior variance there,
    and its pooled variance within the components. Observations give the weights."""
    statistics = fit.statistics
    counts = statistics.counts[is_occupied := statistics.counts > 0]
    _, component = np.unique(fit.mesh.components[is_occupied], return_inverse=True)
    weights, surface = counts / np.bincount(component, counts)[component], statistics.surface
    levels = np.bincount(component, weights * surface[is_occupied].mean(axis=1))
    variances = np.bincount(component, weights * statistics.variance[is_occupied].mean(axis=1))
    squares = np.square(surface[is_occupied] - levels[component, None]).mean(axis=1)
    return levels, fit.scale * variances, float(np.average(squares, weights=counts))


def _has_distinct_levels(fit: FittedModel) -> bool:
    """Return whether components with a common mean differ far more than each one varies."""
    penalty = fit.model.penalty
    has_common_mean = penalty.has_shared_null_space and penalty.null_space_order
    if not (has_common_mean and fit.model.shore is None and fit.mesh.components.any()):
        return False
    levels, variances, within = _summarize_levels(fit)
    deviations = levels - np.average(levels, weights=1 / (within + variances + 1e-300))
    return bool((deviations**2 > _MAX_LEVEL_RATIO**2 * (within + variances.min())).any())


def _has_bounded_levels(separate: FittedModel, common: FittedModel) -> bool:
    """Only a common mean bounds a component whose responses are all zero, or all censored."""
    (_, variances, _), (levels, _, _) = _summarize_levels(separate), _summarize_levels(common)
    return bool(variances.max() < np.ptp(levels) ** 2)
