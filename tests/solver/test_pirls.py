"""Sparse terms, several λs at once, and the likelihood, against dense algebra and against R."""

import shutil
import subprocess

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from dense import Dense, indicators
from expectations import expect_diagnostic, expect_error
from scipy import optimize, stats

import bpst
from bpst import DataError, FormulaError
from bpst.families import NegativeBinomial, Tweedie

SPACE, BOX = bpst.SplineSpace(meshes.regular(2)), shapely.box(0, 0, 1, 1)


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "a"])
    d["boat"], d["day"] = rng.permutation(n) % 40, rng.permutation(n) % 33
    eta = np.sin(5 * d.x) * np.cos(3 * d.y) + d.a
    eta += rng.normal(0, 0.5, 40)[d.boat] + rng.normal(0, 0.3, 33)[d.day]
    return d.assign(v=eta + rng.normal(0, 0.3, n), n=rng.poisson(np.exp(1 + eta)))


D = table()


def parts(d):
    return d[["x", "y"]], d[["a"]].to_numpy(), indicators(d.boat, 40), indicators(d.day, 33)


def crossed(family):
    response = {"gaussian": "v", "poisson": "n"}[family]
    formula = f"{response} ~ a + re(boat) + re(day)"
    res = bpst.fit_formula(formula, D, domain=SPACE, family=family, criterion="reml")
    dense = Dense(SPACE, *parts(D))

    def penalty(lams):
        return dense.penalty(lams[0] * dense.energy(), lams[1] * np.eye(40), lams[2] * np.eye(33))

    return res, dense, penalty, D[response].to_numpy(float)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_crossed_intercepts_match_a_dense_solve(family, solver):
    res, dense, penalty, y = crossed(family)
    c, inverse, edf = dense.solve(y, penalty([res.lam, *res.terms.lam]), family == "poisson")
    cov, boats = res.sigma2 * inverse, slice(*dense.ends[1:3])
    close = {"rtol": 2e-4, "atol": 1e-6}
    np.testing.assert_allclose([res.params.a, res.bse.a], [c[0], cov[0, 0] ** 0.5], **close)
    np.testing.assert_allclose(
        [res.edf, res.terms.edf.iloc[0]], [edf.sum(), edf[boats].sum()], **close
    )
    np.testing.assert_allclose(
        res.effects["re(boat)"].T, [c[boats], cov.diagonal()[boats] ** 0.5], rtol=1e-3, atol=1e-5
    )
    assert res.terms.sd.iloc[0] == pytest.approx((res.sigma2 / res.terms.lam.iloc[0]) ** 0.5)
    new = table(50, 1)  # whose boats, days and places have not met
    x, found = dense.columns(*parts(new)), res.predict_interval(new)
    mean = dense.compute_poisson_mean(x, c, inverse) if family == "poisson" else x @ c
    slope = res.family.compute_mean_derivative(mean)
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(found.se, slope * np.sqrt((x @ cov * x).sum(1)), **close)
    assert res.total(new).se == pytest.approx((slope @ x @ cov @ x.T @ slope) ** 0.5, rel=0.03)
    draws = res.family.link(res.draw(new, size=4000, seed=1))
    assert np.abs(np.cov(draws.T) - x @ cov @ x.T).max() < 0.1 * (x @ cov @ x.T).max()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_three_lams_maximize_a_dense_reml(family):
    res, dense, penalty, y = crossed(family)
    found = np.log([res.lam, *res.terms.lam])
    best = optimize.minimize(
        lambda logs: dense.reml(y, penalty(np.exp(logs)), 4, family == "poisson"),
        found + 0.2,
        options={"eps": 1e-4, "gtol": 1e-2},
    )
    np.testing.assert_allclose(found, best.x, atol=0.03)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.slow
def test_three_lams_are_those_of_mgcv(tmp_path):
    res, dense, penalty, y = crossed("poisson")
    np.savetxt(tmp_path / "rows", np.column_stack([y, dense.x]))
    np.savetxt(tmp_path / "penalties", np.vstack([(P + P.T) / 2 for P in map(penalty, np.eye(3))]))
    script = """d <- as.matrix(read.table("rows")); P <- unname(as.matrix(read.table("penalties")))
        y <- d[, 1]; X <- d[, -1]; k <- ncol(X); S <- lapply(0:2, function(j) P[j * k + 1:k, ])
        cat(mgcv::gam(y ~ X - 1, poisson, paraPen = list(X = S), method = "REML")$sp)"""
    theirs = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path).split()
    np.testing.assert_allclose([res.lam, *res.terms.lam], np.array(theirs, float), rtol=0.03)


def test_nested_intercepts_are_those_of_the_joined_labels():
    d = D.assign(gear=D.day % 2, pair=D.boat * 2 + D.day % 2)
    nested, joined = (
        bpst.fit_formula(f"v ~ re(boat) + re({inner})", d, domain=SPACE, lam=0.1)
        for inner in ("boat:gear", "pair")
    )
    np.testing.assert_allclose(nested.fittedvalues, joined.fittedvalues, atol=1e-9)
    assert nested.effects["re(boat:gear)"].index.names == ["boat", "gear"]


