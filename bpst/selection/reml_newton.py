"""Joint REML estimation of all smoothing parameters and the family's parameters.

The likelihood can have two optima, one with a flat surface and a large scale. So the criterion of
the working problem, which is cheap, is first scanned over λ, and Newton's method starts at its
minimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._runtime import show_progress
from .._types import Array
from ..linalg._factor import SingularError
from ..model.model import has_correlated_errors
from ..model.observations import Observations
from ..solver.pirls import DEFAULT_TOLERANCE, LOOSE_TOLERANCE, PirlsResult, PirlsState, fit_pirls
from ..solver.working_data import LinearizationPoint
from .adaptive import GAIN_TOLERANCE, LocalWeightSearch, LocalWeightStep
from .hyperparameters import Hyperparameters
from .hyperpriors import evaluate_hyperprior
from .lattice import CriterionCurve, estimate_typical_lam
from .local_fields import FieldPrior
from .newton_step import (
    MAX_STEP_LENGTH,
    NewtonStep,
    apply_bfgs_update,
    compute_log_step,
    compute_share_step,
)
from .reml import (
    RemlDerivatives,
    RemlEvaluation,
    differentiate_reml,
    evaluate_reml,
    get_surface_sensitivity,
)
from .report import Decision, SelectionReport
from .scalar_search import minimize_score

# Convergence tolerances, in −2 log likelihood: in general; along a ridge; and for eleven
# independent weights, which have more ridges and are not interpreted singly.
_GAIN_TOLERANCE, _RIDGE_GAIN_TOLERANCE, _COMPONENT_GAIN_TOLERANCE = 0.003, 0.05, 0.5
_ROUGH_GAIN = 0.1  # for each degree of freedom; λ is then within a factor of about two
_MIN_LOCAL_FRACTION = 0.1  # of a step in the local weights
_MAX_ITERATIONS = 60  # five to ten are usual
_MAX_STALLED_ITERATIONS = 3  # without a gain, which indicates a plateau
_MAX_LAM_RATIO = 100  # a working problem approximates the fit only within this factor of its λ
_LOG_THETA_GRID = np.arange(-4.0, 8)  # starting values for log θ of a negative binomial


class SelectionResult(NamedTuple):
    """A fit, and the report of its search."""

    fit: PirlsResult
    report: SelectionReport

    def add_notes(
        self, decisions: Sequence[Decision] = (), warnings: Sequence[str] = ()
    ) -> SelectionResult:
        return SelectionResult(self.fit, self.report.add_notes(decisions, warnings))


def scan_lam(state: PirlsState) -> SelectionResult:
    """Fit at the λ that is best for the working problem, with the other hyperparameters fixed."""
    family, ranges = state.model.family, state.data.family_ranges
    is_scale_known = family.has_known_scale and not ranges

    def get_score(curve: CriterionCurve) -> Array:
        return curve.reml_at_unit_scale if is_scale_known else curve.reml

    if not family.is_quadratic:
        tolerance = LOOSE_TOLERANCE * state.data.n / 100
        state = fit_pirls(state, estimate_typical_lam(state.problem), tolerance)
    # Outliers are defined relative to σ, so σ is estimated before the scan.
    if family.intrinsic_scale and ranges:
        penalty = state.model.penalty
        held = replace(state.model, penalty=replace(penalty, held=True))
        fit = optimize_reml(fit_pirls(state, held)).fit
        state = fit.replace_model(replace(fit.model, penalty=penalty))
    lam, report = minimize_score(get_score, state.problem, not is_scale_known, refine=False)
    while not family.is_quadratic and lam < state.model.lam / _MAX_LAM_RATIO:
        state = fit_pirls(state, state.model.lam / _MAX_LAM_RATIO, LOOSE_TOLERANCE)
        lam, report = minimize_score(get_score, state.problem, refine=False)
    if ranges and family.has_known_scale:
        state = _scan_family_parameter(fit_pirls(state, lam, LOOSE_TOLERANCE))
        lam = state.model.lam
    return SelectionResult(fit_pirls(state, lam), report)


def initialize_search(state: PirlsState, scans_lam: bool = True) -> SelectionResult:
    """Return the fit from which Newton's method starts: at a typical λ, unless it ``scans_lam``.

    With correlated errors the surface always starts smooth. A scan would attribute those errors to
    the surface, since they are not yet estimated, and could end at a local optimum.
    """
    family, has_errors = state.model.family, has_correlated_errors(state.model)
    if (scans_lam or family.intrinsic_scale) and not has_errors:
        return scan_lam(state)
    fit = fit_pirls(state, estimate_typical_lam(state.problem), LOOSE_TOLERANCE)
    if state.data.family_ranges and family.has_known_scale and not has_errors:
        fit = fit_pirls(state := _scan_family_parameter(fit), state.model, LOOSE_TOLERANCE)
    return SelectionResult(fit, SelectionReport())


def _scan_family_parameter(fit: PirlsResult) -> PirlsState:
    """Select the family's parameter on a grid, with η fixed and λ proportional to the weights."""
    name, *_ = fit.data.family_ranges
    deviances, weights = fit.data.table.sum_chunks(
        _sum_over_theta_grid, fit.get_linearization(), fit.data.active, name
    )
    best = deviances.argmin()
    model = replace(
        fit.model,
        lam=fit.model.lam * weights[best] / fit.problem.weight,
        family=fit.model.family.replace_parameter(name, _LOG_THETA_GRID[best]),
    )
    state, _ = fit.replace_model(model).linearize()
    return state


