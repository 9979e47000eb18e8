"""Covariances of β̂, and Wald tests.

Apart from smoothing bias, β̂ − β is U11 (Z − Ẑ)ᵀW ε. So most covariances are sandwich estimators:
U11 is the bread, and the meat estimates the variance of (Z − Ẑ)ᵀW ε.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._checks import to_float_array, validate_choice
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..model.sampling_design import CLUSTER_COUNT
from ..model.terms.term import Term
from .cluster_covariance import compute_cluster_covariance
from .fitted_model import FittedModel
from .hypothesis_parser import parse_restrictions
from .separation import find_unbounded_coefficients

COVARIANCE_TYPES = ("asymptotic", "sandwich", "robust", "blocks", "bayesian")
NORMAL_DF = 1e6  # larger degrees of freedom are reported as infinite


@dataclass(frozen=True, repr=False)
class WaldTest:
    """The result of :meth:`Results.wald_test`."""

    statistic: float
    """F, which is Wald's χ² divided by ``df_num``."""
    pvalue: float
    """The p-value, from the F distribution."""
    df_num: int
    """The number of restrictions."""
    df_denom: float
    """The smallest degrees of freedom among the tested coefficients; see the summary."""

    def __repr__(self) -> str:
        df = "inf" if self.df_denom > NORMAL_DF else f"{self.df_denom:.1f}"
        return f"F({self.df_num}, {df}) = {self.statistic:.4g}, p = {self.pvalue:.2g}"


def validate_covariance_type(fit: FittedModel, kind: str | None) -> str:
    """Return ``kind``, or the model's default if it is None."""
    return fit.model.covariance if kind is None else validate_choice(kind, "kind", COVARIANCE_TYPES)


def compute_covariance(fit: FittedModel, kind: str | None = None) -> Array:
    """Return Theorem 1's σ̂² M⁻¹ with M = (Z − Ẑ)ᵀ(Z − Ẑ); the Bayesian σ̂² U11; or the sandwich
    σ̂² U11 M U11, optionally with HC3 weights or with sums over blocks."""
    statistics, bread, p = fit.statistics, fit.statistics.bread, fit.n_covariates
    kind = validate_covariance_type(fit, kind)
    if kind == "robust":
        fit.require_responses("residuals for kind='robust'")
    if kind in ("asymptotic", "bayesian", "robust") and fit.correlated_variance and p:
        sandwich = bread @ statistics.meat @ bread
        return _inflate_to_sandwich(fit.scale * bread[:p, :p], sandwich[:p, :p])
    # The theorem covers neither other families nor penalized terms.
    if kind == "asymptotic" and fit.model.family.is_quadratic and not statistics.terms:
        return fit.scale * np.linalg.inv(statistics.homoscedastic_meat)
    if kind in ("asymptotic", "bayesian"):
        return fit.scale * bread[:p, :p]
    meat = fit.scale * statistics.homoscedastic_meat if kind == "sandwich" else statistics.meat
    if kind == "blocks" and p:
        meat = compute_cluster_covariance(fit).meat
    # Blocks capture the variance of local terms, but not that of a vessel's random intercept.
    terms = [term for term in statistics.terms if kind != "blocks" or term.is_nonlocal]
    return (bread @ (meat + _compute_term_meat(fit, terms)) @ bread)[:p, :p]


def _compute_term_meat(fit: FittedModel, terms: list[Term]) -> Array:
    """Return the part of the meat that is due to the prior variance of ``terms``."""
    # The change in all p + q coefficients per unit change in each element of β̂.
    sensitivity = np.vstack([np.eye(len(fit.statistics.params)), -fit.statistics.z_effects])
    roots = [term.build_precision_root() @ sensitivity[term.penalized_slice] for term in terms]
    return fit.scale * sum((root.T @ root for root in roots), np.zeros_like(fit.statistics.bread))


def _inflate_to_sandwich(model: Array, sandwich: Array) -> Array:
    """Use the ``sandwich`` variance in directions where it significantly exceeds the ``model``'s.

    The tree of correlated errors is only a working model: it joins tracks where they cross. The
    threshold is the largest eigenvalue expected by chance (Marchenko and Pastur, 1967).
    """
    ratios, directions = linalg.eigh(sandwich, model)
    threshold, root = (1 + (len(model) / CLUSTER_COUNT) ** 0.5) ** 2, model @ directions
    return root * np.where(ratios > threshold, ratios, 1) @ root.T


