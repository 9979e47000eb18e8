"""Penalized iteratively reweighted least squares, at given hyperparameters.

Each iteration replaces the likelihood by a weighted sum of squares, and solves that problem. A
quadratic loss takes one iteration. None of the records here ever changes.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array, SearchRange
from ..families._family import Family, SiteParameters
from ..families._measured import CensoredGaussian
from ..linalg._factor import SingularError
from ..model.controls import add_controls
from ..model.model import Model
from ..model.observations import Observations, ObservationTable
from ..model.sampling_design import SamplingDesign
from ..model.terms.term import Term, find_unpenalized_columns
from ..spline._space import SplineSpace
from .cross_products import CrossProducts
from .design import DesignStructure
from .identifiability import select_components
from .least_squares import PenalizedLeastSquares, Workspace
from .posterior import Posterior
from .working_data import (
    Iterate,
    LinearizationPoint,
    NullModel,
    compute_response_spread,
    compute_working_rows,
    fit_null_model,
    sum_deviance,
    sum_saturated_loglik,
    sum_working_rows,
)

LOOSE_TOLERANCE, DEFAULT_TOLERANCE, STRICT_TOLERANCE = 10.0, 1e-4, 1e-7
"""The gain in −2 log likelihood that a further iteration may still make: for a starting point; for
comparing likelihoods; and before the last iteration, which squares the remaining error."""
_MAX_ITERATIONS = 200  # a mean whose limit is zero falls by a factor e in each, for about 25
_MAX_STEP_LENGTH = 16.0  # which four halvings undo
_MAX_FINAL_STEP = 0.3  # in η; a smaller step shows that no mean is still falling in that way
_MAX_SWEEPS = 150  # of expectation propagation, for which three to ten are usual
_MAX_SITE_TOLERANCE = 0.01  # the gradient in σ needs more accurate sites than the fit does


@dataclass(frozen=True, eq=False)
class FitData:
    """The observations, and what else stays the same throughout a search."""

    space: SplineSpace
    table: ObservationTable
    design: DesignStructure
    active: Array  # (N,): the cells of the components that have enough data
    n: int  # the observations of positive weight in those
    null_model: NullModel
    information: Array  # (p + q,): each column's sum of squares, at the first iterate
    family_ranges: dict[str, SearchRange]  # the family's parameters that are to be estimated
    warnings: tuple[str, ...]
    scale_prior_power: float = 0.0  # k, for a prior on σ that is proportional to 1/σᵏ

    @cached_property
    def sampling_design(self) -> SamplingDesign:
        return SamplingDesign(self.space.split, self.table, self.active, self.n)

    def replace_table(self, table: ObservationTable) -> FitData:
        """Return the data with other values at the same locations."""
        data = replace(self, table=table)
        vars(data)["sampling_design"] = self.sampling_design
        return data

    def compute_saturated_loglik(self, *cases: tuple[Family, float]) -> Array:
        """Return the log likelihood at zero loss, for each pair of a family and a scale. It
        includes the log prior of that scale."""
        log_priors = -self.scale_prior_power / 2 * np.log([scale for _, scale in cases])
        return self.table.sum_chunks(sum_saturated_loglik, self.active, cases) + log_priors

    def get_search_ranges(self, term: Term) -> list[SearchRange]:
        return term.get_search_ranges(self.information[term.penalized_slice])


@dataclass(frozen=True, eq=False)
class PirlsState:
    """A model, a value of its coefficients, and the least-squares problem at or near that value."""

    data: FitData
    model: Model  # whose λ may still be NaN
    estimate: Posterior | Iterate | None  # None takes the first iterate from the responses
    problem: PenalizedLeastSquares

    @property
    def iterate(self) -> Iterate | None:
        return self.estimate.iterate if isinstance(self.estimate, Posterior) else self.estimate

    def get_linearization(self, expected: bool = False) -> LinearizationPoint:
        model = self.model
        return LinearizationPoint(
            model.family, self.data.null_model, model.terms, self.iterate, expected
        )

    def build_working_table(self) -> ObservationTable:
        """Return the working data with the expected information, whose weights are positive."""
        point = self.get_linearization(expected=True)
        return self.data.table.transform(compute_working_rows, point)

    def replace_model(self, model: Model) -> PirlsState:
        """Return the state with the same working data, for other hyperparameters."""
        model = replace(model, penalty=model.penalty.initialize_theta(self.model.space))
        problem = self.problem.replace_penalties(model.penalty, model.terms)
        return PirlsState(self.data, model, self.estimate, problem)

    def linearize(
        self, iterate: Iterate | None = None, expected: bool = False
    ) -> tuple[PirlsState, float]:
        """Return the state with the working data at ``iterate``, or at its own, and the deviance
        there. This takes a pass over the observations."""
        state = PirlsState(self.data, self.model, iterate or self.estimate, self.problem)
        data, centre = self.data, self.problem.sums.centre
        point = state.get_linearization(expected)
        deviance, sums = data.table.sum_chunks(
            sum_working_rows, point, data.design, data.active, centre
        )
        if not (np.isfinite(deviance) and np.isfinite(sums.square).all()):
            raise SingularError
        problem = replace(self.problem, sums=CrossProducts(centre, data.design, *sums))
        return replace(state, problem=problem), float(deviance)

    def compute_deviance(self) -> float:
        data = self.data
        return data.table.sum_chunks(sum_deviance, self.get_linearization(), data.active).total

    def solve(self) -> Posterior:
        """Return the posterior of the working problem, at the model's λ."""
        return Posterior(self.problem, self.model.lam)


