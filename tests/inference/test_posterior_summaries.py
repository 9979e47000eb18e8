"""Means, intervals, draws and totals where the normal approximation of the posterior fails."""

from pathlib import Path

import meshes
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from expectations import expect_diagnostic, expect_error
from scipy import stats

import bpst
from bpst.inference.marginal import Marginal, TailBound

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning", "error::RuntimeWarning")

MESH, SQUARE = meshes.regular(3), shapely.box(0, 0, 1, 1)
GRID = pd.DataFrame(np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T, columns=["x", "y"])


def sample_locations(count, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((count, 2)), columns=["x", "y"]), rng


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_bounded_marginal_matches_the_lognormal_partial_expectation(side):
    bound = TailBound(*np.array([[-side], [0.5], [side]]))
    marginal = Marginal(np.array([-5 * side]), np.array([4.5]), bound)
    # The two lines cross at a normal score of one.
    expected = np.exp(-5 + 4.5**2 / 2) * stats.norm.cdf(1 - 4.5)
    expected += np.exp(-1 + 0.5**2 / 2) * stats.norm.sf(1 - 0.5)
    assert marginal.integrate(lambda eta: np.exp(side * eta)) == pytest.approx(expected, rel=1e-6)
    scores = np.linspace(-3, 3, 12)[:, None]
    np.testing.assert_allclose(marginal.standardize(marginal.compute_quantile(scores))[0], scores)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "tweedie", "binomial"])
def test_all_zero_level_has_about_the_exact_upper_limit(family):
    data, rng = sample_locations(300)
    data["empty"] = data.index < 100
    data["n"] = rng.poisson(0.7, 300).clip(max=1 if family == "binomial" else 99) * ~data["empty"]
    data["n"] *= rng.gamma(9, 1 / 9, 300) if family == "tweedie" else 1
    res = bpst.fit_formula("n ~ empty", data, domain=MESH, family=family, lam=1)
    rows, exact = data[:100], -np.log(0.025)  # the Poisson limit for the sum of those rows
    total, band = res.total(rows, bias_correct=True), res.predict_interval(rows)
    draws = res.draw(rows[:1], size=20_000) * len(rows)
    for upper in (total.upper, band.upper.sum(), np.quantile(draws.sum(axis=1), 0.975)):
        assert 0.7 * exact < upper < 2.5 * exact
    assert total.lower < 1e-3 < total.estimate < 0.5 and not band.obs_upper.max() > 1
    assert draws.mean() < 0.5
    assert res.exceedance(rows, 0).max() < 0.03


def test_all_zero_level_on_a_steep_surface_has_about_the_exact_upper_limit():
    data, rng = sample_locations(300)
    data["empty"] = data.index < 100
    data["n"] = rng.poisson(np.exp(5 * np.sin(5 * data.x) - 2)) * ~data["empty"]
    res = bpst.fit_formula("n ~ empty", data, domain=MESH, family="poisson", lam=0.01)
    assert 0.7 < res.total(data[:100]).upper / -np.log(0.025) < 2.5


def test_fully_censored_level_has_about_the_exact_upper_limit():
    data, rng = sample_locations(200)
    data["below"] = data.index < 50
    data["v"] = np.where(data.below, 0, rng.normal(5, 1, 200))
    res = bpst.fit_formula("v ~ below", data, domain=MESH, censored="below", lam=100)
    exact = -stats.norm.ppf(0.025 ** (1 / 50))
    np.testing.assert_allclose(res.predict_interval(data[:50]).upper, exact, atol=0.5)


def test_separated_presence_is_near_certain_on_each_side():
    data, _ = sample_locations(150)
    res = bpst.fit(data, data.x > 0.5, domain=MESH, family="binomial")
    band, draws = res.predict_interval(GRID), res.draw(GRID, size=200)
    assert abs(band["mean"] - (GRID.x > 0.5))[abs(GRID.x - 0.5) > 0.1].max() < 0.1
    assert abs(draws.mean(axis=0) - band["mean"]).max() < 0.1
    total = res.total()
    assert 0.35 < total.lower < 0.5 < total.upper < 0.65


@pytest.mark.parametrize(
    ("response", "power"),
    [
        pytest.param("log(c)", 1, marks=pytest.mark.slow),
        pytest.param("I(-log(c))", 1, marks=pytest.mark.slow),
        ("log(c)", -1),
    ],
)
def test_summaries_among_censored_values_respect_the_limit(response, power, tmp_path):
    def compute_truth(rows):
        return -3 + 11 * np.exp(-((rows.x - 0.25) ** 2 + (rows.y - 0.25) ** 2) / 0.04)

    data, rng = sample_locations(150)
    values = np.exp(power * (compute_truth(data) + rng.normal(0, 0.5, 150)))
    data["c"] = np.where(values**power < 1, "<1" if power > 0 else ">1", values.astype(str))
    res = bpst.fit_formula(f"{response} ~ 1", data, domain=MESH, lam=1e-4)
    clean = data[compute_truth(data) < -2.9]
    band = res.predict_interval(clean, original_scale=True)
    whole = res.distribution(clean, original_scale=True)
    np.testing.assert_allclose(whole.sf(band.obs_upper), 0.025)
    np.testing.assert_allclose(whole.sf(1), res.exceedance(clean, 1))
    assert (whole.sf(3) if power > 0 else whole.cdf(1 / 3)).max() < 0.02
    assert band["mean"].max() < 1e3
    if power > 0:
        assert band["mean"].max() < 0.5 and band.upper.max() < 4
        draws = res.draw(clean[:20], size=40_000, original_scale=True)
        assert draws.mean() == pytest.approx(band["mean"][:20].mean(), rel=0.15)
        res.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(
            bpst.load(tmp_path / "fit").predict_interval(clean, original_scale=True), band
        )


