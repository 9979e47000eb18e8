"""Other families against dense algebra, their definitions, and mgcv."""

import json
import shutil
import subprocess

import dask.array as da
import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error
from scipy import linalg, special, stats

import bpst
from bpst import reference
from bpst._checks.errors import DataError
from bpst.families import Binomial, Gamma, NegativeBinomial, Poisson, Tweedie

SPACE = bpst.SplineSpace(meshes.random_mesh(0, 2))
FAMILIES = [Poisson(), Binomial(), NegativeBinomial(2), Gamma(), Tweedie(1.4)]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def simulate_survey(family, n=400, seed=0):
    rng = np.random.default_rng(seed)
    points, z, offset = rng.random((n, 2)), rng.normal(size=(n, 2)), rng.uniform(-0.5, 0.5, n)
    eta = np.sin(5 * points[:, 0]) * np.cos(3 * points[:, 1]) + z @ [0.4, -0.3] + offset
    mean, weights = np.exp(eta), rng.integers(1, 5, n) if family.name == "binomial" else np.ones(n)
    y = {
        "poisson": lambda: rng.poisson(mean),
        "binomial": lambda: rng.binomial(weights, special.expit(eta)) / weights,
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "tweedie": lambda: rng.gamma(1.5 * rng.poisson(mean**0.6 / 0.6), 0.4 * mean**0.4),
    }[family.name]()
    return {"points": points, "y": y, "covariates": z, "offset": offset, "weights": weights}


def build_matrices(data, space=SPACE):
    Q = reference.qr_null_basis(space)
    X = np.hstack([data["covariates"], space.basis_matrix(data["points"]) @ Q])
    return X, linalg.block_diag(np.zeros((2, 2)), Q.T @ space.penalty_matrix() @ Q), Q


def fit_dense(data, family, lam, space=SPACE):
    """Fisher scoring, from the textbook's variance functions."""
    (X, P, _), y, logit = build_matrices(data, space), data["y"], family.name == "binomial"
    beta = np.zeros(X.shape[1])
    for _ in range(200):
        eta = X @ beta + data["offset"]
        mean = special.expit(eta) if logit else np.exp(eta)
        slope = mean * (1 - mean) if logit else mean
        variance = {"negative_binomial": mean + mean**2 / 2, "gamma": mean**2, "tweedie": mean**1.4}
        w = data["weights"] * slope**2 / variance.get(family.name, slope)
        V = np.linalg.inv(X.T * w @ X + lam * P)
        beta = beta + V @ (X.T @ (w * (y - mean) / slope) - lam * P @ beta) / 2
    return beta, V, mean, w * (X @ V * X).sum(axis=1)


@each_family
@pytest.mark.parametrize("degree", [3, 5])
def test_matches_a_dense_solve(family, degree, solver):
    data, space = simulate_survey(family), bpst.SplineSpace(SPACE.mesh, degree)
    res = bpst.fit(**data, domain=space, family=family, lam=0.02)
    beta, V, mean, leverage = fit_dense(data, family, 0.02, space)
    np.testing.assert_allclose(res.params, beta[:2], rtol=1e-7)
    np.testing.assert_allclose(res.fittedvalues, mean, rtol=1e-6)
    np.testing.assert_allclose(res.leverage, leverage, rtol=1e-6)
    np.testing.assert_allclose(res.cov_params(), res.sigma2 * V[:2, :2], rtol=1e-6)
    assert (res.edf, res.deviance) == pytest.approx(
        (leverage.sum(), res.resid_deviance @ res.resid_deviance)
    )

    # A total's variance is its gradient's quadratic form in V, and draws have that covariance.
    new = simulate_survey(family, 50, seed=1)
    rows = build_matrices(new, space)[0]
    mean, areas = res.predict(new["points"], new["covariates"], 0), np.linspace(1, 2, 50)
    gradient = areas * (mean * (1 - mean) if family.name == "binomial" else mean) @ rows
    total = res.total(new["points"], new["covariates"], areas)
    assert (total.estimate, total.se**2) == pytest.approx(
        (areas @ mean, res.sigma2 * gradient @ V @ gradient)
    )
    draws = family.link(res.draw(new["points"][:4], new["covariates"][:4], size=4000))
    expected = res.sigma2 * rows[:4] @ V @ rows[:4].T
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.08 * expected.max())


@meshes.needs_data
@pytest.mark.parametrize("number", range(6))
def test_expected_values(number, solver):
    known = json.loads((meshes.DATA / "families/expected.json").read_text())
    case, data = known["cases"][number], pd.read_csv(meshes.DATA / "families/sample.csv")
    family = {"theta": NegativeBinomial, "power": Tweedie}
    family = next((kind(case[key]) for key, kind in family.items() if key in case), case["family"])
    left = "I(successes / trials)" if "trials" in case else case["response"]
    formula = f"{left} ~ z1 + z2" + " + offset(log(effort))" * ("offset" in case)
    mesh = meshes.shared_mesh(known["mesh"])
    res = bpst.fit_formula(
        formula, data, domain=mesh, lam=1, family=family, weights=case.get("trials")
    )
    actual = {"params": res.params, "edf": res.edf, "deviance": res.deviance}
    actual |= {"surface": res.surface(known["at"]), "unit_bayesian_se": res.bse / res.sigma2**0.5}
    for key, value in actual.items():
        np.testing.assert_allclose(value, case[key], rtol=1e-6, err_msg=key)


