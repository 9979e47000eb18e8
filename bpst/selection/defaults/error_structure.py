"""Selection of a correlated-error term from the sampling design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...model.model import Model
from ...model.observations import Observations
from ...model.sampling_design import Layout, SquareGrid, sum_by_key
from ...model.terms import Term, build_site_errors, build_track_errors, filter_fields
from ...model.terms.term import compute_error_variance
from ...solver.design import DesignStructure
from ...solver.pirls import LOOSE_TOLERANCE, PirlsResult, PirlsState, fit_pirls, restart_pirls
from ...solver.scale import estimate_scale
from ...solver.working_data import LinearizationPoint
from ..component_weights import keep_first_component
from ..lattice import estimate_typical_edf, estimate_typical_lam
from ..reml import evaluate_reml

# Operations of a factorization: relative to the model without the term, and in absolute terms.
_MAX_WORK_RATIO, _NEGLIGIBLE_WORK = 3.0, 5e9
_Z_THRESHOLD = 2.0  # standard errors
_MAX_CELLS = 1_000_000  # for the score test, which bounds its memory
# In fill distances. With a flexible penalty, errors of a longer range would absorb the differences
# between tracks.
_MAX_RANGE_WITH_COMPONENTS = 2.0
_DISABLING_LOG_PRECISION = 30.0  # added to a log precision, it leaves a term 1e-13 of its variance


class ErrorStructure(NamedTuple):
    """The sampling layout, and the error term that it implies."""

    layout: str  # that of the sampling design, or "given" if the user chose
    term: Term | None = None
    #: Whether the term awaits :meth:`require_deferred_term`, because it would be far slower than
    #: the rest of the fit. A revisited site couples the coefficients of all its times and levels.
    is_deferred: bool = False

    def require_deferred_term(self, fit: PirlsResult) -> ErrorStructure | None:
        """Return the structure with its term, if the residuals of ``fit`` call for that."""
        if not (self.is_deferred and _has_correlated_residuals(fit)):
            return None
        return ErrorStructure(self.layout, _build_error_term(fit, self.layout == "lines"))


def select_error_structure(
    state: PirlsState, requested: bool | None, layout: Layout | None = None
) -> ErrorStructure:
    """Return a random effect per site for revisited sites, autocorrelated errors for tracks, and no
    term for areal coverage, unless overdispersion calls for an effect per observation.
    ``requested`` is the user's ``shared_errors``. ``layout`` is that of the whole survey, if the
    observations are a subset of it."""
    if requested is not None:
        return ErrorStructure("given", _build_error_term(state, True) if requested else None)
    data, layout = state.data, layout or state.data.sampling_design.layout
    if layout == "area" and not _is_overdispersed(state):
        return ErrorStructure(layout)
    term = _build_error_term(state, along_lines=layout == "lines")
    if data.design.size:
        design = DesignStructure(data.space, (*state.model.terms, term), data.table)
        limit = max(_MAX_WORK_RATIO * data.design.estimate_factorization_work(), _NEGLIGIBLE_WORK)
        if design.estimate_factorization_work() > limit:
            return ErrorStructure(layout, is_deferred=layout != "area")
    return ErrorStructure(layout, term)


def _build_error_term(state: PirlsState, along_lines: bool) -> Term:
    data, build = state.data, build_track_errors if along_lines else build_site_errors
    term = build(data.sampling_design, data.table, state.problem.p + data.design.size)
    is_limited = state.model.penalty.has_independent_weights
    return term.replace_max_range(_MAX_RANGE_WITH_COMPONENTS) if is_limited else term


def add_error_term(state: PirlsState, term: Term | None) -> PirlsState:
    """Return the state with ``term`` added, unless it is None."""
    if term is None:
        return state
    model = replace(state.model, terms=(*state.model.terms, term))
    return restart_pirls(state, state.data.table, model)


def compute_error_term_gain(fit: PirlsResult) -> float:
    """Return the gain in −2 log likelihood of the correlated errors over independent errors of the
    same variance. The other variance components are held fixed."""
    if fit.is_noise_free:
        return 0.0
    model, deviance = fit.model, evaluate_reml(fit).deviance
    model = _absorb_errors(model)
    terms = tuple(t.scale_penalty(_DISABLING_LOG_PRECISION * t.is_error) for t in model.terms)
    without = fit_pirls(fit, replace(model, terms=terms), LOOSE_TOLERANCE)
    return evaluate_reml(without).deviance - deviance


def remove_error_term(fit: PirlsResult) -> PirlsResult:
    """Return the fit with independent errors of the same variance."""
    model = _absorb_errors(fit.model)
    model = replace(model, terms=tuple(term for term in model.terms if not term.is_error))
    return fit_pirls(restart_pirls(fit, fit.data.table, model), model)


def _absorb_errors(model: Model) -> Model:
    """Every weight is φ over a variance, so it grows if φ absorbs the correlated errors."""
    inflation = 1 + compute_error_variance(model.terms, 1.0) * model.family.is_quadratic
    terms = tuple(term.scale_penalty(np.log(inflation)) for term in model.terms)
    return replace(model, lam=model.lam * inflation, terms=terms)


def _is_overdispersed(state: PirlsState) -> bool:
    """Return whether the responses are overdispersed about a smooth surface.

    Under the identity link an observation-level effect is confounded with the noise, and the
    negative binomial has its own dispersion parameter.
    """
    family = state.model.family
    if family.link_name == "identity" or (family.has_known_scale and state.data.family_ranges):
        return False
    # A further field, such as a spatiotemporal one, would absorb the overdispersion.
    fields = filter_fields(state.model.terms)
    terms = tuple(
        term.scale_penalty(_DISABLING_LOG_PRECISION)
        if any(term is field for field in fields)
        else term
        for term in state.model.terms
    )
    smooth = state.replace_model(replace(keep_first_component(state.model), terms=terms))
    fit = fit_pirls(smooth, estimate_typical_lam(smooth.problem), LOOSE_TOLERANCE)
    df = max(state.data.n - fit.problem.fixed_effect_count - estimate_typical_edf(fit.problem), 1)
    # A false alarm costs only a search, so one standard error is enough.
    return bool(_compute_score_sums(fit).pearson / estimate_scale(fit).value > df + (2 * df) ** 0.5)


def _has_correlated_residuals(fit: PirlsResult) -> bool:
    """Return whether the residuals of nearby observations are significantly correlated."""
    _, powers = sum_by_key(*map(np.concatenate, _compute_score_sums(fit).by_cell))
    first, second, fourth = powers.T
    # The sum of the products of two different scores in a cell, and its standard error.
    error = np.sqrt(2 * abs(second**2 - fourth).sum())
    return bool((first**2 - second).sum() > _Z_THRESHOLD * error)


class _ScoreSums(NamedTuple):
    #: The keys of small cells, and each one's sums of its rows' scores, squares and fourth powers.
    by_cell: tuple[list[Array], list[Array]]
    pearson: float


def _compute_score_sums(fit: PirlsResult) -> _ScoreSums:
    data, origin = fit.data, fit.model.space.mesh.vertices.min(axis=0)
    grid = SquareGrid(origin, (fit.problem.area / min(data.n, _MAX_CELLS)) ** 0.5)
    return data.table.sum_chunks(_sum_scores, fit.get_linearization(), data.active, grid)


def _sum_scores(
    observations: Observations, point: LinearizationPoint, active: Array, grid: SquareGrid
) -> _ScoreSums:
    observations = observations.take(np.flatnonzero(observations.get_active_weights(active)))
    eta = point.compute_eta(observations)
    slope = point.family.compute_derivatives(observations.response, eta).slope
    scores = observations.weights * slope
    keys, powers = sum_by_key(grid.compute_keys(observations.points), scores[:, None] ** [1, 2, 4])
    pearson = scores @ (slope / (point.family.compute_information(eta) + 1e-300))
    return _ScoreSums(([keys], [powers]), pearson)