@pytest.mark.parametrize(("response", "family"), [("v", "gamma"), ("log(v)", "gaussian")])
def test_extrapolated_plane_stays_near_the_responses(response, family):
    data, rng = sample_locations(60)
    data *= 0.15
    data["v"] = np.exp(25 * data.x) * rng.gamma(20, 0.05, 60)
    res = bpst.fit_formula(f"{response} ~ 1", data, domain=MESH, family=family, lam=1e-4)
    options, largest = {"original_scale": family == "gaussian"}, data.v.max()
    assert np.exp(res.surface(GRID)).max() > 1e6 * largest
    band = res.predict_interval(GRID, **options)
    assert band["mean"].max() < 20 * largest and band.upper.max() < 150 * largest
    assert res.total().estimate < 20 * largest > res.draw(GRID, **options).mean()


def test_covariate_effect_is_extrapolated_without_limit():
    data, rng = sample_locations(200)
    data["a"] = rng.random(200)
    data["v"] = np.exp(2 * data.a) * rng.gamma(200, 1 / 200, 200)
    res = bpst.fit_formula("v ~ a", data, domain=MESH, family="gamma")
    np.testing.assert_allclose(res.predict(GRID.assign(a=5)), np.exp(10), rtol=0.2)


@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("binomial", "hurdle_gamma")),
    ],
)
def test_raster_predictions_and_draws_sum_to_the_total(family, tmp_path):
    data, rng = sample_locations(300)
    data["boat"] = data.index % 15
    eta = 2 * np.sin(5 * data.x) - 1 + rng.normal(size=15)[data.boat]
    counts = rng.poisson(np.exp(eta))
    data["v"] = {"binomial": counts > 0, "poisson": counts}.get(family, rng.gamma(counts))
    res = bpst.fit_formula("v ~ re(boat)", data, domain=MESH, family=family)
    total = res.total(GRID).estimate
    bpst.io.write_raster(res, tmp_path / "map.tif", 0.1)
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.read(1 if res.parts else 3).sum() == pytest.approx(total, rel=1e-5)
    assert res.predict(GRID).sum() == pytest.approx(total)
    assert res.draw(GRID, size=4000).sum(axis=1).mean() == pytest.approx(total, rel=0.03)
    if family == "poisson":
        assert total > 1.2 * res.total(GRID, bias_correct=False).estimate
        # Under a flat prior on the intercept, the posterior mean of this sum is the observed one.
        assert res.predict(data).sum() == pytest.approx(counts.sum(), rel=0.01)


def test_total_of_a_logarithm_is_on_the_original_scale():
    data, rng = sample_locations(400)
    data["c"] = rng.lognormal(3, 0.5, 400)
    res = bpst.fit_formula("log(c) ~ 1", data, domain=MESH, lam=1)
    assert res.total().estimate == pytest.approx(np.exp(3 + 0.5**2 / 2), rel=0.06)
    assert res.total(original_scale=False).estimate == pytest.approx(3, rel=0.03)


def test_raster_needs_covariates_and_masks_missing_value_codes(tmp_path):
    data, rng = sample_locations(100)
    data["a"] = 40 + rng.random(100)
    res = bpst.fit_formula(
        "v ~ a", data.assign(v=data.a + rng.normal(0, 0.01, 100)), lam=1, domain=MESH
    )
    with expect_error(bpst.ParameterError, "covariates"):
        bpst.io.write_raster(res, tmp_path / "map.tif", 0.1)
    bpst.io.write_raster(res, tmp_path / "surface.tif", 0.1, term="surface")
    grid = GRID.assign(a=np.where(GRID.index < 7, -500, 40.5))
    with expect_diagnostic("suspected_nodata"):
        bpst.io.write_raster(res, tmp_path / "map.tif", covariates=grid)
    with (
        rasterio.open(tmp_path / "surface.tif") as surface,
        rasterio.open(tmp_path / "map.tif") as means,
    ):
        values = means.read(1)
        assert abs(surface.read(1)).max() < 1 and np.isnan(values).sum() == 7
        np.testing.assert_allclose(values[~np.isnan(values)], 40.5, atol=0.02)


@pytest.mark.slow
def test_contour_lines_give_means_but_no_limits(tmp_path):
    radius, angle = np.mgrid[0.08:0.5:0.08, 0 : 2 * np.pi : 0.02].reshape(2, -1)
    points = 0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    bpst.fit(points, radius**2, domain=SQUARE, n_triangles=50).save(tmp_path / "fit")
    res = bpst.load(tmp_path / "fit")
    for table in (
        res.predict_interval(GRID),
        bpst.fit(points, radius**2, model=res.model).predict_interval(GRID),
        res.surface_interval(GRID),
        pd.DataFrame([res.total()]),
    ):
        assert table.iloc[:, 0].notna().all() and table.iloc[:, 1:].isna().all(axis=None)
    assert np.isnan(res.draw(GRID, size=2)).all() and res.exceedance(GRID, 0.1).isna().all()


def test_fit_of_an_earlier_format_warns_that_it_sums_logarithms():
    res = bpst.load(Path(__file__).parents[1] / "release/format5/hurdle_lognormal.bpst")
    with expect_diagnostic("transformed_total"):
        res.parts.amount.total(pd.DataFrame({"x": [0.5], "y": 0.5, "a": 0, "b": 0, "w": 1}))
