"""The criteria that select λ. To add one, write a function like these and list it in ``CRITERIA``.

Under every criterion, REML selects the terms' hyperparameters and the family's parameters.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._checks import format_list
from .._checks.messages import Message, Option
from .._runtime import show_progress
from .._types import Array
from ..linalg._factor import SingularError
from ..model.model import Model, has_only_lam
from ..model.spec import Lam
from ..solver.pirls import PirlsResult, PirlsState, fit_pirls
from ..solver.scale import compute_gcv
from .block_cv import select_lam_by_block_cv
from .component_weights import find_starting_point
from .folds import create_folds
from .lattice import CriterionCurve, compute_profile
from .reml_newton import (
    SelectionResult,
    evaluate_objective,
    get_search_boundary,
    initialize_search,
    optimize_reml,
    scan_lam,
)
from .report import LambdaPath, SelectionReport
from .scalar_search import Score, classify_boundary, minimize_score

_LOG_LAM_TOLERANCE = 0.02  # in log λ
_MAX_ROUNDS = 10  # that alternate GCV for λ with REML for the rest; two are usual
_SEARCH_RADIUS = 3.0  # in log λ, of one such round


class Criterion(NamedTuple):
    """``select`` takes a PIRLS state, and a grid of λ or None."""

    label: str  # in the summary
    axis_label: str  # what its column of ``lam_path`` holds
    select: Callable[[PirlsState, Array | None], SelectionResult]


def fit_at_fixed_lambda(state: PirlsState, lam: float) -> PirlsResult:
    """Return the fit at ``lam``, with the other hyperparameters at their REML estimates."""
    fit = fit_pirls(state, lam)
    return fit if has_only_lam(fit.model) else optimize_reml(fit).fit


def _select_by_reml(state: PirlsState, grid: Array | None) -> SelectionResult:
    """Maximize the marginal likelihood, with g and β integrated out."""
    if grid is not None:
        return _search_grid(state, grid, lambda path: path.reml)
    if has_only_lam(state.model):
        return _search_lattice(state, lambda curve: curve.reml)
    if _has_free_weight_ratios(state.model):
        fit = optimize_reml(find_starting_point(state), with_lam=True).fit
        return SelectionResult(fit, SelectionReport())
    scanned = initialize_search(state)
    fit = optimize_reml(scanned.fit, with_lam=True).fit
    return SelectionResult(fit, SelectionReport(boundary=get_search_boundary(scanned, fit)))


def _has_free_weight_ratios(model: Model) -> bool:
    return model.penalty.has_independent_weights and bool(model.penalty.free_theta)


def _select_by_gcv(state: PirlsState, grid: Array | None) -> SelectionResult:
    """Section 2.4 of the paper: minimize n RSS / (n − edf)²."""
    if grid is not None:
        return _search_grid(state, grid, lambda path: path.gcv)
    if has_only_lam(state.model):
        return _search_lattice(state, lambda curve: curve.gcv)
    scanned = scan_lam(state)
    fit = optimize_reml(scanned.fit).fit
    for _ in range(_MAX_ROUNDS):
        previous, (lam, minimum) = fit, _find_local_gcv_minimum(fit)
        gain, fit = _compute_gcv_score(previous) - minimum, fit_at_fixed_lambda(previous, lam)
        converged = gain < 1e-3 or abs(np.log(lam / previous.model.lam)) < _LOG_LAM_TOLERANCE
        # Once REML reverses most of GCV's gain, the rounds only move edf between the terms.
        if converged or _compute_gcv_score(fit) - minimum > gain / 2:
            break
    return SelectionResult(fit, replace(scanned.report, boundary=get_search_boundary(scanned, fit)))


def _find_local_gcv_minimum(fit: PirlsResult) -> tuple[float, float]:
    """Return the best λ with the other hyperparameters fixed, and its score."""

    def compute_score(log_lam: float) -> float:
        try:
            return _compute_gcv_score(fit_pirls(fit, np.exp(log_lam)))
        except SingularError:
            return 1e300

    start, options = np.log(fit.model.lam), {"xatol": _LOG_LAM_TOLERANCE}
    bounds = max(start - _SEARCH_RADIUS, np.log(fit.problem.min_lam)), start + _SEARCH_RADIUS
    best = optimize.minimize_scalar(compute_score, bounds=bounds, options=options)
    return float(np.exp(best.x)), float(best.fun)


def _compute_gcv_score(fit: PirlsResult) -> float:
    """Return n log GCV or, if the scale is known, AIC."""
    n, deviance, edf = fit.data.n, fit.compute_deviance(), fit.posterior.edf
    if fit.model.family.has_known_scale:
        return deviance + 2 * edf
    return float(n * np.log(compute_gcv(n, deviance, edf) + 1e-300))


def _select_by_block_cv(state: PirlsState, grid: Array | None) -> SelectionResult:
    """Minimize the prediction error on held-out spatial blocks."""
    if not has_only_lam(state.model):
        state = optimize_reml(scan_lam(state).fit).fit
    folds = create_folds(state)
    if grid is None:
        lam, report = select_lam_by_block_cv(folds)
    else:
        errors = folds.compute_errors(list(grid))
        lam, report = _select_from_grid(LambdaPath.from_lam(grid, held_out=errors), errors)
    return SelectionResult(fit_at_fixed_lambda(state, lam), report)


def _search_lattice(state: PirlsState, score: Score) -> SelectionResult:
    """Search a model whose only hyperparameter is λ, from a few factorizations."""
    lam, report = minimize_score(score, state.problem)
    return SelectionResult(fit_pirls(state, lam), report)


def _search_grid(
    state: PirlsState, grid: Array, score: Callable[[LambdaPath], Array]
) -> SelectionResult:
    """Fit at each λ, with its exact trace."""
    rows = []
    for lam in show_progress(grid[::-1], "Choosing λ"):  # warm starts from smoother fits
        with suppress(SingularError):
            state = fit_at_fixed_lambda(state, lam)
            rows.append(evaluate_criteria(state))
    if not rows:
        raise SingularError
    path = LambdaPath(*map(np.concatenate, zip(*reversed(rows), strict=True)))
    # Near interpolation, GCV is a ratio of two rounding errors.
    scores = np.where(state.data.n - path.edf > 1e-3, score(path), 1e300)
    lam, report = _select_from_grid(path, scores)
    failed = [f"{value:.3g}" for value in np.setdiff1d(grid, path.lam)]
    skipped = f"Skipped λ = {format_list(failed)}, where the system is singular in floating point."
    warnings = (Message(skipped, "singular_lambda"),) * bool(failed) + report.warnings
    return SelectionResult(fit_at_fixed_lambda(state, lam), replace(report, warnings=warnings))


def evaluate_criteria(fit: PirlsResult) -> LambdaPath:
    """Return the criteria at one fit, as a path of one λ."""
    lam, edf = np.array([fit.model.lam]), np.array([fit.posterior.edf])
    if has_only_lam(fit.model):
        return CriterionCurve(fit.problem, lam, edf, compute_profile(fit.posterior)).to_path()
    gcv, reml = np.array([[_compute_gcv_score(fit)], [evaluate_objective(fit).deviance]])
    return LambdaPath.from_lam(lam, edf=edf, gcv=gcv, reml=reml)


def _select_from_grid(path: LambdaPath, scores: Array) -> tuple[float, SelectionReport]:
    """Return the best λ of a user's grid, with a warning if it is an endpoint."""
    if not np.isfinite(scores).any():
        raise SingularError
    best = int(scores.argmin())
    lam = float(path.lam[best])
    boundary = classify_boundary(best, len(scores)) if len(scores) > 1 else ""
    text = (
        t"The chosen λ = {lam:.3g} is at the end of the grid. Extend it, or omit {Option('lam')}."
    )
    warning = Message(text, "lambda_at_grid_end")
    return lam, SelectionReport(None, path, boundary, (warning,) * bool(boundary))


CRITERIA = {
    "gcv": Criterion("GCV", "GCV", _select_by_gcv),
    "reml": Criterion("REML", "REML deviance", _select_by_reml),
    "blocks": Criterion("blocks", "held-out error", _select_by_block_cv),
}


def select_smoothing_parameters(
    state: PirlsState, criterion: str, lam: Lam = None
) -> SelectionResult:
    """Select the hyperparameters of the state's model, and leave its structure unchanged.

    ``lam`` is a fixed λ, a grid from which ``criterion`` selects, or None.
    """
    if isinstance(lam, float):
        return SelectionResult(fit_at_fixed_lambda(state, lam), SelectionReport())
    if _has_free_weight_ratios(state.model) and (criterion != "reml" or lam):
        # REML selects the ratios of the components' weights. The criterion then scales their sum.
        fit = _select_by_reml(state, None).fit
        state = fit.replace_model(replace(fit.model, penalty=replace(fit.model.penalty, held=True)))
    fit, report = CRITERIA[criterion].select(state, np.unique(lam) if lam else None)
    return SelectionResult(fit, replace(report, criterion=criterion))
