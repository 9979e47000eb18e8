"""Pointwise and simultaneous confidence bands for a surface or a curve.

A simultaneous band is the estimate ± c standard errors, where c is the 1 − α quantile of the
largest standardized error in joint draws (Ruppert, Wand and Carroll, 2003, Semiparametric
Regression, section 6.5). That treats λ as known, but a faint pattern is often smoothed away
entirely. So the band also covers that of the roughest fit that the data do not reject.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._checks import to_float_array, validate_choice, warn
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..linalg._factor import SingularError
from ..selection.reml import evaluate_reml
from ..solver.pirls import PirlsResult, PirlsState, fit_pirls
from .covariance import compute_critical_value
from .draws import draw_eta_errors
from .fields import CoefficientMap, Time, build_data_at_time, find_coefficient
from .fit_statistics import compute_fit_statistics
from .fitted_model import FittedModel
from .linear_predictor import (
    NewData,
    build_reference_data,
    compute_linear_predictor,
    compute_predictor_se,
)
from .variance_df import compute_predictor_df

_DRAW_COUNT = 2000  # determines the level of a 95 % band to half a percentage point
_MAX_POINTS = 5000  # errors are smooth, so a sample of this size nearly attains their maximum
_CURVE_POINTS = 100
_DEVIANCE_CUTOFF = 3.84  # in −2 log likelihood: the limit of a 95 % interval for λ
_MAX_ITERATIONS = 30  # each divides λ by e, which is enough to leave any plateau


class PointwiseEstimate(NamedTuple):
    """A surface or a curve at some points."""

    mean: Array
    se: Array
    # Maps point indices to joint draws of their errors, with shape (draws, indices).
    draw_errors: Callable[[Array, np.random.Generator], Array]


def _compute_band(
    fit: FittedModel,
    estimate: Callable[[FittedModel], PointwiseEstimate],
    term: str | None,
    alpha: float,
    df: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """``term`` names the term that ``estimate`` evaluates, or is None for the surface."""
    mean, se, _ = estimate(fit)
    se = se if fit.model.has_error_model else np.nan * se
    margin = compute_critical_value(alpha, df) * se
    lower, upper = mean - margin, mean + margin
    if simultaneous and np.isfinite(se).any():
        rougher = estimate(_fit_undersmoothed(fit, term))
        margin = _compute_band_multiplier(rougher, alpha, df) * rougher.se
        lower = np.minimum(lower, rougher.mean - margin)
        upper = np.maximum(upper, rougher.mean + margin)
    lower, upper = fit.clip_to_bounds(lower), fit.clip_to_bounds(upper)
    return pd.DataFrame({"mean": mean, "se": se, "lower": lower, "upper": upper})


def _compute_band_multiplier(estimate: PointwiseEstimate, alpha: float, df: float) -> float:
    """Return c, which is at least the pointwise critical value."""
    minimum, rng = float(compute_critical_value(alpha, df)), np.random.default_rng(0)
    if len(known := np.flatnonzero(estimate.se > 0)) < 2:
        return minimum
    indices = rng.choice(known, _MAX_POINTS, False) if len(known) > _MAX_POINTS else known
    largest = abs(estimate.draw_errors(indices, rng) / estimate.se[indices]).max(axis=1)

    def compute_excess(c: float) -> float:  # the estimated variances are distributed as χ²
        return float(special.chdtr(df, df * (largest / c) ** 2).mean() - alpha)

    if compute_excess(minimum) > 0:
        return float(optimize.brentq(compute_excess, minimum, 100 * minimum))
    return minimum


def _fit_undersmoothed(fit: FittedModel, term: str | None) -> FittedModel:
    """Lower the λ of ``term``, or of the surface, until REML rejects it. A fixed λ is kept."""
    model, selection = fit.model, fit.statistics.selection
    if term is None and not model.has_selected_lam:
        return fit

    def refit(start: PirlsState, steps: float) -> PirlsResult:
        if term is None:
            return fit_pirls(start, replace(model, lam=model.lam * np.exp(-steps)))
        terms = (t.scale_penalty(-steps) if t.name == term else t for t in model.terms)
        return fit_pirls(start, replace(model, terms=tuple(terms)))

    with fit.resume_pirls() as state:
        deviances, steps = [evaluate_reml(last := fit_pirls(state, model)).deviance], 0.0
        for steps in range(1, _MAX_ITERATIONS):
            try:
                deviances.append(evaluate_reml(last := refit(last, steps)).deviance)
            except SingularError:
                steps -= 1
                break
            *_, before, now = np.sqrt(np.subtract(deviances, min(deviances)) / _DEVIANCE_CUTOFF)
            if now > 1:  # near the minimum, the root of the deviance's increase is linear
                steps -= (now - 1) / (now - before)
                break
        return replace(fit, statistics=compute_fit_statistics(refit(last, steps), selection))


def compute_surface_band(
    fit: FittedModel, xy: Array, alpha: float, term: str | None, time: Time, simultaneous: bool
) -> pd.DataFrame:
    """See ``Results.surface_interval``. ``xy`` is in mesh coordinates."""
    if None not in (term, time):
        raise ParameterError(t"Give {Option('term')} or time, not both.", "term")
    df = fit.surface_df
    if term is None:
        data = build_reference_data(fit, xy) if time is None else build_data_at_time(fit, xy, time)
        estimate = partial(_estimate_surface, data)
        if any(each.has_uncertain_variance for each in fit.model.terms):
            dfs = compute_predictor_df(fit, data, compute_predictor_se(fit, data) ** 2)
            df = np.fmin.reduce(np.ravel(dfs), initial=df)
    else:
        estimate = partial(_estimate_coefficient, xy, term)
        term = find_coefficient(fit, term).term.name
    return _compute_band(fit, estimate, term, alpha, df, simultaneous)


def _estimate_surface(data: NewData, fit: FittedModel) -> PointwiseEstimate:
    def draw_errors(indices: Array, rng: np.random.Generator) -> Array:
        subset = build_reference_data(fit, data.xy[indices])._replace(term_inputs=data.term_inputs)
        return draw_eta_errors(fit, subset, _DRAW_COUNT, rng)

    mean = compute_linear_predictor(fit, data)
    return PointwiseEstimate(mean, compute_predictor_se(fit, data), draw_errors)


def _estimate_coefficient(xy: Array, term: str, fit: FittedModel) -> PointwiseEstimate:
    def draw_errors(indices: Array, rng: np.random.Generator) -> Array:
        return coefficient.draw(xy[indices], _DRAW_COUNT, rng) - mean[indices]

    mean, se = (coefficient := CoefficientMap(fit, term)).evaluate(xy)
    return PointwiseEstimate(mean, se, draw_errors)


def compute_curve_band(
    fit: FittedModel, name: str | None, at: Numbers | None, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    """See ``Results.curve``."""
    if fit.design is None or not (curves := fit.built_design.curves):
        raise ParameterError(
            "This fit has no curve. Add one to the formula, as in s(depth).", "term"
        )
    name = validate_choice(next(iter(curves)) if name is None else name, "term", list(curves))
    argument, basis = fit.built_design.get_curve_argument(name), curves[name].basis
    low, high = argument.min(), argument.max()
    x = np.linspace(low, high, _CURVE_POINTS) if at is None else to_float_array(at, "at").ravel()
    if basis.is_extrapolated(x).any():
        warn(f"{name} was fitted from {low:g} to {high:g}, and is linear beyond.", "extrapolation")
    estimate = partial(_estimate_curve, basis(x), name)
    table = _compute_band(fit, estimate, name, alpha, fit.t_df, simultaneous)
    return table.set_axis(pd.Index(x, name=argument.name))


def _estimate_curve(columns: Array, name: str, fit: FittedModel) -> PointwiseEstimate:
    (index,) = (term.coefficient_slice for term in fit.model.terms if term.name == name)
    root = columns @ np.linalg.cholesky(fit.statistics.bread[index, index]) * np.sqrt(fit.scale)

    def draw_errors(indices: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal((_DRAW_COUNT, root.shape[1])) @ root[indices].T

    mean = columns @ fit.statistics.params[index]
    return PointwiseEstimate(mean, np.linalg.norm(root, axis=1), draw_errors)