def _sum_over_theta_grid(
    observations: Observations, point: LinearizationPoint, active: Array, name: str
) -> tuple[Array, Array]:
    """Return −2 log likelihood and the sum of the working weights at each ``_LOG_THETA_GRID``."""
    weights = observations.get_active_weights(active)
    eta = point.compute_eta(observations)
    response = observations.response
    families = [point.family.replace_parameter(name, shape) for shape in _LOG_THETA_GRID]
    deviances = [
        weights @ f.compute_loss(response, eta)
        - 2 * f.sum_saturated_logpdf(observations.y, weights, 1)
        for f in families
    ]
    totals = [weights @ f.compute_derivatives(response, eta).curvature for f in families]
    return np.array(deviances), np.array(totals)


def get_search_boundary(scanned: SelectionResult, fit: PirlsResult) -> str:
    """Return the end of its range at which a scan found λ, unless the final fit has left it."""
    change = np.log(fit.model.lam / scanned.fit.model.lam)
    remains = abs(change) < 1 or (change > 0 and scanned.report.boundary == "smooth")
    return scanned.report.boundary if remains else ""


def evaluate_objective(fit: PirlsResult) -> RemlEvaluation:
    """Return the REML deviance, plus that of any hyperprior."""
    likelihood = evaluate_reml(fit)
    prior = evaluate_hyperprior(fit).value if fit.model.penalty.has_nugget_prior else 0
    return likelihood._replace(deviance=likelihood.deviance + prior)


def optimize_reml(
    fit: PirlsResult,
    with_lam: bool = False,
    field_prior: FieldPrior | None = None,
    is_sufficient: Callable[[PirlsResult], bool] | None = None,
) -> RemlEvaluation:
    """Minimize the REML deviance by Newton's method, with λ fixed unless ``with_lam``.

    Given a ``field_prior``, the local weights of the penalty move in the same steps. The search
    also ends when the level of λ is about right and the fit ``is_sufficient``.
    """
    parameters, penalty = Hyperparameters.from_fit(fit, with_lam), fit.model.penalty
    current, previous, stalled = evaluate_objective(fit), None, 0
    radius = MAX_STEP_LENGTH
    local_search = LocalWeightSearch(field_prior) if field_prior else None
    has_shares = with_lam and penalty.has_independent_weights and bool(penalty.free_theta)
    for _ in show_progress(range(_MAX_ITERATIONS if parameters.free.any() else 0), "Tuning"):
        x = parameters.to_vector(current.fit.model)
        derivatives = differentiate_reml(current).reparameterize(parameters.compute_jacobian())
        derivatives = _add_prior_derivatives(derivatives, current.fit, parameters)
        if previous is not None:
            changes = np.subtract((x, derivatives.gradient), previous)
            derivatives = derivatives._replace(
                hessian=apply_bfgs_update(derivatives.hessian, *changes)
            )
        local = local_search.propose_step(current) if local_search else None
        previous = None if local else (x, derivatives.gradient)
        step, tolerance = _compute_step(current.fit, parameters, derivatives, has_shares and radius)
        if local:
            step, tolerance = (
                step._replace(gain=step.gain + local.gain),
                tolerance + GAIN_TOLERANCE * local.edf,
            )
        if has_shares and step.gain < tolerance:
            break
        is_near = is_sufficient and step.gain < _ROUGH_GAIN * current.fit.posterior.edf
        if is_sufficient and is_near and is_sufficient(current.fit):
            break
        new, gain, is_short = _search_line(current, parameters, step, local)
        ratio = gain / step.gain if 0 < step.gain < np.inf else 1
        radius = min(radius * (1 / 3 if ratio < 0.4 else 2 if ratio > 0.8 else 1), MAX_STEP_LENGTH)
        current, stalled = new, stalled + (gain <= tolerance * has_shares)
        if is_short or max(gain, step.gain) < tolerance or stalled == _MAX_STALLED_ITERATIONS:
            break
    return current


