"""Censoring by expectation propagation, and outliers under Student's t."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import bpst
from bpst._checks.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

SQUARE = shapely.box(0, 0, 1, 1)
GRID = pd.DataFrame(np.mgrid[0.0125:1:0.025, 0.0125:1:0.025].reshape(2, -1).T, columns=["x", "y"])


def sample_locations(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]), rng


def evaluate_truth(d):
    return np.sin(3 * d.x) + np.cos(4 * d.y) * d.x


def test_plane_matches_exact_posterior_moments():
    """Its three coefficients are summed over a grid. The posterior's mode is 0.2 sd away."""
    d, rng = sample_locations(30, 0)
    true = 3 * d.x + rng.normal(size=30)
    d["below"], d["v"] = true < 2.5, true.clip(2.5)
    res = bpst.fit_formula("v ~ 1", d, domain=SQUARE, censored="below", lam=1e8, n_triangles=2)
    planes = np.mgrid[-10:4:70j, -3:14:70j, -6:6:70j].reshape(3, -1).T
    z = (d.v.to_numpy() - planes @ [np.ones(30), d.x, d.y]) / res.sigma2**0.5
    probabilities = special.softmax(np.where(d.below, special.log_ndtr(z), -(z**2) / 2).sum(axis=1))
    at_corner, band = planes[:, 0], res.surface_interval([(0, 0)]).iloc[0]
    sd = np.cov(at_corner, aweights=probabilities, ddof=0) ** 0.5
    assert band["mean"] == pytest.approx(probabilities @ at_corner, abs=0.02 * sd)
    assert band.se == pytest.approx(sd, rel=0.05)


def evaluate_plume(d):
    return -3 + 8 * np.exp(-((d.x - 0.3) ** 2 + (d.y - 0.4) ** 2) / 0.05)


@pytest.fixture(scope="module", params=[0, 3])
def plume(request):
    """Return a heavily censored fit, and the rows of ``GRID`` far below the limit, with whether
    each is in the convex hull of the observations."""
    d, rng = sample_locations(200, request.param)
    c = np.exp(evaluate_plume(d) + 0.4 * rng.normal(size=200))
    d["c"] = c.round(3).astype(str).mask(c < 0.5, "<0.5")
    clean, hull = GRID[evaluate_plume(GRID) < -2.5], shapely.multipoints(d[["x", "y"]]).convex_hull
    res = bpst.fit_formula("log(c) ~ 1", d, domain=SQUARE)
    return res, clean, shapely.contains_xy(hull, clean.x, clean.y)


@pytest.mark.slow
def test_total_is_accurate_under_heavy_censoring(plume):
    res, clean, is_inside = plume
    truth = np.exp(evaluate_plume(GRID) + 0.08).mean()
    assert 1 / 1.5 < res.total(original_scale=True).estimate / truth < 1.5
    assert res.exceedance(clean[is_inside], 0.5).max() < 0.03


@pytest.mark.xfail(reason="Among non-detects, the smooth prior extrapolates with a large variance.")
@pytest.mark.slow
def test_exceedance_is_small_beyond_the_outermost_non_detects(plume):
    res, clean, is_inside = plume
    assert res.exceedance(clean[~is_inside], 0.5).max() < 0.03


@pytest.mark.slow
def test_sigma_is_estimated_from_few_uncensored_values():
    for seed in range(12):
        d, rng = sample_locations(60, seed)
        v = evaluate_truth(d) + 0.3 * rng.normal(size=60)
        d["below"], d["v"] = v < v.quantile(0.75), v.clip(v.quantile(0.75))
        assert (
            0.1 < bpst.fit_formula("v ~ 1", d, domain=SQUARE, censored="below").sigma2 ** 0.5 < 0.6
        )


@pytest.mark.slow
def test_adaptive_censored_fit_has_valid_sigma_and_intervals():
    d, rng = sample_locations(1000, 0)
    v, clean = evaluate_truth(d) + 0.3 * rng.normal(size=1000), GRID[evaluate_truth(GRID) < 0]
    d["v"] = v.round(4).astype(str).mask(v < 0.3, "<0.3")
    res = bpst.fit_formula("v ~ 1", d, domain=SQUARE, adaptive=True)
    band = res.predict_interval(clean)
    assert res.noise_sd(clean).mean() == pytest.approx(0.3, rel=0.15)
    assert evaluate_truth(clean).between(band.lower, band.upper).mean() > 0.85


def fit_quickly(formula, d, **options):
    return bpst.fit_formula(formula, d, domain=SQUARE, n_triangles=8, lam=1, **options)


def simulate_concentrations():
    d, rng = sample_locations(100, 0)
    c = np.exp(2 * d.x + 0.3 * rng.normal(size=100)).round(3)
    return d.assign(c=c.clip(2.5), detected=c >= 2.5)


