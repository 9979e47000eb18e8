"""Tail probabilities and quantiles, against SciPy's distributions and adaptive quadrature."""

import meshes
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bpst
from bpst import families
from bpst.families._counts import TruncatedNegativeBinomial
from bpst.inference.mixture import PredictiveMixture

SCALE = 0.5


def compute_tweedie_tail(y, mean, method):
    """The full Poisson-gamma series for power 1.5, at which each amount is exponential."""
    counts, number = np.arange(1, 3000), 2 * mean**0.5 / SCALE
    tails = getattr(stats.gamma, method)(y, counts, scale=SCALE * mean**0.5 / 2)
    return stats.poisson.pmf(counts, number) @ tails + np.exp(-number) * (method == "cdf")


def compute_truncated_tail(y, mean, method):
    parent = stats.nbinom(3, 3 / (3 + mean))
    return (parent.sf(y) if method == "sf" else parent.pmf(np.arange(1, y + 1)).sum()) / parent.sf(
        0
    )


# The family, η, the weight, the tail probability given η, a low value and a high value.
CASES = {
    "poisson": (
        families.Poisson(), 4, 1,
        lambda y, eta, m: getattr(stats.poisson, m)(y, np.exp(eta)), 1, 400
    ),
    "negative_binomial": (
        families.NegativeBinomial(9), 6, 1,
        lambda y, eta, m: getattr(stats.nbinom, m)(y, 9, 9 / (9 + np.exp(eta))), 2, 20000,
    ),
    "truncated": (
        TruncatedNegativeBinomial(3), 9, 1,
        lambda y, eta, m: compute_truncated_tail(y, np.exp(eta), m), 2, 10**6,
    ),
    "binomial": (
        families.Binomial(), 0, 100,
        lambda y, eta, m: getattr(stats.binom, m)(round(100 * y), 100, special.expit(eta)),
        0.02, 0.98,
    ),
    "gamma": (
        families.Gamma(), 1, 1,
        lambda y, eta, m: getattr(stats.gamma, m)(y, 1 / SCALE, scale=SCALE * np.exp(eta)),
        1e-9, 400,
    ),
    "tweedie": (
        families.Tweedie(1.5), 5, 1,
        lambda y, eta, m: compute_tweedie_tail(y, np.exp(eta), m), 0.5, 3000,
    ),
    "student": (
        families.Student(5, sigma=SCALE**0.5), 1, 1,
        lambda y, eta, m: getattr(stats.t, m)(y, 5, eta, SCALE**0.5), -1e5, 1e5,
    ),
}  # fmt: skip


def build_mixture(case, eta_sd, size=1):
    family, eta, weight, *_ = CASES[case]
    scale = 1.0 if family.has_known_scale else SCALE
    return PredictiveMixture(
        family, scale, 1e12, *(np.full(size, float(v)) for v in (eta, eta_sd**2, weight))
    )


@pytest.mark.parametrize("eta_sd", [0.05, 0.4])
@pytest.mark.parametrize("method", ["cdf", "sf"])
@pytest.mark.parametrize("case", CASES)
def test_tail_probability_matches_quadrature(case, method, eta_sd):
    _, eta, _, compute_tail, low, high = CASES[case]
    y = high if method == "sf" else low

    def integrand(z):
        return compute_tail(y, eta + eta_sd * z, method) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    expected, _ = integrate.quad(integrand, -22, 22, epsabs=0, epsrel=1e-6, points=[-8, 0, 8])
    assert 0 < expected < 1e-4
    actual = getattr(build_mixture(case, eta_sd), method)(np.array([float(y)]))
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.parametrize("eta_sd", [0.05, 0.4])
@pytest.mark.parametrize("case", CASES)
def test_quantiles_invert_the_tail_probabilities(case, eta_sd):
    q = np.array([1e-40, 1e-20, 1e-6, 5e-4, 2e-3, 0.3, 0.9999])
    mixture = build_mixture(case, eta_sd, len(q))
    lower, upper = mixture.ppf(q), mixture.isf(q)
    if np.any(step := mixture.family.get_support_step(mixture.weights)):
        assert (mixture.sf(upper) <= q).all() and (q < mixture.sf(upper - step)).all()
        assert (mixture.cdf(lower) >= q).all() and (q > mixture.cdf(lower - step)).all()
    else:
        np.testing.assert_allclose(mixture.sf(upper), q, rtol=1e-4)
        at_zero = mixture.cdf(np.zeros(len(q))) * (case == "tweedie")
        np.testing.assert_allclose(mixture.cdf(lower), np.maximum(q, at_zero), rtol=1e-4)


