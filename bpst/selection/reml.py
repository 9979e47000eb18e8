"""The REML criterion of a fit, its gradient, and an approximation of its Hessian.

The penalties are normal priors, and all coefficients are integrated out by Laplace's approximation
(Wood, 2011, Journal of the Royal Statistical Society B), which is exact for least squares. The
*REML deviance*, −2 times the logarithm of that integral, is

    (deviance + cᵀSc)/φ − 2 × the saturated log likelihood + log |V| − log |S| − (fixed) × log φ.

For a hyperparameter ρ of the prior, let r = (∂S/∂ρ)c. Then c moves by −V⁻¹r, and the gradient is

    cᵀr/φ + tr(V⁻¹ ∂S/∂ρ) − ∂ log |S|/∂ρ.

The Hessian is replaced by the average information rᵀ(S⁻¹ − V⁻¹)r/φ (Gilmour, Thompson and Cullis,
1995, Biometrics), which needs no trace. If the loss is not quadratic, the working weights in V move
with c, and that adds a further part to the gradient.
"""

from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .._types import Array
from ..families import Family
from ..model.observations import Observations
from ..model.terms.term import Term, compute_log_determinant
from ..solver.design import Vectors, multiply_design_transposed
from ..solver.pirls import PirlsResult, PirlsState
from ..solver.posterior import Marginals, Posterior
from ..solver.scale import DIFFERENCE_STEP, estimate_scale
from ..solver.working_data import LinearizationPoint

_TERM_STEP = 1e-5  # of a first difference in a term's hyperparameter


class RemlEvaluation(NamedTuple):
    """A fit, its best scale φ, and its REML deviance there, up to a constant."""

    fit: PirlsResult
    scale: float
    deviance: float


def evaluate_reml(fit: PirlsResult) -> RemlEvaluation:
    """The constant is the same for all weights, and for all proper penalties with the same null
    space. The determinant of an improper penalty does not change, and is left out."""
    problem, scale = fit.problem, estimate_scale(fit)
    _, prior = problem.factorize_prior() if problem.penalty.is_proper else (None, 0.0)
    prior += (problem.size - problem.nullity) * np.log(fit.model.lam or 1)
    prior += sum(map(compute_log_determinant, fit.model.terms))
    deviance = scale.deviance + fit.posterior.log_determinant - prior
    return RemlEvaluation(fit, scale.value, float(deviance))


class RemlDerivatives(NamedTuple):
    """In the logarithm of each component's weight, or of λ if that alone is free; then in each
    term's hyperparameters; and then in the family's free parameters."""

    gradient: Array
    hessian: Array
    penalties: Array  # cᵀr/φ, the first part of the gradient; zero for the family

    def reparameterize(self, jacobian: Array) -> RemlDerivatives:
        """Return the derivatives in other parameters, on which these depend linearly."""
        hessian = jacobian.T @ self.hessian @ jacobian
        return RemlDerivatives(self.gradient @ jacobian, hessian, self.penalties @ jacobian)


class _PriorDerivatives(NamedTuple):
    """The derivatives of one term's prior in its k hyperparameters."""

    coefficients: Array | slice  # its index in c
    r: Array  # (coefficients, k)
    prior_solved: Array  # S⁻¹r
    traces: Array  # (k,): tr(V⁻¹ ∂S/∂ρ) − ∂ log |S|/∂ρ