@pytest.mark.parametrize("written", ["2.5U", "2.5 U", "2.5UJ", "<2.5 U", "ND(2.5)", "nd (2.5)"])
@pytest.mark.parametrize("mark", [".", ","])
def test_censoring_notations_are_parsed(written, mark, tmp_path):
    d = simulate_concentrations()
    typed = d.assign(c=d.c.astype(str).where(d.detected, written).str.replace(".", mark))
    typed.to_csv(tmp_path / "lab.csv", sep=";", decimal=mark, index=False)
    actual = fit_quickly("log(c) ~ 1", bpst.io.read_table(tmp_path / "lab.csv"))
    expected = fit_quickly("log(c) ~ 1", d, censored=~d.detected)
    np.testing.assert_allclose(actual.fittedvalues, expected.fittedvalues)


@pytest.mark.parametrize("kind", [bool, int])
def test_inverted_censoring_codes_raise(kind):
    d = simulate_concentrations()
    with pytest.raises(DataError, check=lambda error: error.parameter == "censored"):
        fit_quickly("log(c) ~ 1", d, censored=d.detected.astype(kind))
    per_row_thresholds = d.assign(c=d.c.where(d.detected, 2.5 + d.y).round(1))
    assert len(fit_quickly("log(c) ~ 1", per_row_thresholds, censored=~d.detected).notes) == 1


def test_censoring_direction_follows_a_two_column_transform():
    d, rng = sample_locations(100, 0)
    depth = (5 + 5 * d.x + 0.5 * rng.normal(size=100)).round(3)
    d = d.assign(ground=10.0, flag=np.where(depth > 8, ">", ""), depth=depth.clip(upper=8))
    d["typed"] = d.flag + d.depth.astype(str)
    expected = fit_quickly("I(10 - depth) ~ 1", d, censored="flag").fittedvalues
    np.testing.assert_allclose(fit_quickly("I(ground - typed) ~ 1", d).fittedvalues, expected)
    flagged = fit_quickly("I(ground - depth) ~ 1", d, censored="flag")
    np.testing.assert_allclose(flagged.fittedvalues, expected)


def test_outlier_of_any_size_has_no_influence():
    d, rng = sample_locations(200, 0)
    d["v"] = evaluate_truth(d) + 0.3 * rng.standard_t(5, 200)
    small, large = (
        bpst.fit_formula(
            "v ~ 1", d.assign(v=d.v.mask(d.index == 7, outlier)), domain=SQUARE, family="student"
        )
        for outlier in (1e3, 1e20)
    )
    np.testing.assert_allclose(large.fittedvalues, small.fittedvalues, atol=0.01)
    assert (
        np.std(large.fittedvalues - evaluate_truth(d)) < 0.16
        and "spikes" not in large.decisions.index
    )


def test_local_peak_is_fitted_and_adjacent_outlier_is_not(tmp_path, expect_warning):
    d, rng = sample_locations(500, 2)
    truth = np.exp(-((d.x - 0.4) ** 2 + (d.y - 0.6) ** 2) / 0.005) + d.x
    d["v"] = (truth + 0.02 * rng.normal(size=500)).mask(d.index == 0, 99999999)
    res = bpst.fit_formula("v ~ 1", d, domain=SQUARE, family="student")
    assert abs(res.fittedvalues - truth).max() < 0.1 and "spikes" in res.decisions.index
    res.save(tmp_path / "fit")
    refit = bpst.fit_formula("v ~ 1", d, model=bpst.load(tmp_path / "fit").model)
    np.testing.assert_allclose(refit.fittedvalues, res.fittedvalues, atol=1e-4)
    with expect_warning("outlier_cluster"):
        bpst.fit_formula("v ~ 1", d, domain=SQUARE, family="student", lam=0.01)


def test_cluster_of_nodata_codes_is_treated_as_outliers(expect_warning):
    d, rng = sample_locations(400, 0)
    patch = np.hypot(d.x - 0.5, d.y - 0.5).rank() <= 6
    d["v"] = (evaluate_truth(d) + 0.1 * rng.normal(size=400)).mask(patch, -9999)
    with expect_warning("outlier_cluster"):
        res = bpst.fit_formula("v ~ 1", d, domain=SQUARE, family="student")
    assert np.std(res.fittedvalues - evaluate_truth(d)) < 0.06


def test_rounded_values_with_per_row_thresholds_are_accepted():
    d = simulate_concentrations()
    d = d.assign(c=np.ceil(d.c).where(d.detected, 2 + d.y / 2), flag=np.where(d.detected, "", "U"))
    assert fit_quickly("log(c) ~ 1", d, censored="flag").family.name == "censored_gaussian"


def test_fully_censored_level_adds_little_to_a_total():
    d = simulate_concentrations().assign(g=lambda d: ~d.detected & (d.y < 0.3))
    res = fit_quickly("log(c) ~ C(g)", d, censored=~d.detected)
    assert (res.predict(d[d.g], original_scale=True) < 2.5).all()
    assert res.total(d, original_scale=True).estimate == pytest.approx(d.c.sum(), rel=0.3)
