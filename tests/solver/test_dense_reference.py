"""Every family and term against dense algebra, at a given mesh, penalty and λ."""

from itertools import product

import meshes
import numpy as np
import pandas as pd
import pytest
from dense import Dense
from scipy import special, stats

import bpst
from bpst.api.results import get_fitted_model
from bpst.families import Binomial, Gamma, NegativeBinomial, Poisson, Student, Tweedie

SPACE, LAM, COUNT = bpst.SplineSpace(meshes.regular(2)), 0.05, 240
FAMILIES = {
    "gaussian": "gaussian",
    "poisson": Poisson(),
    "binomial": Binomial(),
    "negative_binomial": NegativeBinomial(3),
    "gamma": Gamma(),
    "tweedie": Tweedie(1.4),
    "student": Student(6),
    "censored": "gaussian",
}
VARIANCE_FUNCTIONS = {
    "poisson": lambda mean: mean,
    "negative_binomial": lambda mean: mean + mean**2 / 3,
    "gamma": lambda mean: mean**2,
    "tweedie": lambda mean: mean**1.4,
}
TERMS = {
    "none": "1",
    "curve": "s(b)",
    "intercepts": "re(level)",
    "slopes": "re(level, slope=b)",
    "varying": "varying(b, size=5)",
    "independent": "evolving(time, 'independent', size=4)",
    "ar1": "evolving(time, 'ar1', size=4)",
    "walk": "evolving(time, 'walk', size=4)",
    "smooth": "evolving(time, 'smooth', size=4, k=3)",
    "replicate": "replicate(level, size=4)",
    "correlated_errors": "1",
}


def simulate(family, term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((COUNT, 4)), columns=["x", "y", "a", "b"])
    data["level"], data["time"] = np.arange(COUNT) % 8, np.arange(COUNT) % 5
    eta = np.sin(4 * data.x) * np.cos(3 * data.y) + data.a / 2
    if term == "correlated_errors":
        data[["x", "y"]] = data[["x", "y"]].to_numpy()[np.arange(COUNT) % 40]
        eta = np.sin(4 * data.x) + data.a / 2 + rng.normal(0, 0.6, 40)[np.arange(COUNT) % 40]
    elif term != "none":
        eta += np.sin(5 * data.b) / 2 + np.cos(3 * data.x + data.time) / 2
        eta += rng.normal(0, 0.4, 8)[data.level] * (1 + data.b * data.y)
    mean = np.exp(eta)
    data["response"] = {
        "gaussian": lambda: rng.normal(eta, 0.3),
        "poisson": lambda: rng.poisson(3 * mean),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, mean)),
        "gamma": lambda: rng.gamma(5, mean / 5),
        "tweedie": lambda: rng.gamma(1.5 * rng.poisson(mean**0.6 / 0.3), 0.2 * mean**0.4),
        "student": lambda: eta + 0.3 * rng.standard_t(6, COUNT),
        "censored": lambda: np.maximum(rng.normal(eta, 0.3), -0.2),
    }[family]()
    return data


