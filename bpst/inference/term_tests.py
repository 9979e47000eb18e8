"""Tests of a whole term: the surface, a factor, a curve or a varying coefficient.

For a penalized term, a Wald test would be biased by the selection of λ. These are score tests (Lin,
1997, Biometrika) with fixed weights. Under the null hypothesis the score s is normal with variance
φI, where I is the information. A quadratic form in s is then a weighted sum of χ² variables, which
is matched to one χ² by three moments (Pearson, 1959, Biometrika).
"""

import re
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from .._checks.errors import ParameterError, UnsupportedCombinationError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..model.observations import Observations
from ..model.penalties import COMPONENTS, Penalty
from ..model.terms import LowRankField, Term, TermInputType, get_formula_functions
from ..selection.criteria import fit_at_fixed_lambda
from ..solver.design import DesignStructure, Vectors, multiply_design, multiply_design_transposed
from ..solver.scale import estimate_scale
from ..spline._modes import compute_eigenfunctions
from .covariance import WaldTest, run_wald_test
from .fields import get_block_indices
from .fitted_model import FittedModel, cache_per_fit
from .score_test import compute_score_components, compute_working_residuals

_TESTED_MODES = 30  # further eigenfunctions would add little power
_TESTED_CURVE_MODES = 4  # these get at least half weight, and rougher modes less
_NULL_LOG_LAM_OFFSET = 12.0  # above the λ that balances data and penalty; I² is then negligible
_PROBE_COUNT = 128
_CHUNK_SIZE = 50_000  # rows at a time, each with a value for every probe


def run_hypothesis_test(
    fit: FittedModel, hypothesis: str | Numbers, value: Numbers | None, kind: str | None
) -> WaldTest:
    """See ``Results.wald_test``."""
    if not isinstance(hypothesis, str):
        return run_wald_test(fit, hypothesis, value, kind)
    name, all_terms = _normalize_name(hypothesis), fit.model.terms
    if columns := _find_term_columns(fit, name):
        return run_wald_test(fit, np.eye(fit.n_covariates)[columns], value, kind)
    has_options = value is not None or kind not in (None, "asymptotic")
    if name == "surface" and name not in fit.names:
        if has_options:
            raise ParameterError("The test of the surface takes no value or kind.", "hypothesis")
        return _test_surface(fit)
    if any(f"s({name})" in _get_term_aliases(term.name) for term in all_terms):
        raise ParameterError(f"{name} is a curve. Test it by the name 's({name})'.", "hypothesis")
    function, bracket, _ = name.partition("(")
    if not (bracket and function in get_formula_functions()):
        return run_wald_test(fit, hypothesis, value, kind)
    terms = [term for term in all_terms if name in _get_term_aliases(term.name)]
    if len(terms) != 1 or has_options:
        names = [term.name for term in all_terms if not term.is_error]
        raise ParameterError(f"Give one of the terms {names}, with no value or kind.", "hypothesis")
    (term,) = terms
    if not term.is_sparse:
        return _test_curve(fit, term)
    if term.name not in run_variation_tests(fit):
        raise ParameterError(f"{term.name} has no test. Compare aic without it.", "hypothesis")
    return run_variation_tests(fit)[term.name]


