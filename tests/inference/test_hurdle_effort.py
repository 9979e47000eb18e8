"""A hurdle as one model: its offset, its duplicates and its joint intervals."""

import meshes
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bpst
from bpst.families._counts import CloglogBinomial
from bpst.families._family import Family, Response

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning", "error::RuntimeWarning")

MESH, FORMULA = meshes.regular(2), "catch ~ offset(log(effort))"
FAMILIES = [
    "hurdle_gamma",
    pytest.param("hurdle_lognormal", marks=pytest.mark.slow),
    pytest.param("hurdle_negative_binomial", marks=pytest.mark.slow),
]
NEW = pd.DataFrame({"x": 0.5, "y": 0.5, "effort": [0.1, 1, 5]})


def simulate_tows(family, count=800):
    """Return catches of a Poisson number of groups, with a mean of 0.7 × effort."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    data["effort"] = rng.lognormal(0, 1, count)
    groups = rng.poisson(0.7 * data.effort)
    return data.assign(catch=groups if "binomial" in family else rng.gamma(4 * groups, 0.25))


def test_cloglog_derivatives_match_differences_of_the_bernoulli_likelihood():
    family, eta, y = CloglogBinomial(), np.linspace(-8, 2, 20), np.arange(20) % 2.0
    response = Response(y, np.empty((20, 0)))
    expected = -2 * stats.bernoulli.logpmf(y, stats.poisson.sf(0, np.exp(eta)))
    np.testing.assert_allclose(family.compute_loss(response, eta), expected)
    differences = Family.compute_derivatives(family, response, eta)
    np.testing.assert_allclose(family.compute_derivatives(response, eta), differences, atol=1e-5)
    slopes = [optimize.approx_fprime(value, family.mean).item() for value in eta]
    np.testing.assert_allclose(family.compute_mean_derivative(family.mean(eta)), slopes, 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_effort_raises_presence_and_the_mean(family, tmp_path):
    data = simulate_tows(family)
    res = bpst.fit_formula(FORMULA, data, domain=MESH, family=family, lam=100)
    np.testing.assert_allclose(res.predict(NEW), 0.7 * NEW.effort, rtol=0.15)
    np.testing.assert_allclose(res.exceedance(NEW, 0), -np.expm1(-0.7 * NEW.effort), rtol=0.15)
    draws = res.draw(NEW, size=20_000, observations=True)
    np.testing.assert_allclose(draws.mean(axis=0), res.predict(NEW), rtol=0.1)
    assert res.distribution(data).logpdf(data.catch).sum() == pytest.approx(res.loglik, abs=2)

    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    refit = bpst.fit_formula(FORMULA, data, model=loaded.model)
    points, offset = data[["x", "y"]].to_numpy(), np.log(data.effort).to_numpy()
    from_arrays = bpst.fit(
        points, data.catch.to_numpy(), None, MESH, offset=offset, family=family, lam=100
    )
    for other in (loaded, refit, from_arrays):
        assert other.total().estimate == pytest.approx(res.total().estimate, rel=1e-5)
        assert other.loglik == pytest.approx(res.loglik, abs=0.01)

    rescaled = data.assign(effort=1e4 * data.effort)
    other = bpst.fit_formula(FORMULA, rescaled, domain=MESH, family=family, lam=100, presence="~1")
    assert 1e4 * other.total().upper == pytest.approx(res.total().upper, rel=1e-4)


def test_presence_that_is_independent_of_effort_gets_no_offset():
    data, rng = simulate_tows("hurdle_gamma"), np.random.default_rng(1)
    data["catch"] = rng.gamma(4, data.effort / 4) * rng.integers(2, size=len(data))
    res = bpst.fit_formula(FORMULA, data, domain=MESH, family="hurdle_gamma", lam=100)
    np.testing.assert_allclose(res.exceedance(NEW, 0), 0.5, atol=0.05)
    np.testing.assert_allclose(res.predict(NEW), NEW.effort / 2, rtol=0.1)


@pytest.mark.parametrize("uses_formula", [True, False])
def test_duplicates_count_once_in_both_parts(uses_formula):
    def fit(table):
        if uses_formula:
            return bpst.fit_formula("catch ~ effort", table, domain=MESH, family="hurdle_gamma")
        return bpst.fit(table[["x", "y"]], table.catch, table.effort, MESH, family="hurdle_gamma")

    data = simulate_tows("hurdle_gamma", 150)
    once, twice = fit(data), fit(pd.concat([data, data], ignore_index=True))
    assert [part.nobs for part in twice.parts] == [150, np.count_nonzero(data.catch)]
    np.testing.assert_allclose(twice.bse, once.bse, rtol=0.02)


def test_limits_are_quantiles_of_the_joint_draws():
    data = simulate_tows("hurdle_gamma", 150)
    data["catch"] *= data.x > np.random.default_rng(1).uniform(0.2, 0.6, 150)
    res = bpst.fit_formula("catch ~ 1", data, domain=MESH, family="hurdle_gamma", lam=0.1)
    band, draws = res.predict_interval(data[:30]), res.draw(data[:30], size=20_000)
    for misses in (draws < band.lower.to_numpy(), draws > band.upper.to_numpy()):
        np.testing.assert_allclose(misses.mean(axis=0), 0.025, atol=0.012)
    assert (band.upper <= res.parts.amount.predict_interval(data[:30]).upper).all()