MGCV = """suppressMessages(library(mgcv)); read <- function(f) as.matrix(unname(read.table(f)))
d <- read("d"); X <- read("X"); y <- d[, 1]; o <- d[, 2]
m <- gam(y ~ X - 1 + offset(o), weights = d[, 3], paraPen = list(X = list(unname(read("P")))),
         family = {}, method = "REML")
cat(m$sp, if (is.null(m$family$getTheta)) 0 else m$family$getTheta(TRUE))"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R and mgcv")
@pytest.mark.parametrize(
    ("family", "in_r"),
    list(zip(FAMILIES, ["poisson", "binomial", "nb()", "Gamma(log)", "tw()"], strict=True)),
    ids=str,
)
@pytest.mark.slow
def test_reml_matches_mgcv(family, in_r, tmp_path):
    data = simulate_survey(family)
    X, P, _ = build_matrices(data)
    values, vectors = linalg.eigh(P)
    np.savetxt(tmp_path / "X", X @ vectors)
    np.savetxt(tmp_path / "P", np.diag(np.r_[np.zeros(5), values[5:]]))
    np.savetxt(tmp_path / "d", np.column_stack([data["y"], data["offset"], data["weights"]]))
    (tmp_path / "fit.R").write_text(MGCV.format(in_r))
    output = subprocess.check_output(["Rscript", "fit.R"], cwd=tmp_path)
    lam, shape = map(float, output.split())
    res = bpst.fit(**data, domain=SPACE, family=family.name, penalty="thin_plate")
    assert (res.criterion, res.lam) == ("reml", pytest.approx(lam, rel=0.03))
    assert next(iter(vars(res.family).values()), 0) == pytest.approx(shape, rel=0.005)


@pytest.mark.parametrize("scale", [0.01, 1, 20])
def test_the_tweedie_density_is_a_poisson_mixture_of_gammas(scale):
    y, family, counts = np.array([0.3, 4.0]), Tweedie(1.4), np.arange(1, 2000)[:, None]
    probabilities = stats.poisson.pmf(counts, y**0.6 / (0.6 * scale))
    amounts = stats.gamma(1.5 * counts, scale=0.4 * scale * y**0.4)
    expected = np.log((probabilities * amounts.pdf(y)).sum(axis=0)).sum()
    assert family.sum_saturated_logpdf(y, np.ones(2), scale) == pytest.approx(expected)
    np.testing.assert_allclose(
        family.cdf(y, y, np.ones(2), scale),
        1 - (probabilities * amounts.sf(y)).sum(axis=0),
        atol=1e-6,
    )


@each_family
def test_residuals_intervals_checks_and_saving(family, tmp_path):
    data, new = simulate_survey(family, 800), simulate_survey(family, 800, seed=1)
    res = bpst.fit(**data, domain=SPACE, family=family.name)
    assert stats.kstest(res.resid_quantile, "norm").pvalue > 0.01
    arguments = {key: value for key, value in new.items() if key != "y"}
    table = res.predict_interval(**arguments)
    assert (table.to_numpy() >= 0).all() and (
        family.name != "binomial" or table.to_numpy().max() <= 1
    )
    assert np.mean((table.obs_lower <= new["y"]) & (new["y"] <= table.obs_upper)) > 0.93
    assert "overdispersed" not in res.check() and "too many zeros" not in res.check()
    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    assert (loaded.summary(), loaded.family) == (res.summary(), res.family)
    assert loaded.total(covariates=[0, 0]) == res.total(covariates=[0, 0])


@pytest.mark.parametrize("penalty", ["thin_plate", "auto"])
@pytest.mark.parametrize("criterion", [None, "gcv", "blocks"])
@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(2)], ids=str)
def test_every_criterion_and_penalty(family, criterion, penalty):
    data = simulate_survey(family)
    res = bpst.fit(**data, domain=SPACE, family=family.name, criterion=criterion, penalty=penalty)
    truth = np.sin(5 * data["points"][:, 0]) * np.cos(3 * data["points"][:, 1])
    assert res.criterion == (criterion or "reml")
    assert np.std(res.surface(data["points"]) - truth) < 0.3


def test_blocks_score_the_held_out_deviance():
    data, grid = simulate_survey(Poisson()), [1e-3, 0.03, 10]
    res = bpst.fit(**data, domain=SPACE, family="poisson", criterion="blocks", lam=grid)
    fits = (bpst.fit(**data, domain=SPACE, family="poisson", lam=lam) for lam in grid)
    np.testing.assert_allclose(
        res.lam_path.blocks, [f.cross_validate("blocks").deviance for f in fits], rtol=1e-3
    )


def test_dask_dirichlet_condition_and_regressor():
    data = simulate_survey(Poisson())
    res = bpst.fit(**data, domain=SPACE, family="poisson", boundary_value=lambda p: 0.1 * p[:, 0])
    assert res.surface([(1, 0.5)])[0] == pytest.approx(0.1, abs=1e-4)
    res = bpst.fit(**data, domain=SPACE, family="poisson")
    lazy = bpst.fit(
        **{k: da.from_array(v, 150) for k, v in data.items()}, domain=SPACE, family="poisson"
    )
    np.testing.assert_allclose(lazy.fittedvalues.compute(), res.fittedvalues, rtol=1e-5)
    assert lazy.total(covariates=[0, 0]).se == pytest.approx(
        res.total(covariates=[0, 0], bias_correct=False).se, rel=1e-5
    )
    X = np.column_stack([data["points"], data["offset"], data["covariates"]])
    model = bpst.BPSTRegressor(SPACE, family="poisson", offset=2).fit(X, data["y"])
    expected = res.predict(data["points"], data["covariates"], data["offset"])
    np.testing.assert_allclose(model.predict(X), expected, rtol=1e-6)


def test_gaussian_offset_is_subtracted_from_the_response():
    data = simulate_survey(Gamma())
    res = bpst.fit(**data, domain=SPACE)
    plain = bpst.fit(data["points"], data["y"] - data["offset"], data["covariates"], SPACE)
    np.testing.assert_allclose(res.fittedvalues, plain.fittedvalues + data["offset"])
    np.testing.assert_allclose(
        res.predict(data["points"], data["covariates"], data["offset"]), res.fittedvalues
    )


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "tweedie"])
def test_zeros_and_separation_give_a_finite_fit_and_a_warning(family, expect_warning):
    rng = np.random.default_rng(0)
    points, y = meshes.inside(meshes.two_pieces(), 300, rng), rng.integers(0, 2, 300)
    basin = points[:, 0] > 1
    with expect_warning("separation", "(1.5, 1.5"):
        res = bpst.fit(
            points, y * ~basin, domain=meshes.two_pieces(), family=family, penalty="thin_plate"
        )
    assert res.fittedvalues[basin].max() < 1e-4 < 0.2 < res.fittedvalues[~basin].min()
    pooled = bpst.fit(points, y * ~basin, domain=meshes.two_pieces(), family=family)
    assert 1e-6 < pooled.fittedvalues[basin].mean() < 0.03  # by default, components share one mean
    group = np.arange(300) < 30
    for z in (group, ~group):
        with expect_warning("separation", "z1"):
            res = bpst.fit(points, y * ~group, z, meshes.two_pieces(), family=family)
        assert np.isnan(res.bse).all() and np.isnan(res.pvalues).all()
    with pytest.raises(DataError, check=lambda error: error.parameter == "y"):
        bpst.fit(points, 0 * y, domain=meshes.two_pieces(), family=family)


def test_responses_outside_the_support_raise():
    data = simulate_survey(NegativeBinomial(2), 1500)
    res = bpst.fit(**data, domain=SPACE, family="poisson", shared_errors=False)
    assert "overdispersed" in res.check() and "too many zeros" in " ".join(res.check().split())
    assert "family='poisson'" in bpst.fit(**data, domain=SPACE).notes[0]
    assert "family='binomial'" in bpst.fit(data["points"], data["y"] > 0, domain=SPACE).notes[0]
    for family, value in (("poisson", 0.5), ("binomial", 2), ("gamma", 0), ("tweedie", -1)):
        with pytest.raises(
            DataError, match=r"row\(s\): 7\.", check=lambda error: error.parameter == "y"
        ):
            bpst.fit(
                data["points"],
                np.where(np.arange(1500) == 7, value, 1),
                domain=SPACE,
                family=family,
            )


def simulate_overdispersed(seed):
    """Return mostly zero counts, sampled away from the boundary."""
    rng = np.random.default_rng(seed)
    points = 0.1 + 0.8 * rng.random((200, 2))
    return points, rng.poisson(rng.gamma(0.1, 500, 200))


def test_extreme_mean_and_total_warn(expect_warning):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    with expect_warning("overshoot", "negative_binomial"):
        res = bpst.fit(
            *simulate_overdispersed(0), domain=square, family="poisson", criterion="reml"
        )
    assert np.isfinite(res.total().upper)
    assert "negative_binomial" in res.check()


@pytest.mark.parametrize("seed", range(4))
def test_negative_binomial_fits_strongly_overdispersed_counts(seed):
    res = bpst.fit(*simulate_overdispersed(seed), domain=SPACE, family="negative_binomial")
    assert 0.07 < res.family.theta < 0.15 and 20 < res.total().estimate < 120


def test_gross_overdispersion_warns_during_the_fit(expect_warning):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 50, 500))
    with expect_warning("overdispersion", "poisson"):
        bpst.fit(rng.random((500, 2)), counts, domain=SPACE, family="poisson", shared_errors=False)


def test_zero_boundary_value_under_a_log_link_is_rejected():
    with expect_error(bpst.ParameterError, "boundary_value", "boundary_link_scale"):
        bpst.fit(
            **simulate_survey(Poisson()), domain=SPACE, family="poisson", boundary_value=0, lam=0.1
        )