def differentiate_reml(evaluation: RemlEvaluation) -> RemlDerivatives:
    """Return the derivatives at a fit, from selected inversions and a few solves."""
    fit, scale = evaluation.fit, evaluation.scale
    data, model, posterior = fit.data, fit.model, fit.posterior
    priors = [
        _differentiate_components(posterior, scale)
        if model.penalty.free_theta
        else _differentiate_lam(posterior),
        *(_differentiate_term(posterior, term) for term in model.terms),
    ]
    traces = np.concatenate([prior.traces for prior in priors])
    r, prior_solved, start = *np.zeros((2, len(posterior.mean), len(traces))), 0
    for prior in priors:
        block = prior.coefficients, slice(start, start := start + len(prior.traces))
        r[block], prior_solved[block] = prior.r, prior.prior_solved
    penalties = posterior.mean @ r / scale
    gradient, hessian = penalties + traces, r.T @ prior_solved / scale
    with_scale = -penalties  # second derivatives in a hyperparameter and log φ

    rows = None
    if not model.family.is_quadratic:
        args = fit.get_linearization(), data.active, posterior.marginals, tuple(data.family_ranges)
        rows = data.table.sum_chunks(_sum_sensitivities, *args)
    if rows and rows.family:
        family_derivatives = _differentiate_family(evaluation, rows.family)
        r = np.hstack([r, posterior.equations.restrict(rows.family.r)])
        penalties = np.pad(penalties, (0, len(data.family_ranges)))
        gradient = np.append(gradient, family_derivatives.gradient + rows.family.logdet_gradient)
        mixed = np.outer(with_scale, family_derivatives.scale_gradient)
        hessian = np.block([[hessian, mixed], [mixed.T, family_derivatives.hessian]])
        with_scale = np.append(with_scale, family_derivatives.with_scale)

    moves = posterior.solve(r)
    hessian -= r.T @ moves / scale
    if rows:
        gradient -= posterior.equations.restrict(rows.logdet_gradient).ravel() @ moves
    if not (model.family.has_known_scale or model.family.intrinsic_scale):  # φ is profiled out
        hessian -= np.outer(with_scale, with_scale) / _compute_scale_information(evaluation)
    return RemlDerivatives(gradient, (hessian + hessian.T) / 2, penalties)


def _differentiate_lam(posterior: Posterior) -> _PriorDerivatives:
    """For log λ, the traces come to minus the edf of the surface's penalized part."""
    problem, index = posterior.problem, posterior.equations.theta
    # The nullity counts every column of Z, although those of a curve are penalized.
    terms = sum(
        posterior.compute_term_edf(t) - (0 if t.is_sparse else t.size) for t in problem.terms
    )
    traces = np.array([problem.nullity + terms - posterior.edf])
    r = posterior.penalty_gradient[index, None]
    return _PriorDerivatives(index, r, posterior.mean[index, None], traces)


class SurfaceSensitivity(NamedTuple):
    """How each of the K components of the surface's penalty S acts on the posterior."""

    products: Array  # (D, K): wₖSₖθ
    prior_solved: Array  # S⁻¹ times those
    edf: Array  # (N, K): e = tr((S⁻¹ − V⁻¹)Sₖ) on each cell, which sums to the penalized edf
    roughness: Array  # (N, K): φq = λwₖθᵀSₖθ on each cell. At the REML weights, Σq = Σe
    source_slopes: Array | float  # (K,): of the objective, through a prior mean that moves


_SENSITIVITIES: WeakKeyDictionary[Posterior, SurfaceSensitivity] = WeakKeyDictionary()


def get_surface_sensitivity(posterior: Posterior) -> SurfaceSensitivity:
    """It takes the selected inverses of the prior and the posterior, so it is computed once."""
    if posterior in _SENSITIVITIES:
        return _SENSITIVITIES[posterior]
    problem, lam, basis = posterior.problem, posterior.lam, posterior.equations.basis
    weights, theta = problem.penalty.compute_weights(), posterior.mean[posterior.equations.theta]
    gamma = basis.expand_vectors(theta[:, None]).squeeze(axis=-1)
    on_cells = problem.assembler.multiply(problem.penalty, gamma)
    products, source_slopes = basis.restrict_vectors(on_cells) * weights, 0.0
    if problem.penalty.has_source:
        slopes = basis.restrict_vectors(problem.surface.differentiate_at_prior_mean()) * weights
        products, source_slopes = products + slopes, lam * theta @ slopes
    prior, _ = problem.factorize_prior()
    prior_solved = prior.solve(products)  # first, since inversion overwrites a large factor
    difference = prior.invert() - lam * posterior.compute_surface_covariance()
    edf = problem.assembler.compute_traces(problem.penalty, difference) * weights
    roughness = np.vecmat(gamma, on_cells) * (lam * weights)
    sensitivity = SurfaceSensitivity(products, prior_solved, edf, roughness, source_slopes)
    return _SENSITIVITIES.setdefault(posterior, sensitivity)