def build_dense_system(result):
    """Return the design matrix, the prior precision, and the number of dense columns."""
    observations, terms = get_fitted_model(result).build_observations(), result.model.terms
    blocks = []
    for term in (term for term in terms if term.is_sparse):
        block, values = term.build_columns(observations)
        blocks.append(np.zeros((COUNT, term.size // term.width, term.width)))
        blocks[-1][np.arange(COUNT), block] = values
    dense = Dense(
        SPACE, observations.points, observations.z, *(block.reshape(COUNT, -1) for block in blocks)
    )
    precision = np.zeros((dense.x.shape[1],) * 2)
    precision[slice(*dense.ends[:2]), slice(*dense.ends[:2])] = LAM * dense.energy()
    for term in terms:
        index = np.r_[term.penalized_slice] + SPACE.dimension * term.is_sparse
        precision[np.ix_(index, index)] = (
            term.build_precision_root().T @ term.build_precision_root()
        ).toarray()
    return dense.x, precision, observations.p


def compute_score_and_information(family, y, eta, scale):
    if family == "gaussian":
        return y - eta, np.ones(COUNT)
    if family == "student":
        return 7 * (y - eta) / (6 + (y - eta) ** 2 / scale), np.full(COUNT, 7 / 9)
    if family == "binomial":
        return y - special.expit(eta), special.expit(eta) * special.expit(-eta)
    mean = np.exp(eta)
    variance = VARIANCE_FUNCTIONS[family](mean)
    return (y - mean) * mean / variance, mean**2 / variance


def solve_by_scoring(family, x, precision, y, scale):
    """Return the coefficients and the working weights, by Fisher scoring."""
    coefficients = np.zeros(x.shape[1])
    if family == "student":  # whose likelihood is not concave, so it starts from least squares
        coefficients = np.linalg.solve(x.T @ x + precision, x.T @ y)
    for _ in range(500):
        score, weights = compute_score_and_information(family, y, x @ coefficients, scale)
        gradient = x.T @ score - precision @ coefficients
        step = np.linalg.solve(x.T * weights @ x + precision, gradient)
        change = abs(x @ step).max()
        coefficients += step / max(change, 1)
        if change < 1e-11:
            return coefficients, weights
    pytest.fail("The dense reference did not converge.")


def solve_by_expectation_propagation(x, precision, y, scale):
    """Match each site to the moments of a truncated normal, as SciPy gives them."""
    index, weights, values = np.flatnonzero(y == y.min()), np.ones(COUNT), y.copy()
    for _ in range(500):
        inverse = np.linalg.inv(x.T * weights @ x + precision)
        coefficients = inverse @ (x.T @ (weights * values))
        mean, variance = x[index] @ coefficients, np.vecdot(x[index] @ inverse, x[index])
        cavity_variance = 1 / (1 / variance - weights[index])
        cavity_mean = cavity_variance * (mean / variance - (weights * values)[index])
        sd, slope = np.sqrt(scale * (cavity_variance + 1)), cavity_variance / (cavity_variance + 1)
        latent = stats.truncnorm(-np.inf, (y.min() - cavity_mean) / sd, cavity_mean, sd)
        new_mean = cavity_mean + slope * (latent.mean() - cavity_mean)
        new_variance = slope + slope**2 * latent.var() / scale
        if max(abs(new_mean - mean).max(), abs(new_variance - variance).max()) < 1e-11:
            return coefficients, weights
        weights[index] = np.maximum(1 / new_variance - 1 / cavity_variance, 1e-14)
        values[index] = (new_mean / new_variance - cavity_mean / cavity_variance) / weights[index]
    pytest.fail("The dense reference did not converge.")


def list_cases():
    for family, term in product(FAMILIES, TERMS):
        is_quick = family in ("gaussian", "poisson") or term in ("none", "intercepts")
        yield pytest.param(family, term, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("family", "term"), list(list_cases()))
@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_fit_matches_dense_reference(family, term):
    data = simulate(family, term)
    y = data.response.to_numpy(float)
    result = bpst.fit_formula(
        f"response ~ a + {TERMS[term]}",
        data,
        domain=SPACE,
        family=FAMILIES[family],
        censored=y == y.min() if family == "censored" else None,
        shared_errors=term == "correlated_errors",
        lam=LAM,
    )
    x, precision, p = build_dense_system(result)
    if family == "censored":
        coefficients, weights = solve_by_expectation_propagation(x, precision, y, result.sigma2)
    else:
        coefficients, weights = solve_by_scoring(family, x, precision, y, result.sigma2)
    inverse = np.linalg.inv(x.T * weights @ x + precision)
    leverage = weights * np.vecdot(x @ inverse, x)
    surface = x[:, p : p + SPACE.dimension] @ coefficients[p : p + SPACE.dimension]

    tolerance = {"rtol": 1e-8, "atol": 1e-8}
    np.testing.assert_allclose(result.params.a, coefficients[0], **tolerance)
    statistics, basis = get_fitted_model(result).statistics, SPACE.basis_matrix(data[["x", "y"]])
    np.testing.assert_allclose(basis @ statistics.surface.ravel(), surface, **tolerance)
    np.testing.assert_allclose(
        statistics.coefficients[p:], coefficients[p + SPACE.dimension :], **tolerance
    )
    np.testing.assert_allclose(statistics.bread, inverse[:p, :p], **tolerance)
    np.testing.assert_allclose(result.leverage, leverage, **tolerance)
    np.testing.assert_allclose(result.edf, leverage.sum(), **tolerance)