def compute_degrees_of_freedom(fit: FittedModel, kind: str | None) -> Array:
    """Return the degrees of freedom of Student's t for each coefficient."""
    p, bread = fit.n_covariates, fit.statistics.bread
    if kind == "blocks" and p:
        return compute_cluster_covariance(fit).coefficient_df
    dfs = {term: fit.t_df if term.is_error else term.get_variance_df() for term in fit.model.terms}
    if not (p and fit.scale > 0 and np.isfinite(list(dfs.values())).any()):
        return np.full(p, fit.t_df)
    # Satterthwaite (1946): the variance is a sum of components, each with its own degrees of
    # freedom. A covariate that varies within sites hardly depends on the variance between sites.
    total, max_df = compute_covariance(fit, "bayesian").diagonal(), max(fit.scale_df, fit.t_df)
    parts = [((bread @ _compute_term_meat(fit, [t]) @ bread).diagonal()[:p], dfs[t]) for t in dfs]
    parts.append((total - fit.scale * bread.diagonal()[:p], CLUSTER_COUNT - 1))
    parts.append((total - sum(part for part, _ in parts), max_df))
    return np.minimum(1 / sum((part / total) ** 2 / df for part, df in parts), max_df)


def compute_standard_errors(fit: FittedModel, kind: str | None = None) -> Array:
    """A coefficient that the data do not bound has none, except in a fit of formats 1 to 5."""
    is_unbounded = find_unbounded_coefficients(fit)[: fit.n_covariates]
    is_unbounded &= not fit.model.normal_marginals
    return np.where(is_unbounded, np.nan, np.sqrt(compute_covariance(fit, kind).diagonal()))


def compute_pvalues(fit: FittedModel, kind: str | None = None) -> Array:
    """Return the two-sided p-value of each βⱼ = 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = fit.params / compute_standard_errors(fit, kind)
        return 2 * special.stdtr(compute_degrees_of_freedom(fit, kind), -abs(t))


def compute_confidence_intervals(fit: FittedModel, alpha: float, kind: str | None) -> Array:
    multiplier = compute_critical_value(alpha, compute_degrees_of_freedom(fit, kind))
    return fit.params[:, None] + np.outer(multiplier * compute_standard_errors(fit, kind), [-1, 1])


def compute_critical_value(alpha: float, df: Array | float) -> Array:
    """Return the quantile of Student's t for a two-sided interval."""
    if not 0 < alpha < 1:
        raise ParameterError(
            f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.", "alpha"
        )
    return special.stdtrit(df, 1 - alpha / 2)


def run_wald_test(
    fit: FittedModel, hypothesis: str | Numbers, value: Numbers | None, kind: str | None
) -> WaldTest:
    """Run the F test of Rβ = value; see ``Results.wald_test``."""
    params, covariance = fit.params, compute_covariance(fit, kind)
    if isinstance(hypothesis, str):
        if value is not None:
            raise ParameterError("Write the value into the hypothesis, as in 'z1 = 2'.", "value")
        hypothesis, value = parse_restrictions(hypothesis, fit.names)
    rows = np.atleast_2d(to_float_array(hypothesis, "hypothesis"))
    values = to_float_array(0 if value is None else value, "value").ravel()
    if rows.shape[1:] != (len(params),) or len(values) not in (1, len(rows)):
        raise ParameterError(
            f"The hypothesis needs one column for each of the {len(params)} coefficients and one "
            f"value for each row, not shapes {rows.shape} and {values.shape}.",
            "hypothesis",
        )
    if np.linalg.matrix_rank(rows) < len(rows):
        raise ParameterError("The restrictions are not independent of each other.", "hypothesis")
    excess = rows @ params - values
    df = float(compute_degrees_of_freedom(fit, kind)[rows.any(axis=0)].min())
    factor = 1.0
    if kind == "blocks":  # a covariance from few sums is itself noisy: Hotelling's T²
        factor, df = (df - len(rows) + 1) / df, df - len(rows) + 1
        if df < 1:
            raise ParameterError(
                t"kind='blocks' has about {df + len(rows):.0f} effective blocks, and cannot test "
                t"{len(rows)} restrictions jointly. Test fewer, or fit with "
                t"{Option('shared_errors', True)} and use the default kind.",
                "kind",
            )
    if not fit.scale > 0:
        raise DataError("The residual variance is zero, so the test is undefined.")
    chi_square = float(excess @ np.linalg.solve(rows @ covariance @ rows.T, excess))
    statistic = factor * (chi_square / len(rows))
    return WaldTest(statistic, float(special.fdtrc(len(rows), df, statistic)), len(rows), df)
