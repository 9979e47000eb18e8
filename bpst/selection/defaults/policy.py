"""The default model: every structural choice that the specification leaves open."""

from functools import partial

import numpy as np

from ...model.model import has_only_lam
from ...model.penalties import DEFAULT
from ...model.spec import ModelSpec
from ...solver.pirls import PirlsResult, PirlsState, fit_pirls
from ..component_weights import find_starting_point, keep_first_component
from ..criteria import select_smoothing_parameters
from ..local_fields import FieldPrior
from ..mesh_refinement import MeshRefiner
from ..mesh_resolution import check_mesh_resolution
from ..noise_variance import update_noise_variance
from ..reml_newton import SelectionResult, evaluate_objective, optimize_reml
from ..report import SelectionReport
from . import decisions
from .contour_data import fit_contours, is_contour_data
from .error_structure import (
    add_error_term,
    compute_error_term_gain,
    remove_error_term,
    select_error_structure,
)
from .outlier_clusters import fit_outlier_clusters

_AIC_PENALTY = 2.0  # in −2 log likelihood, for each further parameter
_DECISIVE_GAIN = 500.0  # which skips the second search
_MAX_NOISE_UPDATES = 3  # on one mesh


def select_default_model(
    state: PirlsState, spec: ModelSpec, refiner: MeshRefiner | None = None
) -> SelectionResult:
    """Return the selected fit and its decisions. ``state`` has independent errors and a stationary
    penalty. Without a ``refiner``, its mesh is final."""
    if spec.is_criterion_unspecified and is_contour_data(state):
        if refiner:
            model = keep_first_component(state.model) if spec.penalty == DEFAULT else state.model
            state = fit_and_refine(state.replace_model(model), refiner)
        return decisions.record_inference_decisions(fit_contours(state, spec), spec)

    # The sampling design determines the error structure. The likelihood alone cannot distinguish
    # correlated errors from fine detail.
    errors = select_error_structure(state, spec.correlated_errors, spec.survey_layout)
    # Local weights would be estimated along each track, and would not hold between tracks.
    adaptive = spec.is_adaptive and bool(spec.adaptive or errors.layout != "lines")
    select = partial(_select_hyperparameters, spec=spec, refiner=refiner, adaptive=adaptive)
    selection, gain = select(add_error_term(state, errors.term)), np.nan
    if required := errors.require_deferred_term(selection.fit):
        errors, selection = required, select(add_error_term(selection.fit, required.term))

    # Revisited sites keep their random effect even if it is small, since a pretest loses coverage.
    # Track errors need only be detectable, since a rough surface can mimic them. An effect for each
    # observation must improve on the best model without it.
    if errors.term is not None and spec.correlated_errors is None:
        gain = compute_error_term_gain(fit := selection.fit)
        threshold = _AIC_PENALTY * len(fit.model.terms[-1].theta)
        if gain < {"area": _DECISIVE_GAIN, "lines": threshold}.get(errors.layout, -np.inf):
            start = remove_error_term(fit)
            if isinstance(spec.lam, float):
                start = fit_pirls(start, spec.lam)
            independent, _, deviance = optimize_reml(start, not isinstance(spec.lam, float))
            difference = deviance - evaluate_objective(fit).deviance
            if (gain := min(gain, difference)) <= threshold:
                selection = select(independent)

    if state.model.family.is_heavy_tailed:
        can_adapt = spec.is_criterion_unspecified and spec.adaptive is not False
        search = partial(fit_and_refine, refiner=refiner, adaptive=True)
        selection = fit_outlier_clusters(selection, search if can_adapt else None)
    if spec.correlated_errors is None:
        selection = decisions.record_error_decision(selection, errors, gain)
    is_mesh_final = refiner is None or refiner.reached_limit
    if is_mesh_final and selection.report.criterion and not isinstance(spec.lam, tuple):
        selection = selection.add_notes(warnings=check_mesh_resolution(selection.fit))
    return decisions.record_inference_decisions(selection, spec)


def fit_and_refine(
    state: PirlsState, refiner: MeshRefiner | None, adaptive: bool = False
) -> PirlsResult:
    """Select the hyperparameters by REML, and refine the mesh, until neither changes.

    If ``adaptive``, the hyperparameters include a local weight of the penalty and a local variance
    of the noise. The noise comes first, or the local weights would let the surface follow it.
    """
    fit = state if isinstance(state, PirlsResult) else find_starting_point(state, not refiner)
    prior, updates = FieldPrior(fit.model.space.split) if adaptive else None, 0
    fit = (prior and update_noise_variance(fit, prior)) or fit
    while True:
        fit = optimize_reml(fit, True, prior, refiner.will_refine if refiner else None).fit
        is_unconverged = refiner and refiner.will_refine(fit)
        if finer := refiner and refiner.refine(fit):
            fit, prior, updates = finer, prior and FieldPrior(finer.model.space.split), 0
        reweighted = prior and updates < _MAX_NOISE_UPDATES and update_noise_variance(fit, prior)
        if not (finer or reweighted or is_unconverged):
            return fit
        fit, updates = reweighted or fit, updates + 1


def _select_hyperparameters(
    state: PirlsState, spec: ModelSpec, refiner: MeshRefiner | None, adaptive: bool
) -> SelectionResult:
    """REML selects the mesh and any local weights. Another criterion then selects λ. The default is
    GCV, as in the paper, unless λ must be selected jointly with other hyperparameters."""
    criterion = spec.criterion or ("gcv" if has_only_lam(state.model) else "reml")
    if adaptive or (refiner and refiner.uses_edf):
        state = fit_and_refine(state, refiner, adaptive)
        if criterion == "reml":
            return SelectionResult(state, SelectionReport(criterion))
    selection = select_smoothing_parameters(state, criterion, spec.lam)
    while refiner and not refiner.uses_edf and (finer := refiner.refine(selection.fit)):
        selection = select_smoothing_parameters(finer, criterion)
    return selection