@pytest.mark.parametrize("eta_sd", [0.05, 0.4, 2])
def test_probabilities_are_monotone_and_complementary(eta_sd):
    y = np.exp(4 + np.linspace(-1, 1, 600) * (0.8 + 6 * eta_sd))
    mixture = build_mixture("poisson", eta_sd, len(y))
    below, above = mixture.cdf(y), mixture.sf(y)
    assert (np.diff(above) <= 0).all() and (np.diff(below) >= 0).all() and above[-1] < 1e-5
    np.testing.assert_allclose(below + above, 1, rtol=1e-14)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    table["n"], table["v"] = rng.poisson(3, 200), rng.gamma(20, 0.1, 200)
    return table.assign(catch=table.v * (table.n > 1))


def fit_table(formula, table, **options):
    return bpst.fit_formula(formula, table, domain=meshes.regular(2), lam=1, **options)


def test_count_tail_is_the_sum_of_its_probabilities(table):
    distribution = fit_table("n ~ 1", table, family="poisson").distribution(table[:2])
    expected = special.logsumexp(distribution.logpmf(np.arange(31, 90)[:, None]), axis=0)
    np.testing.assert_allclose(distribution.logsf(30), expected, rtol=1e-6)
    np.testing.assert_array_equal(distribution.isf(distribution.sf(30)), 30)


@pytest.mark.parametrize(
    ("left", "inverse"), [("v", None), ("log(v)", np.exp), ("I(-v)", np.negative)]
)
def test_gaussian_upper_quantile_is_students(left, inverse, table):
    result = fit_table(f"{left} ~ 1", table)
    row = result.predict_interval(table[:1])
    fitted = stats.t(result.nobs - result.edf, row["mean"], np.sqrt(row.se**2 + result.sigma2))
    expected = fitted.ppf(1e-20) if inverse is np.negative else fitted.isf(1e-20)
    actual = result.distribution(table[:1], original_scale=bool(inverse)).isf(1e-20)
    np.testing.assert_allclose(actual, inverse(expected) if inverse else expected, rtol=1e-9)


@pytest.mark.parametrize("family", ["hurdle_gamma", "hurdle_lognormal"])
def test_hurdle_upper_quantile_leaves_the_requested_probability(family, table):
    distribution = fit_table("catch ~ 1", table, family=family).distribution(table[:1])
    (quantile,) = distribution.isf(1e-20)
    y = np.linspace(quantile, 4 * quantile, 2001)
    assert integrate.simpson(distribution.pdf(y[:, None]).ravel(), x=y) / 1e-20 == pytest.approx(
        1, rel=1e-3
    )
    np.testing.assert_array_equal(distribution.isf([[0.999], [1]]), 0)


def test_smooth_tail_needs_few_evaluations():
    sizes = []

    class CountingPoisson(families.Poisson):
        def sf(self, y, mean, weights, scale):
            sizes.append(mean.size)
            return super().sf(y, mean, weights, scale)

    mixture = PredictiveMixture(
        CountingPoisson(), 1.0, 1e12, np.ones(100), np.full(100, 1e-3), np.ones(100)
    )
    assert (mixture.sf(np.full(100, 40.0)) > 0).all() and sum(sizes) <= 8 * 100
