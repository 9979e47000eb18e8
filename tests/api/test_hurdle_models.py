import warnings
from functools import cache

import meshes
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from expectations import expect_diagnostic
from scipy import optimize, special, stats

import bpst
from bpst import plotting
from bpst.cli import main

MESH = meshes.regular(3)
FAMILIES = ["hurdle_gamma", "hurdle_lognormal", "hurdle_negative_binomial"]
NEW = pd.DataFrame({"x": [0.2, 0.7, 0.5], "y": [0.3, 0.6, 0.9], "a": [0, 1, -1], "year": [1, 2, 2]})


def simulate_survey(family, n=600):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    d = d.assign(a=rng.normal(size=n), year=1 + np.arange(n) % 2, effort=rng.uniform(1, 2, n))
    mean = np.exp(d.y + d.a / 2)
    amounts = {
        "hurdle_gamma": rng.gamma(3, mean / 3),
        "hurdle_lognormal": mean * rng.lognormal(0, 0.5, n),
        "hurdle_negative_binomial": stats.nbinom.isf(
            stats.nbinom.sf(0, 2, 2 / (2 + mean)) * rng.random(n), 2, 2 / (2 + mean)
        ),
    }
    return d.assign(v=amounts[family] * (rng.random(n) < special.expit(3 * d.x - 1.5)))


@cache
def fit_survey(family):
    return bpst.fit_formula(
        "v ~ a", simulate_survey(family), domain=MESH, family=family, presence="~ 1"
    )


def test_parts_match_separate_fits():
    res, d = fit_survey("hurdle_gamma"), simulate_survey("hurdle_gamma")
    presence = bpst.fit_formula("I(v > 0) ~ 1", d, domain=MESH, family="binomial")
    amount = bpst.fit_formula("v ~ a", d[d.v > 0], domain=MESH, family="gamma")
    np.testing.assert_allclose(res.predict(NEW), presence.predict(NEW) * amount.predict(NEW))
    assert res.aic == pytest.approx(presence.aic + amount.aic)
    assert res.params.to_dict() == {("amount", "a"): pytest.approx(amount.params["a"])}