def _differentiate_components(posterior: Posterior, scale: float) -> _PriorDerivatives:
    products, prior_solved, edf, _, source_slopes = get_surface_sensitivity(posterior)
    traces, index = source_slopes / scale - edf.sum(axis=0), posterior.equations.theta
    return _PriorDerivatives(index, posterior.lam * products, prior_solved, traces)


def _differentiate_term(posterior: Posterior, term: Term) -> _PriorDerivatives:
    """The precision is in proportion to the exponential of the first hyperparameter. Derivatives
    in the others are differences of its root."""
    index, root = posterior.equations.term_index[term.penalized_slice], term.build_precision_root()
    root.indices, root.indptr = sparse.safely_cast_index_arrays(root)  # as SuperLU needs
    coefficients = posterior.mean[index]
    r, prior_solved = [root.T @ (root @ coefficients)], [coefficients]
    traces = [posterior.compute_trace(*term.precision_entries) - len(coefficients)]
    for step in _TERM_STEP * np.eye(len(term.theta))[1:]:
        low, high = (
            term.replace_theta(term.theta + k * step).build_precision_root() for k in (-1, 1)
        )
        slope = (high.T @ high - low.T @ low) / (2 * _TERM_STEP)
        r.append(slope @ coefficients)
        prior_solved.append(
            spsolve_triangular(root, spsolve_triangular(root.T.tocsr(), r[-1], lower=False))
        )
        lower, start = sparse.tril(slope, format="coo"), term.penalized_slice.start
        trace = posterior.compute_trace(lower.row + start, lower.col + start, lower.data)
        traces.append(trace - np.log(high.diagonal() / low.diagonal()).sum() / _TERM_STEP)
    return _PriorDerivatives(index, np.transpose(r), np.transpose(prior_solved), np.array(traces))


class _FamilySums(NamedTuple):
    """How the observations respond to the family's k free parameters, at a fixed η."""

    r: Vectors  # the derivatives of the gradient of half the deviance
    deviances: Array  # at each family of :func:`_build_stencil`
    logdet_gradient: Array  # of log |V|, (k,)


class _Sensitivities(NamedTuple):
    logdet_gradient: Vectors  # of log |V| in the coefficients, through the working weights
    family: _FamilySums | tuple[()]  # empty unless a parameter of the family is free


def _shift_family(family: Family, names: tuple[str, ...], steps: tuple[int, ...]) -> Family:
    for name, step in zip(names, steps, strict=True):
        if step:
            value = family.get_parameter(name) + step * DIFFERENCE_STEP
            family = family.replace_parameter(name, value)
    return family


def _build_stencil(family: Family, names: tuple[str, ...]) -> list[Family]:
    """Return the 3ᵏ families whose parameters are each a step lower, the same, or a step higher."""
    return [_shift_family(family, names, steps) for steps in product((-1, 0, 1), repeat=len(names))]


def _sum_sensitivities(
    observations: Observations,
    point: LinearizationPoint,
    active: Array,
    marginals: Marginals,
    names: tuple[str, ...],
) -> _Sensitivities:
    """The derivative of log |V| in the weight of an observation is the variance of its η."""
    family = point.family
    weights = observations.get_active_weights(active)
    eta = point.compute_eta(observations)
    observations, _ = point.linearize_operator(observations)
    step = DIFFERENCE_STEP * family.eta_scale
    variances = weights * np.nan_to_num(marginals.evaluate(observations).variance)
    response = observations.response
    low, high = (family.compute_derivatives(response, eta + h).curvature for h in (-step, step))
    slopes = variances * (high - low) / (2 * step)
    logdet_gradient = multiply_design_transposed(observations, marginals.design, slopes[:, None])
    if not names:
        return _Sensitivities(logdet_gradient, ())

    def differentiate(name: str) -> Array:
        below, above = (
            _shift_family(family, (name,), (k,)).compute_derivatives(response, eta) for k in (-1, 1)
        )
        return np.subtract(above, below) / (2 * DIFFERENCE_STEP)

    of_slopes, of_curvatures = np.stack(list(map(differentiate, names)), axis=1)
    stencil = _build_stencil(family, names)
    deviances = np.array([weights @ shifted.compute_loss(response, eta) for shifted in stencil])
    r = multiply_design_transposed(observations, marginals.design, (weights * of_slopes).T)
    return _Sensitivities(logdet_gradient, _FamilySums(r, deviances, of_curvatures @ variances))