@dataclass(frozen=True, eq=False)
class PirlsResult(PirlsState):
    """A converged fit. It is also the best starting point for nearby hyperparameters."""

    estimate: Posterior
    objective: float  # the deviance plus the penalties

    @property
    def posterior(self) -> Posterior:
        """That of the last working problem."""
        return self.estimate

    @property
    def iterate(self) -> Iterate:
        return self.estimate.iterate

    @property
    def is_noise_free(self) -> bool:
        """Whether the objective is no larger than its round-off error."""
        return self.objective <= self.problem.round_off


def initialize_pirls(
    table: ObservationTable,
    model: Model,
    design: DesignStructure | None = None,
    iterate: Iterate | None = None,
    workspace: Workspace | None = None,
) -> PirlsState:
    """Sum the working data at ``iterate``, or at a first guess from the responses.

    A hyperparameter that has no value yet gets the first value of its search range.
    """
    space, terms, family = model.space, model.terms, model.family
    design = design or DesignStructure(space, terms, table)
    design.check_memory()
    spread = compute_response_spread(table, family) if family.free_parameters else 1.0
    ranges = {name: family.get_search_ranges(spread)[name] for name in family.free_parameters}
    model = replace(
        model,
        family=family.initialize_parameters(spread),
        penalty=model.penalty.initialize_theta(space),
    )
    null_model = fit_null_model(table, model.family)
    point = LinearizationPoint(model.family, null_model, terms, iterate, expected=True)
    working = table.transform(compute_working_rows, point)
    surface, sums, warnings = select_components(model, working, design)
    if model.controls is not None:
        null_space = add_controls(surface.null_space, model.controls, sums.gram, sums.counts)
        surface = replace(surface, null_space=null_space)
    count, information = int(sums.counts.sum()), sums.compute_information()
    data = FitData(
        space, table, design, surface.active, count, null_model, information, ranges, warnings
    )
    data = replace(data, scale_prior_power=_compute_scale_prior_power(table, model))
    terms = tuple(
        term.replace_theta(term.theta or [span.initial for span in data.get_search_ranges(term)])
        for term in terms
    )
    problem = PenalizedLeastSquares(surface, terms, sums, workspace=workspace or Workspace())
    return PirlsState(data, replace(model, terms=terms), iterate, problem)


def _compute_scale_prior_power(table: ObservationTable, model: Model) -> float:
    """REML multiplies the likelihood by σ for each fixed effect. A censored value identifies only
    β/σ, for which a flat prior needs no such factor, so the censored fraction of it is removed."""
    is_tobit = isinstance(model.family, CensoredGaussian) and not model.normal_marginals
    if not (is_tobit and isinstance(table, Observations)):
        return 0.0
    is_censored = table.response.censoring[table.weights > 0] != 0
    return float(is_censored.mean() * (1 + find_unpenalized_columns(model.terms, table.p).sum()))


def restart_pirls(
    state: PirlsState,
    table: ObservationTable,
    model: Model,
    design: DesignStructure | None = None,
    iterate: Iterate | None = None,
) -> PirlsState:
    """Continue the search of ``state`` with other terms or another mesh, at the same locations."""
    workspace = state.problem.workspace if model.space is state.model.space else None
    new = initialize_pirls(table, model, design, iterate, workspace)
    data = replace(new.data, family_ranges=state.data.family_ranges)
    vars(data)["sampling_design"] = state.data.sampling_design
    return replace(new, data=data)


def fit_pirls(
    state: PirlsState, model: Model | float, tolerance: float = DEFAULT_TOLERANCE
) -> PirlsResult:
    """Minimize the deviance plus the penalties of ``model``, or of the state's model at a λ.

    Raises ``SingularError`` if the iteration does not converge.
    """
    model = model if isinstance(model, Model) else replace(state.model, lam=float(model))
    state = state.replace_model(model)
    family, has_sites = state.model.family, state.data.table.sites is not None
    if tolerance <= STRICT_TOLERANCE and (has_sites or family.uses_fisher_scoring):
        tolerance **= 2  # these converge linearly, so no last iteration squares the error
    if has_sites:
        state, posterior = _propagate_expectations(state, min(tolerance, _MAX_SITE_TOLERANCE))
    elif family.is_quadratic:
        posterior = state.solve()
    else:
        return _iterate_newton(state, tolerance)
    return PirlsResult(state.data, state.model, posterior, state.problem, posterior.objective)