def test_truncated_negative_binomial_matches_direct_mle():
    d = simulate_survey("hurdle_negative_binomial")
    res = bpst.fit_formula("v ~ a", d, domain=MESH, family="hurdle_negative_binomial", lam=1e7)
    d, theta = d[d.v > 0], res.parts.amount.family.theta

    def loss(c):
        count = stats.nbinom(theta, theta / (theta + np.exp(c[0] + d[["a", "x", "y"]] @ c[1:])))
        return (count.logsf(0) - count.logpmf(d.v)).sum()

    best = optimize.minimize(loss, np.zeros(4))
    assert res.params["amount", "a"] == pytest.approx(best.x[1], abs=1e-4)
    assert res.parts.amount.loglik == pytest.approx(-best.fun, abs=1e-3) and 1.2 < theta < 4


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * ("binomial" in f)) for f in FAMILIES]
)
def test_distribution_draws_and_totals_agree(family):
    res, d = fit_survey(family), simulate_survey(family)
    whole, draws = res.distribution(NEW), res.draw(NEW, size=50_000, observations=True)
    np.testing.assert_allclose(draws.mean(axis=0), res.predict(NEW), rtol=0.05)
    np.testing.assert_allclose(draws.std(axis=0), whole.std(), rtol=0.06)
    np.testing.assert_allclose((draws == 0).mean(axis=0), whole.cdf(0), atol=0.012)
    np.testing.assert_allclose((draws > 2).mean(axis=0), res.exceedance(NEW, 2), atol=0.012)
    # The two differ only in that the distribution allows for the error of the fit.
    assert res.distribution(d).logpdf(d.v).sum() == pytest.approx(res.loglik, abs=2)
    totals, means = res.total(NEW, by="year"), res.draw(NEW, size=20_000)
    np.testing.assert_allclose(totals.estimate, res.predict(NEW).groupby(NEW.year).sum())
    east = means @ NEW.x / means.sum(axis=1)
    centre = res.centre(NEW).iloc[0]
    assert (centre.x, centre.x_se) == pytest.approx((east.mean(), east.std()), rel=0.06)
    assert totals.se[2] == pytest.approx(means[:, 1:].sum(axis=1).std(), rel=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_loaded_fit_and_model_reproduce_results(family, tmp_path):
    (res := fit_survey(family)).save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    assert loaded.summary() == res.summary()
    pd.testing.assert_frame_equal(loaded.predict_interval(NEW), res.predict_interval(NEW))
    refit = bpst.fit_formula("v ~ a", simulate_survey(family), presence="~ 1", model=loaded.model)
    np.testing.assert_allclose(refit.predict(NEW), res.predict(NEW), rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_array_input_matches_formula(family):
    d, options = simulate_survey(family), {"domain": MESH, "family": family, "lam": 1.0}
    res = bpst.fit(d[["x", "y"]].values, d.v.values, d.a.values, offset=np.log(d.effort), **options)
    written = bpst.fit_formula("v ~ a + offset(log(effort))", d, **options)
    found = res.predict(NEW[["x", "y"]].values, NEW.a.values, offset=np.log(2))
    np.testing.assert_allclose(found, written.predict(NEW.assign(effort=2)), rtol=1e-6)


def test_cli_outputs_and_report_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_survey("hurdle_gamma").to_csv("tows.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    bpst.io.write_mesh(MESH, "v.csv", "t.csv")
    for command in (
        "fit tows.csv --mesh v.csv t.csv --formula v~a --presence ~1 --family hurdle_gamma --out m",
        "predict m new.csv --out found.csv",
        "predict m --resolution 0.2 --covariates a=-1 --out map.tif",
        "total m new.csv --by year --out index.csv",
    ):
        assert main(command.split()) == 0
    expected = fit_survey("hurdle_gamma").predict(NEW)
    np.testing.assert_allclose(pd.read_csv("found.csv").predicted, expected, rtol=1e-5)
    assert pd.read_csv("index.csv").estimate[0] == pytest.approx(expected[0], rel=1e-5)
    with rasterio.open("map.tif") as raster:
        assert raster.read(1)[0, 2] == pytest.approx(expected[2], rel=1e-5)
    titles = [ax.get_title() for ax in plotting.report(bpst.load("m")).axes]
    assert {"Chance of presence", "Amount if present"} <= set(titles)


@pytest.mark.filterwarnings("ignore:In the fit of")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("empty", ["basin", "year"])
def test_all_zero_component_or_level_predicts_zero(family, empty, tmp_path):
    d, basins = simulate_survey(family), shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 3, 1)
    d["x"], d["year"] = d.x + 2 * (d.index >= 300), d.index % 3
    d["none"] = d.x > 2 if empty == "basin" else d.year == 1
    d["v"] *= ~d.none
    bpst.fit_formula("v ~ C(year)", d, domain=basins, family=family, n_triangles=30).save(
        tmp_path / "m"
    )
    res = bpst.load(tmp_path / "m")
    if empty == "basin":  # whose amount comes from the prior
        totals = res.total(d, by="none")
        assert totals.estimate[True] < 0.02 * d.v.sum() and totals.upper[True] < 0.2 * d.v.sum()
        assert totals.lower[False] < d.v.sum() < totals.upper[False]
        return
    with expect_diagnostic("structural_zeros"):
        band, totals = res.predict_interval(d), res.total(d, by="none")
        draws = res.draw(d[d.none], size=5, observations=True)
    assert not band[d.none].any(axis=None) and not totals.loc[True].any() and not draws.any()
    assert band.upper[d.none].isna().all() and np.isnan(totals.upper[True])
    assert totals.lower[False] < d.v.sum() < totals.upper[False]


@pytest.mark.filterwarnings("ignore:In the fit of")
def test_prediction_covers_presence_mesh():
    """They simplify this boundary in different ways, since the amount has fewer rows."""
    angle = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    radius = 0.75 + 0.03 * np.sin(70 * angle)
    lake = shapely.Polygon(0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    res = bpst.fit_formula(
        "v ~ 1", simulate_survey("hurdle_gamma"), domain=lake, family="hurdle_gamma", lam=1
    )
    vertices = res.parts.presence.mesh.vertices
    assert np.isnan(res.parts.amount.surface(vertices)).any()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* on land")
        assert (res.predict(vertices) > 0).all()


def test_check_suggests_hurdle_for_excess_zeros():
    d = simulate_survey("hurdle_negative_binomial")
    res = bpst.fit_formula("I(v + 5 * (v > 0)) ~ a", d, domain=MESH, family="poisson", lam=1)
    assert "hurdle_negative_binomial" in res.check()


@pytest.mark.parametrize(
    ("formula", "options", "error_type", "parameter"),
    [
        ("log(v) ~ a", {}, bpst.FormulaError, "formula"),
        ("effort ~ a", {}, bpst.DataError, "y"),
        ("a ~ 1", {}, bpst.DataError, "y"),
        ("v ~ a", {"weights": "effort"}, bpst.UnsupportedCombinationError, "weights"),
        ("v ~ a", {"family": "gamma", "presence": "~ a"}, bpst.ParameterError, "presence"),
        ("v ~ a", {"family": "hurdle_negative_binomial"}, bpst.DataError, "y"),
    ],
)
def test_invalid_input_raises(formula, options, error_type, parameter):
    with pytest.raises(error_type, check=lambda error: error.parameter == parameter):
        bpst.fit_formula(
            formula,
            simulate_survey("hurdle_gamma"),
            domain=MESH,
            **{"family": "hurdle_gamma"} | options,
        )