class _FamilyDerivatives(NamedTuple):
    """The derivatives of −2 log likelihood in the family's k parameters, at a fixed η."""

    gradient: Array
    hessian: Array
    with_scale: Array  # the change of the gradient with log φ, if that is a further parameter
    scale_gradient: Array  # the change of log φ with each parameter, if it is one of them


def _differentiate_family(evaluation: RemlEvaluation, sums: _FamilySums) -> _FamilyDerivatives:
    fit, names = evaluation.fit, tuple(evaluation.fit.data.family_ranges)
    family, families = fit.model.family, _build_stencil(fit.model.family, names)
    objectives = fit.objective + sums.deviances - sums.deviances[len(families) // 2]
    scales = np.array([other.intrinsic_scale or evaluation.scale for other in families])

    def differentiate(scales: Array) -> tuple[Array, Array]:
        saturated = fit.data.compute_saturated_loglik(*zip(families, scales, strict=True))
        determinants = fit.problem.fixed_effect_count * np.log(scales)
        return _compute_differences(objectives / scales - 2 * saturated - determinants, len(names))

    gradient, hessian = differentiate(scales)
    np.fill_diagonal(hessian, abs(hessian.diagonal()))
    shifted = gradient
    if not (family.has_known_scale or family.intrinsic_scale):  # φ is profiled out
        shifted, _ = differentiate(scales * np.exp(DIFFERENCE_STEP))
    scale_gradient, _ = _compute_differences(np.log(scales), len(names))
    with_scale = (shifted - gradient) / DIFFERENCE_STEP
    return _FamilyDerivatives(gradient, hessian, with_scale, scale_gradient)


def _compute_differences(values: Array, count: int) -> tuple[Array, Array]:
    """Return the gradient and the Hessian, from values on the stencil."""
    grid, axes = values.reshape((3,) * count), np.eye(count, dtype=int)

    def get_value(steps: Array) -> float:
        return float(grid[tuple(steps + 1)])

    def compute_second(u: Array, v: Array) -> float:
        if u @ v:
            return get_value(u) - 2 * get_value(0 * u) + get_value(-u)
        return (get_value(u + v) - get_value(u - v) - get_value(v - u) + get_value(-u - v)) / 4

    gradient = np.array([get_value(u) - get_value(-u) for u in axes]) / (2 * DIFFERENCE_STEP)
    hessian = np.array([[compute_second(u, v) for v in axes] for u in axes]) / DIFFERENCE_STEP**2
    return gradient, hessian


def _compute_scale_information(evaluation: RemlEvaluation) -> float:
    """Return the second derivative of the REML deviance in log φ."""
    fit, scale = evaluation.fit, evaluation.scale
    if fit.model.family.is_quadratic:
        return fit.objective / scale
    cases = ((fit.model.family, scale * np.exp(h)) for h in (-DIFFERENCE_STEP, 0, DIFFERENCE_STEP))
    low, middle, high = fit.data.compute_saturated_loglik(*cases)
    return float(abs(fit.objective / scale - 2 * (high - 2 * middle + low) / DIFFERENCE_STEP**2))


def compute_skew_correction(state: PirlsState, posterior: Posterior, scale: float) -> Vectors:
    """Return the posterior mean of the coefficients less their mode, to second order. That is
    −φ/2 × V⁻¹ × the gradient of log |V|."""
    args = state.get_linearization(), state.data.active, posterior.marginals, ()
    gradient = state.data.table.sum_chunks(_sum_sensitivities, *args).logdet_gradient
    return posterior.multiply_covariance(gradient.combine(np.array([[-scale / 2]])))