def _compute_step(
    fit: PirlsResult, parameters: Hyperparameters, derivatives: RemlDerivatives, radius: float
) -> tuple[NewtonStep, float]:
    """Return the step, and the gain below which the search has converged."""
    x, gradient = parameters.to_vector(fit.model), derivatives.gradient
    low, high = np.minimum(parameters.low - x, 0), np.maximum(parameters.high - x, 0)
    # A parameter is frozen on a plateau that leads away from its typical value.
    offset = x - parameters.typical
    is_flat = (abs(gradient) < _GAIN_TOLERANCE) & (abs(offset) > MAX_STEP_LENGTH)
    moving = parameters.free & ~(is_flat & (offset * gradient < 0))
    if radius:
        edf = np.maximum(get_surface_sensitivity(fit.posterior).edf.sum(axis=0), 1e-300)
        moving[: len(edf)] = True
        step = compute_share_step(derivatives, low * moving, high * moving, edf, radius)
        tolerance = _COMPONENT_GAIN_TOLERANCE * min((len(edf) - 1) / 10, 1) ** 2
        return step, float(np.clip(edf.sum() / 1000, 1, 6) * tolerance)
    if len(fit.model.penalty.free_theta) > 1:  # on a ridge, the step needs the untransformed slopes
        derivatives = derivatives._replace(penalties=0 * gradient)
        return compute_log_step(derivatives, low * moving, high * moving), _RIDGE_GAIN_TOLERANCE
    is_outward = (offset * gradient < 0)[moving].all()
    tolerance = is_outward * _GAIN_TOLERANCE / 30
    return compute_log_step(derivatives, low * moving, high * moving), tolerance


def _search_line(
    current: RemlEvaluation,
    parameters: Hyperparameters,
    step: NewtonStep,
    local: LocalWeightStep | None,
) -> tuple[RemlEvaluation, float, bool]:
    """Shorten ``step`` until the objective does not rise. Return the new point, its gain, and
    whether the step was within the tolerances."""
    x, fraction = parameters.to_vector(current.fit.model), 1.0
    while True:
        change = step.move(fraction)
        is_short = bool((abs(change) < parameters.step_tolerances).all())
        is_short &= local is None or fraction < _MIN_LOCAL_FRACTION
        # Far from the optimum one PIRLS iteration suffices, so that those alternate with the steps
        # in the hyperparameters (Wood, Li, Shaddick and Augustin, 2017).
        predicted_gain = 0 if is_short else fraction * step.gain
        tolerance = float(np.clip(predicted_gain / 5, DEFAULT_TOLERANCE, LOOSE_TOLERANCE))
        model, prior_gain = parameters.to_model(x + change, current.fit.model), 0.0
        if local:
            model, prior_gain = local.apply(model, fraction)
        try:
            new = evaluate_objective(fit_pirls(current.fit, model, tolerance))
            gain = current.deviance - new.deviance + prior_gain
            if is_short or gain > -_GAIN_TOLERANCE:
                return new, gain, is_short
        except SingularError:
            if is_short:
                return current, 0.0, True
        fraction /= 2 if step.gain < _COMPONENT_GAIN_TOLERANCE else 3


def _add_prior_derivatives(
    derivatives: RemlDerivatives, fit: PirlsResult, parameters: Hyperparameters
) -> RemlDerivatives:
    """Add the gradient of any hyperprior, and the positive part of its Hessian."""
    if not fit.model.penalty.has_nugget_prior:
        return derivatives
    _, gradient, hessian = evaluate_hyperprior(fit)
    jacobian = parameters.compute_jacobian()[: len(gradient)]
    return derivatives._replace(
        gradient=derivatives.gradient + gradient @ jacobian,
        hessian=derivatives.hessian + jacobian.T @ hessian @ jacobian,
    )