def _iterate_newton(state: PirlsState, tolerance: float) -> PirlsResult:
    """Take Newton steps, and halve any that raises the objective.

    A point is the pair of rows c and Sc, so that its penalty is their product.
    """
    family, first = state.model.family, state.solve()
    trial = np.array([first.mean, first.penalty_gradient])
    accepted, minimum, scale = np.zeros_like(trial), np.inf, 1.0
    start, null_space = state.estimate, first.equations.null_space
    if isinstance(start, Posterior) and start.equations.null_space is null_space:
        accepted[0] = start.mean
    last_step, last_gain = None, np.inf
    for _ in range(_MAX_ITERATIONS):
        posterior = None
        with suppress(SingularError):
            working, deviance = state.linearize(first.expand_coefficients(trial[0]))
            objective = deviance + float(np.dot(*trial))
            if objective <= minimum * (1 + 1e-10) + 1e-3 * tolerance * scale:
                posterior = working.solve()
        if posterior is None:
            trial = (trial + accepted) / 2
            continue
        move, accepted, minimum = trial - accepted, trial, objective
        trial = np.array([posterior.mean, posterior.penalty_gradient])
        scale, step = 1.0 if family.has_known_scale else objective / state.data.n, trial - accepted
        gain = _compute_gain(posterior, step)
        is_round_off = last_gain <= gain < 1e-13 * objective
        if (gain < tolerance * scale or is_round_off) and (
            tolerance > 1
            or _measure_step(state.data, posterior, step[0]) < _MAX_FINAL_STEP * family.eta_scale
        ):
            objective = max(objective - gain, 1e-300)
            return PirlsResult(state.data, state.model, posterior, working.problem, objective)
        if family.uses_fisher_scoring and last_step is not None:
            trial = accepted + step * _estimate_step_length(posterior, move, last_step - step)
        last_step, last_gain = step, gain
    raise SingularError


def _compute_gain(posterior: Posterior, step: Array) -> float:
    """Return dᵀVd, which is what the working problem gains by a step d to its minimum."""
    change, penalty_gradient = step
    data_gradient = posterior.equations.multiply(change[:, None]).ravel()[:-1]
    return float(change @ (data_gradient + penalty_gradient))


def _estimate_step_length(posterior: Posterior, move: Array, change: Array) -> float:
    """Fisher scoring is slow where the true curvature is below its expectation. The last ``move``,
    and the ``change`` that it made in the step, give their ratio (Barzilai and Borwein, 1988)."""
    true = (_compute_gain(posterior, move + change) - _compute_gain(posterior, move - change)) / 4
    expected = _compute_gain(posterior, move)
    return expected / max(true, expected / _MAX_STEP_LENGTH, 1e-300)


def _measure_step(data: FitData, posterior: Posterior, step: Array) -> float:
    """Return about the largest change that ``step`` makes in η at the observations."""
    equations, problem = posterior.equations, posterior.problem
    moves = (
        equations.expand_surface(step[:, None])[problem.sums.counts > 0].mean(axis=1),
        step[equations.beta] * np.sqrt(data.information[: problem.p] / problem.weight),
        step[equations.u],
    )
    return max(float(np.abs(move).max(initial=0)) for move in moves)


def _propagate_expectations(state: PirlsState, tolerance: float) -> tuple[PirlsState, Posterior]:
    """Alternate least squares with the likelihood's update of its Gaussian sites."""
    rows, family = state.data.table, state.model.family
    assert isinstance(rows, Observations) and rows.sites is not None
    is_used = rows.get_active_weights(state.data.active) > 0

    def replace_sites(sites: SiteParameters) -> PirlsState:
        return replace(state, data=state.data.replace_table(replace(rows, sites=sites)))

    sites, damping, last_distance = rows.sites, 1.0, np.inf
    for _ in range(_MAX_SWEEPS):
        state, _ = replace_sites(sites).linearize()
        posterior, current = state.solve(), replace(rows, sites=sites)
        working = compute_working_rows(current, state.get_linearization())
        residuals, variance = posterior.marginals.evaluate(working)
        eta = working.y + rows.offset - residuals @ posterior.contrast
        update = family.update_sites(current.response, is_used, eta, variance, damping)
        if update.distance < tolerance:
            break
        # All sites move at once, so neighbours can overshoot together. Half steps prevent that.
        damping = 0.5 if update.distance > last_distance else damping
        sites, last_distance = update.proposed, update.distance
    return replace_sites(update.current), posterior