def _normalize_name(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _get_term_aliases(term: str) -> set[str]:
    """A term may be named in full, or by its first argument only."""
    name = _normalize_name(term)
    return {name, re.sub(r"^(\w+\([^(),]+),[^:]*\)$", r"\1)", name)}


def _find_term_columns(fit: FittedModel, name: str) -> list[int]:
    """Return the columns of a parametric term. A factor may be named with or without C()."""
    terms: dict[str, list[int]] = getattr(fit.design, "term_columns", {})
    for candidate in (name, f"C({name})", re.sub(r"^C\((.*)\)$", r"\1", name)):
        matches = [term for term in terms if candidate in _get_term_aliases(term)]
        if len(matches) == 1:
            return terms[matches[0]]
    return []


def _test_curve(fit: FittedModel, curve: Term) -> WaldTest:
    """Test for any effect. The coefficients are Σs with Σ⁻¹ = I + penalty, which gives s and I."""
    index, k = curve.coefficient_slice, curve.unpenalized_count
    precision = np.linalg.inv(fit.statistics.bread[index, index])
    score = precision @ fit.statistics.params[index]
    penalty = np.r_[np.zeros(k), curve.build_precision_root().diagonal() ** 2]
    information = precision - np.diag(penalty)
    # The k linear columns come first, and are projected out of the others.
    slopes = np.linalg.solve(information[:k, :k], information[:k, k:])
    linear = score[:k] @ np.linalg.solve(information[:k, :k], score[:k])
    eigenvalues, eigenvectors = np.linalg.eigh(information[k:, k:] - information[k:, :k] @ slopes)
    eigenvalues = np.maximum(eigenvalues, 1e-9 * eigenvalues.max())
    shifted = eigenvalues + eigenvalues[-_TESTED_CURVE_MODES:].min()
    nonlinear = ((score[k:] - score[:k] @ slopes) @ eigenvectors) ** 2 / shifted
    weights = np.r_[np.ones(k), eigenvalues / shifted]
    form = (linear + nonlinear.sum()) / fit.scale
    return _match_moments(fit, form, *(np.sum(weights**power) for power in (1, 2, 3)))


def _test_surface(fit: FittedModel) -> WaldTest:
    """Test for a flat ĝ by the scores of the smoothest eigenfunctions under a constant surface."""
    if fit.model.shore is not None:
        raise UnsupportedCombinationError(
            t"The surface is constrained by {Option('boundary_value')}, and cannot be tested as "
            t"flat.",
            "hypothesis",
            "boundary_value+surface_test",
        )
    modes, spectrum = compute_eigenfunctions(fit.space, _TESTED_MODES, True, None, fit.active)
    modes = modes / (spectrum + np.sort(spectrum)[:_TESTED_CURVE_MODES].max())
    with fit.resume_pirls() as state:
        lam = np.exp(_NULL_LOG_LAM_OFFSET) * state.problem.weight / state.problem.area
        # The terms are optimized again, since the surface may have absorbed some of their variance.
        null_model = replace(state.model, penalty=Penalty((COMPONENTS["bed"],)))
        flat = fit_at_fixed_lambda(state.replace_model(null_model), lam)
        scale, _ = estimate_scale(flat)
        working, _ = flat.linearize(expected=True)
        observations = cast(Observations, working.build_working_table())
        columns = np.nan_to_num(observations.operator.evaluate(modes))
        score, information, _ = compute_score_components(working.solve(), observations, columns)
    weights = np.linalg.eigvalsh(information)
    form, weights = score @ score / scale / weights.max(), weights / weights.max()
    if (
        fit.model.family.is_quadratic and not fit.model.terms
    ):  # an F test uses the full model's scale
        form *= scale / fit.scale
    return _match_moments(fit, form, *(np.sum(weights**k) for k in (1, 2, 3)))


@cache_per_fit
def run_variation_tests(fit: FittedModel) -> dict[str, WaldTest]:
    """Test each ``varying`` term against a constant coefficient."""
    varying = [term for term in fit.fields if term.input_type is TermInputType.COVARIATE]
    return {term.name: _test_variation(fit, term) for term in varying}


def _test_variation(fit: FittedModel, fitted: LowRankField) -> WaldTest:
    """Test sᵀQ⁻¹s at a fixed range, from a null fit in which the term is penalized almost to zero.

    In prior standard deviations, that fit's coefficients are s and their covariance is 1 − I. But
    rows with a large covariate weigh most and are often the noisiest, so the variance of s is a
    sandwich estimate. It uses the null residuals, since the term would absorb the relevant errors.
    """
    observations = fit.build_working_observations()
    names = [term.name for term in fit.statistics.terms]
    # The rest of the model absorbs a fraction of each error too.
    unabsorbed = (fit.residual_df + fit.statistics.term_edfs[names.index(fitted.name)]) / fit.nobs
    with fit.resume_pirls() as state:
        log_lam, log_range = (search.initial for search in state.data.get_search_ranges(fitted))
        term = fitted.replace_theta([log_lam + _NULL_LOG_LAM_OFFSET, log_range])
        terms = tuple(term if other.name == term.name else other for other in state.model.terms)
        posterior = state.replace_model(replace(state.model, terms=terms)).solve()
        residuals = compute_working_residuals(posterior, observations)
        weights = observations.get_active_weights(fit.active)
        for subjects in (other.get_subject_indices(observations) for other in terms):
            if subjects is not None:
                return _test_across_subjects(fit, term, observations, subjects, weights * residuals)
        ratios = weights * residuals**2 / (fit.scale * unabsorbed + 1e-300)
        chunk_size = min(observations.chunk_size, _CHUNK_SIZE)
        excess_weights = np.nan_to_num(weights * (ratios - 1))
        excess = replace(observations, weights=excess_weights, chunk_size=chunk_size)
        blocks = [get_block_indices(term, k)[:_TESTED_MODES] for k in range(term.surface_count)]
        indices = np.concatenate(blocks)
        prior_sds = np.tile(term.compute_prior_sds()[:_TESTED_MODES], len(blocks))[:, None]

        def compute_shift(vectors: Array) -> Vectors:
            return posterior.multiply_term_covariance(indices, vectors / prior_sds)

        def multiply_variance(vectors: Array) -> Array:
            shift = compute_shift(vectors)
            products = excess.sum_chunks(_multiply_gram, state.data.design, shift)
            correction = posterior.multiply_covariance(products).others[indices]
            return vectors + (correction - shift.others[indices]) / prior_sds

        # The traces of its powers are exact with a probe for each coefficient. For many levels,
        # random signs give them to a tenth of the form's standard deviation (Hutchinson, 1989).
        signs = np.random.default_rng(0).choice([-1, 1], (len(indices), _PROBE_COUNT))
        probes = np.eye(len(indices)) if len(indices) <= _PROBE_COUNT else signs / _PROBE_COUNT**0.5
        twice = multiply_variance(once := multiply_variance(probes))
        own_second, own_third = replace(excess, weights=weights + excess_weights).sum_chunks(
            _compute_diagonal_corrections, terms, compute_shift(probes), compute_shift(once)
        )
    score, trace = posterior.coefficients[indices] / prior_sds.ravel(), np.vdot(probes, once)
    second = max((np.vdot(once, once) - own_second) / trace**2, 1e-12)
    third = max((np.vdot(once, twice) - own_third) / trace**3, second**2)
    return _match_moments(fit, score @ score / fit.scale / trace, 1.0, float(second), float(third))


def _test_across_subjects(
    fit: FittedModel,
    term: LowRankField,
    observations: Observations,
    subjects: Array,
    residuals: Array,
) -> WaldTest:
    """Treat subjects as the independent units. Their differences often have low rank, unlike a
    Matérn field, so the form sums products of different subjects' scores, with empirical
    variance."""
    (block, values), count = term.build_columns(observations), subjects.max() + 1
    scores = np.zeros((count, term.surface_count, term.width))
    contributions = np.nan_to_num(residuals)[:, None] * values * term.compute_prior_sds()
    np.add.at(scores, (subjects, block), contributions)
    products = np.tensordot(scores, scores, ([1, 2], [1, 2]))
    # The surface absorbs the subjects' mean, and one degree of freedom.
    excess = products.sum() * (count - 1) / count - products.trace()
    np.fill_diagonal(products, 0)
    products /= (norm := np.linalg.norm(products) + 1e-300)
    third = max(np.vdot(products, products @ products), 1e-3)  # less would be normal in any case
    return _match_moments(fit, excess / norm, 0.0, 1.0, float(third))


def _compute_diagonal_corrections(
    observations: Observations, terms: tuple[Term, ...], probed: Vectors, once: Vectors
) -> tuple[float, float]:
    """Return the part of the second and third traces that is due to each row's product with itself,
    which cancels between the form and its estimated mean."""
    first, second = (np.nan_to_num(multiply_design(observations, terms, v)) for v in (probed, once))
    own, cross = (observations.weights * (first * other).sum(axis=1) for other in (first, second))
    return own @ own, 3 * own @ cross - 2 * np.sum(own**3)


def _multiply_gram(chunk: Observations, design: DesignStructure, vectors: Vectors) -> Vectors:
    """Return XᵀWX times ``vectors``, where X holds all columns of the model."""
    values = multiply_design(chunk, design.terms, vectors) * chunk.weights[:, None]
    return multiply_design_transposed(chunk, design, values)


def _match_moments(
    fit: FittedModel, form: float, first: float, second: float, third: float
) -> WaldTest:
    """Test ``form`` against Σ weight × χ²₁, given the sums of the weights' first three powers."""
    df = second**3 / third**2
    ratio = max(1 + (form - first) * second / third / df, 0)
    return WaldTest(float(ratio), float(special.fdtrc(df, fit.t_df, ratio)), round(df), fit.t_df)
