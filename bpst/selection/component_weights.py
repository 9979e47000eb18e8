"""The search for the independent weights of a penalty's components."""

from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..linalg._factor import SingularError
from ..model.model import Model
from ..model.penalties import Penalty
from ..model.penalties.components import PenaltyComponent
from ..model.sampling_design import SamplingDesign
from ..solver.pirls import LOOSE_TOLERANCE, PirlsResult, PirlsState, fit_pirls
from ..spline._channel import is_channel
from .lattice import estimate_typical_wave_number
from .mesh_resolution import MeshResolution
from .reml_newton import evaluate_objective, initialize_search, optimize_reml, scan_lam

_WAVE_NUMBER_RATIO = 2.0  # that at which a rough start is balanced, over the typical one


def keep_first_component(model: Model) -> Model:
    """Return the model with only the first of its independently weighted components, if it has
    any."""
    if not (penalty := model.penalty).has_independent_weights:
        return model
    return replace(model, penalty=replace(penalty, forms=penalty.forms[:1], theta=(), held=False))


def find_starting_point(state: PirlsState, scans_lam: bool = True) -> PirlsResult:
    """Return the fit from which the search for all hyperparameters starts."""
    penalty = state.model.penalty
    if not (penalty.has_independent_weights and penalty.free_theta):
        return initialize_search(state, scans_lam).fit
    wave_number = estimate_typical_wave_number(state.problem)
    # The likelihood can have a second optimum, in which a rough surface takes the place of noise or
    # of correlated errors. So the components of lower order are added last, at small weights.
    # With a source, a flat first stage is the equation's solution, which they would then distort.
    smoothest = tuple(f for f in penalty.forms if f.order == penalty.order or penalty.has_source)
    initial = replace(penalty, forms=smoothest).balance_weights(wave_number)
    start = state.replace_model(replace(state.model, penalty=initial))
    fit = optimize_reml(initialize_search(start, scans_lam).fit, True, None, lambda _: True).fit
    if fit.is_noise_free:
        # An objective at round-off cannot compare the components, so the search restarts.
        fit = initialize_search(state.replace_model(keep_first_component(state.model)), False).fit
    fit = _add_components(fit, penalty)
    if scans_lam and MeshResolution(fit).has_widespread_detail():
        # A smooth prior underfits a surface that has only high-frequency variation.
        rough = replace(
            state.model, penalty=penalty.balance_weights(_WAVE_NUMBER_RATIO * wave_number)
        )
        candidates = fit, scan_lam(state.replace_model(rough)).fit
        fit = min(candidates, key=lambda candidate: evaluate_objective(candidate).deviance)
    is_isotropic = all(component.is_isotropic for component in penalty.forms)
    if is_isotropic or not has_channel_transects(state.data.sampling_design):
        return fit
    optima = [optimize_reml(fit, with_lam=True)]
    with suppress(SingularError):
        along = _add_components(
            scan_lam(start).fit, penalty, 3 * state.data.sampling_design.rms_fill_distance
        )
        optima.append(optimize_reml(along, with_lam=True))
    return min(optima, key=attrgetter("deviance")).fit


def _add_components(fit: PirlsResult, penalty: Penalty, channel_length: float = 0.0) -> PirlsResult:
    """Return the fit under ``penalty``, whose further components start negligible.

    Once a surface reverts to its mean between transects, the likelihood is flat in the
    along-channel weight. So with a ``channel_length``, the components that follow a direction field
    start large enough to span it.
    """
    model, problem = fit.model, fit.problem
    fitted = dict(
        zip(model.penalty.forms, model.lam * model.penalty.compute_weights(), strict=True)
    )
    density, broadest = problem.weight / problem.area, 1 / problem.area**0.5
    level = min(model.lam * model.penalty.evaluate_spectral_penalty(broadest), density)

    def get_weight(component: PenaltyComponent) -> float:
        if channel_length and not component.evaluate_directional_penalty(1, np.arange(2)).any():
            return density / component.evaluate_spectral_penalty(1 / channel_length)
        return fitted.get(component) or level / component.evaluate_spectral_penalty(broadest)

    lam, *others = map(get_weight, penalty.forms)
    model = replace(model, lam=lam, penalty=penalty.replace_theta(np.log(np.divide(others, lam))))
    return fit_pirls(fit, model, LOOSE_TOLERANCE)


def has_channel_transects(sampling_design: SamplingDesign) -> bool:
    """Return whether the observations lie on lines in a channel, as river cross-sections do."""
    return sampling_design.has_transects and is_channel(sampling_design.mesh)
