"""Selection of λ by spatial block cross-validation, at the distances at which the fit must predict.

The error is evaluated on a geometric grid of λ, which is extended until it contains the minimum.
Each step changes the edf about threefold, for a penalty of any order.
"""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from .._types import Array
from ..linalg._factor import SingularError
from ..solver.pirls import LOOSE_TOLERANCE, PirlsState, fit_pirls
from .folds import Folds
from .report import Decision, LambdaPath, SelectionReport
from .response_range import OVERSHOOT_THRESHOLD, compute_fit_overshoot
from .scalar_search import classify_boundary

_INITIAL_GRID = np.arange(-2, 2)  # the minimum is usually below index zero
_GAIN_TOLERANCE = 1e-3  # the relative decrease in the error per step at which the search stops
_MAX_GRID_STEPS = 12  # from index zero
_INTERPOLATION_POINTS = 20  # per step
_MAX_OVERSHOOT = 0.75 * OVERSHOOT_THRESHOLD  # with a margin, since it is measured at sample points
_NEGLIGIBLE_OVERSHOOT = 0.01  # invisible in a plot
_MAX_ERROR_RATIO = 1.5  # the increase in mean squared error that is accepted to avoid overshoot


def select_lam_by_block_cv(folds: Folds) -> tuple[float, SelectionReport]:
    """Return the λ that minimizes the interpolated error or, if that surface overshoots the data, a
    larger λ whose error is nearly as small."""
    state = folds.state
    errors = {k: error for k, error in sorted(_evaluate_grid(folds).items()) if np.isfinite(error)}
    if len(errors) < 3:
        raise SingularError
    indices, values = np.array(list(errors)), np.array(list(errors.values()))
    at = np.linspace(indices.min(), indices.max(), _INTERPOLATION_POINTS * (len(indices) - 1) + 1)
    curve = np.exp(Akima1DInterpolator(indices, np.log(values), method="makima")(at))
    # Of errors that are equal but for round-off, as for a plane, take the smoothest.
    best = int(np.flatnonzero(curve <= curve.min() * (1 + 1e-9)).max())

    # The held-out error does not reflect extrapolation into regions without observations.
    smoother = np.arange(best, len(at), _INTERPOLATION_POINTS // 2)
    lams = _compute_grid_lam(state, at[smoother[curve[smoother] <= _MAX_ERROR_RATIO * curve[best]]])
    bound, fallback = _MAX_OVERSHOOT, lams.min()  # the surface may really go that far
    if state.model.penalty.order == 1:
        # A membrane has no extrema away from the data, so any overshoot is ringing.
        bound, fallback = _NEGLIGIBLE_OVERSHOOT, lams.max()
    fits = (fit_pirls(state, lam, LOOSE_TOLERANCE) for lam in lams)
    lam = next((fit.model.lam for fit in fits if compute_fit_overshoot(fit) <= bound), fallback)
    boundary = classify_boundary(best, len(at)) if lam == lams.min() else ""
    path = LambdaPath.from_lam(_compute_grid_lam(state, indices), held_out=values)
    report = SelectionReport("blocks", path, boundary)
    if lam > lams.min():
        evidence = f"At λ = {lams.min():.3g} the held-out error is less, but the map overshoots."
        decision = Decision("overshoot", "smoother map", np.nan, evidence, "lam=res.lam")
        report = report.add_notes([decision])
    return float(lam), report


def _compute_grid_lam(state: PirlsState, grid_index: Array | list[int] | int) -> Array:
    """Index zero smooths over the fill distance, or over one triangle if that is larger."""
    problem, order = state.problem, state.model.penalty.order
    distance = state.data.sampling_design.rms_fill_distance
    origin = problem.weight / problem.area * distance ** (2 * order)
    # At mesh_lam itself, even the finest modes of a triangle are unsmoothed.
    return max(origin, 100 * problem.mesh_lam) * 10.0 ** (np.asarray(grid_index) * order / 2)


def _evaluate_grid(folds: Folds) -> dict[int, float]:
    """Return the held-out error at each index of the grid that the search needs."""
    state, first = folds.state, _INITIAL_GRID
    while _compute_grid_lam(state, int(first.min()) + 1) < state.problem.min_lam:
        first = first + 1
    errors: dict[int, float] = {}
    indices = first.tolist()
    while indices:
        lams = list(_compute_grid_lam(state, indices))
        errors.update(zip(indices, folds.compute_errors(lams), strict=True))
        indices = _extend_grid(state, errors)
    return errors


def _extend_grid(state: PirlsState, errors: dict[int, float]) -> list[int]:
    """Return two more indices beyond an end at which the error is lowest and still decreasing."""
    minimum = min(errors.values())
    for end, outward in ((max(errors), 1), (min(errors), -1)):
        is_decreasing = (
            np.isinf(minimum) or errors[end] < (1 - _GAIN_TOLERANCE) * errors[end - outward]
        )
        indices = [end + outward, end + 2 * outward]
        if outward < 0:
            indices = [k for k in indices if _compute_grid_lam(state, k) > state.problem.min_lam]
        if errors[end] == minimum and is_decreasing and indices and abs(end) < _MAX_GRID_STEPS:
            return indices
    return []