def test_thousands_of_levels_give_their_spread():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((9000, 2)), columns=["x", "y"]).assign(g=np.arange(9000) % 3000)
    d["v"] = d.x + rng.normal(0, 2, 3000)[d.g] + rng.normal(size=9000)
    res = bpst.fit_formula("v ~ re(g)", d, domain=SPACE)
    assert res.terms.sd.iloc[0] == pytest.approx(2, rel=0.05)
    assert res.leverage.sum() == pytest.approx(res.edf)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "gamma"])
def test_the_log_likelihood_is_the_sum_of_log_densities(family):
    y = D.n + (family == "gamma")
    res = bpst.fit(D[["x", "y"]], y, D.a, SPACE, family=family, shared_errors=False, adaptive=False)
    mean, phi, theta = res.fittedvalues, res.sigma2, getattr(res.family, "theta", 1)
    densities = {
        "gaussian": lambda: stats.norm.logpdf(y, mean, phi**0.5),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.logpmf(y, theta, theta / (theta + mean)),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / phi, scale=mean * phi),
    }[family]()
    further = family != "poisson"
    assert res.loglik == pytest.approx(densities.sum())
    assert res.aic == pytest.approx(2 * (res.edf + further - densities.sum()))


def waves(n, frequency, theta):
    rng = np.random.default_rng(1)
    points = rng.random((n, 2))
    truth = 2.5 + 1.5 * np.sin(frequency * points).prod(axis=1)
    return points, rng.negative_binomial(theta, theta / (theta + np.exp(truth))), truth


def test_a_free_theta_does_not_stick_at_a_plane():
    points, y, _ = waves(1500, 28, 10)
    free, given = (
        bpst.fit(points, y, domain=meshes.regular(8), family=family, criterion="reml")
        for family in (NegativeBinomial(), NegativeBinomial(10))
    )
    assert free.edf == pytest.approx(given.edf, rel=0.15) and free.edf > 100


@pytest.mark.filterwarnings("ignore:.*extrapolated far beyond")
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_small_theta_does_not_hide_a_bad_mesh():
    points, y, _ = waves(600, 14, 20)
    coarse, fine, chosen = (
        bpst.fit(
            points, y, domain=BOX, family="negative_binomial", n_triangles=size, criterion="reml"
        )
        for size in (2, 60, [2, 60])
    )
    assert chosen.aic == fine.aic < coarse.aic
    assert fine.cross_validate(3).deviance < 0.6 * coarse.cross_validate(3).deviance


@pytest.mark.parametrize("power", [1.01, 1.1, 1.9])
def test_the_tweedie_distribution_is_a_sum_of_gammas(power):
    y, counts = np.linspace(0.5, 25, 99), np.arange(1, 300)[:, None]
    number = 8 ** (2 - power) / (2 - power)
    sums = stats.gamma(counts * (2 - power) / (power - 1), scale=(power - 1) * 8 ** (power - 1))
    exact = np.exp(-number) + (stats.poisson.pmf(counts, number) * sums.cdf(y)).sum(axis=0)
    np.testing.assert_allclose(Tweedie(power).cdf(y, 8 + 0 * y, 1 + 0 * y, 1), exact, atol=1e-6)


def test_a_random_intercept_may_repeat_a_slope_or_a_place():
    d = D.assign(x=(D.boat % 8 + 0.5) / 8, y=(D.boat // 8 + 0.5) / 5)
    d.loc[d.boat == 0, "x"] = -0.01
    res = bpst.fit_formula("v ~ day + re(day) + re(boat)", d, domain=SPACE.mesh, snap=0.1, lam=1)
    assert abs(res.params.day) < 3 * res.bse.day


@pytest.mark.parametrize(
    ("formula", "change", "options", "expectation"),
    [
        (
            "v ~ s(m, cyclic=True)",
            {"m": D.day % 12 + 1},
            {},
            expect_error(FormulaError, match="period=12"),
        ),
        (
            "v ~ code",
            {"code": (D.day % 4).astype(str)},
            {},
            expect_error(DataError, match=r"C\(code\)"),
        ),
        (
            "n ~ C(k)",
            {"k": D.day % 3, "n": D.n * (D.day % 3 > 0)},
            {"family": "poisson"},
            expect_diagnostic("separation", r"\b0 of k\b"),
        ),
    ],
)
def test_a_doubtful_term_is_named(formula, change, options, expectation):
    with expectation:
        bpst.fit_formula(formula, D.assign(**change), domain=SPACE, lam=1, **options)


def test_packed_dates_are_refused_and_a_lost_offset_is_named():
    with expect_error(DataError, "data"):
        bpst.fit_formula("v ~ days(date)", D.assign(date=20200101 + D.day % 28), domain=SPACE)
    res = bpst.fit(D[["x", "y"]], D.n, domain=SPACE, family="poisson", offset=D.a, lam=1)
    with expect_error(bpst.ParameterError, "offset", "missing_offset"):
        res.predict(D[["x", "y"]])
    np.testing.assert_allclose(res.predict(D[["x", "y"]], offset=0) * np.exp(D.a), res.fittedvalues)
