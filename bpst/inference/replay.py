"""Fits with ``model=``, which fixes the structure and the smoothing and nothing else."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._types import Array
from ..linalg._factor import SingularError
from ..model.model import Model
from ..selection.reml_newton import evaluate_objective
from ..solver.pirls import STRICT_TOLERANCE, PirlsResult, PirlsState, fit_pirls
from ..solver.working_data import compute_response_spread
from .fit_statistics import compute_fit_statistics
from .fitted_model import FittedModel

_DEVIANCE_TOLERANCE = 1e-6  # relative; equal deviances identify the original observations
_SEARCH_OPTIONS = {"eps": 1e-3, "ftol": 1e-6, "maxiter": 50}


def compute_mean_weight(weights: Array) -> float:
    """Return the mean of the positive ``weights``, which defines their unit."""
    return float(weights.sum() / np.maximum((weights > 0).sum(), 1))


def convert_weight_unit(model: Model, mean_weight: float) -> Model:
    """Return the model with the same smoothing for weights of this mean.

    If the family's scale is known, weights are absolute numbers of trials or replicates.
    """
    ratio, family = mean_weight / model.mean_weight, model.family
    if family.has_known_scale or not ratio > 0:
        return model
    if "sigma" in model.estimated_shapes:
        family = family.replace_parameter("sigma", np.log(family.eta_scale * ratio**0.5))
    return replace(
        model,
        lam=model.lam * ratio,
        family=family,
        terms=tuple(term.scale_penalty(np.log(ratio)) for term in model.terms),
        mean_weight=mean_weight,
        reference_deviance=model.reference_deviance * ratio,
    )


def estimate_family_parameters(fit: FittedModel) -> FittedModel:
    """Estimate σ, θ, the power or the degrees of freedom again by REML, at fixed smoothing.

    The original observations keep the original values, so that they give the original results.
    """
    names, deviance = fit.model.estimated_shapes, fit.statistics.deviance
    if not names or np.isclose(deviance, fit.model.reference_deviance, _DEVIANCE_TOLERANCE, 0):
        return fit
    with fit.resume_pirls() as state:
        family = state.model.family
        ranges = family.get_search_ranges(compute_response_spread(state.data.table, family))
        ranges = {name: ranges[name] for name in names}
        start: PirlsState = replace(state, data=replace(state.data, family_ranges=ranges))

        def fit_at(values: Array) -> PirlsResult:
            trial = family
            for name, value in zip(names, values, strict=True):
                trial = trial.replace_parameter(name, value)
            return fit_pirls(start, replace(start.model, family=trial), STRICT_TOLERANCE)

        def compute_deviance(values: Array) -> float:
            nonlocal start
            try:
                start = result = fit_at(values)
            except SingularError:
                return np.inf
            return evaluate_objective(result).deviance

        initial = [family.get_parameter(name) for name in names]
        bounds = [(span.low, span.high) for span in ranges.values()]
        best = optimize.minimize(compute_deviance, initial, bounds=bounds, options=_SEARCH_OPTIONS)
        statistics = compute_fit_statistics(fit_at(best.x), fit.statistics.selection)
    model = replace(fit.spec.model or fit.model, family=statistics.family)
    spec = replace(fit.spec, family=model.family, model=model)
    return replace(fit, statistics=statistics, spec=spec)


def record_reference_values(fit: FittedModel, mean_weight: float) -> FittedModel:
    """Store in the model what a later fit with ``model=`` needs to know of these observations."""
    model = replace(fit.model, mean_weight=mean_weight, reference_deviance=fit.statistics.deviance)
    if fit.spec.model is None:
        criterion = fit.statistics.selection.criterion
        # The default selects block cross-validation only for contour lines.
        is_contours = criterion == "blocks" and fit.spec.criterion is None
        model = replace(model, has_selected_lam=bool(criterion), has_error_model=not is_contours)
    return replace(fit, statistics=replace(fit.statistics, model=model))
